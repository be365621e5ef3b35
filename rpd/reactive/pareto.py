"""The trade-off between loss and a second objective, by the epsilon-constraint method."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rpd import progress
from rpd.arrays import Floats
from rpd.flow.evaluator import Evaluator
from rpd.optimize.runs import best_run
from rpd.reactive.methods import Method
from rpd.reactive.task import Goal, Task
from rpd.reactive.verdict import Verdict, judge_settings

POINTS = 9


def pareto_front(
    evaluator: Evaluator, task: Task, method: Method, known: Floats, *, stability: bool
) -> pd.DataFrame:
    """Feasible, non-dominated dispatches by rising loss, each verified by pandapower.

    The second objective is the critical eigenvalue with `stability`, and otherwise deviation.
    """
    least_loss = Goal(min_eigenvalue=task.goal.min_eigenvalue)
    other = replace(least_loss, loss=0, stability=float(stability), deviation=float(not stability))
    measured = replace(task, goal=other)
    verdicts = [judge_settings(evaluator.judge, measured, known)]

    def solve(goal: Goal, start: Floats) -> Verdict:
        progress.report("Tracing the front", len(verdicts) - 1, POINTS)
        runs = method.quick().solve(replace(task, goal=goal), start)
        best = best_run(runs)
        verdicts.append(judge_settings(evaluator.judge, measured, best.x))
        return verdicts[-1]

    first, last = solve(least_loss, known), solve(other, known)
    # From the far end, so that each point starts from one that already meets its limit. The loss
    # is steep there and flat at its own minimum, so the points begin close together.
    for share in np.linspace(0, 1, POINTS)[1:-1].tolist():
        limit = last.objective + share**2 * (first.objective - last.objective)
        if method.clock.expired() or not (first.feasible and last.feasible):
            break
        bound = {"min_eigenvalue": -limit} if stability else {"max_deviation": limit}
        solve(replace(least_loss, **bound), verdicts[-1].settings)

    front: list[Verdict] = []
    for verdict in sorted(verdicts, key=lambda v: (v.loss_mw, v.objective)):
        if verdict.feasible and (not front or verdict.objective < front[-1].objective - 1e-5):
            front.append(verdict)
    rows = [(v.loss_mw, v.deviation_pu, v.min_eigenvalue, v.settings.tolist()) for v in front]
    table = pd.DataFrame(rows, columns=["loss_mw", "deviation_pu", "min_eigenvalue", "settings"])
    return table if other.needs_eigenvalue else table.drop(columns="min_eigenvalue")
