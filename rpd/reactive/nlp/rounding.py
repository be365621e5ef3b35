"""From the continuous optimum to whole steps: fix some, solve again, and repeat."""

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram

_SHARE = 0.4
"""The share of the controls between steps that one round fixes. More is quicker, but cruder."""
_ON_STEP = 1e-3  # a control this near to a step counts as on it; less would cost more rounds


def fix_in_rounds(program: NonlinearProgram, relaxed: LocalOptimum) -> LocalOptimum | None:
    """An optimum with every tap and bank on a step; None if a solve fails on the way."""
    point = keep_best_moves(program, relaxed)
    total = int(program.problem.integer.sum())
    while point is not None and (free := free_steps(program, point)).size:
        progress.report("Fixing steps", total - len(free), total)
        steps = np.rint(point.settings[free]) + 0.0
        distance = np.abs(point.settings[free] - steps)
        between = np.sort(distance[distance > _ON_STEP])
        # Nearest first. Equals go together, which keeps parallel transformers in step.
        reach = between[int(_SHARE * len(between))] if between.size else 0
        chosen = distance <= reach + _ON_STEP
        fixed = point.fixed.copy()
        fixed[free[chosen]] = steps[chosen]
        point = program.solve(fixed, point)
    return point


def free_steps(program: NonlinearProgram, point: LocalOptimum) -> Ints:
    return np.flatnonzero(program.problem.integer & np.isnan(point.fixed))


def keep_best_moves(program: NonlinearProgram, relaxed: LocalOptimum) -> LocalOptimum | None:
    """With a cap on moves, return to their present setting those whose move is worth least."""
    problem, point = program.problem, relaxed
    while (
        problem.max_moves is not None
        and len(free := free_steps(program, point)) > problem.max_moves
    ):
        least = free[np.argsort(_costs_of_return(program, point, free), kind="stable")]
        least = least[: int(np.ceil(_SHARE * (len(free) - problem.max_moves)))]
        fixed = point.fixed.copy()
        fixed[least] = problem.present[least]
        if (solved := program.solve(fixed, point)) is None:
            return None
        point = solved
    return point


def _costs_of_return(program: NonlinearProgram, point: LocalOptimum, free: Ints) -> Floats:
    """What it would cost each of these controls to go back to its present setting."""
    present = program.problem.present[free]
    back = present - point.settings[free]
    if not program.large:
        curvature = program.curvature(point, free).diagonal()
        return program.slope(point)[free] * back + back**2 * curvature / 2
    try:
        return program.local_model(point).least_costs(free, present)
    except np.linalg.LinAlgError:
        return np.abs(back)


def fix_by_beam(
    program: NonlinearProgram, relaxed: LocalOptimum, to_beat: float, width: int
) -> LocalOptimum | None:
    """Fix one control at a time, both up and down, and keep the `width` best partial choices.

    Where limits bind, the best steps can differ from the nearest in many controls at once,
    which neither rounding nor moves in pairs can reach.
    """
    stepped = free_steps(program, relaxed)
    stiffness = program.curvature(relaxed, stepped).diagonal()
    beam, done = [relaxed], []
    for level in range(len(stepped) + 1):
        progress.report("Trying other roundings", level, len(stepped))
        children = []
        for point in beam:
            value = point.settings[stepped]
            distance = np.abs(value - np.rint(value))
            if distance.max() <= _ON_STEP:
                done.append(fix_in_rounds(program, point))
                continue
            k = stepped[np.argmax(stiffness * distance**2 * (distance > _ON_STEP))]
            for step in (np.floor(point.settings[k]), np.ceil(point.settings[k])):
                fixed = point.fixed.copy()
                fixed[k] = step + 0.0
                children.append(program.solve(fixed, point))
        beam = cheapest(children, to_beat)[:width]
    return next(iter(cheapest(done, to_beat)), None)


def cheapest(points: list[LocalOptimum | None], below: float = np.inf) -> list[LocalOptimum]:
    kept = (point for point in points if point is not None and point.cost < below)
    return sorted(kept, key=lambda point: point.cost)
