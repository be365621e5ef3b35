"""Vectors of affine expressions with complex coefficients, in real variables."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Complexes, Floats, Ints

Numbers: TypeAlias = complex | Floats | Complexes


class Affine:
    """Affine expressions, one in each row. Column 0 is the constant, and column k variable k."""

    __array_ufunc__ = None  # so that `array * expressions` comes here

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    @classmethod
    def of(cls, columns: Ints, values: Numbers = 1.0) -> "Affine":
        parts = (np.full(len(columns), values), columns, np.arange(len(columns) + 1))
        return cls(sparse.csr_array(parts, shape=(len(columns), columns.max(initial=0) + 1)))

    @classmethod
    def constant(cls, values: Numbers, count: int) -> "Affine":
        return cls.of(np.zeros(count, np.int64), values)

    @classmethod
    def stack(cls, parts: Sequence["Affine"]) -> "Affine":
        width = max(part.matrix.shape[1] for part in parts)
        return cls(sparse.vstack([part.widened(width) for part in parts], format="csr"))

    def widened(self, width: int) -> sparse.csr_array:
        own = self.matrix
        shape = (len(self), max(width, own.shape[1]))
        return sparse.csr_array((own.data, own.indices, own.indptr), shape=shape)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: Ints | Bools) -> "Affine":
        return Affine(self.matrix[np.arange(len(self))[rows]])

    def __add__(self, other: "Affine | Numbers") -> "Affine":
        if not isinstance(other, Affine):
            other = Affine.constant(other, len(self))
        return Affine(self.widened(other.matrix.shape[1]) + other.widened(self.matrix.shape[1]))

    def __mul__(self, factors: Numbers) -> "Affine":
        each = np.full(len(self), factors).repeat(np.diff(self.matrix.indptr))
        return self._holding(self.matrix.data * each)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: "Affine | Numbers") -> "Affine":
        return self + other * -1.0

    def __rsub__(self, other: Numbers) -> "Affine":
        return self * -1.0 + other

    @property
    def real(self) -> "Affine":
        return self._holding(self.matrix.data.real.copy())

    @property
    def imag(self) -> "Affine":
        return self._holding(self.matrix.data.imag.copy())

    def conj(self) -> "Affine":
        return self._holding(self.matrix.data.conj())

    def summed(self, group: Ints, count: int) -> "Affine":
        """`count` sums; each expression goes into the one that `group` names."""
        entries = (np.ones(len(self)), (group, np.arange(len(self))))
        return Affine(sparse.csr_array(entries, shape=(count, len(self))) @ self.matrix)

    def _holding(self, data: Floats | Complexes) -> "Affine":
        own = self.matrix
        return Affine(sparse.csr_array((data, own.indices.copy(), own.indptr), shape=own.shape))
