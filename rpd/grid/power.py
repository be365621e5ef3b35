"""The power that loads, generators, shunts and DC lines state, and its scaling."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Complexes, Floats
from rpd.grid.elements import LOADS, Net, assign, flags, in_service, numbers, rows_of


def rated_power(table: pd.DataFrame, element: str) -> Complexes:
    """Each load's or generator's MW and Mvar at 1 pu, with its scaling and in its own sign."""
    p: Floats
    q: Floats
    if element == "motor":
        share = numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
        p = numbers(table, "pn_mech_mw") * share
        q = np.abs(p) * np.sqrt(numbers(table, "cos_phi") ** -2 - 1)
    elif element.startswith("asymmetric"):
        p = np.sum([numbers(table, f"p_{phase}_mw") for phase in "abc"], axis=0)
        q = np.sum([numbers(table, f"q_{phase}_mvar") for phase in "abc"], axis=0)
    else:
        p = numbers(table, "p_mw")
        q = np.zeros(len(table)) if element == "gen" else numbers(table, "q_mvar", 0)
    return np.asarray(numbers(table, "scaling", 1) * (p + 1j * q), dtype=complex)


def scale_power(net: Net, element: str, rows: Any, factor: Any) -> None:
    table = net[element]
    columns = {"gen": ("p_mw",), "motor": ("scaling",), "asymmetric_load": ("scaling",)}
    for column in columns.get(element, ("p_mw", "q_mvar")):
        assign(table, rows, column, table.loc[rows, column] * factor)


def load_powers(net: Net, buses: Any) -> Complexes:
    """The MW and Mvar of each load in service at these buses."""
    tables = {element: in_service(net, element) for element in LOADS}
    powers = [rated_power(t[t.bus.isin(buses)], element) for element, t in tables.items()]
    return np.concatenate(powers)


def dc_losses_mw(lines: pd.DataFrame) -> Floats:
    share = numbers(lines, "loss_percent") / 100
    return np.abs(numbers(lines, "p_mw")) * share + numbers(lines, "loss_mw")


def present_shunt_powers(net: Net, shunts: pd.DataFrame) -> Complexes:
    return shunt_power(net, shunts, numbers(shunts, "step"))


def shunt_power(net: Net, shunts: pd.DataFrame, steps: Floats) -> Complexes:
    """The MVA drawn at 1 pu of the bus's voltage: by each shunt at its step, or by one at all."""
    power = steps * (numbers(shunts, "p_mw") + 1j * numbers(shunts, "q_mvar"))
    if (tabulated := flags(shunts, "step_dependency_table")).any():
        table = net.shunt_characteristic_table
        keys = rows_of(table, "id_characteristic", "step")
        rows = dict(zip(keys, numbers(table, "p_mw") + 1j * numbers(table, "q_mvar"), strict=True))
        wanted = np.broadcast(numbers(shunts, "id_characteristic_table"), steps)
        power = np.where(tabulated, [rows.get(key, 0) for key in wanted], power)
    bus_kv = numbers(net.bus, "vn_kv")[net.bus.index.get_indexer(shunts.bus)]
    return power * np.nan_to_num(bus_kv / numbers(shunts, "vn_kv"), nan=1) ** 2
