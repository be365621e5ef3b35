"""Views of a pandapower net's tables that are the same for every kind of element."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpd.arrays import Bools, Complexes, Floats
from rpd.errors import InputError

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

LOADS = ("load", "motor", "asymmetric_load")
"""The tables that count as load, wherever load is scaled or added up."""

CONTROL_FLAG = "rpd_control"
"""A column that overrules whether an element is a control. Where it is empty, the default holds."""
DG_TYPE = "DG"
"""The `type` of the gens and sgens that rpd adds."""

# Element, and its columns for bus, set-point and reactive limits.
_SOURCES = (
    ("ext_grid", "bus", "vm_pu", "min_q_mvar", "max_q_mvar"),
    ("gen", "bus", "vm_pu", "min_q_mvar", "max_q_mvar"),
    ("dcline", "from_bus", "vm_from_pu", "min_q_from_mvar", "max_q_from_mvar"),
    ("dcline", "to_bus", "vm_to_pu", "min_q_to_mvar", "max_q_to_mvar"),
)


@dataclass(frozen=True)
class Scaling:
    """Factors of shape (points, elements) on the power of loads, sgens, gens and storage.

    Reactive power is scaled too, except where it is a control.
    """

    elements: Sequence[Element]
    factors: Floats


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column that may be missing or have gaps, as floats."""
    if column not in table:
        return np.full(len(table), default, dtype=float)
    values = table[column].to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> Bools:
    return numbers(table, column, default) != 0


def assign(table: pd.DataFrame, rows: Any, column: str, values: Any) -> None:
    """Set numbers in a column that may be missing or hold integers."""
    table[column] = numbers(table, column)
    table.loc[rows, column] = values


def in_service(net: Net, element: str, *ends: str) -> pd.DataFrame:
    """The rows that are in service, on buses that are: all of their buses, or those in `ends`."""
    table = net[element]
    live = net.bus.index[flags(net.bus, "in_service")]
    buses = ends or BRANCH_BUSES.get(element, ("bus",))
    connected = np.all([np.isin(table[bus].to_numpy(), live) for bus in buses], axis=0)
    return table[flags(table, "in_service") & connected]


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
        p, q = numbers(table, "p_mw"), numbers(table, "q_mvar", 0) * (element != "gen")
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


def dc_loss_mw(net: Net) -> float:
    """The loss in DC lines. pandapower's own figure is no loss where one end is dark."""
    lines = in_service(net, "dcline")
    share = numbers(lines, "loss_percent") / 100
    return float((np.abs(numbers(lines, "p_mw")) * share + numbers(lines, "loss_mw")).sum())


def electrical_buses(net: Net) -> pd.Series:
    """For each bus, a label that it shares with the buses that closed switches join it to."""
    switch, buses = net.switch, net.bus.index
    joining = (switch.et == "b") & flags(switch, "closed") & (numbers(switch, "z_ohm", 0) <= 0)
    a, b = (buses.get_indexer(switch.loc[joining, end]) for end in ("bus", "element"))
    live = flags(net.bus, "in_service")
    kept = live[a] & live[b]
    graph = sparse.coo_array((np.ones(kept.sum()), (a[kept], b[kept])), shape=(len(buses),) * 2)
    return pd.Series(connected_components(graph, directed=False)[1], index=buses)


def voltage_sources(net: Net) -> pd.DataFrame:
    """Everything in service that holds a voltage, slacks first. Missing limits are infinite."""
    parts = []
    for element, bus, column, low, high in _SOURCES:
        table = in_service(net, element, bus)
        q_min, q_max = numbers(table, low, -np.inf), numbers(table, high, np.inf)
        for row in np.flatnonzero(has_curve(table)):
            q_min[row], q_max[row] = _capability(net, table.iloc[row])
        part = {
            "element": np.full(len(table), element, dtype=object),
            "index": table.index.to_numpy(dtype=int),
            "column": np.full(len(table), column, dtype=object),
            "bus": table[bus].to_numpy(dtype=int),
            "vm_pu": numbers(table, column),
            "min_q_mvar": q_min,
            "max_q_mvar": q_max,
            "slack": flags(table, "slack", element == "ext_grid"),
            "control": flags(table, CONTROL_FLAG, True) & (element != "dcline"),
        }
        parts.append(part)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(~columns["slack"], kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def has_curve(gens: pd.DataFrame) -> Bools:
    """Adding a gen to an older net sets the flag on all others, so it is not enough."""
    named = np.isfinite(numbers(gens, "id_q_capability_characteristic"))
    return flags(gens, "reactive_capability_curve") & named


def _capability(net: Net, gen: pd.Series) -> tuple[float, float]:
    """A generator's reactive limits at its present output, from its capability curve."""
    curves = net.get("q_capability_curve_table", pd.DataFrame())
    curve = curves[numbers(curves, "id_q_capability_curve") == gen.id_q_capability_characteristic]
    if curve.empty:
        raise InputError(
            f"gen {gen.name} has reactive_capability_curve set, but no rows in "
            "q_capability_curve_table. Add its curve, or clear the flag."
        )
    curve = curve.sort_values("p_mw")
    p, low, high = (numbers(curve, name) for name in ("p_mw", "q_min_mvar", "q_max_mvar"))
    return float(np.interp(gen.p_mw, p, low)), float(np.interp(gen.p_mw, p, high))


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


def sketch(net: Net) -> dict[str, Any]:
    """Buses, edges and coordinates, for drawing."""
    edges = net.switch.loc[(net.switch.et == "b") & net.switch.closed, ["bus", "element"]]
    pairs = edges.to_numpy(dtype=int).tolist()
    for element, (first, *others) in BRANCH_BUSES.items():
        table = in_service(net, element)
        for other in others:
            pairs += table[[first, other]].to_numpy(dtype=int).tolist()
    return {"buses": net.bus.index.tolist(), "edges": pairs, "xy": _coordinates(net)}


def _coordinates(net: Net) -> list[list[float]] | None:
    try:
        points = [json.loads(geo)["coordinates"][:2] for geo in net.bus["geo"]]
        xy = np.array(points, dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    return xy.tolist() if np.isfinite(xy).all() and np.ptp(xy) > 0 else None
