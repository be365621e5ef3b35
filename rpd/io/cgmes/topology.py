"""Which node each terminal is at, and what is known of each node.

A node-breaker model keeps its connectivity nodes and switches. A bus-branch model has the
topological nodes of its TP profile. An assembled model may have parts of both kinds.
"""

import math
from collections import Counter, defaultdict
from typing import Any

from rpd.errors import InputError
from rpd.io.cgmes.model import CimModel
from rpd.io.cgmes.rdf import CimObject
from rpd.io.converted.remarks import Remarks


class CimTopology:
    def __init__(self, model: CimModel, remarks: Remarks) -> None:
        self.model, self._remarks = model, remarks
        self._terminals: dict[CimObject, list[CimObject]] = defaultdict(list)
        self._node: dict[CimObject, CimObject] = {}
        self._at: dict[CimObject, list[CimObject]] = defaultdict(list)
        # The connectivity node that stands for a topological node.
        self._stand_in: dict[CimObject | None, CimObject] = {}
        self._topological: dict[CimObject, CimObject] = {}
        self._connect()
        nodes = model.all("ConnectivityNode") if self._node_breaker else []
        nodes += [node for node in model.all("TopologicalNode") if node not in self._stand_in]
        # A boundary set has every border of a continent, and a spare node may lack a voltage.
        used = [n for n in nodes if n in self._at or (not n.boundary and self._stated_kv(n))]
        self.nodes = sorted(used, key=lambda node: node.boundary)
        self.bus = {node: number for number, node in enumerate(self.nodes)}
        self.kv = [self._kv(node) for node in self.nodes]

    def equipment(self) -> list[CimObject]:
        return list(self._terminals)

    def terminals(self, equipment: CimObject) -> list[CimObject]:
        return self._terminals.get(equipment, [])

    def bus_of(self, terminal: CimObject | None) -> int | None:
        node = self._node.get(terminal) if terminal else None
        return self.bus[node] if node else None

    def is_placed(self, equipment: CimObject, count: int) -> bool:
        """Whether it has its `count` terminals on nodes. What is switched off may lack one."""
        terminals = self.terminals(equipment)
        if len(terminals) != count:
            raise equipment.error(
                f"it has {len(terminals)} terminals instead of {count}. Export the model again."
            )
        loose = [terminal for terminal in terminals if terminal not in self._node]
        if any(self.is_connected(terminal) for terminal in loose):
            raise equipment.error(
                "a connected terminal of it is on no node. Give the TP profile that belongs to "
                "this EQ profile."
            )
        if loose:
            self._remarks.add("Left out, as disconnected and on no node: {}.", equipment)
        return not loose

    def is_connected(self, terminal: CimObject) -> bool:
        equipment = self.model.need(terminal, "ConductingEquipment")
        return terminal.flag("connected", True) and equipment.flag("inService", True)

    def power(self, equipment: CimObject, p_key: str = "p", q_key: str = "q") -> complex:
        """What it draws. An SSH profile may leave out what is switched off."""
        default = None if any(map(self.is_connected, self.terminals(equipment))) else 0.0
        return complex(equipment.number(p_key, default), equipment.number(q_key, default))

    def is_border(self, bus: int) -> bool:
        node = self.nodes[bus]
        marked = self.model.children(node, "BoundaryPoint", "ConnectivityNode")
        return node.boundary or bool(marked) or node.flag("boundaryPoint", False)

    def stored_voltage(self, bus: int) -> tuple[float, float]:
        """In per unit and degrees, from the SV profile; NaN where it has none."""
        node = self._topological.get(self.nodes[bus], self.nodes[bus])
        for state in self.model.children(node, "SvVoltage", "TopologicalNode"):
            vm_pu = state.number("v", math.nan) / self.kv[bus]
            if 0 < vm_pu < 2:
                return vm_pu, state.number("angle", 0.0)
        return math.nan, math.nan

    def angle_references(self) -> set[int]:
        islands = self.model.all("TopologicalIsland")
        nodes = {self.model.get(island, "AngleRefTopologicalNode") for island in islands}
        return {bus for node, bus in self.bus.items() if self._topological.get(node, node) in nodes}

    def bus_columns(self) -> list[dict[str, Any]]:
        """Names, regions and the stored state of each bus."""
        repeats = Counter(node.name for node in self.nodes)
        rows = []
        for bus, node in enumerate(self.nodes):
            level = self.voltage_level(node)
            substation = self.model.get(level, "Substation")
            zone = self.model.get(substation or self._container(node), "Region")
            area = self.model.get(zone, "Region")
            # Nodes are often just numbered within their voltage level.
            owners = [substation, level] if repeats[node.name] > 1 else []
            words = [owner.name for owner in owners if owner]
            if len(words) == 2 and words[1].startswith(words[0]):
                del words[0]
            vm_pu, va_degree = self.stored_voltage(bus)
            rows.append(
                {
                    "name": " ".join([*words, node.name]),
                    "substation": substation.name if substation else None,
                    "zone": zone.name if zone else None,
                    "area": area.name if area else None,
                    "start_vm_pu": vm_pu,
                    "start_va_degree": va_degree,
                }
            )
        return rows

    def voltage_level(self, node: CimObject) -> CimObject | None:
        container = self._container(node)
        if container and container.kind == "Bay":
            container = self.model.get(container, "VoltageLevel")
        return container if container and container.kind == "VoltageLevel" else None

    def _container(self, node: CimObject) -> CimObject | None:
        return self.model.get(node, "ConnectivityNodeContainer")

    def _connect(self) -> None:
        model = self.model
        self._node_breaker = any(not node.boundary for node in model.all("ConnectivityNode"))
        if not self._node_breaker and "TP" not in model.profiles:
            raise InputError(
                f"{model.name}: the model lacks its TP profile, which holds its buses. "
                "Put all its files in one zip or folder, and give that."
            )
        terminals = [terminal for terminal in model.all("Terminal") if not terminal.boundary]
        if self._node_breaker:
            pairs = [(node, node) for node in model.all("ConnectivityNode")]
            pairs += [(model.get(t, "ConnectivityNode"), t) for t in terminals]  # type: ignore[misc]
            for node, source in pairs:
                if node and (topological := model.get(source, "TopologicalNode")):
                    self._topological.setdefault(node, topological)
                    self._stand_in.setdefault(topological, node)
        for terminal in sorted(terminals, key=lambda t: t.number("sequenceNumber", 0)):
            self._terminals[model.need(terminal, "ConductingEquipment")].append(terminal)
            if self._node_breaker and terminal.fields.get("ConnectivityNode"):
                node = model.need(terminal, "ConnectivityNode")
            elif terminal.fields.get("TopologicalNode"):
                node = model.need(terminal, "TopologicalNode")
                node = self._stand_in.get(node, node)
            else:
                continue
            if node.kind not in ("ConnectivityNode", "TopologicalNode"):
                raise terminal.error(
                    f"its node is {node}, which is no node. Export the model again."
                )
            self._node[terminal] = node
            self._at[node].append(terminal)

    def _stated_kv(self, node: CimObject) -> float | None:
        for owner in (self._topological.get(node, node), self.voltage_level(node)):
            if owner and owner.fields.get("BaseVoltage"):
                return self.model.need(owner, "BaseVoltage").positive("nominalVoltage")
        return None

    def _kv(self, start: CimObject) -> float:
        """A node within a line has no voltage level: it has that of what it is joined to."""
        nodes, seen = [start], {start}
        for node in nodes:
            if kv := self._stated_kv(node):
                return kv
            for terminal in self._at[node]:
                equipment = self.model.need(terminal, "ConductingEquipment")
                ends = self.model.children(terminal, "PowerTransformerEnd", "Terminal")
                if base := self.model.get(ends[0] if ends else equipment, "BaseVoltage"):
                    return base.positive("nominalVoltage")
                if not ends:
                    others = [self._node.get(other) for other in self.terminals(equipment)]
                    nodes += [other for other in others if other and other not in seen]
                    seen.update(other for other in others if other)
        raise start.error("nothing gives its BaseVoltage. Export the model again.")
