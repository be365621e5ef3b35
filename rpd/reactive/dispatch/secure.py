"""Secure dispatch: optimise, screen, add the violated outages, and repeat."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Bools, Floats
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import BINDING_PU, TOLERANCE_PU
from rpd.flow.model import PQ, Flows
from rpd.flow.points import Points
from rpd.optimize.runs import best_run
from rpd.optimize.search import Solution
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.problem import DispatchProblem
from rpd.stability.outage_list import NamedOutage

_MOST_CONFIRMED = 40
_SECOND_CHANCES = 5
_COLUMNS = "name from_bus to_bus status limit element index bus value bound excess_pu confirmed"


def secure_runs(
    problem: DispatchProblem, method: Method, outages: Sequence[NamedOutage], runs: list[Solution]
) -> list[Solution]:
    """From the `runs` that ignore outages, to runs that keep the limits after as many as can be.

    No setting brings back what an outage cuts off, so those that island are left out.
    """
    candidates = [named.outage for named in outages if not named.outage.islanded]
    screen = replace(problem, outages=tuple(candidates))
    if not best_run(runs).feasible:
        return runs

    def enforce(
        wanted: Bools, solver: Method, runs: list[Solution]
    ) -> tuple[list[Solution], Floats]:
        """Add outages as they are violated, until none of those `wanted` is new."""
        enforced = wanted & ever_violated
        while True:
            progress.report(f"Securing against {enforced.sum()} outages")
            kept = tuple(candidates[k] for k in np.flatnonzero(enforced))
            runs = solver.solve(replace(problem, outages=kept), best_run(runs).x) if kept else plain
            after = screen.after_outages(best_run(runs).x, retry=True)
            ever_violated[after > 0] = True
            if method.clock.expired() or not (wanted & ~enforced & (after > 0)).any():
                return runs, np.where(wanted, after, 0)
            enforced = wanted & ever_violated

    plain, quick = runs, method.quick()
    ever_violated = screen.after_outages(best_run(runs).x, retry=True) > 0
    wanted, given_up = np.ones(len(candidates), bool), []
    runs, after = enforce(wanted, quick, runs)
    while after.any() and not method.clock.expired():
        # They cannot all be kept. The worst go first, since they distort the rest.
        count = max(math.ceil(np.count_nonzero(after) / 3), np.isinf(after).sum())
        worst = np.argsort(-after, kind="stable")[:count]
        wanted[worst] = False
        given_up += worst[np.isfinite(after[worst])].tolist()
        runs, after = enforce(wanted, quick, runs)

    # Those given up last may have conflicted only with outages that were given up too.
    for k in given_up[::-1][:_SECOND_CHANCES] if len(given_up) > 1 else ():
        if method.clock.expired():
            break
        wanted[k] = True
        trial, after = enforce(wanted, quick, runs)
        wanted[k] = not after.any() and best_run(trial).feasible
        runs = trial if wanted[k] else runs

    if method.clock.expired():
        return runs
    thorough, after = enforce(wanted, method, runs)
    return thorough if best_run(thorough).feasible and not after.any() else runs


def outage_table(
    evaluator: Evaluator, problem: DispatchProblem, outages: Sequence[NamedOutage], settings: Floats
) -> pd.DataFrame:
    """Each outage's tightest limit at `settings`, worst first. pandapower redoes the worst."""
    rows = []
    for number, named in enumerate(outages):
        progress.report("Screening the result", number, len(outages))
        points = Points(settings=settings[None], outages=[named.outage])
        rows.append(_row(problem, named, problem.engine.solve(points, retry=True), confirmed=False))
    order = ("diverged", "violated", "binding", "islanded", "ok")

    def worst_first(k: int) -> tuple[int, float]:
        return order.index(rows[k]["status"]), -rows[k].get("excess_pu", 0)

    ranked = sorted(range(len(rows)), key=worst_first)
    for status in order[:3]:
        for k in [k for k in ranked if rows[k]["status"] == status][:_MOST_CONFIRMED]:
            points = Points(settings=settings[None], outages=[outages[k].outage])
            rows[k] = _row(problem, outages[k], evaluator.reference.solve(points), confirmed=True)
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
    held = voltages[np.tile(flows.batch.kind[0, problem.model.bus_node] != PQ, 2)]
    excess[held[excess[held] <= TOLERANCE_PU]] = -1
    worst = int(excess.argmax())
    limit, element, index, bus, _, value, bound = limits.describe(flows, 0, worst)
    if not named.outage.islanded:
        near = "binding" if excess[worst] > -BINDING_PU else "ok"
        row["status"] = "violated" if excess[worst] > TOLERANCE_PU else near
    place = {"limit": limit, "element": element, "index": index, "bus": bus}
    return row | place | {"value": value, "bound": bound, "excess_pu": excess[worst]}
