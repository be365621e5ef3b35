"""Reactive support: the cheapest new capacitors and reactors that make a case feasible."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from rpd.core import progress
from rpd.core.clock import Clock
from rpd.core.host import one_blas_thread
from rpd.core.options import SearchOptions
from rpd.core.study import Arguments, study
from rpd.errors import InputError, bus_list
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.operated import as_operated
from rpd.grid.regions import Choice
from rpd.io.cases import CaseLike
from rpd.io.tables.outages import OutagesLike
from rpd.io.tables.settings import SettingsLike
from rpd.reactive.dispatch.study import threads_for
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.start import case_inputs, load_start
from rpd.reactive.support.after_outages import SecureSupportSearch
from rpd.reactive.support.built import build
from rpd.reactive.support.findings import Findings
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.result import SupportResult
from rpd.reactive.support.search import SupportSearch
from rpd.reactive.support.sites import Sites
from rpd.security.outage_list import choose_outages
from rpd.stability.direction import direction_of
from rpd.stability.margin import moves

_ALWAYS_BOUNDED = 100
"""Nodes. Above, the lower bound takes longer than the plan, and has to be asked for."""


@study
def reactive_support(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    candidates: int | Iterable[int] | None = None,
    step_mvar: float | None = None,
    max_mvar: float | None = None,
    count: int | None = None,
    site_cost: float = 0.0,
    mvar_cost: float = 1.0,
    min_eigenvalue: float | None = None,
    min_margin: float | None = None,
    bound: bool = False,
    secure: bool = False,
    outages: "OutagesLike | None" = None,
    q_limits: bool = False,
    area: Choice = None,
    zone: Choice = None,
    kv: Choice = None,
    rating: str | None = None,
    confirm: int | None = None,
    ignore: str | Collection[str] | None = None,
    slack: str | None = None,
    fix: str | Collection[str] | None = None,
    gang_taps: bool = False,
    exchange: str | Collection[str] | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
) -> SupportResult:
    """Find the least new Mvar that makes the case feasible, with its controls dispatched again.

    Banks go at the buses `candidates`, or at any: at most `count` of them, each of up to `max_mvar`
    and in whole steps of `step_mvar`. What is made least is `mvar_cost` for each Mvar plus
    `site_cost` for each site. `secure` also keeps the post-outage limits, under `outages` or all of
    N-1. `min_eigenvalue` and `min_margin`, a load factor, are for the intact network's stability.

    `settings` are applied first; the banks of an earlier plan among them count as built.

    Up to 100 buses, or with `bound`, there is a proved lower bound on the Mvar.

    A limit that no banks can keep is named in `obstacles`, and the plan keeps the others.
    """
    secure = secure or outages is not None
    arguments = Arguments(locals())
    options, buses = arguments.group(SupportOptions), bus_list("candidates", candidates)
    clock = Clock(arguments.group(SearchOptions).time_limit)
    choice = choose_outages(arguments, wanted=secure)

    loaded, given = load_start(arguments)
    operated = as_operated(compile_case(choice.rated(loaded)))
    evaluator = operated.evaluator
    problem = replace(_problem(evaluator, options), threads=threads_for(evaluator, jobs))
    sites = Sites.of(problem, buses, options)
    named = choice.find(evaluator)
    inputs = arguments.inputs(
        candidates=buses, **case_inputs(evaluator.case), **choice.inputs(named)
    )

    with clock.watching(hold=True), one_blas_thread():
        kept = [one.outage for one in named]
        kind = SecureSupportSearch if kept else SupportSearch
        search = kind(sites.added_to(problem), sites, options, kept, clock)
        search.run()
        progress.report("Verifying")
        plan = build(evaluator, search.problem, sites, search.best, options)
        found = Findings(evaluator, search, sites, plan, options, named, clock, [], confirm)
        figures = found.before(problem, operated)
        if secure:
            figures |= found.security(choice.find_again(plan.evaluator, named))
        if bound or problem.model.size <= _ALWAYS_BOUNDED:
            figures |= found.bound(problem)
        return found.result(figures | {"given_settings": given}, inputs)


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
