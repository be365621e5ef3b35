"""Hosting capacities as a table, and what to say of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Ints
from rpd.core.notes import Info
from rpd.dg.capacity_search import NO_LIMIT, NO_SOLUTION
from rpd.errors import listed
from rpd.flow.limits import Limits

SLACK_ROW = {
    "p_mw": np.nan,
    "q_mvar": np.nan,
    "limited_by": "slack",
    "element": None,
    "index": None,
}
_CAUSES = {
    "min_vm_pu": "undervoltage",
    "max_vm_pu": "overvoltage",
    "max_loading_percent": "loading",
}


def limited_row(
    p_mw: float, ratio: float, limits: Limits, column: int, existing: bool
) -> dict[str, Any]:
    element = index = None
    if np.isinf(p_mw):
        p_mw, cause = np.nan, "nothing"
    elif column in (NO_SOLUTION, NO_LIMIT):
        cause = "convergence" if column == NO_SOLUTION else "max_mw"
    else:
        name, (element, index, *_) = limits.names[column], limits.place(column)
        cause = ("existing " if existing else "") + _CAUSES.get(name, "exchange")
    return dict(zip(SLACK_ROW, (p_mw, p_mw * ratio + 0.0, cause, element, index), strict=True))


def capacity_table(buses: Ints, rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    table.insert(0, "bus", buses)
    table = table.replace(np.inf, np.nan)
    for column in table.columns.intersection(["time", "outage"]):
        table[column] = table[column].astype(object).where(table[column].notna(), None)
    return table.astype(dict.fromkeys(table.columns.intersection(["index", "step"]), "Int64"))


def remarks(table: pd.DataFrame, violations: pd.DataFrame) -> list[str]:
    notes = []
    if len(violations):
        blocked = int(table.limited_by.str.startswith("existing").sum())
        where = f"at {blocked} of {len(table)} buses, marked 'existing'" if blocked else "nowhere"
        notes.append(
            "A limit that is violated without DG stops a unit only where the unit makes it worse: "
            f"{where}."
        )
        if blocked:
            notes[-1] += " --ignore existing shows what they could take otherwise."
    if len(ended := table.bus[table.limited_by == "convergence"]):
        notes.append(
            f"At bus {listed(ended)} the power flow loses its solution before any limit is "
            "reached. Such a figure is the edge of collapse, not a safe size; check the ratings."
        )
    return notes


def confirmation(buses: Sequence[int], held: Sequence[bool], everything: bool) -> list[str]:
    if failed := [bus for bus, holds in zip(buses, held, strict=True) if not holds]:
        return [f"pandapower does not confirm the capacity of bus {listed(failed)}."]
    if everything:
        return [Info(f"pandapower confirms that the limits hold at all {len(held)} capacities.")]
    return []
