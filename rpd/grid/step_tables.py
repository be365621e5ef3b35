"""Taps and shunts whose steps come from a table.

pandapower takes a ratio of 1 for a position that the table lacks, and gives transformers that
share a table the ratio of only one of them. It says nothing in either case.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.notes import Info, note_on
from rpd.errors import InputError, listed
from rpd.grid.elements import Net, flags, in_service, numbers

# For each element: its flag, its position, and the table of its steps.
_TABULATED = {
    "trafo": ("tap_dependency_table", "tap_pos", "trafo_characteristic_table"),
    "trafo3w": ("tap_dependency_table", "tap_pos", "trafo_characteristic_table"),
    "shunt": ("step_dependency_table", "step", "shunt_characteristic_table"),
}
_ID = "id_characteristic_table"


def _steps(net: Net, element: str) -> dict[int, Floats]:
    """The tabulated positions of each element in service that has a table."""
    flag, _, source = _TABULATED[element]
    if not flags(net[element], flag).any():
        return {}
    rows, table = in_service(net, element), net.get(source, pd.DataFrame())
    rows = rows[flags(rows, flag)]
    ids, steps = numbers(table, "id_characteristic"), numbers(table, "step")
    return {i: steps[ids == own] for i, own in zip(rows.index, numbers(rows, _ID), strict=True)}


def _require(element: str, index: int, positions: Iterable[float], steps: Floats) -> None:
    if lacking := [f"{position:g}" for position in positions if position not in steps]:
        _, column, source = _TABULATED[element]
        raise InputError(
            f"{element} {index}: {source} has no row for {column} {listed(lacking)}. "
            "Add it, or correct the position and its range."
        )


def check_tabulated(net: Net) -> None:
    """Refuse a tap or shunt that stands at a position which its table lacks."""
    for element, (_, column, _) in _TABULATED.items():
        for index, steps in _steps(net, element).items():
            _require(element, index, numbers(net[element].loc[[index]], column), steps)


def tabulated_ranges(
    net: Net, element: str, rows: pd.Index, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The ranges of these rows, narrowed to the positions that their tables have."""
    low, high = low.copy(), high.copy()
    for index, steps in _steps(net, element).items():
        if index in rows and steps.size:
            row = rows.get_loc(index)
            # A present position between steps has a row too.
            low[row] = max(low[row], np.ceil(steps.min()))
            high[row] = min(high[row], np.floor(steps.max()))
            count = min(high[row] - low[row], steps.size) + 1
            _require(element, index, low[row] + np.arange(count), steps)
    return low, high


def separate_tap_tables(net: Net) -> list[str]:
    """Give each transformer a table of its own, in place."""
    separated = []
    for element in ("trafo", "trafo3w"):
        trafos = net[element]
        if "trafo_characteristic_table" not in net or _ID not in trafos:
            continue
        ids = trafos[_ID][flags(trafos, "tap_dependency_table")].dropna()
        for index, shared in ids[ids.duplicated()].items():
            table = net.trafo_characteristic_table
            own = int(np.nanmax(numbers(table, "id_characteristic"), initial=shared)) + 1
            rows = table[table.id_characteristic == shared].assign(id_characteristic=own)
            net.trafo_characteristic_table = pd.concat([table, rows], ignore_index=True)
            trafos.at[index, _ID] = own
            separated.append(f"{element} {index}")
    text = (
        "A shared tap table was copied for {}. Plain runpp gives all transformers that share one "
        "the same ratio, whatever their positions."
    )
    return note_on(separated, Info(text))
