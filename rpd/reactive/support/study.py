"""Reactive support: the cheapest new capacitors and reactors that make a case feasible."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.clock import Clock
from rpd.core.host import one_blas_thread
from rpd.core.options import SearchOptions
from rpd.core.study import Arguments, study
from rpd.errors import InputError, bus_list, listed, refuse_given
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.study import bus_table, doubts
from rpd.grid.controls import controls_table, split_notes
from rpd.grid.ratings import with_rating
from rpd.grid.regions import Choice, Region
from rpd.grid.sketch import sketch
from rpd.io.cases import CaseLike, load_case
from rpd.io.tables.outages import OutagesLike
from rpd.reactive.dispatch.screening import outage_table
from rpd.reactive.frozen import frozen_table
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.support.built import NO_SETTINGS, BuiltPlan, build
from rpd.reactive.support.margin import max_load_factor
from rpd.reactive.support.obstacles import incurable, obstacles
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.reasons import bank_reasons
from rpd.reactive.support.result import SupportResult
from rpd.reactive.support.search import SupportSearch
from rpd.reactive.support.sites import Sites
from rpd.reactive.verified import read_dispatch
from rpd.stability.direction import direction_of
from rpd.stability.margin import moves
from rpd.stability.outage_list import NamedOutage, resolve_outages


@study
def reactive_support(
    case: CaseLike,
    *,
    candidates: int | Iterable[int] | None = None,
    step_mvar: float | None = None,
    max_mvar: float | None = None,
    count: int | None = None,
    site_cost: float = 0.0,
    mvar_cost: float = 1.0,
    min_eigenvalue: float | None = None,
    min_margin: float | None = None,
    secure: bool = False,
    outages: "OutagesLike | None" = None,
    q_limits: bool = False,
    area: Choice = None,
    zone: Choice = None,
    kv: Choice = None,
    rating: str | None = None,
    ignore: str | Collection[str] | None = None,
    slack: str | None = None,
    fix: str | Collection[str] | None = None,
    gang_taps: bool = False,
    exchange: str | Collection[str] | None = None,
    time_limit: float | None = None,
) -> SupportResult:
    """Find the least new Mvar that makes the case feasible, with its controls dispatched again.

    Banks go at the buses `candidates`, or at any: at most `count` of them, each of up to `max_mvar`
    and in whole steps of `step_mvar`. What is made least is `mvar_cost` for each Mvar plus
    `site_cost` for each site. `secure` also keeps the post-outage limits, under `outages` or all of
    N-1. `min_eigenvalue` and `min_margin`, a load factor, are for the intact network's stability.

    A limit that no banks can keep is named in `obstacles`, and the plan keeps the others.
    """
    secure = secure or outages is not None
    arguments = Arguments(locals())
    options, buses = arguments.group(SupportOptions), bus_list("candidates", candidates)
    clock, region = Clock(arguments.group(SearchOptions).time_limit), Region.of(area, zone, kv)
    if not secure:
        outage_options = {"area": area, "zone": zone, "kv": kv, "rating": rating}
        refuse_given(outage_options, "it concerns outages. Add --secure")

    loaded = load_case(case).ignoring(ignore).regulating(slack=slack).fixing(fix)
    loaded = loaded.operated(gang_taps=gang_taps, exchange=exchange)
    evaluator = compile_case(with_rating(loaded, rating) if secure else loaded)
    problem = _problem(evaluator, options)
    sites = Sites.of(problem, buses, options)
    named = resolve_outages(evaluator, outages, region) if secure else []
    if secure and not named:
        raise InputError("outages: none of them can be taken out. List elements in service.")
    inputs = arguments.inputs(
        case=evaluator.case.name,
        candidates=buses,
        ignore=sorted(evaluator.case.ignore),
        slack=loaded.slack,
        fix=sorted(loaded.fixed),
        outages=None if outages is None else [outage.element for outage in named],
        **region.stated,
    )

    # No bank brings back what an outage cuts off.
    enforced = [one for one in named if not one.outage.islanded]
    with clock.watching(hold=True), one_blas_thread():
        kept = [sites.through(one.outage) for one in enforced]
        search = SupportSearch(sites.added_to(problem), sites, options, kept, clock)
        search.run()
        progress.report("Verifying")
        plan = build(evaluator, search.problem, sites, search.best, options)
        found = _Findings(evaluator, search, sites, plan, options, enforced, clock, [])
        figures = found.before(problem)
        if secure:
            # The new banks are no outages of their own, whatever group the list names.
            known = {one.element for one in named}
            again = resolve_outages(plan.evaluator, outages, region)
            figures |= found.security([one for one in again if one.element in known])
        return found.result(figures, inputs)


def _problem(evaluator: Evaluator, options: SupportOptions) -> DispatchProblem:
    evaluator.require_model("planning reactive support")
    problem, name = DispatchProblem.of(evaluator), evaluator.case.name
    if options.min_eigenvalue is not None and not problem.load_nodes.size:
        raise InputError(
            f"{name}: every bus holds its voltage, so there is no eigenvalue. "
            "Leave out min_eigenvalue."
        )
    model = problem.model
    if options.min_margin and not moves(model, direction_of(model).growth, options.q_limits):
        raise InputError(f"{name}: there is no load that could grow. Leave out min_margin.")
    return problem.with_q_limits() if options.q_limits else problem


@dataclass
class _Findings:
    """The steps from a plan to the result. They add to `notes`; their dicts are its fields."""

    evaluator: Evaluator
    search: SupportSearch
    sites: Sites
    plan: BuiltPlan
    options: SupportOptions
    enforced: list[NamedOutage]
    clock: Clock
    notes: list[str]

    def before(self, problem: DispatchProblem) -> dict[str, Any]:
        evaluator, options = self.evaluator, self.options
        buses = bus_table(self.plan.verified.net)
        buses.insert(2, "base_vm_pu", np.nan)
        figures: dict[str, Any] = {"base_feasible": False, "base_loss_mw": None, "buses": buses}
        if options.min_margin is not None:
            factor = max_load_factor(problem.fast, problem.present, options.q_limits)
            figures["base_max_load_factor"] = factor
        if evaluator.base is None:
            self.notes.append("As it stands, the network has no power flow.")
            return figures
        problem = replace(problem, goal=Goal(min_eigenvalue=options.min_eigenvalue))
        base = read_dispatch(problem, problem.present, evaluator.case.net, evaluator.base)
        buses["base_vm_pu"] = bus_table(base.net).vm_pu
        return figures | {
            "base_feasible": problem.limits.violations(base.flows).empty,
            "base_loss_mw": base.loss_mw,
            "base_min_eigenvalue": base.min_eigenvalue,
        }

    def security(self, outages: list[NamedOutage]) -> dict[str, Any]:
        plan = self.plan
        if not plan.verified.converged:
            return {"secure": False}
        table = outage_table(plan.evaluator, plan.problem, outages, NO_SETTINGS)
        failed = table.name[table.status.isin(["violated", "diverged"])].tolist()
        if islanding := table.name[table.status == "islanded"].tolist():
            self.notes.append(
                f"No banks can secure an outage that islands the network: {listed(islanding)}."
            )
        if not self.options.q_limits and self._holds_reactive_limits(table):
            self.notes.append(
                "After an outage, generators are taken to hold their voltage, so their reactive "
                "limits count. With --q-limits they stop at the limit and let it go."
            )
        unsecured = islanding if len(islanding) == len(table) else failed
        return {"secure": not unsecured, "unsecured": unsecured, "outages": table}

    @staticmethod
    def _holds_reactive_limits(outages: pd.DataFrame) -> bool:
        tight = outages[outages.status.isin(["violated", "binding"])]
        return bool(tight.limit.isin(["min_q_mvar", "max_q_mvar"]).any())

    def _obstacles(self, violations: pd.DataFrame, unsecured: list[str], chosen: bool) -> list[str]:
        hopeless, cuts = [], self.search.cuts
        if unsecured and not self.enforced:
            return ["Each outage islands the network, which no banks can mend."]
        if cuts is not None:
            given_up = {
                one.name for one, lost in zip(self.enforced, cuts.given_up, strict=True) if lost
            }
            inherited = self.search.room.any() and self.search.meets_all
            hopeless = [name for name in unsecured if name in given_up or inherited]
        stopped = self.clock.stop_reason is not None
        found = obstacles(
            *(self.search, self.plan, violations, hopeless, unsecured, self.options),
            candidates=chosen,
            stopped=stopped,
        )
        return list(found)

    def result(self, figures: dict[str, Any], inputs: dict[str, Any]) -> SupportResult:
        plan, options, search = self.plan, self.options, self.search
        verified, solved = plan.verified, plan.verified.converged
        names = [one.name for one in self.enforced]
        reasons = bank_reasons(search, self.sites, names, options.q_limits)
        banks = pd.concat([plan.banks, reasons], axis=1)
        banks = banks.iloc[np.argsort(-banks.mvar.abs().to_numpy(), kind="stable")]
        violations = plan.violations.assign(incurable=incurable(search, plan))
        feasible = solved and violations.empty and figures.get("secure", True)
        total = round(float(banks.mvar.abs().sum()), 12)
        if options.q_limits and not (options.secure or options.min_margin):
            self.notes.append("--q-limits changes nothing without --secure or --min-margin.")
        settings = search.best[: self.sites.first]
        self.notes += split_notes(verified.net, self.evaluator.controls, [settings])
        unsecured, chosen = figures.get("unsecured", []), inputs["candidates"] is not None
        shared = self.evaluator.case.slack == "distributed"
        return SupportResult(
            total_mvar=total if solved else None,
            cost=options.mvar_cost * total + options.site_cost * len(banks) if solved else None,
            feasible=feasible,
            obstacles=[] if feasible else self._obstacles(violations, unsecured, chosen),
            banks=banks.reset_index(drop=True),
            loss_mw=verified.loss_mw if solved else None,
            min_eigenvalue=verified.min_eigenvalue,
            max_load_factor=plan.max_load_factor,
            controls=controls_table(verified.net, self.evaluator.controls, settings),
            violations=violations,
            binding=plan.problem.limits.binding(verified.flows),
            frozen=frozen_table(plan.problem.model, verified.net, outputs=shared),
            **figures,
            inputs=inputs,
            notes=(
                *self.evaluator.case.notes,
                *self.notes,
                *self.clock.notes,
                *doubts(verified.flows),
            ),
            stop_reason=self.clock.stop_reason,
            network=sketch(verified.net),
            net=verified.net if solved else None,
        )
