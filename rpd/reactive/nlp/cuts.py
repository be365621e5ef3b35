"""Limits after outages, linearised in the controls.

They keep the program as small as the intact network, however many outages there are. Each is
exact where it is taken, so that solving and linearising in turn converges on the true limits.
"""

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.points import Points
from rpd.reactive.problem import DispatchProblem

_NEAR_PU = 0.02
_OUTAGES_PER_LIMIT = 3
_NEGLIGIBLE = 1e-3


def outage_cuts(problem: DispatchProblem, settings: Floats) -> tuple[Floats, Floats]:
    """`slopes @ controls <= most` for each limit that is breached or near at `settings`."""
    size = len(settings)
    step = np.where(problem.integer, 1, (problem.high - problem.low) * 1e-3)
    step[settings + step > problem.high] *= -1
    probe = np.where(problem.integer, np.rint(settings + step), settings + step)
    probe = probe.clip(problem.low, problem.high)
    probes = np.where(np.eye(size, dtype=bool), probe, settings)
    moved = np.where(probe == settings, np.inf, probe - settings)

    slopes: list[Floats] = [np.empty((0, size))]
    excesses: list[Floats] = [np.empty(0)]
    for outage, (columns, excess) in zip(problem.outages, _near(problem, settings), strict=True):
        if columns.size:
            flows = (
                problem.fast.solve(Points(settings=b, outages=[outage]))
                for b in problem.blocks(probes)
            )
            change = (
                np.vstack([problem.outage_limits.excess(f)[:, columns] for f in flows]) - excess
            )
            slopes.append(np.nan_to_num(change.T / moved))
            excesses.append(excess)
    matrix = np.vstack(slopes)
    reach = np.abs(matrix) * (problem.high - problem.low)
    matrix[reach < _NEGLIGIBLE * reach.max(axis=1, keepdims=True)] = 0
    return matrix, matrix @ settings - np.concatenate(excesses)


def _near(problem: DispatchProblem, settings: Floats) -> list[tuple[Ints, Floats]]:
    """For each outage, the limits that are worth a cut, and their excess."""
    intact = problem.limits.excess(problem.fast.solve(Points(settings=settings[None])))
    flows = problem.fast.solve(Points(settings=settings[None], outages=problem.outages), retry=True)
    excess = np.nan_to_num(problem.outage_limits.excess(flows), nan=-np.inf)
    rank = np.argsort(np.argsort(-excess, axis=0, kind="stable"), axis=0)
    # Where an outage relieves a limit, the intact network's own limit is the tighter one.
    kept = (excess > -_NEAR_PU) & (excess > intact + 1e-10) & (rank < _OUTAGES_PER_LIMIT)
    return [(np.flatnonzero(row), values[row]) for row, values in zip(kept, excess, strict=True)]
