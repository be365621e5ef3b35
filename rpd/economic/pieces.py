"""Cost curves cut into pieces, each of which has a close quadratic under-estimator."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.economic.system import Segment, System, Unit, curve_cost

OPEN_END_MW = 1e-8
"""A segment starts this far above its breakpoint, which belongs to the segment below."""
_MOST_PER_RADIAN = 20  # pieces; more give a tighter bound, and slow every node


@dataclass(frozen=True)
class BoxPieces:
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

    A concave piece lies above its chord. A convex one lies above the parabola through its ends
    that has the piece's largest curvature, since their difference is concave.
    """

    def __init__(self, system: System) -> None:
        rows = [np.array(_unit_pieces(unit)) for unit in system.units]
        self._offsets = np.cumsum([0, *map(len, rows)])
        table = np.concatenate(rows).T.copy()
        self.start, self.end, self._curvature = table[:3]
        self._segments = table[3:]
        # Complex numbers sort by their real part first, so one search serves all the units.
        self._unit = unit = np.repeat(np.arange(len(rows)), np.diff(self._offsets))
        self._start_keys, self._end_keys = unit + 1j * self.start, unit + 1j * self.end
        self._units = np.arange(len(rows))

    def corners(self) -> tuple[Ints, Floats, Floats]:
        """The unit, output and cost at each valve point, breakpoint and end of an allowed range."""
        *_, f, origin = self._segments
        apart = (self._unit[1:] != self._unit[:-1]) | (self.start[1:] != self.end[:-1])
        starts = np.r_[True, apart] | (np.abs(np.sin(f * (self.start - origin))) < 1e-9)
        ends = np.r_[apart, True]
        piece = np.r_[np.flatnonzero(starts), np.flatnonzero(ends)]
        output = np.r_[self.start[starts], self.end[ends]]
        return self._unit[piece], output, curve_cost(self._segments[:, piece], output)

    def within(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """The first and last piece that each range meets. With none, the last is the lesser."""
        first = np.searchsorted(self._end_keys, self._units + 1j * low)
        last = np.searchsorted(self._start_keys, self._units + 1j * high, side="right") - 1
        return first, last

    def shrink(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Move the ends of ranges inwards to allowed outputs. Empty ranges end up crossed."""
        first, last = self.within(low, high)
        return np.maximum(low, self.start[first]), np.minimum(high, self.end[last])

    def cut(self, low: Floats, high: Floats) -> BoxPieces:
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
        return BoxPieces(slot, offsets, start, end, base, chord - curvature * width, curvature)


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
                if _curvature(segment, (a + b) / 2) <= 0:
                    rows.append((a, b, 0.0, *segment))
                    continue
                for c, d in pairwise(_subdivision(segment, a, b)):
                    steepest = max(_curvature(segment, c), _curvature(segment, d), 0.0)
                    rows.append((c, d, steepest, *segment))
    return rows


def _subdivision(segment: Segment, start: float, end: float) -> list[float]:
    """Cuts a convex stretch so finely that many units on one need no branching.

    Over an angle w, the under-estimator misses at most about valve_e w^3 / 16.
    """
    allowed = 1e-9 * max(abs(segment.c0 + (segment.c1 + segment.c2 * end) * end), 1)
    per_radian = min((abs(segment.valve_e) / 16 / allowed) ** (1 / 3), _MOST_PER_RADIAN)
    count = max(math.ceil((end - start) * abs(segment.valve_f) * per_radian), 1)
    return [*(start + (end - start) * k / count for k in range(count)), end]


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


def _curvature(segment: Segment, p: float) -> float:
    """Half the second derivative. Between two valve points it falls and then rises."""
    f = segment.valve_f
    return segment.c2 - abs(segment.valve_e * f * f * math.sin(f * (p - segment.origin_mw))) / 2
