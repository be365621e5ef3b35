"""What holds a voltage in a net, and the limits on voltages and on reactive power."""

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.errors import InputError
from rpd.grid.capability import Capability
from rpd.grid.compensators import limit_exponents, svc_limits
from rpd.grid.elements import CONTROL_FLAG, Element, Net, flags, in_service, numbers, stated_range
from rpd.grid.power import rated_power

# Element, and its columns for bus, set-point and reactive limits.
_SOURCES = (
    ("ext_grid", "bus", "vm_pu", "min_q_mvar", "max_q_mvar"),
    ("gen", "bus", "vm_pu", "min_q_mvar", "max_q_mvar"),
    ("dcline", "from_bus", "vm_from_pu", "min_q_from_mvar", "max_q_from_mvar"),
    ("dcline", "to_bus", "vm_to_pu", "min_q_to_mvar", "max_q_to_mvar"),
    ("svc", "bus", "set_vm_pu", "min_q_mvar", "max_q_mvar"),
    ("ssc", "bus", "set_vm_pu", "min_q_mvar", "max_q_mvar"),
)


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


def voltage_sources(net: Net) -> pd.DataFrame:
    """Everything in service that holds a voltage, slacks first. Missing limits are infinite.

    `column` and `vm_pu` are the set-point that pandapower reads, for the source's own bus. The
    `held_` ones are the same, unless it regulates a remote bus.
    """
    parts = []
    for element, bus, column, low, high in _SOURCES:
        if element != "ext_grid" and net[element].empty:
            continue
        table = in_service(net, element, bus)
        if column == "set_vm_pu":
            table = table[flags(table, "controllable", True)]
        q_min, q_max = reactive_limits(net, element, table, low, high)
        held_bus, own_vm_pu = numbers(table, "regulated_bus"), numbers(table, column)
        remote = np.isfinite(held_bus) & (element == "gen")
        part = {
            "element": np.full(len(table), element, dtype=object),
            "index": table.index.to_numpy(dtype=int),
            "column": np.full(len(table), column, dtype=object),
            "bus": table[bus].to_numpy(dtype=int),
            "vm_pu": own_vm_pu,
            "min_q_mvar": q_min,
            "max_q_mvar": q_max,
            "slack": flags(table, "slack", element == "ext_grid"),
            "control": flags(table, CONTROL_FLAG, True) & (element != "dcline"),
            "held_bus": np.where(remote, held_bus, numbers(table, bus)).astype(int),
            "held_column": np.where(remote, "regulated_vm_pu", column).astype(object),
            "held_vm_pu": np.where(remote, numbers(table, "regulated_vm_pu"), own_vm_pu),
            "share": numbers(table, "regulation_share", 0),
            "exponent": limit_exponents(element, table),
        }
        parts.append(part)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(~columns["slack"], kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def reactive_limits(
    net: Net, element: str, table: pd.DataFrame, low: str = "min_q_mvar", high: str = "max_q_mvar"
) -> tuple[Floats, Floats]:
    """Of these rows in service, at their present output. Missing limits are infinite."""
    q_min, q_max = stated_range(table, low, high)
    if element == "svc":
        low_end, high_end = svc_limits(net, table)
        return np.maximum(q_min, low_end), np.minimum(q_max, high_end)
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
