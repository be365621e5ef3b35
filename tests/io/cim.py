"""Writes small CGMES models."""

import io
import zipfile
from xml.sax.saxutils import escape

NAMESPACES = {2: "http://iec.ch/TC57/2013/CIM-schema-cim16#", 3: "http://iec.ch/TC57/CIM100#"}
EUROPEAN = {
    2: "http://entsoe.eu/CIM/SchemaExtension/3/1#",
    3: "http://iec.ch/TC57/CIM100-European#",
}
PROFILES = {
    "EQ": ("EquipmentCore/3/1", "CoreEquipment-EU/3.0"),
    "SSH": ("SteadyStateHypothesis/1/1", "SteadyStateHypothesis-EU/3.0"),
    "TP": ("Topology/4/1", "Topology-EU/3.0"),
    "SV": ("StateVariables/4/1", "StateVariables-EU/3.0"),
    "BD": ("EquipmentBoundary/3/1", "EquipmentBoundary-EU/3.0"),
}
# The classes that inherited attributes belong to.
_INHERITED = {
    "IdentifiedObject": "name",
    "Equipment": "EquipmentContainer inService",
    "ACDCTerminal": "connected sequenceNumber",
    "TransformerEnd": "endNumber",
    "TapChanger": "lowStep highStep neutralStep normalStep ltcFlag TapChangerControl",
    "PhaseTapChangerNonLinear": "voltageStepIncrement xMin xMax",
    "ShuntCompensator": "sections maximumSections normalSections nomU",
    "RegulatingCondEq": "RegulatingControl controlEnabled",
    "RegulatingControl": "mode enabled targetValue targetDeadband discrete",
    "OperationalLimit": "OperationalLimitSet OperationalLimitType",
    "GeneratingUnit": "minOperatingP maxOperatingP normalPF",
    "Switch": "open normalOpen",
}
OWNERS = {key: owner for owner, keys in _INHERITED.items() for key in keys.split()}
ENUMS = {"mode": "RegulatingControlModeKind", "limitType": "LimitTypeKind", "kind": "LimitKind"}


class Cim:
    """An attribute is given as `name=value`, or as `Class_name=value`."""

    def __init__(self, version=2, node_breaker=False):
        self.version, self.node_breaker = version, node_breaker
        self.objects = {profile: {} for profile in PROFILES}
        self.add("GeographicalRegion", "Land")
        self.add("SubGeographicalRegion", "Süd", Region="Land")
        self.add("Substation", "Works", Region="Süd")

    def add(self, kind, name, profile="EQ", ssh=None, /, **fields):
        self.objects[profile][name] = (kind, {"name": name, **fields})
        if ssh:
            self.objects["SSH"][name] = (kind, ssh)
        return name

    def set(self, name, profile="EQ", **fields):
        kind = (self.objects[profile].get(name) or self.objects["EQ"][name])[0]
        self.objects[profile].setdefault(name, (kind, {}))[1].update(fields)

    def bus(self, name, kv, border=False, **limits):
        base = self.add("BaseVoltage", f"kv{kv}", "BD" if border else "EQ", nominalVoltage=kv)
        place = {}
        if not border:
            level = f"{name}-level"
            self.add("VoltageLevel", level, Substation="Works", BaseVoltage=base, **limits)
            place = {"ConnectivityNodeContainer": level}
        if self.node_breaker:
            self.add("ConnectivityNode", name, "BD" if border else "EQ", **place)
        else:
            self.add("TopologicalNode", name, "BD" if border else "TP", BaseVoltage=base, **place)

    def equipment(self, kind, name, buses, ssh=None, **fields):
        self.add(kind, name, "EQ", ssh, **fields)
        for number, bus in enumerate(buses, 1):
            terminal, on = f"{name}-{number}", {"connected": True}
            self.add(
                "Terminal", terminal, "EQ", on, ConductingEquipment=name, sequenceNumber=number
            )
            if self.node_breaker:
                self.set(terminal, ConnectivityNode=bus)
            else:
                self.set(terminal, "TP", TopologicalNode=bus)

    def line(self, name, start, end, r=2.0, x=20.0, bch=1e-4):
        self.equipment("ACLineSegment", name, (start, end), r=r, x=x, bch=bch, Conductor_length=7)

    def load(self, name, bus, p, q, **fields):
        self.equipment("EnergyConsumer", name, [bus], {"p": p, "q": q}, **fields)

    def control(self, device, terminal, kv, deadband=0, kind="RegulatingControl"):
        state = {"enabled": True, "targetValue": kv, "targetDeadband": deadband}
        name = f"{device}-control"
        self.add(kind, name, "EQ", state, mode="voltage", RegulatingControl_Terminal=terminal)
        self.set(device, **{kind: name})
        self.set(device, "SSH", controlEnabled=True)

    def machine(self, name, bus, p, kv, priority=0, terminal=None, **fields):
        unit = self.add("GeneratingUnit", f"{name}-unit", minOperatingP=0, maxOperatingP=400)
        state = {"RotatingMachine_p": -p, "RotatingMachine_q": -4, "referencePriority": priority}
        fields = {"minQ": -200, "maxQ": 200, "RotatingMachine_GeneratingUnit": unit} | fields
        self.equipment("SynchronousMachine", name, [bus], state, **fields)
        self.control(name, terminal or f"{name}-1", kv)

    def transformer(self, name, *ends):
        """Each end is a bus, a rated voltage, r and x."""
        self.equipment("PowerTransformer", name, [end[0] for end in ends])
        for number, (_, kv, r, x) in enumerate(ends, 1):
            place = {"PowerTransformer": name, "TransformerEnd_Terminal": f"{name}-{number}"}
            data = {"ratedU": kv, "ratedS": 200, "r": r, "x": x, "b": 0, "g": 0}
            self.add(
                "PowerTransformerEnd", f"{name}-end{number}", endNumber=number, **place, **data
            )

    def tap(self, name, kind, end, step, **fields):
        owner = kind if kind == "RatioTapChanger" else "PhaseTapChanger"
        steps = {"lowStep": 1, "highStep": 9, "neutralStep": 5, "normalStep": 5, "ltcFlag": True}
        fields = steps | fields | {f"{owner}_TransformerEnd": end}
        self.add(kind, name, "EQ", {"TapChanger_step": step}, **fields)

    def limit(self, terminal, value, kind="patl", seconds=0, quantity="CurrentLimit"):
        stated = {"limitType" if self.version == 2 else "kind": kind, "acceptableDuration": seconds}
        limit_type = self.add("OperationalLimitType", f"{kind}{seconds}", **stated)
        group = self.add("OperationalLimitSet", f"{terminal}-limits", Terminal=terminal)
        fields = {"value" if self.version == 2 else "normalValue": value}
        fields |= {"OperationalLimitSet": group, "OperationalLimitType": limit_type}
        self.add(quantity, f"{terminal}-{limit_type}", **fields)

    def files(self):
        used = [profile for profile, objects in self.objects.items() if objects]
        return {f"model_{profile}.xml": self._xml(profile).encode() for profile in used}

    def _xml(self, profile):
        home = "http://entsoe.eu/CIM/" if self.version == 2 else "http://iec.ch/TC57/ns/CIM/"
        needed = {"EQ": ["BD"] * bool(self.objects["BD"]), "BD": []}.get(profile, ["EQ"])
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            f'<rdf:RDF xmlns:cim="{NAMESPACES[self.version]}" xmlns:eu="{EUROPEAN[self.version]}"',
            ' xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#"',
            ' xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">',
            f'<md:FullModel rdf:about="urn:uuid:{profile}">',
            f"<md:Model.profile>{home}{PROFILES[profile][self.version - 2]}</md:Model.profile>",
            *(f'<md:Model.DependentOn rdf:resource="urn:uuid:{other}"/>' for other in needed),
            "</md:FullModel>",
        ]
        for name, (kind, fields) in self.objects[profile].items():
            identity = f'ID="_{name}"' if "name" in fields else f'about="#_{name}"'
            lines.append(f"<cim:{kind} rdf:{identity}>")
            lines += [self._attribute(kind, *field) for field in fields.items()]
            lines.append(f"</cim:{kind}>")
        return "\n".join([*lines, "</rdf:RDF>\n"])

    def _attribute(self, kind, key, value):
        owner, _, key = key.rpartition("_")
        prefix = "eu" if key in ("limitType", "kind") else "cim"
        tag = f"{prefix}:{owner or OWNERS.get(key, kind)}.{key}"
        if key in ENUMS:
            return f'<{tag} rdf:resource="{NAMESPACES[self.version]}{ENUMS[key]}.{value}"/>'
        if key[0].isupper():
            return f'<{tag} rdf:resource="#_{value}"/>'
        text = str(value).lower() if isinstance(value, bool) else escape(str(value))
        return f"<{tag}>{text}</{tag}>"

    def save(self, folder):
        (folder / "model.zip").write_bytes(zipped(self.files()))
        return folder / "model.zip"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def small(version=2, node_breaker=False):
    """A slack at A, a line to B, and a transformer to a load at C."""
    cim = Cim(version, node_breaker)
    cim.bus("A", 220)
    cim.bus("B", 220)
    cim.bus("C", 110, lowVoltageLimit=104.5, highVoltageLimit=121)
    cim.machine("G", "A", 80, 226, priority=1)
    cim.line("AB", "A", "B")
    cim.transformer("T", ("B", 225, 0.8, 30), ("C", 115, 0, 0))
    cim.load("Town", "C", 80, 30)
    return cim


def with_border(cim):
    cim.bus("X", 230, border=True)
    cim.bus("Unused", 230, border=True)
    cim.line("BX", "B", "X")
    cim.equipment("EquivalentInjection", "Abroad", "X", {"p": 20, "q": 5})
    return cim
