"""Whether an outage that a dispatch leaves violated could be secured if it were the only one."""

from dataclasses import replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.optimize.runs import best_run
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.nlp.cuts import outage_cuts
from rpd.reactive.nlp.program import LARGE_NODES, NonlinearProgram
from rpd.reactive.problem import DispatchProblem

_ROUNDS = 5
_BACK_OFF_PU = 3e-3
"""Far inside the limits, as the settings need not be the best, only secure."""
_DAMPING = 3.0
"""Of the first round, in objectives. It keeps the settings near to where the cuts were taken."""
_SETTLED = 0.2
"""A least breach that a new linearisation changes by less than this share is taken as true."""


def securable_alone(problem: DispatchProblem, settings: Floats, method: Method) -> bool | None:
    """Of the problem's one outage. True if settings are found that a power flow confirms; False
    if even with free steps the least breach stays clear; None if neither is shown."""
    can = _in_rounds(problem, settings, method.clock)
    if can is None and problem.model.size <= LARGE_NODES:  # the nearest steps may not do
        return best_run(method.quick().solve(problem, settings)).feasible or None
    return can


def _in_rounds(problem: DispatchProblem, settings: Floats, clock: Clock) -> bool | None:
    intact, cuts, least = replace(problem, outages=()), None, np.inf
    size = problem.goal.size or abs(intact.score(settings[None], retry=True)[0][0])
    for done in range(_ROUNDS):
        if np.isinf(problem.after_outages(settings, retry=True)).any():
            return None  # no solution, so nothing to linearise
        cuts = outage_cuts(problem, settings, clock, earlier=cuts)
        aimed = replace(cuts, most=cuts.most - _BACK_OFF_PU, damping=size * _DAMPING * 3.0**done)
        program = NonlinearProgram.of(intact, settings, clock, aimed)
        if (point := program.solve(np.full(len(settings), np.nan))) is None:
            return None
        before, least = least, np.max(cuts.slopes @ point.settings - cuts.most, initial=0)
        if least > _BACK_OFF_PU and abs(before - least) < _SETTLED * least:
            return False
        settings = program.on_steps(point)
        if problem.score(settings[None], retry=True)[1][0] == 0:
            return True
    return None
