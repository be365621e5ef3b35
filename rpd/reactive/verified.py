"""What pandapower says of a dispatch. Its loss, voltages and violations come from here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.flow.reference.engine import PandapowerEngine
from rpd.grid.elements import Net
from rpd.reactive.problem import DispatchProblem, deviation
from rpd.stability.eigen import critical_eigenvalues


@dataclass(frozen=True)
class VerifiedDispatch:
    """Settings with pandapower's solution. Where that did not converge, the figures are NaN."""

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


def verify_dispatch(
    reference: PandapowerEngine, problem: DispatchProblem, settings: Floats
) -> VerifiedDispatch:
    return read_dispatch(problem, settings, *reference.solve_one(problem.points(settings[None])))


def read_dispatch(
    problem: DispatchProblem, settings: Floats, net: Net, flows: Flows
) -> VerifiedDispatch:
    """The verified dispatch for settings that pandapower has already solved."""
    goal, points = problem.goal, problem.points(settings[None])
    loss, spread = float(flows.loss_mw[0]), float(deviation(flows, problem.load_nodes)[0])
    objective = goal.loss * loss + goal.deviation * spread
    objective += sum(float(term.value(settings[None], flows)[0]) for term in goal.terms)
    violations, eigenvalue = problem.limits.violations(flows), None
    if goal.needs_eigenvalue:
        eigenvalue = float(
            critical_eigenvalues(problem.model, problem.fast.solve(points, retry=True))[0]
        )
        objective -= goal.stability * eigenvalue
        least = -np.inf if goal.min_eigenvalue is None else goal.min_eigenvalue
        if least - eigenvalue > TOLERANCE_PU:
            violations = with_shortfall(violations, "min_eigenvalue", eigenvalue, least)
    return VerifiedDispatch(settings, net, flows, loss, spread, eigenvalue, objective, violations)


def with_shortfall(violations: pd.DataFrame, name: str, value: float, least: float) -> pd.DataFrame:
    """The violations, headed by a row for a missed target of the whole network."""
    row = (name, "network", None, None, None, value, least, least - value)
    rows = [row, *violations.itertuples(index=False, name=None)]
    whole = dict.fromkeys(("index", "bus", "to_bus"), "Int64")
    return pd.DataFrame(rows, columns=violations.columns).astype(whole)
