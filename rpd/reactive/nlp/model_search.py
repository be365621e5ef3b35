"""Whole steps for a large network: chosen on a local model, with only a few solves to check it."""

from contextlib import suppress

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram
from rpd.reactive.nlp.rounding import free_steps, nearest_fixed
from rpd.reactive.nlp.tableau import Tableau

_MOST_MODELLED = 1500
"""Taps and banks; the rest are rounded first. Memory grows with its square, time with its cube."""
_MOST_ROUNDS = 6
"""Each costs a search of the model and a solve or two. Later ones gain little."""
_GAIN = 3e-5
"""The least relative gain, by the model, that is worth another solve."""
_MANY_STEPS, _CLOSE = 1000, 3e-4
"""With more steps a round is dear, and none is begun within this share of the relaxation."""
_DETOUR = 0.05
"""What a move may cost, of the cost per control, for a second to be tried. More is slower."""
_PASSES = 3
"""Over all controls, in one search of the model."""


def search_on_model(
    program: NonlinearProgram,
    relaxed: LocalOptimum,
    best: Incumbent,
    clock: Clock,
    rounds: int = _MOST_ROUNDS,
) -> LocalOptimum | None:
    """The best optimum found with every tap and bank on a step."""
    problem, start = program.problem, relaxed
    while len(stepped := free_steps(program, start)) > _MOST_MODELLED:
        share = min(1 - _MOST_MODELLED / len(stepped), 0.5)
        progress.report("Fixing steps")
        if (fewer := program.solve(nearest_fixed(program, start, share), start)) is None:
            return None
        start = fewer
    low, high = problem.low[stepped], problem.high[stepped]
    if not stepped.size:
        best.offer(start.settings)
        return start
    progress.report("Choosing steps")
    bearable = 1.2 * relaxed.breach  # whole steps add a little to one that was there anyway
    point, found = start, None
    with suppress(np.linalg.LinAlgError):  # a degenerate optimum has no usable model
        model = program.local_model(start, stepped)
        for done in range(rounds):
            progress.report("Improving steps", done, rounds)
            fixed = ~np.isnan(point.fixed[stepped])
            tableau = model.tableau(point.iterate, program.slope(point)[stepped], fixed)
            _round(tableau, low, high, clock)
            gain = _improve(tableau, low, high, abs(point.cost), clock)
            if fixed.all() and gain < _GAIN * abs(point.cost):
                break
            steps = point.fixed.copy()
            steps[stepped] = tableau.values[: len(stepped)]
            if (trial := program.solve(steps, point)) is None:
                break
            point = trial
            best.offer(point.settings)
            if found is None or point.cost < found.cost:
                found = point
            elif found.breach <= bearable:  # the model is no longer to be trusted
                break
            if len(stepped) > _MANY_STEPS and found.cost - relaxed.cost < _CLOSE * abs(found.cost):
                break
            if point.breach > bearable and done + 1 < rounds:
                point = _loosened(program, point, stepped) or point
    return found


def _loosened(program: NonlinearProgram, point: LocalOptimum, stepped: Ints) -> LocalOptimum | None:
    """The optimum with the steps set free that cause a breach. At a breach, no model is good."""
    pull, fixed = np.abs(program.slope(point)[stepped]), point.fixed.copy()
    fixed[stepped[pull > pull.max() / 100]] = np.nan
    return program.solve(fixed, point)


def _round(tableau: Tableau, low: Floats, high: Floats, clock: Clock) -> None:
    """Fix the stiffest control first, on its cheaper side, so that the others make up for it."""
    count = len(low)
    while not tableau.fixed[:count].all():
        clock.check()
        k = int(np.where(tableau.fixed, np.inf, tableau.freedom)[:count].argmin())
        value = np.clip(tableau.position(k), low[k], high[k])
        nearer = np.rint(value) + 0.0
        other = nearer + np.sign(value - nearer)
        if abs(value - nearer) > 1e-3:
            with tableau.trial():
                cost = tableau.move(k, nearer)
            with tableau.trial():
                nearer = other if tableau.move(k, other, cost) < cost else nearer
        tableau.move(k, nearer)


def _improve(tableau: Tableau, low: Floats, high: Floats, size: float, clock: Clock) -> float:
    """Move a control by a step, alone or with the one that it pulls most. Returns the gain.

    `size` is that of the cost.
    """
    least, detour = _GAIN * size / 100, _DETOUR * size / len(low)
    count, total, tried = len(low), 0.0, np.zeros(len(low))
    for _ in range(_PASSES):
        before = total
        for k in np.argsort(-np.abs(tableau.slope[:count])).tolist():
            clock.check()
            slope = tableau.slope[:count]
            target = tableau.values[k] - np.sign(slope[k])
            fresh = abs(slope[k] - tried[k]) > max(least, abs(tried[k]) / 4)
            if not (fresh and low[k] <= target <= high[k]):
                continue
            tried[k] = slope[k]
            with tableau.trial():
                moves, cost = [(k, target)], tableau.move(k, target, detour)
                if -least < cost < np.inf:
                    pulled = tableau.slope[:count]
                    targets = tableau.values[:count] - np.sign(pulled)
                    pull = np.minimum(np.abs(pulled), np.abs(pulled - slope))
                    pull[(targets < low) | (targets > high) | (np.arange(count) == k)] = -1
                    partner = int(pull.argmax())
                    if pull[partner] > 0:
                        moves.append((partner, targets[partner]))
                        cost += tableau.move(*moves[1], -least - cost)
            if cost < -least:
                total -= cost
                for move in moves:
                    tableau.move(*move)
        if total - before < 30 * least:
            break
    return total
