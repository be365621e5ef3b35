"""Faults in a pandapower net that would end in a traceback or a wrong answer."""

import re
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.errors import InputError, listed
from rpd.grid.bands import BAND_COLUMNS
from rpd.grid.compensators import EXPONENTS
from rpd.grid.elements import SWITCH_KINDS, numbers
from rpd.io.matpower.format import MAX_BUS_NUMBER, MAX_BUSES

_POWER = "p_mw q_mvar scaling"
_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
# For each table: the columns that name buses, that must be positive, and that must be finite.
_NEEDS = {
    "bus": ("", "vn_kv", ""),
    "line": (
        "from_bus to_bus",
        "length_km parallel",
        "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km",
    ),
    "trafo": (
        "hv_bus lv_bus",
        "vn_hv_kv vn_lv_kv df",
        "sn_mva parallel vk_percent vkr_percent pfe_kw i0_percent shift_degree",
    ),
    "trafo3w": (
        "hv_bus mv_bus lv_bus",
        "vn_hv_kv vn_mv_kv vn_lv_kv sn_hv_mva sn_mv_mva sn_lv_mva",
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent "
        "pfe_kw i0_percent",
    ),
    "impedance": ("from_bus to_bus", "sn_mva", "rft_pu xft_pu rtf_pu xtf_pu"),
    "dcline": ("from_bus to_bus", "vm_from_pu vm_to_pu", "p_mw loss_percent loss_mw"),
    "ext_grid": ("bus", "vm_pu", "va_degree"),
    "gen": ("bus", "vm_pu", "p_mw scaling"),
    "sgen": ("bus", "", _POWER),
    "load": ("bus", "", _POWER),
    "storage": ("bus", "", _POWER),
    "shunt": ("bus", "", "p_mw q_mvar step"),
    "ward": ("bus", "", _WARD),
    "xward": ("bus", "vm_pu", f"{_WARD} r_ohm x_ohm"),
    "motor": ("bus", "cos_phi efficiency_percent", "pn_mech_mw loading_percent scaling"),
    "asymmetric_load": ("bus", "", _PHASES),
    "asymmetric_sgen": ("bus", "", _PHASES),
    "tcsc": ("from_bus to_bus", "", ""),
    **dict.fromkeys(("switch", "svc", "ssc"), ("bus", "", "")),
}
# Columns that may be missing or have gaps, but hold no text.
_OPTIONAL = re.compile(
    r"(min|max)_\w+_(pu|mw|mvar|percent|degree)|max_(i_ka|step)|const_[iz]_[pq]_percent|z_ohm|vn_kv|df"
    r"|tap2?_(pos|neutral|min|max|step_percent|step_degree)|rpd_control|rating_is_mva|vm_pu"
    r"|leakage_\w+_ratio_hv|shift_[ml]v_degree|[gb][ft]_pu|temperature_degree_celsius|alpha"
    r"|slack_weight|id_q_capability_characteristic|id_characteristic_table|in_ka|parallel"
    r"|regulated_(bus|vm_pu)|regulation_share|scheduled_p_mw|autoTap(Setp)?|part_of_bus"
    r"|rate_[abc]_(\w+_)?percent|dc_least_vm_pu"
)
_OPEN_ENDED = ("min_", "max_", "tap_min", "tap_max", "in_ka")
_NUMBER = (int, float, np.number, np.bool_)
_SWITCHED = {"b": "bus"} | {kind: table for table, kind in SWITCH_KINDS.items()}


def check_network(net: Any, *, name: str = "the network") -> None:
    """Refuse a net whose elements name missing buses or lack a number that a power flow needs."""
    tables = {table: _TableCheck(net, table, name) for table in _NEEDS}
    for quantity in ("sn_mva", "f_hz"):
        value = net.get(quantity)
        if not isinstance(value, int | float | np.number) or not 0 < float(value) < np.inf:
            raise InputError(f"{name}: {quantity} is {value!r}. Give a positive number.")
    buses = net.bus.index
    if not 0 < len(buses) <= MAX_BUSES:
        raise InputError(f"{name} has {len(buses):,} buses. Give from 1 to {MAX_BUSES:,}.")
    if buses.min() < 0 or buses.max() > MAX_BUS_NUMBER:
        raise InputError(
            f"{name}: bus indices must lie from 0 to {MAX_BUS_NUMBER:,}. "
            "Renumber them with pandapower.toolbox.create_continuous_bus_index."
        )
    for table, elements in tables.items():
        if elements.frame.empty:
            continue
        ends, positive, finite = (columns.split() for columns in _NEEDS[table])
        on = elements.flags("closed" if table == "switch" else "in_service")
        for column in ends:
            missing = ~np.isin(elements.numbers(column), buses)
            elements.refuse(missing, column, "is not in the bus table. Correct it.")
        for column in positive + finite:
            values = elements.numbers(column)
            # pandapower works out the impedance of a transformer that is out of service too.
            needed = on | (table.startswith("trafo") and column not in ("df", "shift_degree"))
            lacking = needed & ~np.isfinite(values)
            elements.refuse(lacking, column, "is not a finite number. Give one.")
            if column in positive:
                elements.refuse(on & (values <= 0), column, "is not positive. Correct it.")
        _check_optional(elements, on)
        _check_regulation(elements, buses)
        if table in ("line", "trafo"):
            _check_impedances(elements, on)
        if table == "switch":
            _check_switches(elements, net)


class _TableCheck:
    """One table of a net, with errors that name the element."""

    def __init__(self, net: Any, table: str, name: str) -> None:
        frame = net.get(table) if isinstance(net, dict) else None
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{name} has no table '{table}'. Give a complete pandapower net.")
        if len(frame) and not pd.api.types.is_integer_dtype(frame.index):
            raise InputError(f"{name}: the {table} index is not of whole numbers. Renumber it.")
        for labels in (frame.index, frame.columns):
            if not labels.is_unique:
                twice = listed(labels[labels.duplicated()].unique())
                raise InputError(f"{name}: the {table} table has {twice} twice. Change one.")
        self.frame, self.table, self.name = frame, table, name

    def column(self, column: str) -> pd.Series:
        if column not in self.frame:
            raise InputError(
                f"{self.name}: the {self.table} table has no column '{column}'. "
                "Add it; for a net from an older pandapower, call pandapower.convert_format."
            )
        return self.frame[column]

    def numbers(self, column: str) -> Floats:
        values = self.column(column)
        if values.dtype.kind not in "iuf":
            plain = [v is None or isinstance(v, int | float | np.number) for v in values]
            self.refuse(~np.array(plain), column, "is not a number. Store it as one.")
        return values.astype(float).to_numpy()

    def flags(self, column: str) -> Bools:
        values = self.column(column)
        if values.dtype != bool:
            unclear = [not isinstance(v, int | float | np.bool_) or v not in (0, 1) for v in values]
            self.refuse(np.array(unclear), column, "is neither True nor False. Correct it.")
            # pandapower would take 0 and 1 for positions instead of a mask.
            raise InputError(
                f"{self.name}: {self.table}.{column} has the type {values.dtype}. "
                "Convert it with .astype(bool)."
            )
        return values.to_numpy()

    def refuse(self, rows: Bools, column: str, complaint: str) -> None:
        for i in np.flatnonzero(rows)[:1]:
            value = str(self.frame[column].iloc[i])[:40]
            raise InputError(
                f"{self.name}, {self.table} {self.frame.index[i]}: {column} ({value}) {complaint}"
            )


def _check_optional(elements: _TableCheck, on: Bools) -> None:
    frame = elements.frame
    for column in filter(_OPTIONAL.fullmatch, map(str, frame.columns)):
        if frame[column].dtype.kind not in "iufb":
            plain = [v is None or v is pd.NA or isinstance(v, _NUMBER) for v in frame[column]]
            elements.refuse(~np.array(plain), column, "is not a number. Store it as one.")
        values = numbers(frame, column)
        infinite = np.isinf(values)
        if column.startswith(_OPEN_ENDED):  # no limit, if it is infinite on its own side
            infinite &= on & ((values > 0) == ("min" in column))
        elements.refuse(infinite, column, "is infinite. Give a number, or leave the cell empty.")
    for column, most in (("vm_pu", 2), ("cos_phi", 1), ("tap_pos", 1e6)):
        if column in frame and (column != "cos_phi" or elements.table == "motor"):
            large = np.abs(numbers(frame, column)) > most
            elements.refuse(on & large, column, f"is above {most:g}. Check its unit.")
    if elements.table == "shunt":
        elements.refuse(numbers(frame, "vn_kv") <= 0, "vn_kv", "is not positive. Correct it.")


def _check_regulation(elements: _TableCheck, buses: pd.Index) -> None:
    frame, refuse = elements.frame, elements.refuse
    if elements.table == "gen" and "compensator" in frame:
        kinds = frame.compensator.astype(object).where(frame.compensator.notna(), "")
        known = kinds.astype(str).str.lower().isin(["", *EXPONENTS]).to_numpy()
        refuse(~known, "compensator", "is not known. Give svc or statcom, or leave it empty.")
    for column in filter(
        re.compile(r"regulation_share|rate_[abc]_\w*percent").fullmatch, map(str, frame)
    ):
        refuse(numbers(frame, column) < 0, column, "is negative. Correct it.")
    bus = numbers(frame, "regulated_bus")
    if elements.table == "gen":
        voltages: tuple[str, ...] = ("regulated_vm_pu",)
    elif elements.table in ("trafo", "trafo3w", "shunt"):
        voltages = BAND_COLUMNS[1:]
    else:
        refuse(~np.isnan(bus), "regulated_bus", "is only for a gen, transformer or shunt.")
        return
    stated = ~np.isnan(bus)
    refuse(stated & ~np.isin(bus, buses), "regulated_bus", "is not in the bus table. Correct it.")
    for column in voltages:
        vm_pu = numbers(frame, column)
        refuse((vm_pu <= 0) | (vm_pu >= 2), column, "is no voltage. Give it in per unit.")
        refuse(~stated & (vm_pu > 0), column, "is for no bus. Give regulated_bus too.")
        if elements.table != "gen":
            refuse(stated & np.isnan(vm_pu), "regulated_bus", f"has no band. Give {column}.")
    crossed = numbers(frame, voltages[0]) > numbers(frame, voltages[-1])
    refuse(crossed, voltages[0], f"is above {voltages[-1]}. Swap or correct them.")


def _check_impedances(branches: _TableCheck, on: Bools) -> None:
    get = branches.numbers
    if branches.table == "line":
        short = (get("r_ohm_per_km") == 0) & (get("x_ohm_per_km") == 0)
        remedy = "and r_ohm_per_km are both zero. Use a closed bus-bus switch instead."
        branches.refuse(on & short, "x_ohm_per_km", remedy)
        return
    # Both are negative where MATPOWER's transformer has capacitive charging.
    wrapped = get("parallel") == 2**32 - 1
    branches.refuse(wrapped, "parallel", "was -1 before it became unsigned. Set it back, as int64.")
    branches.refuse(
        on & (get("sn_mva") * get("parallel") <= 0), "sn_mva", "is no rating. Correct it."
    )
    branches.refuse(on & (get("vk_percent") == 0), "vk_percent", "leaves no impedance. Correct it.")
    excess = np.abs(get("vkr_percent")) > np.abs(get("vk_percent"))
    branches.refuse(on & excess, "vkr_percent", "is above vk_percent. Correct them.")


def _check_switches(switches: _TableCheck, net: Any) -> None:
    kinds = switches.column("et").astype(str).to_numpy()
    switches.refuse(~np.isin(kinds, list(_SWITCHED)), "et", "is not known. Use b, l, t or t3.")
    for kind, table in _SWITCHED.items():
        missing = (kinds == kind) & ~np.isin(switches.numbers("element"), net[table].index)
        switches.refuse(missing, "element", f"is not in the {table} table. Correct it.")
