"""One seeded run of a siting method."""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Clock, StopReason
from rpd.dg.exchange import Exchange, shortlist
from rpd.dg.scoring import Placement, Scorer
from rpd.optimize import Algorithm, Problem, minimize


@dataclass(frozen=True)
class Run:
    seed: int
    evaluations: int
    placements: list[Placement]
    """The placements found, best first, each on a set of buses of its own."""
    stop_reason: StopReason | None = None

    @property
    def rank(self) -> tuple[bool, float]:
        return self.placements[0].rank


def search_once(
    scorer: Scorer,
    count: int,
    wanted: int,
    swarm: Algorithm | None,
    seed: int,
    time_limit: float | None,
) -> Run:
    """Search with `swarm`, or without one by exchange."""
    if swarm is not None:
        return _swarm_search(scorer, count, wanted, swarm, seed, time_limit)
    clock = Clock(time_limit)
    exchange = Exchange(scorer, count, np.random.default_rng(seed), clock)
    placements = shortlist(exchange.run(wanted), wanted)
    return Run(seed, exchange.flows, placements, clock.stop_reason)


def merged(runs: list[Run], wanted: int) -> list[Placement]:
    """The shortlist of all runs together."""
    best: dict[frozenset[int], Placement] = {}
    for placement in sorted((p for run in runs for p in run.placements), key=lambda p: p.rank):
        best.setdefault(placement.key, placement)
    return shortlist(list(best.values()), wanted)


def _swarm_search(
    scorer: Scorer, count: int, wanted: int, swarm: Algorithm, seed: int, time_limit: float | None
) -> Run:
    """One run of a swarm. A particle holds each unit's place among the candidates, then sizes."""
    sizes, candidates = scorer.sizes, len(scorer.nodes)
    found: dict[frozenset[int], Placement] = {}

    def function(particles: Floats) -> tuple[Floats, Floats]:
        sites = np.rint(particles[:, :count]).astype(np.int64)
        for unit in range(1, count):  # a unit whose bus is taken goes to the next free one
            while (taken := (sites[:, :unit] == sites[:, [unit]]).any(axis=1)).any():
                sites[taken, unit] = (sites[taken, unit] + 1) % candidates
        x = sizes.repair(particles[:, count:].reshape(len(particles), count, -1))
        merit, violation = scorer.score(sites, x)
        for i in np.lexsort((merit, violation > 0))[:wanted]:
            seen = Placement(sites[i], x[i], float(merit[i]), float(violation[i]))
            if seen.key not in found or seen.rank < found[seen.key].rank:
                found[seen.key] = seen
        return merit, violation

    problem = Problem(
        function,
        np.append(np.zeros(count), np.tile(sizes.low, count)),
        np.append(np.full(count, candidates - 1), np.tile(sizes.high, count)),
        integer=np.arange(count * (1 + len(sizes.axes))) < count,
    )
    solution = minimize(problem, swarm, seed=seed, time_limit=time_limit)
    ranking = sorted(found.values(), key=lambda placement: placement.rank)
    return Run(seed, solution.evaluations, shortlist(ranking, wanted), solution.stop_reason)
