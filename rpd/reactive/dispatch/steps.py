"""The steps of a reactive dispatch, from the search to the result."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.notes import Info
from rpd.errors import NoSolutionError
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.operated import Operated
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
from rpd.reactive.changes import inherited
from rpd.reactive.dispatch.advice import band_notes, regulation_advice
from rpd.reactive.dispatch.after_outages import SecureDispatch, notes_on_securing_alone
from rpd.reactive.dispatch.bounding import Bounding
from rpd.reactive.dispatch.idle_banks import leave_idle_banks
from rpd.reactive.dispatch.methods import OWN_SWARM, Method
from rpd.reactive.dispatch.no_harm import (
    inheriting_overloads,
    present_allowance,
    solve_without_harm,
)
from rpd.reactive.dispatch.objectives import operator_figures
from rpd.reactive.dispatch.options import DispatchOptions
from rpd.reactive.dispatch.pareto import pareto_front
from rpd.reactive.dispatch.prices import Pricing, binding_limits, price_limits, unpriced
from rpd.reactive.dispatch.remedy import remedies_without_flow
from rpd.reactive.dispatch.result import MOVED_MW, DispatchResult
from rpd.reactive.frozen import frozen_table, limit_notes
from rpd.reactive.leave_alone import leave_alone
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.nlp.solver import Nlp
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch, read_dispatch, verify_dispatch
from rpd.security.assessment import Assessment, assess
from rpd.security.findings import (
    SecurityFindings,
    is_less_secure,
    outage_counts,
    partial_list_notes,
)
from rpd.security.outage_list import NamedOutage

_NEAR_PU = 0.1
"""An outage after which no limit is this near has no part in the prices."""


@dataclass
class DispatchSteps:
    """The steps of the study. They add to `notes`, and their dicts are fields of the result."""

    operated: Operated
    problem: DispatchProblem
    solver: Method
    options: DispatchOptions
    outages: list[NamedOutage]
    notes: list[str]
    output_cost: OutputCost | None = None
    """The objective, where active power is a control."""
    confirm: int | None = None
    """How many of the worst outages of each group pandapower solves again, if the user says."""

    def __post_init__(self) -> None:
        self.evaluator = self.operated.evaluator
        self._searched = self.problem
        """The problem with its voltage margin, and with the inherited overloads allowed."""
        self._search: Nlp | None = None
        """The program's search in the intact network, if there was one."""
        self._secure: SecureDispatch | None = None
        self._assessed: Assessment | None = None
        self._near: list[int] = []
        """The outages of a secure dispatch after which a limit may bind."""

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
        solved, unsecured = self._search_intact()
        self._search = search = self.solver.searches[0] if self.solver.searches else None
        if search and not search.converged:
            self.notes.append("The solver did not converge, so much better settings may exist.")
        elif search and search.hopeless:
            self.notes.append(
                "The limits conflict by far, even with taps and banks between their steps. So the "
                "search was cut short, and slightly smaller violations may exist."
            )
        if self.options.secure:
            solutions = self._secured(solved, unsecured)
        else:  # after its generator's outage, no bank is idle
            solutions = leave_idle_banks(self.evaluator, self.problem, unsecured, self.notes)
            if self.solver.keeps_start:
                solutions = self._left_alone(solved, solutions)
        distinct = {(solution.evaluations, solution.x.tobytes()) for solution in solutions}
        if self.solver.keeps_start and len(distinct) == 1 < len(solutions):
            self.notes.append(
                Info("No swarm ran, and nothing else is random: all runs are the same.")
            )
        return solutions, unsecured

    def _search_intact(self) -> tuple[DispatchProblem, list[Solution]]:
        """The runs without any outage, and the problem by which they were scored."""
        problem, solver, term = self.problem, self.solver, self.output_cost
        if self.options.voltage_margin:
            problem = problem.with_voltage_margin(self.options.voltage_margin)
        allowance = present_allowance(problem) if self.options.overloads == "inherit" else None
        if allowance is not None and not solver.keeps_start:
            # The papers' methods know nothing of harm. They only inherit what no Mvar can cure.
            problem = problem if term else inheriting_overloads(problem, allowance)
            allowance = None
        solved = problem if allowance is None else problem.allowing(allowance)
        if term is None and allowance is None:
            runs = solver.solve(solved)
        elif term is None:
            solved, runs = solve_without_harm(solved, solver)
        elif self.options.objective != "redispatch" or not (runs := unmoved(solved, solver)):
            solved, runs = solve_active(solved, term, solver)
        self.problem = replace(self.problem, start=solved.start)
        self._searched = replace(problem, start=solved.start)
        if solved.allowance is not None:
            self._searched = self._searched.widened(
                solved.allowance.excess * ~solved.allowance.sought
            )
        return solved, runs

    def _secured(self, solved: DispatchProblem, plain: list[Solution]) -> list[Solution]:
        """Runs that keep the limits after outages, found from the `plain` runs of `solved`."""
        problem, best, allowance = self._searched, best_run(plain), solved.allowance
        if not (best.feasible or (allowance and best.violation < allowance.harmful)):
            self.notes.append("As the intact network breaks its limits, no outage was secured.")
            return plain
        flows = problem.state(best.x).flows
        inherited = self.problem.limits.excess(flows)[0] > TOLERANCE_PU
        if allowance:  # what could not be cured may stay, as an overload does
            uncured = problem.limits.excess(flows)[0] > TOLERANCE_PU / 2
            problem = problem.widened(allowance.excess * (allowance.sought & uncured))
        requirement = replace(problem.security, outages=tuple(one.outage for one in self.outages))
        self._secure = SecureDispatch(problem, requirement, self.solver, plain, inherited)
        self._secure.run()
        return self._secure.runs

    def _left_alone(self, problem: DispatchProblem, runs: list[Solution]) -> list[Solution]:
        if self.solver.clock.expired():
            return runs
        distinct, search = {run.x.tobytes(): run.x for run in runs}, self._search
        for key, settings in distinct.items():
            optimum = search.optimum_at(settings) if search else None
            distinct[key] = leave_alone(problem, settings, self.solver.clock, optimum)
        return [replace(run, x=distinct[run.x.tobytes()]) for run in runs]

    def verify(
        self, solutions: list[Solution], inputs: dict[str, Any]
    ) -> tuple[VerifiedDispatch, dict[str, Any]]:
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
                f"down. {remedies_without_flow(inputs)}"
            )
        statistics = spread(runs.objective[runs.feasible])
        return best, {"runs": runs, "statistics": statistics, "convergence": convergence(solutions)}

    def security(self, best: VerifiedDispatch, unsecured: list[Solution]) -> dict[str, Any]:
        problem = self.problem
        state = problem.state(best.settings)
        found = SecurityFindings.of(
            self.evaluator, state, self.outages, problem.criteria, self.confirm
        )
        self._assessed, figures = found.assessment, found.fields(best.feasible)
        table = found.table
        known = self._secure.alone if self._secure else {}
        alone = table.name.map({self.outages[k].name: can for k, can in known.items()})
        alone = alone.where(table.name.isin(figures["unsecured"]))
        table["securable_alone"] = alone.astype("boolean")
        free = verify_dispatch(self.evaluator.reference, problem, best_run(unsecured).x)
        self.notes += [*found.notes, *notes_on_securing_alone(table, figures["unsecured"])]
        names = set(table.name[table.excess_pu > -_NEAR_PU])
        if self._secure:
            self._near = [k for k, named in enumerate(self.outages) if named.name in names]
        return figures | {
            "security_price_mw": best.loss_mw - free.loss_mw,
            "security_price": best.objective - free.objective if self.output_cost else None,
        }

    def screen(self, best: VerifiedDispatch) -> dict[str, Any]:
        """How many outages fail with the new settings, and with the present ones."""
        problem, outages = self.problem, [named.outage for named in self.outages]
        progress.report("Screening")
        after = self._assessed or assess(problem.state(best.settings), outages, problem.criteria)
        if self.evaluator.base is None:
            return outage_counts(self.outages, after, None)
        before = assess(problem.state(problem.present), outages, problem.criteria)
        less_secure = self.options.secure and is_less_secure(after, before)
        return outage_counts(self.outages, after, before) | {"less_secure": less_secure}

    def prices(self, best: VerifiedDispatch) -> dict[str, Any]:
        """The binding limits, and the units where they move, each with its price."""
        problem, term = self.problem, self.output_cost
        outages = [self.outages[k] for k in self._near]
        if not (term or outages or problem.limits.binding_columns(best.flows).size):
            pricing = Pricing(None)
        elif self.evaluator.mismatch is not None:
            pricing = unpriced("the nonlinear program cannot represent this network")
        elif self.options.objective == "redispatch" and best.feasible and best.objective < MOVED_MW:
            nothing = np.zeros(len(problem.limits.names)), np.zeros(len(problem.low))
            pricing = Pricing(Prices(best.settings, 0.0, *nothing))  # there is nothing to save
        else:
            known = self._search.prices if self._search and not self.options.secure else []
            priced = self._searched
            if self._secure and outages:
                near = self._secure.requirement.only(np.array(self._near))
                priced = replace(priced, security=near)
            pricing = price_limits(priced, best, known, self.solver.clock)
        self.notes += filter(None, [pricing.note])
        figures = {"binding": binding_limits(problem, best, pricing.prices, outages)}
        if term:
            figures |= active_figures(self.evaluator, term.outputs, best, pricing.prices)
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
            self.notes.append(Info("No time was left for the lower bound."))
            return {}
        bounding = Bounding(self.evaluator, self.problem, best, self.solver.clock, self.notes)
        if self.output_cost:
            moves = self.options.objective == "redispatch"
            return bounding.of_outputs(self.output_cost, never_negative=moves)
        return bounding.of_loss(self._searched.limits)

    def result(
        self, best: VerifiedDispatch, figures: dict[str, Any], inputs: dict[str, Any]
    ) -> DispatchResult:
        evaluator, problem, clock = self.evaluator, self.problem, self.solver.clock
        base = evaluator.base
        before = read_dispatch(problem, problem.present, self.operated.net, base) if base else None
        buses = bus_table(best.net)
        buses.insert(2, "base_vm_pu", bus_table(before.net).vm_pu if before else np.nan)
        binding = figures["binding"]
        shared = evaluator.case.slack == "distributed"
        frozen = frozen_table(problem.model, best, outputs=shared)
        base_violations = before.violations if before else pd.DataFrame()
        if self.output_cost:
            frozen = with_schedules(frozen, best.net, figures["units"])
        return DispatchResult(
            loss_mw=best.loss_mw,
            base_loss_mw=self.operated.base_loss_mw,
            operated_loss_mw=self.operated.loss_mw,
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
            violations=best.violations.assign(
                inherited=inherited(best.violations, base_violations)
            ),
            base_violations=base_violations,
            frozen=frozen,
            search_failed=self._search is not None and not self._search.converged,
            buses=buses,
            **figures,
            **operator_figures(problem.goal, best, before),
            inputs=inputs,
            notes=(
                *self.notes,
                *split_notes(best.net, evaluator.controls, [best.settings]),
                *self._margin_notes(best, binding),
                *partial_list_notes(inputs),
                *band_notes(self.operated.net, best.net),
                *limit_notes(problem.model, best.flows),
                *regulation_advice(problem.model, best, binding),
                *clock.notes,
                *doubts(best.flows),
            ),
            stop_reason=clock.stop_reason,
            network=solved_sketch(best.net, problem.model, solved=best.flows, before=base),
            net=best.net,
        )

    def _margin_notes(self, best: VerifiedDispatch, binding: pd.DataFrame) -> list[str]:
        notes, options = [], self.options
        if options.voltage_margin:
            excess = np.hstack(self._searched.limits.voltage.excess(best.flows))
            if short := int((excess > TOLERANCE_PU).sum()):
                notes.append(f"The voltage margin is not kept at {short} of the buses.")
        if len(binding) and not options.secure:
            notes.append(
                f"The dispatch sits on {len(binding):,} of its limits, so outages may break more "
                "limits than before. --screen counts them; --voltage-margin and --secure leave "
                "a margin."
            )
        return notes


def _figures(
    reference: PandapowerEngine, problem: DispatchProblem, settings: Floats
) -> tuple[float, bool, float]:
    verified = verify_dispatch(reference, problem, settings)
    return verified.loss_mw, verified.feasible, verified.objective
