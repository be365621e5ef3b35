"""The operational limits of branches and buses."""

import math
from collections import defaultdict
from collections.abc import Iterator

from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row

PERMANENT = math.inf
_NO_LIMIT = 99_999  # what exporters write, in A or MVA, where there is none
_KINDS = ("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit", "VoltageLimit")


class OperationalLimits:
    def __init__(self, topology: CimTopology, remarks: Remarks) -> None:
        self._topology, self._remarks = topology, remarks
        model = topology.model
        self._at: dict[CimObject, list[CimObject]] = defaultdict(list)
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
        for limit, kind, value in self._values(terminal):
            if limit.kind == "VoltageLimit" or value >= _NO_LIMIT:
                continue
            if kind == "patl":
                seconds = PERMANENT
            elif kind == "tatl":
                limit_type = self._topology.model.need(limit, "OperationalLimitType")
                seconds = limit_type.number("acceptableDuration", 0)
            else:
                continue  # thresholds for warnings and for tripping
            if limit.kind == "ActivePowerLimit":
                equipment = self._topology.model.need(terminal, "ConductingEquipment")
                self._remarks.add("Limits on active power are not checked: {}.", equipment)
                continue
            mva = math.sqrt(3) * kv * value / 1e3 if limit.kind == "CurrentLimit" else value
            found[seconds] = min(mva, found.get(seconds, math.inf))
        return found

    def only_in_mva(self, terminals: list[CimObject]) -> bool:
        kinds = {limit.kind for terminal in terminals for limit in self._at.get(terminal, ())}
        return "ApparentPowerLimit" in kinds and "CurrentLimit" not in kinds

    def bound_voltages(self, buses: list[Row]) -> None:
        """The limits at a bus's terminals, or else those of its voltage level."""
        topology = self._topology
        stated: dict[tuple[int | None, str], list[float]] = defaultdict(list)
        for terminal in self._at:
            for limit, kind, value in self._values(terminal):
                if limit.kind == "VoltageLimit":
                    stated[topology.bus_of(terminal), kind].append(value)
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
            limit_type = self._topology.model.need(limit, "OperationalLimitType")
            kind = limit_type.fields.get("kind") or limit_type.fields.get("limitType")
            value = limit.number("value" if "value" in limit.fields else "normalValue", math.nan)
            if value > 0:
                yield limit, kind or limit_type.name.lower(), value


def emergency_columns(ends: list[tuple[dict[float, float], float]]) -> Row:
    """From the ratings at each end, and the MVA that are 100 % there.

    Rating B is the temporary limit that may last longest, and C the one that may last least.
    """
    durations = sorted({seconds for ratings, _ in ends for seconds in ratings} - {PERMANENT})
    if not durations:
        return {}

    def percent(seconds: float) -> float:
        # An end bears for a short time what it bears for longer.
        bearable = [
            max(mva for lasting, mva in ratings.items() if lasting >= seconds) / full
            for ratings, full in ends
            if ratings and max(ratings) >= seconds
        ]
        return 100 * min(bearable)

    return {"rate_b_percent": percent(durations[-1]), "rate_c_percent": percent(durations[0])}
