"""The step of a bank of capacitors or reactors."""

from typing import Self

import numpy as np

from rpd.grid.controls.base import Control, ShuntSteps
from rpd.grid.elements import CONTROL_FLAG, Net, flags, in_service, numbers
from rpd.grid.power import shunt_power
from rpd.grid.step_tables import tabulated_ranges


class BankControl(Control):
    quantity = "shunt_step"
    integer = True
    physical = ("shunt_mvar", "mvar")

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> list[Self]:
        table = in_service(net, "shunt")
        table = table[flags(table, CONTROL_FLAG, True) | fixed_too]
        high = np.floor(numbers(table, "max_step", 1))
        low = np.zeros_like(high)
        if not fixed_too:
            low, high = tabulated_ranges(net, "shunt", table.index, low, high)
        spans = np.column_stack([low, high, numbers(table, "step")]).tolist()
        return [
            cls((("shunt", int(index), "step"),), int(bus), None, *span)
            for index, bus, span in zip(table.index, table.bus, spans, strict=True)
        ]

    def change(self, net: Net) -> ShuntSteps:
        steps = np.append(self.positions, self.present)
        return ShuntSteps(shunt_power(net, net.shunt.loc[[self.index]], steps))

    def physical_value(self, net: Net, value: float) -> float:
        """The capacitive Mvar at 1 pu."""
        return 0.0 - float(shunt_power(net, net.shunt.loc[[self.index]], np.array([value]))[0].imag)
