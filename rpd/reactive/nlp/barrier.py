"""The limits of a program as an interior-point method sees them.

Each end of a range is a side: `excess + room - breach = 0`, where room and breach stay positive.
Its multiplier, the `force`, lies between zero and the price of a breach; `spare` is the rest of
that price. On the central path, room * force = breach * spare = the barrier parameter.
"""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats, Ints

_HARD_PRICE = 1e10
"""Stands for the infinite price of a range that is never breached."""
GIVE = 1e-11
"""The least compliance of a limit or an equation. It keeps the pivots away from zero."""
_MOST_PUSH = 1e-2
"""A start is taken to lie at most this far inside a limit on which it stands."""


@dataclass(frozen=True)
class Change:
    """What a whole Newton step does to each side."""

    room: Floats
    breach: Floats
    force: Floats


class Barrier:
    """Of ranges on the entries `at` of a vector, which has the variables and then the rows."""

    def __init__(self, at: Ints, low: Floats, high: Floats, price: Floats) -> None:
        lower, upper = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self._range, self._ranges = np.append(lower, upper), len(at)
        self._sign = np.repeat([-1.0, 1.0], [len(lower), len(upper)])
        self._at, self._end = at[self._range], np.append(-low[lower], high[upper])
        self._price = np.minimum(price[self._range], _HARD_PRICE)

    def start(self, values: Floats, multipliers: Floats, barrier: float) -> None:
        """Go near the central path, keeping the multipliers of the ranges that bind."""
        self.measure(values)
        price, excess, push = self._price, self._excess, min(_MOST_PUSH, np.sqrt(barrier))
        given = (self._sign * multipliers[self._range]).clip(0, price)
        force = np.maximum(given, barrier / np.maximum(-excess, push))
        paying = (given > price / 2) & (excess > -push) | (force > price / 2) & (excess > 0)
        spare = np.where(given > price / 2, price - given, 0)
        spare = np.minimum(np.maximum(spare, barrier / np.maximum(excess, push)), price / 2)
        self._force = np.where(paying, price - spare, np.minimum(force, price / 2))
        self._spare = np.where(paying, spare, price - self._force)
        room, breach = barrier / self._force, barrier / self._spare
        self._room = np.where(paying, room, np.maximum(room, breach - excess))
        self._breach = np.where(paying, np.maximum(breach, room + excess), breach)

    def measure(self, values: Floats) -> None:
        self._size, self._excess = len(values), self._sign * values[self._at] - self._end

    @property
    def error(self) -> float:
        """The most by which a limit is exceeded without that being paid for."""
        return float((self._excess - self._breach).max(initial=0))

    def barrier(self, change: Change | None = None, primal: float = 0, dual: float = 0) -> float:
        """The mean complementarity, now or after these shares of a change."""
        room, breach, force, spare = self._room, self._breach, self._force, self._spare
        if change is not None:
            room, breach = room + primal * change.room, breach + primal * change.breach
            force, spare = force + dual * change.force, spare - dual * change.force
        return float(room @ force + breach @ spare) / max(2 * len(room), 1)

    def multipliers(self) -> Floats:
        """Of each range."""
        return np.bincount(self._range, self._sign * self._force, self._ranges).astype(float)

    def forces(self) -> Floats:
        """On each entry of the vector."""
        return self._total(self._sign * self._force)

    def stiffness(self) -> Floats:
        """How the force on each entry grows with it. Call this before `pull` and `change`."""
        self._stiffness = 1 / (self._room / self._force + self._breach / self._spare + GIVE)
        return self._total(self._stiffness)

    def pull(self, barrier: float, predicted: Change | None = None, share: float = 0) -> Floats:
        """How the force on each entry changes if it stays, in a step that aims at `barrier`.

        A share of the second-order error of a `predicted` change is made up for, as by Mehrotra.
        """
        on_room: Floats | float = barrier
        on_breach: Floats | float = barrier
        if predicted is not None:
            on_room = barrier - share * predicted.room * predicted.force
            on_breach = barrier + share * predicted.breach * predicted.force
        self._aims = on_room / self._force, on_breach / self._spare
        self._offset = self._excess + self._aims[0] - self._aims[1]
        return self._total(self._sign * self._stiffness * self._offset)

    def change(self, moves: Floats) -> Change:
        """What goes with these moves of the entries, in the step that `pull` began."""
        force = self._stiffness * (self._sign * moves[self._at] + self._offset)
        room = self._aims[0] - self._room * (1 + force / self._force)
        breach = self._aims[1] - self._breach * (1 - force / self._spare)
        return Change(room, breach, force)

    def longest(self, change: Change, fraction: float) -> tuple[float, float]:
        """The primal and the dual share of a change that go this fraction of the way to zero."""
        primal = np.maximum(-change.room / self._room, -change.breach / self._breach)
        dual = np.maximum(-change.force / self._force, change.force / self._spare)
        return fraction / primal.max(initial=fraction), fraction / dual.max(initial=fraction)

    def advance(self, change: Change, primal: float, dual: float) -> None:
        self._room += primal * change.room
        self._breach += primal * change.breach
        self._force += dual * change.force
        self._spare -= dual * change.force

    def _total(self, by_side: Floats) -> Floats:
        return np.bincount(self._at, by_side, self._size).astype(float)
