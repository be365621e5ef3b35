"""A pandapower net that is ready for study: every limit stated, no set-points in conflict."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from rpd.core.notes import Info, note_on
from rpd.core.reading import FileRead
from rpd.errors import InputError, check_choice, named_kinds
from rpd.grid.bands import REGULATED
from rpd.grid.controls import (
    Control,
    VoltageControl,
    find_controls,
    gang_parallel_taps,
    set_controls,
    without_fixed,
)
from rpd.grid.copies import copy_net
from rpd.grid.elements import LOADS, Net, assign, flags, in_service, numbers
from rpd.grid.exchanges import MvarExchange, read_exchanges
from rpd.grid.generation import Generator
from rpd.grid.inverters import InverterCurves, set_curves
from rpd.grid.remote import agree_on_remote_buses
from rpd.grid.slack import SLACKS
from rpd.grid.sources import voltage_sources
from rpd.grid.step_tables import separate_tap_tables
from rpd.grid.switches import unmeasure_switches

DEFAULT_VM_PU = (0.9, 1.1)
_MOST_ADMITTANCE_PU = 1e7  # beyond it, rounding in a branch's flow nears the tolerance
_MOST_BASE_MVA = 1000.0  # a larger base would loosen the tolerance in MW too far
_INJECTING = (*LOADS, "sgen", "asymmetric_sgen", "storage", "shunt", "ward", "xward")
_IDLE = {"scaling": 0, "step": 0, "loading_percent": 0, "cos_phi": 1, "efficiency_percent": 100}
_TAP_FLAGS = {"tap_dependency_table": False, "tap_at_star_point": False}
_DEFAULTS: dict[str, dict[str, float | bool]] = {
    "switch": {"z_ohm": 0.0},
    "gen": {"slack": False, "slack_weight": 0.0},
    "ext_grid": {"slack_weight": 1.0},
    "xward": {"slack_weight": 0.0},
    "line": {"df": 1.0, "temperature_degree_celsius": 20.0},
    "trafo": {"leakage_resistance_ratio_hv": 0.5, "leakage_reactance_ratio_hv": 0.5, **_TAP_FLAGS},
    "trafo3w": {"shift_mv_degree": 0.0, "shift_lv_degree": 0.0, **_TAP_FLAGS},
    "impedance": dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0.0),
    "shunt": {"step_dependency_table": False},
    "load": {f"const_{kind}_{power}_percent": 0.0 for kind in "iz" for power in "pq"},
}
IGNORABLE = ("q-limits", "ratings")
FIXABLE = ("taps", "shunts", "slack")


@dataclass(frozen=True, kw_only=True)
class OutageLimits:
    """The limits that hold after an outage. Where one is None, the normal limit holds."""

    min_vm_pu: float | None = None
    max_vm_pu: float | None = None
    max_loading_percent: float | None = None
    """Of the rating that holds after an outage."""
    rating: str | None = None
    """'B' or 'C' for the emergency ratings, where a branch has one; 'A' is the normal one."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Case:
    """A network with its controls and limits. `rpd.load_case` makes one.

    Limits and ranges live in the net's own columns, so changes to `net` reach every study.
    """

    name: str
    net: Net
    ignore: frozenset[str] = frozenset()
    """The kinds of limit that do not apply: 'q-limits', 'ratings'."""
    post_outage: OutageLimits = field(default_factory=OutageLimits)
    regulate: frozenset[str] = frozenset()
    """The kinds of device that keep their voltage bands: 'taps', 'shunts'."""
    slack: str | None = None
    """'single' or 'distributed'. None follows the net's own option `distributed_slack`."""
    fixed: frozenset[str] = frozenset()
    """The kinds of control that stay as they are: 'taps', 'shunts', and the 'slack' voltage."""
    exchanges: tuple[MvarExchange, ...] = ()
    generation: tuple[Generator, ...] = ()
    """Its generators, in a study that dispatches their active power."""
    whole_steps: bool = False
    """Whether a set-up has stated the steps, so that a setting between them is no position."""
    notes: tuple[str, ...] = ()
    """What was assumed."""
    control_notes: tuple[str, ...] = ()
    """What was assumed about the controls, for the studies that move them."""
    files_read: tuple[FileRead, ...] = ()
    """The user's files that it was loaded from."""

    @property
    def controls(self) -> tuple[Control, ...]:
        return without_fixed(self.net, find_controls(self.net, self.generation)[0], self.fixed)

    @property
    def shares_slack(self) -> bool:
        """Whether the slack is distributed, by this case or else by the net's own option."""
        own = (self.net.get("user_pf_options") or {}).get("distributed_slack")
        return self.slack == "distributed" or (self.slack is None and bool(own))

    def copy(self) -> "Case":
        return replace(self, net=copy_net(self.net))

    def ignoring(self, limits: str | Collection[str] | None) -> "Case":
        """The same case without these kinds of limit."""
        return replace(self, ignore=self.ignore.union(named_kinds("ignore", limits, IGNORABLE)))

    def regulating(
        self, regulate: str | Collection[str] | None = None, slack: str | None = None
    ) -> "Case":
        """The same case with these devices regulating, and this slack. None changes nothing."""
        case = self
        if regulate is not None:
            case = replace(case, regulate=_kinds("regulate", regulate, REGULATED))
        if slack is not None:
            check_choice("slack", slack, SLACKS)
            case = replace(case, slack=slack)
        return case

    def fixing(self, fix: str | Collection[str] | None) -> "Case":
        """The same case, in which these kinds of control stay as they are."""
        if fix is None:
            return self
        return replace(self, fixed=self.fixed | _kinds("fix", fix, FIXABLE))

    def operated(self, *, gang_taps: bool, exchange: str | Collection[str] | None) -> "Case":
        """With parallel transformers on one position if asked, and with these further ranges."""
        case = replace(self, exchanges=self.exchanges + read_exchanges(exchange))
        if gang_taps:
            case = case.copy()
            gang_parallel_taps(case.net)
        return case

    def with_curves(self, curves: InverterCurves) -> "Case":
        """The same case, in which every sgen follows these curves. Its net changes in place."""
        if not curves:
            return self
        if self.net.sgen.empty:
            return self.noting("The case has no sgen, so no existing unit follows the curves.")
        set_curves(self.net, self.net.sgen.index, curves)
        return self

    def noting(self, *notes: str) -> "Case":
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def __repr__(self) -> str:
        return f"<Case {self.name}: {len(self.net.bus)} buses, {len(self.controls)} controls>"


def _kinds(option: str, named: str | Collection[str], known: Collection[str]) -> frozenset[str]:
    return frozenset(named_kinds(option, named, (*known, "none"))) - {"none"}


def prepare(case: Case) -> Case:
    """Complete and check the case's net, in place."""
    net = case.net
    try:
        _fill_gaps(net)
        unmeasure_switches(net)
        net.gen = net.gen.drop(columns="scheduled_vm_pu", errors="ignore")  # of an earlier solve
        _follow_transformers(net)
        notes = _complete_voltage_limits(net) + _raise_base(net)
        _check_sources(net)
        notes += agree_on_remote_buses(net) + _agree_set_points(net) + separate_tap_tables(net)
    except InputError as error:
        raise InputError(f"{case.name}: {error}") from None
    return case.noting(*notes)


def _fill_gaps(net: Net) -> None:
    """Give each empty cell its default. pandapower would take it for true, or spread its NaN."""
    for element, defaults in _DEFAULTS.items():
        table = net[element]
        for column, default in defaults.items():
            if column in table and table[column].isna().any():
                table[column] = numbers(table, column, default).astype(type(default))
    if "step_dependency_table" in net.shunt and "id_characteristic_table" not in net.shunt:
        net.shunt["id_characteristic_table"] = np.nan
    # pandapower multiplies what is out of service by zero, so a gap there spoils every bus.
    for element in _INJECTING:
        table = net[element]
        if (on := flags(table, "in_service")).all():
            continue
        for column in map(str, table.columns):
            power = column.endswith(("_mw", "_mvar")) and not column.startswith(("min_", "max_"))
            if power or column in _IDLE:
                gaps = ~on & ~np.isfinite(numbers(table, column))
                assign(table, gaps, column, _IDLE.get(column, 0))


def _follow_transformers(net: Net) -> None:
    """A ward that is the magnetising branch of a trafo3w is in service with it."""
    owners = numbers(net.ward, "magnetises_trafo3w")
    if (known := np.isin(owners, net.trafo3w.index)).any():
        net.ward.loc[known, "in_service"] = flags(net.trafo3w.loc[owners[known]], "in_service")


def _raise_base(net: Net) -> list[str]:
    """Rounding in a very short branch exceeds the tolerance, unless the base power is large."""
    lines, trafos = in_service(net, "line"), in_service(net, "trafo")
    per_km = np.hypot(numbers(lines, "r_ohm_per_km"), numbers(lines, "x_ohm_per_km"))
    ohm = per_km * numbers(lines, "length_km") / numbers(lines, "parallel")
    of_lines = net.bus.vn_kv[lines.from_bus].to_numpy() ** 2 / ohm
    of_trafos = 100 * numbers(trafos, "sn_mva") / numbers(trafos, "vk_percent")
    mva = np.abs(np.append(of_lines, of_trafos)).max(initial=1)
    needed = min(10 ** np.ceil(np.log10(mva / _MOST_ADMITTANCE_PU)), _MOST_BASE_MVA)
    if mva / net.sn_mva <= _MOST_ADMITTANCE_PU or needed <= net.sn_mva:
        return []
    net.sn_mva = float(needed)
    return [
        Info(
            f"A branch has almost no impedance, so the base power was raised to {needed:g} MVA for "
            "the power flow to converge. A closed bus-bus switch would model it better."
        )
    ]


def _complete_voltage_limits(net: Net) -> list[str]:
    low, high = numbers(net.bus, "min_vm_pu", 0), numbers(net.bus, "max_vm_pu", 2)
    # pandapower itself writes 0 and 2 where a limit was not given.
    no_low, no_high = low <= 0, high >= 2
    low[no_low], high[no_high] = DEFAULT_VM_PU
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = low, high
    if (crossed := np.flatnonzero(low > high)).size:
        row = crossed[0]
        raise InputError(
            f"bus {net.bus.index[row]}: min_vm_pu ({low[row]:g}) is above max_vm_pu "
            f"({high[row]:g}). Swap or correct them."
        )
    if not (missing := int((no_low | no_high).sum())):
        return []
    return [
        f"{missing} of {len(low)} buses lack voltage limits: "
        f"{DEFAULT_VM_PU[0]} to {DEFAULT_VM_PU[1]} pu is assumed."
    ]


def _check_sources(net: Net) -> None:
    sources = voltage_sources(net)
    if not sources.slack.any() and not flags(net.vsc, "in_service").any():
        raise InputError(
            "there is no slack in service. Add an ext_grid, or set slack=True on a generator."
        )
    for source in sources[sources.min_q_mvar > sources.max_q_mvar].to_dict("records"):
        raise InputError(
            f"{source['element']} {source['index']} at bus {source['bus']}: min_q_mvar "
            f"({source['min_q_mvar']:g}) is above max_q_mvar ({source['max_q_mvar']:g}). "
            "Swap or correct them."
        )


def _agree_set_points(net: Net) -> list[str]:
    """An electrical bus has one voltage: that of its slack, or else of its first generator."""
    conflicts = []
    for control in VoltageControl.find(net, fixed_too=True):
        if len(control.cells) == 1:
            continue
        values = [net[element].at[index, column] for element, index, column in control.cells]
        if len(set(values)) > 1:
            set_controls(net, [control], [control.present])
        if np.ptp(values) > 1e-9:
            asked = zip(control.cells, values, strict=True)
            wishes = ", ".join(f"{cell[0]} {cell[1]} at {value:g}" for cell, value in asked)
            conflicts.append(f"bus {control.bus} ({wishes} pu)")
    return note_on(conflicts, "Voltage set-points conflict, and the first is used: {}.")
