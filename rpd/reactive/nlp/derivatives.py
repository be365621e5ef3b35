"""The values, Jacobian and Hessian of sums of terms, as casadi functions that Ipopt can call.

casadi differentiates one element of each formula and maps that over all elements. Constant sparse
matrices then add the results into place. Nothing here grows faster than the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.builder import Formula, Terms


@dataclass(frozen=True)
class _Element:
    """Functions of one element. The last two give only the entries at their `places`."""

    value: Any
    jacobian: Any
    jacobian_places: Ints
    hessian: Any
    """Of the weighted sum of the outputs; its upper triangle."""
    hessian_places: Ints


@cache
def _element(formula: Formula, variables: int, data: int) -> _Element:
    x, d = ca.SX.sym("x", variables), ca.SX.sym("d", data)
    y = ca.vertcat(*formula(x, d))
    weights = ca.SX.sym("w", y.numel())
    jacobian, hessian = ca.jacobian(y, x), ca.triu(ca.hessian(ca.dot(weights, y), x)[0])

    def function(inputs: list[Any], output: Any) -> Any:
        return ca.Function("element", inputs, [ca.vertcat(*output.nonzeros())], {"cse": True})

    return _Element(
        function([x, d], y),
        function([x, d], jacobian),
        np.array(jacobian.sparsity().get_triplet(), dtype=np.int64),
        function([x, d, weights], hessian),
        np.array(hessian.sparsity().get_triplet(), dtype=np.int64),
    )


class Functions:
    """Of the rows `linear @ x + weights @ quantities`, of which the first is the objective.

    `column` gives the place in x of each quantity that is a variable.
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
        self._linear, self._weights = sparse.coo_array(linear), weights[:, outputs]
        self._columns = [column[one.variables[kept]] for one, kept in self._terms]
        self._elements = [
            _element(one.formula, one.variables.shape[1], one.data.shape[1])
            for one, _ in self._terms
        ]

        self.x, self.data = (
            ca.MX.sym("x", linear.shape[1]),
            ca.MX.sym("data", len(self.read_data())),
        )
        self._unit, x = unit, self.x * ca.DM(unit)
        self._inputs, first = [], 0
        for (one, kept), columns in zip(self._terms, self._columns, strict=True):
            size, own = len(kept) * one.data.shape[1], x[columns.ravel().tolist()]
            shapes = (columns.shape[1], len(kept)), (one.data.shape[1], len(kept))
            data = self.data[first : first + size] if size else ca.MX(0, 1)
            self._inputs.append([ca.reshape(own, *shapes[0]), ca.reshape(data, *shapes[1])])
            first += size
        self.rows = _times(linear, x) + _times(self._weights, self._mapped("value"))
        self._values = ca.Function("values", [self.x, self.data], [self.rows])

    def read_data(self) -> Floats:
        """The terms' data as it is now."""
        return np.concatenate([[], *(one.data[kept].ravel() for one, kept in self._terms)])

    def values(self, x: Floats) -> Floats:
        return self._values(x / self._unit, self.read_data()).full().ravel()

    def for_ipopt(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The problem, and the options that give its derivatives. Its variables are x / unit."""
        x, data, cost, rows = self.x, self.data, self.rows[0], self.rows[1:]
        gradient, jacobian = self._jacobian()
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", rows.numel())
        hessian = self._hessian(ca.vertcat(factor, multipliers))
        return {"x": x, "p": data, "f": cost, "g": rows}, {
            # Ipopt never asks these two for their first outputs, the values.
            "grad_f": ca.Function("gradient", [x, data], [ca.MX(1), ca.densify(gradient.T)]),
            "jac_g": ca.Function("jacobian", [x, data], [ca.MX.zeros(rows.shape), jacobian]),
            "hess_lag": ca.Function("hessian", [x, data, factor, multipliers], [hessian]),
        }

    def _mapped(self, name: str, weights: Sequence[Any] = ()) -> Any:
        results = []
        for k, (element, inputs) in enumerate(zip(self._elements, self._inputs, strict=True)):
            function = getattr(element, name).map(len(self._columns[k]))
            results.append(ca.vec(function(*inputs, *weights[k : k + 1])))
        return ca.vertcat(*results)

    def _jacobian(self) -> tuple[Any, Any]:
        outputs, columns, first = [], [], 0
        for element, own in zip(self._elements, self._columns, strict=True):
            output, variable = element.jacobian_places
            width = element.value.numel_out(0)
            outputs.append(first + width * np.arange(len(own))[:, None] + output)
            columns.append(own[:, variable])
            first += width * len(own)
        # Each derivative of an output goes into every row that has the output.
        spread = self._weights.tocsc()[:, _joined(outputs)].tocoo()
        entries, linear = ca.vertcat(self._mapped("jacobian"), 1), self._linear
        row = np.append(spread.row, linear.row)
        column = np.append(_joined(columns)[spread.col], linear.col)
        entry = np.append(spread.col, np.full(linear.nnz, spread.shape[1]))
        weight = np.append(spread.data, linear.data) * self._unit[column]
        top, rest, (height, width) = row == 0, row > 0, linear.shape
        return (
            _assembled((1, width), row[top], column[top], entry[top], weight[top], entries),
            _assembled(
                (height - 1, width), row[rest] - 1, column[rest], entry[rest], weight[rest], entries
            ),
        )

    def _hessian(self, multipliers: Any) -> Any:
        every, first = _times(self._weights.T, multipliers), 0
        weights, rows, columns, factors = [], [], [], []
        for element, own in zip(self._elements, self._columns, strict=True):
            width = element.value.numel_out(0)
            weights.append(ca.reshape(every[first : first + width * len(own)], width, len(own)))
            first += width * len(own)
            a, b = element.hessian_places
            rows.append(np.minimum(own[:, a], own[:, b]))
            columns.append(np.maximum(own[:, a], own[:, b]))
            # Where two variables of an element are one, both halves land on the diagonal.
            factors.append(np.where((own[:, a] == own[:, b]) & (a != b), 2, 1))
        entries, size = self._mapped("hessian", weights), self._linear.shape[1]
        row, column = _joined(rows), _joined(columns)
        weight = _joined(factors) * self._unit[row] * self._unit[column]
        return _assembled((size, size), row, column, np.arange(len(row)), weight, entries)


def as_scipy(matrix: Any) -> sparse.csc_array:
    pattern = matrix.sparsity()
    return sparse.csc_array((matrix.nonzeros(), pattern.row(), pattern.colind()), matrix.shape)


def _joined(parts: Sequence[np.ndarray]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *(part.ravel() for part in parts)])


def _times(matrix: Any, vector: Any) -> Any:
    matrix = sparse.csc_array(matrix, dtype=float)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.mac(ca.DM(pattern, ca.DM(matrix.data)), vector, ca.DM.zeros(matrix.shape[0]))


def _assembled(
    shape: tuple[int, int], row: Ints, column: Ints, entry: Ints, weight: np.ndarray, entries: Any
) -> Any:
    """A sparse matrix in which each weighted entry is added at its row and column."""
    places, place = np.unique(column.astype(np.int64) * shape[0] + row, return_inverse=True)
    starts = np.searchsorted(places, np.arange(shape[1] + 1) * shape[0])
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % max(shape[0], 1)).tolist())
    adding = sparse.coo_array((weight, (place, entry)), (len(places), entries.numel()))
    return ca.MX(pattern, _times(adding, entries))
