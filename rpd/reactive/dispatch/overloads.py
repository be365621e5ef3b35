"""Overloads that settings cannot cure. Chasing them costs loss, and breaks other limits.

When no dispatch keeps every limit, an overload that exists at the present settings may stay but
not grow, unless it is cheap to cure.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Stopped
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.optimize.runs import best_run
from rpd.optimize.search import Solution
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.nlp.program import LocalOptimum
from rpd.reactive.nlp.solver import Nlp
from rpd.reactive.problem import DispatchProblem

_CHEAP = 5e-4
"""The share of the objective that may be spent, in all, on curing some of the overloads."""
_SPARE_PU = 0.3 * TOLERANCE_PU
"""Keeps an overload that no control can change from growing by rounding."""


def present_overloads(problem: DispatchProblem, present: Flows | None) -> Floats:
    """For each column of the limits, how far it may stay exceeded."""
    limits = problem.limits
    if present is None:
        return np.zeros(len(limits.names))
    excess = limits.excess(present)[0]
    overloaded = np.isin(limits.names, limits.rating.names) & (excess > TOLERANCE_PU)
    return np.where(overloaded, excess + _SPARE_PU, 0)


def solve_without_harm(
    problem: DispatchProblem, overloads: Floats, method: Method
) -> tuple[DispatchProblem, list[Solution]]:
    """The runs, and the problem that they solve: the given one, or one with room for overloads."""
    if not overloads.any():
        return problem, method.solve(problem)
    capped, nlp = _with_room(problem, overloads), None
    if method.program:
        with suppress(Stopped):
            nlp = _choose(problem, overloads, method)
        if nlp is None:
            return capped, method.solve(capped)
        problem = nlp.problem
    runs = method.solve(problem, nlp=nlp)
    all_capped = np.array_equal(problem.limits.rating.high, capped.limits.rating.high)
    if best_run(runs).feasible or all_capped:
        return problem, runs
    return capped, method.solve(capped, best_run(runs).x)


def _with_room(problem: DispatchProblem, room: Floats) -> DispatchProblem:
    return replace(problem, limits=problem.limits.widened(room))


def _choose(problem: DispatchProblem, overloads: Floats, method: Method) -> Nlp:
    """The program whose relaxation cures all overloads, or else those that are cheap to cure."""

    ratings = np.isin(problem.limits.names, problem.limits.rating.names)

    def left_at(nlp: Nlp, point: LocalOptimum) -> Floats:
        left = np.zeros(len(overloads))
        left[ratings] = (nlp.program.loading_percent(point) - problem.limits.rating.high) / 100
        return np.where((overloads > 0) & (left > TOLERANCE_PU), left, 0)

    strict = method.begin(problem)
    if (utmost := strict.utmost()) is not None and utmost.breach == 0:
        return strict
    capped = method.begin(_with_room(problem, overloads))
    if utmost is None or capped.conceding or capped.relaxed is None or capped.relaxed.breach > 0:
        return capped

    left, budget = left_at(capped, capped.relaxed), _CHEAP * abs(capped.relaxed.cost)
    curable = (overloads > 0) & ((left_at(strict, utmost) == 0) | (left == 0))
    while (curable & (left > 0)).any():
        trial = method.begin(_with_room(problem, np.where(curable, 0, overloads)))
        if trial.relaxed is None:
            break
        if trial.relaxed.cost <= capped.relaxed.cost + budget:
            return trial
        # A cure costs no more than its last bit does, times its size.
        cost = np.zeros(len(left))
        cost[ratings] = trial.program.rating_prices(trial.relaxed) * left[ratings]
        order = np.argsort(cost, kind="stable")
        dear = order[np.cumsum(cost[order]) > budget]
        if not curable[dear].any():
            break
        curable[dear] = False
    # Those that the least loss cures anyway must not come back with the rounding.
    cured = (overloads > 0) & (left == 0)
    return (
        method.begin(_with_room(problem, np.where(cured, 0, overloads))) if cured.any() else capped
    )
