"""The limits of a program as an interior-point method sees them.

Each end of a range is a side, with the equation `excess + slack - breach = 0`. The slack and the
breach stay positive. The side's multiplier, `force`, lies between zero and the price of a breach,
and `spare` is the rest of that price. On the central path, both slack * force and breach * spare
equal the barrier parameter.
"""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats, Ints

_HARD_PRICE = 1e10
"""The finite price that stands in for the infinite one of a range that must never be breached."""
GIVE = 1e-11
"""The regularisation of each limit and equation, which keeps the pivots away from zero."""
_MOST_PUSH = 1e-2
"""The furthest that a start is pushed inside a limit on which it stands."""


@dataclass(frozen=True)
class Change:
    """The change of each side's slack, breach and multiplier in a full Newton step."""

    slack: Floats
    breach: Floats
    force: Floats


class Barrier:
    """The barrier terms of ranges on the entries `at` of a vector of variables and then rows."""

    def __init__(self, at: Ints, low: Floats, high: Floats, price: Floats) -> None:
        lower, upper = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self._range, self._ranges = np.append(lower, upper), len(at)
        self._sign = np.repeat([-1.0, 1.0], [len(lower), len(upper)])
        self._at, self._end = at[self._range], np.append(-low[lower], high[upper])
        self._price = np.minimum(price[self._range], _HARD_PRICE)

    def start(self, values: Floats, multipliers: Floats, barrier: float) -> None:
        """Start near the central path, keeping the multipliers of the ranges that bind."""
        self.measure(values)
        price, excess, push = self._price, self._excess, min(_MOST_PUSH, np.sqrt(barrier))
        given = (self._sign * multipliers[self._range]).clip(0, price)
        force = np.maximum(given, barrier / np.maximum(-excess, push))
        paying = (given > price / 2) & (excess > -push) | (force > price / 2) & (excess > 0)
        spare = np.where(given > price / 2, price - given, 0)
        spare = np.minimum(np.maximum(spare, barrier / np.maximum(excess, push)), price / 2)
        self._force = np.where(paying, price - spare, np.minimum(force, price / 2))
        self._spare = np.where(paying, spare, price - self._force)
        slack, breach = barrier / self._force, barrier / self._spare
        self._slack = np.where(paying, slack, np.maximum(slack, breach - excess))
        self._breach = np.where(paying, np.maximum(breach, slack + excess), breach)

    def measure(self, values: Floats) -> None:
        self._size, self._excess = len(values), self._sign * values[self._at] - self._end

    @property
    def error(self) -> float:
        """The most by which a limit is exceeded without that being paid for."""
        return float((self._excess - self._breach).max(initial=0))

    def barrier(self, change: Change | None = None, primal: float = 0, dual: float = 0) -> float:
        """The mean complementarity, now or after these shares of a change."""
        slack, breach, force, spare = self._slack, self._breach, self._force, self._spare
        if change is not None:
            slack, breach = slack + primal * change.slack, breach + primal * change.breach
            force, spare = force + dual * change.force, spare - dual * change.force
        return float(slack @ force + breach @ spare) / max(2 * len(slack), 1)

    def multipliers(self) -> Floats:
        """The multiplier of each range: that of its upper side, less that of its lower one."""
        return np.bincount(self._range, self._sign * self._force, self._ranges).astype(float)

    def forces(self) -> Floats:
        """The sum of the multipliers that act on each entry of the vector."""
        return self._total(self._sign * self._force)

    def stiffness(self) -> Floats:
        """The derivative of each entry's force by that entry. Call before `pull` and `change`."""
        self._stiffness = 1 / (self._slack / self._force + self._breach / self._spare + GIVE)
        return self._total(self._stiffness)

    def pull(self, barrier: float, predicted: Change | None = None, share: float = 0) -> Floats:
        """The change of force on each entry that does not move, in a step that aims at `barrier`.

        Mehrotra's corrector makes up for `share` of the second-order error of a `predicted` change.
        """
        on_slack: Floats | float = barrier
        on_breach: Floats | float = barrier
        if predicted is not None:
            on_slack = barrier - share * predicted.slack * predicted.force
            on_breach = barrier + share * predicted.breach * predicted.force
        self._aims = on_slack / self._force, on_breach / self._spare
        self._offset = self._excess + self._aims[0] - self._aims[1]
        return self._total(self._sign * self._stiffness * self._offset)

    def change(self, moves: Floats) -> Change:
        """The change of the sides for these moves of the entries, in the step that `pull` began."""
        force = self._stiffness * (self._sign * moves[self._at] + self._offset)
        slack = self._aims[0] - self._slack * (1 + force / self._force)
        breach = self._aims[1] - self._breach * (1 - force / self._spare)
        return Change(slack, breach, force)

    def longest(self, change: Change, fraction: float) -> tuple[float, float]:
        """The primal and dual step lengths that go this fraction of the way to the boundary."""
        primal = np.maximum(-change.slack / self._slack, -change.breach / self._breach)
        dual = np.maximum(-change.force / self._force, change.force / self._spare)
        return fraction / primal.max(initial=fraction), fraction / dual.max(initial=fraction)

    def advance(self, change: Change, primal: float, dual: float) -> None:
        self._slack += primal * change.slack
        self._breach += primal * change.breach
        self._force += dual * change.force
        self._spare -= dual * change.force

    def _total(self, by_side: Floats) -> Floats:
        return np.bincount(self._at, by_side, self._size).astype(float)
