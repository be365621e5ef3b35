"""Views of a pandapower net's tables that are the same for every kind of element."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.core.graphs import islands

Net: TypeAlias = Any
"""A pandapowerNet."""
Element: TypeAlias = tuple[str, int]
"""A table's name and an index in it."""

BRANCH_BUSES = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
}

WINDINGS = ("hv_winding", "mv_winding", "lv_winding")
"""With the index of a trafo3w, an element that is one of its windings."""

LOADS = ("load", "motor", "asymmetric_load")
"""The tables that count as load, wherever load is scaled or added up."""

CONTROL_FLAG = "rpd_control"
"""A column that overrules whether an element is a control. Where it is empty, the default holds."""
DG_TYPE = "DG"
"""The `type` of the gens and sgens that rpd adds."""
NO_LIMIT = 1e9  # pandapower's own stand-in for a missing limit, in MW or Mvar
SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
"""The `et` of a switch at a branch of this table."""
PART_OF = "part_of_bus"
"""A column of the bus table: for a bus that a reader added, the file's bus that it belongs to."""


def rated_tables(net: Net) -> tuple[str, ...]:
    """The kinds of branch that have ratings. An impedance has one in our column `rating_mva`."""
    return ("line", "trafo", "trafo3w", *(["impedance"] if "rating_mva" in net.impedance else []))


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column that may be missing or have gaps, as floats."""
    if column not in table:
        return np.full(len(table), default, dtype=float)
    cells = table[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf":
        values = np.asarray(cells.array, dtype=float)  # a few times quicker than looking for gaps
    else:
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> Bools:
    return numbers(table, column, default) != 0


def stated_range(table: pd.DataFrame, low: str, high: str) -> tuple[Floats, Floats]:
    """The columns of a lower and an upper limit on power. A missing limit is infinite."""
    least, most = numbers(table, low, -np.inf), numbers(table, high, np.inf)
    return np.where(least > -NO_LIMIT, least, -np.inf), np.where(most < NO_LIMIT, most, np.inf)


def rows_of(table: pd.DataFrame, *columns: str) -> Iterator[tuple[Any, ...]]:
    """These columns, row by row, in Python's own types. It is far quicker than pandas' ways."""
    return zip(*(table[column].tolist() for column in columns), strict=True)


def grouped(pairs: Iterable[tuple[Any, Any]]) -> defaultdict[Any, list[Any]]:
    """From pairs of a key and a value, the values of each key, in their order."""
    groups = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return groups


def assign(table: pd.DataFrame, rows: Any, column: str, values: Any) -> None:
    """Set numbers in a column that may be missing or hold integers."""
    table[column] = numbers(table, column)
    table.loc[rows, column] = values


@contextmanager
def swapped(net: Net, **tables: Any) -> Iterator[None]:
    """Give the net these tables in place of its own, for a while."""
    kept = {name: net.get(name, {}) for name in tables}
    net.update(tables)
    try:
        yield
    finally:
        net.update(kept)


def in_service(net: Net, element: str, *ends: str) -> pd.DataFrame:
    """The rows that are in service, on buses that are: all of their buses, or those in `ends`."""
    table = net[element]
    live = net.bus.index[flags(net.bus, "in_service")]
    buses = ends or BRANCH_BUSES.get(element, ("bus",))
    connected = np.all([np.isin(table[bus].to_numpy(), live) for bus in buses], axis=0)
    return table[flags(table, "in_service") & connected]


def whole_buses(net: Net, buses: Any) -> np.ndarray:
    """These buses as their file numbers them: a part of a bus has the number of the whole."""
    buses = np.asarray(buses, dtype=np.int64)
    if PART_OF not in net.bus:
        return buses
    whole = numbers(net.bus, PART_OF)[net.bus.index.get_indexer(buses.ravel())].reshape(buses.shape)
    return np.where(np.isnan(whole), buses, whole).astype(np.int64)


def joining_switches(net: Net, buses: Any) -> Bools:
    """The switches without impedance between two of these buses, open or closed."""
    switch = net.switch
    between = (switch.et == "b") & switch.bus.isin(buses) & switch.element.isin(buses)
    return between.to_numpy() & (numbers(switch, "z_ohm", 0) <= 0)


def electrical_buses(net: Net) -> pd.Series:
    """For each bus, a label that it shares with the buses that closed switches join it to."""
    switch, buses = net.switch, net.bus.index
    joining = joining_switches(net, buses[flags(net.bus, "in_service")]) & flags(switch, "closed")
    ends = np.column_stack([buses.get_indexer(switch[end][joining]) for end in ("bus", "element")])
    return pd.Series(islands(len(buses), ends), index=buses)
