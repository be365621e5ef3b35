"""Hands the passive network and the loads to pandapower's converter.

It gets checked tables in one form, that of a bus-branch model of CGMES 2.4.15, whatever the files
had. Left to itself it drops all switches for one that is faulty, and loses `inService` of 3.0.
"""

import math
from collections import defaultdict
from typing import Any

import pandas as pd

from rpd.core.notes import Info
from rpd.errors import InputError
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.running import converting
from rpd.io.converted.tables import BASE_MVA, Row, Tables, tables_of

LINES = ("ACLineSegment", "SeriesCompensator")
LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply")
SHUNTS = ("LinearShuntCompensator", "NonlinearShuntCompensator")
_KNOWN_SWITCHES = ("Breaker", "Disconnector", "LoadBreakSwitch")
SWITCHES = (
    *(*_KNOWN_SWITCHES, "Switch", "DisconnectingCircuitBreaker", "ProtectedSwitch"),
    *("Fuse", "Jumper", "Recloser", "Sectionaliser", "Cut"),
)
KINDS = (*LINES, *LOADS, *SHUNTS, *SWITCHES, "EquivalentBranch", "PowerTransformer")
_LEAST_OHM_PER_KV2 = 1e-9  # 1e-7 pu on 100 MVA: below it, a branch is a closed switch
_LOGGERS = ("CimParser", "CimConverter", "pandapower.converter.cim.pp_tools", "cim.cim_tools")


def convert(topology: CimTopology, remarks: Remarks) -> Tables:
    """Each row has its equipment's id in `origin_id`."""
    # Imported here: it takes a third of a second, which other formats need not pay.
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict, get_converter_classes
    from pandapower.converter.cim.cim_classes import CimParser

    given = _Input(topology, remarks)
    classes = [converter.__name__ for converter in get_converter_classes().values()]
    with converting(topology.model.name, [*_LOGGERS, *classes], remarks):
        parser = CimParser()
        for profile, kinds in parser.get_cim_dict().items():
            for kind, blank in kinds.items():
                home = "tp" if kind == "TopologicalNode" else "eq"
                if given.rows[kind] and profile in (home, "ssh", "tp"):
                    kinds[kind] = pd.DataFrame(given.rows[kind]).reindex(columns=blank.columns)
        net = from_cim_dict(parser.set_cim_data_types(), sn_mva=BASE_MVA)
    tables = tables_of(net, "origin_id")
    returned = {row["origin_id"] for rows in tables.values() for row in rows}
    for equipment in given.equipment:
        if equipment.id not in returned:
            raise equipment.error("pandapower's converter drops it. Check its terminals.")
    return tables


def transformer_ends(topology: CimTopology, transformer: CimObject) -> list[CimObject]:
    ends = topology.model.children(transformer, "PowerTransformerEnd", "PowerTransformer")
    return sorted(ends, key=lambda end: end.number("endNumber", 0))


class _Input:
    def __init__(self, topology: CimTopology, remarks: Remarks) -> None:
        self._topology, self._remarks = topology, remarks
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.equipment: list[CimObject] = []
        if not topology.nodes:
            raise InputError(f"{topology.model.name}: the model has no nodes. Export it again.")
        for kv in set(topology.kv):
            self.rows["BaseVoltage"].append({"rdfId": str(kv), "nominalVoltage": kv})
        for node, kv in zip(topology.nodes, topology.kv, strict=True):
            row = {"rdfId": node.id, "BaseVoltage": str(kv), "ConnectivityNodeContainer": ""}
            self.rows["TopologicalNode"].append(row)
        for equipment in topology.model.all(*KINDS):
            if equipment.kind == "PowerTransformer":
                self._transformer(equipment)
            elif equipment.kind not in (*LOADS, *SHUNTS):
                self._branch(equipment)
            elif not topology.is_placed(equipment, 1):
                continue
            elif equipment.kind in LOADS:
                power = topology.power(equipment)
                self._add(equipment, equipment.kind, p=power.real, q=power.imag)
            else:
                self._add(equipment, "LinearShuntCompensator", sections=0, maximumSections=1)

    def _add(self, equipment: CimObject, kind: str, **values: Any) -> None:
        topology = self._topology
        self.equipment.append(equipment)
        self.rows[kind].append({"rdfId": equipment.id, "name": equipment.name, **values})
        for number, terminal in enumerate(topology.terminals(equipment), 1):
            self.rows["Terminal"].append(
                {
                    "rdfId": terminal.id,
                    "ConductingEquipment": equipment.id,
                    "TopologicalNode": topology.nodes[topology.bus_of(terminal) or 0].id,
                    "sequenceNumber": number,
                    "connected": topology.is_connected(terminal),
                }
            )

    def _branch(self, branch: CimObject) -> None:
        topology = self._topology
        if not topology.is_placed(branch, 2):
            return
        terminals = topology.terminals(branch)
        start, end = (topology.bus_of(terminal) or 0 for terminal in terminals)
        kv, other_kv = topology.kv[start], topology.kv[end]
        if start == end:
            if branch.kind not in SWITCHES:
                self._remarks.add("Left out, as both ends are on one bus: {}.", branch)
            elif branch.number("ratedCurrent", math.nan) > 0:
                self._remarks.add(
                    "The rated currents of switches within one bus are not checked: {}.", branch
                )
            return
        if branch.kind in SWITCHES:
            kind = branch.kind if branch.kind in _KNOWN_SWITCHES else "Switch"
            self._add(branch, kind, open=branch.flag("open", branch.flag("normalOpen", False)))
            if kv != other_kv:
                self._remarks.add(_EQUAL_PER_UNIT, branch)
            return
        r, x = branch.number("r"), branch.number("x")
        if abs(complex(r, x)) < _LEAST_OHM_PER_KV2 * kv**2:
            self._remarks.add("These have no impedance, and are switches: {}.", branch)
            self._add(branch, "Switch", open=False)
            if kv != other_kv:
                self._remarks.add(_EQUAL_PER_UNIT, branch)
        elif branch.kind == "EquivalentBranch":
            base = topology.model.get(branch, "BaseVoltage")
            kv = base.positive("nominalVoltage") if base else kv
            if kv not in topology.kv:
                self.rows["BaseVoltage"].append({"rdfId": branch.id, "nominalVoltage": kv})
            back = branch.number("r21", 0), branch.number("x21", 0)
            r21, x21 = back if any(back) else (r, x)
            base_id = str(kv) if kv in topology.kv else branch.id
            self._add(branch, branch.kind, r=r, x=x, r21=r21, x21=x21, BaseVoltage=base_id)
        elif kv == other_kv:
            length = branch.number("length", 0)
            self._add(branch, "ACLineSegment", length=length if length > 0 else 1.0)
        else:
            self._remarks.add(
                Info(
                    "These lines join buses of different nominal voltages, and so are transformers "
                    "with a ratio of 1: {}."
                ),
                branch,
            )
            self._add_transformer(branch, terminals)

    def _transformer(self, transformer: CimObject) -> None:
        topology = self._topology
        ends = transformer_ends(topology, transformer)
        if len(ends) not in (2, 3):
            raise transformer.error(f"it has {len(ends)} windings. Only two or three can be read.")
        if topology.is_placed(transformer, len(ends)):
            terminals = [topology.model.need(end, "Terminal") for end in ends]
            if set(terminals) != set(topology.terminals(transformer)):
                raise transformer.error(
                    "its windings are not at its terminals. Export the model again."
                )
            self._add_transformer(transformer, terminals)

    def _add_transformer(self, equipment: CimObject, terminals: list[CimObject]) -> None:
        self._add(equipment, "PowerTransformer")
        for number, terminal in enumerate(terminals, 1):
            end = {"rdfId": terminal.id, "Terminal": terminal.id, "endNumber": number}
            self.rows["PowerTransformerEnd"].append({"PowerTransformer": equipment.id, **end})


_EQUAL_PER_UNIT = Info("These switches join different nominal voltages, as equal in per unit: {}.")
