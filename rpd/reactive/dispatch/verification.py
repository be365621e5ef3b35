"""Checks anyone's settings, or anyone's claimed loss, against a case."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.core.commands import CARRIED, ON_OUTAGES, command, stated_options
from rpd.core.notes import Info
from rpd.core.result import Result
from rpd.core.study import Arguments
from rpd.core.verdict import Verdict, sentences
from rpd.core.violations import Breaches
from rpd.errors import InputError, check_number, counted, listed
from rpd.flow.advice import next_step, unchecked
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.giving_way import GivingWay
from rpd.flow.limits import Limits
from rpd.flow.model import Flows, Model
from rpd.flow.operated import as_operated, beyond_set_points
from rpd.flow.points import Points
from rpd.flow.states import solved_sketch
from rpd.flow.study import bus_table, doubts, solve_present
from rpd.grid.case import Case
from rpd.grid.controls import ActiveControl, Control
from rpd.grid.elements import Net, rows_of
from rpd.grid.remote import states_remote
from rpd.grid.totals import operating_point
from rpd.io.cases import load_case
from rpd.io.tables.settings import read_settings
from rpd.reactive.active.case import with_generation
from rpd.reactive.active.figures import unit_costs
from rpd.reactive.active.outputs import Outputs
from rpd.reactive.bound.solve import loss_bound
from rpd.reactive.dispatch.study import threads_for
from rpd.reactive.frozen import limit_notes
from rpd.reactive.problem import DispatchProblem, deviation, load_nodes
from rpd.security.findings import SecurityFindings, breaches_after, secure_sentences
from rpd.security.outage_list import OutageChoice, choose_outages

_ON_STEP = 1e-6  # forgives the digits that a saved table loses, and no more
_STARTS_FROM_SETTINGS = (
    "The result starts from other settings, which count here as the case's own. To check their "
    "steps and ranges, verify them by themselves."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verification(Result):
    """Without settings, the figures are those of the case as it stands."""

    kind: ClassVar[str] = "verify"

    loss_mw: float
    feasible: bool
    """Whether every limit holds, and every changed control is on a step within its range."""
    deviation_pu: float
    violations: pd.DataFrame
    off_step: pd.DataFrame
    buses: pd.DataFrame
    cost: float | None = None
    """Per hour, if the settings give active power and the units have costs."""
    claim_mw: float | None = None
    lower_bound_mw: float | None = None
    claim_below_bound: bool | None = None
    """True proves that no feasible dispatch has the claimed loss; None if nothing is proved."""
    bound_method: str | None = None
    secure: bool | None = None
    """If asked: whether the limits hold in the intact network and in what each outage leaves."""
    unsecured: list[str] = field(default_factory=list)
    outages: pd.DataFrame = field(default_factory=pd.DataFrame)
    outage_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each limit that is not secured, after its worst outage."""

    def verdict(self) -> Verdict:
        given, broken = self.inputs.get("settings"), Breaches(self.violations, self.network)
        subject = "The settings lose" if given else "It loses"
        faults = [broken.counts()] if broken else []
        if changed := int((~self.off_step.get("unchanged", pd.Series()).astype(bool)).sum()):
            faults.append(counted(changed, "off-step value"))
        state = "The settings are feasible" if given else "The case is feasible as it stands"
        headline = state if self.feasible else "NOT FEASIBLE" + ("" if given else " as it stands")
        headline += f", with {'; '.join(faults)}." if faults else "."
        cost = "" if self.cost is None else f" and cost {self.cost:.8g} per hour"
        answer = sentences(f"{subject} {self.loss_mw:.7g} MW{cost}.", unchecked(self))
        holds = self.feasible and not self.claim_below_bound and self.secure is not False
        # In the intact network, --q-limits would change nothing.
        inputs = self.inputs | {"q_limits": self.inputs.get("q_limits") or None}
        failing = self.violations
        if self.secure:
            headline = sentences(headline, secure_sentences(self.outages))
        elif self.unsecured:
            headline = f"NOT SECURE against {listed(self.unsecured, 5)}. {headline}"
        if self.unsecured and not broken:
            broken = breaches_after(self)
            inputs, failing = self.inputs, self.outages[self.outages["name"].isin(self.unsecured)]
        if self.claim_mw is not None:
            headline = sentences(self._claim_text(), headline)
        return Verdict(
            holds=holds,
            headline=headline,
            worst=broken.worst(),
            answer=answer,
            advice=next_step(inputs, self.network, failing),
            buses=broken.buses(),
        )

    def _claim_text(self) -> str:
        claim = f"The claimed {self.claim_mw:g} MW"
        if self.claim_below_bound is None:
            return f"{claim} could not be checked, as no bound was found."
        if self.lower_bound_mw is None:
            return f"{claim} cannot be reached: no dispatch keeps these limits."
        bound = f"the lower bound of {self.lower_bound_mw:.6g} MW"
        if self.claim_below_bound:
            return f"{claim} lies below {bound}: no dispatch within these limits reaches it."
        return f"{claim} is not below {bound}, so it is not ruled out."


def verify_settings(arguments: Arguments) -> Verification:
    """`verify` for a network."""
    claim, units = arguments["claim"], arguments["units"]
    choice = choose_outages(arguments, wanted=arguments["secure"])
    if arguments["settings"] is None and claim is None and not choice.wanted:
        raise InputError("There is nothing to verify. Give settings, a claimed loss, or both.")
    if claim is not None:
        check_number("claim", claim)
    original = load_case(arguments["case"]).ignoring(arguments["ignore"])
    original = choice.rated(original.regulating(slack=arguments["slack"]))
    if original.regulate:
        original = original.regulating("none").noting("Taps and shunts stay as set, in no band.")
    layers = read_settings(arguments["settings"])
    for earlier in layers[:-1]:
        earlier.apply(original.net)
        original = original.noting(_STARTS_FROM_SETTINGS)
    changed = original.copy()
    given = layers[-1].apply(changed.net) if layers else {}
    unchanged = original
    if units is not None or any(isinstance(control, ActiveControl) for control in given):
        original = with_generation(original.copy(), units, needs_costs=False)
        changed = with_generation(changed, units, needs_costs=False)
    evaluator = compile_case(changed, controls=False)
    gives_way = _may_give_way(evaluator.model, [c for c in given if _moves(c, given[c])])
    net, flows = _solved(evaluator, gives_way)
    limits = Limits.of(changed, evaluator.model)
    violations, costs = limits.violations(flows), None
    if changed.generation:
        outputs = Outputs.of(evaluator, limits)
        costs = unit_costs(outputs, outputs.at(evaluator.present[None], flows)[0])

    # Only a model shows which generators cannot act on their regulated bus, and hold their own.
    stated = original.copy() if states_remote(original.net) else None
    controls = compile_case(stated, controls=False).case.controls if stated else original.controls
    free = {one.cells: one for control in controls for one in control.gang or [control]}
    off_step = _off_step(given, free)
    notes = [*evaluator.case.notes, *doubts(flows), *limit_notes(evaluator.model, flows)]
    named = {control.cells for control in given}
    if given and (left := [c.name for cells, c in free.items() if cells not in named]):
        notes.append(f"The settings leave {len(left)} controls as they are: {listed(left, 4)}.")
    claimed = {} if claim is None else _claim_against_bound(unchanged, claim, notes)
    if claimed and changed.generation:
        notes.append("The claim is a loss, and its bound is at the case's own active powers.")
    security = {}
    if choice.wanted:
        found = _after_outages(original, evaluator, gives_way, choice, arguments)
        security, notes = found.fields(violations.empty), notes + found.notes
    elif arguments["q_limits"]:
        notes.append(Info("--q-limits concerns outages, so it changes nothing without --secure."))
    inputs = arguments.inputs(
        without=CARRIED["econ"],
        case=original.name,
        ignore=sorted(original.ignore),
        slack=original.slack,
        **choice.inputs(),
    )
    notes += _other_options(layers[-1].inputs, inputs) if layers else []
    return Verification(
        loss_mw=float(flows.loss_mw[0]),
        feasible=violations.empty and bool(off_step.unchanged.all()),
        deviation_pu=float(deviation(flows, load_nodes(evaluator.model))[0]),
        violations=violations,
        cost=None if costs is None else float(costs.sum()),
        off_step=off_step,
        buses=bus_table(net),
        **claimed,
        **security,
        inputs=inputs,
        notes=tuple(dict.fromkeys(notes)),
        operating_point=operating_point(net),
        network=solved_sketch(net, evaluator.model, solved=flows),
        net=net,
    )


def _moves(control: Control, value: float) -> bool:
    return abs(value - control.present) > _ON_STEP


def _may_give_way(model: Model, moved: list[Control]) -> Bools:
    """Marks the nodes that may stand at a reactive limit. A set-point that has moved is held."""
    cells = {cell[:2] for control in moved if control.quantity == "vm_pu" for cell in control.cells}
    holding = np.array([key in cells for key in rows_of(model.sources, "element", "index")], bool)
    return ~np.isin(np.arange(model.size), model.sources.node[holding]) | beyond_set_points(model)


def _solved(evaluator: Evaluator, gives_way: Bools) -> tuple[Net, Flows]:
    if "q-limits" not in evaluator.case.ignore:
        net, flows = evaluator.reference.solve_one(Points(gives_way=gives_way[None]), q_limits=True)
        if flows.converged[0]:
            return net, flows
    return solve_present(evaluator)


def _after_outages(
    original: Case, changed: Evaluator, gives_way: Bools, choice: OutageChoice, arguments: Arguments
) -> SecurityFindings:
    """The outages, and the generators that give way after them, are a dispatch's of `original`."""
    before = as_operated(compile_case(original)).evaluator
    outages = choice.find_again(changed, choice.find(before))
    if (own := before.fast.giving_way) is not None:
        no_controls = np.full(len(gives_way), -1)
        changed = changed.giving_way(GivingWay(own.always, own.unmoved & gives_way, no_controls))
    problem = replace(DispatchProblem.of(changed), threads=threads_for(changed, arguments["jobs"]))
    criteria = problem.criteria.with_q_limits() if arguments["q_limits"] else problem.criteria
    return SecurityFindings.of(
        changed, problem.state(np.empty(0)), outages, criteria, choice.confirm
    )


def _other_options(made_with: dict[str, Any], inputs: dict[str, Any]) -> list[str]:
    """A warning if a result was found under options that this check is not given."""
    limits = {*CARRIED["verify"], "exchange", "min_eigenvalue"} - {"settings"}
    stated = {name: value for name, value in stated_options(made_with).items() if name in limits}
    if "secure" in stated:  # the outages that it leaves unstated are all of N-1
        stated = dict.fromkeys(ON_OUTAGES) | stated
    if (theirs := command("verify", inputs | stated)) == command("verify", inputs):
        return []
    return [f"The result was made with other options than this check. {theirs} repeats them."]


def _off_step(given: dict[Control, float], free: dict[Any, Control]) -> pd.DataFrame:
    rows = []
    for control, value in given.items():
        unchanged = not _moves(control, value)
        if control.cells not in free:
            problem = None if unchanged else "not a control"
        elif (
            not (control := free[control.cells]).low - _ON_STEP <= value <= control.high + _ON_STEP
        ):
            problem = "out of range"
        else:
            between = control.integer and abs(value - round(value)) > _ON_STEP
            problem = "between steps" if between else None
        if problem:
            place = (control.quantity, control.element, control.index, control.bus)
            rows.append((*place, value, control.low, control.high, problem, unchanged))
    names = "control element index bus value min max problem unchanged"
    return pd.DataFrame(rows, columns=names.split())


def _claim_against_bound(case: Case, claim: float, notes: list[str]) -> dict[str, Any]:
    evaluator = as_operated(compile_case(case)).evaluator
    # Settings that leave a control off its steps count as feasible, so the bound must cover them.
    bound = loss_bound(evaluator, Limits.of(evaluator.case, evaluator.model), may_stay=True)
    notes += [*evaluator.case.notes, *([bound.note] if bound.note else [])]
    if bound.loss_mw is None:
        return {"claim_mw": claim}
    return {
        "claim_mw": claim,
        "lower_bound_mw": bound.loss_mw if math.isfinite(bound.loss_mw) else None,
        "claim_below_bound": claim < bound.loss_mw,
        "bound_method": bound.method,
    }
