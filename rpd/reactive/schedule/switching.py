"""Counts operations, and finds the cheapest paths of a few controls under a cap on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats, Ints


def operations(before: Floats, after: Floats) -> Ints:
    """The number of operations between two positions: one for each step moved."""
    return np.rint(np.abs(after - before)).astype(np.int64)


@dataclass(frozen=True)
class Switching:
    """The rules for the taps and banks. A path has a row for each time step."""

    present: Floats
    """The position from which each control starts, on a step and within its range."""
    low: Floats
    high: Floats
    cap: int
    """The most operations of one control in one day."""
    price: float
    """The price of one operation, in the unit of the time steps' costs."""
    day: Ints
    """The day of each time step."""

    def by_step(self, path: Floats) -> Ints:
        return operations(np.vstack([self.present, path[:-1]]), path)

    def counts(self, path: Floats) -> Ints:
        """(days, controls): the number of operations."""
        each = self.by_step(path)
        return np.array([each[self.day == day].sum(axis=0) for day in np.unique(self.day)])

    def allows(self, path: Floats) -> bool:
        return bool((self.counts(path) <= self.cap).all())

    def positions(self, control: int) -> Floats:
        """The positions that this control can reach within its cap."""
        steps = np.arange(self.low[control], self.high[control] + 1)
        reach = self.cap * len(np.unique(self.day))
        return steps[operations(self.present[control], steps) <= reach]

    def states(self, positions: Sequence[Floats]) -> float:
        return float(np.prod([len(p) * (self._budget(p) + 1.0) for p in positions]))

    def _budget(self, positions: Floats) -> int:
        """The most operations that have to be counted: none where the cap cannot bind."""
        most = np.ptp(positions) * np.bincount(self.day).max()
        return self.cap if self.cap < most else 0

    def cheapest(
        self, controls: Sequence[int], positions: Sequence[Floats], cost: Floats
    ) -> Floats:
        """The best path of these controls, by dynamic programming over positions and counts.

        `cost` has an axis for time, and one for each control's `positions`, which include its
        present one.
        """
        moves = [self._moves(p) for p in positions]
        size = len(positions)
        counted = tuple(range(size, 2 * size))
        value = np.full([*map(len, positions), *(self._budget(p) + 1 for p in positions)], np.inf)
        start = [
            int(np.searchsorted(p, self.present[k]))
            for k, p in zip(controls, positions, strict=True)
        ]
        value[(*start, *[0] * size)] = 0
        values = []
        for step, step_cost in enumerate(cost):
            if step and self.day[step] != self.day[step - 1]:
                fresh = np.full_like(value, np.inf)
                fresh[(slice(None),) * size + (0,) * size] = value.min(axis=counted)
                value = fresh
            for axis, (used, price) in enumerate(moves):
                value = _advance(value, axis, size + axis, used, price)
            value = value + np.expand_dims(step_cost - step_cost.min(), counted)
            values.append(value)

        state = np.unravel_index(value.argmin(), value.shape)
        path = [state[:size]]
        for step in range(len(cost) - 1, 0, -1):
            state = _before(values[step - 1], state, moves, self.day[step] != self.day[step - 1])
            path.append(state[:size])
        return np.array([[p[i] for p, i in zip(positions, at, strict=True)] for at in path[::-1]])

    def _moves(self, positions: Floats) -> tuple[Ints, Floats]:
        """The operations that count towards the cap between any two positions, and their price."""
        used = operations(positions[:, None], positions)
        # A tiny price breaks ties in favour of staying put.
        price = (self.price + 1e-9) * used
        price[used > self.cap] = np.inf
        return used * (self._budget(positions) > 0), price


def _advance(value: Floats, axis: int, count_axis: int, used: Ints, price: Floats) -> Floats:
    """The least costs of the dynamic program's states, once one control has made any move."""
    old = np.moveaxis(value, (axis, count_axis), (0, 1))
    new, counts = np.full_like(old, np.inf), old.shape[1]
    for i, j in np.argwhere(np.isfinite(price)).tolist():
        target = new[j, used[i, j] :]
        np.minimum(target, old[i, : counts - used[i, j]] + price[i, j], out=target)
    return np.moveaxis(new, (0, 1), (axis, count_axis))


def _before(value: Floats, state: tuple, moves: list[tuple[Ints, Floats]], new_day: bool) -> tuple:
    """The state of the step before that leads to `state` most cheaply."""
    size, total = len(moves), value
    for axis, (used, price) in enumerate(moves):
        to, count = state[axis], state[size + axis]
        earlier = 0 if new_day else np.arange(value.shape[size + axis])
        fits = np.where(used[:, to, None] + earlier == count, price[:, to, None], np.inf)
        total = total + np.expand_dims(fits, tuple(set(range(2 * size)) - {axis, size + axis}))
    return np.unravel_index(total.argmin(), total.shape)
