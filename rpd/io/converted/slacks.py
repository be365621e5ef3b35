"""Gives each island that is in operation one slack."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rpd.core.graphs import islands
from rpd.grid.dc_links import LINK
from rpd.grid.elements import BRANCH_BUSES, SWITCH_KINDS
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row, Tables

_SWITCHED = SWITCH_KINDS | {"impedance": ""}
_KEPT = (
    *("name", "bus", "vm_pu", "origin_id", "circuit", "slack_weight", LINK),
    *("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
)


@dataclass(frozen=True)
class Candidate:
    table: str
    row: Row
    priority: float = math.inf
    """The lowest is the slack. It is infinite where the file does not ask for it."""


def choose_slacks(tables: Tables, candidates: list[Candidate], remarks: Remarks) -> None:
    """Turn the best candidate of each island into an ext_grid."""
    island, buses = _islands(tables), tables["bus"]
    rivals = defaultdict(list)
    for candidate in candidates:
        if candidate.row["in_service"]:
            rivals[island[candidate.row["bus"]]].append(candidate)
    solved = {island[k] for k, bus in enumerate(buses) if bus.get("start_vm_pu", 0) > 0}
    loads = (row for table in ("load", "ward", "sgen") for row in tables[table])
    loaded = {island[row["bus"]] for row in loads if row["in_service"] and _draws(row)}
    for label, group in rivals.items():
        best = min(group, key=_merit)
        if best.priority == math.inf:
            if label not in loaded or (solved and label not in solved):
                continue
            remarks.add(
                "The file names no slack in service for an island, so its largest generator is "
                "taken: {}.",
                f"'{best.row['name']}'",
            )
        elif sum(rival.priority == best.priority for rival in group) > 1:
            remarks.add(
                "The file names several slacks for an island, and the largest is taken: {}.",
                f"'{best.row['name']}'",
            )
        tables[best.table] = [row for row in tables[best.table] if row is not best.row]
        tables["ext_grid"].append(_as_slack(best.row, buses[best.row["bus"]], remarks))
    if not any(row.get("slack_weight") for row in tables["ext_grid"] + tables["gen"]):
        for row in tables["ext_grid"]:
            row["slack_weight"] = 1.0


def _draws(row: Row) -> bool:
    return bool(row["ps_mw"]) if "ps_mw" in row else bool(row["p_mw"])


def _merit(candidate: Candidate) -> tuple[float, bool, bool, float]:
    row = candidate.row
    # Limits of 9999 MW stand for none, so the output is the surer sign of size.
    return candidate.priority, candidate.table != "gen", LINK in row, -row["p_mw"]


def _as_slack(row: Row, bus: Row, remarks: Remarks) -> Row:
    slack = {
        "slack_weight": 0.0,
        "controllable": True,
        **{key: row[key] for key in _KEPT if key in row},
    }
    if "vm_pu" not in row or "regulated_bus" in row:
        stored = bus.get("start_vm_pu", math.nan)
        slack["vm_pu"] = stored if stored > 0 else row.get("vm_pu", 1.0)
        remarks.add(
            "A slack holds its own bus, although the file does not say so: {}.",
            f"'{row['name']}' at {slack['vm_pu']:.4f} pu",
        )
    if LINK in row:  # its power follows the island
        slack.update(min_p_mw=math.nan, max_p_mw=math.nan)
    angle = bus.get("start_va_degree", math.nan)
    return slack | {"va_degree": 0.0 if math.isnan(angle) else angle, "scheduled_p_mw": row["p_mw"]}


def _islands(tables: Tables) -> list[int]:
    switches = tables["switch"]
    pairs = [(s["bus"], s["element"]) for s in switches if s["et"] == "b" and s["closed"]]
    opened = {(s["et"], s["element"], s["bus"]) for s in switches if not s["closed"]}
    for table, kind in _SWITCHED.items():
        for index, row in enumerate(tables[table]):
            ends = [row[end] for end in BRANCH_BUSES[table] if row["in_service"]]
            ends = [bus for bus in ends if (kind, index, bus) not in opened]
            pairs += [(ends[0], bus) for bus in ends[1:]]
    return islands(len(tables["bus"]), np.array(pairs, dtype=int).reshape(-1, 2)).tolist()
