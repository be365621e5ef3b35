"""Searches for the best placement. A few steps guide the search, and all steps check it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Ints
from rpd.core.clock import Clock
from rpd.core.notes import Info
from rpd.core.options import SearchOptions
from rpd.dg.period.guide import ADDED_STEPS
from rpd.dg.result import SitingResult
from rpd.dg.scoring import Placement, Scorer
from rpd.dg.search import Run, merged, search_once
from rpd.dg.sizing import size_units
from rpd.dg.verification import period_result, snapshot_result
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import PQ
from rpd.flow.reference import runpp
from rpd.grid.inverters import CURVES
from rpd.grid.units import DG, add_units
from rpd.optimize import Algorithm
from rpd.optimize.runs import repeat
from rpd.parallel import Pool
from rpd.timeseries.timeline import NewUnits

_MOST_SEARCHES = 3  # each knows the steps that failed the last; more rarely change the buses
_MOST_CHECKS = 20  # of one placement; only ends what no smaller size mends
_RELAXED_AT_A_SNAPSHOT = (
    "No placement was found that meets all limits, so the units only make the existing "
    "overloads no worse. Allow more or larger units, or use --ignore existing."
)
_RELAXED_OVER_PROFILES = (
    "No placement was found that meets all limits at every step, so the units only make "
    "the existing violations no worse. --ignore existing drops those limits."
)


@dataclass
class _Checker:
    """Solves all steps with a placement, and gives the scorer's guide those that fail."""

    scorer: Scorer

    def new_units(self, placement: Placement) -> NewUnits:
        units = self.scorer.units(placement.sites[None], placement.x[None])
        return self.scorer.guide.period.new_units(units.node, units.power)

    def settled(self, placement: Placement) -> Placement:
        """A placement on the same buses, with sizes that hold at every step if there are any."""
        if self.scorer.guide.period.is_snapshot:
            return placement
        base, shrink = self.scorer.guide.base.curing(self.scorer.to_cure > 0), 1e-4
        for _ in range(_MOST_CHECKS):
            progress.report("Checking all steps")
            if placement.violation > 0 or not (found := base.breaches(self.new_units(placement))):
                return placement
            guide = self.scorer.guide.watching([breach.moment for breach in found[:ADDED_STEPS]])
            if guide.moments != self.scorer.guide.moments:
                self.scorer = replace(self.scorer, guide=guide)
                placement = size_units(self.scorer, placement.sites, placement.x)[0]
                continue
            # The guide passes a step that fails, since taps can come another way.
            x = self.scorer.sizes.repair(placement.x * max(1 - shrink, 0))
            placement = replace(self.scorer.best(placement.sites[None], x[None]), limited=True)
            shrink *= 4
        return replace(placement, violation=max(placement.violation, TOLERANCE_PU))


def best_placement(
    strict: Scorer,
    buses: Ints,
    swarm: Algorithm | None,
    search: SearchOptions,
    pool: Pool,
    inputs: dict[str, Any],
) -> SitingResult:
    """Search within all limits, or failing that, without the cures that are dispensable."""
    period, base = strict.guide.period, strict.guide.base
    clock, wanted = Clock(search.time_limit), inputs["runners_up"] + 1
    checker, notes = _Checker(strict), []
    while True:
        for _ in range(_MOST_SEARCHES):
            scorer = checker.scorer
            run = partial(search_once, scorer, inputs["count"], wanted, swarm)
            done = repeat(run, search.seeds, pool, clock)
            first, *others = merged(done, wanted)
            best = checker.settled(first)
            if best is first or best.violation > 0 or clock.expired():
                break
        is_late = period.is_snapshot and clock.expired()
        if best.violation == 0 or not scorer.dispensable.any() or is_late:
            break
        checker = _Checker(checker.scorer.relaxed())
        notes.append(_RELAXED_AT_A_SNAPSHOT if period.is_snapshot else _RELAXED_OVER_PROFILES)
    found = [best, *map(checker.settled, others)]
    if period.is_snapshot:
        units = [_units(scorer, buses, placement) for placement in found]
        result = snapshot_result(
            period, base, units, strict.to_cure > 0, strict.objective, pool.jobs
        )
    else:
        totals = [base.with_units(checker.new_units(placement)) for placement in found]
        losses = np.nan_to_num([total.loss_mw[base.solved].mean() for total in totals], nan=np.inf)
        order = np.lexsort((losses, np.array([placement.violation for placement in found])))
        best, units = found[order[0]], [_units(scorer, buses, found[k]) for k in order]
        totals, new = [totals[k] for k in order], checker.new_units(best)
        result = period_result(base, units, totals, new, scorer.to_cure > 0)
    if not period.is_plain:
        # The net keeps its own profiles and the units' ratings, so that a time series can follow.
        planned = period.stated.copy()
        add_units(planned.net, units[0])
        if period.is_snapshot:
            planned = compile_case(planned, controls=False).case
        else:
            runpp.solve(planned.net)
        result = replace(result, net=planned.net)
    return replace(
        result,
        runs=_runs_table(scorer, buses, done),
        notes=(*notes, *clock.notes, *_remarks(strict, best, inputs), *result.notes),
        stop_reason=clock.stop_reason,
    )


def _units(scorer: Scorer, buses: Ints, placement: Placement) -> list[DG]:
    """A placement as units in the order of their buses, with the period's profile and curves."""
    timeline, sizes = scorer.timeline, scorer.sizes
    power = sizes.power(placement.x)
    if len(sizes.axes) > 1 and not timeline.q_limits:  # a generator would only undo any Mvar
        held = timeline.model.base.kind[0, scorer.nodes[placement.sites]] != PQ
        power = np.where(held, power.real, power)
    power = np.where(np.abs(power) < 1e-9 * sizes.reach, 0, power)
    pairs = sorted(zip(buses[placement.sites].tolist(), power.tolist(), strict=True))
    period = scorer.guide.period
    curves = {name: getattr(period.curves, name) for name in CURVES}
    return [
        DG(bus=bus, p_mw=s.real + 0.0, q_mvar=s.imag + 0.0, profile=period.profile, **curves)
        for bus, s in pairs
    ]


def _runs_table(scorer: Scorer, buses: Ints, runs: list[Run]) -> pd.DataFrame:
    name = {"loss": "loss_mw", "deviation": "deviation_percent"}.get(scorer.objective)
    rows = []
    for run in runs:
        best = run.placements[0]
        value = scorer.unit * scorer.measure(best.sites[None], best.x[None])[0][0]
        rows.append(
            {
                "seed": run.seed,
                "buses": sorted(buses[best.sites].tolist()),
                name or "min_eigenvalue": value if name else -value,
                "solved": best.violation == 0,
                "evaluations": run.evaluations,
            }
        )
    return pd.DataFrame(rows)


def _remarks(scorer: Scorer, best: Placement, inputs: dict[str, Any]) -> list[str]:
    sizes, notes = scorer.sizes, []
    if scorer.guide.base.violated[scorer.to_cure == 0].any():
        notes.append(
            "The case violates limits that DG is no cure for, and the units may not make them "
            "worse. That narrows the choice; --ignore existing drops those limits."
        )
    if scorer.to_cure.any() and best.violation == 0 and best.limited:
        notes.append(
            "Limits that the case violates without DG bear on the choice, and may cost some of "
            "the objective. --ignore existing drops them."
        )
    if best.violation > 0:
        notes.append(
            "No placement was found that meets the limits; this one comes nearest. "
            "Allow more or larger units or reactive power, or use --ignore existing."
        )
    if idle := int((np.abs(sizes.power(best.x)) < 1e-9 * sizes.reach).sum()):
        notes.append(
            Info(f"No power goes to {idle} of the units: it would not help at any bus tried.")
        )
    capped = inputs["max_mw"] or inputs["max_mvar"] or np.isfinite(sizes.total)
    if not capped and (np.abs(best.x) > sizes.high * (1 - 1e-6)).any():
        notes.append(
            "A unit is as large as the whole load, which is the default limit. "
            "Set another with --max-mw or --max-mvar."
        )
    return notes
