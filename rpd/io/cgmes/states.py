"""Names what the solved state (SV) has otherwise than the state that is studied (SSH)."""

import math

from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Tables

_DIFFER = (
    "The state is that of the SSH profile. The SV profile has other positions or Mvar for {}, so "
    "its voltages will not be met."
)
_ROUNDING_MVAR = 1.0


def compare_states(topology: CimTopology, tables: Tables, remarks: Remarks) -> None:
    model = topology.model

    def compare(state: CimObject, key: str, device: CimObject | None, own_key: str) -> None:
        equipment = model.get(device, "TransformerEnd", "PowerTransformer") or device
        if not device or not equipment:
            return
        gap = abs(state.number(key, math.nan) - device.number(own_key, math.nan))
        if gap > 1e-6 and all(map(topology.is_connected, topology.terminals(equipment))):
            remarks.add(_DIFFER, device)

    for state in model.all("SvTapStep"):
        compare(state, "position", model.get(state, "TapChanger"), "step")
    for state in model.all("SvShuntCompensatorSections"):
        compare(state, "sections", model.get(state, "ShuntCompensator"), "sections")
    fixed = {row["origin_id"]: row["q_mvar"] for row in tables["sgen"] if row["in_service"]}
    for state in model.all("SvPowerFlow"):
        source = model.get(state, "Terminal", "ConductingEquipment")
        supplied = fixed.get(source.id, math.nan) if source else math.nan
        if abs(supplied + state.number("q", math.nan)) > _ROUNDING_MVAR:
            remarks.add(_DIFFER, source)
