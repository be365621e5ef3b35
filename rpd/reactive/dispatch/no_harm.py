"""A dispatch that does no harm: no limit that holds is broken, and no violation grows.

What is broken is cured where it can be. But most overloads yield only to active power, and chasing
them costs much loss. So unless every limit can be kept, an overload is cured only if that is cheap.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.core.clock import Stopped
from rpd.flow.limits import TOLERANCE_PU
from rpd.optimize.runs import best_run
from rpd.optimize.search import Solution
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.program import CLEAR_BREACH_PU, LocalOptimum
from rpd.reactive.nlp.solver import Nlp
from rpd.reactive.problem import DispatchProblem
from rpd.security.allowance import Allowance

_CHEAP = 5e-4
"""The share of the objective that may be spent, in all, on curing some of the overloads."""
_CURE_PRICES = (PRICE, PRICE / 10, PRICE / 100, PRICE / 1e3, PRICE / 1e5)
"""Falling penalties on present violations. The next is tried if a cure breaks another limit."""


def present_allowance(problem: DispatchProblem) -> Allowance | None:
    """The allowance for what the present settings violate; None if they have no power flow."""
    flows = problem.engine.solve(problem.points(problem.present[None]), retry=True)
    return problem.allowance_at(flows, _CURE_PRICES[0]) if flows.converged[0] else None


def inheriting_overloads(problem: DispatchProblem, allowance: Allowance) -> DispatchProblem:
    """The problem in which the overloads may stay, and all other limits must hold."""
    return problem.widened(allowance.excess * _overloads(problem, allowance))


def _overloads(problem: DispatchProblem, allowance: Allowance) -> Bools:
    """The columns of the limits that are overloads at present."""
    return np.isin(problem.limits.names, problem.limits.rating.names) & (allowance.excess > 0)


def solve_without_harm(
    problem: DispatchProblem, method: Method, nlp: Nlp | None = None, start: Floats | None = None
) -> tuple[DispatchProblem, list[Solution]]:
    """The runs of a problem with an allowance, and that problem with the cures that they seek.

    If `nlp` is a search of it that has been begun, overloads are cured like any other violation.
    """
    assert problem.allowance is not None
    optional = _overloads(problem, problem.allowance) & (nlp is None)
    if not method.program:
        problem = _priced(problem, optional, 0.0)
        return problem, method.solve(problem, start)
    runs: list[Solution] = []
    with suppress(Stopped):
        nlp = nlp or method.begin(_priced(problem, optional, 0.0))
        if optional.any():
            _choose_cures(nlp, optional)
        while not method.clock.expired():
            # No search is wasted on a relaxation that does harm.
            if nlp.relaxed is None or not nlp.relaxed.harm or not _cheaper(nlp.problem):
                problem = nlp.problem
                runs = method.solve(problem, best_run(runs).x if runs else start, nlp)
            if (milder := _milder(nlp, optional)) is None:
                break
            nlp.reprice(milder, nlp.relaxed)
    if not runs:
        problem = problem if nlp is None else nlp.problem
        runs = method.solve(problem, start, nlp)
    return problem, runs


def _milder(nlp: Nlp, optional: Bools) -> DispatchProblem | None:
    """The problem with lower prices on cures, if this one's optimum misses a cure or does harm."""
    problem, point = nlp.problem, nlp.found or nlp.relaxed
    assert problem.allowance is not None
    if point is None:
        return None
    missed = (nlp.program.still_broken(point) > TOLERANCE_PU) & optional & problem.allowance.sought
    if nlp.found and missed.any():
        return _priced(problem, missed, 0.0)
    return _cheaper(problem) if point.harm else None


def _cheaper(problem: DispatchProblem) -> DispatchProblem | None:
    """The problem with its cures at the next lower price, if there is one."""
    allowance = problem.allowance
    assert allowance is not None
    highest = max(
        allowance.price.max(), allowance.eigenvalue_price * (allowance.eigenvalue_shortfall > 0)
    )
    if not (lower := [price for price in _CURE_PRICES if price < highest]):
        return None
    return replace(problem, allowance=allowance.at_most(lower[0]))


def _priced(problem: DispatchProblem, columns: Bools, price: Floats | float) -> DispatchProblem:
    assert problem.allowance is not None
    return replace(problem, allowance=problem.allowance.priced(columns, price))


def _choose_cures(nlp: Nlp, overloads: Bools) -> None:
    """Seek to cure all overloads if the relaxation can, or else those that are cheap to cure.

    At the call, the program must have no price on any overload.
    """
    problem, full = nlp.problem, _CURE_PRICES[0]
    if (capped := nlp.relaxed) is None:
        return
    left = np.where(overloads, nlp.program.still_broken(capped), 0)
    # Those that the least loss cures anyway must not come back with the rounding.
    cured, staying = overloads & (left <= TOLERANCE_PU), left > TOLERANCE_PU
    if staying.any() and not capped.breach:
        nlp.reprice(_priced(problem, overloads, full), capped)
        if (least := nlp.least_violation()) is not None and least.breach < CLEAR_BREACH_PU:
            strict = nlp.relaxed
            if strict is not None and not strict.breach:
                return
    nlp.reprice(_priced(problem, cured, full), capped)
    if staying.any():
        _cure_cheapest(nlp, capped, np.where(staying, left, 0))


def _cure_cheapest(nlp: Nlp, capped: LocalOptimum, left: Floats) -> None:
    """Also seek the cures that fit the budget. `left` is each overload at the optimum `capped`."""
    problem, full, budget = nlp.problem, _CURE_PRICES[0], _CHEAP * nlp.program.cost_size(capped)
    # The price of relief rises as it goes on, so a cure costs about half its last price per unit.
    prices = np.minimum(2 * budget / np.maximum(left, TOLERANCE_PU), full)
    nlp.reprice(_priced(problem, left > 0, prices), capped)
    if (trial := nlp.relaxed) is not None:
        cheap = np.flatnonzero((left > 0) & (nlp.program.still_broken(trial) <= TOLERANCE_PU))
        costs = (nlp.program.cure_prices(trial) * left / 2)[cheap]
        order = np.argsort(costs, kind="stable")
        chosen = cheap[order[np.cumsum(costs[order]) <= budget]]
        for count in range(len(chosen), 0, -1):
            nlp.reprice(
                _priced(problem, np.isin(np.arange(len(left)), chosen[:count]), full), trial
            )
            if nlp.relaxed is not None and nlp.relaxed.cost <= capped.cost + budget:
                return
    nlp.reprice(problem, capped)
