"""A net's tables as plain rows, and back."""

from collections import defaultdict
from typing import Any, TypeAlias

import pandas as pd

from rpd.grid.elements import Net
from rpd.io.matpower.conversion import empty_net

Row: TypeAlias = dict[str, Any]
Tables: TypeAlias = defaultdict[str, list[Row]]
"""Rows by the name of their table. A row's position is its index."""

BASE_MVA = 100.0
_DEFAULTS = {"scaling": 1.0, "df": 1.0, "parallel": 1, "in_service": True, "current_source": True}


def tables_of(net: Net, *kept: str) -> Tables:
    """The elements of a net, with pandapower's own columns and those in `kept`."""
    tables: Tables = defaultdict(list)
    for name, blank in empty_net().items():
        if isinstance(blank, pd.DataFrame) and "name" in blank and len(net[name]):
            table = net[name]
            columns = [column for column in (*blank.columns, *kept) if column in table]
            tables[name] = table[columns].to_dict("records")
    return tables


def net_of(tables: Tables, name: str) -> Net:
    """A net with these rows, in pandapower's own types."""
    net = empty_net()
    net.name, net.sn_mva = name, BASE_MVA
    for table, rows in tables.items():
        if not rows:
            continue
        frame = pd.DataFrame(rows, index=pd.Index(range(len(rows)), dtype="int64"))
        if table in ("line", "trafo", "trafo3w"):
            frame["max_loading_percent"] = 100.0  # the files state limits, not sizes
        types = net[table].dtypes.to_dict() if table in net else {}
        frame = frame.reindex(columns=[*types, *frame.columns.difference(list(types), sort=False)])
        for column in frame.columns:
            frame[column] = _typed(frame[column], types.get(column))
        net[table] = frame
    return net


def _typed(values: pd.Series, dtype: Any) -> pd.Series:
    column = str(values.name)
    if dtype is None:
        # pandapower cannot add rows to a table with a bool column of ours.
        dtype = object if values.dtype == bool else values.dtype
    elif column == "parallel":
        dtype = "int64"  # it is -1 for a capacitive magnetising branch
    blank = _DEFAULTS.get(column, False if dtype == "bool" else None)
    if blank is not None or dtype == "object":
        values = values.astype(object).where(values.notna(), blank)
    return values.astype(dtype)
