"""How a dispatch stands after each outage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Bools, Floats
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import BINDING_PU, TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.reactive.problem import DispatchProblem, held_voltages
from rpd.security.outage_list import NamedOutage

_MOST_CONFIRMED = 40
"""Of each status. Each takes pandapower as long as a hundred outages take the fast engine."""
_COLUMNS = "name from_bus to_bus status limit element index bus value bound excess_pu confirmed"


def violated_outages(
    problem: DispatchProblem, outages: Sequence[NamedOutage], settings: Floats
) -> tuple[Bools, Bools]:
    """Those that break a voltage limit or a rating, or have no solution; and those that break any.

    The first are what `rpd contingency` calls violated or diverged.
    """
    limits = problem.outage_limits
    reactive = np.isin(limits.names, limits.reactive.names)
    every = replace(problem, outages=tuple(named.outage for named in outages), outage_room=None)
    violated = np.zeros((2, len(outages)), bool)
    for first, flows, excess in every.outage_excess(settings, retry=True):
        progress.report("Screening", first, len(outages))
        beyond = (excess > TOLERANCE_PU) | ~flows.converged[:, None]
        violated[:, first : first + len(excess)] = (
            beyond[:, ~reactive].any(axis=1),
            beyond.any(axis=1),
        )
    violated &= [not named.outage.islanded for named in outages]
    return violated[0], violated[1]


def outage_table(
    evaluator: Evaluator,
    problem: DispatchProblem,
    outages: Sequence[NamedOutage],
    settings: Floats,
    *,
    confirm_ok: bool = False,
) -> pd.DataFrame:
    """Each outage's tightest limit at `settings`, worst first. pandapower redoes the worst."""
    every = replace(problem, outages=tuple(named.outage for named in outages), outage_room=None)
    rows = []
    for first, flows, excess in every.outage_excess(settings, retry=True):
        progress.report("Screening the result", first, len(outages))
        for k in range(len(excess)):
            rows.append(_row(problem, outages[first + k], flows[k], confirmed=False))
    order = ("diverged", "violated", "binding", "islanded", "ok")

    def worst_first(k: int) -> tuple[int, float]:
        return order.index(rows[k]["status"]), -rows[k].get("excess_pu", 0)

    intact = problem.before_outages(settings)
    ranked = sorted(range(len(rows)), key=worst_first)
    for status in (*order[:3], "ok") if confirm_ok else order[:3]:
        for k in [k for k in ranked if rows[k]["status"] == status][:_MOST_CONFIRMED]:
            points = replace(intact, outages=[outages[k].outage])
            flows = evaluator.reference.solve(points, q_limits=problem.q_limits)
            rows[k] = _row(problem, outages[k], flows, confirmed=True)
    table = pd.DataFrame([rows[k] for k in sorted(ranked, key=worst_first)])
    whole = dict.fromkeys(("from_bus", "to_bus", "index", "bus"), "Int64")
    return table.reindex(columns=_COLUMNS.split()).astype(whole)


def _row(problem: DispatchProblem, named: NamedOutage, flows: Flows, *, confirmed: bool) -> dict:
    row = {"name": named.name, "from_bus": named.from_bus, "to_bus": named.to_bus}
    row |= {"status": "islanded" if named.outage.islanded else "diverged", "confirmed": confirmed}
    limits = problem.outage_limits
    excess = np.nan_to_num(limits.excess(flows)[0], nan=-np.inf)
    if not flows.converged[0] or not np.isfinite(excess).any():
        return row
    # A set-point at its limit is there with or without the outage, and says nothing about it.
    voltages = np.flatnonzero(np.isin(limits.names, limits.voltage.names))
    set_points = held_voltages(problem.model, flows.batch)[problem.model.bus_node]
    held = voltages[np.tile(np.isfinite(set_points), 2)]
    excess[held[excess[held] <= TOLERANCE_PU]] = -1
    worst = int(excess.argmax())
    limit, element, index, bus, _, value, bound = limits.describe(flows, 0, worst)
    if not named.outage.islanded:
        near = "binding" if excess[worst] > -BINDING_PU else "ok"
        row["status"] = "violated" if excess[worst] > TOLERANCE_PU else near
    place = {"limit": limit, "element": element, "index": index, "bus": bus}
    return row | place | {"value": value, "bound": bound, "excess_pu": excess[worst]}
