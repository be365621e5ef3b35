"""Units for the least loss over a period. A few steps guide the search, and all check it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Ints
from rpd.core.clock import Clock
from rpd.core.options import SearchOptions
from rpd.dg.baseline import deviation_percent
from rpd.dg.outcome import remarks, runs_table, units_of
from rpd.dg.period.background import Background, Breach, Moment
from rpd.dg.period.scoring import Guide, PeriodScorer
from rpd.dg.period.setting import Period
from rpd.dg.result import SitingResult
from rpd.dg.scoring import Placement
from rpd.dg.search import merged, search_once
from rpd.dg.sizes import Sizes
from rpd.dg.sizing import size_units
from rpd.errors import NoSolutionError
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.reference import runpp
from rpd.flow.states import solved_sketch
from rpd.flow.study import bus_table, doubts
from rpd.grid.elements import Net
from rpd.grid.inverters import CURVES
from rpd.grid.units import DG, add_units
from rpd.io.tables.units import units_table
from rpd.optimize import Algorithm
from rpd.optimize.runs import repeat
from rpd.parallel import Pool
from rpd.timeseries import tables
from rpd.timeseries.tally import Tally
from rpd.timeseries.timeline import NewUnits

_MOST_SEARCHES = 3  # each knows the steps that failed the last; more rarely change the buses
_ADDED = 4  # failing steps of one check that join the guide
_MOST_CHECKS = 20  # of one placement; only ends what no smaller size mends


@dataclass
class _Checker:
    """Solves all steps, and gives the guide those that fail."""

    scorer: PeriodScorer

    def new_units(self, placement: Placement) -> NewUnits:
        units, period = self.scorer.units(placement.sites[None], placement.x[None]), self.period
        return NewUnits(units.node, units.power, period.shape, period.curves)

    @property
    def period(self) -> Period:
        return self.scorer.guide.period

    def breaches(self, placement: Placement) -> list[Breach]:
        background = self.scorer.guide.background.curing(self.scorer.to_cure > 0)
        return background.breaches(self.new_units(placement))

    def settled(self, placement: Placement) -> Placement:
        """On the same buses, with sizes that hold at every step if there are any."""
        shrink = 1e-4
        for _ in range(_MOST_CHECKS):
            progress.report("Checking all steps")
            if placement.violation > 0 or not (breaches := self.breaches(placement)):
                return placement
            known = self.scorer.guide.moments
            self.scorer = self.scorer.watching([breach.moment for breach in breaches[:_ADDED]])
            if self.scorer.guide.moments != known:
                placement = size_units(self.scorer, placement.sites, placement.x)[0]
                continue
            # The guide passes a step that fails, since taps can come another way.
            x = self.scorer.sizes.repair(placement.x * max(1 - shrink, 0))
            placement, shrink = (
                replace(self.scorer.best(placement.sites[None], x[None]), limited=True),
                4 * shrink,
            )
        return replace(placement, violation=max(placement.violation, TOLERANCE_PU))


def site_over(
    period: Period,
    sizes: Sizes,
    buses: Ints,
    swarm: Algorithm | None,
    search: SearchOptions,
    pool: Pool,
    inputs: dict[str, Any],
    notes: list[str],
) -> SitingResult:
    (background,), before, found = period.backgrounds(pool)
    notes, clock, wanted = [*notes, *found], Clock(search.time_limit), inputs["runners_up"] + 1
    guide = Guide(period, background, _first_moments(period, background))
    strict = PeriodScorer.over(guide, sizes, period.baseline.model.nodes_of(buses))
    checker = _Checker(strict)
    while True:
        for _ in range(_MOST_SEARCHES):
            scorer = checker.scorer
            done = repeat(
                partial(search_once, scorer, inputs["count"], wanted, swarm),
                search.seeds,
                pool,
                clock,
            )
            first, *others = merged(done, wanted)
            best = checker.settled(first)
            if best is first or best.violation > 0 or clock.expired():
                break
        if best.violation == 0 or not checker.scorer.overloads.any():
            break
        checker = _Checker(checker.scorer.sparing_overloads())
        notes.append(
            "No placement was found that meets all limits at every step, so the units only make "
            "the existing violations no worse. --ignore existing drops those limits."
        )
    placements = [best, *map(checker.settled, others)]
    totals = [background.with_units(checker.new_units(placement)) for placement in placements]
    losses = [total.loss_mw[background.solved].mean() for total in totals]
    order = sorted(
        range(len(totals)),
        key=lambda k: (placements[k].violation, np.nan_to_num(losses[k], nan=np.inf)),
    )
    best, scorer = placements[order[0]], checker.scorer
    units = [_units(scorer, buses, placements[k]) for k in order]
    result = _result(checker, best, units, [totals[k] for k in order])
    return replace(
        result,
        base_violations=before,
        runs=runs_table(scorer, buses, done),
        inputs=inputs,
        notes=(*result.notes, *notes, *clock.notes, *remarks(strict, best, inputs)),
        stop_reason=clock.stop_reason,
    )


def _first_moments(period: Period, background: Background) -> tuple[Moment, ...]:
    """Also, for the limits that are violated most: their worst step, and that of least output."""
    moments, steps = background.likely_worst(period.shape, period.net_load_mw), []
    worst = np.argsort(-background.violated, kind="stable")[:_ADDED]
    for column in worst[background.violated[worst] > 0]:
        excess = background.allowed[:, [column]].toarray()[:, 0]
        steps += [
            excess.argmax(),
            np.lexsort((-excess, period.shape, excess <= 2 * TOLERANCE_PU))[0],
        ]
    return tuple(dict.fromkeys([*moments, *background.moments(steps)]))


def _units(scorer: PeriodScorer, buses: Ints, placement: Placement) -> list[DG]:
    period = scorer.guide.period
    curves = {name: getattr(period.curves, name) for name in CURVES}
    return [
        replace(unit, profile=period.profile, **curves)
        for unit in units_of(scorer, buses, placement)
    ]


def _result(
    checker: _Checker, best: Placement, units: list[list[DG]], totals: list[Tally]
) -> SitingResult:
    """The voltages that it shows are pandapower's, at the step that is nearest a limit."""
    period, background, new = (
        checker.period,
        checker.scorer.guide.background,
        checker.new_units(best),
    )
    timeline, total, profiles = background.timeline, totals[0], period.profiles
    worst, solutions = tables.worst_steps(timeline, total, 1, new)
    solved = [step for step, (_, flows) in solutions.items() if flows.converged[0]]
    if not solved or np.isnan(total.loss_mw[background.solved]).any():
        raise NoSolutionError(
            f"{period.stated.name}: the power flow does not converge at every step with the units "
            "found. Allow smaller units."
        )
    step = max(solved, key=lambda step: (period.shape[step] > 0, total.excess_pu[step]))
    net, flows = solutions[step]
    base_net, base = timeline.confirmed(
        step, None, background.total.positions_before(np.array([step]))
    )
    buses = bus_table(net).drop(columns="va_degree")
    buses.insert(2, "base_vm_pu", bus_table(base_net).vm_pu)

    violations, limits = tables.limit_table(timeline, total), timeline.limits
    columns = [breach.column for breach in checker.breaches(best)] if len(violations) else []
    broken = {limits.key(column) for column in columns if column >= 0}
    keys = zip(violations["limit"], violations.element, violations["index"], strict=True)
    violations["inherited"] = np.array([key not in broken for key in keys], dtype=bool)

    hours = profiles.step_hours * background.solved.sum() if profiles.in_order else None
    losses = [float(own.loss_mw[background.solved].mean()) for own in (*totals, background.total)]
    rows = [
        {"buses": [unit.bus for unit in own], "p_mw": [unit.p_mw for unit in own]}
        | {"q_mvar": [unit.fixed_q_mvar for unit in own], "loss_mw": loss}
        | ({"energy_loss_mwh": loss * hours} if hours else {})
        | {"feasible": bool(np.isfinite(loss) and tables.limit_table(timeline, tally).empty)}
        | {"without": [unit.bus for unit in units[0] if unit.bus not in [u.bus for u in own]]}
        for own, tally, loss in zip(units, totals, losses, strict=False)
    ]
    network = solved_sketch(net, timeline.model, solved=flows, before=base)
    planned = period.stated.copy()
    add_units(planned.net, units[0])
    return SitingResult(
        units=units_table(units[0]),
        loss_mw=losses[0],
        base_loss_mw=losses[-1],
        energy_loss_mwh=hours and losses[0] * hours,
        base_energy_loss_mwh=hours and losses[-1] * hours,
        time=None if period.is_one_step else profiles.labels[step],
        deviation_percent=float(deviation_percent(timeline.model, flows)[0]),
        base_deviation_percent=float(deviation_percent(timeline.model, base)[0]),
        min_eigenvalue=None,
        base_min_eigenvalue=None,
        feasible=violations.empty,
        violations=violations.drop(columns=["hours", "time"]) if period.is_one_step else violations,
        placements=pd.DataFrame(rows),
        worst=worst.iloc[:0] if period.is_one_step else worst,
        steps=pd.DataFrame(columns=["step", "rank", "bus"]),
        runs=pd.DataFrame(),
        buses=buses,
        notes=(*timeline.evaluator.case.notes, *doubts(flows), *tables.doubts(worst)),
        operating_point=period.point,
        network=network,
        net=compile_case(planned, controls=False).case.net
        if period.is_one_step
        else _solved(planned.net),
    )


def _solved(net: Net) -> Net:
    """As it is set, with its own profiles, so that a time series of it gives these figures."""
    runpp.solve(net)
    return net
