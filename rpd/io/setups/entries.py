"""The elements that an entry of a set-up names, and the writing of its keys."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.errors import InputError, listed
from rpd.grid.elements import (
    BRANCH_BUSES,
    Net,
    assign,
    whole_buses,
)
from rpd.io.setups import schema
from rpd.io.setups.regulation import check_buses


def copy_keys(table: pd.DataFrame, rows: Any, entry: Any, *keys: str, **columns: str) -> None:
    """Write those of the entry's keys that are given; `columns` maps a key to another column."""
    for key, column in {**dict(zip(keys, keys, strict=True)), **columns}.items():
        if (value := getattr(entry, key)) is None:
            continue
        if key == "in_service":
            table.loc[rows, column] = value
        else:
            assign(table, rows, column, float(value))


def rows_at(net: Net, buses: list[int] | None, *elements: str) -> list[pd.Index]:
    """The rows of each table at these buses, or all rows."""
    if buses is None:
        if all(net[element].empty for element in elements):
            raise InputError(f"the network has no {elements[0]}. Remove the entry.")
        return [net[element].index for element in elements]
    check_buses(net, buses)
    # A bus stands for its parts too.
    at = {kind: [net[kind].bus, whole_buses(net, net[kind].bus)] for kind in elements}
    held = {bus for both in at.values() for own in both for bus in own}
    if empty := [bus for bus in buses if bus not in held]:
        remedy = "Use [[banks]] to add one." if elements == ("shunt",) else "Correct the list."
        raise InputError(f"bus {listed(empty)} has no {elements[0]}. {remedy}")
    return [net[kind].index[np.isin(at[kind], buses).any(axis=0)] for kind in elements]


def chosen_branches(
    net: Net, entry: schema.BranchChoice, **keys: str
) -> dict[str, pd.Index] | None:
    """The branches that an entry names, by table; None when it names none."""
    named = {element: getattr(entry, key, None) for element, key in keys.items()}
    if entry.between is None and not any(named.values()):
        return None
    chosen = {element: list(rows or ()) for element, rows in named.items()}
    for element, rows in chosen.items():
        if unknown := [row for row in rows if row not in net[element].index]:
            raise InputError(f"there is no {element} {listed(unknown)}. Give pandapower's index.")
    for a, b in entry.between or ():
        found = 0
        for element in keys:
            ends = net[element][list(BRANCH_BUSES[element])].to_numpy()
            ends = np.hstack([ends, whole_buses(net, ends)])
            joining = net[element].index[(ends == a).any(axis=1) & (ends == b).any(axis=1)]
            chosen[element] += joining.tolist()
            found += len(joining)
        if not found or a == b:
            raise InputError(f"no {' or '.join(keys)} joins buses {a} and {b}. Correct the pair.")
    return {element: pd.Index(rows, dtype=int).unique() for element, rows in chosen.items()}
