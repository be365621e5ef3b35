"""What pandapower says of a dispatch. Every reported figure comes from here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.arrays import Floats
from rpd.flow.judge import PandapowerEngine
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.grid.elements import Net
from rpd.reactive.task import Task, deviation
from rpd.stability.eigen import critical_eigenvalues


@dataclass(frozen=True)
class Verdict:
    """Where the flow did not converge, the figures are NaN."""

    settings: Floats
    net: Net
    flows: Flows
    loss_mw: float
    deviation_pu: float
    min_eigenvalue: float | None
    objective: float
    violations: pd.DataFrame

    @property
    def converged(self) -> bool:
        return bool(self.flows.converged[0])

    @property
    def feasible(self) -> bool:
        return self.converged and self.violations.empty


def judge_settings(judge: PandapowerEngine, task: Task, settings: Floats) -> Verdict:
    return verdict_on(task, settings, *judge.solve_one(task.points(settings[None])))


def verdict_on(task: Task, settings: Floats, net: Net, flows: Flows) -> Verdict:
    """Of settings that pandapower has already solved."""
    goal, points = task.goal, task.points(settings[None])
    loss, spread = float(flows.loss_mw[0]), float(deviation(flows, task.load_nodes)[0])
    objective = goal.loss * loss + goal.deviation * spread
    violations, eigenvalue = task.limits.violations(flows), None
    if goal.needs_eigenvalue:
        eigenvalue = float(critical_eigenvalues(task.model, task.fast.solve(points, retry=True))[0])
        objective -= goal.stability * eigenvalue
        least = -np.inf if goal.min_eigenvalue is None else goal.min_eigenvalue
        if least - eigenvalue > TOLERANCE_PU:
            row = ("min_eigenvalue", "network", None, None, None, eigenvalue, least)
            rows = [(*row, least - eigenvalue), *violations.itertuples(index=False, name=None)]
            whole = dict.fromkeys(("index", "bus", "to_bus"), "Int64")
            violations = pd.DataFrame(rows, columns=violations.columns).astype(whole)
    return Verdict(settings, net, flows, loss, spread, eigenvalue, objective, violations)
