"""What each binding limit costs, from the multipliers of the program at the final steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock, Stopped
from rpd.core.notes import Info
from rpd.flow.limits import BINDING_PU, TOLERANCE_PU
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.nlp.program import LARGE_NODES, NonlinearProgram
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch
from rpd.security.outage_list import NamedOutage

_SAME_OBJECTIVE = 1e-5
"""Settings this near an optimum, relatively, are taken to be it."""
_ROUNDS = {False: 4, True: 1}
"""How often the outages are linearised at the last optimum, in a small and a large network."""
_WORTHLESS = 1e-4
"""A price per unit below this share of the objective is the solver's rounding of zero."""


@dataclass(frozen=True)
class Pricing:
    prices: Prices | None
    note: str | None = None
    """Why there are none, or how they are to be read."""


def price_limits(
    problem: DispatchProblem,
    best: VerifiedDispatch,
    known: Sequence[Prices],
    clock: Clock,
) -> Pricing:
    """`problem` is the one that `best` solves, with the outages that it is secured against.

    `known` are those of the optima that the search has found. Taps and banks stay.
    Where `best` is not the optimum for them, the prices are that optimum's.
    """
    if not problem.limits.violations(best.flows).empty:
        return unpriced("the settings break other limits")
    outages = problem.security.outages
    fixed_mw = problem.goal.loss * problem.model.fixed_loss_mw  # the program leaves it out
    same = _SAME_OBJECTIVE * max(abs(best.objective), problem.goal.size or 1e-3)
    near = [one for one in known if abs(one.objective + fixed_mw - best.objective) <= same]
    if near and not outages:
        return Pricing(min(near, key=lambda one: np.abs(one.settings - best.settings).sum()))
    progress.report("Pricing the limits")
    try:
        clock.check()
        prices = _at_steps(problem, best.settings, clock)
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


def _at_steps(problem: DispatchProblem, settings: Floats, clock: Clock) -> Prices | None:
    large, steps = problem.model.size > LARGE_NODES, np.where(problem.integer, settings, np.nan)
    prices, rows = None, None
    for _ in range(_ROUNDS[large] if problem.security.outages else 1):
        if problem.security.outages:
            rows = problem.linearised(settings, clock, rows, large=large)
        program = NonlinearProgram.of(problem, settings, clock, rows)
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
    """The binding limits, with `price`: what relaxing each by one unit would save; NaN if unknown.

    With `outages`, the limits that have a price after one follow, and `outage` names it.
    """
    table, columns = problem.limits.binding(best.flows), problem.limits.binding_columns(best.flows)
    table["price"] = np.nan if prices is None else prices.by_column[columns]
    if not outages:
        return table
    table["outage"], limits = None, problem.criteria.limits
    rows, intact = [], problem.state(best.settings)
    least = _WORTHLESS * (problem.goal.size or abs(best.objective))
    for k, by_column in prices.by_outage.items() if prices else ():
        if not (columns := np.flatnonzero(by_column > least)).size:
            continue
        points = intact.after([outages[k].outage])
        flows = problem.fast.solve(points, q_limits=problem.criteria.q_limits, retry=True)
        excess = limits.excess(flows)[0]
        for column in columns[excess[columns] <= TOLERANCE_PU].tolist():
            kind = next(kind for kind in limits.kinds if limits.names[column] in kind.names)
            price = by_column[column] / kind.shown(kind.one_pu)
            rows.append(
                (*limits.describe(flows, 0, column), excess[column], price, outages[k].name)
            )
    rows = [*table.itertuples(index=False, name=None), *rows]
    return pd.DataFrame(rows, columns=table.columns).astype({"to_bus": "Int64", "price": float})
