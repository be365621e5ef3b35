"""The least violation of the intact network's limits that banks of any size can reach."""

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.flow.limits import TOLERANCE_PU
from rpd.reactive.nlp.program import CLEAR_BREACH_PU, LocalOptimum
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.support.program import SupportProgram


def least_violation(program: SupportProgram) -> tuple[LocalOptimum | None, Floats]:
    """The relaxation's optimum, and how far it is beyond each limit."""
    problem, limits = program.problem, program.problem.limits
    free = np.full(len(problem.low), np.nan)
    excess, ratings = np.zeros(len(limits.names)), np.isin(limits.names, limits.rating.names)

    def overloaded(point: LocalOptimum, beyond: float) -> bool:
        over = program.overloads(point)
        excess[ratings] = np.where(over > beyond, over, 0)
        return bool(excess.any())

    progress.report("Solving the relaxation")
    if program.large:  # where limits conflict, the least breach takes many times longer
        probed, solved = program.probe(free)
        if overloaded(probed, TOLERANCE_PU if solved else CLEAR_BREACH_PU) and (
            solved or has_flow(problem, probed.settings)
        ):
            return None, excess
        point = probed if solved else program.solve(free, probed) or program.solve(free)
    else:
        point = program.solve(free)
    excess[:] = 0
    if point is None or point.breach <= TOLERANCE_PU or overloaded(point, TOLERANCE_PU):
        return point, excess
    flows = problem.fast.solve(problem.points(program.on_steps(point)[None]), retry=True)
    excess = np.nan_to_num(limits.excess(flows)[0])
    return point, np.where(excess > TOLERANCE_PU, excess, 0)


def has_flow(problem: DispatchProblem, settings: Floats) -> bool:
    points = problem.points(problem.allowed(settings)[None])
    return bool(problem.fast.solve(points, retry=True).converged[0])
