"""The steps of a reactive dispatch, from the search to the result."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.errors import (
    NoSolutionError,
    listed,
)
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import PQ
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.states import solved_sketch
from rpd.flow.study import bus_table, doubts
from rpd.grid.controls import controls_table, each_device, split_notes
from rpd.optimize.runs import best_run, convergence, spread
from rpd.optimize.search import Solution
from rpd.parallel import Pool
from rpd.reactive.active.figures import active_figures, with_schedules
from rpd.reactive.active.outputs import OutputCost
from rpd.reactive.active.problem import solve_active, unmoved
from rpd.reactive.bound.outputs import output_cost
from rpd.reactive.bound.solve import loss_bound
from rpd.reactive.dispatch.advice import regulation_advice
from rpd.reactive.dispatch.methods import OWN_SWARM, Method
from rpd.reactive.dispatch.objectives import operator_figures
from rpd.reactive.dispatch.options import DispatchOptions
from rpd.reactive.dispatch.overloads import present_overloads, solve_without_harm
from rpd.reactive.dispatch.pareto import pareto_front
from rpd.reactive.dispatch.prices import binding_limits, prices_at
from rpd.reactive.dispatch.result import MOVED_MW, DispatchResult
from rpd.reactive.dispatch.screening import outage_table, violated_outages
from rpd.reactive.dispatch.secure import secure_runs
from rpd.reactive.frozen import frozen_table
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch, read_dispatch, verify_dispatch
from rpd.stability.outage_list import NamedOutage


@dataclass
class DispatchSteps:
    """The steps of the study. They add to `notes`, and their dicts are fields of the result."""

    evaluator: Evaluator
    problem: DispatchProblem
    solver: Method
    options: DispatchOptions
    outages: list[NamedOutage]
    notes: list[str]
    output_cost: OutputCost | None = None
    """The objective, where active power is a control."""

    def __post_init__(self) -> None:
        self._overloads = present_overloads(self.problem, self.evaluator.base)
        if self.output_cost:  # active power clears them
            self._overloads[:] = 0
        self._searched = self.problem
        """With its margins, and with room for the overloads that it inherits."""
        self._failed = False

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
        problem = self.problem
        if self.options.voltage_margin:
            problem = problem.with_voltage_margin(self.options.voltage_margin)
        inheritable = np.where(self.options.overloads == "inherit", self._overloads, 0)
        if self.output_cost is None:
            self._searched, unsecured = solve_without_harm(problem, inheritable, self.solver)
        elif self.options.objective == "redispatch" and (same := unmoved(problem, self.solver)):
            self._searched, unsecured = problem, same
        else:
            self._searched, unsecured = solve_active(problem, self.output_cost, self.solver)
            self.problem = replace(self.problem, start=self._searched.start)
        self._failed = any(one is self._searched for one in self.solver.unsolved)
        if self._failed:
            self.notes.append("Ipopt did not converge, so much better settings may exist.")
        if self.options.secure:
            solutions = secure_runs(self._searched, self.solver, self.outages, unsecured)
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
        absorbed &= ~np.isin(banks.place, problem.model.remote.plants)  # it shifts their shares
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
        reference, problem = self.evaluator.reference, self.problem
        first = verify_dispatch(reference, problem, distinct.pop(best_run(solutions).x.tobytes()))
        work, pool = partial(_figures, reference, problem), Pool(self.solver.pool.jobs)
        solved = pool.map(work, list(distinct.values()), stage="Verifying")
        figures = dict(zip(distinct, solved, strict=True))
        figures[first.settings.tobytes()] = first.loss_mw, first.feasible, first.objective
        rows = [(run.seed, *figures[run.x.tobytes()], run.evaluations) for run in solutions]
        runs = pd.DataFrame(
            rows, columns=["seed", "loss_mw", "feasible", "objective", "evaluations"]
        )
        verified = zip(solutions, runs.feasible, runs.loss_mw.isna(), strict=True)
        winner = min(verified, key=lambda run: (not run[1], run[2], run[0].rank))[0]
        same = np.array_equal(winner.x, first.settings)
        best = first if same else verify_dispatch(reference, problem, winner.x)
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
        reactive = (table.status == "violated") & table.limit.isin(["min_q_mvar", "max_q_mvar"])
        if reactive.any():
            self.notes.append(
                f"After {listed(table.name[reactive].tolist(), 4)}, the worst breach is a "
                "reactive limit, as generators are taken to hold their voltage. With --q-limits "
                "they stop at the limit and let it go, and only voltages and ratings count."
            )
        return {
            "secure": best.feasible and not failed and len(islanding) < len(table),
            "security_price_mw": best.loss_mw - free.loss_mw,
            "security_price": best.objective - free.objective if self.output_cost else None,
            "unsecured": islanding if len(islanding) == len(table) else failed,
            "outages": table,
        }

    def screen(self, best: VerifiedDispatch) -> dict[str, Any]:
        after = violated_outages(self.problem, self.outages, best.settings)
        figures: dict[str, Any] = {"violated_outages": int(after[0].sum())}
        if self.evaluator.base is not None:
            before = violated_outages(self.problem, self.outages, self.problem.present)
            worse = after[0].sum() > before[0].sum() or after[1].sum() > before[1].sum()
            figures["base_violated_outages"] = int(before[0].sum())
            figures["less_secure"] = bool(self.options.secure and worse)
        return figures

    def front(self, best: VerifiedDispatch) -> dict[str, Any]:
        stability = self.options.objective == "stability"
        table = pareto_front(
            self.evaluator, self._searched, self.solver, best.settings, stability=stability
        )
        if table.empty:
            self.notes.append("No feasible point was found for the front.")
        return {"pareto": table}

    def bound(self, best: VerifiedDispatch) -> dict[str, Any]:
        if self.solver.clock.expired():
            self.notes.append("No time was left for the lower bound.")
            return {}
        limits = replace(self.problem.limits, rating=self._searched.limits.rating)
        if self.output_cost:
            return self._active_bound(self.output_cost, best)
        known = best.loss_mw if limits.violations(best.flows).empty else None
        if known is not None and not best.feasible:
            self.notes.append("The lower bound is of the dispatches that inherit these overloads.")
        found = loss_bound(
            self.evaluator,
            limits,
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

    def _active_bound(self, term: OutputCost, best: VerifiedDispatch) -> dict[str, Any]:
        if term.segments.coefficients[:, 3:].any():
            self.notes.append("There is no lower bound, because a cost is of a degree above two.")
            return {}
        known, limits = best.objective if best.feasible else None, self.problem.limits
        found = loss_bound(
            self.evaluator,
            limits,
            best_loss_mw=None if known is None else known / term.price,
            may_stay=self.problem.max_moves is not None,
            clock=self.solver.clock,
            objective=partial(output_cost, term, limits.angle),
        )
        if found.note:
            self.notes.append(found.note)
        if found.loss_mw is None or found.loss_mw == math.inf:
            return {}
        bound = found.loss_mw * term.price
        if self.options.objective == "redispatch":
            bound = max(bound, 0.0)
        gap = 100 * (known - bound) / abs(known) if known else None
        return {"lower_bound": bound, "gap_percent": gap, "bound_method": found.method}

    def result(
        self, best: VerifiedDispatch, figures: dict[str, Any], inputs: dict[str, Any]
    ) -> DispatchResult:
        evaluator, problem, clock = self.evaluator, self.problem, self.solver.clock
        base = evaluator.base
        before = read_dispatch(problem, problem.present, evaluator.case.net, base) if base else None
        buses = bus_table(best.net)
        buses.insert(2, "base_vm_pu", bus_table(before.net).vm_pu if before else np.nan)
        pricing = replace(self.solver, program=self.solver.program and not self.options.secure)
        binding = binding_limits(problem, self._searched, best, pricing)
        frozen = frozen_table(
            problem.model, best.net, outputs=evaluator.case.slack == "distributed"
        )
        if self.output_cost:
            outputs = self.output_cost.outputs
            priced = pricing.program and best.feasible and abs(best.objective) > MOVED_MW
            prices = prices_at(self._searched, best, pricing) if priced else None
            figures = figures | active_figures(evaluator, outputs, best, prices)
            frozen = with_schedules(frozen, best.net, figures["units"])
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
            moves=sum(
                one.integer and value != one.present
                for one, value in each_device(evaluator.controls, best.settings.tolist())
            ),
            controls=controls_table(best.net, evaluator.controls, best.settings),
            violations=self._violations(best),
            base_violations=before.violations if before else pd.DataFrame(),
            binding=binding,
            frozen=frozen,
            search_failed=self._failed,
            buses=buses,
            **figures,
            **operator_figures(problem.goal, best, before),
            inputs=inputs,
            notes=(
                *self.notes,
                *split_notes(best.net, evaluator.controls, [best.settings]),
                *self._room_notes(best, binding),
                *regulation_advice(problem.model, best, binding),
                *clock.notes,
                *doubts(best.flows),
            ),
            stop_reason=clock.stop_reason,
            network=solved_sketch(best.net, problem.model, solved=best.flows, before=base),
            net=best.net,
        )

    def _violations(self, best: VerifiedDispatch) -> pd.DataFrame:
        limits, table = self.problem.limits, best.violations
        excess = limits.excess(best.flows)[0]
        kept = np.flatnonzero((self._overloads > 0) & (excess <= self._overloads + TOLERANCE_PU))
        inherited = {limits.describe(best.flows, 0, column)[:3] for column in kept.tolist()}
        keys = zip(table["limit"], table["element"], table["index"], strict=True)
        return table.assign(inherited=np.array([key in inherited for key in keys], dtype=bool))

    def _room_notes(self, best: VerifiedDispatch, binding: pd.DataFrame) -> list[str]:
        notes, options = [], self.options
        if options.voltage_margin:
            excess = np.hstack(self._searched.limits.voltage.excess(best.flows))
            if short := int((excess > TOLERANCE_PU).sum()):
                notes.append(f"The voltage margin is not kept at {short} of the buses.")
        if len(binding) and not options.secure:
            notes.append(
                f"The dispatch sits on {len(binding):,} of its limits, so outages may break more "
                "limits than before. --screen counts them; --voltage-margin and --secure leave "
                "room."
            )
        return notes


def _figures(
    reference: PandapowerEngine, problem: DispatchProblem, settings: Floats
) -> tuple[float, bool, float]:
    verified = verify_dispatch(reference, problem, settings)
    return verified.loss_mw, verified.feasible, verified.objective
