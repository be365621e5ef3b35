"""The active power of a generator. It is a control only in a study that asks for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from rpd.grid.controls.base import Cell, Control, Injection
from rpd.grid.controls.reactive import ReactiveControl
from rpd.grid.elements import CONTROL_FLAG, Net, flags, in_service, numbers, rows_of
from rpd.grid.generation import Generator, load_mvar_per_mw


class ActiveControl(Control):
    quantity = "p_mw"

    def tied_cells(self, net: Net, value: float) -> dict[Cell, float]:
        if (ratio := self._mvar_per_mw(net)) is None or value == self.present:
            return {}
        return {(self.element, self.index, "q_mvar"): ratio * value}

    def _mvar_per_mw(self, net: Net) -> float | None:
        if self.element != "sgen" or "matpower_gen" not in net.sgen:
            return None
        ratio = load_mvar_per_mw(net.sgen.loc[[self.index]])[0]
        return None if np.isnan(ratio) else float(ratio)

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> list[Self]:
        controls = []
        for element in ("gen", "sgen") if fixed_too else ():
            table = in_service(net, element)
            table = table[~flags(table, "slack")]
            for index, (bus, p_mw) in zip(table.index, rows_of(table, "bus", "p_mw"), strict=True):
                cell = (element, int(index), "p_mw")
                controls.append(cls((cell,), int(bus), None, -np.inf, np.inf, p_mw))
        return controls

    def change(self, net: Net) -> Injection:
        scaling = net[self.element].at[self.index, "scaling"]
        return Injection(scaling * complex(1, self._mvar_per_mw(net) or 0))


def active_controls(net: Net, units: Sequence[Generator]) -> list[Control]:
    """The outputs of the units that move, and the Mvar of those that are sgens with a range."""
    moving = {unit.element: unit for unit in units if unit.moves}
    if not moving:
        return []
    free = np.isnan(numbers(net.sgen, CONTROL_FLAG)) & np.isnan(load_mvar_per_mw(net.sgen))
    unstated = set(net.sgen.index[free].tolist())
    controls: list[Control] = [
        control
        for control in ReactiveControl.find(net, fixed_too=True)
        if ("sgen", control.index) in moving
        and control.index in unstated
        and np.isfinite(control.high - control.low)
    ]
    for control in ActiveControl.find(net, fixed_too=True):
        if unit := moving.get((control.element, control.index)):
            low, high = unit.low / unit.scaling, unit.high / unit.scaling
            controls.append(replace(control, low=low, high=high))
    return controls
