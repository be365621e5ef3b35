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
from rpd.grid.elements import (
    BRANCH_BUSES,
    CONTROL_FLAG,
    Net,
    assign,
    flags,
    numbers,
    rated_tables,
)
from rpd.grid.exchanges import MvarExchange
from rpd.grid.power import scale_power
from rpd.grid.ratings import EMERGENCY_COLUMNS, SIZES, end_column
from rpd.grid.sources import has_curve
from rpd.grid.switches import rated_switches
from rpd.grid.units import DG, add_units
from rpd.io.pandapower.const_control import scale_tables
from rpd.io.setups import schema
from rpd.io.setups.entries import chosen_branches, copy_keys, rows_at
from rpd.io.setups.powers import set_load_case, set_loads, set_sgens, set_storage
from rpd.io.setups.regulation import add_compensator, check_buses, set_bands, set_regulated_bus
from rpd.io.setups.taps import set_taps
from rpd.io.setups.unused_entries import AppliedEntry, Rows, idle_notes


def apply_setup(
    case: Case, setup: schema.Setup, file_name: str, entries: list[AppliedEntry]
) -> Case:
    """Change the case's net in place, and add the set-up's entries to `entries`."""
    net = case.net
    if setup.load_case is not None:
        try:
            set_load_case(net, setup.load_case)
        except InputError as error:
            raise InputError(f"{file_name}, load_case: {error}") from None
    copy_keys(net.bus, net.bus.index, setup.limits, "min_vm_pu", "max_vm_pu")
    for element in rated_tables(net):
        copy_keys(net[element], net[element].index, setup.limits, "max_loading_percent")
    if (rated := rated_switches(net)).any():
        copy_keys(net.switch, rated, setup.limits, "max_loading_percent")
    sections: dict[str, Callable[[Net, Any], Rows]] = {
        "loads": set_loads,
        "sgens": set_sgens,
        "generators": _generators,
        "buses": _buses,
        "branches": _branches,
        "taps": set_taps,
        "shunts": _shunts,
        "banks": _banks,
        "compensators": add_compensator,
        "storage": set_storage,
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
    steps = [*(taps.step_ratio for taps in setup.taps), *(one.step_mvar for one in setup.shunts)]
    case = replace(case, whole_steps=case.whole_steps or any(steps))
    case = replace(case, post_outage=after).ignoring(setup.limits.ignore)
    case = case.regulating(setup.regulate, setup.slack)
    case = replace(case, exchanges=case.exchanges + tuple(map(_exchange, setup.exchanges)))
    entries += applied
    return case.noting(*idle_notes(case, applied))


def _buses(net: Net, entry: schema.Buses) -> Rows:
    check_buses(net, entry.buses)
    copy_keys(net.bus, entry.buses, entry, "min_vm_pu", "max_vm_pu")
    return {"bus": entry.buses}


def _generators(net: Net, entry: schema.Generators) -> Rows:
    gens, grids = rows_at(net, entry.buses, "gen", "ext_grid")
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
        scale_tables(net, "gen", gens, entry.scale)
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
        copy_keys(table, rows, entry, "slack_weight", "min_p_mw", "max_p_mw")
        copy_keys(table, rows, entry, *keys, control=CONTROL_FLAG)
        copy_keys(net.bus, table.bus[rows].unique(), entry, "min_vm_pu", "max_vm_pu")
        for key in ("min_vm_pu", "max_vm_pu"):
            if getattr(entry, key) is not None and key in table:
                assign(table, rows, key, np.nan)  # its own limit would narrow the stated one
    set_regulated_bus(net, gens, grids, entry)
    return {"gen": gens, "ext_grid": grids}


def _branches(net: Net, entry: schema.Branches) -> Rows:
    keys = {"line": "lines", "trafo": "trafos", "trafo3w": "trafos3w"}
    keys = {element: keys.get(element, "") for element in rated_tables(net)}
    chosen = chosen_branches(net, entry, **keys) or {
        element: net[element].index for element in keys
    }
    for element, rows in chosen.items():
        copy_keys(net[element], rows, entry, "max_loading_percent", "in_service")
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
    of_ends = [end_column(rating, end) for rating in "ABC" for end in BRANCH_BUSES[element]]
    for column in table.columns.intersection(of_ends):
        assign(table, rows, column, np.nan)  # the new rating holds at both ends
    # A loading limit of 0 would leave the branch unrated.
    lifted = rows[numbers(table.loc[rows], "max_loading_percent") <= 0]
    assign(table, lifted, "max_loading_percent", 100.0)
    # As objects: pandapower cannot add several elements to a table with a strange bool column.
    table["rating_is_mva"] = (flags(table, "rating_is_mva") | table.index.isin(rows)).astype(object)


def _shunts(net: Net, entry: schema.Shunts) -> Rows:
    (rows,) = rows_at(net, entry.buses, "shunt")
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
    copy_keys(net.shunt, rows, entry, "in_service", position="step", control=CONTROL_FLAG)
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
