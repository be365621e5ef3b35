"""The voltage that a machine, tap changer or shunt is told to hold."""

import math
from dataclasses import dataclass

from rpd.grid.bands import band_columns
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row


@dataclass(frozen=True)
class Target:
    bus: int
    vm_pu: float
    deadband_pu: float = 0.0


class Regulation:
    def __init__(self, topology: CimTopology, remarks: Remarks) -> None:
        self._topology, self._remarks = topology, remarks

    def target(self, device: CimObject, key: str = "RegulatingControl") -> Target | None:
        """Both the device and its control must be enabled."""
        model = self._topology.model
        if not device.fields.get(key) or not device.flag("controlEnabled", True):
            return None
        control = model.need(device, key)
        if not control.flag("enabled", True):
            return None
        if control.fields.get("mode") != "voltage":
            self._remarks.add(
                "Only voltages are regulated, so these keep their Mvar or position: {}.", device
            )
            return None
        bus = self._topology.bus_of(model.get(control, "Terminal"))
        kv, deadband = control.number("targetValue", math.nan), control.number("targetDeadband", 0)
        if kv > 2000:  # in volts
            kv, deadband = kv / 1e3, deadband / 1e3
        return self.at(device, bus, kv, deadband)

    def at(
        self, device: CimObject, bus: int | None, kv: float, deadband: float = 0
    ) -> Target | None:
        if bus is not None and 0.5 < (vm_pu := kv / self._topology.kv[bus]) < 1.5:
            return Target(bus, vm_pu, min(abs(deadband) / self._topology.kv[bus], 1))
        self._remarks.add(
            "These do not regulate, since their control has no bus or no target between 0.5 and "
            "1.5 pu: {}.",
            device,
        )
        return None

    def band(self, device: CimObject, key: str, default_width: float) -> Row:
        """The columns that make a tap changer or shunt regulate, if it does."""
        if not (target := self.target(device, key)):
            return {}
        if not target.deadband_pu:
            self._remarks.add(
                "Where a control has no deadband, a tap changer gets one of a step and a shunt "
                "one of 0.02 pu: {}.",
                device,
            )
        return band_columns(target.bus, target.vm_pu, target.deadband_pu or default_width)
