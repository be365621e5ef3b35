"""How much generation each bus can take."""

import os
from collections.abc import Collection, Iterable, Sequence, Sized
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.core.options import NetworkOptions
from rpd.core.result import plain
from rpd.core.study import Arguments, study
from rpd.dg.baseline import Baseline, ignored, reactive_range
from rpd.dg.capacity_search import Capacities, allowances, best_capacities
from rpd.dg.capacity_table import SLACK_ROW, capacity_table, confirmation, limited_row, remarks
from rpd.dg.hosting_result import HostingResult
from rpd.dg.period.hosting import Hosting
from rpd.dg.period.setting import PERIOD_OPTIONS, Period, is_asked_for
from rpd.errors import InputError, check_number, listed
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import SLACK
from rpd.flow.points import Points, Units
from rpd.flow.states import solved_sketch
from rpd.flow.study import solution_notes
from rpd.io.cases import CaseLike
from rpd.io.tables.outages import OutagesLike, outages_name
from rpd.io.tables.settings import SettingsLike
from rpd.io.tables.table import TableSource
from rpd.parallel import Pool

SUPPORT_POWER_FACTOR = 0.95
"""The lowest power factor of reactive support, unless another is given."""
_OF_A_PERIOD = (*PERIOD_OPTIONS, "curtail_percent", "outages", "together", "shares")


@study
def hosting_capacity(
    case: CaseLike,
    *,
    buses: int | Iterable[int] | None = None,
    power_factor: float | str = 1.0,
    min_power_factor: float | None = None,
    max_mw: float | None = None,
    verify: bool = False,
    profiles: TableSource | None = None,
    unit_profile: str | None = None,
    period: str | None = None,
    step_minutes: float | None = None,
    volt_var: Any = None,
    cos_phi: Any = None,
    volt_watt: Any = None,
    all_inverters: bool = False,
    curtail_percent: float | None = None,
    outages: "OutagesLike | None" = None,
    together: bool = False,
    shares: Sequence[float] | None = None,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    ignore: str | Collection[str] | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> HostingResult:
    """For each bus, the most MW that one unit can inject before a voltage limit or a rating.

    `power_factor` is a number, negative to absorb, or 'optimal' for each bus's best one down to
    `min_power_factor`. pandapower solves the smallest capacity again, or with `verify` all.

    With `profiles`, the limits hold at every step for a unit that follows `unit_profile`, and
    `curtail_percent` adds the size at which that share of its energy has to be cut. They also hold
    after each of `outages`. The three curves are those of the unit's inverter. `together` puts a
    unit at all `buses` at once, of one size or in proportion to `shares`.
    """
    if power_factor == "optimal" and min_power_factor is None:
        min_power_factor = SUPPORT_POWER_FACTOR
    arguments = Arguments(locals())
    ratios = reactive_range(power_factor, min_power_factor)
    if max_mw is not None:
        check_number("max_mw", max_mw, above=0)
    if (
        is_asked_for(arguments)
        or together
        or any(x is not None for x in (curtail_percent, outages, shares))
    ):
        return _over_period(Period.of(case, arguments), arguments, ratios)
    baseline = Baseline.of(case, arguments.group(NetworkOptions))
    loaded, chosen = baseline.evaluator.case, baseline.chosen_buses("buses", buses)
    nodes = _nodes(baseline, chosen)
    named = None if buses is None else chosen.tolist()
    inputs = arguments.inputs(
        without=_OF_A_PERIOD, case=loaded.name, buses=named, ignore=ignored(ignore)
    )
    pool = Pool.of(arguments, inputs, network=loaded)
    found = _capacities(baseline, chosen, nodes, ratios, max_mw or np.inf, pool)
    table = _table(baseline, chosen, nodes, found)
    violations = baseline.limits.violations(baseline.flows)
    notes = [*remarks(table, violations), *_check(baseline, table, verify, pool)]
    notes += solution_notes(baseline.evaluator, baseline.flows)
    return HostingResult(
        buses=table,
        feasible=violations.empty,
        violations=violations,
        inputs=inputs,
        notes=(*loaded.notes, *notes),
        network=solved_sketch(loaded.net, baseline.model, solved=baseline.flows),
    )


def _over_period(
    period: Period, arguments: Arguments, ratios: tuple[float, float]
) -> HostingResult:
    baseline, curtail = period.baseline, arguments["curtail_percent"]
    if period.curves.sets_mvar and any(ratios):
        raise InputError("power_factor: the inverter's curve sets the Mvar. Leave one of them out.")
    if curtail is not None:
        check_number("curtail_percent", curtail, above=0)
        if curtail >= 100 or not period.profiles.in_order:
            raise InputError(
                "curtail_percent is a share of a period's energy, below 100. Give such a number, "
                "and --profiles with times."
            )
    chosen = baseline.chosen_buses("buses", arguments["buses"])
    nodes, named = _nodes(baseline, chosen), None if arguments["buses"] is None else chosen.tolist()
    shares = None
    if arguments["together"] or arguments["shares"] is not None:
        chosen, shares = _shares(baseline, chosen, nodes, arguments["shares"], named is not None)
    inputs = arguments.inputs(
        case=baseline.evaluator.case.name,
        buses=named,
        ignore=ignored(arguments["ignore"]),
        together=shares is not None,
        shares=None if arguments["shares"] is None else plain(shares),
        outages=outages_name(arguments["outages"]),
        **vars(period.curves),
    )
    pool = Pool.of(arguments, inputs, **period.fingerprint())
    backgrounds, violations, notes = period.backgrounds(pool, arguments["outages"])
    hosting = Hosting(period, backgrounds, ratios, arguments["max_mw"] or np.inf, curtail)
    table, checked = hosting.tabulate(chosen, nodes, shares, arguments["verify"], pool)
    loaded, states = (
        baseline.evaluator.case,
        {"solved": baseline.flows if period.is_one_step else None},
    )
    return HostingResult(
        buses=table,
        feasible=violations.empty and all(background.solved.all() for background in backgrounds),
        violations=violations,
        steps=None if period.is_one_step else len(period.profiles),
        total_mw=None if shares is None else float(table.p_mw.sum(skipna=False)),
        inputs=inputs,
        notes=(*loaded.notes, *notes, *remarks(table, violations), *checked),
        operating_point=period.point,
        network=solved_sketch(loaded.net, baseline.model, **states),
    )


def _shares(
    baseline: Baseline, buses: Ints, nodes: Ints, given: Sequence[float] | None, named: bool
) -> tuple[Ints, Floats]:
    """The buses that grow together, and the size of each unit in terms of the largest."""
    if given is None:
        buses = buses[np.isin(baseline.model.nodes_of(buses), nodes)]  # no slack
        return buses, np.ones(len(buses))
    if not named or not isinstance(given, Sized) or len(given) != len(buses):
        raise InputError("shares: give one for each of --buses, in their order.")
    for share in given:
        check_number("shares", share, above=0)
    return buses, np.array(given, float) / max(given)


def _nodes(baseline: Baseline, buses: Ints) -> Ints:
    nodes = np.unique(baseline.model.nodes_of(buses))
    nodes = nodes[baseline.model.base.kind[0, nodes] != SLACK]
    if not nodes.size:
        raise InputError(
            f"Bus {listed(buses)} is a slack, which takes any power. Choose other buses."
        )
    return nodes


def _capacities(
    baseline: Baseline,
    buses: Ints,
    nodes: Ints,
    ratios: tuple[float, float],
    max_mw: float,
    pool: Pool,
) -> Capacities:
    size = min(baseline.batch_size, 64) if baseline.is_fast else 2
    chunks = np.split(nodes, range(size, len(nodes), size))
    counts = [int(np.isin(baseline.model.nodes_of(buses), chunk).sum()) for chunk in chunks]
    work = partial(best_capacities, baseline, ratios, max_mw)
    parts = pool.map(work, chunks, stage="Buses", threads=baseline.is_fast, counts=counts)
    return Capacities(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def _table(baseline: Baseline, buses: Ints, nodes: Ints, found: Capacities) -> pd.DataFrame:
    rows = {
        node: limited_row(p_mw, ratio, baseline.limits, column, existing)
        for node, p_mw, ratio, column, existing in zip(nodes, *vars(found).values(), strict=True)
    }
    return capacity_table(
        buses, [rows.get(node, SLACK_ROW) for node in baseline.model.nodes_of(buses)]
    )


def _check(baseline: Baseline, table: pd.DataFrame, everything: bool, pool: Pool) -> list[str]:
    """Solve capacities again with pandapower. At the edge of collapse no two solvers agree."""
    rows = table[(table.p_mw > 0) & (table.limited_by != "convergence")]
    if not baseline.is_fast or rows.empty:
        return []
    if not everything:
        rows = rows.nsmallest(1, "p_mw")
    items = list(zip(rows.bus.tolist(), (rows.p_mw + 1j * rows.q_mvar).tolist(), strict=True))
    held = pool.map(partial(_holds, baseline), items, stage="Verifying")
    return confirmation(rows.bus.tolist(), held, everything)


def _holds(baseline: Baseline, unit: tuple[int, complex]) -> bool:
    units = Units(baseline.model.nodes_of([unit[0]])[None], np.array([[unit[1]]]))
    flows = baseline.evaluator.reference.solve(Points(units=units), q_limits=baseline.q_limits)
    over = baseline.limits.excess(flows)[0] - allowances(baseline.limits.excess(baseline.flows)[0])
    return bool(flows.converged[0] and not (over > TOLERANCE_PU).any())
