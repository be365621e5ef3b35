"""The steps from a plan of reactive support to its result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.clock import Clock
from rpd.core.notes import Info
from rpd.flow.evaluator import Evaluator
from rpd.flow.operated import Operated
from rpd.flow.states import solved_sketch
from rpd.flow.study import bus_table, doubts
from rpd.grid.controls import controls_table, split_notes
from rpd.reactive.dispatch.advice import band_notes
from rpd.reactive.frozen import frozen_table, limit_notes
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.support.bound import after_outage, mvar_bound
from rpd.reactive.support.built import NO_SETTINGS, BuiltPlan, with_margin
from rpd.reactive.support.margin import max_load_factor
from rpd.reactive.support.obstacles import Obstacles, incurable
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.reasons import bank_reasons, opposed_banks
from rpd.reactive.support.result import SupportResult
from rpd.reactive.support.search import SupportSearch
from rpd.reactive.support.sites import Sites
from rpd.reactive.verified import read_dispatch
from rpd.security.findings import SecurityFindings, partial_list_notes
from rpd.security.outage_list import NamedOutage

_ROOM_FOR_PROOF = 1.01
"""The largest bank that the bound covers, over the plan's total. More loosens its envelope."""
_OUTAGES_BOUNDED = 2
"""How many outages get a lower bound. Each takes a relaxation of its own."""


@dataclass
class Findings:
    """Works out a plan's result. Each step adds to `notes`, and returns fields of the result."""

    evaluator: Evaluator
    search: SupportSearch
    sites: Sites
    plan: BuiltPlan
    options: SupportOptions
    enforced: list[NamedOutage]
    clock: Clock
    notes: list[str]
    confirm: int | None = None
    """How many of the worst outages of each group pandapower solves again, if the user says."""

    def before(self, problem: DispatchProblem, operated: Operated) -> dict[str, Any]:
        evaluator, options = self.evaluator, self.options
        buses = bus_table(self.plan.verified.net)
        buses.insert(2, "base_vm_pu", np.nan)
        figures: dict[str, Any] = {"base_feasible": False, "buses": buses}
        figures |= {"base_loss_mw": operated.base_loss_mw, "operated_loss_mw": operated.loss_mw}
        factor = None
        if options.min_margin is not None:
            factor = max_load_factor(problem.fast, problem.present, options.q_limits)
            figures["base_max_load_factor"] = factor
        if evaluator.base is None:
            self.notes.append("As it stands, the network has no power flow.")
            return figures
        problem = replace(problem, goal=Goal(min_eigenvalue=options.min_eigenvalue))
        base = read_dispatch(problem, problem.present, operated.net, evaluator.base)
        self.notes += band_notes(operated.net, self.plan.verified.net)
        buses["base_vm_pu"] = bus_table(base.net).vm_pu
        violations = with_margin(base.violations, factor, options.min_margin)
        return figures | {
            "base_feasible": violations.empty,
            "base_violations": violations,
            "base_min_eigenvalue": base.min_eigenvalue,
        }

    def security(self, outages: list[NamedOutage]) -> dict[str, Any]:
        plan = self.plan
        if not plan.verified.converged:
            return {"secure": False}
        state, criteria = plan.problem.state(NO_SETTINGS), plan.problem.criteria
        found = SecurityFindings.of(
            plan.evaluator, state, outages, criteria, self.confirm, confirm_ok=True
        )
        self.notes += found.notes
        return found.fields(plan.verified.feasible)

    def bound(self, strict: DispatchProblem) -> dict[str, Any]:
        search, sites, total = self.search, self.sites, self.plan.banks.mvar.abs().sum()
        solved, largest = self.plan.verified.converged, sites.largest * sites.unit_mvar
        if self.clock.expired():
            self.notes.append(Info("No time was left for the lower bound."))
            return {}
        if search.allowed.any() or not solved:
            proof = mvar_bound(self.evaluator, strict.limits, sites.buses, largest, self.clock)
            if proof.loss_mw == math.inf:
                self.notes.append(
                    f"The relaxation proves that no banks of up to {largest:.4g} Mvar each keep "
                    "every limit."
                )
        if not solved:
            return {}
        if total == 0:
            return {"lower_bound_mvar": 0.0, "bound_method": "trivial"}
        # A plan with a larger bank than this one's total needs no proof.
        limits, covered = search.problem.limits, min(total * _ROOM_FOR_PROOF, largest)
        found = mvar_bound(self.evaluator, limits, sites.buses, covered, self.clock)
        if found.loss_mw is None or found.loss_mw == math.inf:
            self.notes += [found.note] if found.loss_mw is None else []
            return {}
        self.notes += filter(None, [found.note])
        if search.allowed.any():
            self.notes.append(Info("The lower bound is for the limits that can be kept."))
        if self.options.min_eigenvalue or self.options.min_margin:
            self.notes.append(Info("The lower bound knows nothing of stability."))
        least, method = max(found.loss_mw, 0.0), found.method
        for one in self._deciding_outages():
            own = after_outage(self.evaluator, one.outage, q_limits=self.options.q_limits)
            if own is None or self.clock.expired():
                continue
            found = mvar_bound(*own, sites.buses, covered, self.clock)
            if found.loss_mw is not None and least < found.loss_mw < math.inf:
                least, method = found.loss_mw, f"{found.method}, after {one.name}"
        if step := sites.step_mvar:
            least = round(step * math.ceil(least / step - 1e-9), 12)
        return {"lower_bound_mvar": float(min(least, total)), "bound_method": method}

    def _deciding_outages(self) -> list[NamedOutage]:
        """The secured outages for which most Mvar are built."""
        if (secure := self.search.secure) is None or self.search.allowed.any():
            return []
        secured = np.flatnonzero(~secure.relaxation.given_up)
        kept = {self.enforced[k].name: self.enforced[k] for k in secured}
        mvar = self.banks.mvar.abs().groupby(self.banks.outage).sum().sort_values(ascending=False)
        return [kept[name] for name in mvar.index if name in kept][:_OUTAGES_BOUNDED]

    @cached_property
    def banks(self) -> pd.DataFrame:
        names = [one.name for one in self.enforced]
        reasons = bank_reasons(self.search, self.sites, names, self.options.q_limits)
        banks = pd.concat([self.plan.banks, reasons], axis=1)
        largest = np.argsort(-banks.mvar.abs().to_numpy(), kind="stable")
        return banks.iloc[largest].reset_index(drop=True)

    def _obstacles(
        self, violations: pd.DataFrame, figures: dict[str, Any], chosen: bool
    ) -> Obstacles:
        search, given_up, dropped = self.search, set(), set()
        outages = figures.get("outages", pd.DataFrame(columns=["name", "outcome", "limit"]))
        unsecured = outages[outages.name.isin(figures.get("unsecured", []))]
        if search.secure is not None:
            # What the intact network has given up is not enforced after any outage.
            relaxation = search.secure.relaxation
            lost = relaxation.given_up | (search.allowed.any() and search.meets_all)
            given_up = {self.enforced[k].name for k in np.flatnonzero(lost)}
            dropped = {self.enforced[k].name for k in np.flatnonzero(relaxation.dropped)}
        hopeless = unsecured.name.isin(given_up) | (unsecured.outcome == "blackout")
        return Obstacles(
            search=search,
            options=self.options,
            violations=violations,
            unsecured=unsecured.assign(incurable=hopeless, dropped=unsecured.name.isin(dropped)),
            at_candidates=chosen,
            solved=self.plan.verified.converged,
            collapsed=self.evaluator.base is None,
            stopped=self.clock.stop_reason is not None,
        )

    def result(self, figures: dict[str, Any], inputs: dict[str, Any]) -> SupportResult:
        plan, options, search = self.plan, self.options, self.search
        verified, solved = plan.verified, plan.verified.converged
        banks = self.banks
        violations = plan.violations.assign(incurable=incurable(search, plan))
        feasible = solved and violations.empty and figures.get("secure", True)
        total = round(float(banks.mvar.abs().sum()), 12)
        if options.q_limits and not (options.secure or options.min_margin):
            self.notes.append(Info("--q-limits changes nothing without --secure or --min-margin."))
        if search.margin and not options.min_margin:
            self.notes.append(
                "Fewer Mvar would leave the network at its collapse, so the plan keeps a load "
                f"factor of {search.margin:g}. Ask for more with --min-margin."
            )
        self.notes += opposed_banks(search.problem.model, banks)
        settings = search.best[: self.sites.first]
        self.notes += split_notes(verified.net, self.evaluator.controls, [settings])
        self.notes += limit_notes(plan.problem.model, verified.flows)
        self.notes += partial_list_notes(inputs)
        chosen = inputs["candidates"] is not None
        obstacles = self._obstacles(violations, figures, chosen)
        shared = self.evaluator.case.slack == "distributed"
        return SupportResult(
            total_mvar=total if solved else None,
            cost=options.mvar_cost * total + options.site_cost * len(banks) if solved else None,
            feasible=feasible,
            obstacles=[] if feasible else obstacles.sentences(),
            keeps_the_rest=obstacles.keeps_the_rest,
            banks=banks,
            loss_mw=verified.loss_mw if solved else None,
            min_eigenvalue=verified.min_eigenvalue,
            max_load_factor=plan.max_load_factor,
            controls=controls_table(verified.net, self.evaluator.controls, settings),
            violations=violations,
            binding=plan.problem.limits.binding(verified.flows),
            frozen=frozen_table(plan.problem.model, verified, outputs=shared),
            **figures,
            inputs=inputs,
            notes=(
                *self.evaluator.case.notes,
                *self.notes,
                *self.clock.notes,
                *doubts(verified.flows),
            ),
            stop_reason=self.clock.stop_reason,
            network=solved_sketch(
                verified.net, plan.problem.model, solved=verified.flows, before=self.evaluator.base
            ),
            net=verified.net if solved else None,
        )
