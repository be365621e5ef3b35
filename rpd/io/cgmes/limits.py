"""The operational limits of branches and buses."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rpd.core.notes import Info
from rpd.errors import counted, listed
from rpd.grid.ratings import EMERGENCY_COLUMNS, end_column
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row

PERMANENT = math.inf
_NO_LIMIT = 99_999  # what exporters write, in A or MVA, where there is none
_RATINGS = ("CurrentLimit", "ApparentPowerLimit")
_KINDS = (*_RATINGS, "ActivePowerLimit", "VoltageLimit")
_THRESHOLD = "for warnings or tripping"
_BETWEEN = "for durations between the longest and the shortest"


class RatedEnd(NamedTuple):
    terminal: CimObject
    side: str
    """As pandapower calls it; empty for a switch, whose ends carry the same current."""
    kv: float
    mva: float
    """The rating that the net states for the branch or winding."""


class OperationalLimits:
    """Keeps track of the limits that have been taken, so that `notes` can count the rest."""

    def __init__(self, topology: CimTopology, remarks: Remarks) -> None:
        self._topology, self._remarks = topology, remarks
        model = topology.model
        self._at: dict[CimObject, list[CimObject]] = defaultdict(list)
        self._taken: set[CimObject] = set()
        for limit in model.all(*_KINDS):
            group = model.get(limit, "OperationalLimitSet")
            if terminal := model.get(group, "Terminal"):
                self._at[terminal].append(limit)
            elif equipment := model.get(group, "Equipment"):
                terminals = topology.terminals(equipment)
                # One current cannot hold for windings of different voltages.
                for terminal in terminals[: 1 if equipment.kind == "PowerTransformer" else None]:
                    self._at[terminal].append(limit)

    def ratings(self, terminal: CimObject, kv: float) -> dict[float, float]:
        """In MVA at `kv`, by the seconds for which each may last."""
        found: dict[float, float] = {}
        for _, seconds, mva in self._ratings(terminal, kv):
            found[seconds] = min(mva, found.get(seconds, math.inf))
        return found

    def _ratings(self, terminal: CimObject, kv: float) -> Iterator[tuple[CimObject, float, float]]:
        for limit, kind, value in self._values(terminal):
            if limit.kind in _RATINGS and value < _NO_LIMIT and kind in ("patl", "tatl"):
                seconds = self._type(limit).number("acceptableDuration", 0)
                mva = math.sqrt(3) * kv * value / 1e3 if limit.kind == "CurrentLimit" else value
                yield limit, PERMANENT if kind == "patl" else seconds, mva

    def rating_columns(self, ends: Sequence[RatedEnd]) -> Row:
        """The unit of a branch's ratings, those of each end, and its emergency ratings.

        Rating B is the temporary limit that may last longest, and C the one that may last least.
        """
        limits = [own for end in ends for own in self._ratings(end.terminal, end.kv)]
        if not limits:
            return {}
        durations = sorted({seconds for _, seconds, _ in limits} - {PERMANENT})
        emergency = {"B": durations[-1], "C": durations[0]} if durations else {}
        chosen = (PERMANENT, *emergency.values())
        self._taken.update(limit for limit, seconds, _ in limits if seconds in chosen)
        columns = self._unit(limits, ends[0].terminal)

        stated = [self.ratings(end.terminal, end.kv) for end in ends]
        normal = [own.get(PERMANENT, end.mva) for own, end in zip(stated, ends, strict=True)]
        # Of two ends, one without limits is not rated. A third winding keeps its rated power.
        bare = len(ends) == 2 and any(PERMANENT in own for own in stated)
        rated = [bool(own) or not bare for own in stated]
        for end, mva, has_one in zip(ends, normal, rated, strict=True):
            if end.side and not (has_one and math.isclose(mva, end.mva)):
                columns[end_column("A", end.side)] = 100 * mva / end.mva * has_one
        for letter, seconds in emergency.items():
            bearable = np.array([_bearable(own, seconds) for own in stated])
            whole = np.nanmin(100 * bearable / [end.mva for end in ends])
            columns[EMERGENCY_COLUMNS[letter]] = whole
            each = 100 * bearable / normal
            if ends[0].side and not np.allclose(each[rated], whole):
                sides = (end_column(letter, end.side) for end in ends)
                columns.update(zip(sides, each, strict=True))
        return columns

    def _unit(self, limits: list[tuple[CimObject, float, float]], terminal: CimObject) -> Row:
        """A branch has one unit: that of its lowest permanent limit."""
        if len({limit.kind for limit, *_ in limits}) > 1:
            self._remarks.add(
                "These have limits both in A and in MVA. The lowest is checked in its own unit, "
                "and the others as they amount to at nominal voltage: {}.",
                self._topology.model.need(terminal, "ConductingEquipment"),
            )
        lowest, *_ = min(limits, key=lambda own: (-own[1], own[2]))
        return {"rating_is_mva": True} if lowest.kind == "ApparentPowerLimit" else {}

    def notes(self) -> list[str]:
        """How many limits have not been taken, by the reason, and where."""
        model, left = self._topology.model, defaultdict(list)
        for limit in model.all(*_KINDS):
            if limit not in self._taken and 0 < abs(_value(limit)) < _NO_LIMIT:
                group = model.get(limit, "OperationalLimitSet")
                owner = model.get(group, "Terminal", "ConductingEquipment")
                owner = owner or model.get(group, "Equipment")
                left[self._reason(limit, owner)].append(str(owner or limit))
        notes = []
        for reason, owners in left.items():
            places = listed(dict.fromkeys(owners), 3)
            text = f"Not checked: {counted(len(owners), 'limit')} {reason}, of {places}."
            notes.append(Info(text) if reason in (_THRESHOLD, _BETWEEN) else text)
        return notes

    def _reason(self, limit: CimObject, owner: CimObject | None) -> str:
        kind = self._kind(limit)
        if kind in ("patlt", "tc", "tct", "warningVoltage", "alarmVoltage"):
            return _THRESHOLD
        if limit.kind == "ActivePowerLimit":
            return "on active power"
        if limit.kind == "VoltageLimit":
            return "on voltage, of an unknown type or value"
        if kind not in ("patl", "tatl") or _value(limit) < 0:
            return "of an unknown type or with a negative value"
        terminals = self._topology.terminals(owner) if owner else []
        others = (own for terminal in terminals for own in self._at.get(terminal, ()))
        if kind == "tatl" and any(own in self._taken and own.kind in _RATINGS for own in others):
            return _BETWEEN
        return "on what is no branch between two buses"

    def bound_voltages(self, buses: list[Row]) -> None:
        """The limits at a bus's terminals, or else those of its voltage level."""
        topology = self._topology
        stated: dict[tuple[int, str], list[float]] = defaultdict(list)
        for terminal in self._at:
            for limit, kind, value in self._values(terminal):
                bus = topology.bus_of(terminal)
                of_bus = limit.kind == "VoltageLimit" and kind in ("lowVoltage", "highVoltage")
                if of_bus and bus is not None and value < 2 * topology.kv[bus]:
                    stated[bus, kind].append(value)
                    self._taken.add(limit)
        for bus, (row, node) in enumerate(zip(buses, topology.nodes, strict=True)):
            level = topology.voltage_level(node)
            for column, kind, tightest in (("min_vm_pu", "low", max), ("max_vm_pu", "high", min)):
                general = level.number(f"{kind}VoltageLimit", math.nan) if level else math.nan
                pu = tightest(stated.get((bus, f"{kind}Voltage"), [general])) / topology.kv[bus]
                row[column] = round(pu, 10) if 0 < pu < 2 else math.nan
            if row["min_vm_pu"] >= row["max_vm_pu"]:
                row.update(min_vm_pu=math.nan, max_vm_pu=math.nan)
                self._remarks.add(
                    "The voltage limits of {} leave no range, and are not used.", node
                )

    def _values(self, terminal: CimObject) -> Iterator[tuple[CimObject, str, float]]:
        for limit in self._at.get(terminal, ()):
            if (value := _value(limit)) > 0:
                yield limit, self._kind(limit), value

    def _type(self, limit: CimObject) -> CimObject:
        return self._topology.model.need(limit, "OperationalLimitType")

    def _kind(self, limit: CimObject) -> str:
        """The kind is a European extension. Without it, a type's other attributes tell."""
        own = self._type(limit)
        if kind := own.fields.get("kind") or own.fields.get("limitType"):
            return kind
        if own.name.lower() in ("patl", "tatl", "patlt", "tc", "tct"):
            return own.name.lower()
        if limit.kind == "VoltageLimit":
            return f"{own.fields.get('direction')}Voltage"
        if own.flag("isInfiniteDuration", False):
            return "patl"
        return "tatl" if own.number("acceptableDuration", 0) > 0 else ""


def _value(limit: CimObject) -> float:
    return limit.number("value" if "value" in limit.fields else "normalValue", math.nan)


def _bearable(ratings: dict[float, float], seconds: float) -> float:
    """An end bears for a short time what it bears for longer."""
    return max((mva for lasting, mva in ratings.items() if lasting >= seconds), default=math.nan)
