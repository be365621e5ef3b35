"""The reactive power of a static generator."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import InputError
from rpd.grid.capability import Capability
from rpd.grid.controls.base import Control, Injection
from rpd.grid.elements import CONTROL_FLAG, Net, flags, in_service
from rpd.grid.scaling import Scaling
from rpd.grid.sources import capabilities, reactive_limits


@dataclass(frozen=True)
class ReactiveControl(Control):
    quantity = "q_mvar"

    curve: Capability | None = field(default=None, compare=False)
    """In terms of the setting."""

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> list[Self]:
        table = in_service(net, "sgen")
        table = table[flags(table, CONTROL_FLAG) | fixed_too]
        curves, controls = capabilities(net, "sgen"), []
        limits = np.transpose(reactive_limits(net, "sgen", table)).tolist()
        rows = zip(table.index, table.bus, limits, table.q_mvar, table.scaling, strict=True)
        for index, bus, (low, high), q, scaling in rows:
            if curve := curves.get(index):
                # A curve limits what the unit injects, which is its setting times its scaling.
                ends = np.array([curve.min_q_mvar, curve.max_q_mvar]) / (scaling or 1)
                curve = replace(curve, min_q_mvar=ends.min(axis=0), max_q_mvar=ends.max(axis=0))
                low, high = map(float, curve.limits())
            if not fixed_too and np.isinf(high - low):
                raise InputError(
                    f"sgen {index} is a control but has no range. "
                    "Give it min_q_mvar and max_q_mvar."
                )
            cell = ("sgen", int(index), "q_mvar")
            controls.append(cls((cell,), int(bus), None, low, high, q, curve))
        return controls

    def change(self, net: Net) -> Injection:
        return Injection(1j * net.sgen.at[self.index, "scaling"])

    def range_at(self, scaling: Scaling) -> tuple[Floats, Floats] | None:
        if self.curve is None or (unit := ("sgen", self.index)) not in scaling.elements:
            return None
        power = scaling.powers(scaling.places([unit]), np.array([self.curve.output_mw + 0j]))
        return self.curve.limits_at(power[:, 0].real)
