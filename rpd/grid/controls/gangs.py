"""Transformers whose taps are kept on one position."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rpd.errors import InputError, listed
from rpd.grid.controls.base import Control
from rpd.grid.elements import BRANCH_BUSES, Net, assign, electrical_buses, grouped, numbers

GANG = "tap_group"
"""The column in which transformers that move together have the same number."""
_TABLES = ("trafo", "trafo3w")
_SAME_SCALE = ("tap_side", "tap_changer_type", "tap_neutral", "tap_step_percent")
_APART = 1e-3  # puts the present setting of a gang that stands apart between two positions

Tap = TypeVar("Tap", bound=Control)


def ganged(net: Net, taps: Sequence[Tap]) -> list[Tap]:
    """One control for each gang, in the place of its first tap."""
    if GANG not in net.trafo and GANG not in net.trafo3w:
        return list(taps)
    numbered = {e: dict(zip(net[e].index, numbers(net[e], GANG), strict=True)) for e in _TABLES}
    gangs: dict[object, list[Tap]] = defaultdict(list)
    for tap in taps:
        number = numbered[tap.element][tap.index]
        gangs[tap.cells if np.isnan(number) else number].append(tap)
    return [members[0] if len(members) == 1 else _together(members) for members in gangs.values()]


def _together(members: list[Tap]) -> Tap:
    low, high = max(tap.low for tap in members), min(tap.high for tap in members)
    if low > high:
        raise InputError(
            f"{listed(tap.name for tap in members)} are to move together, but have no position "
            f"in common. Correct their ranges, or their {GANG}."
        )
    presents = [tap.present for tap in members]
    present = presents[0] if len(set(presents)) == 1 else float(np.mean(presents)) + _APART
    cells = tuple(tap.cells[0] for tap in members)
    return replace(
        members[0], cells=cells, low=low, high=high, present=present, gang=tuple(members)
    )


def parallel_taps(net: Net, taps: Sequence[Control]) -> list[list[int]]:
    """Places in `taps` of those between the same buses, whose positions mean the same ratios."""
    if len(taps) < 2:
        return []
    joined = electrical_buses(net)
    keys: dict[tuple[str, int], tuple] = {}
    for element in {tap.element for tap in taps}:
        table = net[element]
        ends = [joined[table[end]].tolist() for end in BRANCH_BUSES[element]]
        scale = [table[column].astype(str).tolist() for column in _SAME_SCALE]
        rows = zip(table.index.tolist(), zip(*ends, *scale, strict=True), strict=True)
        keys |= {(element, index): row for index, row in rows}
    sets = grouped((keys[tap.element, tap.index], k) for k, tap in enumerate(taps))
    return [places for places in sets.values() if len(places) > 1]


def join(net: Net, elements: Sequence[tuple[str, int]]) -> None:
    """Make these transformers one gang, with all that any of them moves with already."""
    numbered = {element: numbers(net[element], GANG) for element in _TABLES}
    own = [numbered[element][net[element].index.get_loc(index)] for element, index in elements]
    number = np.nanmax(np.concatenate([[0], *numbered.values()])) + 1
    for element in _TABLES:
        named = [index for table, index in elements if table == element]
        rows = net[element].index.isin(named) | np.isin(numbered[element], own)
        if rows.any():
            assign(net[element], rows, GANG, number)
