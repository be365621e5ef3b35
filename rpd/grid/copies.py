"""Copying a net, which every confirmed point pays for."""

import pickle
from copy import deepcopy
from typing import Any

import pandas as pd

from rpd.grid.elements import Net

_HOLDING_OBJECTS = ("object", "coords", "geometry")  # columns whose cells pandapower copies too


def copy_net(net: Net) -> Net:
    """As good as `deepcopy(net)`, in a fifth of its time on a small net."""
    tables = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    filled = (table for table in tables.values() if len(table))
    if any(column in table.columns for table in filled for column in _HOLDING_OBJECTS):
        return deepcopy(net)
    kind: Any = type(net)
    copy = kind.__new__(kind)
    vars(copy).update(vars(net))
    memo: dict[int, Any] = {id(net): copy}
    for name, value in net.items():
        if name.startswith("_empty_res"):  # blanks, which pandapower only ever copies
            copy[name] = value
        elif name in tables:
            copy[name] = value.copy(deep=len(value) > 0)
        elif name == "std_types":  # hundreds of small dicts of numbers
            copy[name] = pickle.loads(pickle.dumps(value))
        else:
            copy[name] = deepcopy(value, memo)
    return copy
