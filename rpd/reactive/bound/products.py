"""The variables W[i, j] = V[i] conj(V[j]), and the flows in branches, which are linear in them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.conic import ConicProgram


@dataclass(frozen=True)
class Pairs:
    """The 2 by 2 blocks of W for pairs of nodes f and t."""

    ff: Affine
    tt: Affine
    ft: Affine

    @classmethod
    def new(cls, program: ConicProgram, high: Floats) -> "Pairs":
        """Free blocks, where the magnitudes are known to be at most `high`, of shape (pairs, 2)."""
        ff, tt = (program.variables(np.zeros(len(high)), end**2) for end in high.T)
        return cls(ff, tt, program.complex_variables(high.prod(axis=1)))

    def __getitem__(self, rows: Ints | Bools) -> "Pairs":
        return Pairs(self.ff[rows], self.tt[rows], self.ft[rows])

    def __sub__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.ff - other.ff, self.tt - other.tt, self.ft - other.ft)

    def __mul__(self, factors: Floats) -> "Pairs":
        return Pairs(self.ff * factors, self.tt * factors, self.ft * factors)

    def summed(self, group: Ints, count: int) -> "Pairs":
        return Pairs(*(part.summed(group, count) for part in (self.ff, self.tt, self.ft)))

    def require_semidefinite(self, program: ConicProgram) -> None:
        program.square_at_most(self.ft, self.ff, self.tt)

    def require_zero(self, program: ConicProgram) -> None:
        program.zero(Affine.stack([self.ff, self.tt, self.ft.real, self.ft.imag]))

    def power(self, stamps: Complexes) -> Affine:
        """The complex power into branches: all the from ends, then all the to ends."""
        ff, ft, tf, tt = stamps.conj().T
        return Affine.stack([ff * self.ff + ft * self.ft, tt * self.tt + tf * self.ft.conj()])

    def current_squared(self, stamps: Complexes) -> Affine:
        """The squared current into branches, in the order of `power`."""
        ends = [
            abs(a) ** 2 * self.ff + abs(b) ** 2 * self.tt + (2 * a * b.conj() * self.ft).real
            for a, b in (stamps.T[:2], stamps.T[2:])
        ]
        return Affine.stack(ends)


class Products:
    """The entries of W on its diagonal and at `edges`, which are pairs i < j without repeats."""

    def __init__(
        self,
        program: ConicProgram,
        squares: Affine,
        edges: Ints,
        high: Floats,
        least_real: Floats | float = -np.inf,
    ) -> None:
        self.squares = squares
        i, j, nodes = *edges.T, np.arange(len(squares))
        mixed = program.complex_variables(high[i] * high[j], least_real)
        keys = np.concatenate([nodes, i, j]) * len(nodes) + np.concatenate([nodes, j, i])
        order = np.argsort(keys)
        self._keys, self._entries = keys[order], Affine.stack([squares, mixed, mixed.conj()])[order]

    def __call__(self, i: Ints, j: Ints) -> Affine:
        return self._entries[np.searchsorted(self._keys, i * len(self.squares) + j)]

    def of_drops(self, members: Ints, parent: Ints, magnification: Floats) -> Affine:
        """The blocks of W on cliques, row by row, for the magnified V[member] - V[parent].

        A member that is its own parent keeps its V. If the parents form a tree, the block is
        semidefinite just when W's is.
        """
        size = members.shape[1]
        terms = ((members, magnification), (parent, np.where(parent == members, 0, -magnification)))
        entries = Affine.constant(0.0, members.size * size)
        for (i, left), (j, right) in product(terms, repeat=2):
            factors = left.repeat(size) * np.tile(right, size).ravel()
            entries += factors * self(i.repeat(size), np.tile(j, size).ravel())
        return entries

    def pairs(self, ends: Ints) -> Pairs:
        f, t = ends.T
        return Pairs(self.squares[f], self.squares[t], self(f, t))
