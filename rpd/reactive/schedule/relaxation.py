"""The whole period as one nonlinear program, rounded a few controls at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.reactive.nlp.builder import OBJECTIVE, PRICE, Builder
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.program import NonlinearProgram
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.schedule.switching import Switching

_SHARE = 0.3
"""The share of the free controls that one round fixes. More is quicker, but cruder."""


def rounded_relaxation(
    problems: Sequence[DispatchProblem], rules: Switching, clock: Clock
) -> Floats | None:
    """Positions for each time step within the caps, rounded from the best real-valued ones."""
    progress.report("Solving the relaxed day")
    program, stepped = _program(problems, rules, clock), np.flatnonzero(problems[0].integer)
    fixed = np.full((len(problems), len(problems[0].low)), np.nan)
    point = program.solve(fixed.ravel())
    if point is None:
        return None
    free = list(range(len(stepped)))
    while free:
        progress.report("Fixing steps", len(stepped) - len(free), len(stepped))
        wanted = point.settings.reshape(fixed.shape)[:, stepped]
        paths = {k: _nearest_path(rules, k, wanted[:, k]) for k in free}
        free.sort(key=lambda k: np.square(paths[k] - wanted[:, k]).sum())
        for _ in range(int(np.ceil(_SHARE * len(free)))):
            k = free.pop(0)
            fixed[:, stepped[k]] = paths[k]
        point = (free and program.solve(fixed.ravel(), point)) or point
    return fixed[:, stepped]


def _program(
    problems: Sequence[DispatchProblem], rules: Switching, clock: Clock
) -> NonlinearProgram:
    builder, stepped = Builder(), np.flatnonzero(problems[0].integer)
    steps = []
    for problem in problems:
        clock.check()
        steps.append(Formulation(builder, problem, problem.nearest(problem.present)))

    count = len(stepped)
    before, travel = builder.variable(rules.present, rules.present, rules.present), []
    for step in steps:
        now, moved = step.controls[stepped], builder.variable(np.full(count, 0.1))
        for sign in (1, -1):
            rows = builder.require(count, 0.0, np.inf)
            builder.add(rows, [moved, now, before], [[1], [sign], [-sign]])
        before = now
        travel.append(moved)
    for day in np.unique(rules.day):
        rows = builder.limit(count, -np.inf, rules.cap, PRICE)
        builder.add(rows, np.array(travel)[rules.day == day])
    builder.add(OBJECTIVE, travel, rules.price)
    return NonlinearProgram(steps, clock)


def _nearest_path(rules: Switching, control: int, wanted: Floats) -> Floats:
    positions = rules.positions(control)
    distance = np.square(wanted[:, None] - positions)
    return replace(rules, price=0.0).cheapest([control], [positions], distance)[:, 0]
