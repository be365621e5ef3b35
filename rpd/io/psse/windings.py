"""A transformer winding of a PSS/E case: its ratio, tap changer and impedance correction."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.grid.controls.base import MAX_POSITIONS
from rpd.io.psse.draft import Draft, snapped
from rpd.io.psse.ratings import ratings
from rpd.io.psse.records import Records

VOLTAGE, MVAR_FLOW, MW_FLOW, DC_LINE, ASYMMETRIC = range(1, 6)  # COD; negative where suspended
_IN_KV, _OF_NOMINAL = 2, 3  # CW; 1 is per unit of the bus's base voltage
_RATIOS = (0.1, 10.0)  # outside, a ratio is in the wrong unit
_USUAL_STEP = 0.00625


@dataclass(frozen=True)
class Windings:
    """One winding of each of several transformers. Ratios are per unit of the bus's voltage."""

    bus: Ints
    unit: Floats
    """The ratio that a WINDV of 1 amounts to."""
    nominal: Floats
    ratio: Floats
    angle: Floats
    mva: Floats
    mode: Ints
    regulated: Ints
    min_vm_pu: Floats
    max_vm_pu: Floats
    compensated: Bools
    low: Floats
    """The range of the ratio, or of a phase shifter's angle; NaN where there is none."""
    high: Floats
    positions: Ints
    table: Ints

    @classmethod
    def read(cls, draft: Draft, records: Records, number: int) -> "Windings":
        bus = draft.buses(records, ("ibus", "jbus", "kbus")[number - 1])
        code, kv = records.codes("cw", 1, (1, 2, 3)), draft.kv[bus]
        in_kv = code == _IN_KV
        records.refuse(
            in_kv & ~draft.has_kv[bus], "cw", "gives kV, but a bus has no BASKV. Add that."
        )
        nominal_kv = records.numbers(f"nomv{number}", 0)
        nominal = np.where((nominal_kv > 0) & draft.has_kv[bus], nominal_kv / kv, 1.0)
        unit = np.select([in_kv, code == _OF_NOMINAL], [1 / kv, nominal], 1.0)
        ratio = unit * records.numbers(f"windv{number}", np.where(in_kv, kv, 1.0))
        records.refuse(
            ~_is_ratio(ratio), f"windv{number}", "is far from its bus's voltage. Check it and CW."
        )
        mode = records.codes(f"cod{number}", 0, range(-ASYMMETRIC, ASYMMETRIC + 1))
        shifts = np.isin(np.abs(mode), (MW_FLOW, ASYMMETRIC))
        low = records.numbers(f"rmi{number}", 0.9) * np.where(shifts, 1, unit)
        high = records.numbers(f"rma{number}", 1.1) * np.where(shifts, 1, unit)
        positions = records.whole(f"ntp{number}", 33)
        ranged = (low < high) & (positions > 1) & (shifts | (_is_ratio(low) & _is_ratio(high)))
        regulated = np.where(mode == VOLTAGE, draft.rows(records.whole(f"cont{number}", 0)), -1)
        min_vm, max_vm = records.numbers(f"vmi{number}", 0.9), records.numbers(f"vma{number}", 1.1)
        crossed = (regulated >= 0) & (min_vm > max_vm)
        records.refuse(crossed, f"vmi{number}", f"is above VMA{number}. Swap or correct them.")
        drop = records.numbers(f"cr{number}", 0) + 1j * records.numbers(f"cx{number}", 0)
        table = records.whole(f"tab{number}", 0)
        lacking = (table != 0) & ~np.isin(table, draft.file["impcor"].whole("itable"))
        records.refuse(
            lacking, f"tab{number}", "is no impedance correction table. Add it, or give 0."
        )
        return cls(
            bus=bus,
            unit=unit,
            nominal=nominal,
            ratio=ratio,
            angle=records.numbers(f"ang{number}", 0),
            mva=ratings(records, f"wdg{number}"),
            mode=mode,
            regulated=np.where(ranged, regulated, -1),
            min_vm_pu=min_vm,
            max_vm_pu=max_vm,
            compensated=(regulated >= 0) & (drop != 0),
            low=np.where(ranged, low, np.nan),
            high=np.where(ranged, high, np.nan),
            positions=positions,
            table=table,
        )

    @classmethod
    def chosen(cls, windings: list["Windings"], which: Ints) -> "Windings":
        """For each transformer, one of its windings."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.choose(which, [getattr(w, name) for w in windings]) for name in names))

    @property
    def shifts(self) -> Bools:
        """Whether its tap changer moves the angle, and not the ratio."""
        return np.isin(np.abs(self.mode), (MW_FLOW, ASYMMETRIC))

    @property
    def free(self) -> Bools:
        """Whether a dispatch may move its tap."""
        return np.isin(np.abs(self.mode), (VOLTAGE, MVAR_FLOW)) & np.isfinite(self.low)

    @property
    def untapped(self) -> tuple[Floats, Floats]:
        """The ratio and angle that remain without what its tap changer adds."""
        return np.where(self.shifts, self.ratio, 1.0), np.where(self.shifts, 0.0, self.angle)


def _is_ratio(values: Floats) -> Bools:
    return (values >= _RATIOS[0]) & (values <= _RATIOS[1])


class TapChangers:
    """pandapower's tap changers for these windings. Position 0 is the one nearest to neutral."""

    def __init__(self, winding: Windings) -> None:
        self._winding, self._shifts = winding, winding.shifts
        ranged = np.isfinite(winding.low)
        # Where there are too many positions to tabulate, every second or tenth is used.
        self.stride = np.where(ranged, np.ceil((winding.positions - 1) / (MAX_POSITIONS - 1)), 1)
        gaps = (winding.positions - 1) / self.stride
        self._origin = np.where(self._shifts, 0.0, 1.0)
        self._step = np.where(ranged, (winding.high - winding.low) / gaps, _USUAL_STEP)
        start = (winding.low - self._origin) / self._step
        self._lowest = np.round(start) + 0.0
        self._highest = self._lowest + np.floor(gaps)
        # Rounding makes whole what is meant to be.
        self._neutral = np.nan_to_num(np.round(self._lowest - start, 10)) + 0.0
        present = np.where(self._shifts, winding.angle, winding.ratio)
        self._position = snapped(self._neutral + (present - self._origin) / self._step)

    def columns(self, draft: Draft) -> dict[str, Any]:
        winding, holds = self._winding, self._winding.regulated >= 0
        return {
            "tap_changer_type": np.where(self._shifts, "Ideal", "Ratio").astype(object),
            "tap_neutral": self._neutral,
            "tap_min": self._lowest,
            "tap_max": self._highest,
            "tap_pos": self._position,
            "tap_step_percent": np.where(self._shifts, np.nan, 100 * self._step),
            "tap_step_degree": np.where(self._shifts, self._step, 0.0),
            "rpd_control": np.where(winding.free, np.nan, 0.0),
            "regulated_bus": np.where(holds, draft.number[winding.regulated], np.nan),
            "min_regulated_vm_pu": np.where(holds, winding.min_vm_pu, np.nan),
            "max_regulated_vm_pu": np.where(holds, winding.max_vm_pu, np.nan),
        }

    def steps(self, row: int) -> tuple[Floats, Floats, Floats]:
        """One tap's positions, the present one included, and its ratio and angle at each."""
        positions = np.union1d(
            np.arange(self._lowest[row], self._highest[row] + 1), self._position[row]
        )
        moved = self._origin[row] + (positions - self._neutral[row]) * self._step[row]
        if self._shifts[row]:
            return positions, np.full(len(moved), self._winding.ratio[row]), moved
        return positions, moved, np.full(len(moved), self._winding.angle[row])


class Corrections:
    """The impedance correction tables: factors by ratio or by angle, with lines between them."""

    def __init__(self, points: Records) -> None:
        table, at = points.whole("itable"), points.numbers("tap", 0)
        factor = points.numbers("refact", 0) + 1j * points.numbers("imfact", 0)
        self._tables: dict[int, tuple[list[float], list[complex]]] = {}
        for k in np.flatnonzero(factor != 0):
            places, factors = self._tables.setdefault(int(table[k]), ([], []))
            if places and at[k] < places[-1]:
                complaint = "is below the table's point before it. Put them in ascending order."
                points.refuse(np.arange(len(points)) == k, "tap", complaint)
            places.append(at[k])
            factors.append(factor[k])

    def factor(self, table: int, ratio: Any, angle: Any) -> Any:
        if table not in self._tables:
            return np.ones(np.shape(ratio), complex)
        places, factors = self._tables[table]
        by_angle = places[0] < 0.5 or places[-1] > 1.5  # PSS/E's rule
        return np.interp(angle if by_angle else ratio, places, factors)

    def present(self, winding: Windings) -> Complexes:
        factors = np.ones(len(winding.table), complex)
        for k in np.flatnonzero(winding.table):
            factors[k] = self.factor(winding.table[k], winding.ratio[k], winding.angle[k])
        return factors
