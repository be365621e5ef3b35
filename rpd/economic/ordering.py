"""Pairs of units of which one may be assumed to produce at least as much as the other."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from rpd.core.arrays import Bools
from rpd.economic.system import Losses, System, Unit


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
        rises = np.array([_rises(system.units[i]) for i in members])
        cheaper = np.array([(own <= rises).all(axis=1) for own in rises])
        # Between equals, the earlier unit goes above.
        above[np.ix_(members, members)] = cheaper & ~np.tril(cheaper.T, -1)
    if system.losses is not None:
        for i, j in np.argwhere(above):
            above[i, j] = _interchangeable(system.losses, i, j)
    return above


def _rises(unit: Unit) -> list[float]:
    """The slopes of the quadratics at both ends of each segment, and the jumps between them."""
    slopes = [s.c1 + 2 * s.c2 * p for s in unit.segments for p in (s.p_min_mw, s.p_max_mw)]
    jumps = [
        b.c0 - a.c0 + (b.c1 - a.c1 + (b.c2 - a.c2) * a.p_max_mw) * a.p_max_mw
        for a, b in pairwise(unit.segments)
    ]
    return slopes + jumps


def _interchangeable(losses: Losses, i: int, j: int) -> bool:
    swapped = losses.b[j].copy()
    swapped[[i, j]] = swapped[[j, i]]
    return bool(losses.b0[i] == losses.b0[j] and (losses.b[i] == swapped).all())
