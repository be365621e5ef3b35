"""Machines, equivalents, SVCs and converters: a gen if it holds a voltage, or else fixed powers.

They do not go through pandapower's converter, which holds a remote target at the machine's own
bus, makes a fixed shunt of an SVC, and reads neither `controlEnabled` nor capability curves.
"""

import math
from collections import Counter, defaultdict
from itertools import permutations

import numpy as np

from rpd.core.graphs import islands
from rpd.core.notes import Info
from rpd.grid.dc_links import LINK
from rpd.grid.elements import BRANCH_BUSES
from rpd.io.cgmes import dc
from rpd.io.cgmes.converter import transformer_ends
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.regulation import Regulation, Target
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.slacks import Candidate, choose_slacks
from rpd.io.converted.tables import Row, Tables

_MACHINES = ("ExternalNetworkInjection", "SynchronousMachine", "PowerElectronicsConnection")
KINDS = (
    *(*_MACHINES, "AsynchronousMachine", "EnergySource"),
    *("EquivalentInjection", "EquivalentShunt", "StaticVarCompensator", *dc.KINDS),
)
_AT_ANGLE_REFERENCE = 1e9  # a priority behind every stated one
_AT_TARGET = 1e-3  # the share by which a solved voltage may miss its target


class Sources:
    def __init__(self, topology: CimTopology, tables: Tables, remarks: Remarks) -> None:
        self._topology, self._model = topology, topology.model
        self._tables, self._remarks = tables, remarks
        self._regulation = Regulation(topology, remarks)
        closed = [s for s in tables["switch"] if s["et"] == "b" and s["closed"]]
        pairs = np.array([(s["bus"], s["element"]) for s in closed], dtype=int).reshape(-1, 2)
        self._electrical_bus = islands(len(topology.nodes), pairs)
        self._exchanges = dc.DcNetwork(topology, remarks).exchanges()
        machines = self._model.all("SynchronousMachine")
        self._placeholders = not any(map(self._has_range, machines))

    def add(self) -> None:
        references, candidates = self._topology.angle_references(), []
        for source in self._model.all(*KINDS):
            if not self._topology.is_placed(source, 1):
                continue
            table, row = self._converted(source)
            self._tables[table].append(row)
            if table == "ward" or "compensator" in row:
                continue
            if table == "gen" or source.kind in _MACHINES:
                at_reference = row["bus"] in references and LINK not in row
                otherwise = _AT_ANGLE_REFERENCE if at_reference else math.inf
                priority = source.number("referencePriority", 0)
                candidates.append(Candidate(table, row, priority if priority > 0 else otherwise))
        self._join_borders()
        choose_slacks(self._tables, candidates, self._remarks)
        self._keep_needed_shares()

    def _converted(self, source: CimObject) -> tuple[str, Row]:
        (terminal,) = self._topology.terminals(source)
        bus = self._topology.bus_of(terminal) or 0
        row: Row = {"name": source.name, "origin_id": source.id, "bus": bus}
        row["in_service"] = self._topology.is_connected(terminal)
        if source.kind == "EquivalentShunt":
            mva = complex(source.number("g", 0), -source.number("b")) * self._topology.kv[bus] ** 2
            return "ward", row | {"ps_mw": 0, "qs_mvar": 0, "pz_mw": mva.real, "qz_mvar": mva.imag}
        drawn = self._drawn(source, terminal)
        if source in self._exchanges and (link := self._exchanges[source].link):
            row[LINK] = link
        target = (
            self._target(source, bus) if row["in_service"] or source.kind in _MACHINES else None
        )
        if not target and source.kind in ("EquivalentInjection", *dc.KINDS):
            return "ward", row | {
                "ps_mw": drawn.real,
                "qs_mvar": drawn.imag,
                "pz_mw": 0,
                "qz_mvar": 0,
            }
        row.update(p_mw=0.0 - drawn.real, sn_mva=source.number("ratedS", math.nan))
        row.update(self._active_limits(source))
        if source.kind in dc.KINDS:
            row.update(min_p_mw=row["p_mw"], max_p_mw=row["p_mw"])
        row.update(self._reactive_limits(source, row, regulating=bool(target)))
        if not target:
            row.pop("slack_weight")
            return "sgen", row | {"q_mvar": 0.0 - drawn.imag}
        row["vm_pu"] = target.vm_pu
        if self._electrical_bus[target.bus] != self._electrical_bus[bus]:
            stored = self._topology.stored_voltage(bus)[0]
            row.update(regulated_bus=target.bus, regulated_vm_pu=target.vm_pu)
            row["vm_pu"] = stored if stored > 0 else target.vm_pu
        if (share := source.number("qPercent", 0)) > 0:
            row["regulation_share"] = share
        if source.kind == "StaticVarCompensator":
            row["compensator"] = "svc"
            if source.number("slope", 0):
                self._remarks.add("These hold their voltage without their slope: {}.", source)
        return "gen", row | {"controllable": True}

    def _drawn(self, source: CimObject, terminal: CimObject) -> complex:
        """CGMES counts power that leaves the network as positive."""
        if source.kind == "StaticVarCompensator":
            return 1j * source.number("q", 0)
        if source.kind == "EnergySource":
            return self._topology.power(source, "activePower", "reactivePower")
        if source.kind not in dc.KINDS:
            return self._topology.power(source)
        if source not in self._exchanges:  # it is disconnected
            return 0j
        if any(source.number(key, 0) for key in dc.RATINGS):
            self._remarks.add(
                f"The ratings ({', '.join(dc.RATINGS)}) of these converters are not checked: {{}}.",
                source,
            )
        mw = self._exchanges[source].mw
        if mw and source.kind == "CsConverter" and not source.number("q", 0):
            self._remarks.add(
                "The SSH profile has no Mvar for these converters, so they draw what their "
                "targetAlpha or targetGamma gives, which is the least: {}. State their q.",
                source,
            )
        drawn = complex(mw, dc.drawn_mvar(source, mw))
        return drawn - self._lost_after_pcc(source, terminal, drawn)

    def _lost_after_pcc(self, converter: CimObject, terminal: CimObject, drawn: complex) -> complex:
        """The MVA that a converter's transformer takes of what its targets ask at the PCC."""
        topology, pcc = self._topology, self._model.get(converter, "PccTerminal")
        own, far = topology.bus_of(terminal), topology.bus_of(pcc)
        if own is None or far is None or self._electrical_bus[own] == self._electrical_bus[far]:
            return 0j
        branch = self._model.need(pcc or terminal, "ConductingEquipment")
        buses = [topology.bus_of(end) or 0 for end in topology.terminals(branch)]
        direct = len(buses) == 2 and self._electrical_bus[own] in self._electrical_bus[buses]
        ends = transformer_ends(topology, branch)
        if not (direct and ends):
            self._remarks.add(
                "The MW and Mvar of these converters are met at their own terminal, not at their "
                "PccTerminal: {}.",
                converter,
            )
            return 0j
        ohm_per_kv2 = sum(
            complex(end.number("r", 0), end.number("x")) / end.positive("ratedU") ** 2
            for end in ends
        )
        stored = topology.stored_voltage(far)[0]
        return ohm_per_kv2 * abs(drawn) ** 2 / (stored if stored > 0 else 1) ** 2

    def _target(self, source: CimObject, bus: int) -> Target | None:
        regulation = self._regulation
        if source.kind == "EquivalentInjection" and source.flag("regulationStatus", False):
            if source.flag("regulationCapability", True):
                return regulation.at(source, bus, source.number("regulationTarget", math.nan))
        elif source.kind == "VsConverter" and source.fields.get("qPccControl") == "voltagePcc":
            pcc = self._topology.bus_of(self._model.get(source, "PccTerminal"))
            kv = source.number("targetUpcc", math.nan)
            return regulation.at(source, self._pcc(source, bus, kv) if pcc is None else pcc, kv)
        elif source.kind == "EnergySource" and source.number("voltageMagnitude", 0) > 0:
            # It is also used for small generators, whose voltage is only data for short circuits.
            if not self._model.all("ExternalNetworkInjection", "SynchronousMachine"):
                return regulation.at(source, bus, source.number("voltageMagnitude"))
        elif source.fields.get("RegulatingControl"):
            return regulation.target(source)
        elif source.fields.get("sVCControlMode") == "voltage" and source.flag(
            "controlEnabled", False
        ):
            return regulation.at(source, bus, source.number("voltageSetPoint", math.nan))
        return None

    def _pcc(self, converter: CimObject, bus: int, kv: float) -> int:
        """The bus that a converter without a PccTerminal holds: where SV has its target."""
        feeder, topology = self._feeder(bus), self._topology
        missed = {
            own: abs(topology.stored_voltage(own)[0] * topology.kv[own] - kv) for own in feeder
        }
        held = next((own for own in feeder if missed[own] < _AT_TARGET * kv), None)
        if held is None and len(feeder) > 1:
            self._remarks.add(
                "These converters have no PccTerminal, and hold targetUpcc at their own terminal: "
                "{}. If it is meant beyond their reactor or transformer, give the PccTerminal.",
                converter,
            )
        elif held not in (None, bus):
            self._remarks.add(
                Info(
                    "These converters have no PccTerminal, and hold targetUpcc where the SV "
                    "profile has it, beyond their reactor or transformer: {}."
                ),
                converter,
            )
        return bus if held is None else held

    def _feeder(self, bus: int) -> list[int]:
        """This bus and those that follow it along single branches, up to the first load."""
        joined = self._electrical_bus
        pairs = [
            (row[start], row[end])
            for table, columns in BRANCH_BUSES.items()
            for row in self._tables[table]
            for start, end in permutations(columns, 2)
        ]
        loaded = {joined[load["bus"]] for load in self._tables["load"]}
        feeder = [bus]
        while True:
            here, passed = joined[feeder[-1]], set(joined[feeder])
            onward = [b for a, b in pairs if joined[a] == here and joined[b] not in passed]
            if len(onward) != 1 or here in loaded:
                return feeder
            feeder += onward

    def _active_limits(self, source: CimObject) -> Row:
        unit = self._model.get(source, "GeneratingUnit")
        if not unit:
            low, high = source.number("minP", math.nan), source.number("maxP", math.nan)
            weight = 0.0
        else:
            count = len(self._model.children(unit, source.kind, "GeneratingUnit"))
            low = unit.number("minOperatingP", math.nan) / count
            high = unit.number("maxOperatingP", math.nan) / count
            weight = max(unit.number("normalPF", 0), 0) / count
        if source.kind == "StaticVarCompensator":
            low = high = 0.0
        if low > high:
            self._remarks.add("The active limits of {} are crossed, and are not used.", source)
            low = high = math.nan
        return {"min_p_mw": low, "max_p_mw": high, "slack_weight": weight}

    def _reactive_limits(self, source: CimObject, row: Row, *, regulating: bool) -> Row:
        if source.kind == "StaticVarCompensator":
            # Its ratings are reactances.
            ohms = [abs(source.number(f"{kind}Rating", 0)) for kind in ("inductive", "capacitive")]
            low, high = (self._topology.kv[row["bus"]] ** 2 / ohm if ohm else 0.0 for ohm in ohms)
            return {"min_q_mvar": 0.0 - low, "max_q_mvar": high}
        if points := self._curve(source):
            return self._curve_columns(source, points, row["p_mw"])
        low, high = source.number("minQ", math.nan), source.number("maxQ", math.nan)
        if low > high:
            raise source.error(
                f"its minQ ({low:g}) is above its maxQ ({high:g}). Swap or correct them."
            )
        if low == high == 0 and (self._placeholders or source.kind != "SynchronousMachine"):
            if regulating:
                self._remarks.add(
                    "Where minQ and maxQ are 0 for all machines, or for an equivalent, they are "
                    "taken as not given. These hold a voltage without reactive limits: {}.",
                    source,
                )
            return {}
        return {"min_q_mvar": low, "max_q_mvar": high}

    def _has_range(self, machine: CimObject) -> bool:
        limits = [machine.number(key, math.nan) for key in ("minQ", "maxQ")]
        return any(abs(limit) > 0 for limit in limits) or bool(self._curve(machine))

    def _curve(self, source: CimObject) -> list[CimObject]:
        for key in ("InitialReactiveCapabilityCurve", "ReactiveCapabilityCurve", "CapabilityCurve"):
            if source.fields.get(key):
                return self._model.children(self._model.need(source, key), "CurveData", "Curve")
        return []

    def _curve_columns(self, source: CimObject, points: list[CimObject], p_mw: float) -> Row:
        values = sorted(tuple(map(p.number, ("xvalue", "y1value", "y2value"))) for p in points)
        p, low, high = np.transpose(values)
        if (low > high).any():
            raise source.error("its capability curve has a y1value above its y2value. Swap them.")
        limits = {"min_q_mvar": np.interp(p_mw, p, low), "max_q_mvar": np.interp(p_mw, p, high)}
        if len(set(p)) < 2:
            return limits
        table = self._tables["q_capability_curve_table"]
        number = table[-1]["id_q_capability_curve"] + 1 if table else 0
        for point in values:
            columns = dict(zip(("p_mw", "q_min_mvar", "q_max_mvar"), point, strict=True))
            table.append({"id_q_capability_curve": number, **columns})
        return limits | {
            "reactive_capability_curve": True,
            "id_q_capability_characteristic": number,
            "curve_style": "straightLineYValues",
        }

    def _join_borders(self) -> None:
        """An injection at a boundary node stands for the neighbour, unless that is there too."""
        tables = self._tables
        ends: Counter[int] = Counter()
        for table, columns in BRANCH_BUSES.items():
            ends.update(row[column] for row in tables[table] for column in columns)
        ties = [row for row in tables["switch"] if row["et"] == "b"]
        ends.update(row[column] for row in ties for column in ("bus", "element"))
        equivalents = {source.id for source in self._model.all("EquivalentInjection")}
        at_border = defaultdict(list)
        for row in (*tables["ward"], *tables["gen"]):
            if row["origin_id"] in equivalents and row["in_service"] and ends[row["bus"]] > 1:
                at_border[row["bus"]].append(row)
        for bus, rows in at_border.items():
            if len(rows) > 1 and self._topology.is_border(bus):
                for row in rows:
                    row["in_service"] = False
                self._remarks.add(
                    Info(
                        "Both sides of these boundary nodes are in the model, so their equivalent "
                        "injections are switched off: {}."
                    ),
                    f"'{tables['bus'][bus]['name']}'",
                )

    def _keep_needed_shares(self) -> None:
        """Shares count among plants that hold one bus, and only if each of them has one."""
        holding = defaultdict(list)
        for row in self._tables["gen"]:
            holding[self._electrical_bus[row.get("regulated_bus", row["bus"])]].append(row)
        for rows in holding.values():
            remote = any("regulated_bus" in row for row in rows)
            if not remote or not all("regulation_share" in row for row in rows):
                for row in rows:
                    row.pop("regulation_share", None)
