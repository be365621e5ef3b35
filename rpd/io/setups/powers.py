"""What a set-up says of loads, sgens and storage: their size, their output and their curves."""

from typing import Any

import pandas as pd

from rpd.errors import InputError
from rpd.grid.elements import CONTROL_FLAG, LOADS, Net, assign, numbers
from rpd.grid.inverters import CURVES, InverterCurves, set_curves, write_texts
from rpd.grid.power import scale_power
from rpd.grid.profiles import word
from rpd.grid.scaling import write_powers, write_set_points
from rpd.io.pandapower import simbench
from rpd.io.pandapower.const_control import scale_tables
from rpd.io.setups import schema
from rpd.io.setups.entries import copy_keys, rows_at
from rpd.io.setups.unused_entries import Rows

_NO_CURVE = "none"


def set_load_case(net: Net, name: str) -> None:
    scaling = simbench.load_cases(net, name)[1].scaling([0])
    rating = pd.Series(numbers(net.sgen, "sn_mva"), net.sgen.index)
    net.sgen["sn_mva"] = rating.fillna(net.sgen.p_mw.abs())  # for inverters' curves
    write_powers(net, scaling)
    write_set_points(net, scaling)
    for table in (simbench.PROFILES, simbench.LOAD_CASES):
        net.pop(table, None)  # they are factors on the powers that the net had before


def set_loads(net: Net, entry: schema.Loads) -> Rows:
    chosen = dict(zip(LOADS, rows_at(net, entry.buses, *LOADS), strict=True))
    for element, rows in chosen.items():
        _scale(net, element, rows, entry)
    return chosen


def set_sgens(net: Net, entry: schema.Sgens) -> Rows:
    (rows,) = rows_at(net, entry.buses, "sgen")
    if entry.type is not None:
        kinds = net.sgen.type[rows].fillna("").astype(str)
        if (rows := rows[[word(entry.type) in word(kind) for kind in kinds]]).empty:
            raise InputError(
                f"no sgen there has '{entry.type}' in its type. They have: "
                f"{', '.join(sorted(set(kinds) - {''})[:20]) or 'none'}."
            )
    _scale(net, "sgen", rows, entry)
    copy_keys(net.sgen, rows, entry, "in_service", "sn_mva")
    if entry.profile is not None:
        write_texts(net.sgen, rows, "profile", entry.profile)
    removed = [name for name in CURVES if getattr(entry, name) == _NO_CURVE]
    for name in removed:
        write_texts(net.sgen, rows, name, None)
    set_curves(net, rows, InverterCurves.of(entry.model_copy(update=dict.fromkeys(removed))))
    return {"sgen": rows}


def set_storage(net: Net, entry: schema.Storage) -> Rows:
    (rows,) = rows_at(net, entry.buses, "storage")
    _scale(net, "storage", rows, entry)
    keys = ("q_mvar", "min_q_mvar", "max_q_mvar", "in_service")
    copy_keys(net.storage, rows, entry, *keys, control=CONTROL_FLAG)
    return {"storage": rows}


def _scale(net: Net, element: str, rows: pd.Index, entry: Any) -> None:
    copy_keys(net[element], rows, entry, "scaling")
    if entry.scale is None:
        return
    scale_power(net, element, rows, entry.scale)
    scale_tables(net, element, rows, entry.scale)
    if element == "sgen":
        assign(net.sgen, rows, "sn_mva", numbers(net.sgen.loc[rows], "sn_mva") * entry.scale)
