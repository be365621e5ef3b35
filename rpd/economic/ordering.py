"""Pairs of units of which one may be assumed to produce at least as much as the other."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from rpd.arrays import Bools
from rpd.economic.system import System, Unit


def output_order(system: System) -> Bools:
    """A matrix such that some optimum has P[i] >= P[j] wherever entry (i, j) is true.

    Take two units with the same allowed outputs, valve terms and losses. If the first one's cost
    nowhere rises faster, then giving it the larger of their two outputs never costs more. Without
    this, a search would visit every permutation of identical units.
    """
    alike = defaultdict(list)
    for i, unit in enumerate(system.units):
        shape = [(s.p_min_mw, s.p_max_mw, s.valve_e, s.valve_f, s.origin_mw) for s in unit.segments]
        alike[*shape, *unit.allowed].append(i)
    above = np.eye(len(system.units), dtype=bool)
    for members in alike.values():
        for i, j in combinations(members, 2):
            if _same_losses(system, i, j):
                rises = _rises_of_difference(system.units[i], system.units[j])
                above[i, j] = max(rises) <= 0
                above[j, i] = min(rises) >= 0 and not above[i, j]
    return above


def _rises_of_difference(first: Unit, second: Unit) -> list[float]:
    """The slopes of first's cost less second's at the ends of each segment, and its jumps."""
    rises, before = [], None
    for a, b in zip(first.segments, second.segments, strict=True):
        c0, c1, c2 = a.c0 - b.c0, a.c1 - b.c1, a.c2 - b.c2
        start, end = (c0 + (c1 + c2 * p) * p for p in (a.p_min_mw, a.p_max_mw))
        rises += [c1 + 2 * c2 * a.p_min_mw, c1 + 2 * c2 * a.p_max_mw]
        if before is not None:
            rises.append(start - before)
        before = end
    return rises


def _same_losses(system: System, i: int, j: int) -> bool:
    if system.losses is None:
        return True
    b, b0 = system.losses.b, system.losses.b0
    swapped = b[j].copy()
    swapped[[i, j]] = swapped[[j, i]]
    return bool(b0[i] == b0[j] and (b[i] == swapped).all())
