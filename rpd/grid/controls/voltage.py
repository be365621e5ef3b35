"""The voltage set-point of an electrical bus. All the sources that hold it move together."""

from typing import Self

import pandas as pd

from rpd.errors import InputError
from rpd.grid.controls.base import Control, SetPoint
from rpd.grid.elements import Net, electrical_buses, grouped
from rpd.grid.sources import voltage_limits, voltage_sources


class VoltageControl(Control):
    quantity = "vm_pu"
    by_electrical_bus = True

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> list[Self]:
        group, sources = electrical_buses(net), voltage_sources(net)
        lows, highs = (pd.Series(end, net.bus.index).groupby(group) for end in voltage_limits(net))
        low, high = lows.max().to_dict(), highs.min().to_dict()
        members = grouped(zip(group[sources.held_bus], sources.to_dict("records"), strict=True))
        return [
            cls(
                tuple((s["element"], s["index"], s["held_column"]) for s in rows),
                *(rows[0]["held_bus"], None, low[label], high[label], rows[0]["held_vm_pu"]),
            )
            for label, rows in members.items()
            if fixed_too or any(source["control"] for source in rows)
        ]

    def change(self, net: Net) -> SetPoint:
        return SetPoint()

    def check_value(self, net: Net, value: float) -> None:
        if not 0 < value < 2:
            raise InputError(f"vm_pu is {value:g}. Give it in per unit, near 1.")
