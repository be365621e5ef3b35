"""Generating units: what their outputs cost, which are allowed, and what reaches the load."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rpd.core.arrays import Floats, Ints

BALANCE_MW = 1e-6
"""A dispatch balances, and keeps a limit, when it does so to within this."""
SLACK_MW = 1e-9
"""Rounding allowed in a sum of outputs."""

Label = int | str
Interval = tuple[float, float]


def merged(intervals: Iterable[Interval]) -> list[Interval]:
    """In rising order, with those that overlap joined. Those that only touch stay apart."""
    joined: list[Interval] = []
    for start, end in sorted(set(intervals)):
        if joined and start < joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return joined


class Segment(NamedTuple):
    """A stretch of a cost curve: c0 + c1 P + c2 P^2 + |valve_e sin(valve_f (origin - P))|."""

    p_min_mw: float
    p_max_mw: float
    c0: float
    c1: float
    c2: float
    valve_e: float
    valve_f: float
    origin_mw: float


def curve_cost(segments: Floats, p: Floats) -> Floats:
    """The cost of `p` on `segments`, whose first axis holds the fields of `Segment`."""
    _, _, c0, c1, c2, e, f, origin = segments
    return c0 + (c1 + c2 * p) * p + np.abs(e * np.sin(f * (origin - p)))


@dataclass(frozen=True)
class Unit:
    name: Label
    segments: tuple[Segment, ...]
    """In rising order. A breakpoint belongs to the lower segment."""
    fuels: tuple[Label, ...]
    zones: tuple[Interval, ...] = ()
    """Prohibited open intervals, in rising order and apart."""
    reach: Interval = (-np.inf, np.inf)
    """The outputs that the ramp limits allow."""

    @property
    def limits(self) -> Interval:
        return self.segments[0].p_min_mw, self.segments[-1].p_max_mw

    @cached_property
    def allowed(self) -> list[Interval]:
        """The closed intervals that the limits, ramps and zones leave."""
        low, high = max(self.limits[0], self.reach[0]), min(self.limits[1], self.reach[1])
        edges = [-np.inf, *(edge for zone in self.zones for edge in zone), np.inf]
        between = zip(edges[::2], edges[1::2], strict=True)
        spans = [(max(start, low), min(end, high)) for start, end in between]
        return [(start, end) for start, end in spans if start <= end]


@dataclass(frozen=True)
class Losses:
    """Kron's formula, P'BP + B0'P + B00 in MW, with B symmetric."""

    b: Floats
    b0: Floats
    b00_mw: float

    def __call__(self, p: Floats) -> Floats:
        return ((p @ self.b + self.b0) * p).sum(axis=-1) + self.b00_mw


@dataclass(frozen=True)
class System:
    """Units on one bus. Methods take outputs in MW, with the units on the last axis."""

    name: str
    units: tuple[Unit, ...]
    losses: Losses | None = None
    usual_demand_mw: float | None = None

    @cached_property
    def low(self) -> Floats:
        return np.array([unit.allowed[0][0] for unit in self.units], dtype=float)

    @cached_property
    def high(self) -> Floats:
        return np.array([unit.allowed[-1][1] for unit in self.units], dtype=float)

    @cached_property
    def has_zones(self) -> bool:
        return any(len(unit.allowed) > 1 for unit in self.units)

    def segment(self, p: Floats) -> Ints:
        """The segment of each output. Beyond its limits a unit stays on its outermost one."""
        return _count_below(self._breakpoints, p)

    def unit_costs(self, p: Floats) -> Floats:
        if not len(self._breakpoints):
            return curve_cost(self._segments, p)
        return curve_cost(self._segments.take(self._first_segment + self.segment(p), axis=1), p)

    def cost(self, p: Floats) -> Floats:
        return self.unit_costs(p).sum(axis=-1)

    def loss(self, p: Floats) -> Floats:
        return np.zeros(p.shape[:-1]) if self.losses is None else self.losses(p)

    def delivered(self, p: Floats) -> Floats:
        """Generation less loss. It rises with every output, which the reader has checked."""
        return p.sum(axis=-1) if self.losses is None else p.sum(axis=-1) - self.losses(p)

    def delivery_rates(self, p: Floats) -> Floats:
        """The gradient of `delivered`: one less the incremental loss."""
        if self.losses is None:
            return np.ones(p.shape)
        return 1 - 2 * p @ self.losses.b - self.losses.b0

    def nearest_interval(self, p: Floats) -> tuple[Floats, Floats]:
        """The ends of the allowed interval that is nearest to each output."""
        if not self.has_zones:
            return self.low, self.high
        ends, first, middles = self._intervals
        start, end = ends.take(first + _count_below(middles, p), axis=1)
        return start, end

    def nearest_allowed(self, p: Floats) -> Floats:
        start, end = self.nearest_interval(p)
        return np.minimum(np.maximum(p, start), end)

    @cached_property
    def _segments(self) -> Floats:
        return np.array([s for unit in self.units for s in unit.segments], dtype=float).T.copy()

    @cached_property
    def _first_segment(self) -> Ints:
        return np.cumsum([0, *(len(unit.segments) for unit in self.units[:-1])])

    @cached_property
    def _breakpoints(self) -> Floats:
        return _padded([[s.p_max_mw for s in unit.segments[:-1]] for unit in self.units])

    @cached_property
    def _intervals(self) -> tuple[Floats, Ints, Floats]:
        spans = [np.array(unit.allowed, dtype=float) for unit in self.units]
        first = np.cumsum([0, *(len(span) for span in spans[:-1])])
        middles = [list((span[:-1, 1] + span[1:, 0]) / 2) for span in spans]
        return np.concatenate(spans).T.copy(), first, _padded(middles)


def _padded(thresholds: list[list[float]]) -> Floats:
    """One column for each unit's thresholds, filled up with infinity."""
    return np.array(list(zip_longest(*thresholds, fillvalue=np.inf)), dtype=float)


def _count_below(thresholds: Floats, p: Floats) -> Ints:
    count = np.zeros(p.shape, dtype=np.intp)
    for row in thresholds:
        count += p > row
    return count
