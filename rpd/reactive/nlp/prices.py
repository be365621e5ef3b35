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
        """For the lower end of the rows if it is a limit, and for the upper: those of `excess`."""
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
    """Of `Limits.excess`: what a unit more of room saves. NaN for a kind that has no rows."""
    by_control: Floats
    """What a unit more of range saves, for a control at an end of its own."""
    by_outage: dict[int, Floats] = field(default_factory=dict)
    """For each outage with cuts, what a whole per unit more of room after it saves, by column."""


def by_column(limits: Limits, parts: list[tuple[PricedRows, Floats]]) -> Floats:
    """Each part comes with its rows' multipliers, which are positive at an upper end."""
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
    """An exchange may hold slacks against their own opposite limits, with no room in between.

    The multipliers are then known only up to a common amount, which no room would save.
    """
    exchange, reactive = limits.exchange, limits.reactive
    for k, at in enumerate(exchange.interfaces):
        if at.branches.size or not np.isin(at.slacks, reactive.nodes).all():
            continue
        for name, opposite in zip(exchange.names, reactive.names[::-1], strict=True):
            own = np.flatnonzero(limits.names == opposite)[np.isin(reactive.nodes, at.slacks)]
            columns = np.append(own, np.flatnonzero(limits.names == name)[k])
            prices[columns] -= prices[columns].min()
