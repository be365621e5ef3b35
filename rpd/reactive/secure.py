"""Secure dispatch: optimise, screen, add the violated outages, and repeat."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rpd import progress
from rpd.arrays import Floats
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import PQ, Flows
from rpd.flow.points import Points
from rpd.optimize.search import Solution
from rpd.reactive.methods import Method
from rpd.reactive.task import Task
from rpd.stability.outage_list import NamedOutage

_BINDING_PU = 1e-5
_MOST_CONFIRMED = 40
_COLUMNS = "outage from_bus to_bus status limit element index bus value bound excess_pu confirmed"


def secure_runs(
    task: Task, method: Method, outages: Sequence[NamedOutage], runs: list[Solution]
) -> list[Solution]:
    """From the `runs` that ignore outages, to runs that keep the limits after as many as can be.

    No setting brings back what an outage cuts off, so those that island are left out.
    """
    candidates = [named.outage for named in outages if not named.outage.islanded]
    screen = replace(task, outages=tuple(candidates))
    enforced = np.zeros(len(candidates), bool)
    given_up = enforced.copy()
    plain = runs
    best = min(runs, key=lambda run: run.rank)
    if not best.feasible:
        return runs

    thorough = True  # whether `runs` come from the full method
    while not method.clock.expired():
        progress.report("Securing outages", int(enforced.sum()), None)
        after = screen.after_outages(best.x, retry=True)
        failing = np.flatnonzero(enforced & (after > 0))
        if (new := (after > 0) & ~enforced & ~given_up).any():
            enforced |= new
        elif failing.size:
            # They cannot all be kept. The worst go first, since they distort the rest.
            worst = failing[np.argsort(-after[failing], kind="stable")]
            worst = worst[: max(math.ceil(len(worst) / 3), int(np.isinf(after[worst]).sum()))]
            enforced[worst], given_up[worst] = False, True
        elif thorough:
            break
        thorough = not (new.any() or failing.size)
        kept = tuple(outage for outage, wanted in zip(candidates, enforced, strict=True) if wanted)
        solver = method if thorough else method.quick()
        runs = solver.solve(replace(task, outages=kept), best.x) if kept else plain
        best = min(runs, key=lambda run: run.rank)
    return runs


def outage_table(
    evaluator: Evaluator, task: Task, outages: Sequence[NamedOutage], settings: Floats
) -> pd.DataFrame:
    """Each outage's tightest limit at `settings`, worst first. pandapower redoes the worst."""
    rows = []
    for number, named in enumerate(outages):
        progress.report("Screening the result", number, len(outages))
        points = Points(settings=settings[None], outages=[named.outage])
        rows.append(_row(task, named, task.engine.solve(points, retry=True), confirmed=False))
    order = ("diverged", "violated", "binding", "islanded", "secure")

    def worst_first(k: int) -> tuple[int, float]:
        return order.index(rows[k]["status"]), -rows[k].get("excess_pu", 0)

    ranked = sorted(range(len(rows)), key=worst_first)
    for status in order[:3]:
        for k in [k for k in ranked if rows[k]["status"] == status][:_MOST_CONFIRMED]:
            points = Points(settings=settings[None], outages=[outages[k].outage])
            rows[k] = _row(task, outages[k], evaluator.judge.solve(points), confirmed=True)
    table = pd.DataFrame([rows[k] for k in sorted(ranked, key=worst_first)])
    whole = dict.fromkeys(("from_bus", "to_bus", "index", "bus"), "Int64")
    return table.reindex(columns=_COLUMNS.split()).astype(whole)


def _row(task: Task, named: NamedOutage, flows: Flows, *, confirmed: bool) -> dict:
    row = {"outage": named.name, "from_bus": named.from_bus, "to_bus": named.to_bus}
    row |= {"status": "islanded" if named.outage.islanded else "diverged", "confirmed": confirmed}
    limits = task.outage_limits
    excess = np.nan_to_num(limits.excess(flows)[0], nan=-np.inf)
    if not flows.converged[0] or not np.isfinite(excess).any():
        return row
    # A set-point at its limit is there with or without the outage, and says nothing about it.
    held = np.tile(flows.batch.kind[0, task.model.bus_node] != PQ, 2)
    excess[: len(held)][held & (excess[: len(held)] <= TOLERANCE_PU)] = -1
    worst = int(excess.argmax())
    limit, element, index, bus, _, value, bound = limits.describe(flows, 0, worst)
    if not named.outage.islanded:
        near = "binding" if excess[worst] > -_BINDING_PU else "secure"
        row["status"] = "violated" if excess[worst] > TOLERANCE_PU else near
    place = {"limit": limit, "element": element, "index": index, "bus": bus}
    return row | place | {"value": value, "bound": bound, "excess_pu": excess[worst]}
