"""The network with a plan built into it, compiled afresh and solved by pandapower."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.limits import TOLERANCE_PU
from rpd.grid.controls import set_controls
from rpd.grid.elements import assign
from rpd.grid.new_banks import add_banks
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.support.margin import max_load_factor
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.sites import Sites
from rpd.reactive.verified import VerifiedDispatch, verify_dispatch, with_shortfall

NO_SETTINGS = np.empty(0)


@dataclass(frozen=True)
class BuiltPlan:
    """Nothing is a control in it, so its settings are `NO_SETTINGS`."""

    evaluator: Evaluator
    problem: DispatchProblem
    banks: pd.DataFrame
    verified: VerifiedDispatch
    max_load_factor: float | None
    violations: pd.DataFrame


def build(
    evaluator: Evaluator,
    searched: DispatchProblem,
    sites: Sites,
    plan: Floats,
    options: SupportOptions,
) -> BuiltPlan:
    case, mvar = replace(evaluator.case, net=evaluator.reference.net).copy(), sites.mvar(plan)
    set_controls(case.net, evaluator.controls, plan[: sites.first])
    banks = pd.DataFrame({"bus": sites.buses[mvar != 0], "mvar": mvar[mvar != 0]})
    banks["shunt"] = np.array(add_banks(case.net, banks), np.int64)
    flows, model = searched.fast.solve(searched.points(plan[None]), retry=True), searched.model
    if flows.converged[0]:
        start = flows.voltage[0, model.bus_node]
        assign(case.net.bus, model.buses, "start_vm_pu", np.abs(start))
        assign(case.net.bus, model.buses, "start_va_degree", np.angle(start, deg=True))

    built = compile_case(case, controls=False)
    if (giving_way := searched.fast.giving_way) is not None:
        built = built.giving_way(giving_way.frozen(plan, searched.present))
    goal = Goal(min_eigenvalue=options.min_eigenvalue)
    problem = replace(DispatchProblem.of(built), goal=goal, threads=searched.threads)
    verified = verify_dispatch(built.reference, problem, NO_SETTINGS)
    factor = None
    if options.min_margin is not None and verified.converged:
        factor = max_load_factor(built.fast, NO_SETTINGS, options.q_limits)
    violations = with_margin(verified.violations, factor, options.min_margin)
    if options.q_limits:
        problem = problem.with_q_limits()
    return BuiltPlan(built, problem, banks, verified, factor, violations)


def with_margin(
    violations: pd.DataFrame, factor: float | None, least: float | None
) -> pd.DataFrame:
    """The violations, with a first row for the load factor, if it falls short."""
    if factor is None or least is None or factor >= least - TOLERANCE_PU:
        return violations
    return with_shortfall(violations, "min_margin", factor, least)
