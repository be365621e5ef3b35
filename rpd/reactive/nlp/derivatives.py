"""The values, Jacobian and Hessian of sums of terms.

casadi differentiates one element of each formula, and that is then run on all elements. Constant
sparse matrices add the results into place. Nothing here grows faster than the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.builder import Formula, Terms
from rpd.reactive.nlp.tape import Tape

_tape = cache(Tape)


@dataclass(frozen=True)
class Element:
    """The casadi functions of one element. Derivatives give only the entries at their `places`."""

    value: Any
    jacobian: Any
    jacobian_places: Ints
    hessian: Any
    """The upper triangle of the Hessian of the outputs' weighted sum."""
    hessian_places: Ints


@cache
def _element(formula: Formula, variables: int, data: int) -> Element:
    x, d = ca.SX.sym("x", variables), ca.SX.sym("d", data)
    y = ca.vertcat(*formula(x, d))
    weights = ca.SX.sym("w", y.numel())
    jacobian, hessian = ca.jacobian(y, x), ca.triu(ca.hessian(ca.dot(weights, y), x)[0])

    def function(inputs: list[Any], output: Any) -> Any:
        return ca.Function("element", inputs, [ca.vertcat(*output.nonzeros())], {"cse": True})

    return Element(
        function([x, d], y),
        function([x, d], jacobian),
        np.array(jacobian.sparsity().get_triplet(), dtype=np.int64),
        function([x, d, weights], hessian),
        np.array(hessian.sparsity().get_triplet(), dtype=np.int64),
    )


@dataclass(frozen=True)
class Assembly:
    """A sparse matrix whose stored entries are `adding @` the elements' own derivatives."""

    pattern: sparse.csc_array
    adding: sparse.csr_array

    @classmethod
    def of(
        cls, shape: tuple[int, int], row: Ints, column: Ints, entry: Ints, weight: Any, entries: int
    ) -> "Assembly":
        """Each weighted entry is added at its row and column."""
        places, place = np.unique(column.astype(np.int64) * shape[0] + row, return_inverse=True)
        starts = np.searchsorted(places, np.arange(shape[1] + 1) * shape[0])
        pattern = sparse.csc_array((np.ones(len(places)), places % shape[0], starts), shape)
        return cls(pattern, sparse.csr_array((weight, (place, entry)), (len(places), entries)))

    def rows(self, rows: slice) -> "Assembly":
        kept = np.isin(self.pattern.indices, np.arange(self.pattern.shape[0])[rows])
        return Assembly(self.pattern[rows], self.adding[kept])

    def __call__(self, entries: Floats) -> sparse.csc_array:
        pattern = self.pattern
        values = self.adding @ entries
        return sparse.csc_array((values, pattern.indices, pattern.indptr), pattern.shape)


class Functions:
    """The rows `linear @ x + weights @ quantities`, of which the first is the objective.

    `column` gives the place in x of each quantity that is a variable. Derivatives are by
    `x / unit`, which is what solvers see.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        column: Ints,
        linear: Any,
        weights: sparse.csr_array,
        unit: Floats,
    ) -> None:
        used = np.bincount(weights.indices, minlength=weights.shape[1]) > 0
        needed = [(one, np.flatnonzero(used[one.outputs].any(axis=1))) for one in terms]
        self._terms = [(one, kept) for one, kept in needed if kept.size]
        outputs = _joined([one.outputs[kept] for one, kept in self._terms])
        self.linear, self.weights, self.unit = sparse.csr_array(linear), weights[:, outputs], unit
        self.columns = [column[one.variables[kept]] for one, kept in self._terms]
        self.elements = [
            _element(one.formula, one.variables.shape[1], one.data.shape[1])
            for one, _ in self._terms
        ]

    def data(self) -> list[Floats]:
        """The data of each formula as it is now, with a row for each element."""
        return [one.data[kept] for one, kept in self._terms]

    def values(self, x: Floats, data: list[Floats]) -> Floats:
        return self.linear @ x + self.weights @ self._run("value", x, data)

    def jacobian(self, x: Floats, data: list[Floats]) -> sparse.csc_array:
        return self.jacobian_assembly(np.append(self._run("jacobian", x, data), 1))

    def hessian(self, x: Floats, data: list[Floats], multipliers: Floats) -> sparse.csc_array:
        """The upper triangle of the Hessian of the rows' sum, weighted by these multipliers."""
        every, first, weights = self.weights.T @ multipliers, 0, []
        for element, own in zip(self.elements, self.columns, strict=True):
            size = element.value.numel_out(0) * len(own)
            weights.append(every[first : first + size].reshape(len(own), -1))
            first += size
        return self.hessian_assembly(self._run("hessian", x, data, weights))

    def _run(self, name: str, x: Floats, *inputs: list[Floats]) -> Floats:
        """Evaluate the function `name` of every element, with the outputs element by element."""
        each = zip(self.elements, self.columns, *inputs, strict=True)
        results = [_tape(getattr(one, name))(x[own], *given) for one, own, *given in each]
        return np.concatenate([np.empty(0), *(result.ravel() for result in results)])

    @cached_property
    def jacobian_assembly(self) -> Assembly:
        """The Jacobian's assembly. It takes the elements' derivatives, then 1 for linear parts."""
        outputs, columns, first = [], [], 0
        for element, own in zip(self.elements, self.columns, strict=True):
            output, variable = element.jacobian_places
            width = element.value.numel_out(0)
            outputs.append(first + width * np.arange(len(own))[:, None] + output)
            columns.append(own[:, variable])
            first += width * len(own)
        # Each derivative of an output goes into every row that has the output.
        spread, linear = self.weights.tocsc()[:, _joined(outputs)].tocoo(), self.linear.tocoo()
        row = np.append(spread.row, linear.row)
        column = np.append(_joined(columns)[spread.col], linear.col)
        entry = np.append(spread.col, np.full(linear.nnz, spread.shape[1]))
        weight = np.append(spread.data, linear.data) * self.unit[column]
        return Assembly.of(linear.shape, row, column, entry, weight, spread.shape[1] + 1)

    @cached_property
    def hessian_assembly(self) -> Assembly:
        rows, columns, factors = [], [], []
        for element, own in zip(self.elements, self.columns, strict=True):
            a, b = element.hessian_places
            rows.append(np.minimum(own[:, a], own[:, b]))
            columns.append(np.maximum(own[:, a], own[:, b]))
            # Where two variables of an element are one, both halves land on the diagonal.
            factors.append(np.where((own[:, a] == own[:, b]) & (a != b), 2, 1))
        row, column, size = _joined(rows), _joined(columns), len(self.unit)
        weight = _joined(factors) * self.unit[row] * self.unit[column]
        return Assembly.of((size, size), row, column, np.arange(len(row)), weight, len(row))


def _joined(parts: Sequence[np.ndarray]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *(part.ravel() for part in parts)])
