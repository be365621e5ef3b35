"""From an optimum's multipliers to the price of each of the case's limits."""

from dataclasses import dataclass, field

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.limits import Limits
from rpd.flow.limits.kinds import Limit


@dataclass(frozen=True)
class PricedRows:
    """Row `rows[k]` of a program keeps the limit of kind `limit` at its place `places[k]`."""

    limit: Limit
    rows: Ints
    places: Ints
    per_unit: float
    """How far the rows' ends move for one unit of the limit, as reports show it."""
    squared: bool = False
    """Whether each row is the square of its quantity over twice its limit, as a loading's is."""

    def columns(self, limits: Limits) -> list[Ints]:
        """The columns of `Limits.excess` for the rows' lower bound, if any, and their upper one."""
        return [np.flatnonzero(limits.names == name)[self.places] for name in self.limit.names]

    @property
    def per_pu(self) -> float:
        """How far the rows' ends move for one per unit of excess."""
        return self.per_unit * self.limit.shown(self.limit.one_pu)


@dataclass(frozen=True)
class Prices:
    settings: Floats
    objective: float
    by_column: Floats
    """What relaxing each column of `Limits.excess` by one unit saves; NaN if it has no rows."""
    by_control: Floats
    """What one more unit of range saves, for each control that stands at an end of its range."""
    by_outage: dict[int, Floats] = field(default_factory=dict)
    """For each outage with linearised limits, what relaxing each column by 1 pu after it saves."""


def by_column(limits: Limits, parts: list[tuple[PricedRows, Floats]]) -> Floats:
    """The price of each column, from rows and their multipliers, positive at an upper bound."""
    prices = np.full(len(limits.names), np.nan)
    for part, multipliers in parts:
        for name, sign in zip(part.limit.names[::-1], (1, -1), strict=False):
            columns = np.flatnonzero(limits.names == name)
            prices[columns] = np.nan_to_num(prices[columns])
            pushing = np.maximum(sign * multipliers, 0)
            np.add.at(prices, columns[part.places], pushing * part.per_unit)
    _net_opposed(limits, prices)
    return prices


def _net_opposed(limits: Limits, prices: Floats) -> None:
    """Remove the common part of the prices of an exchange and its slacks' opposite reactive limits.

    Where both bind, their multipliers are known only up to an amount that relaxing would not save.
    """
    exchange, reactive = limits.exchange, limits.reactive
    for k, at in enumerate(exchange.interfaces):
        if at.branches.size or not np.isin(at.slacks, reactive.nodes).all():
            continue
        for name, opposite in zip(exchange.names, reactive.names[::-1], strict=True):
            own = np.flatnonzero(limits.names == opposite)[np.isin(reactive.nodes, at.slacks)]
            columns = np.append(own, np.flatnonzero(limits.names == name)[k])
            prices[columns] -= prices[columns].min()
