"""The DC links of a CGMES model: which converters belong together, and what each one draws."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import networkx as nx

from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.dc_grid import EARTH, Converter, DcLine, solve_dc_grid
from rpd.io.converted.remarks import Remarks

KINDS = ("VsConverter", "CsConverter")
RATINGS = ("minP", "maxP", "minUdc", "maxUdc", "maxIdc", "maxValveCurrent")
_CONDUCTORS = ("DCLineSegment", "DCSeriesDevice", "DCSwitch", "DCBreaker", "DCDisconnector")
_HOLD_VOLTAGE = ("udc", "dcVoltage")
_POLARITIES = {"positive": 0, "middle": 1, "negative": 2}
_SAME_POWER = 0.05  # a converter that ends further from its stated MW gets a note


@dataclass(frozen=True)
class ConverterPower:
    """What a converter draws from the AC network."""

    mw: float
    link: str | None = None
    """The name of its link, if it runs together with other converters."""


class DcNetwork:
    def __init__(self, topology: CimTopology, remarks: Remarks) -> None:
        self._topology, self._model, self._remarks = topology, topology.model, remarks
        self._terminals: dict[CimObject, list[CimObject]] = defaultdict(list)
        for terminal in self._model.all("ACDCConverterDCTerminal", "DCTerminal"):
            if owner := self._model.get(terminal, "DCConductingEquipment"):
                self._terminals[owner].append(terminal)
        self._numbers: dict[str, int] = {}
        grounds = [ground for ground in self._model.all("DCGround") if self._is_closed(ground)]
        self._earthed = {self._key(t): g for g in grounds for t in self._terminals[g]}
        self._uses = Counter(self._key(t) for own in self._terminals.values() for t in own)

    def exchanges(self) -> dict[CimObject, ConverterPower]:
        """For each converter that is connected."""
        found: dict[CimObject, ConverterPower] = {}
        labels: Counter[str] = Counter()
        for built in self._grids([*self._model.all(*KINDS), *self._model.all(*_CONDUCTORS)]):
            converters = [part for part in built if part.kind in KINDS]
            connected = [one for one in converters if self._is_connected(one)]
            if len(converters) == 1:
                found |= {one: self._alone(one) for one in connected}
                continue
            running = [part for part in built if part.kind not in KINDS or part in connected]
            for grid in self._grids([part for part in running if self._is_closed(part)]):
                if len(ends := [part for part in grid if part.kind in KINDS]) > 1:
                    label = " - ".join(end.name for end in ends)
                    labels[label] += 1
                    label += f" ({labels[label]})" if labels[label] > 1 else ""
                    drawn = zip(ends, self._balanced(ends, grid), strict=True)
                    found |= {end: ConverterPower(mw, label) for end, mw in drawn}
            for one in (one for one in connected if one not in found):
                found[one] = ConverterPower(0.0)
                self._remarks.add(
                    "These converters carry no active power, as the rest of their DC link is "
                    "disconnected: {}.",
                    one,
                )
        return found

    def _key(self, terminal: CimObject) -> str:
        fields = terminal.fields
        return fields.get("DCNode") or fields.get("DCTopologicalNode") or terminal.id

    def _is_connected(self, converter: CimObject) -> bool:
        terminals = self._topology.terminals(converter)
        return bool(terminals) and all(map(self._topology.is_connected, terminals))

    def _is_closed(self, part: CimObject) -> bool:
        connected = all(terminal.flag("connected", True) for terminal in self._terminals[part])
        return connected and part.flag("inService", True) and not part.flag("open", False)

    def _grids(self, parts: list[CimObject]) -> list[list[CimObject]]:
        """The parts that are joined otherwise than through earth, in the order given."""
        graph: nx.Graph = nx.Graph()
        graph.add_nodes_from(range(len(parts)))
        for k, part in enumerate(parts):
            keys = [self._key(terminal) for terminal in self._terminals[part]]
            graph.add_edges_from((k, key) for key in keys if key not in self._earthed)
        places = (
            sorted(k for k in own if isinstance(k, int)) for own in nx.connected_components(graph)
        )
        return [[parts[k] for k in own] for own in places]

    def _nodes(self, part: CimObject) -> tuple[int, int]:
        """Its two nodes, the higher first. Models often leave out a converter's return to earth."""

        def rank(terminal: CimObject) -> tuple[int, bool, float]:
            polarity = _POLARITIES.get(terminal.fields.get("polarity", ""), 1)
            earthed = self._key(terminal) in self._earthed
            return polarity, earthed, terminal.number("sequenceNumber", 0)

        nodes = []
        for key in map(self._key, sorted(self._terminals[part], key=rank)):
            if key in self._earthed or (part.kind in KINDS and self._uses[key] == 1):
                nodes.append(EARTH)
            else:
                nodes.append(self._numbers.setdefault(key, len(self._numbers)))
        return (nodes[0], nodes[-1]) if len(nodes) > 1 else ([*nodes, EARTH][0], EARTH)

    def _alone(self, converter: CimObject) -> ConverterPower:
        self._remarks.add(
            "The other end of their DC link is not in the model, so these converters exchange "
            "their stated power, whatever happens there: {}.",
            converter,
        )
        mw = _scheduled_mw(converter)
        if not mw and converter.fields.get("pPccControl") in (*_HOLD_VOLTAGE, "dcCurrent"):
            (terminal,) = self._topology.terminals(converter)
            solved = self._model.children(terminal, "SvPowerFlow", "Terminal")
            mw = solved[0].number("p", 0) if solved else mw
        return ConverterPower(mw)

    def _balanced(self, ends: list[CimObject], grid: list[CimObject]) -> list[float]:
        """The MW that each converter of one running grid draws."""
        converters = [self._converter(end) for end in ends]
        if not any(converter.holds == "kv" for converter in converters):
            k = min(range(len(ends)), key=lambda k: _claim_to_its_power(ends[k]))
            converters[k] = replace(converters[k], holds="kv", setting=_dc_kv(ends[k]))
            self._remarks.add(
                "No converter of their DC link is set to hold its voltage, so these do, and "
                "balance it: {}.",
                ends[k],
            )
        lines = [
            DcLine(*self._nodes(part), self._ohm(part)) for part in grid if part.kind not in KINDS
        ]
        holding = [k for k, converter in enumerate(converters) if converter.holds == "kv"]
        known = all(converters[k].setting > 0 for k in holding)
        if known and (states := solve_dc_grid(converters, lines)):
            drawn = [state.drawn_mw for state in states]
        else:
            drawn = [_scheduled_mw(end) for end in ends]
            drawn[holding[0]] += sum(c.idle_mw for c in converters) - sum(drawn)
            self._remarks.add(
                "The DC voltages and resistances give no state of its link, so {} balances the "
                "stated powers with idle losses only. Check targetUdc and the DC lines.",
                ends[holding[0]],
            )
        for k in holding:
            stated = _scheduled_mw(ends[k])
            if stated and abs(drawn[k] - stated) > _SAME_POWER * abs(stated):
                self._remarks.add(
                    "These converters balance their DC link, and so draw other than is stated: {}.",
                    f"{ends[k]} {drawn[k]:.1f} MW for {stated:g}",
                )
        return drawn

    def _ohm(self, conductor: CimObject) -> float:
        if conductor.fields.get("resistance"):
            return conductor.number("resistance")
        if per_km := self._model.get(conductor, "PerLengthParameter"):
            return per_km.number("resistance", 0) * conductor.number("length", 0)
        if conductor.kind == "DCLineSegment":
            self._remarks.add("These have no resistance, and so no loss: {}.", conductor)
        return 0.0

    def _converter(self, end: CimObject) -> Converter:
        mode = end.fields.get("pPccControl", "")
        converter = Converter(
            *self._nodes(end),
            "mw",
            _scheduled_mw(end),
            idle_mw=end.number("idleLoss", 0),
            mw_per_ka=end.number("switchingLoss", 0) * 1e3,
            ohm=end.number("resistiveLoss", 0),
        )
        if mode in _HOLD_VOLTAGE:
            return replace(converter, holds="kv", setting=_dc_kv(end))
        if mode == "dcCurrent":
            ka = _directed(end, end.number("targetIdc") / 1e3)
            return replace(converter, holds="ka", setting=ka)
        if "Droop" in mode:
            self._remarks.add("The droop of power by DC voltage is not followed: {}.", end)
        return converter


def _scheduled_mw(converter: CimObject) -> float:
    """Its target if it holds its power, or else the power that the SSH profile starts from."""
    mode = converter.fields.get("pPccControl", "")
    target, start = converter.number("targetPpcc", math.nan), converter.number("p", math.nan)
    if mode.startswith(("pPcc", "activePower")) and not math.isnan(target):
        return _directed(converter, target)
    stated = [mw for mw in (start, target) if not math.isnan(mw)] or [converter.number("p")]
    return _directed(converter, stated[0] or stated[-1])


def _directed(converter: CimObject, value: float) -> float:
    """Exporters differ in whether an inverter's power or current has a sign."""
    return -abs(value) if converter.fields.get("operatingMode") == "inverter" else value


def _dc_kv(converter: CimObject) -> float:
    """The DC voltage that it is to hold, has been solved at or is rated for; 0 if none is given."""
    stated = (abs(converter.number(key, 0)) for key in ("targetUdc", "udc", "ratedUdc"))
    return next((kv for kv in stated if kv), 0.0)


def _claim_to_its_power(converter: CimObject) -> tuple[bool, bool, float]:
    """The converter with the least gives up its power: one with a droop, none, or an inverter."""
    mode, mw = converter.fields.get("pPccControl", ""), _scheduled_mw(converter)
    return "Droop" not in mode and mode != "phasePcc", mw != 0, mw


def drawn_mvar(converter: CimObject, mw: float) -> float:
    """What a converter that holds no voltage draws, when it draws these MW."""
    mode, stated = converter.fields.get("qPccControl"), converter.number("q", 0)
    if mode == "reactivePcc":
        return converter.number("targetQpcc", stated)
    if (
        mode == "powerFactorPcc"
        and 0 < abs(factor := converter.number("targetPowerFactor", 0)) <= 1
    ):
        return math.copysign(mw * math.tan(math.acos(abs(factor))), stated or factor)
    if converter.kind != "CsConverter":
        return stated
    # The Mvar of a bridge go with its power, and are never zero.
    if stated:
        start = converter.number("p", 0)
        return stated * abs(mw / start) if start else stated * bool(mw)
    degrees = converter.number("targetAlpha" if mw > 0 else "targetGamma", 0)
    return abs(mw * math.tan(math.radians(degrees)))
