"""Applies a set-up file to its network. Later entries overrule earlier ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.errors import InputError, listed
from rpd.grid.case import Case
from rpd.grid.controls import gang_parallel_taps
from rpd.grid.controls.base import MAX_POSITIONS
from rpd.grid.controls.gangs import GANG, join
from rpd.grid.controls.taps import tap_works
from rpd.grid.elements import (
    BRANCH_BUSES,
    CONTROL_FLAG,
    LOADS,
    Net,
    assign,
    flags,
    numbers,
    rated_tables,
)
from rpd.grid.exchanges import MvarExchange
from rpd.grid.power import scale_power
from rpd.grid.ratings import EMERGENCY_COLUMNS, SIZES
from rpd.grid.sources import has_curve
from rpd.grid.units import DG, add_units
from rpd.io.setups import schema
from rpd.io.setups.regulation import add_compensator, check_buses, set_bands, set_regulated_bus
from rpd.io.setups.unused_entries import AppliedEntry, Rows, idle_notes


def apply_setup(case: Case, setup: schema.Setup, file_name: str) -> Case:
    """Change the case's net in place."""
    net = case.net
    _copy(net.bus, net.bus.index, setup.limits, "min_vm_pu", "max_vm_pu")
    for element in rated_tables(net):
        _copy(net[element], net[element].index, setup.limits, "max_loading_percent")
    sections: dict[str, Callable[[Net, Any], Rows]] = {
        "loads": _loads,
        "generators": _generators,
        "buses": _buses,
        "branches": _branches,
        "taps": _taps,
        "shunts": _shunts,
        "banks": _banks,
        "compensators": add_compensator,
        "storage": _storage,
        "dg": _dg,
    }
    everything = {table: net[table].index for table in ("bus", *rated_tables(net))}
    applied = [
        AppliedEntry(f"{file_name}, [{section}]", getattr(setup, section), everything)
        for section in ("limits", "post_outage")
    ]
    for section, apply in sections.items():
        for number, entry in enumerate(getattr(setup, section), 1):
            place = f"{file_name}, [[{section}]] entry {number}"
            try:
                applied.append(AppliedEntry(place, entry, apply(net, entry)))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
    after = replace(case.post_outage, **setup.post_outage.model_dump(exclude_none=True))
    if (after.min_vm_pu or 0) > (after.max_vm_pu or math.inf):
        raise InputError(
            f"{file_name}, post_outage: with the set-up that it builds on, min_vm_pu "
            f"({after.min_vm_pu:g}) is above max_vm_pu ({after.max_vm_pu:g}). Give both."
        )
    case = replace(case, post_outage=after).ignoring(setup.limits.ignore)
    case = case.regulating(setup.regulate, setup.slack)
    case = replace(case, exchanges=case.exchanges + tuple(map(_exchange, setup.exchanges)))
    return case.noting(*idle_notes(case, applied))


def _copy(table: pd.DataFrame, rows: Any, entry: Any, *keys: str, **columns: str) -> None:
    """Write those of the entry's keys that are given; `columns` maps a key to another column."""
    for key, column in {**dict(zip(keys, keys, strict=True)), **columns}.items():
        if (value := getattr(entry, key)) is None:
            continue
        if key == "in_service":
            table.loc[rows, column] = value
        else:
            assign(table, rows, column, float(value))


def _at(net: Net, buses: list[int] | None, *elements: str) -> list[pd.Index]:
    """The rows of each table at these buses, or all rows."""
    if buses is None:
        if all(net[element].empty for element in elements):
            raise InputError(f"the network has no {elements[0]}. Remove the entry.")
        return [net[element].index for element in elements]
    check_buses(net, buses)
    held = {bus for element in elements for bus in net[element].bus}
    if empty := [bus for bus in buses if bus not in held]:
        remedy = "Use [[banks]] to add one." if elements == ("shunt",) else "Correct the list."
        raise InputError(f"bus {listed(empty)} has no {elements[0]}. {remedy}")
    return [net[element].index[net[element].bus.isin(buses)] for element in elements]


def _loads(net: Net, entry: schema.Loads) -> Rows:
    chosen = dict(zip(LOADS, _at(net, entry.buses, *LOADS), strict=True))
    for element, rows in chosen.items():
        scale_power(net, element, rows, entry.scale)
    return chosen


def _buses(net: Net, entry: schema.Buses) -> Rows:
    check_buses(net, entry.buses)
    _copy(net.bus, entry.buses, entry, "min_vm_pu", "max_vm_pu")
    return {"bus": entry.buses}


def _generators(net: Net, entry: schema.Generators) -> Rows:
    gens, grids = _at(net, entry.buses, "gen", "ext_grid")
    if entry.p_mw is not None:
        chosen = net.gen.loc[gens]
        slack = {*net.ext_grid.bus[grids], *chosen.bus} - {*chosen.bus[~flags(chosen, "slack")]}
        if slack:
            raise InputError(
                f"p_mw cannot be set at bus {listed(sorted(slack))}, a slack. Leave that bus out."
            )
        assign(net.gen, gens, "p_mw", entry.p_mw)
        assign(net.gen, gens, "scaling", 1.0)
    if entry.scale is not None:
        scale_power(net, "gen", gens, entry.scale)
    curved = gens[has_curve(net.gen.loc[gens])]
    if len(curved) and (entry.min_q_mvar, entry.max_q_mvar) != (None, None):
        if None in (entry.min_q_mvar, entry.max_q_mvar):
            raise InputError(
                f"gen {listed(curved)} has a capability curve. To replace it, give both "
                "min_q_mvar and max_q_mvar."
            )
        net.gen.loc[curved, "reactive_capability_curve"] = False
    for table, rows in ((net.gen, gens), (net.ext_grid, grids)):
        keys = ("vm_pu", "min_q_mvar", "max_q_mvar", "in_service")
        _copy(table, rows, entry, "slack_weight", "min_p_mw", "max_p_mw")
        _copy(table, rows, entry, *keys, control=CONTROL_FLAG)
        _copy(net.bus, table.bus[rows].unique(), entry, "min_vm_pu", "max_vm_pu")
        for key in ("min_vm_pu", "max_vm_pu"):
            if getattr(entry, key) is not None and key in table:
                assign(table, rows, key, np.nan)  # its own limit would narrow the stated one
    set_regulated_bus(net, gens, grids, entry)
    return {"gen": gens, "ext_grid": grids}


def _chosen(net: Net, entry: schema.BranchChoice, **keys: str) -> dict[str, pd.Index] | None:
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
            joining = net[element].index[(ends == a).any(axis=1) & (ends == b).any(axis=1)]
            chosen[element] += joining.tolist()
            found += len(joining)
        if not found or a == b:
            raise InputError(f"no {' or '.join(keys)} joins buses {a} and {b}. Correct the pair.")
    return {element: pd.Index(rows, dtype=int).unique() for element, rows in chosen.items()}


def _branches(net: Net, entry: schema.Branches) -> Rows:
    keys = {"line": "lines", "trafo": "trafos", "trafo3w": "trafos3w"}
    keys = {element: keys.get(element, "") for element in rated_tables(net)}
    chosen = _chosen(net, entry, **keys) or {element: net[element].index for element in keys}
    for element, rows in chosen.items():
        _copy(net[element], rows, entry, "max_loading_percent", "in_service")
        if entry.rating_mva is not None and len(rows):
            _rate(net, element, rows, entry.rating_mva)
    return chosen


def _rate(net: Net, element: str, rows: pd.Index, mva: float) -> None:
    if element == "trafo3w":
        raise InputError("a trafo3w has three ratings. Use max_loading_percent for it.")
    table = net[element]
    old = table.loc[rows]
    each = mva / (numbers(old, "parallel", 1) * numbers(old, "df", 1))
    size = old[SIZES[element]]
    if element == "impedance":
        assign(table, rows, "rating_mva", each)
    elif element == "line":
        kv = net.bus.vn_kv[old.from_bus].to_numpy()
        assign(table, rows, "max_i_ka", each / (math.sqrt(3) * kv))
    else:
        # The impedances are stated on the rating, and must not change with it.
        if flags(old, "tap_dependency_table").any():
            raise InputError(
                "a trafo with a tap table cannot be re-rated. Use max_loading_percent."
            )
        for column, power in (("vk_percent", 1), ("vkr_percent", 1), ("i0_percent", -1)):
            assign(table, rows, column, old[column] * (each / old.sn_mva) ** power)
        assign(table, rows, "sn_mva", each)
    growth = table.loc[rows, size.name] / size
    for column in table.columns.intersection(list(EMERGENCY_COLUMNS.values())):
        assign(table, rows, column, numbers(old, column) / growth)  # they keep their MVA
    # A loading limit of 0 would leave the branch unrated.
    lifted = rows[numbers(table.loc[rows], "max_loading_percent") <= 0]
    assign(table, lifted, "max_loading_percent", 100.0)
    # As objects: pandapower cannot add several elements to a table with a strange bool column.
    table["rating_is_mva"] = (flags(table, "rating_is_mva") | table.index.isin(rows)).astype(object)


def _taps(net: Net, entry: schema.Taps) -> Rows:
    chosen = _chosen(net, entry, trafo="trafos", trafo3w="trafos3w") or {
        element: net[element].index[numbers(net[element], "tap_min") < net[element].tap_max]
        for element in ("trafo", "trafo3w")
    }
    if not any(len(rows) for rows in chosen.values()):
        raise InputError(
            "no transformer has a tap range. Name the transformers, with between or trafos."
        )
    grid = (entry.min_ratio, entry.max_ratio, entry.step_ratio)
    if any(grid) and not all(grid):
        raise InputError("give min_ratio, max_ratio and step_ratio together.")
    if any(grid) and (entry.min_position, entry.max_position) != (None, None):
        raise InputError("give the range as ratios or as positions, not as both.")
    if entry.ratio is not None and entry.position is not None:
        raise InputError("ratio and position exclude each other. Give only one.")
    for element, rows in chosen.items():
        table = net[element]
        if rows.empty:
            continue
        if entry.min_ratio and entry.max_ratio and entry.step_ratio:
            _regrid(table, rows, entry.min_ratio, entry.max_ratio, entry.step_ratio)
        if entry.ratio is not None:
            _check_plain(table.loc[rows], must_work=True)
            steps = 100 * (entry.ratio - 1) / table.tap_step_percent[rows]
            assign(table, rows, "tap_pos", (table.tap_neutral[rows] + steps).round(10))
        columns = {"min_position": "tap_min", "max_position": "tap_max", "position": "tap_pos"}
        _copy(table, rows, entry, **columns, control=CONTROL_FLAG)
        _check_taps(table.loc[rows], entry)
        set_bands(net, element, rows, entry)
        if entry.together is False:
            assign(table, rows, GANG, np.nan)
    if entry.together:
        _gang(net, chosen, entry)
    return chosen


def _gang(net: Net, chosen: Rows, entry: schema.Taps) -> None:
    """Those that the entry names, as one; if it names none, each set of parallel ones."""
    if (entry.between, entry.trafos, entry.trafos3w) == (None, None, None):
        gang_parallel_taps(net)
    else:
        join(net, [(element, index) for element, rows in chosen.items() for index in rows])


def _check_taps(trafos: pd.DataFrame, entry: schema.Taps) -> None:
    """Refuse an entry that would be accepted and then do nothing."""
    positions = (entry.min_position, entry.max_position, entry.position)
    if positions == (None, None, None) and not entry.control:
        return
    if len(idle := trafos.index[~tap_works(trafos)]):
        raise InputError(
            f"the tap of transformer {listed(idle)} has no effect in pandapower. "
            "Give it one with min_ratio, max_ratio and step_ratio."
        )
    span = numbers(trafos, "tap_max") - numbers(trafos, "tap_min")
    if (entry.control or positions[:2] != (None, None)) and not (span >= 0).all():
        raise InputError(
            f"the tap of transformer {listed(trafos.index[~(span >= 0)])} has no range. "
            "Give both min_position and max_position."
        )


def _check_plain(trafos: pd.DataFrame, *, must_work: bool) -> None:
    working = tap_works(trafos)
    odd = (trafos.tap_changer_type != "Ratio") | (numbers(trafos, "tap_step_degree", 0) != 0)
    by_ratio = flags(trafos, "tap_steps_are_equal") & must_work  # a table that has ratios in turn
    tabulated = flags(trafos, "tap_dependency_table") & ~by_ratio
    odd = (working & (odd | tabulated)) | (must_work & ~working)
    if odd.any():
        raise InputError(
            f"transformer {listed(trafos.index[odd])} has no plain ratio tap. Use positions for a "
            "phase-shifting or tabulated tap; min_ratio, max_ratio and step_ratio add a new one."
        )


def _regrid(table: pd.DataFrame, rows: pd.Index, low: float, high: float, step: float) -> None:
    """Give taps a new range and step, and keep their present ratio."""
    old = table.loc[rows]
    _check_plain(old, must_work=False)
    count = (high - low) / step
    if abs(count - round(count)) > 1e-6:
        raise InputError(
            f"{low:g} to {high:g} is not a whole number of steps of {step:g}. Correct one of them."
        )
    if count >= MAX_POSITIONS:
        raise InputError(f"that is more than {MAX_POSITIONS} positions. Use larger steps.")
    working = tap_works(old)
    moved = (numbers(old, "tap_pos") - numbers(old, "tap_neutral")) * old.tap_step_percent / 100
    lowest = round((low - 1) / step)
    neutral = round(lowest - (low - 1) / step, 10) + 0.0
    table.loc[rows, "tap_changer_type"] = "Ratio"
    sided = old.tap_side.isin(["hv", "lv", "mv"] if "mv_bus" in old else ["hv", "lv"])
    table.loc[rows[~sided], "tap_side"] = "hv"
    assign(table, rows, "tap_pos", (neutral + np.where(working, moved, 0) / step).round(10))
    assign(table, rows, "tap_neutral", neutral)
    assign(table, rows, "tap_step_percent", 100 * step)
    assign(table, rows, "tap_step_degree", 0.0)
    assign(table, rows, "tap_min", lowest)
    assign(table, rows, "tap_max", lowest + round(count))


def _shunts(net: Net, entry: schema.Shunts) -> Rows:
    (rows,) = _at(net, entry.buses, "shunt")
    if entry.step_mvar is not None:
        _check_step(entry.step_mvar)
        old = net.shunt.loc[rows]
        if entry.steps is None or flags(old, "step_dependency_table").any():
            raise InputError("step_mvar needs steps, and a shunt without a step table.")
        bus_kv = net.bus.vn_kv[old.bus].to_numpy()
        present = old.step * (bus_kv / old.vn_kv.astype(float)).fillna(1) ** 2
        for row in rows[(old.p_mw * present != 0) & old.in_service]:
            # A conductance does not switch with the bank.
            fixed = pp.create_shunt(net, old.bus[row], 0.0, old.p_mw[row] * present[row])
            assign(net.shunt, fixed, CONTROL_FLAG, 0.0)
        assign(net.shunt, rows, "step", (-old.q_mvar * present / entry.step_mvar).round(10) + 0.0)
        assign(net.shunt, rows, "q_mvar", -entry.step_mvar)
        assign(net.shunt, rows, "p_mw", 0.0)
        assign(net.shunt, rows, "vn_kv", bus_kv)
    if entry.steps is not None:
        net.shunt.loc[rows, "max_step"] = entry.steps
        assign(net.shunt, rows, CONTROL_FLAG, 1.0)
    top = numbers(net.shunt.loc[rows], "max_step", 1).min()
    if entry.position is not None and entry.position > top:
        raise InputError(f"position ({entry.position}) is above steps ({top:g}). Lower it.")
    _copy(net.shunt, rows, entry, "in_service", position="step", control=CONTROL_FLAG)
    set_bands(net, "shunt", rows, entry)
    return {"shunt": rows}


def _banks(net: Net, entry: schema.Banks) -> Rows:
    check_buses(net, entry.buses)
    _check_step(entry.step_mvar)
    if entry.position > entry.steps:
        raise InputError(f"position ({entry.position}) is above steps ({entry.steps}). Lower it.")
    kv = net.bus.vn_kv[entry.buses].to_numpy()
    added = pp.create_shunts(
        net, entry.buses, -entry.step_mvar, vn_kv=kv, step=entry.position, max_step=entry.steps
    )
    set_bands(net, "shunt", pd.Index(added), entry)
    return {"shunt": added}


def _storage(net: Net, entry: schema.Storage) -> Rows:
    (rows,) = _at(net, entry.buses, "storage")
    _copy(net.storage, rows, entry, "q_mvar", "min_q_mvar", "max_q_mvar", control=CONTROL_FLAG)
    return {"storage": rows}


def _exchange(entry: schema.Exchanges) -> MvarExchange:
    limits = entry.model_dump(include={"min_q_mvar", "max_q_mvar"}, exclude_none=True)
    between = tuple((a, b) for a, b in entry.between)
    return MvarExchange(between=between, slacks=tuple(entry.slacks), **limits)


def _dg(net: Net, entry: schema.DGSection) -> Rows:
    add_units(net, [DG(**entry.model_dump())])
    return {"bus": [entry.bus]}


def _check_step(mvar: float) -> None:
    if abs(mvar) < 1e-9:
        raise InputError(
            f"step_mvar is {mvar:g}. Make it positive for a capacitor, negative for a reactor."
        )
