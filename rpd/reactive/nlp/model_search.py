"""Whole steps for a large network: chosen on a local model, with only a few solves to check it.

The model is searched region by region. A control may also keep its present setting, even between
steps, and does so unless a move is worth more than `worth`.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.program import CLEAR_BREACH_PU, LocalOptimum, NonlinearProgram
from rpd.reactive.nlp.rounding import free_steps
from rpd.reactive.nlp.tableau import Tableau

_REGION = 120
"""The number of taps and banks in a region. More see further, in time that grows with the cube."""
_SHIFT = (3 - math.sqrt(5)) / 2
"""The share of a region by which each round moves the borders. The golden section never repeats."""
_MOST_ROUNDS = 8
"""The most rounds of choosing steps. Each costs a search of the model and a solve or two."""
_GAIN = 3e-4
"""The least relative gain of a round that is worth another."""
_CLOSE = 2.5e-3
"""The relative gap to the relaxation's cost within which no further round is begun."""
_SLIGHT_PU = 1e-3
"""The new violation below which the search may have chosen to pay for it. Its price then rises."""
_DETOUR = 0.05
"""The share of the cost per control that a move may add for a second move to be tried with it."""
_PASSES = 3
"""The number of passes over all controls in one search of the model."""


def search_on_model(
    program: NonlinearProgram,
    relaxed: LocalOptimum,
    offer: Callable[[Floats], None] = lambda _: None,
    rounds: int = _MOST_ROUNDS,
) -> LocalOptimum | None:
    """The best optimum found with every tap and bank on a step, or as it is.

    `offer` gets the settings of each optimum that is found on the way.
    """
    if not (stepped := free_steps(program, relaxed)).size:
        offer(relaxed.settings)
        return relaxed
    point, found = relaxed, None
    # A bank's step is coarse and is felt far away, so the taps are left free to make up for it.
    banks = np.intersect1d(stepped, program.problem.fast.effects.shunts.control)
    if 0 < len(banks) < len(stepped):
        point = program.probe(_choose(program, point, banks), point)[0]
    with ExitStack() as strictness:
        for done in range(rounds):
            progress.report("Choosing steps", done, rounds)
            free = free_steps(program, point)
            steps = _choose(program, point, free if free.size else stepped, done)
            if np.array_equal(steps, point.fixed, equal_nan=True) and point is found:
                break
            point, solved = _solved(program, steps, point)
            gain = 0.0
            if solved:
                offer(point.settings)
                if found is None or point.rank < found.rank:
                    gain, found = math.inf if found is None else abs(found.cost - point.cost), point
            if found is not None and not _breaks_more(found, relaxed):
                size = program.cost_size(relaxed)
                if gain < _GAIN * size or found.cost - relaxed.cost < _CLOSE * size:
                    break
            elif done + 1 < rounds:
                if done and 0 < point.harm < _SLIGHT_PU:
                    strictness.close()
                    strictness.enter_context(program.guarding_strictly())
                    point = program.probe(steps, point)[0]
                point = _loosened(program, point, stepped)
    return found


def _solved(
    program: NonlinearProgram, steps: Floats, near: LocalOptimum
) -> tuple[LocalOptimum, bool]:
    """The optimum for these steps, and True; or an early point and False if they do clear harm."""
    point, solved = program.probe(steps, near)
    if not solved and point.harm < CLEAR_BREACH_PU and (end := program.solve(steps, point)):
        return end, True
    return point, solved


def _breaks_more(point: LocalOptimum, relaxed: LocalOptimum) -> bool:
    """Whether a point breaches clearly more than the relaxation. Whole steps do add a little."""
    return point.harm > 1.2 * relaxed.harm or point.breach > 1.2 * relaxed.breach


def _loosened(program: NonlinearProgram, point: LocalOptimum, stepped: Ints) -> LocalOptimum:
    """The optimum after freeing the steps that cause a breach, at which the local model is poor."""
    pull, fixed = np.abs(program.slope(point)[stepped]), point.fixed.copy()
    fixed[stepped[pull > pull.max() / 100]] = np.nan
    return program.probe(fixed, point)[0]


def _choose(program: NonlinearProgram, point: LocalOptimum, stepped: Ints, done: int = 0) -> Floats:
    """`point.fixed`, with these controls at the positions that the local model finds best."""
    problem, model, size = program.problem, program.local_model(point), program.cost_size(point)
    fixed, worth = point.fixed.copy(), size * problem.measurable_share
    fixed[stepped], resting = problem.allowed(point.settings)[stepped], problem.resting
    together = _REGION if len(stepped) > 2 * _REGION else len(stepped)
    for region in model.regions(stepped, together, done * _SHIFT % 1):
        program.clock.check()
        steps = _Steps(problem.low[region], problem.high[region], resting[region], worth)
        with suppress(np.linalg.LinAlgError):  # a degenerate optimum has no usable model
            tableau = model.tableau(region)
            _round(tableau, steps)
            fixed[region] = tableau.values[: len(region)]
            _improve(tableau, steps, _DETOUR * size / len(stepped))
            fixed[region] = tableau.values[: len(region)]
        model.pin(region)
    return fixed


@dataclass(frozen=True)
class _Steps:
    """The positions that the controls of a region may take."""

    low: Floats
    high: Floats
    present: Floats
    worth: float

    def beside(self, k: int, value: float, direction: float) -> float | None:
        """The next position after `value` in this direction, if there is one."""
        step = math.floor(value) + 1 if direction > 0 else math.ceil(value) - 1
        options = min(max(step, self.low[k]), self.high[k]), self.present[k]
        ahead = (float(one) for one in options if (one - value) * direction > 0)
        return min(ahead, key=lambda one: abs(one - value), default=None)

    def charge(self, k: int, value: float) -> float:
        return self.worth * float(value != self.present[k])


def _round(tableau: Tableau, steps: _Steps) -> None:
    """Fix each control at its cheapest position, the stiffest first, so that others compensate."""
    count = len(steps.low)
    while not tableau.fixed[:count].all():
        k = int(np.where(tableau.fixed, np.inf, tableau.freedom)[:count].argmin())
        value = tableau.position(k)
        beside = {steps.beside(k, value + 1e-3, -1), steps.beside(k, value - 1e-3, 1)}
        options = [one for one in beside | {float(steps.present[k])} if one is not None]
        options.sort(key=lambda one: (abs(one - value), one))
        least, chosen = math.inf, options[0]
        for one in options:
            if (cost := tableau.cost_of(k, one, least) + steps.charge(k, one)) < least:
                least, chosen = cost, one
        tableau.move(k, chosen)


def _improve(tableau: Tableau, steps: _Steps, detour: float) -> None:
    """Move a control by a step, alone or with the one that it pulls most, while that gains."""
    count, least, tried = len(steps.low), steps.worth / 2, np.zeros(len(steps.low))

    def move(k: int, target: float, most: float) -> float:
        charge = steps.charge(k, target) - steps.charge(k, tableau.values[k])
        return charge + tableau.move(k, target, most - charge)

    for _ in range(_PASSES):
        for k in np.argsort(-np.abs(tableau.slope[:count])).tolist():
            slope = tableau.slope[:count]
            fresh = abs(slope[k] - tried[k]) > max(least, abs(tried[k]) / 4)
            if not fresh or (target := steps.beside(k, tableau.values[k], -slope[k])) is None:
                continue
            tried[k] = slope[k]
            with tableau.trial():
                moves, cost = [(k, target)], move(k, target, detour)
                if -least < cost < np.inf:
                    pulled, values = tableau.slope[:count], tableau.values[:count]
                    pull = np.minimum(np.abs(pulled), np.abs(pulled - slope))
                    pull[np.where(pulled > 0, values <= steps.low, values >= steps.high)] = 0
                    pull[k] = 0
                    partner = int(pull.argmax())
                    there = steps.beside(partner, values[partner], -pulled[partner])
                    if pull[partner] > 0 and there is not None:
                        moves.append((partner, there))
                        cost += move(partner, there, -least - cost)
            for chosen in moves if cost < -least else ():
                tableau.move(*chosen)
