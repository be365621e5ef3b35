"""Views of a pandapower net's tables that are the same for every kind of element."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats
from rpd.core.graphs import islands
from rpd.errors import InputError
from rpd.grid.capability import Capability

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

_NO_LIMIT_MVAR = 1e9  # pandapower's own stand-in for a missing limit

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


def rows_of(table: pd.DataFrame, *columns: str) -> Iterator[tuple[Any, ...]]:
    """These columns, row by row, in Python's own types. It is far quicker than pandas' ways."""
    return zip(*(table[column].tolist() for column in columns), strict=True)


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


def voltage_limits(net: Net) -> tuple[Floats, Floats]:
    """Each bus's limits, narrowed to the own ranges of the generators that it can meet."""
    low, high = numbers(net.bus, "min_vm_pu", 0), numbers(net.bus, "max_vm_pu", 2)
    for _, row, own_low, own_high in own_voltage_ranges(net):
        narrowed = np.fmax(low[row], own_low), np.fmin(high[row], own_high)
        if narrowed[0] <= narrowed[1]:
            low[row], high[row] = narrowed
    return low, high


def own_voltage_ranges(net: Net) -> list[tuple[Element, int, float, float]]:
    """The generators that state a range: each with its bus's row, and 0 or 2 for an open end."""
    ranges = []
    for element in ("ext_grid", "gen"):
        if "min_vm_pu" not in net[element] and "max_vm_pu" not in net[element]:
            continue
        table = in_service(net, element)
        low, high = numbers(table, "min_vm_pu", 0), numbers(table, "max_vm_pu", 2)
        rows = net.bus.index.get_indexer(table.bus)
        for k in np.flatnonzero((low > 0) | (high < 2)):
            ranges.append(((element, int(table.index[k])), rows[k], low[k], high[k]))
    return ranges


def electrical_buses(net: Net) -> pd.Series:
    """For each bus, a label that it shares with the buses that closed switches join it to."""
    switch, buses = net.switch, net.bus.index
    joining = (switch.et == "b") & flags(switch, "closed") & (numbers(switch, "z_ohm", 0) <= 0)
    ends = np.column_stack([buses.get_indexer(switch[end][joining]) for end in ("bus", "element")])
    live = flags(net.bus, "in_service")[ends].all(axis=1)
    return pd.Series(islands(len(buses), ends[live]), index=buses)


def voltage_sources(net: Net) -> pd.DataFrame:
    """Everything in service that holds a voltage, slacks first. Missing limits are infinite."""
    parts = []
    for element, bus, column, low, high in _SOURCES:
        table = in_service(net, element, bus)
        q_min, q_max = reactive_limits(net, element, table, low, high)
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


def reactive_limits(
    net: Net, element: str, table: pd.DataFrame, low: str = "min_q_mvar", high: str = "max_q_mvar"
) -> tuple[Floats, Floats]:
    """Of these rows in service, at their present output. Missing limits are infinite."""
    q_min, q_max = numbers(table, low, -np.inf), numbers(table, high, np.inf)
    q_min[q_min <= -_NO_LIMIT_MVAR], q_max[q_max >= _NO_LIMIT_MVAR] = -np.inf, np.inf
    for index, curve in capabilities(net, element).items():
        if index in table.index:
            row = table.index.get_loc(index)
            q_min[row], q_max[row] = curve.limits()
    return q_min, q_max


def has_curve(gens: pd.DataFrame) -> Bools:
    """Adding a gen to an older net sets the flag on all others, so it is not enough."""
    named = np.isfinite(numbers(gens, "id_q_capability_characteristic"))
    return flags(gens, "reactive_capability_curve") & named


def capabilities(net: Net, element: str) -> dict[int, Capability]:
    """The capability curves of the gens or sgens in service, by their index."""
    if not has_curve(net[element]).any():
        return {}
    table, points = in_service(net, element), net.get("q_capability_curve_table", pd.DataFrame())
    table = table[has_curve(table)]
    ids = numbers(points, "id_q_capability_curve")
    values = np.array([numbers(points, name) for name in ("p_mw", "q_min_mvar", "q_max_mvar")])
    styles = table.reindex(columns=["curve_style"]).curve_style.astype(str)
    outputs = rated_power(table, element).real
    curves = {}
    rows = zip(table.index, table.id_q_capability_characteristic, styles, outputs, strict=True)
    for index, number, style, output in rows:
        own = values[:, ids == number]
        if not own.size:
            raise InputError(
                f"{element} {index} has reactive_capability_curve set, but no rows in "
                "q_capability_curve_table. Add its curve, or clear the flag."
            )
        if not np.isfinite(own).all() or (own[1] > own[2]).any():
            raise InputError(
                f"{element} {index}: a row of curve {number:g} in q_capability_curve_table lacks a "
                "finite number, or has q_min_mvar above q_max_mvar. Correct it."
            )
        p, low, high = own[:, np.argsort(own[0], kind="stable")]
        curves[int(index)] = Capability(p, low, high, style == "constantYValue", float(output))
    return curves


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
