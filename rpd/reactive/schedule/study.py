"""The day-ahead reactive schedule, beside its two baselines."""

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock, Stopped
from rpd.core.commands import command
from rpd.core.options import SearchOptions
from rpd.core.result import plain
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, sentences
from rpd.core.violations import Breaches
from rpd.errors import InputError, NoSolutionError, check_count, check_number, counted, listed
from rpd.flow.advice import unchecked
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.limits import COLUMNS
from rpd.flow.operated import as_operated
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.states import solved_sketch
from rpd.flow.study import doubts
from rpd.grid.controls import control_ranges, controls_table, device_controls, split_notes
from rpd.grid.notes import scaling_notes
from rpd.grid.profiles import Profiles
from rpd.grid.totals import totals_over
from rpd.io.cases import CaseLike
from rpd.io.tables.profiles import OWN, read_profiles
from rpd.io.tables.settings import SettingsLike, apply_settings
from rpd.io.tables.table import TableSource
from rpd.parallel import Pool
from rpd.reactive.changes import slack_sentence
from rpd.reactive.dispatch.study import dispatch_problem
from rpd.reactive.frozen import apply_frozen, frozen_table
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.solver import Nlp
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.schedule.search import PathSearch
from rpd.reactive.schedule.switching import Switching
from rpd.reactive.start import ControlResult, case_inputs, load_start
from rpd.reactive.verified import verify_dispatch

MAX_STEPS = 2000  # a schedule's time and memory grow with its steps
_PLANS = ("schedule", "held", "alone")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScheduleResult(ControlResult):
    kind: ClassVar[str] = "schedule"

    energy_loss_mwh: float
    feasible: bool
    infeasible_steps: list[str]
    step_hours: float
    total_operations: int
    exhaustive: bool
    """Whether every path of the taps and banks was considered."""
    steps: pd.DataFrame
    operations: pd.DataFrame
    """For each tap and bank: its operations in all, and on its busiest day."""
    plans: pd.DataFrame
    """The schedule beside taps and banks `held` as they are, and every step optimised `alone`."""
    settings: pd.DataFrame
    """Every control at every step, and its setting `before` the first."""
    profiles: pd.DataFrame
    violations: pd.DataFrame
    frozen: pd.DataFrame = field(default_factory=pd.DataFrame)
    """At every step, the terminal voltages of generators that hold a remote bus."""

    @property
    def solved(self) -> bool:
        return self.feasible

    def apply(self, net: Any, step: int = 0) -> Any:
        """Write one step's settings into `net`, in place, without scaling its load."""
        check_count("step", step, 0, len(self.steps) - 1)
        settings = self.settings[self.settings.step == step].drop(columns=["step", "time"])
        apply_settings(net, *self.given_settings, settings.rename(columns={"value": "after"}))
        if not self.frozen.empty:
            apply_frozen(net, self.frozen[self.frozen.step == step])
        return net

    def verdict(self) -> Verdict:
        steps, moves = counted(len(self.steps), "step"), counted(self.total_operations, "operation")
        text = f"The schedule loses {self.energy_loss_mwh:.6g} MWh over {steps}, with {moves}."
        broken = Breaches(self.violations, self.network, ("at", "time"))
        headline, advice = "Every step is feasible, as verified by pandapower.", ""
        if not self.feasible:
            headline = f"NOT FEASIBLE at {listed(self.infeasible_steps, 12)}."
            advice = "Each step alone is feasible: raise `--max-operations`."
            if not self.steps.alone_feasible.all():
                one_step = dict.fromkeys(("profiles", "period", "step_minutes")) | {"case": "SETUP"}
                advice = (
                    "More operations would not be enough. On a set-up scaled to the worst step, "
                    f"{command('support', self.inputs | one_step)} finds the Mvar to add."
                )
        failing = int((~self.steps.held_feasible.astype(bool)).sum())
        held = f"{failing} of {steps} would break a limit" if failing else "all limits would hold"
        return Verdict(
            holds=self.feasible,
            headline=headline,
            worst=broken.worst(),
            answer=sentences(text, unchecked(self), slack_sentence(self.settings, "value")),
            before=f"With taps and banks held as they are, {held}." if len(self.operations) else "",
            advice=advice,
            buses=broken.buses(),
        )


@study
def reactive_schedule(
    case: CaseLike,
    profiles: TableSource = OWN,
    *,
    settings: "SettingsLike | None" = None,
    period: str | None = None,
    step_minutes: float | None = None,
    max_operations: int = 10,
    operation_cost: float = 0.0,
    ignore: str | Collection[str] | None = None,
    slack: str | None = None,
    fix: str | Collection[str] | None = None,
    gang_taps: bool = False,
    exchange: str | Collection[str] | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> ScheduleResult:
    """The settings at each step of `profiles` that lose the least energy within all limits.

    Each tap and bank may move `max_operations` steps a day, counted from its present setting,
    or from the one in `settings`.
    `operation_cost` is the energy, in MWh, that one operation must save to be worth making.
    """
    arguments = Arguments(locals())
    arguments.group(SearchOptions)  # checks the time limit
    check_count("max_operations", max_operations, 0)
    check_number("operation_cost", operation_cost)
    if operation_cost < 0:
        raise InputError(f"operation_cost: {operation_cost:g} is negative. Give 0 or more MWh.")

    loaded, given = load_start(arguments)
    day = _short_enough(
        read_profiles(profiles, loaded.net, period=period, step_minutes=step_minutes)
    )
    evaluator = as_operated(compile_case(loaded), sets_all=True).evaluator
    evaluator.require_model("a schedule")
    notes = [*evaluator.case.notes, *day.factors.notes]
    notes += scaling_notes(loaded.net, evaluator.controls)
    problems, rules = _formulate(evaluator, day, max_operations, operation_cost, notes)
    inputs = arguments.inputs(**case_inputs(loaded))
    pool = Pool.of(arguments, inputs, network=loaded, factors=pd.DataFrame(day.factors.values))

    clock = Clock()
    plans, exhaustive = _plans(problems, rules, pool, clock, time_limit)
    figures = _verify_plans(evaluator.reference, problems, plans, Pool(jobs))
    result = _result(evaluator, day, rules, plans, figures, exhaustive, notes + clock.notes)
    network = _hardest_steps(evaluator, problems, plans["schedule"], result)
    return replace(
        result, inputs=inputs, stop_reason=clock.stop_reason, network=network, given_settings=given
    )


def _hardest_steps(
    evaluator: Evaluator, problems: list[DispatchProblem], settings: Floats, result: ScheduleResult
) -> dict[str, Any]:
    """The network's sketch, with the state at each of the hardest steps, by the step's number."""
    steps, violations = result.steps, result.violations
    chosen = [steps.loss_mw.idxmax(), steps.min_vm_pu.idxmin(), steps.max_vm_pu.idxmax()]
    if len(violations):
        chosen.insert(0, violations.step[violations.excess_pu.idxmax()])
    points = {
        str(t): evaluator.engine.solve(problems[t].points(settings[t][None]), retry=True)
        for t in dict.fromkeys(map(int, chosen))
    }
    return solved_sketch(evaluator.case.net, evaluator.model, **points)


def _short_enough(day: Profiles) -> Profiles:
    if len(day) > MAX_STEPS:
        raise InputError(
            f"profiles: {len(day):,} steps are more than the {MAX_STEPS:,} that one schedule may "
            "have. Choose fewer with --period; 'rpd timeseries' takes any number."
        )
    return replace(day, factors=day.factors.without_set_points("they are controls of a schedule"))


def _formulate(
    evaluator: Evaluator, day: Profiles, cap: int, operation_cost: float, notes: list[str]
) -> tuple[list[DispatchProblem], Switching]:
    """Each step's own problem, and the rules on switching that tie the steps together."""
    base = dispatch_problem(evaluator, Goal())
    low, high = control_ranges(evaluator.controls, day.factors.scaling(slice(None)))
    problems = [
        replace(base, scaling=day.factors.scaling(slice(t, t + 1)), low=low[t], high=high[t])
        for t in range(len(day.labels))
    ]
    stepped, start = base.integer, base.nearest(base.present)
    if (snapped := np.flatnonzero(stepped & (start != base.present))).size:
        names = listed((evaluator.controls[k].name for k in snapped), 4)
        notes.append(
            f"Operations are counted from the nearest allowed step for {names}, "
            "whose present setting is not one."
        )
    return problems, Switching(
        present=start[stepped],
        low=base.low[stepped],
        high=base.high[stepped],
        cap=cap,
        price=operation_cost / day.step_hours,
        day=day.days,
    )


def _plans(
    problems: list[DispatchProblem],
    rules: Switching,
    pool: Pool,
    clock: Clock,
    time_limit: float | None,
) -> tuple[dict[str, Floats], bool]:
    """The settings of the schedule and its baselines, and whether every path was considered."""
    # The baselines are always completed; the time limit is for the search that follows them.
    alone = np.array(pool.map(_best_alone, problems, stage="Steps alone"))
    with clock.watching(hold=True):
        search = PathSearch(problems, rules, clock)
        try:
            progress.report("Holding taps and banks")
            held = search.settings(search.held)
        except Stopped:
            raise KeyboardInterrupt from None
        clock.start(time_limit)
        with suppress(Stopped):
            search.run(alone[:, problems[0].integer])
        plan = search.settings(search.path)
    alone = np.array([_better(*options) for options in zip(problems, alone, plan, strict=True)])
    return dict(zip(_PLANS, (plan, held, alone), strict=True)), search.exhaustive


def _best_alone(problem: DispatchProblem) -> Floats:
    best = Incumbent(problem)
    best.offer(problem.nearest(problem.present))
    with Clock().watching(hold=True) as clock:
        try:
            Nlp(problem, best.settings, clock, thoroughness=0.25).run(best)
        except Stopped:
            raise KeyboardInterrupt from None
    return best.settings


def _better(problem: DispatchProblem, *options: Floats) -> Floats:
    objective, violation = problem.score(np.array(options), retry=True)
    return options[np.lexsort((objective, violation))[0]]


def _verify_plans(
    reference: PandapowerEngine,
    problems: list[DispatchProblem],
    plans: dict[str, Floats],
    pool: Pool,
) -> dict[str, pd.DataFrame]:
    """The verified figures of each step of each plan. Where plans agree, one solve serves all."""
    steps = {name: list(enumerate(map(tuple, rows.tolist()))) for name, rows in plans.items()}
    distinct = list(dict.fromkeys(step for own in steps.values() for step in own))
    work = [(problems[t], np.array(row)) for t, row in distinct]
    solved = pool.map(partial(_verify, reference), work, stage="Verifying")
    figures = dict(zip(distinct, solved, strict=True))
    return {name: pd.DataFrame([figures[step] for step in own]) for name, own in steps.items()}


def _verify(reference: PandapowerEngine, work: tuple[DispatchProblem, Floats]) -> dict[str, Any]:
    verified = verify_dispatch(reference, *work)
    vm = pd.Series(verified.flows.vm[0])
    return {
        "loss_mw": verified.loss_mw,
        "feasible": verified.feasible,
        "min_vm_pu": vm.min(),
        "max_vm_pu": vm.max(),
        "violations": plain(verified.violations),
        "doubts": doubts(verified.flows),
        "frozen": plain(frozen_table(reference.model, verified, outputs=False)),
    }


def _result(
    evaluator: Evaluator,
    day: Profiles,
    rules: Switching,
    plans: dict[str, Floats],
    figures: dict[str, pd.DataFrame],
    exhaustive: bool,
    notes: list[str],
) -> ScheduleResult:
    count, net, controls = len(day.labels), evaluator.case.net, evaluator.controls
    stepped = np.array([control.integer for control in controls])
    when = pd.DataFrame({"step": range(count), "time": day.labels})
    counts = {name: rules.counts(rows[:, stepped]) for name, rows in plans.items()}
    ours = figures["schedule"]
    if unsolved := when.time[ours.loss_mw.isna()].tolist():
        notes.append(f"No power flow converges at {listed(unsolved)}: their loss is not counted.")
    if len(unsolved) == count:
        raise NoSolutionError(
            f"{evaluator.case.name}: the power flow converges at no step. "
            "Check the profiles' factors."
        )
    for time_label, remarks in zip(day.labels, ours.doubts, strict=True):
        notes += [f"At {time_label}: {remark}" for remark in remarks]

    # All plans are added up over the same steps. One that fails at any of them has no total.
    losses = {name: figures[name].loss_mw[ours.loss_mw.notna()] for name in plans}
    comparison = pd.DataFrame(
        {
            "plan": name,
            "energy_loss_mwh": losses[name].sum(skipna=False) * day.step_hours,
            "operations": counts[name].sum(),
            "most_in_a_day": counts[name].max(initial=0),
            "infeasible_steps": (~figures[name].feasible).sum(),
        }
        for name in plans
    )
    steps = when.join(ours.drop(columns=["violations", "doubts", "frozen"]))
    steps["operations"] = rules.by_step(plans["schedule"][:, stepped]).sum(axis=1)
    for name in _PLANS[1:]:
        steps[f"{name}_loss_mw"] = figures[name].loss_mw
        steps[f"{name}_feasible"] = figures[name].feasible

    tables = [controls_table(net, controls, row) for row in plans["schedule"]]
    settings = pd.concat(tables, ignore_index=True).rename(columns={"after": "value"})
    when_set = when.loc[when.index.repeat(len(tables[0]))].reset_index(drop=True)
    place = ["control", "element", "index", "bus", "to_bus"]
    owners = device_controls(controls)
    operations = tables[0].loc[stepped[owners], place].reset_index(drop=True)
    columns = (np.cumsum(stepped) - 1)[owners[stepped[owners]]]
    operations["before"] = rules.present[columns]
    operations["operations"] = counts["schedule"].sum(axis=0)[columns]
    operations["most_in_a_day"] = counts["schedule"].max(axis=0)[columns]
    notes += split_notes(net, controls, list(plans["schedule"]))
    broken = [
        {"step": t, "time": day.labels[t], **row}
        for t, rows in enumerate(ours.violations)
        for row in rows
    ]
    return ScheduleResult(
        energy_loss_mwh=float(comparison.energy_loss_mwh[0]),
        feasible=bool(ours.feasible.all()),
        infeasible_steps=when.time[~ours.feasible].tolist(),
        step_hours=day.step_hours,
        total_operations=int(counts["schedule"].sum()),
        exhaustive=exhaustive,
        steps=steps,
        operations=operations,
        plans=comparison,
        settings=when_set.join(settings[[*place, "value", "ratio", "mvar", "before"]]),
        profiles=when.join(pd.DataFrame(day.factors.values, columns=day.factors.columns)),
        violations=pd.DataFrame(broken, columns=["step", "time", *COLUMNS]).astype(
            {"to_bus": "Int64"}
        ),
        frozen=pd.DataFrame(
            {"step": t, **row} for t, rows in enumerate(ours.frozen) for row in rows
        ),
        operating_point=totals_over(net, day.factors.scaling(slice(None)))[0],
        notes=tuple(notes),
    )
