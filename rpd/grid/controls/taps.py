"""The position of a transformer's tap changer."""

from typing import Self

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.errors import InputError, listed
from rpd.grid.controls.base import BranchSteps, Control
from rpd.grid.controls.gangs import ganged
from rpd.grid.elements import CONTROL_FLAG, Net, flags, in_service, numbers
from rpd.grid.step_tables import tabulated_ranges

_TAP_TYPES = ("Ratio", "Symmetrical", "Ideal")


class TapControl(Control):
    quantity = "tap_pos"
    integer = True
    physical = ("tap_ratio", "ratio")

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> list[Self]:
        controls = []
        for element in ("trafo", "trafo3w"):
            table = in_service(net, element)
            table = table[tap_works(table) & (_ranged(table) | fixed_too)]
            low, high = np.ceil(numbers(table, "tap_min")), np.floor(numbers(table, "tap_max"))
            if not fixed_too:
                low, high = tabulated_ranges(net, element, table.index, low, high)
            buses = table[["hv_bus", "lv_bus"]].to_numpy(dtype=int).tolist()
            spans = np.column_stack([low, high, numbers(table, "tap_pos")]).tolist()
            for index, (hv, lv), span in zip(table.index.tolist(), buses, spans, strict=True):
                controls.append(cls(((element, index, "tap_pos"),), hv, lv, *span))
        return controls if fixed_too else ganged(net, controls)

    def change(self, net: Net) -> BranchSteps:
        return BranchSteps(tuple(cell[:2] for cell in self.cells))

    def physical_value(self, net: Net, value: float) -> float:
        table = net[self.element]

        def cell(column: str) -> object:
            found = table.at[self.index, column] if column in table else None
            return None if pd.isna(found) else found

        plain = cell("tap_changer_type") == "Ratio" and not cell("tap_step_degree")
        if not plain or (cell("tap_dependency_table") and not cell("tap_steps_are_equal")):
            return np.nan
        neutral, percent = (table.at[self.index, c] for c in ("tap_neutral", "tap_step_percent"))
        return float(1 + (value - neutral) * percent / 100)

    def check_value(self, net: Net, value: float) -> None:
        if (ratio := self.physical_value(net, value)) <= 0:
            raise InputError(f"{self.name} would have a ratio of {ratio:g}. Correct the value.")

    def check_range(self, net: Net) -> None:
        super().check_range(net)
        if any(self.physical_value(net, end) <= 0 for end in (self.low, self.high)):
            raise InputError(
                f"{self.name}: its range includes a ratio of 0 or less. "
                "Correct tap_min, tap_max or tap_step_percent."
            )


def idle_tap_notes(net: Net, *, moving: bool) -> list[str]:
    """Names the taps that do nothing although they have a range or, if none move, are set."""
    idle = []
    for element in ("trafo", "trafo3w"):
        table = in_service(net, element)
        off_neutral = np.abs(numbers(table, "tap_pos") - numbers(table, "tap_neutral", 0)) > 0
        meant = _ranged(table) if moving else off_neutral
        idle += [f"{element} {index}" for index in table.index[meant & ~tap_works(table)]]
    if not idle:
        return []
    return [
        f"The taps of {listed(idle)} have no effect in pandapower and are not controls. "
        "Give them tap_changer_type, tap_side, tap_neutral, tap_pos and a step; "
        "one at a star point needs tap_step_degree too."
    ]


def _ranged(table: pd.DataFrame) -> Bools:
    low, high = np.ceil(numbers(table, "tap_min")), np.floor(numbers(table, "tap_max"))
    return flags(table, CONTROL_FLAG, True) & (low != high) & np.isfinite(low) & np.isfinite(high)


def tap_works(table: pd.DataFrame) -> np.ndarray:
    described = table.reindex(columns=["tap_changer_type", "tap_side"])
    stepped = (numbers(table, "tap_step_percent", 0) != 0) | (
        (numbers(table, "tap_step_degree", 0) != 0) & (described.tap_changer_type == "Ideal")
    )
    by_formula = (
        described.tap_changer_type.isin(_TAP_TYPES)
        & np.isfinite(numbers(table, "tap_neutral"))
        & stepped
    )
    # At a star point, pandapower turns a missing angle into a missing step.
    by_formula &= ~flags(table, "tap_at_star_point") | np.isfinite(
        numbers(table, "tap_step_degree")
    )
    sides = ["hv", "mv", "lv"] if "mv_bus" in table else ["hv", "lv"]
    sided = described.tap_side.isin(sides) & np.isfinite(numbers(table, "tap_pos"))
    return (sided & (by_formula | flags(table, "tap_dependency_table"))).to_numpy(dtype=bool)
