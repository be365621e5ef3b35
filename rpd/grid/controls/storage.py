"""The reactive power of a storage unit. As in pandapower, it counts what the unit draws."""

from typing import Self

import numpy as np

from rpd.errors import InputError
from rpd.grid.controls.base import Control, Injection
from rpd.grid.elements import CONTROL_FLAG, Net, flags, in_service, numbers


class StorageControl(Control):
    quantity = "storage_q_mvar"

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> list[Self]:
        if net.storage.empty:
            return []
        table = in_service(net, "storage")
        table = table[flags(table, CONTROL_FLAG) | fixed_too]
        low, high = numbers(table, "min_q_mvar", -np.inf), numbers(table, "max_q_mvar", np.inf)
        if not fixed_too and len(unranged := table.index[np.isinf(high - low)]):
            raise InputError(
                f"storage {unranged[0]} is a control but has no range. "
                "Give it min_q_mvar and max_q_mvar."
            )
        spans = np.column_stack([low, high, numbers(table, "q_mvar", 0)]).tolist()
        return [
            cls((("storage", int(index), "q_mvar"),), int(bus), None, *span)
            for index, bus, span in zip(table.index, table.bus, spans, strict=True)
        ]

    def change(self, net: Net) -> Injection:
        return Injection(-1j * net.storage.at[self.index, "scaling"])
