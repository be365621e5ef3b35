"""A MATPOWER case as a pandapower net that has the same solution, element for element."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.core.notes import Info
from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.grid.copies import copy_net
from rpd.grid.generation import ANGLE_COLUMNS
from rpd.grid.ratings import EMERGENCY_COLUMNS, UNRATED
from rpd.io.matpower.costs import add_costs
from rpd.io.matpower.extras import angle_limits
from rpd.io.matpower.format import ISOLATED, PV, REF, MatpowerCase

PLACEHOLDER_KV = 100.0
MIN_IMPEDANCE_PU = 1e-9  # below it, rounding keeps a power flow from converging
TAP_STEP = 0.0125
TAP_STEPS = 8


def to_net(case: MatpowerCase) -> pp.pandapowerNet:
    net = empty_net()
    net.name, net.sn_mva = Path(case.name).stem, case.base_mva
    net["rpd_notes"] = list(case.notes)
    _add_buses(net, case)
    _add_generators(net, case)
    _add_branches(net, case)
    add_costs(net, case)
    return net


def empty_net() -> pp.pandapowerNet:
    """An empty net. Copying one is ten times quicker than making one."""
    return copy_net(_template())


@cache
def _template() -> pp.pandapowerNet:
    return pp.create_empty_network()


def fill_table(net: pp.pandapowerNet, table: str, rows: Bools, **columns: Any) -> None:
    """Make `table` from the chosen rows of `columns`, with pandapower's columns and types."""
    count = int(rows.sum())
    data = {k: v[rows] if isinstance(v, np.ndarray) else v for k, v in columns.items()}
    types = net[table].dtypes.to_dict()
    if np.any(data.get("parallel", 1) < 0):  # see `transformer_columns`
        types["parallel"] = np.dtype(np.int64)
    for column, dtype in types.items():
        blank = np.full(count, {"f": np.nan, "b": False}.get(dtype.kind))
        values = data.get(column, blank)
        data[column] = pd.Series(values, index=range(count), dtype=dtype)
    order = [*types, *(column for column in columns if column not in types)]
    net[table] = pd.DataFrame({k: data[k] for k in order}, index=pd.Index(np.arange(count)))


def _limit(values: Floats) -> Floats:
    """pandapower marks a missing limit by NaN, and cannot save an infinite one."""
    return np.where(np.isfinite(values), values, np.nan)


def _positions(net: pp.pandapowerNet, numbers: Floats) -> Ints:
    return net.bus.index.get_indexer(numbers.astype(np.int64))


def _add_buses(net: pp.pandapowerNet, case: MatpowerCase) -> None:
    numbers = case["BUS_I"].astype(np.int64)
    unknown = case["BASE_KV"] == 0
    vn_kv = np.where(unknown, PLACEHOLDER_KV, case["BASE_KV"])
    if unknown.any():
        which = "its buses" if unknown.all() else f"bus {listed(numbers[unknown])}"
        net["rpd_notes"].append(
            Info(
                f"The file gives no base voltage for {which}, so {PLACEHOLDER_KV:g} kV stands in. "
                "Only values in kV, kA and ohms depend on it."
            )
        )
    fill_table(
        net,
        "bus",
        np.ones(len(numbers), dtype=bool),
        name=np.array(case.bus_names or numbers.astype(str), dtype=object),
        vn_kv=vn_kv,
        type="b",
        zone=case["ZONE"],
        in_service=case["BUS_TYPE"] != ISOLATED,
        min_vm_pu=_limit(case["VMIN"]),
        max_vm_pu=_limit(case["VMAX"]),
        start_vm_pu=np.where(case["VM"] > 0, case["VM"], 1.0),
        start_va_degree=case["VA"],
        area=case["BUS_AREA"],
        matpower_area=case["BUS_AREA"],  # its name in earlier releases
    )
    net.bus.index = pd.Index(numbers)
    if (stranded := (case["BUS_TYPE"] == ISOLATED) & (case["PD"] > 0)).any():
        note(
            f"Bus {listed(numbers[stranded])} is isolated (type 4), and so its "
            f"{case['PD'][stranded].sum():g} MW of load are left out."
        )
    fill_table(
        net,
        "load",
        (case["PD"] != 0) | (case["QD"] != 0),
        bus=numbers,
        p_mw=case["PD"],
        q_mvar=case["QD"],
        **{f"const_{kind}_percent": 0.0 for kind in ("z_p", "i_p", "z_q", "i_q")},
        scaling=1.0,
        in_service=case["BUS_TYPE"] != ISOLATED,
        type="wye",
    )
    fill_table(
        net,
        "shunt",
        (case["GS"] != 0) | (case["BS"] != 0),
        bus=numbers,
        p_mw=case["GS"],
        q_mvar=0.0 - case["BS"],
        vn_kv=vn_kv,
        step=1.0,
        max_step=1,
        in_service=case["BUS_TYPE"] != ISOLATED,
    )


def _add_generators(net: pp.pandapowerNet, case: MatpowerCase) -> None:
    at = _positions(net, case["GEN_BUS"])
    bus_type = case["BUS_TYPE"][at]
    on = (case["GEN_STATUS"] > 0) & (bus_type != ISOLATED)
    regulating = np.isin(bus_type, (PV, REF))
    # A dispatchable load keeps its power factor, where a true generator can hold the voltage.
    is_load = (case["PMIN"] < 0) & (case["PMAX"] == 0) & ((case["QMIN"] == 0) | (case["QMAX"] == 0))
    stating = np.flatnonzero(on & regulating)
    regulating &= ~(is_load & np.isin(at, at[on & ~is_load]))
    active = np.flatnonzero(on & regulating)
    if not len(active):
        raise InputError(
            f"{case.name}: no reference or PV bus has a generator in service, so nothing holds "
            "the voltage. Give a bus type 3 and a generator with status 1."
        )
    case.refuse(on & regulating & (case["VG"] <= 0), "VG", "is no voltage. Give it in per unit.")

    # MATPOWER takes a bus's voltage from its last generator in service.
    last = dict(zip(at[stating], case["VG"][stating], strict=True))
    vm_pu = np.array([last.get(bus, own) for bus, own in zip(at, case["VG"], strict=True)])
    if conflicts := sorted(set(net.bus.index[at[on & regulating & (vm_pu != case["VG"])]])):
        net["rpd_notes"].append(
            f"Generators at bus {listed(conflicts)} have different voltage set-points. "
            "As in MATPOWER, the last one in service counts."
        )

    firsts = active[np.unique(at[active], return_index=True)[1]]  # in the order of the buses
    slacks = firsts[bus_type[firsts] == REF]
    if not len(slacks):
        slacks = firsts[:1]
        net["rpd_notes"].append(
            Info(
                "No reference bus has a generator in service. As in MATPOWER, the first PV bus, "
                f"{net.bus.index[at[slacks[0]]]}, is the reference."
            )
        )
    slack = np.isin(np.arange(len(at)), slacks)
    shared: dict[str, Any] = {
        "bus": case["GEN_BUS"].astype(np.int64),
        "in_service": on,
        "min_q_mvar": _limit(case["QMIN"]),
        "max_q_mvar": _limit(case["QMAX"]),
        "min_p_mw": _limit(case["PMIN"]),
        "max_p_mw": _limit(case["PMAX"]),
        "matpower_gen": np.arange(1, len(at) + 1),
    }
    swing = {"va_degree": case["VA"][at], "slack_weight": 1.0, "scheduled_p_mw": case["PG"]}
    fill_table(net, "ext_grid", slack, vm_pu=vm_pu, **swing, **shared)
    shared |= {"p_mw": case["PG"], "scaling": 1.0}
    fill_table(
        net, "gen", regulating & ~slack, vm_pu=vm_pu, slack_weight=0.0, controllable=True, **shared
    )
    fill_table(net, "sgen", ~regulating, q_mvar=case["QG"], current_source=True, **shared)


def _add_branches(net: pp.pandapowerNet, case: MatpowerCase) -> None:
    start, end = _positions(net, case["F_BUS"]), _positions(net, case["T_BUS"])
    numbers, vn_kv = net.bus.index.to_numpy(), net.bus.vn_kv.to_numpy()
    live = net.bus.in_service.to_numpy()
    on = (case["BR_STATUS"] == 1) & live[start] & live[end]
    z = case["BR_R"] + 1j * case["BR_X"]
    case.refuse(
        on & (np.abs(z) < MIN_IMPEDANCE_PU),
        "BR_X",
        "and BR_R are both zero, or so near it that rounding errors keep a power flow from "
        "converging. Give a reactance of 1e-6 pu, or merge the two buses.",
    )
    case.refuse(on & (start == end), "T_BUS", "is also the branch's F_BUS. Correct or remove it.")
    rated = (case["RATE_A"] > 0) & (case["RATE_A"] < 1e15)
    # A pandapower line cannot join two voltage levels.
    is_trafo = (case["TAP"] != 0) | (case["SHIFT"] != 0) | (vn_kv[start] != vn_kv[end])
    shared: dict[str, Any] = {
        "df": 1.0,
        "parallel": 1,
        "in_service": on,
        "matpower_branch": np.arange(1, len(z) + 1),
        # As objects, because pandapower cannot add rows to a table with a bool column of ours.
        "rating_is_mva": np.full(len(z), True, dtype=object),
    }
    # Without RATE_A, the rating that the percents refer to is the stand-in: a line's is in kA.
    stand_in = UNRATED * np.where(is_trafo, 1, np.sqrt(3) * vn_kv[start])
    for letter, column in EMERGENCY_COLUMNS.items():
        mva = case[f"RATE_{letter}"]
        if (stated := (mva > 0) & (mva < 1e15)).any():
            percent = 100 * (mva / np.where(rated, case["RATE_A"], stand_in))
            shared[column] = np.where(stated, percent, np.nan)
    if np.isfinite(angles := angle_limits(case.tables["branch"])).any():
        shared |= dict(zip(ANGLE_COLUMNS, angles.T, strict=True))
    ohms = vn_kv[start] ** 2 / case.base_mva
    fill_table(
        net,
        "line",
        ~is_trafo,
        from_bus=numbers[start],
        to_bus=numbers[end],
        length_km=1.0,
        r_ohm_per_km=z.real * ohms,
        x_ohm_per_km=z.imag * ohms,
        c_nf_per_km=case["BR_B"] / ohms / (2 * np.pi * net.f_hz) * 1e9,
        g_us_per_km=case.branch_g / ohms * 1e6,
        max_i_ka=np.where(rated, case["RATE_A"] / (np.sqrt(3) * vn_kv[start]), UNRATED),
        **shared,
    )

    # MATPOWER's transformer is a pi section, pandapower's a T section: star-delta conversion.
    half = np.where(z == 0, 0, (case.branch_g + 1j * case["BR_B"]) / 2)
    series, shunt = z / (1 + z * half / 2), half * (2 + z * half)
    rating = np.where(rated, case["RATE_A"], UNRATED)
    ratio = np.where(case["TAP"] == 0, 1.0, case["TAP"])
    steps = np.where(ratio == 1, 0, TAP_STEPS)
    fill_table(
        net,
        "trafo",
        is_trafo,
        hv_bus=numbers[start],
        lv_bus=numbers[end],
        vn_hv_kv=vn_kv[start],
        vn_lv_kv=vn_kv[end],
        shift_degree=case["SHIFT"],
        tap_side="hv",
        tap_changer_type="Ratio",
        tap_neutral=0.0,
        tap_min=-steps,
        tap_max=steps,
        tap_step_percent=100 * TAP_STEP,
        # Rounding makes the position of a ratio such as 0.975 exactly whole.
        tap_pos=np.round((ratio - 1) / TAP_STEP, 12),
        **shared | transformer_columns(series, shunt, rating, case.base_mva),
    )


def transformer_columns(
    series: Complexes, shunt: Complexes, rating: Floats, base_mva: float
) -> dict[str, Any]:
    """pandapower's columns for a leakage impedance and a magnetising admittance in per unit."""
    percent = 100 * rating / base_mva
    vk, vkr = short_circuit_percents(series, percent)
    # pandapower's magnetising branch is always inductive, and is multiplied by `parallel`. With
    # parallel = -1 and a negative sn_mva it is capacitive, and impedance and rating are the same.
    sign = np.where(shunt.imag > 0, -1, 1)
    return {
        "sn_mva": sign * rating,
        "parallel": sign,
        "vk_percent": vk,
        "vkr_percent": vkr,
        "pfe_kw": sign * shunt.real * base_mva * 1e3 + 0.0,
        "i0_percent": np.abs(shunt) * 1e4 / percent,
    }


def short_circuit_percents(series: Complexes, percent: Any) -> tuple[Floats, Floats]:
    """vk and vkr, where an impedance of 1 pu is `percent` on the transformer's rating."""
    return np.copysign(np.abs(series), series.imag) * percent, series.real * percent
