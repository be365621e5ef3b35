"""A quadratic program with elastic bounds, whose optimum is followed as a coordinate is moved.

A force (a multiplier) changes the coordinates by -compliance @ force. Each is in one of five
segments: below its lower bound at the full price, on that bound, free, on its upper bound, or above
it. The tableau gives the values of those off a bound, and minus the forces of those on one. A
coordinate that changes its segment is a pivot, as in the simplex method.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from rpd.core.arrays import Bools, Floats
from rpd.flow.jit import compiled, subroutine

_SOFTNESS = 1e-7
"""The relative regularisation of each bound. More is less exact; less lets rounding errors grow."""
_PENDING = 64
"""The number of pivots that are kept aside and applied together, which is several times quicker."""
_TRIAL_PIVOTS = 80
"""The pivots after which a trial move counts as too costly. More find little, in quadratic time."""
_BELOW, _AT_LOW, _FREE, _AT_HIGH, _ABOVE = range(5)
_OUT, _LOW, _HIGH, _DIAGONAL, _SEGMENT, _HELD, _VALUE, _FIXED = range(8)
"""The rows of a tableau's state. `_OUT` holds values or minus forces, from `_LOW` to `_HIGH`."""


class Tableau:
    """The tableau at an optimum. `fixed` coordinates keep their values until they are moved."""

    def __init__(
        self,
        compliance: Floats,
        values: Floats,
        forces: Floats,
        limits: tuple[Floats, Floats, Floats],
        fixed: Bools,
    ) -> None:
        """`limits` are each coordinate's lower and upper bound, and the price of a breach."""
        size = len(values)
        self._unit = unit = np.sqrt(compliance.diagonal())
        u, force, low, high = values / unit, forces * unit, limits[0] / unit, limits[1] / unit
        price = limits[2] * unit
        side = np.sign(force).astype(int)
        headroom = np.where(side > 0, high - u, u - low)
        breached = (headroom < -1e-6 / unit) & (np.abs(force) > price / 2)
        segment = _FREE + side * np.where(breached, 2, np.abs(force) > headroom)
        low = np.where(segment == _AT_LOW, u, low)
        high = np.where(segment == _AT_HIGH, u, high)
        zero, far = np.zeros(size), np.full(size, np.inf)
        self._ranges = np.array(
            [[-far, low], [zero, price], [low, high], [-price, zero], [high, far]]
        )
        held = fixed | (segment % 2 == 1)
        low, high = self._ranges[segment, :, np.arange(size)].T.copy()
        low[fixed], high[fixed] = -np.inf, np.inf
        out = np.where(held, -force, u).clip(low, high)

        self._matrix = _swept(compliance / np.outer(unit, unit), held)
        self._state = np.array(
            [out, low, high, self._matrix.diagonal(), segment, held, values, fixed]
        )
        self._vectors = np.empty((_PENDING + 3 * _TRIAL_PIVOTS + 3, size))
        self._pivots, self._count, self._on_trial = np.empty(len(self._vectors)), 0, False

    @property
    def values(self) -> Floats:
        """The coordinates' values, which are kept up to date for the fixed ones only."""
        return self._state[_VALUE]

    @property
    def fixed(self) -> Bools:
        return self._state[_FIXED] > 0

    def position(self, k: int) -> float:
        state = self._state
        if state[_FIXED, k]:
            return state[_VALUE, k]
        bound = self._ranges[_FREE, int(state[_SEGMENT, k] > _FREE), k]
        return (bound if state[_HELD, k] else state[_OUT, k]) * self._unit[k]

    @property
    def slope(self) -> Floats:
        """The derivative of the cost by each fixed coordinate."""
        return self._state[_OUT] / self._unit

    @property
    def freedom(self) -> Floats:
        """How far a unit of force moves each coordinate; zero on a bound."""
        return np.where(self._state[_HELD], 0, -self._state[_DIAGONAL]) * self._unit**2

    @contextmanager
    def trial(self) -> Iterator[None]:
        """A context for up to three moves, which are undone at its end."""
        kept = self._state.copy(), self._count, self._on_trial
        self._on_trial = True
        try:
            yield
        finally:
            self._state, self._count, self._on_trial = kept

    def cost_of(self, k: int, target: float, most: float = np.inf) -> float:
        """What `move` would return in a trial."""
        with self.trial():
            return self.move(k, target, most)

    def move(self, k: int, target: float, most: float = np.inf) -> float:
        """Fix a coordinate at `target`, and return the change of cost.

        A trial is given up, at an infinite cost, once that is sure to be above `most`. So is one
        that rounding errors have overwhelmed; outside a trial, that raises LinAlgError.
        """
        left, total = (target - self.position(k)) / self._unit[k], 0.0
        self._state[_VALUE, k], self._state[_FIXED, k] = target, 1
        for _ in range(1 if self._on_trial else 2 + 4 * len(self._unit) // _TRIAL_PIVOTS):
            if self._count >= _PENDING and not self._on_trial:
                self._apply_pivots()
            parts = self._matrix, self._vectors, self._pivots, self._state, self._ranges
            cost, left, self._count = _follow(*parts, self._count, k, left, most)
            total += cost
            if left == 0 and np.isfinite(total):
                return total
        if not self._on_trial:
            raise np.linalg.LinAlgError("the tableau has lost its accuracy")
        return np.inf

    def _apply_pivots(self) -> None:
        vectors = self._vectors[: self._count]
        scaled = vectors / self._pivots[: self._count, None]
        blas.dgemm(-1, scaled.T, vectors.T, 1, self._matrix.T, trans_b=True, overwrite_c=True)
        self._count = 0


@compiled
def _follow(
    matrix: Floats,
    vectors: Floats,
    pivots: Floats,
    state: Floats,
    ranges: Floats,
    count: int,
    k: int,
    left: float,
    most: float,
) -> tuple[float, float, int]:
    """Move coordinate k by `left`, for at most `_TRIAL_PIVOTS` pivots or up to a cost of `most`.

    Returns the cost, how far it still has to go, and the count of the pivots that are pending.
    """
    out, low, high, column = state[_OUT], state[_LOW], state[_HIGH], np.empty(len(matrix))
    if not state[_HELD, k]:
        _pivot(matrix, vectors, pivots, state, count, k)
        count, out[k] = count + 1, 0.0
    low[k], high[k], cost = -np.inf, np.inf, 0.0
    _column(matrix, vectors, pivots, state, count, k, column)
    for _ in range(_TRIAL_PIVOTS):
        if cost + out[k] * left > most:
            break
        share, blocking = 1.0, -1
        for i in range(len(out)):
            change = column[i] * left
            reached = out[i] + share * change
            if (reached > high[i] or reached < low[i]) and abs(change) > 1e-11:
                share, blocking = max(((high[i] if change > 0 else low[i]) - out[i]) / change, 0), i
        step = share * left
        cost += (out[k] + step * column[k] / 2) * step
        for i in range(len(out)):
            out[i] += step * column[i]
        if blocking < 0:
            return cost, 0.0, count
        rising = (column[blocking] * left > 0) != (state[_HELD, blocking] > 0)
        left -= step
        _pivot(matrix, vectors, pivots, state, count, blocking)
        factor = vectors[count, k] / pivots[count]
        for i in range(len(out)):
            column[i] -= factor * vectors[count, i]
        count += 1
        state[_SEGMENT, blocking] += 1 if rising else -1
        segment = int(state[_SEGMENT, blocking])
        low[blocking], high[blocking] = ranges[segment, 0, blocking], ranges[segment, 1, blocking]
        out[blocking] = high[blocking] if rising == (state[_HELD, blocking] > 0) else low[blocking]
    return cost, left, count


@subroutine
def _column(
    matrix: Floats, vectors: Floats, pivots: Floats, state: Floats, count: int, k: int, into: Floats
) -> None:
    """Column k of the tableau, with the pending pivots applied."""
    for i in range(len(into)):
        into[i] = matrix[k, i]
    for p in range(count):
        factor = vectors[p, k] / pivots[p]
        for i in range(len(into)):
            into[i] -= factor * vectors[p, i]
    into[k] = state[_DIAGONAL, k]


@subroutine
def _pivot(
    matrix: Floats, vectors: Floats, pivots: Floats, state: Floats, count: int, k: int
) -> None:
    """Record a pivot as a rank-one update. The tableau's diagonal is kept apart, in the state."""
    vector, sign = vectors[count], -1.0 if state[_HELD, k] else 1.0
    _column(matrix, vectors, pivots, state, count, k, vector)
    # Rounding must not turn a compliance or a stiffness negative.
    pivots[count] = pivot = -sign * max(-sign * vector[k], _SOFTNESS / 100)
    vector[k] = pivot - sign
    for i in range(len(vector)):
        state[_DIAGONAL, i] -= vector[i] ** 2 / pivot
    state[_DIAGONAL, k], state[_HELD, k] = -1 / pivot, 1 - state[_HELD, k]


def _swept(compliance: Floats, held: Bools) -> Floats:
    """The tableau in which these coordinates are on a bound."""
    compliance[np.diag_indices_from(compliance)] += _SOFTNESS
    matrix, rows = -compliance, np.flatnonzero(held)
    if rows.size:
        factor = cho_factor(compliance[np.ix_(rows, rows)])
        follows = cho_solve(factor, compliance[rows])
        matrix += compliance[rows].T @ follows
        matrix[rows], matrix[:, rows] = follows, follows.T
        matrix[np.ix_(rows, rows)] = cho_solve(factor, np.eye(len(rows)))
    return matrix
