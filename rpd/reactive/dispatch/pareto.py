"""The trade-off between loss and a second objective, by the epsilon-constraint method."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.flow.evaluator import Evaluator
from rpd.grid.controls import device_controls
from rpd.optimize.runs import best_run
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.verified import VerifiedDispatch, verify_dispatch

POINTS = 9


def pareto_front(
    evaluator: Evaluator,
    problem: DispatchProblem,
    method: Method,
    known: Floats,
    *,
    stability: bool,
) -> pd.DataFrame:
    """Feasible, non-dominated dispatches by rising loss, each verified by pandapower.

    The second objective is the critical eigenvalue with `stability`, and otherwise deviation.
    """
    least_loss = Goal(min_eigenvalue=problem.goal.min_eigenvalue)
    other = replace(least_loss, loss=0, stability=float(stability), deviation=float(not stability))
    measured = replace(problem, goal=other)
    dispatches = [verify_dispatch(evaluator.reference, measured, known)]

    def solve(goal: Goal, start: Floats) -> VerifiedDispatch:
        progress.report("Tracing the front", len(dispatches) - 1, POINTS)
        runs = method.quick().solve(replace(problem, goal=goal), start)
        best = best_run(runs)
        dispatches.append(verify_dispatch(evaluator.reference, measured, best.x))
        return dispatches[-1]

    first, last = solve(least_loss, known), solve(other, known)
    # From the far end, so that each point starts from one that already meets its limit. The loss
    # is steep there and flat at its own minimum, so the points begin close together.
    for share in np.linspace(0, 1, POINTS)[1:-1].tolist():
        limit = last.objective + share**2 * (first.objective - last.objective)
        if method.clock.expired() or not (first.feasible and last.feasible):
            break
        bound = {"min_eigenvalue": -limit} if stability else {"max_deviation": limit}
        solve(replace(least_loss, **bound), dispatches[-1].settings)

    front: list[VerifiedDispatch] = []
    for verified in sorted(dispatches, key=lambda v: (v.loss_mw, v.objective)):
        if verified.feasible and (not front or verified.objective < front[-1].objective - 1e-5):
            front.append(verified)
    owners = device_controls(evaluator.controls)
    rows = [
        (v.loss_mw, v.deviation_pu, v.min_eigenvalue, v.settings[owners].tolist()) for v in front
    ]
    table = pd.DataFrame(rows, columns=["loss_mw", "deviation_pu", "min_eigenvalue", "settings"])
    return table if other.needs_eigenvalue else table.drop(columns="min_eigenvalue")
