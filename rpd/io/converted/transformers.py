"""A transformer's windings and tap changers as pandapower's columns.

An ideal transformer stands at each terminal, with the impedance between them. pandapower has one
tap changer that can be a control, so any others are built into the rated voltages and the shift.
"""

import math
from dataclasses import dataclass, field
from itertools import combinations

from rpd.grid.elements import CONTROL_FLAG
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row, Tables

SIDES = {2: ("hv", "lv"), 3: ("hv", "mv", "lv")}
_LEAST_OHM_PER_KV2 = 1e-8  # 1e-6 pu on 100 MVA: pandapower cannot have a winding without any


@dataclass(frozen=True)
class Winding:
    kv: float
    mva: float
    ohm: complex = 0
    siemens: complex = 0


@dataclass(frozen=True)
class TapStep:
    ratio: float = 1.0
    degree: float = 0.0
    r_factor: float = 1.0
    x_factor: float = 1.0


@dataclass(frozen=True)
class TapChanger:
    winding: int
    position: float
    neutral: int
    steps: dict[int, TapStep]
    """For each position, without gaps."""
    step_percent: float | None = None
    """Given where equal steps of the ratio are all that it does."""
    band: Row = field(default_factory=dict)
    """The columns that make it regulate."""

    @property
    def shifts(self) -> bool:
        return len({step.degree for step in self.steps.values()}) > 1

    @property
    def present(self) -> TapStep:
        if self.step_percent is None:
            return self.steps[round(self.position)]
        return TapStep(1 + (self.position - self.neutral) * self.step_percent / 100)


def ratio_steps(low: int, high: int, neutral: int, percent: float) -> dict[int, TapStep]:
    return {n: TapStep(1 + (n - neutral) * percent / 100) for n in range(low, high + 1)}


def asymmetrical_step(boost: float, degree: float) -> TapStep:
    """Of a phase shifter that adds `boost` per unit at an angle to its winding's voltage."""
    along, across = (boost * part(math.radians(degree)) for part in (math.cos, math.sin))
    return TapStep(math.hypot(1 + along, across), math.degrees(math.atan2(across, 1 + along)))


def symmetrical_step(boost: float) -> TapStep:
    return TapStep(1.0, math.degrees(2 * math.atan(boost / 2)))


def describe(
    row: Row, windings: list[Winding], taps: list[TapChanger], tables: Tables, remarks: Remarks
) -> None:
    """Write the ratio, impedance and tap changer into a row that has its shift already."""
    sides = SIDES[len(windings)]
    taps = _movable_first(taps)
    row.update(dict.fromkeys(key for key in row if key.startswith("tap")))
    for side, kv in zip(sides, rated_voltages(windings, taps), strict=True):
        row[f"vn_{side}_kv"] = kv
    for tap in taps[1:]:
        _add_shift(row, sides, tap)
        remarks.add(
            "Only one tap changer of a transformer can move, so the others of {} stay where "
            "they are.",
            f"'{row['name']}'",
        )
    others = [(tap.winding, tap.present) for tap in taps[1:]]
    row.update(_impedances(windings, [(tap.winding, tap.present) for tap in taps]))
    _magnetise(row, windings, remarks)
    if not taps:
        return
    tap = taps[0]
    row.update(tap.band, tap_side=sides[tap.winding], tap_neutral=tap.neutral)
    row.update(tap_min=min(tap.steps), tap_max=max(tap.steps))
    if tap.shifts:
        row[CONTROL_FLAG] = 0.0  # it steers active power
    if tap.step_percent is not None:
        row.update(tap_changer_type="Ratio", tap_pos=tap.position)
        row.update(tap_step_percent=tap.step_percent, tap_step_degree=0.0)
        return
    table = tables["trafo_characteristic_table"]
    number = table[-1]["id_characteristic"] + 1 if table else 0
    row.update(tap_changer_type="Tabular", tap_pos=round(tap.position))
    row.update(tap_dependency_table=True, id_characteristic_table=number)
    for position, step in tap.steps.items():
        point = {"step": position, "voltage_ratio": step.ratio, "angle_deg": step.degree}
        impedances = _impedances(windings, [*others, (tap.winding, step)])
        table.append({"id_characteristic": number, **point, **impedances})


def rated_voltages(windings: list[Winding], taps: list[TapChanger]) -> list[float]:
    """With the tap changers that cannot move built in."""
    voltages = [winding.kv for winding in windings]
    for tap in _movable_first(taps)[1:]:
        voltages[tap.winding] *= tap.present.ratio
    return voltages


def _movable_first(taps: list[TapChanger]) -> list[TapChanger]:
    return sorted(taps, key=lambda tap: (not tap.band, tap.shifts, len(tap.steps) == 1))


def _add_shift(row: Row, sides: tuple[str, ...], tap: TapChanger) -> None:
    shifts = ["shift_degree"] if len(sides) == 2 else ["shift_mv_degree", "shift_lv_degree"]
    if tap.winding:
        row[shifts[tap.winding - 1]] -= tap.present.degree
        return
    for shift in shifts:
        row[shift] += tap.present.degree


def _impedances(windings: list[Winding], steps: list[tuple[int, TapStep]]) -> Row:
    """The short-circuit voltages, with the tap changers at these steps."""
    legs = [winding.ohm / winding.kv**2 for winding in windings]
    if len(legs) == 2:
        legs, steps = [sum(legs)], [(0, step) for _, step in steps]
    for leg, step in steps:
        legs[leg] = complex(legs[leg].real * step.r_factor, legs[leg].imag * step.x_factor)
    legs = [
        z if abs(z.imag) > _LEAST_OHM_PER_KV2 else z.real + 1j * _LEAST_OHM_PER_KV2 for z in legs
    ]
    if len(legs) == 1:
        percent = {"": 100 * legs[0] * windings[0].mva}
    else:
        percent = {
            side: 100 * (legs[a] + legs[b]) * min(windings[a].mva, windings[b].mva)
            for side, (a, b) in zip(("_hv", "_lv", "_mv"), combinations(range(3), 2), strict=True)
        }
    columns = {}
    for side, z in percent.items():
        columns[f"vk{side}_percent"] = math.copysign(abs(z), z.imag)
        columns[f"vkr{side}_percent"] = z.real
    return columns


def _magnetise(row: Row, windings: list[Winding], remarks: Remarks) -> None:
    mva = sum(winding.siemens * winding.kv**2 for winding in windings)
    row.update(pfe_kw=1e3 * mva.real, i0_percent=100 * abs(mva) / windings[0].mva)
    if len(windings) == 2:
        # pandapower's magnetising branch is inductive, unless `parallel` and sn_mva are negative.
        sign = -1 if mva.imag > 0 else 1
        row.update(parallel=sign, sn_mva=sign * windings[0].mva, pfe_kw=sign * row["pfe_kw"])
        return
    row.update({f"sn_{side}_mva": w.mva for side, w in zip(SIDES[3], windings, strict=True)})
    if mva.imag > 0:
        remarks.add("The magnetising susceptance of {} is taken as inductive.", f"'{row['name']}'")
