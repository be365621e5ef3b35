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
    """`shunt_power` of many rows at once, each at its present step."""
    bus_kv, steps = net.bus.vn_kv[shunts.bus].to_numpy(float), numbers(shunts, "step")
    power = steps * (numbers(shunts, "p_mw") + 1j * numbers(shunts, "q_mvar"))
    if (tabulated := flags(shunts, "step_dependency_table")).any():
        table = net.shunt_characteristic_table
        keys = rows_of(table, "id_characteristic", "step")
        rows = dict(zip(keys, numbers(table, "p_mw") + 1j * numbers(table, "q_mvar"), strict=True))
        wanted = rows_of(shunts[tabulated], "id_characteristic_table", "step")
        power[tabulated] = [rows.get(key, 0) for key in wanted]
    return power * np.nan_to_num(bus_kv / numbers(shunts, "vn_kv"), nan=1) ** 2


def shunt_power(net: Net, index: int, steps: Floats) -> Any:
    """What a shunt draws at these steps, in MVA at 1 pu of its bus's voltage."""
    shunt = net.shunt.loc[[index]]
    bus_kv = net.bus.at[shunt.bus.iloc[0], "vn_kv"]
    scale = (bus_kv / numbers(shunt, "vn_kv", bus_kv)[0]) ** 2
    if not flags(shunt, "step_dependency_table")[0]:
        return scale * steps * complex(shunt.p_mw.iloc[0], shunt.q_mvar.iloc[0])
    table = net.shunt_characteristic_table
    table = table[table.id_characteristic == shunt.id_characteristic_table.iloc[0]]
    power = pd.Series(numbers(table, "p_mw") + 1j * numbers(table, "q_mvar"), index=table.step)
    return scale * power.reindex(steps, fill_value=0).to_numpy()
