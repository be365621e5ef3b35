"""Cost curves cut into pieces, each of which has a close quadratic under-estimator."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rpd.arrays import Floats, Ints
from rpd.economic.system import Segment, System, Unit, curve_cost

OPEN_END_MW = 1e-8
"""A segment starts this far above its breakpoint, which belongs to the segment below."""


@dataclass(frozen=True)
class Cut:
    """The pieces inside a batch of boxes, sorted by slot: box number x units + unit number.

    On a piece, cost >= base + slope t + curvature t^2 for t = P - start, with equality at its ends.
    """

    slot: Ints
    first: Ints
    """Each slot's first piece."""
    start: Floats
    end: Floats
    base: Floats
    slope: Floats
    curvature: Floats


class Pieces:
    """Every allowed output lies on a piece, on which the cost is smooth and convex or concave.

    A concave piece lies above its chord. A convex one lies above its quadratic part plus the
    chord of its valve term, since that term is concave between two valve points.
    """

    def __init__(self, system: System) -> None:
        rows = [np.array(_unit_pieces(unit)) for unit in system.units]
        self._offsets = np.cumsum([0, *map(len, rows)])
        table = np.concatenate(rows).T.copy()
        self.start, self.end, self._curvature = table[:3]
        self._segments = table[3:]
        # Complex numbers sort by their real part first, so one search serves all the units.
        unit = np.repeat(np.arange(len(rows)), np.diff(self._offsets))
        self._start_keys, self._end_keys = unit + 1j * self.start, unit + 1j * self.end
        self._units = np.arange(len(rows))

    def within(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """The first and last piece that each range meets. With none, the last is the lesser."""
        first = np.searchsorted(self._end_keys, self._units + 1j * low)
        last = np.searchsorted(self._start_keys, self._units + 1j * high, side="right") - 1
        return first, last

    def shrink(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Move the ends of ranges inwards to allowed outputs. Empty ranges end up crossed."""
        first, last = self.within(low, high)
        return np.maximum(low, self.start[first]), np.minimum(high, self.end[last])

    def cut(self, low: Floats, high: Floats) -> Cut:
        """The pieces of boxes, one row each, in which no range is empty."""
        first, last = self.within(low, high)
        counts = (last - first + 1).ravel()
        offsets = np.cumsum(counts) - counts
        slot = np.repeat(np.arange(counts.size), counts)
        piece = np.arange(slot.size) + (first.ravel() - offsets)[slot]
        start = np.maximum(self.start[piece], low.ravel()[slot])
        end = np.minimum(self.end[piece], high.ravel()[slot])
        segments, curvature = self._segments.take(piece, axis=1), self._curvature[piece]
        base, width = curve_cost(segments, start), end - start
        chord = (curve_cost(segments, end) - base) / np.where(width > 0, width, 1.0)
        return Cut(slot, offsets, start, end, base, chord - curvature * width, curvature)


def _unit_pieces(unit: Unit) -> list[tuple[float, ...]]:
    """Rows of start, end, the under-estimator's curvature, and the segment's fields."""
    rows: list[tuple[float, ...]] = []
    for k, segment in enumerate(unit.segments):
        for low, high in unit.allowed:
            start = max(low, segment.p_min_mw + (OPEN_END_MW if k else 0.0))
            end = min(high, segment.p_max_mw)
            if start > end:
                continue
            for a, b in pairwise([start, *_turning_points(segment, start, end), end]):
                rows.append((a, b, segment.c2 * _is_convex(segment, (a + b) / 2), *segment))
    return rows


def _turning_points(segment: Segment, start: float, end: float) -> list[float]:
    """The valve points and inflections strictly between `start` and `end`."""
    e, f = abs(segment.valve_e), abs(segment.valve_f)
    if e * f == 0:
        return []
    phases = [0.0]
    if 0 < 2 * segment.c2 < e * f * f:
        inflection = math.asin(2 * segment.c2 / (e * f * f))
        phases += [inflection, math.pi - inflection]
    first, last = (math.floor((p - segment.origin_mw) * f / math.pi) for p in (start, end))
    angles = (arch * math.pi + phase for arch in range(first, last + 1) for phase in phases)
    points = (segment.origin_mw + angle / f for angle in angles)
    return [p for p in points if start < p < end]


def _is_convex(segment: Segment, p: float) -> bool:
    f = segment.valve_f
    return 2 * segment.c2 > abs(segment.valve_e * f * f * math.sin(f * (p - segment.origin_mw)))
