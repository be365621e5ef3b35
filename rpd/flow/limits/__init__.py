"""The limits of a case, and how solved points stand against them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow.limits.active import AngleLimit, SlackLimit
from rpd.flow.limits.exchange import ExchangeLimit
from rpd.flow.limits.kinds import Limit, Linearised, Place, ReactiveLimit, VoltageLimit
from rpd.flow.limits.rating import Rating
from rpd.flow.model import Flows, Model
from rpd.grid.case import Case

TOLERANCE_PU = 1e-6
"""A limit counts as violated beyond this: per unit of voltage, of the base power, of a rating."""
BINDING_PU = 1e-4
"""This near, a limit is reported as binding. Less would hide those that a solver stops short of."""
_ROUNDING_PU = 1e-9  # a search forgives this much, so that a point on a limit is feasible
COLUMNS = ["limit", "element", "index", "bus", "to_bus", "value", "bound", "excess_pu"]


@dataclass(frozen=True)
class Limits:
    """Each field is a kind of limit. Each side of it at each place is a column of `excess`."""

    voltage: VoltageLimit
    reactive: ReactiveLimit
    rating: Rating
    exchange: ExchangeLimit
    slack: SlackLimit
    angle: AngleLimit

    @classmethod
    def of(cls, case: Case, model: Model, *, post_outage: bool = False) -> "Limits":
        kinds: list[Any] = [field.type for field in fields(cls)]
        return cls(*(kind.of(case, model, post_outage) for kind in kinds))

    @property
    def kinds(self) -> list[Limit]:
        return [getattr(self, field.name) for field in fields(self)]

    @cached_property
    def names(self) -> np.ndarray:
        """Of each column, as in "min_vm_pu"."""
        return np.concatenate([np.repeat(kind.names, len(kind.high)) for kind in self.kinds])

    def columns_of(self, kind: Limit) -> Bools:
        """Marks the columns of one kind of limit."""
        return np.isin(self.names, kind.names)

    def widened(self, by_pu: Floats) -> "Limits":
        """The same limits, with each column moved outwards by this much."""
        widened: list[Any] = []
        for kind in self.kinds:
            own = by_pu[self.columns_of(kind)]
            widened.append(kind.widened(own.reshape(len(kind.names), -1)))
        return Limits(*widened)

    def excess(self, flows: Flows) -> Floats:
        """How far each point is beyond each limit, in per unit; negative within, NaN if dead."""
        stated = (kind for kind in self.kinds if len(kind.high))
        return np.hstack([side for kind in stated for side in kind.excess(flows)])

    def derivatives(self, point: Linearised, columns: Ints) -> tuple[Floats, Floats]:
        """Of these columns of `excess`, in rising order: by the state and by the controls."""
        by_state, by_control, first = [], [], 0
        for kind in self.kinds:
            for name in kind.names:
                places = columns[self.names[columns] == name] - first
                sign = 1 if name == kind.names[-1] else -1
                of_state, of_control = kind.derivatives(point, places)
                by_state.append(sign * of_state / kind.one_pu)
                by_control.append(sign * of_control / kind.one_pu)
                first += len(kind.high)
        return np.vstack(by_state), np.vstack(by_control)

    def violation(self, flows: Flows) -> Floats:
        """The sum of all excesses, for a search: zero when feasible, infinite when unsolved."""
        return np.where(flows.converged, self.total(self.excess(flows)), np.inf)

    def total(self, excess: Floats) -> Floats:
        """Of each row. Reactive power counts in the model's `power_unit`."""
        beyond = np.fmax(excess - _ROUNDING_PU, 0)
        if (unit := self.reactive.model.power_unit) != 1:
            beyond[:, np.isin(self.names, self.reactive.names + self.exchange.names)] /= unit
        return beyond.sum(axis=1)

    def violations(self, flows: Flows, point: int = 0) -> pd.DataFrame:
        """The violated limits of one point, worst first."""
        return self._table(flows, point, self._columns(flows, point, TOLERANCE_PU, np.inf))

    def binding(self, flows: Flows, point: int = 0) -> pd.DataFrame:
        return self._table(flows, point, self.binding_columns(flows, point))

    def binding_columns(self, flows: Flows, point: int = 0) -> Ints:
        """For each row of `binding`, its column of `excess`."""
        return self._columns(flows, point, -BINDING_PU, TOLERANCE_PU)

    def _columns(self, flows: Flows, point: int, above: float, up_to: float) -> Ints:
        excess = self.excess(flows)[point]
        columns = np.flatnonzero((excess > above) & (excess <= up_to))
        return columns[np.argsort(-excess[columns].round(8), kind="stable")]

    def _table(self, flows: Flows, point: int, columns: Ints) -> pd.DataFrame:
        figures = self.figures(flows, np.full(len(columns), point), columns)
        each = zip(columns.tolist(), *figures, self.excess(flows)[point, columns], strict=True)
        rows = [(str(self.names[column]), *self.place(column), *own) for column, *own in each]
        return pd.DataFrame(rows, columns=COLUMNS).astype({"to_bus": "Int64"})

    def figures(self, flows: Flows, points: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """The value and the bound of each column at its point, in the unit that its name says."""
        value, bound = np.empty((2, len(columns)))
        first = 0
        for kind in self.kinds:
            width = len(kind.names) * len(kind.high)
            if (own := (columns >= first) & (columns < first + width)).any():
                side, place = np.divmod(columns[own] - first, len(kind.high))
                values, low, high = (
                    whole[points[own], place]
                    for whole in np.broadcast_arrays(*kind.measured(flows))
                )
                value[own] = values * kind.shown(1.0)
                bound[own] = np.where(side == len(kind.names) - 1, high, low) * kind.shown(1.0)
            first += width
        return value, bound

    def describe(self, flows: Flows, point: int, column: int) -> tuple[Any, ...]:
        """One column at one point, as limit, element, index, bus, to_bus, value and bound."""
        (value,), (bound,) = self.figures(flows, np.array([point]), np.array([column]))
        return str(self.names[column]), *self.place(column), value, bound

    def key(self, column: int) -> tuple[str, str, int]:
        """A column's limit, element and index, by which a table of violations knows it."""
        return self.names[column], *self.place(column)[:2]

    def place(self, column: int) -> Place:
        """A column's element, index, bus and to_bus."""
        if column not in self._places:
            row = column
            for kind in self.kinds:
                if row < (width := len(kind.names) * len(kind.high)):
                    break
                row -= width
            self._places[column] = kind.place(row % len(kind.high))
        return self._places[column]

    @cached_property
    def _places(self) -> dict[int, Place]:
        return {}
