"""Limits after outages, linearised in the controls.

They keep the program as small as the intact network, however many outages there are. Each is
exact where it is taken, so that solving and linearising in turn converges on the true limits.

Where generators stop at their reactive limits, a limit has a kink wherever one does, and the
answer would jump from side to side. So earlier cuts are kept there, as in a bundle method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.flow.slopes import limit_slopes
from rpd.reactive.problem import DispatchProblem

OUTAGE_PRICE = 1e3
"""Of a breach after an outage. It is below `PRICE`, so that the intact network comes first."""
_NEAR_PU, _NEAR_REACTIVE_PU = 0.02, 0.1
"""A limit this near gets a cut. More cuts make for fewer rounds, and slower ones."""
_STILL_NEAR_PU = 2e-3
"""An earlier cut that is this near is kept."""
_OUTAGES_PER_LIMIT = 3
_NEGLIGIBLE = 1e-3
"""Of a cut's largest term. Dropping more keeps the program sparser, and costs rounds."""


@dataclass(frozen=True)
class Cuts:
    """`slopes @ controls <= most`, each for one column of the limits after one outage."""

    slopes: sparse.csr_array
    most: Floats
    price: Floats
    outage: Ints
    column: Ints
    damping: float = 0.0
    """The weight in the objective of each set-point's squared move, as far moves leave the cuts."""

    def joined(self, other: "Cuts") -> "Cuts":
        return Cuts(
            sparse.vstack([self.slopes, other.slopes], format="csr"),
            np.append(self.most, other.most),
            np.append(self.price, other.price),
            np.append(self.outage, other.outage),
            np.append(self.column, other.column),
        )

    def only(self, rows: Ints) -> "Cuts":
        return Cuts(
            self.slopes[rows],
            self.most[rows],
            self.price[rows],
            self.outage[rows],
            self.column[rows],
        )


def outage_cuts(
    problem: DispatchProblem,
    settings: Floats,
    clock: Clock,
    negligible: float = _NEGLIGIBLE,
    earlier: Cuts | None = None,
) -> Cuts:
    """For each limit that is breached or near at `settings`, after its worst few outages."""
    outage, column, excess = _nearest(problem, settings, clock)
    parts, intact = [sparse.csr_array((0, len(settings)))], problem.before_outages(settings)
    for k in np.unique(outage):
        clock.check()
        points = replace(intact, outages=[problem.outages[k]])
        flows = problem.fast.solve(points, q_limits=problem.q_limits, retry=True)
        columns = column[outage == k]
        slopes = limit_slopes(
            problem.outage_limits,
            problem.fast.effects,
            flows,
            settings,
            columns,
            problem.outages[k],
        )
        reach = np.abs(slopes) * (problem.high - problem.low)
        slopes[reach < negligible * reach.max(axis=1, keepdims=True)] = 0
        parts.append(sparse.csr_array(slopes))
    matrix, price = sparse.vstack(parts, format="csr"), np.full(len(column), OUTAGE_PRICE)
    cuts = Cuts(matrix, matrix @ settings - excess, price, outage, column)
    if earlier is None or not problem.outages_mislead:
        return cuts
    return cuts.joined(still_near(earlier, problem, settings))


def still_near(
    cuts: Cuts, problem: DispatchProblem, settings: Floats, or_at: Sequence[Floats] = ()
) -> Cuts:
    """Earlier cuts, each moved out as far as it overstates its limit at `settings`.

    Only those are kept that are near there, or at any of `or_at`.
    """
    reached = (cuts.slopes @ np.transpose([settings, *or_at])).max(axis=1)
    cuts = cuts.only(np.flatnonzero(reached > cuts.most - _STILL_NEAR_PU))
    outages, row = np.unique(cuts.outage, return_inverse=True)
    true = np.empty(len(row))
    for first, _, excess in problem.with_outages(outages).outage_excess(settings, retry=True):
        own = (row >= first) & (row < first + len(excess))
        true[own] = excess[row[own] - first, cuts.column[own]]
    cuts = replace(cuts, most=np.fmax(cuts.most, cuts.slopes @ settings - true))
    return cuts.only(np.flatnonzero(np.isfinite(cuts.most)))


def _nearest(problem: DispatchProblem, settings: Floats, clock: Clock) -> tuple[Ints, Ints, Floats]:
    """The outages, columns and excesses that are worth a cut, by outage."""
    intact = problem.limits.excess(problem.fast.solve(problem.points(settings[None]), retry=True))
    limits, parts = problem.outage_limits, []
    near = np.where(np.isin(limits.names, limits.reactive.names), _NEAR_REACTIVE_PU, _NEAR_PU)
    for first, _, excess in problem.outage_excess(settings, retry=True):
        clock.check()
        # Where an outage relieves a limit, the intact network's own limit is the tighter one.
        row, column = np.nonzero((excess > -near) & (excess > intact + 1e-10))
        kept = _worst(column, excess[row, column])
        parts.append((first + row[kept], column[kept], excess[row, column][kept]))
    outage, column, excess = (np.concatenate(part) for part in zip(*parts, strict=True))
    kept = _worst(column, excess)
    return outage[kept], column[kept], excess[kept]


def _worst(column: Ints, excess: Floats) -> Ints:
    """The places of the largest few excesses in each column, in their own order."""
    order = np.lexsort((-excess, column))
    rank = np.arange(len(order)) - np.searchsorted(column[order], column[order])
    return np.sort(order[rank < _OUTAGES_PER_LIMIT])
