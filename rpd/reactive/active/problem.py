"""The dispatch problem with active power as a control, and the way in which it is solved."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Stopped
from rpd.errors import InputError, listed
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import Limits
from rpd.flow.operating_point import no_load_voltages
from rpd.grid.costs import CostCurve
from rpd.optimize.search import Solution
from rpd.reactive.active.outputs import OutputCost, Outputs
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.dispatch.no_harm import solve_without_harm
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.problem import DispatchProblem

_USUAL_LOSS = 0.02  # of the load
_SIZE = 0.1
"""The objective's size, as a share of what the load is worth at the margin. Less makes a solve more
exact, and brings the limits' multipliers nearer to the price of a breach."""


def active_problem(
    evaluator: Evaluator, problem: DispatchProblem, objective: str
) -> tuple[DispatchProblem, OutputCost, list[str]]:
    """The problem with the objective 'cost' or 'redispatch', that term of its goal, and notes."""
    outputs, model = Outputs.of(evaluator, problem.limits), problem.model
    notes = []
    if objective == "cost":
        curves = [unit.cost or CostCurve() for unit in outputs.units]
    else:
        before = present_outputs(evaluator, outputs)
        for unit in np.array(outputs.units)[np.isnan(before)]:
            raise InputError(
                f"{evaluator.case.name}: the present power flow has no solution, so there is no "
                f"output of {unit.name} to move from. Give it as scheduled_p_mw."
            )
        if evaluator.base is None:
            notes.append("The present outputs have no power flow: a slack moves from its schedule.")
        curves = [CostCurve(((p, -1.0), (-p, 1.0)), (p,)) for p in before.tolist()]
    term = OutputCost(outputs, curves)
    if not outputs.moving.size:
        notes.append(
            "No generator's active power can move. Give gens min_p_mw and max_p_mw, or list them "
            "in a table of units (--units)."
        )

    demand = max(_demand_mw(problem, outputs), 0.01 * model.base_mva)
    if objective == "cost":
        term = replace(term, price=_marginal_price(term, demand))
    size = _SIZE * demand * term.price
    goal = replace(problem.goal, terms=(*problem.goal.terms, term), size=size)
    units = np.ones(len(problem.low))
    units[problem.fast.effects.injections.control] = model.base_mva * model.power_unit
    problem = replace(problem, goal=goal, units=units)
    return _within_curves(problem, outputs, notes), term, notes


def present_outputs(evaluator: Evaluator, outputs: Outputs) -> Floats:
    if evaluator.base is None:
        return outputs.column("p_mw")
    return outputs.at(evaluator.present[None], evaluator.base)[0]


def _demand_mw(problem: DispatchProblem, outputs: Outputs) -> float:
    """What all the units have to supply, with a guess of the loss."""
    base = problem.model.base
    drawn = float((base.current + base.shunt - base.injection).real.sum())
    stated = sum(unit.p_mw for unit in outputs.units if unit.element[0] != "ext_grid")
    return (drawn * problem.model.base_mva + stated) * (1 + _USUAL_LOSS)


def _ranges(outputs: Outputs, demand_mw: float) -> tuple[Floats, Floats]:
    """A finite range for the output of every unit, in MW."""
    free, present = outputs.column("slack") | (outputs.control >= 0), outputs.column("p_mw")
    high = np.where(free, np.minimum(outputs.column("high"), abs(demand_mw)), present)
    low = np.where(free, outputs.column("low"), present)
    low = np.where(np.isinf(low), np.minimum(high, 0), low)
    return low, np.maximum(high, low)


def _marginal_price(term: OutputCost, demand_mw: float) -> float:
    """A rough marginal price from the merit order, which only sets a scale."""
    low, high = _ranges(term.outputs, demand_mw)
    middle = ((low + high) / 2).tolist()
    slopes = np.array([curve.slope(p) for curve, p in zip(term.curves, middle, strict=True)])
    order = np.argsort(slopes)
    last = np.searchsorted(np.cumsum((high - low)[order]), demand_mw - low.sum())
    marginal = abs(slopes[order[min(last, len(order) - 1)]])
    return float(max(marginal, 0.01 * np.abs(slopes).mean())) or 1.0


def _within_curves(problem: DispatchProblem, outputs: Outputs, notes: list[str]) -> DispatchProblem:
    """The problem in which a gen that moves keeps to the Mvar that its curve always allows."""
    model, names = problem.model, []
    change = np.zeros((2, model.size))
    for unit in (outputs.units[k] for k in outputs.moving):
        if curve := model.capabilities.get(unit.element):
            inner = curve.p_mw[(curve.p_mw > unit.low) & (curve.p_mw < unit.high)]
            lows, highs = curve.limits_at(np.array([unit.low, *inner, unit.high]))
            low, high = curve.limits()
            node = model.nodes_of([unit.bus])[0]
            change[:, node] += np.array([low - lows.max(), highs.min() - high]) / model.base_mva
            names.append(unit.name)
    if not names or not problem.limits.reactive.nodes.size:
        return problem
    notes.append(
        f"The reactive limits of {listed(names, 4)} are the narrowest that the capability curve "
        "has between min_p_mw and max_p_mw."
    )

    def narrowed(limits: Limits) -> Limits:
        return replace(limits, reactive=limits.reactive.widened(change[:, limits.reactive.nodes]))

    criteria = replace(problem.criteria, limits=narrowed(problem.criteria.limits))
    return replace(problem.with_criteria(criteria), limits=narrowed(problem.limits))


def solve_active(
    problem: DispatchProblem, term: OutputCost, method: Method
) -> tuple[DispatchProblem, list[Solution]]:
    """The runs, and the problem with the voltages from which its power flows had best start.

    The present outputs may have no power flow, or one far from that of the optimum.
    """
    if not method.program:
        return problem, method.solve(problem)
    start, nlp = _balanced(problem, term.outputs), None
    if not problem.fast.solve(problem.points(start[None])).converged[0]:
        problem = replace(problem, start=no_load_voltages(problem.model))
    with suppress(Stopped):
        nlp = method.begin(problem, start)
        if nlp.relaxed is not None:
            problem = nlp.problem = replace(problem, start=nlp.program.voltages(nlp.relaxed))
    first = None if nlp and not method.clock.expired() else start
    if problem.allowance is None or nlp is None:
        return problem, method.solve(problem, first, nlp)
    return solve_without_harm(problem, method, nlp, first)


def unmoved(problem: DispatchProblem, method: Method) -> list[Solution]:
    """The present settings as every run, if they are allowed and keep every limit."""
    if not method.keeps_start or (problem.allowed(problem.present) != problem.present).any():
        return []
    best = Incumbent(problem)
    best.offer(problem.present)
    return [best.solution(seed) for seed in method.seeds] if best.feasible else []


def _balanced(problem: DispatchProblem, outputs: Outputs) -> Floats:
    """The present settings, with the units sharing what the slacks could not supply."""
    settings, demand = problem.allowed(problem.present), _demand_mw(problem, outputs)
    (low, high), slack = _ranges(outputs, demand), outputs.column("slack")
    output = np.where(slack, 0, outputs.column("p_mw").clip(low, high))
    left = demand - output.sum()
    missing = left - np.clip(left, low[slack].sum(), high[slack].sum())
    headroom = np.where(slack, 0, (high if missing > 0 else low) - output)
    if headroom.any():
        output += headroom * min(missing / headroom.sum(), 1)
    moving = outputs.moving
    settings[outputs.control[moving]] = output[moving] / outputs.column("scaling")[moving]
    return problem.allowed(settings)
