"""Reactive power dispatch: the settings of voltages, taps and banks that serve a goal best."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from loky import cpu_count

from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.core.options import SearchOptions
from rpd.core.study import Arguments, study
from rpd.errors import InputError, NoSolutionError, listed
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.model import PQ
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.study import bus_table, doubts
from rpd.grid.controls import controls_table
from rpd.grid.sketch import sketch
from rpd.io.cases import CaseLike, load_case
from rpd.io.tables.outages import OutagesLike
from rpd.optimize.methods import described, method_name
from rpd.optimize.runs import best_run, convergence, spread
from rpd.optimize.search import Algorithm, Solution
from rpd.parallel import Pool
from rpd.reactive.bound.solve import loss_bound
from rpd.reactive.dispatch.methods import OWN_SWARM, Method, choose_swarm
from rpd.reactive.dispatch.options import DispatchOptions
from rpd.reactive.dispatch.pareto import pareto_front
from rpd.reactive.dispatch.result import DispatchResult
from rpd.reactive.dispatch.secure import outage_table, secure_runs
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.verified import VerifiedDispatch, read_dispatch, verify_dispatch
from rpd.stability.outage_list import NamedOutage, resolve_outages

_THREADED_NODES = 500  # below this, starting threads takes longer than they save


@study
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
    secure = secure or outages is not None
    arguments = Arguments(locals())
    options, search = arguments.group(DispatchOptions), arguments.group(SearchOptions)
    clock = Clock(time_limit)

    evaluator = compile_case(load_case(case).ignoring(ignore), engine=engine)
    # One run cannot be spread over workers, but its populations can be over threads.
    threads = (jobs or cpu_count()) if runs == 1 and evaluator.model.size >= _THREADED_NODES else 1
    problem = dispatch_problem(evaluator, _goal(options))
    problem = replace(problem, max_moves=max_moves, threads=threads)
    named = resolve_outages(evaluator, outages) if secure else []

    modelled, own = evaluator.mismatch is None, method in ("hybrid", "nlp")
    swarm = choose_swarm(method, search, modelled=modelled)
    inputs = arguments.inputs(
        case=evaluator.case.name,
        method=method_name(method),
        ignore=sorted(evaluator.case.ignore),
        outages=None if outages is None else [outage.element for outage in named],
    )
    pool = Pool.of(arguments, inputs, network=evaluator.case, algorithm=described(swarm))
    solver = Method(
        swarm=swarm,
        program=own and modelled,
        keeps_start=own,
        seeds=search.seeds,
        pool=pool,
        clock=clock,
    )

    dispatch = _Dispatch(evaluator, problem, solver, options, named, list(evaluator.case.notes))
    with clock.watching(hold=True):
        solutions, unsecured = dispatch.search()
        best, figures = dispatch.verify(solutions)
        if secure:
            figures |= dispatch.security(best, unsecured)
        if pareto:
            figures |= dispatch.front(best)
        if bound:
            figures |= dispatch.bound(best)
    return dispatch.result(best, figures, inputs)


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


def _goal(options: DispatchOptions) -> Goal:
    objective = options.objective
    return Goal(
        loss=float(objective in ("loss", "weighted")),
        deviation={"deviation": 1.0, "weighted": options.weight or 1.0}.get(objective, 0.0),
        stability=float(objective == "stability"),
        min_eigenvalue=options.min_eigenvalue,
    )


@dataclass(frozen=True)
class _Dispatch:
    """The steps of the study. They add to `notes`, and their dicts are fields of the result."""

    evaluator: Evaluator
    problem: DispatchProblem
    solver: Method
    options: DispatchOptions
    outages: list[NamedOutage]
    notes: list[str]

    @property
    def swarm_alone(self) -> bool:
        """Whether a swarm has to stand in for the nonlinear program."""
        return self.solver.keeps_start and not self.solver.program

    def search(self) -> tuple[list[Solution], list[Solution]]:
        """The runs, and the runs as they were before any outage was considered."""
        if self.swarm_alone:
            self.notes.append(
                "The nonlinear program cannot represent this network, so a swarm ran alone."
            )
        unsecured = self.solver.solve(self.problem)
        if self.options.secure:
            solutions = secure_runs(self.problem, self.solver, self.outages, unsecured)
        else:  # after its generator's outage, no bank is idle
            solutions = self._leave_idle_banks(unsecured)
        distinct = {(solution.evaluations, solution.x.tobytes()) for solution in solutions}
        if self.solver.keeps_start and len(distinct) == 1 < len(solutions):
            self.notes.append("No swarm ran, and nothing else is random: all runs are the same.")
        return solutions, unsecured

    def _leave_idle_banks(self, solutions: list[Solution]) -> list[Solution]:
        """A search leaves a bank that changes nothing at any step. Put it back, and say so."""
        problem, banks = self.problem, self.problem.fast.effects.shunts
        held = problem.model.base.kind[0, banks.place] != PQ
        absorbed = held & ~banks.admittances.real.any(axis=1) & (not self.evaluator.mismatch)
        absorbed &= ~np.isin(banks.place, problem.limits.reactive.nodes)
        idle = banks.control[absorbed | ~banks.admittances.any(axis=1)]
        if not idle.size or any(solution.violation for solution in solutions):
            return solutions
        names = listed((self.evaluator.controls[k].name for k in idle), 4)
        self.notes.append(f"These banks change neither a voltage nor the loss: {names}.")
        staying = np.isin(np.arange(len(problem.low)), idle)
        rest = problem.nearest(problem.present)
        return [replace(solution, x=np.where(staying, rest, solution.x)) for solution in solutions]

    def verify(self, solutions: list[Solution]) -> tuple[VerifiedDispatch, dict[str, Any]]:
        """Solve every run again with pandapower, and choose the best by that."""
        distinct = {solution.x.tobytes(): solution.x for solution in solutions}
        work = partial(_figures, self.evaluator.reference, self.problem)
        solved = Pool(self.solver.pool.jobs).map(work, list(distinct.values()), stage="Verifying")
        figures = dict(zip(distinct, solved, strict=True))
        rows = [(run.seed, *figures[run.x.tobytes()], run.evaluations) for run in solutions]
        runs = pd.DataFrame(
            rows, columns=["seed", "loss_mw", "feasible", "objective", "evaluations"]
        )
        verified = zip(solutions, runs.feasible, runs.loss_mw.isna(), strict=True)
        winner = min(verified, key=lambda run: (not run[1], run[2], run[0].rank))[0]
        best = verify_dispatch(self.evaluator.reference, self.problem, winner.x)
        if not best.converged:
            raise NoSolutionError(
                f"{self.evaluator.case.name}: the power flow did not converge for any settings "
                "tried. The load may be more than the network can carry: check it, or scale it "
                "down."
            )
        statistics = spread(runs.objective[runs.feasible])
        return best, {"runs": runs, "statistics": statistics, "convergence": convergence(solutions)}

    def security(self, best: VerifiedDispatch, unsecured: list[Solution]) -> dict[str, Any]:
        table = outage_table(self.evaluator, self.problem, self.outages, best.settings)
        free = verify_dispatch(self.evaluator.reference, self.problem, best_run(unsecured).x)
        failed = table.name[table.status.isin(["violated", "diverged"])].tolist()
        if islanding := table.name[table.status == "islanded"].tolist():
            self.notes.append(
                f"No settings can secure an outage that islands the network: {listed(islanding)}."
            )
        return {
            "secure": best.feasible and not failed and len(islanding) < len(table),
            "security_price_mw": best.loss_mw - free.loss_mw,
            "unsecured": islanding if len(islanding) == len(table) else failed,
            "outages": table,
        }

    def front(self, best: VerifiedDispatch) -> dict[str, Any]:
        stability = self.options.objective == "stability"
        table = pareto_front(
            self.evaluator, self.problem, self.solver, best.settings, stability=stability
        )
        if table.empty:
            self.notes.append("No feasible point was found for the front.")
        return {"pareto": table}

    def bound(self, best: VerifiedDispatch) -> dict[str, Any]:
        if self.solver.clock.expired():
            self.notes.append("No time was left for the lower bound.")
            return {}
        known = best.loss_mw if best.feasible else None
        found = loss_bound(
            self.evaluator,
            self.problem.limits,
            best_loss_mw=known,
            may_stay=self.problem.max_moves is not None,
            clock=self.solver.clock,
        )
        if found.note:
            self.notes.append(found.note)
        if found.loss_mw is None or found.loss_mw == math.inf:
            return {}
        gap = 100 * (known - found.loss_mw) / abs(known) if known else None
        return {"lower_bound_mw": found.loss_mw, "gap_percent": gap, "bound_method": found.method}

    def result(
        self, best: VerifiedDispatch, figures: dict[str, Any], inputs: dict[str, Any]
    ) -> DispatchResult:
        evaluator, problem, clock = self.evaluator, self.problem, self.solver.clock
        base = evaluator.base
        before = read_dispatch(problem, problem.present, evaluator.case.net, base) if base else None
        buses = bus_table(best.net)
        buses.insert(2, "base_vm_pu", bus_table(before.net).vm_pu if before else np.nan)
        return DispatchResult(
            loss_mw=best.loss_mw,
            base_loss_mw=before.loss_mw if before else None,
            feasible=best.feasible,
            base_feasible=before is not None and before.feasible,
            method=OWN_SWARM if self.swarm_alone else inputs["method"],
            engine=evaluator.engine.name,
            objective=self.options.objective,
            deviation_pu=best.deviation_pu,
            base_deviation_pu=before.deviation_pu if before else None,
            min_eigenvalue=best.min_eigenvalue,
            base_min_eigenvalue=before.min_eigenvalue if before else None,
            moves=int((best.settings != problem.present)[problem.integer].sum()),
            controls=controls_table(best.net, evaluator.controls, best.settings),
            violations=best.violations,
            binding=problem.limits.binding(best.flows),
            buses=buses,
            **figures,
            inputs=inputs,
            notes=(*self.notes, *clock.notes, *doubts(best.flows)),
            stop_reason=clock.stop_reason,
            network=sketch(best.net),
            net=best.net,
        )


def _figures(
    reference: PandapowerEngine, problem: DispatchProblem, settings: Floats
) -> tuple[float, bool, float]:
    verified = verify_dispatch(reference, problem, settings)
    return verified.loss_mw, verified.feasible, verified.objective
