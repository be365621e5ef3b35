"""The cheapest outputs that meet a demand, or each of a range of demands."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from itertools import islice
from typing import Any

import pandas as pd

from rpd.core import progress
from rpd.core.clock import Clock
from rpd.core.notes import Info
from rpd.core.options import SearchOptions
from rpd.core.result import plain
from rpd.core.study import Arguments, study
from rpd.economic.exact import BOUND_EFFORT, GAP, relative_gap
from rpd.economic.options import ModelOptions
from rpd.economic.pieces import OPEN_END_MW
from rpd.economic.price import marginal_price
from rpd.economic.problem import DemandInGap, EconomicProblem, formulate
from rpd.economic.reader import load_system, model_inputs
from rpd.economic.results import DemandSweep, EconomicDispatch, costed_fields
from rpd.economic.system import BALANCE_MW, System
from rpd.errors import InputError, check_choice, check_number, listed, refuse_given
from rpd.io.tables.table import TableSource
from rpd.optimize.methods import METHODS, changed_since_release, make_algorithm, method_name
from rpd.optimize.runs import best_run, convergence, repeat, spread
from rpd.optimize.search import Algorithm, Solution, minimize
from rpd.parallel import Pool

MAX_DEMANDS = 10_000  # a slip in a sweep's step should not start hours of work
_OPTIMAL_GAP = 1e-7  # called optimal; above the search's own gap, to allow for rounding
_FIGURES = ["cost", "lower_bound", "gap", "loss_mw", "balance_error_mw", "marginal_price"]
_STOPS = {
    "time_limit": "The time limit ended the exact search before it closed the gap.",
    "effort": "The exact search reached its default effort before it closed the gap. "
    "With the method 'exact', a time limit (--time-limit) lets it go on for longer.",
    "interrupt": "The exact search was interrupted before it closed the gap.",
}


@dataclass(frozen=True)
class _Method:
    name: str
    algorithm: Algorithm | None
    """None for the exact method."""
    seeds: range
    gap: float


@study
def economic_dispatch(
    system: TableSource,
    demand: float | Iterable[float] | None = None,
    *,
    method: str | Algorithm = "exact",
    zones: TableSource | None = None,
    ramps: TableSource | None = None,
    losses: TableSource | None = None,
    valve_origin: str = "segment",
    ignore: str | Sequence[str] | None = None,
    gap: float = GAP,
    seed: int = 0,
    runs: int = 1,
    population: int | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> EconomicDispatch | DemandSweep:
    """Share `demand` MW among the units at least cost. Several demands give a sweep.

    `system` is a bundled name, a MATPOWER file, or a table of units: CSV, xlsx or a DataFrame.
    `zones`, `ramps` and `losses` are further tables, and `ignore` names those to leave out.
    `valve_origin` is where a valve term starts: at the minimum of its "segment" or "unit".

    The method "exact" stops once its cost is within `gap` of a proved lower bound. Any other is
    a population method, by name or as an object, and its best run is set against that bound.
    """
    arguments = Arguments(locals())
    options = arguments.group(ModelOptions)
    how = _choose(method, arguments.group(SearchOptions), gap)
    model = load_system(system, options)
    sweep = isinstance(demand, Iterable) and not isinstance(demand, str)
    tasks = [formulate(model, one) for one in _demands(demand, sweep)]
    inputs = arguments.inputs(
        system=plain(system),
        demand=[task.demand for task in tasks] if sweep else tasks[0].demand,
        method=how.name,
        **model_inputs(options),
    )
    pool = Pool.of(arguments, inputs, units=_digest(model), **changed_since_release(how.algorithm))
    if sweep:
        return replace(_sweep(tasks, how, pool, Clock(time_limit)), inputs=inputs)
    return replace(_dispatch(tasks[0], how, pool, Clock(time_limit)), inputs=inputs)


def _choose(method: str | Algorithm, search: SearchOptions, gap: float) -> _Method:
    check_number("gap", gap)
    if not 1e-12 <= gap < 1:
        raise InputError(f"gap: {gap:g} is not allowed. Give a share from 1e-12 to below 1.")
    if isinstance(method, str):
        check_choice("method", method, ["exact", *METHODS])
    if method != "exact":
        algorithm = make_algorithm(method, **search.swarm_size)
        return _Method(method_name(method), algorithm, search.seeds, gap)
    refuse_given(
        {"runs": search.runs if search.runs > 1 else None, **search.swarm_size},
        "the exact method has no use for this. "
        f"Leave it out, or choose a population method: {listed(METHODS, len(METHODS))}",
    )
    return _Method("exact", None, search.seeds, gap)


def _demands(demand: Any, sweep: bool) -> list[Any]:
    demands = list(islice(demand, MAX_DEMANDS + 1)) if sweep else [demand]
    if not 1 <= len(demands) <= MAX_DEMANDS:
        raise InputError(f"demand: a sweep takes from 1 to {MAX_DEMANDS:,} demands.")
    if sweep and any(one is None for one in demands):
        check_number("demand", None)
    return demands


def _digest(system: System) -> str:
    """Changes with the contents of the tables, so that saved runs are not mixed with others."""
    return sha256(repr((system.units, plain(system.losses))).encode()).hexdigest()


def _dispatch(task: EconomicProblem, how: _Method, pool: Pool, clock: Clock) -> EconomicDispatch:
    solutions: list[Solution] = []
    notes = []
    if how.algorithm is None:
        optimum = task.optimum(gap=how.gap, clock=clock)
        p = optimum.p
    else:
        share = Clock(None if clock.left is None else clock.left / 4)
        optimum = task.optimum(gap=how.gap, clock=share, effort=BOUND_EFFORT)
        if share.stop_reason == "interrupt":
            raise KeyboardInterrupt
        solutions = repeat(partial(minimize, task.problem, how.algorithm), how.seeds, pool, clock)
        p = task.decode(best_run(solutions).x)
        notes += clock.notes
        clock.record(share.stop_reason)
    if optimum.stop in _STOPS:
        notes.append(_STOPS[optimum.stop])
    fields = costed_fields(task.system, task.demand, p)
    feasible = bool(abs(fields["balance_error_mw"]) <= BALANCE_MW)
    gap = relative_gap(fields["cost"], optimum.lower_bound) if feasible else math.nan
    runs = _run_table(solutions, optimum.lower_bound)
    price = marginal_price(task.system, p) if p is not None and gap <= _OPTIMAL_GAP else None
    if price is not None and any(s.valve_e for unit in task.system.units for s in unit.segments):
        notes.append(
            Info(
                "With valve points, the marginal price is the slope of a ripple: it holds "
                "only very near this demand, and may be negative."
            )
        )
    return EconomicDispatch(
        **fields,
        lower_bound=optimum.lower_bound,
        gap=gap,
        feasible=feasible,
        method=how.name,
        optimal=gap <= _OPTIMAL_GAP,
        marginal_price=price,
        nodes=optimum.nodes,
        runs=runs,
        statistics=spread(runs["cost"][runs["feasible"]]),
        convergence=convergence(solutions),
        notes=(*notes, *_breakpoint_notes(fields["units"], fields["segments"])),
        stop_reason=clock.stop_reason,
    )


def _run_table(solutions: Sequence[Solution], lower_bound: float) -> pd.DataFrame:
    types = {"seed": int, "cost": float, "gap": float, "feasible": bool, "evaluations": int}
    rows = []
    for run in solutions:
        gap = relative_gap(run.objective, lower_bound) if run.feasible else math.nan
        rows.append((run.seed, run.objective, gap, run.feasible, run.evaluations))
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _breakpoint_notes(units: pd.DataFrame, segments: pd.DataFrame) -> list[str]:
    upper = segments[segments["unit"].duplicated()]
    above = upper["unit"].map(units.set_index("unit")["p_mw"]) - upper["p_min_mw"]
    names = upper["unit"][(above > 0) & (above < 10 * OPEN_END_MW)]
    if not len(names):
        return []
    return [
        f"Unit {listed(names)}: the output is a hair above a breakpoint, where the cost drops. "
        "Round it up, not down."
    ]


def _sweep(tasks: list[EconomicProblem], how: _Method, pool: Pool, clock: Clock) -> DemandSweep:
    solve = partial(_sweep_point, tasks[0].system, how, clock)
    with clock.watching():
        done = pool.map(solve, [task.demand for task in tasks], stage="Demands", keep_partial=True)
    points = pd.DataFrame(
        [point for point, _, _ in done], columns=["demand_mw", "status", *_FIGURES]
    ).astype({"marginal_price": float})
    outputs = [row for _, rows, _ in done for row in rows]
    notes = list(dict.fromkeys(note for _, _, own in done for note in own))
    for point, _, _ in done:
        clock.record(point.get("stop_reason"))
    if clock.stop_reason == "interrupt":
        notes.append("The sweep was interrupted. It holds the demands that had been solved.")
    if len(gaps := points["demand_mw"][points["status"] == "infeasible"]):
        notes.append(f"The prohibited zones leave no dispatch for {listed(gaps)} MW.")
    return DemandSweep(
        system=tasks[0].system.name,
        method=how.name,
        points=points,
        units=pd.DataFrame(outputs, columns=["demand_mw", "unit", "p_mw", "fuel", "cost"]),
        notes=tuple(notes),
        stop_reason=clock.stop_reason,
    )


def _sweep_point(
    system: System, how: _Method, clock: Clock, demand: float
) -> tuple[dict[str, Any], list[dict[str, Any]], tuple[str, ...]]:
    """A row of the sweep, its units' rows and its notes."""
    task, point = EconomicProblem(system, demand), {"demand_mw": demand, "status": "infeasible"}
    try:
        with progress.listening(None):
            result = _dispatch(task, how, Pool(jobs=1), Clock(clock.left))
    except DemandInGap:
        return point, [], ()
    point |= {"lower_bound": result.lower_bound, "stop_reason": result.stop_reason}
    if not result.feasible:
        return point | {"status": "not found"}, [], result.notes
    point |= {name: getattr(result, name) for name in _FIGURES}
    point["status"] = "optimal" if result.optimal else "feasible"
    return point, result.units.assign(demand_mw=demand).to_dict("records"), result.notes
