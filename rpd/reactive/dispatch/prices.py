"""What each binding limit costs, from the multipliers of the program at the final steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock, Stopped
from rpd.core.notes import Info
from rpd.flow.limits import BINDING_PU, TOLERANCE_PU
from rpd.reactive.nlp.cuts import outage_cuts
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.nlp.program import LARGE_NODES, NonlinearProgram
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch
from rpd.security.outage_list import NamedOutage

_SAME_OBJECTIVE = 1e-5
"""Settings this near an optimum, relatively, are taken to be it."""
_ROUNDS = {False: 4, True: 1}
"""Of linearising the outages at the last optimum, in a small and in a large network."""
_NEGLIGIBLE = {False: 1e-4, True: 1e-2}
_WORTHLESS = 1e-4
"""Of the objective, for a whole per unit: a lower price is what the barrier leaves of none."""


@dataclass(frozen=True)
class Pricing:
    prices: Prices | None
    note: str | None = None
    """Why there are none, or how they are to be read."""


def price_limits(
    problem: DispatchProblem,
    best: VerifiedDispatch,
    known: Sequence[Prices],
    outages: Sequence[NamedOutage],
    clock: Clock,
) -> Pricing:
    """`problem` is the one that `best` solves, and `outages` are those that it is secured against.

    `known` are those of the optima that the search has found. Taps and banks stay.
    Where `best` is not the optimum for them, the prices are that optimum's.
    """
    if not problem.limits.violations(best.flows).empty:
        return unpriced("the settings break other limits")
    fixed_mw = problem.goal.loss * problem.model.fixed_loss_mw  # the program leaves it out
    same = _SAME_OBJECTIVE * max(abs(best.objective), problem.goal.size or 1e-3)
    near = [one for one in known if abs(one.objective + fixed_mw - best.objective) <= same]
    if near and not outages:
        return Pricing(min(near, key=lambda one: np.abs(one.settings - best.settings).sum()))
    progress.report("Pricing the limits")
    try:
        clock.check()
        secured = _as_secured(problem, outages, best.settings) if outages else problem
        prices = _at_steps(secured, best.settings, clock)
    except Stopped:
        return unpriced("the search was stopped")
    if prices is None:
        return unpriced("no optimum was found with the taps and banks where they are")
    if (gain := best.objective - prices.objective - fixed_mw) <= same:
        return Pricing(prices)
    return Pricing(
        prices,
        Info(
            "The prices are those of the best voltages for these taps and banks, which would "
            f"improve the objective by {'about ' if outages else ''}{gain:.3g}."
        ),
    )


def unpriced(because: str) -> Pricing:
    return Pricing(None, Info(f"The limits have no prices, because {because}."))


def _as_secured(
    problem: DispatchProblem, outages: Sequence[NamedOutage], settings: Floats
) -> DispatchProblem:
    """With these outages. As in the search, a limit that stays broken after one is kept from
    getting worse than at present, or else given up."""
    problem, rooms = replace(problem, outages=tuple(one.outage for one in outages)), []
    screenings = (problem.outage_excess(x, retry=True) for x in (settings, problem.present))
    for (_, _, excess), (_, _, before) in zip(*screenings, strict=True):
        room = np.where(excess <= before + TOLERANCE_PU, before + TOLERANCE_PU, np.inf)
        rooms.append(sparse.csr_array(np.where(excess > TOLERANCE_PU, room, 0)))
    return replace(problem, outage_room=sparse.vstack(rooms, format="csr"))


def _at_steps(problem: DispatchProblem, settings: Floats, clock: Clock) -> Prices | None:
    large, steps = problem.model.size > LARGE_NODES, np.where(problem.integer, settings, np.nan)
    prices, cuts = None, None
    for _ in range(_ROUNDS[large] if problem.outages else 1):
        if problem.outages:
            cuts = outage_cuts(problem, settings, clock, _NEGLIGIBLE[large], cuts)
        program = NonlinearProgram.of(problem, settings, clock, cuts)
        if (point := program.solve(steps)) is None or point.breach > TOLERANCE_PU:
            break
        prices = program.prices(point)
        if np.abs(point.settings - settings).max() < BINDING_PU:
            break
        settings = point.settings
    return prices


def binding_limits(
    problem: DispatchProblem,
    best: VerifiedDispatch,
    prices: Prices | None,
    outages: Sequence[NamedOutage],
) -> pd.DataFrame:
    """With `price`: the objective that one unit more of room saves; NaN where it is not known.

    With `outages`, the limits that have a price after one follow, and `outage` names it.
    """
    table, columns = problem.limits.binding(best.flows), problem.limits.binding_columns(best.flows)
    table["price"] = np.nan if prices is None else prices.by_column[columns]
    if not outages:
        return table
    table["outage"], limits = None, problem.outage_limits
    rows, intact = [], problem.before_outages(best.settings)
    least = _WORTHLESS * (problem.goal.size or abs(best.objective))
    for k, by_column in prices.by_outage.items() if prices else ():
        if not (columns := np.flatnonzero(by_column > least)).size:
            continue
        points = replace(intact, outages=[outages[k].outage])
        flows = problem.fast.solve(points, q_limits=problem.q_limits, retry=True)
        excess = limits.excess(flows)[0]
        for column in columns[excess[columns] <= TOLERANCE_PU].tolist():
            kind = next(kind for kind in limits.kinds if limits.names[column] in kind.names)
            price = by_column[column] / kind.shown(kind.one_pu)
            rows.append(
                (*limits.describe(flows, 0, column), excess[column], price, outages[k].name)
            )
    rows = [*table.itertuples(index=False, name=None), *rows]
    return pd.DataFrame(rows, columns=table.columns).astype({"to_bus": "Int64", "price": float})
