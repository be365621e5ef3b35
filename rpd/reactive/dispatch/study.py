"""Reactive power dispatch: the settings of voltages, taps and banks that serve a goal best."""

import math
import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from loky import cpu_count

from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.core.host import guarded
from rpd.core.result import plain
from rpd.errors import (
    InputError,
    NoSolutionError,
    check_choice,
    check_count,
    check_number,
    listed,
)
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.model import PQ
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.study import bus_table, doubts
from rpd.grid.controls import controls_table
from rpd.grid.elements import sketch
from rpd.io.cases import CaseLike, load_case
from rpd.io.notes import with_reading_notes
from rpd.io.tables.outages import OutagesLike
from rpd.optimize.methods import method_name
from rpd.optimize.runs import best_run, convergence, seeds, spread
from rpd.optimize.search import Algorithm, Solution
from rpd.parallel import Pool
from rpd.reactive.bound.solve import loss_bound
from rpd.reactive.dispatch.methods import OWN_SWARM, Method, choose_swarm
from rpd.reactive.dispatch.pareto import pareto_front
from rpd.reactive.dispatch.result import DispatchResult
from rpd.reactive.dispatch.secure import outage_table, secure_runs
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.verified import VerifiedDispatch, read_dispatch, verify_dispatch
from rpd.stability.outage_list import NamedOutage, resolve_outages

OBJECTIVES = ("loss", "deviation", "weighted", "stability")
_THREADED_NODES = 500


@guarded
@with_reading_notes
def reactive_dispatch(
    case: CaseLike,
    *,
    method: str | Algorithm = "hybrid",
    objective: str = "loss",
    weight: float | None = None,
    min_eigenvalue: float | None = None,
    max_moves: int | None = None,
    ignore: str | Collection[str] | None = None,
    bound: bool = False,
    pareto: bool = False,
    secure: bool = False,
    outages: "OutagesLike | None" = None,
    seed: int = 0,
    runs: int = 1,
    population: int | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> DispatchResult:
    """Set generator voltages, taps, banks and DG reactive power, within every limit.

    `objective` is "loss", "deviation", "stability", or "weighted": the loss in MW plus `weight`
    times the deviation in pu. `bound` adds a lower bound on the loss, and `pareto` the trade-off
    between loss and deviation, or stability where that is the objective. `secure` also keeps the
    post-outage limits, under `outages` or all of N-1. When no feasible settings are found, the
    result holds the least-violating ones and says so.
    """
    if time_limit is not None:
        check_number("time_limit", time_limit, above=0)
    clock = Clock(time_limit)
    goal, run_seeds = _goal(objective, weight, min_eigenvalue), seeds(seed, runs)
    if max_moves is not None:
        check_count("max_moves", max_moves, 0)
    secure = secure or outages is not None
    if secure and pareto:
        raise InputError("pareto and secure cannot be combined. Run them one after the other.")

    evaluator = compile_case(load_case(case).ignoring(ignore), engine=engine)
    # One run cannot be spread over workers, but its populations can be over threads.
    threads = (jobs or cpu_count()) if runs == 1 and evaluator.model.size >= _THREADED_NODES else 1
    problem = replace(dispatch_problem(evaluator, goal), max_moves=max_moves, threads=threads)
    named = resolve_outages(evaluator, outages) if secure else []
    modelled, own = evaluator.mismatch is None, method in ("hybrid", "nlp")
    swarm = choose_swarm(method, population, iterations, modelled=modelled)
    inputs = {
        "case": evaluator.case.name,
        "method": method_name(method),
        "objective": objective,
        "weight": weight,
        "min_eigenvalue": min_eigenvalue,
        "max_moves": max_moves,
        "ignore": sorted(evaluator.case.ignore),
        "bound": bound,
        "pareto": pareto,
        "secure": secure,
        "outages": None if outages is None else [outage.element for outage in named],
        "seed": seed,
        "runs": runs,
        "population": population,
        "iterations": iterations,
        "time_limit": time_limit,
        "engine": engine,
    }
    fingerprint = inputs | {"network": evaluator.case, "algorithm": _described(swarm)}
    pool = Pool(jobs, cluster, checkpoint, resume, fingerprint)
    notes = list(evaluator.case.notes)
    if own and not modelled:
        notes.append("The nonlinear program cannot represent this network, so a swarm ran alone.")

    with clock.watching(hold=True):
        solver = Method(
            swarm=swarm,
            program=own and modelled,
            keeps_start=own,
            seeds=run_seeds,
            pool=pool,
            clock=clock,
        )
        unsecured = solutions = solver.solve(problem)
        if secure:
            solutions = secure_runs(problem, solver, named, unsecured)
        else:  # after its generator's outage, no bank is idle
            solutions = _leave_idle_banks(evaluator, problem, solutions, notes)
        distinct = {(solution.evaluations, solution.x.tobytes()) for solution in solutions}
        if own and len(distinct) == 1 < len(solutions):
            notes.append("No swarm ran, and nothing else is random: all runs are the same.")
        table = _runs_table(evaluator, problem, solutions, jobs)
        best = verify_dispatch(evaluator.reference, problem, _winner(solutions, table).x)
        if not best.converged:
            raise NoSolutionError(
                f"{evaluator.case.name}: the power flow did not converge for any settings tried. "
                "The load may be more than the network can carry: check it, or scale it down."
            )
        extras: dict[str, Any] = {}
        if secure:
            extras |= _security(evaluator, problem, named, best, unsecured, notes)
        if pareto:
            extras["pareto"] = pareto_front(
                evaluator, problem, solver, best.settings, stability=objective == "stability"
            )
            notes += ["No feasible point was found for the front."] * extras["pareto"].empty
        if bound:
            extras |= _bound(evaluator, problem, best, clock, notes)

    base = evaluator.base
    before = read_dispatch(problem, problem.present, evaluator.case.net, base) if base else None
    buses = bus_table(best.net)
    buses.insert(2, "base_vm_pu", bus_table(before.net).vm_pu if before else np.nan)
    return DispatchResult(
        loss_mw=best.loss_mw,
        base_loss_mw=before.loss_mw if before else None,
        feasible=best.feasible,
        base_feasible=before is not None and before.feasible,
        method=method_name(method) if modelled or not own else OWN_SWARM,
        engine=evaluator.engine.name,
        objective=objective,
        deviation_pu=best.deviation_pu,
        base_deviation_pu=before.deviation_pu if before else None,
        min_eigenvalue=best.min_eigenvalue,
        base_min_eigenvalue=before.min_eigenvalue if before else None,
        moves=int((best.settings != problem.present)[problem.integer].sum()),
        controls=controls_table(best.net, evaluator.controls, best.settings),
        violations=best.violations,
        binding=problem.limits.binding(best.flows),
        buses=buses,
        runs=table,
        statistics=spread(table.objective[table.feasible]),
        convergence=convergence(solutions),
        **extras,
        inputs=inputs,
        notes=(*notes, *clock.notes, *doubts(best.flows)),
        stop_reason=clock.stop_reason,
        network=sketch(best.net),
        net=best.net,
    )


def dispatch_problem(evaluator: Evaluator, goal: Goal) -> DispatchProblem:
    case = evaluator.case
    if not evaluator.controls:
        raise InputError(
            f"{case.name}: there is nothing to dispatch: no voltage set-point, tap, bank or DG "
            "unit is free to move. Declare controls in a set-up file."
            + "".join(f" {note}" for note in case.notes)
        )
    problem = replace(DispatchProblem.of(evaluator), goal=goal)
    if goal.needs_eigenvalue:
        evaluator.require_model("the critical eigenvalue")
    if (goal.needs_eigenvalue or goal.needs_deviation) and not problem.load_nodes.size:
        raise InputError(
            f"{case.name}: every bus holds its voltage, so there is no PQ bus to measure "
            "deviation or stability at. Use the objective 'loss'."
        )
    return problem


def _goal(objective: str, weight: float | None, min_eigenvalue: float | None) -> Goal:
    check_choice("objective", objective, OBJECTIVES)
    if weight is not None:
        check_number("weight", weight, above=0)
        if objective != "weighted":
            raise InputError(
                "weight: only the objective 'weighted' has one. Choose that objective."
            )
    if min_eigenvalue is not None:
        check_number("min_eigenvalue", min_eigenvalue, above=0)
    return Goal(
        loss=float(objective in ("loss", "weighted")),
        deviation={"deviation": 1.0, "weighted": weight or 1.0}.get(objective, 0.0),
        stability=float(objective == "stability"),
        min_eigenvalue=min_eigenvalue,
    )


def _described(swarm: Algorithm | None) -> Any:
    return [type(swarm).__name__, plain(getattr(swarm, "__dict__", {}))]


def _leave_idle_banks(
    evaluator: Evaluator, problem: DispatchProblem, solutions: list[Solution], notes: list[str]
) -> list[Solution]:
    """A search leaves a bank that changes nothing at any step. Put it back, and say so."""
    banks = problem.fast.effects.shunts
    absorbed = (problem.model.base.kind[0, banks.place] != PQ) & ~banks.admittances.real.any(axis=1)
    absorbed &= ~np.isin(banks.place, problem.limits.reactive.nodes) & (not evaluator.mismatch)
    idle = banks.control[absorbed | ~banks.admittances.any(axis=1)]
    if not idle.size or any(solution.violation for solution in solutions):
        return solutions
    names = listed((evaluator.controls[k].name for k in idle), 4)
    notes.append(f"These banks change neither a voltage nor the loss: {names}.")
    staying = np.isin(np.arange(len(problem.low)), idle)
    rest = problem.nearest(problem.present)
    return [replace(solution, x=np.where(staying, rest, solution.x)) for solution in solutions]


def _figures(
    reference: PandapowerEngine, problem: DispatchProblem, settings: Floats
) -> tuple[float, bool, float]:
    verified = verify_dispatch(reference, problem, settings)
    return verified.loss_mw, verified.feasible, verified.objective


def _runs_table(
    evaluator: Evaluator, problem: DispatchProblem, solutions: list[Solution], jobs: int | None
) -> pd.DataFrame:
    distinct = {solution.x.tobytes(): solution.x for solution in solutions}
    solved = Pool(jobs).map(
        partial(_figures, evaluator.reference, problem), list(distinct.values()), stage="Verifying"
    )
    figures = dict(zip(distinct, solved, strict=True))
    rows = [(run.seed, *figures[run.x.tobytes()], run.evaluations) for run in solutions]
    return pd.DataFrame(rows, columns=["seed", "loss_mw", "feasible", "objective", "evaluations"])


def _winner(solutions: list[Solution], runs: pd.DataFrame) -> Solution:
    verified = zip(solutions, runs.feasible, runs.loss_mw.isna(), strict=True)
    return min(verified, key=lambda run: (not run[1], run[2], run[0].rank))[0]


def _security(
    evaluator: Evaluator,
    problem: DispatchProblem,
    outages: list[NamedOutage],
    best: VerifiedDispatch,
    unsecured: list[Solution],
    notes: list[str],
) -> dict[str, Any]:
    table = outage_table(evaluator, problem, outages, best.settings)
    free = verify_dispatch(evaluator.reference, problem, best_run(unsecured).x)
    failed = table.name[table.status.isin(["violated", "diverged"])].tolist()
    if islanding := table.name[table.status == "islanded"].tolist():
        notes.append(
            f"No settings can secure an outage that islands the network: {listed(islanding)}."
        )
    return {
        "secure": best.feasible and not failed and len(islanding) < len(table),
        "security_price_mw": best.loss_mw - free.loss_mw,
        "unsecured": islanding if len(islanding) == len(table) else failed,
        "outages": table,
    }


def _bound(
    evaluator: Evaluator,
    problem: DispatchProblem,
    best: VerifiedDispatch,
    clock: Clock,
    notes: list[str],
) -> dict[str, Any]:
    if clock.expired():
        notes.append("No time was left for the lower bound.")
        return {}
    known = best.loss_mw if best.feasible else None
    found = loss_bound(
        evaluator,
        problem.limits,
        best_loss_mw=known,
        may_stay=problem.max_moves is not None,
        clock=clock,
    )
    notes += [found.note] if found.note else []
    if found.loss_mw is None or found.loss_mw == math.inf:
        return {}
    gap = 100 * (known - found.loss_mw) / abs(known) if known else None
    return {"lower_bound_mw": found.loss_mw, "gap_percent": gap, "bound_method": found.method}
