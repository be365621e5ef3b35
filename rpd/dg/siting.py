"""Where to connect generation, and how much."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rpd.core.arrays import Ints
from rpd.core.notes import Info, note_on
from rpd.core.options import SearchOptions
from rpd.core.result import plain
from rpd.core.study import Arguments, study
from rpd.dg.greedy import place_in_turn
from rpd.dg.network import chosen_buses, ignored
from rpd.dg.options import SizeOptions
from rpd.dg.period.base_case import BaseCase
from rpd.dg.period.guide import Guide
from rpd.dg.period.setting import PERIOD_OPTIONS, Period
from rpd.dg.placing import best_placement
from rpd.dg.result import SitingResult
from rpd.dg.scoring import OBJECTIVES, Scorer, check_objective
from rpd.dg.sizes import allowed_sizes
from rpd.dg.verification import snapshot_result
from rpd.errors import InputError, check_choice, check_count, refuse_given
from rpd.flow.model import PQ, SLACK
from rpd.grid.units import DG
from rpd.io.cases import CaseLike
from rpd.io.tables.settings import SettingsLike
from rpd.io.tables.table import TableSource
from rpd.io.tables.units import UnitsLike, read_units
from rpd.optimize import Algorithm
from rpd.optimize.methods import METHODS, changed_since_release, make_algorithm, method_name
from rpd.parallel import Pool
from rpd.timeseries.timeline import Timeline

MAX_UNITS = 50  # the search's time grows with the cube of this
_SLOW_SWARM = (12, 30)  # population and iterations where pandapower solves every candidate


@study
def site_dg(
    case: CaseLike,
    *,
    count: int | None = None,
    units: "UnitsLike | None" = None,
    method: str | Algorithm | None = None,
    objective: str | None = None,
    candidates: int | Iterable[int] | None = None,
    power_factor: float | str = 1.0,
    min_power_factor: float | None = None,
    min_mw: float | None = None,
    max_mw: float | None = None,
    max_mvar: float | None = None,
    max_total_mw: float | None = None,
    penetration_percent: float | None = None,
    step_mvar: float | None = None,
    runners_up: int = 4,
    profiles: TableSource | None = None,
    unit_profile: str | None = None,
    period: str | None = None,
    step_minutes: float | None = None,
    volt_var: Any = None,
    cos_phi: Any = None,
    volt_watt: Any = None,
    all_inverters: bool = False,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    ignore: str | Collection[str] | None = None,
    engine: str = "auto",
    seed: int = 0,
    runs: int = 1,
    population: int | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> SitingResult:
    """Choose buses and sizes for `count` units, or buses for the given `units`.

    With `count`, the method is 'exchange' or a swarm, and the objective 'loss' by default.
    With `units`, it is 'greedy', and the objective 'deviation' by default. `power_factor` is a
    number, negative to absorb, or 'optimal'. `step_mvar` places capacitors instead.

    With `profiles`, units that follow `unit_profile` are chosen for the least energy loss, within
    the limits at every step. The three curves are those of their inverters.
    """
    arguments = Arguments(locals())
    search, limits = arguments.group(SearchOptions), arguments.group(SizeOptions)
    method, objective = _method_and_objective(method, objective, search, sized=units is None)
    check_count("runners_up", runners_up, 0, 100)
    given, count = _units_and_count(units, count, method == "greedy")

    over = Period.of(case, arguments, PERIOD_OPTIONS)
    timeline, evaluator = over.timeline, over.timeline.evaluator
    if not over.is_plain:
        _check_fit(over, arguments, objective, bool(given))
    check_objective(objective, timeline)
    named = (
        None if candidates is None else chosen_buses(evaluator, "candidates", candidates).tolist()
    )
    buses, notes = _candidates(timeline, named, count, reactive_only=step_mvar is not None)
    unused = ("runners_up", *vars(search), *vars(limits)) if given else ()
    inputs = arguments.inputs(
        without=[*unused, *(PERIOD_OPTIONS if over.is_plain else ())],
        case=evaluator.case.name,
        count=count,
        units=plain(given) or None,
        method=method_name(method),
        objective=objective,
        candidates=named,
        ignore=ignored(ignore),
        **({} if over.is_plain else vars(over.curves)),
    )
    if given:
        unsized = vars(limits) | {"power_factor": None if power_factor == 1 else power_factor}
        refuse_given(unsized, "greedy places units as they are given. Leave it out")
        (base,), _, existing = over.base_cases(jobs)
        result = _greedy(over, base, given * (count // len(given)), buses, objective)
    else:
        swarm = _swarm(method, search, timeline, notes)
        sizes = allowed_sizes(count, over.peak_load, limits, float(over.shape.max()))
        algorithm = changed_since_release(swarm) if over.is_plain else {}
        pool = Pool.of(arguments, inputs, **over.fingerprint(), **algorithm)
        (base,), _, existing = over.base_cases(jobs)
        strict = Scorer.of(Guide.of(over, base), objective, sizes, timeline.model.nodes_of(buses))
        result = best_placement(strict, buses, swarm, search, pool, inputs)
    notes = [*evaluator.case.notes, *existing, *notes, *result.notes]
    return replace(result, inputs=inputs, notes=tuple(notes), operating_point=over.point)


def _check_fit(period: Period, arguments: Arguments, objective: str, given: bool) -> None:
    """Refuse the options that do not go with profiles or inverters' curves."""
    if given or objective != "loss":
        raise InputError(
            "With profiles or inverters' curves, units are sized for the least loss. Leave out "
            "--objective, and give --count; --min-mw and --max-mw can fix the size."
        )
    period.timeline.evaluator.require_model("siting over profiles")
    if not period.timeline.is_fast:
        raise InputError("engine: siting over profiles needs the fast evaluator. Use 'auto'.")
    own_mvar = arguments["power_factor"] != 1 and period.curves.sets_mvar
    if own_mvar or (period.curves and arguments["step_mvar"] is not None):
        raise InputError(
            "The inverter's curves go with neither --step-mvar, nor volt_var or cos_phi with "
            "--power-factor. Leave one of them out."
        )


def _method_and_objective(
    method: str | Algorithm | None, objective: str | None, search: SearchOptions, *, sized: bool
) -> tuple[str | Algorithm, str]:
    if method is None:
        method = "exchange" if sized else "greedy"
    if isinstance(method, str):
        check_choice("method", method, ("exchange", "greedy", *METHODS))
    if method in ("exchange", "greedy"):
        refuse_given(
            search.swarm_size, f"{method} has no swarm. Leave it out, or use --method dqpso"
        )
    if objective is None:
        objective = "deviation" if method == "greedy" else "loss"
    check_choice("objective", objective, OBJECTIVES)
    return method, objective


def _swarm(
    method: str | Algorithm, search: SearchOptions, timeline: Timeline, notes: list[str]
) -> Algorithm | None:
    if method == "exchange":
        return None
    if timeline.is_fast or not isinstance(method, str) or any(search.swarm_size.values()):
        return make_algorithm(method, **search.swarm_size)
    population, iterations = _SLOW_SWARM
    notes.append(f"The swarm is cut to {population} particles and {iterations} steps.")
    return make_algorithm(method, population, iterations)


def _units_and_count(
    units: "UnitsLike | None", count: int | None, greedy: bool
) -> tuple[list[DG], int]:
    if count is not None:
        check_count("count", count, 1)
    if units is None:
        if greedy:
            raise InputError("greedy places given units. Give them, as in --unit 10,2 (MW, Mvar).")
        if count is None:
            raise InputError(
                "Give the number of units (--count), or the units themselves (--unit)."
            )
        return [], count
    if not greedy:
        raise InputError(
            "units: only greedy places given units; the other methods size them. "
            "Use --method greedy, or --count with --min-mw and --max-mw."
        )
    given = read_units(units)
    for unit in given:
        if unit.bus is not None:
            raise InputError(
                f"{unit.label} has a bus already. Leave the bus out to have it chosen, "
                "or add the unit to the case."
            )
    if count is not None and len(given) not in (1, count):
        raise InputError(f"count is {count}, but {len(given)} units are given. Leave count out.")
    return given, count or len(given)


def _candidates(
    timeline: Timeline, named: list[int] | None, count: int, *, reactive_only: bool
) -> tuple[Ints, list[str]]:
    """The buses where a unit has an effect, one for each electrical bus and no slack; and notes."""
    model, chosen = timeline.model, chosen_buses(timeline.evaluator, "candidates", named)
    nodes, first = np.unique(model.nodes_of(chosen), return_index=True)
    buses = chosen[np.sort(first[model.base.kind[0, nodes] != SLACK])]
    if reactive_only and not timeline.q_limits:
        buses = buses[model.base.kind[0, model.nodes_of(buses)] == PQ]
    if count > len(buses):
        raise InputError(
            f"{count} units need as many buses, but there are {len(buses)} candidates; a slack "
            "bus is none. Ask for fewer units, or add candidates."
        )
    check_count("count", count, 1, MAX_UNITS)
    text = (
        "Left out of the candidates: bus {}. A unit there has no effect, or a closed switch joins "
        "it to another candidate."
    )
    return buses, note_on([bus for bus in named or () if bus not in buses], Info(text), most=8)


def _greedy(
    period: Period, base: BaseCase, units: list[DG], buses: Ints, objective: str
) -> SitingResult:
    chosen, steps = place_in_turn(base.timeline, units, buses, objective, period.batch_size)
    placed = [replace(unit, bus=bus) for unit, bus in zip(units, chosen.tolist(), strict=True)]
    no_cures = np.zeros(len(base.violated), bool)
    result = replace(snapshot_result(period, base, [placed], no_cures, objective), steps=steps)
    if result.violations.inherited.all():
        return result
    note = "The greedy method does not look at limits. --count without --unit respects them."
    return replace(result, notes=(*result.notes, note))
