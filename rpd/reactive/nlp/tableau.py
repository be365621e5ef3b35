"""A quadratic program with elastic bounds, whose optimum is followed as a coordinate is moved.

A force on the coordinates changes their values by -compliance @ force. Each one is in one of five
segments: below its lower bound at the full price, on that bound, free, on its upper bound, or above
it. The tableau gives the values of those off a bound, and minus the forces of those on one. A
coordinate that changes its segment is a pivot, as in the simplex method.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from rpd.core.arrays import Bools, Floats

_SOFTNESS = 1e-7
"""Own compliance of each bound, relatively. More is less exact; less lets rounding errors grow."""
_PENDING = 64
"""Pivots that are kept aside and then applied together, which is several times quicker."""
_TRIAL_PIVOTS = 80
"""A move that needs more is taken to be too dear. More finds little, and costs their square."""
_BELOW, _AT_LOW, _FREE, _AT_HIGH, _ABOVE = range(5)


class Tableau:
    """Starts from an optimum. `fixed` coordinates keep their values until they are moved."""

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
        self.values, self.fixed = values.copy(), fixed.copy()
        """Values are kept up to date for the fixed coordinates only."""
        u, force, low, high = values / unit, forces * unit, limits[0] / unit, limits[1] / unit
        price = limits[2] * unit
        side = np.sign(force).astype(int)
        room = np.where(side > 0, high - u, u - low)
        breached = (room < -1e-6 / unit) & (np.abs(force) > price / 2)
        segment = _FREE + side * np.where(breached, 2, np.abs(force) > room)
        low = np.where(segment == _AT_LOW, u, low)
        high = np.where(segment == _AT_HIGH, u, high)
        zero, far = np.zeros(size), np.full(size, np.inf)
        self._ranges = np.array(
            [[-far, low], [zero, price], [low, high], [-price, zero], [high, far]]
        )
        self._segment, self._held = segment, fixed | (segment % 2 == 1)
        self._low, self._high = self._ranges[segment, :, np.arange(size)].T.copy()
        self._low[fixed], self._high[fixed] = -np.inf, np.inf
        self._out = np.where(self._held, -force, u).clip(self._low, self._high)

        self._matrix = _swept(compliance / np.outer(unit, unit), self._held)
        self._diagonal = self._matrix.diagonal().copy()
        self._vectors = np.empty((_PENDING + 2 * _TRIAL_PIVOTS + 2, size))
        self._pivots, self._count, self._on_trial = np.empty(len(self._vectors)), 0, False

    def position(self, k: int) -> float:
        if self.fixed[k]:
            return self.values[k]
        bound = self._ranges[_FREE, int(self._segment[k] > _FREE), k]
        return (bound if self._held[k] else self._out[k]) * self._unit[k]

    @property
    def slope(self) -> Floats:
        """Of the cost, by each fixed coordinate."""
        return self._out / self._unit

    @property
    def freedom(self) -> Floats:
        """How far a unit of force moves each coordinate; zero on a bound."""
        return np.where(self._held, 0, -self._diagonal) * self._unit**2

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Moves inside are undone at its end."""
        names = ["values", "fixed", "_segment", "_held", "_low", "_high", "_out", "_diagonal"]
        kept, count = {name: getattr(self, name).copy() for name in names}, self._count
        self._on_trial = True
        try:
            yield
        finally:
            vars(self).update(kept, _count=count, _on_trial=False)

    def move(self, k: int, target: float, most: float = np.inf) -> float:
        """Fix a coordinate at `target`, and return the change of cost.

        A trial is given up, at an infinite cost, once that is sure to be above `most`. So is one
        that rounding errors have overwhelmed; outside a trial, that raises LinAlgError.
        """
        with np.errstate(all="ignore"):
            cost = self._follow(k, target, most)
        if not (self._on_trial or np.isfinite(cost)):
            raise np.linalg.LinAlgError("the tableau has lost its accuracy")
        return cost if np.isfinite(cost) else np.inf

    def _follow(self, k: int, target: float, most: float) -> float:
        left = (target - self.position(k)) / self._unit[k]
        if not self._held[k]:
            self._pivot(k)
            self._out[k] = 0
        self.values[k], self.fixed[k] = target, True
        self._low[k], self._high[k] = -np.inf, np.inf
        cost = 0.0
        for _ in range(_TRIAL_PIVOTS if self._on_trial else _TRIAL_PIVOTS + 4 * len(self._out)):
            if self._on_trial and cost + self._out[k] * left > most:
                break
            change = self._column(k) * left
            shares = (np.where(change > 0, self._high, self._low) - self._out) / change
            shares[np.abs(change) < 1e-11] = np.inf
            blocking = int(shares.argmin())
            share = min(max(shares[blocking], 0.0), 1.0)
            cost += (self._out[k] + share * change[k] / 2) * share * left
            self._out += share * change
            if not share < 1:
                return cost
            left *= 1 - share
            self._pass_on(blocking, rising=(change[blocking] > 0) != self._held[blocking])
        return np.inf

    def _pass_on(self, k: int, *, rising: bool) -> None:
        self._pivot(k)
        self._segment[k] += 1 if rising else -1
        self._low[k], self._high[k] = self._ranges[self._segment[k], :, k]
        self._out[k] = self._high[k] if rising == self._held[k] else self._low[k]

    def _column(self, k: int) -> Floats:
        vectors = self._vectors[: self._count]
        column = self._matrix[k] - (vectors[:, k] / self._pivots[: self._count]) @ vectors
        column[k] = self._diagonal[k]
        return column

    def _pivot(self, k: int) -> None:
        """A rank-one change, but for the pivot's own entry, which `_diagonal` keeps."""
        if self._count >= _PENDING and not self._on_trial:
            vectors = self._vectors[: self._count]
            scaled = vectors / self._pivots[: self._count, None]
            blas.dgemm(-1, scaled.T, vectors.T, 1, self._matrix.T, trans_b=True, overwrite_c=True)
            self._count = 0
        vector, sign = self._column(k), -1 if self._held[k] else 1
        # Rounding must not turn a compliance or a stiffness negative.
        pivot = -sign * max(-sign * vector[k], _SOFTNESS / 100)
        vector[k] = pivot - sign
        self._vectors[self._count], self._pivots[self._count] = vector, pivot
        self._count += 1
        self._diagonal -= vector**2 / pivot
        self._diagonal[k], self._held[k] = -1 / pivot, not self._held[k]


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
