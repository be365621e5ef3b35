"""Reactive power dispatch: the settings of voltages, taps and banks that serve a goal best."""

import os
from collections.abc import Collection
from dataclasses import replace

from loky import cpu_count

from rpd.core.clock import Clock
from rpd.core.commands import command
from rpd.core.host import one_blas_thread
from rpd.core.notes import Info
from rpd.core.options import ParallelOptions, SearchOptions
from rpd.core.study import Arguments, running_study, study
from rpd.errors import InputError
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.operated import as_operated
from rpd.grid.regions import Choice
from rpd.io.cases import CaseLike
from rpd.io.tables.outages import OutagesLike
from rpd.io.tables.settings import SettingsLike
from rpd.io.tables.table import TableSource
from rpd.optimize.methods import described, method_name
from rpd.optimize.search import Algorithm
from rpd.parallel import Pool
from rpd.reactive.active.case import with_generation
from rpd.reactive.active.problem import active_problem
from rpd.reactive.dispatch.methods import Method, choose_swarm
from rpd.reactive.dispatch.objectives import for_operators
from rpd.reactive.dispatch.options import DispatchOptions
from rpd.reactive.dispatch.result import DispatchResult
from rpd.reactive.dispatch.steps import DispatchSteps
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.start import case_inputs, load_start
from rpd.security.outage_list import choose_outages

_THREADED_NODES = 500  # below this, starting threads takes longer than they save


@study
def reactive_dispatch(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    method: str | Algorithm = "hybrid",
    objective: str = "loss",
    units: "TableSource | None" = None,
    weight: float | None = None,
    loss_area: Choice = None,
    min_eigenvalue: float | None = None,
    max_moves: int | None = None,
    ignore: str | Collection[str] | None = None,
    slack: str | None = None,
    fix: str | Collection[str] | None = None,
    gang_taps: bool = False,
    exchange: str | Collection[str] | None = None,
    bound: bool = False,
    pareto: bool = False,
    secure: bool = False,
    outages: "OutagesLike | None" = None,
    q_limits: bool = False,
    area: Choice = None,
    zone: Choice = None,
    kv: Choice = None,
    rating: str | None = None,
    confirm: int | None = None,
    overloads: str = "inherit",
    voltage_margin: float | None = None,
    screen: bool = False,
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

    `settings` are applied first, and the state before is then the one with them.

    `objective` is "loss", "deviation", "stability", or "weighted": the loss in MW plus `weight`
    times the deviation in pu. `bound` adds a lower bound on the loss, and `pareto` the trade-off
    between loss and deviation, or stability where that is the objective. `secure` also keeps the
    post-outage limits, under `outages` or all of N-1. `screen` counts the violated outages before
    and after, and `voltage_margin` keeps voltages that far inside their limits. With `q_limits`, a
    generator that reaches a reactive limit after an outage lets its voltage go, as in screening.

    `objective="reserve"` leaves the generators the most Mvar to spare, and `loss_area` counts only
    the loss of these areas. `fix` leaves "taps", "shunts" or the "slack" voltage as they are,
    `gang_taps` keeps parallel transformers on one position, and `exchange` keeps the Mvar at a
    slack or over branches in a range, as in "slack=-20:20" or "4-7+4-9=:15".

    The objectives "cost" and "redispatch" move the generators' active power too: for the least
    cost, or the fewest MW moved. `units` is a table of those that may move, with limits and costs.

    When no feasible settings are found, the result says so. Present overloads may then stay but
    not grow; with `overloads="least"`, the sum of all violations is made least instead.
    """
    secure = secure or outages is not None
    arguments = Arguments(locals())
    options, search = arguments.group(DispatchOptions), arguments.group(SearchOptions)
    clock = Clock(time_limit)
    choice = choose_outages(arguments, wanted=secure or screen, asked_by="--secure or --screen")

    loaded, given = load_start(arguments)
    if options.active:
        loaded = with_generation(loaded, units, needs_costs=objective == "cost")
    operated = as_operated(compile_case(choice.rated(loaded), engine=engine))
    evaluator = operated.evaluator
    # One run cannot be spread over workers, but its populations can be over threads.
    threads = threads_for(evaluator, jobs) if runs == 1 else 1
    goal = for_operators(_goal(options), evaluator.case.net, evaluator.model, objective, loss_area)
    problem = dispatch_problem(evaluator, goal)
    problem = replace(problem, max_moves=max_moves, threads=threads)
    output_cost, notes = None, list(evaluator.case.notes)
    if options.active:
        problem, output_cost, remarks = active_problem(evaluator, problem, objective)
        notes += remarks
    if q_limits:
        problem = problem.with_q_limits()
    named = choice.find(evaluator)

    modelled, own = evaluator.mismatch is None, method in ("hybrid", "nlp")
    swarm = choose_swarm(method, search, modelled=modelled)
    inputs = arguments.inputs(
        method=method_name(method), **case_inputs(evaluator.case), **choice.inputs(named)
    )
    identity = inputs | {"outages_given": None}  # a checkpoint knows the outages by their elements
    pool = Pool.of(arguments, identity, network=evaluator.case, algorithm=described(swarm))
    solver = Method(
        swarm=swarm,
        program=own and modelled,
        keeps_start=own,
        seeds=search.seeds,
        pool=pool,
        clock=clock,
    )

    notes += _q_limit_notes(options, evaluator.case.ignore)
    dispatch = DispatchSteps(operated, problem, solver, options, named, notes, output_cost, confirm)
    # More threads only spin on the small dense blocks of a power network.
    with clock.watching(hold=True), one_blas_thread():
        solutions, unsecured = dispatch.search()
        best, figures = dispatch.verify(solutions, inputs)
        if secure:
            figures |= dispatch.security(best, unsecured)
        if secure or screen:
            figures |= dispatch.screen(best)
        figures |= dispatch.prices(best)
        if pareto:
            figures |= dispatch.front(best)
        if bound:
            figures |= dispatch.bound(best)
    return dispatch.result(best, figures | {"given_settings": given}, inputs)


def dispatch_problem(evaluator: Evaluator, goal: Goal) -> DispatchProblem:
    case = evaluator.case
    if not evaluator.controls:
        given = running_study().arguments
        support = command("support", {"secure": "outages" in given} | given | {"case": case.name})
        raise InputError(
            f"{case.name}: there is nothing to dispatch: no voltage set-point, tap, bank or DG "
            f"unit is free to move. Declare controls in a set-up file, or let {support} find "
            "new banks." + "".join(f" {note}" for note in case.notes)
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


def threads_for(evaluator: Evaluator, jobs: int | None) -> int:
    """How many threads share a batch of power flows in this network."""
    threads = ParallelOptions(jobs=jobs).jobs or cpu_count()
    return threads if evaluator.model.size >= _THREADED_NODES else 1


def _q_limit_notes(options: DispatchOptions, ignored: Collection[str]) -> list[str]:
    if not options.q_limits:
        return []
    if not (options.secure or options.screen):
        return [
            Info("--q-limits concerns outages, so it changes nothing without --secure or --screen.")
        ]
    if "q-limits" in ignored:
        return [
            "Reactive limits are ignored in the intact network, but with --q-limits the "
            "generators stop at them after each outage."
        ]
    return []


def _goal(options: DispatchOptions) -> Goal:
    objective = options.objective
    return Goal(
        loss=float(objective in ("loss", "weighted")),
        deviation={"deviation": 1.0, "weighted": options.weight or 1.0}.get(objective, 0.0),
        stability=float(objective == "stability"),
        min_eigenvalue=options.min_eigenvalue,
    )
