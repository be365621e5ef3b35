"""A net as the buses, branches, names and coordinates that a result keeps for its report.

A sketch holds JSON types only. `branches` and `sources` are tables, stored column by column.
"""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from rpd.grid.elements import BRANCH_BUSES, SWITCH_KINDS, Net, flags, in_service, numbers, rows_of

_SWITCHED = {kind: table for table, kind in SWITCH_KINDS.items()}
_BRANCH_COLUMNS = "element index from_bus to_bus name circuit ohm in_service open_from open_to"


def sketch(net: Net) -> dict[str, Any]:
    """All that a map needs but the voltages and loadings, which `flow.states` adds."""
    edges = net.switch.loc[(net.switch.et == "b") & net.switch.closed, ["bus", "element"]]
    pairs = edges.to_numpy(dtype=int).tolist()
    for element, (first, *others) in BRANCH_BUSES.items():
        table = in_service(net, element)
        for other in others:
            pairs += table[[first, other]].to_numpy(dtype=int).tolist()
    return {
        "buses": net.bus.index.tolist(),
        "edges": pairs,
        "xy": _coordinates(net),
        "names": _names(net.bus, "bus"),
        "vn_kv": numbers(net.bus, "vn_kv", 0).tolist(),
        "branches": _by_column(_BRANCH_COLUMNS, _branches(net)),
        "sources": _by_column("element index bus slack", _sources(net)),
    }


def _by_column(columns: str, rows: list[tuple[Any, ...]]) -> dict[str, list[Any]]:
    return {name: [row[k] for row in rows] for k, name in enumerate(columns.split())}


def _branches(net: Net) -> list[tuple[Any, ...]]:
    """Open ones too. A three-winding transformer has two rows, both from its first bus."""
    switches = net.switch[~flags(net.switch, "closed")]
    opened = {
        (_SWITCHED.get(kind), index, bus)
        for kind, index, bus in rows_of(switches, "et", "element", "bus")
    }
    rows = []
    for element, (first, *others) in (BRANCH_BUSES | {"switch": ("bus", "element")}).items():
        table = net[element]
        if element == "switch":
            table = table[table.et == "b"]
        if table.empty:
            continue
        facts = _names(table, element), _texts(table, "circuit"), _ohms(net, element, table)
        on = flags(table, "in_service", True).tolist()
        parted = (~flags(table, "closed", True)).tolist()
        for other in others:
            ends = table[[first, other]].to_numpy(dtype=int).tolist()
            cells = zip(table.index.tolist(), ends, *facts, on, parted, strict=True)
            for index, buses, *known, is_on, is_parted in cells:
                open_ends = (is_parted or (element, index, bus) in opened for bus in buses)
                rows.append((element, index, *buses, *known, is_on, *open_ends))
    return rows


def _ohms(net: Net, element: str, table: pd.DataFrame) -> list[float]:
    """The impedance of a line, which tells its length where the file does not. Others have 0."""
    ohms = np.zeros(len(table))
    if element == "line":
        ohms = np.hypot(numbers(table, "r_ohm_per_km"), numbers(table, "x_ohm_per_km"))
        ohms *= numbers(table, "length_km")
    elif element == "impedance":
        kv = numbers(net.bus, "vn_kv")[net.bus.index.get_indexer(table.from_bus)]
        ohms = np.hypot(numbers(table, "rft_pu"), numbers(table, "xft_pu")) * kv**2
        ohms /= numbers(table, "sn_mva")
    return np.nan_to_num(ohms, posinf=0, neginf=0).round(3).tolist()


def _sources(net: Net) -> list[tuple[Any, ...]]:
    rows: list[tuple[Any, ...]] = []
    for element in ("ext_grid", "gen", "sgen"):
        if len(net[element]):
            table = in_service(net, element)
            slack = flags(table, "slack", element == "ext_grid").tolist()
            cells = zip(table.index.tolist(), table.bus.astype(int).tolist(), slack, strict=True)
            rows += [(element, *row) for row in cells]
    return rows


def _texts(table: pd.DataFrame, column: str) -> list[str]:
    if column not in table:
        return [""] * len(table)
    gaps = table[column].isna().tolist()
    return ["" if gap else str(text).strip() for text, gap in zip(table[column], gaps, strict=True)]


def _names(table: pd.DataFrame, element: str) -> list[str]:
    """Without those that only repeat the number, as 'Bus 7' does for bus 7."""
    prefix = re.compile(rf"^{element}[ _]*", re.IGNORECASE)
    named = zip(table.index.tolist(), _texts(table, "name"), strict=True)
    return ["" if prefix.sub("", name) == str(index) else name for index, name in named]


def _coordinates(net: Net) -> list[list[float]] | None:
    try:
        points = [json.loads(geo)["coordinates"][:2] for geo in net.bus["geo"]]
        xy = np.array(points, dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    return xy.tolist() if np.isfinite(xy).all() and np.ptp(xy) > 0 else None
