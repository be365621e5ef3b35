"""Which units share an imbalance of active power, and by what weights."""

import numpy as np
import pandas as pd

from rpd.core.notes import Info, note_on
from rpd.errors import InputError, listed
from rpd.grid.dc_links import is_converter
from rpd.grid.elements import NO_LIMIT, Net, flags, in_service, numbers, rows_of
from rpd.grid.power import rated_power

SLACKS = ("single", "distributed")
AS_PANDAPOWER = "pandapower"
"""pandapower's own `distributed_slack`: by `slack_weight`, without active limits."""


def sharing_units(net: Net, slack: str) -> tuple[pd.DataFrame, list[str]]:
    """Element, index, bus, weight, p_mw, min_p_mw and max_p_mw of those and of every slack."""
    parts = []
    for element in ("ext_grid", "gen", "xward"):
        table = in_service(net, element)
        if element == "gen":
            table = table[~is_converter(table)]
        if element == "ext_grid":
            output = numbers(table, "scheduled_p_mw")
        elif element == "gen":
            output = rated_power(table, element).real
        else:
            output = -numbers(table, "ps_mw")
        part = {
            "element": element,
            "index": table.index.to_numpy(np.int64),
            "bus": table.bus.to_numpy(np.int64),
            "weight": numbers(table, "slack_weight", 0),
            "p_mw": output,
            "min_p_mw": numbers(table, "min_p_mw", -np.inf),
            "max_p_mw": numbers(table, "max_p_mw", np.inf),
            "slack": flags(table, "slack", element == "ext_grid"),
        }
        parts += [pd.DataFrame(part)] if len(table) else []
    units = pd.concat(parts, ignore_index=True)
    _check(units)
    notes: list[str] = []
    if slack == AS_PANDAPOWER:
        units["min_p_mw"], units["max_p_mw"] = -np.inf, np.inf
    elif (units.weight[~units.slack] > 0).any():
        notes.append(Info("The slack is shared by slack_weight, within the units' active limits."))
    else:
        notes += _weigh_by_capacity(units)
    if len(unscheduled := units["index"][units.p_mw.isna()]) and slack != AS_PANDAPOWER:
        notes.append(f"Ext_grid {listed(unscheduled)} lacks scheduled_p_mw: 0 MW is assumed.")
    units["p_mw"] = units.p_mw.fillna(0)
    return units[(units.weight > 0) | units.slack].reset_index(drop=True), notes


def _weigh_by_capacity(units: pd.DataFrame) -> list[str]:
    rated = units.max_p_mw < NO_LIMIT
    capacity = units.max_p_mw.clip(0).where(rated, 0)
    if not capacity.any():
        if units.slack.sum() > 1 and units.weight.any():
            return [Info("The slack is shared by slack_weight, within the units' active limits.")]
        raise InputError(
            "slack: no unit can share it. Give the generators a slack_weight or a max_p_mw."
        )
    units["weight"] = capacity
    notes: list[str] = [Info("The slack is shared by max_p_mw, within the units' active limits.")]
    lacking = units[~rated & (units.element != "xward")]
    names = [f"{element} {index}" for element, index in rows_of(lacking, "element", "index")]
    return notes + note_on(names, "These lack max_p_mw, so they keep their schedule: {}.", 8)


def _check(units: pd.DataFrame) -> None:
    for unit in units[(units.weight < 0) | np.isinf(units.weight)].to_dict("records"):
        raise InputError(
            f"{unit['element']} {unit['index']}: slack_weight is {unit['weight']:g}. "
            "Give zero or a positive number."
        )
