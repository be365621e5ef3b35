"""Distributed generators, and adding them to a network."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandapower as pp
import pandas as pd

from rpd.errors import InputError, check_count, check_number
from rpd.grid.elements import (
    CONTROL_FLAG,
    DG_TYPE,
    Element,
    Net,
    assign,
    electrical_buses,
    flags,
    numbers,
)
from rpd.grid.inverters import CURVES, InverterCurves, set_curves, write_texts
from rpd.grid.sources import voltage_sources

UNIT_NUMBERS = ("p_mw", "q_mvar", "power_factor", "vm_pu", "min_q_mvar", "max_q_mvar")
UNIT_TEXTS = ("profile", *CURVES)


@dataclass(frozen=True, kw_only=True)
class DG:
    """A PQ unit, or with `vm_pu` a PV unit. Positive power is injected.

    A PQ unit has `q_mvar`, or a `power_factor` that is negative when it absorbs. With `control`,
    a dispatch moves a PQ unit's reactive power within its limits, or a PV unit's set-point.
    """

    bus: int | None = None
    """None for a unit that is still to be sited."""
    p_mw: float = 0.0
    q_mvar: float | None = None
    power_factor: float | None = None
    vm_pu: float | None = None
    min_q_mvar: float | None = None
    max_q_mvar: float | None = None
    control: bool = False
    name: str | None = None
    profile: str | None = None
    """The profile that it follows in a study over time; 'constant' for none."""
    volt_var: Any = None
    cos_phi: Any = None
    volt_watt: Any = None
    """An inverter's curves: 'ieee1547', or points. `p_mw` is then its rating."""

    def __post_init__(self) -> None:
        place = self.label
        if self.bus is not None:
            check_count(f"{place}, bus", self.bus, 0)
        for number in UNIT_NUMBERS:
            if (value := getattr(self, number)) is not None or number == "p_mw":
                check_number(f"{place}, {number}", value)
        modes = ("q_mvar", "power_factor", "vm_pu")
        if len(given := [mode for mode in modes if getattr(self, mode) is not None]) > 1:
            raise InputError(f"{place}: {' and '.join(given)} exclude each other. Give only one.")
        if self.power_factor is not None and not 0 < abs(self.power_factor) <= 1:
            raise InputError(
                f"{place}: power_factor is {self.power_factor:g}. Give a value above 0 and up to "
                "1, with a minus sign to absorb; for reactive power alone, give q_mvar."
            )
        if self.vm_pu is not None and not 0.5 <= self.vm_pu <= 1.5:
            raise InputError(f"{place}: vm_pu is {self.vm_pu:g}. Give it in per unit, near 1.")
        low, high = self.q_range
        if low > high:
            raise InputError(
                f"{place}: min_q_mvar ({low:g}) is above max_q_mvar ({high:g}). Swap them."
            )
        if self.control and self.vm_pu is None and not math.isfinite(high - low):
            raise InputError(f"{place}: a control needs a range. Give min_q_mvar and max_q_mvar.")
        self._check_curves()

    def _check_curves(self) -> None:
        try:
            curves = self.curves
        except InputError as error:
            raise InputError(f"{self.label}, {error}") from None
        own_mvar = curves.sets_mvar and self.fixed_q_mvar != 0
        if own_mvar or (curves and (self.vm_pu is not None or self.control)):
            raise InputError(
                f"{self.label}: it follows an inverter's curve, so it takes no vm_pu or control, "
                "nor Mvar beside volt_var or cos_phi. Leave out one or the other."
            )

    @property
    def curves(self) -> InverterCurves:
        return InverterCurves.of(self)

    @property
    def label(self) -> str:
        return "DG unit" if self.bus is None else f"DG unit at bus {self.bus}"

    @property
    def fixed_q_mvar(self) -> float:
        if self.power_factor is None:
            return self.q_mvar or 0.0
        return self.p_mw * math.sqrt(1 - self.power_factor**2) / self.power_factor

    @property
    def q_range(self) -> tuple[float, float]:
        low, high = self.min_q_mvar, self.max_q_mvar
        return -math.inf if low is None else low, math.inf if high is None else high


def add_units(net: Net, units: Iterable[DG]) -> list[Element]:
    """Add PQ units to `net` as sgens and PV units as gens, in place."""
    added = []
    for unit in units:
        _check_site(net, unit)
        shared = {"name": unit.name or f"DG {unit.bus}", "type": DG_TYPE}
        if unit.vm_pu is None:
            element = "sgen"
            index = pp.create_sgen(net, unit.bus, unit.p_mw, unit.fixed_q_mvar, **shared)
        else:
            element = "gen"
            index = pp.create_gen(net, unit.bus, unit.p_mw, unit.vm_pu, **shared)
        for column, limit in (("min_q_mvar", unit.min_q_mvar), ("max_q_mvar", unit.max_q_mvar)):
            assign(net[element], index, column, math.nan if limit is None else limit)
        assign(net[element], index, CONTROL_FLAG, float(unit.control))
        if unit.profile is not None:
            write_texts(net[element], index, "profile", unit.profile)
        if curves := unit.curves:
            set_curves(net, index, curves)
            assign(net.sgen, index, "sn_mva", abs(unit.p_mw))
        added.append((element, int(index)))
    return added


def take_units(net: Net) -> list[DG]:
    """Remove the units that `add_units` has put into `net`, and return those in service."""
    units = []
    for element, mode in (("sgen", "q_mvar"), ("gen", "vm_pu")):
        ours = net[element].type.isin([DG_TYPE])
        table, net[element] = net[element][ours], net[element][~ours].copy()
        table = table[flags(table, "in_service")]
        scaling = numbers(table, "scaling", 1)
        columns = {
            "bus": table.bus.astype(int),
            "p_mw": table.p_mw * scaling,
            mode: table[mode] * (scaling if element == "sgen" else 1),
            **{name: numbers(table, name) for name in ("min_q_mvar", "max_q_mvar")},
            "control": flags(table, CONTROL_FLAG),
            "name": table.name,
            **{name: table[name] for name in UNIT_TEXTS if name in table},
        }
        for row in pd.DataFrame(columns).to_dict("records"):
            units.append(DG(**{str(key): value for key, value in row.items() if pd.notna(value)}))
    return units


def _check_site(net: Net, unit: DG) -> None:
    if unit.bus is None:
        raise InputError("A DG unit has no bus. Give it one, or let site_dg choose.")
    if unit.bus not in net.bus.index:
        raise InputError(
            f"{unit.label}: there is no such bus. "
            f"Bus numbers run from {net.bus.index.min()} to {net.bus.index.max()}."
        )
    if not net.bus.at[unit.bus, "in_service"]:
        raise InputError(f"{unit.label}: the bus is out of service. Choose another.")
    if unit.vm_pu is not None:
        group, sources = electrical_buses(net), voltage_sources(net)
        for rival in sources[group[sources.bus].to_numpy() == group[unit.bus]].to_dict("records"):
            raise InputError(
                f"{unit.label}: a PV unit conflicts with {rival['element']} {rival['index']} at "
                f"bus {rival['bus']}, which already holds the voltage. "
                "Make it a PQ unit, or choose another bus."
            )
