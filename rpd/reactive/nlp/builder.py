"""Collects a nonlinear program as sums of small terms that repeat over many elements.

Variables and the outputs of terms are numbered together, as quantities. Every row, the objective
too, is a weighted sum of quantities. A term is differentiated once, however many elements it has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rpd.core.arrays import Floats, Ints

Formula: TypeAlias = Callable[[Any, Any], Sequence[Any]]
"""One element's outputs, from casadi columns of its variables and of its data."""

OBJECTIVE = 0
"""The number of the row that is minimised."""
PRICE = 1e4
"""The penalty per pu of a breach, where multipliers are near one. More is surer, but harder."""
MARGIN = 1e-7
"""The margin by which limits are tightened, so that a flow's tolerance cannot breach them."""


@dataclass(frozen=True)
class Terms:
    """One formula on many elements, which have a row each."""

    formula: Formula
    variables: Ints
    data: Floats
    """The constants of each element, which may be changed in place between solves."""
    outputs: Ints


class Builder:
    """The variables, terms and rows of a program while it is being stated.

    Limits are elastic: they may be breached, at a price above any multiplier. The optimum then
    breaches them least, and an infeasible choice of steps still says in which direction to move.
    """

    def __init__(self) -> None:
        self.quantities = 0
        self.terms: list[Terms] = []
        self.variables = _Columns(number=-1, start=0.0, low=0.0, high=0.0, unit=1.0)
        self.rows = _Columns(low=0.0, high=0.0, price=np.inf, variable=-1, lazy=False)
        self.pairs = _Columns(row=0, variable=0)
        self.pairs.append(0)
        self._entries = _Columns(row=0, quantity=0, weight=0.0)
        self.require(1, -np.inf, np.inf)

    def variable(
        self,
        start: ArrayLike,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        unit: ArrayLike = 1.0,
    ) -> Ints:
        """The numbers of new variables. `unit` is the change that a solver sees as one."""
        numbers = self._number(np.size(start))
        self.variables.append(
            len(numbers), number=numbers, start=start, low=low, high=high, unit=unit
        )
        return numbers

    def start_of(self, variables: Ints) -> Floats:
        return self.variables["start"][np.searchsorted(self.variables["number"], variables)]

    def evaluate(
        self, formula: Formula, outputs: int, variables: Sequence[Ints], data: Floats | None = None
    ) -> Terms:
        count = len(variables[0])
        numbers = self._number(count * outputs).reshape(count, outputs)
        data = np.empty((count, 0)) if data is None else data
        self.terms.append(Terms(formula, np.column_stack(variables), data, numbers))
        return self.terms[-1]

    def require(self, count: int, low: ArrayLike = 0.0, high: ArrayLike = 0.0) -> Ints:
        """New rows: equations, or ranges that are never breached."""
        return self.rows.append(count, low=low, high=high)

    def limit(
        self, count: int, low: ArrayLike, high: ArrayLike, price: ArrayLike, *, lazy: bool = False
    ) -> Ints:
        """New elastic rows. `lazy` ones seldom bind, and are left out until they come near."""
        margin = np.clip(np.subtract(high, low) / 2, 0, MARGIN)
        low, high = np.add(low, margin), np.subtract(high, margin)
        return self.rows.append(count, low=low, high=high, price=price, lazy=lazy)

    def limit_variables(self, variables: Ints, low: Floats, high: Floats, price: float) -> Ints:
        """New elastic rows on single variables, which a solver can treat as cheaply as bounds."""
        rows = self.limit(len(variables), low, high, price)
        self.rows.parts["variable"][-1] = variables
        self.add(rows, variables)
        return rows

    def repeat(self, rows: Ints, low: Floats, high: Floats, price: float) -> Ints:
        """New elastic rows that copy the terms of these finished rows, but have other bounds."""
        variable, lazy = self.rows["variable"][rows], self.rows["lazy"][rows]
        new = self.rows.append(
            len(rows), low=low, high=high, price=price, variable=variable, lazy=lazy
        )
        entries = self.matrix()[rows].tocoo()
        self.add(new[entries.row], entries.col, entries.data)
        return new

    def pair(self, rows: Ints, variables: Ints) -> None:
        """Name the variable that each row determines most. A row of -1 is passed over."""
        self.pairs.append((rows >= 0).sum(), row=rows[rows >= 0], variable=variables[rows >= 0])

    def add(self, rows: ArrayLike, quantities: ArrayLike, weights: ArrayLike = 1.0) -> None:
        """Add weighted quantities to rows. A row of -1 takes nothing."""
        row, quantity, weight = (a.ravel() for a in np.broadcast_arrays(rows, quantities, weights))
        kept = (row >= 0) & (weight != 0)
        self._entries.append(
            kept.sum(), row=row[kept], quantity=quantity[kept], weight=weight[kept]
        )

    def matrix(self) -> sparse.csr_array:
        """The weight of each quantity in each row."""
        entries, shape = self._entries, (self.rows.count, self.quantities)
        return sparse.csr_array((entries["weight"], (entries["row"], entries["quantity"])), shape)

    def _number(self, count: int) -> Ints:
        self.quantities += count
        return np.arange(self.quantities - count, self.quantities)


class _Columns:
    """A table that grows by blocks of rows. Each column has the type of its default."""

    def __init__(self, **defaults: Any) -> None:
        self._defaults = defaults
        self.parts: dict[str, list[np.ndarray]] = {name: [] for name in defaults}
        self.count = 0

    def append(self, count: int, **values: Any) -> Ints:
        for name, default in self._defaults.items():
            self.parts[name].append(np.full(count, values.get(name, default), type(default)))
        self.count += count
        return np.arange(self.count - count, self.count)

    def __getitem__(self, name: str) -> np.ndarray:
        return np.concatenate(self.parts[name])
