"""The default siting method: move one unit at a time to another bus, and size all anew."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock, Stopped
from rpd.dg.loss_model import LossModel
from rpd.dg.scoring import Placement, Scorer
from rpd.dg.sizing import size_units

_MODEL_STARTS = 30  # descents on the loss model; more miss fewer optima, and take longer
_BREADTH = 3  # moves of each unit that are sized; more rely less on the ranking, and cost flows
_PATIENCE = 12  # fruitless restarts in a row; more escape more local optima, and take longer
# The buses that a scan refines, its rounds, and the sizes tried in each. More rank the buses
# better, and cost power flows.
_SHORTLIST, _ROUNDS, _TRIES = 32, 6, 8

Proposal = tuple[Ints, Floats]


class Exchange:
    """A local search over sets of buses, from many starts.

    Sizing a set is exact but slow, so moves are ranked first: by the loss model, or by a scan
    with power flows where the objective is another one or a limit of the network binds.

    Effort is counted in nominal seconds, from the power flows solved. It is not measured, so a
    seed gives the same answer on any machine.
    """

    def __init__(self, scorer: Scorer, count: int, rng: Generator, clock: Clock) -> None:
        self.scorer, self.count, self.rng, self.clock = scorer, count, rng, clock
        self.screen = scorer.screen()
        self.flows = 0
        self.found: dict[frozenset[int], Placement] = {}
        self._expanded: dict[frozenset[int], Placement] = {}
        self._spent = 0.0
        fast = scorer.timeline.is_fast
        self._budget = float(np.clip(0.03 * scorer.timeline.model.size, 4, 10)) if fast else 30.0
        modelled = scorer.objective == "loss" and self.screen.timeline.is_fast
        self._model = LossModel(self.screen) if modelled else None

    def run(self, wanted: int) -> list[Placement]:
        """All the placements that were sized, best first. The first `wanted` are searched for."""
        with self.clock.stopping(self.ranking):
            self._start()
            self._descend(self.ranking()[0])
            if self._scanning:
                self._restart()
            self._widen(wanted)
        return self.ranking()

    def ranking(self) -> list[Placement]:
        complete = (p for p in self.found.values() if len(p.sites) == self.count)
        return sorted(complete, key=lambda placement: placement.rank)

    @property
    def _scanning(self) -> bool:
        return self._model is None or any(p.limited for p in self.ranking()[:1])

    def _start(self) -> None:
        sites: Ints = np.empty(0, np.int64)
        x: Floats = np.empty((0, len(self.scorer.sizes.axes)))
        if self._model is not None:
            linear = self._model.linear_term(sites, x)
            ends = {}
            for _ in range(_MODEL_STARTS if self.count > 1 else 1):
                end = self._model.descend(linear, self._draw(self.count, sites))
                ends[frozenset(end[1].tolist())] = end
                self._spent += 2e-7 * linear.size * self.count**3
                if self._spent > self._budget / 3 or self.clock.expired():
                    break
            for end in sorted(ends.values(), key=lambda end: end[0])[: 2 * _BREADTH]:
                self._size(*end[1:])
        if self._scanning:
            for _ in range(self.count):
                sized = [self._size(*proposal) for proposal in self._scan(sites, x, None)]
                best = min(sized, key=lambda placement: placement.rank)
                sites, x = best.sites, best.x

    def _restart(self) -> None:
        """Send some units of the best placement to random buses, and descend from there."""
        failures = 0
        while self.count > 1 and failures < _PATIENCE and self._spent < 0.7 * self._budget:
            best = self.ranking()[0]
            order = self.rng.permutation(self.count)
            kept = best.sites[order[self.rng.integers(2, self.count + 1) :]]
            sites = np.append(kept, self._draw(self.count - len(kept), kept))
            self._descend(self._size(sites, best.x[order[::-1]] / 2))
            failures = 0 if self.ranking()[0].merit < best.merit - 1e-6 else failures + 1

    def _widen(self, wanted: int) -> None:
        """Search near the runners-up, and near each best placement that avoids a chosen bus."""
        while self._spent < self._budget:
            ranking = self.ranking()
            waiting = [p for p in shortlist(ranking, wanted) if p.key not in self._expanded]
            if not waiting:
                return
            self._expand(waiting[0])

    def _descend(self, placement: Placement) -> None:
        while (moved := self._expand(placement)).rank < placement.rank:
            placement = moved
            if self._spent > self._budget:
                return

    def _expand(self, placement: Placement) -> Placement:
        """The best of the placements that differ from this one in a single bus."""
        if placement.key not in self._expanded:
            near = [self._size(*proposal) for proposal in self._moves(placement)]
            self._expanded[placement.key] = min([placement, *near], key=lambda p: p.rank)
        return self._expanded[placement.key]

    def _moves(self, placement: Placement) -> Iterator[Proposal]:
        if len(self.scorer.nodes) == self.count:
            return
        sites, x = placement.sites, placement.x
        linear = None if self._model is None else self._model.linear_term(sites, x)
        for unit, site in enumerate(sites):
            kept = np.delete(sites, unit)
            if self._model is not None and linear is not None:
                loss, sizes = self._model.extend(linear, kept)
                loss[site] = np.inf
                for other in np.argsort(loss, kind="stable")[:_BREADTH]:
                    if np.isfinite(loss[other]):
                        yield np.append(kept, other), sizes[other]
            if linear is None or placement.limited:
                yield from self._scan(kept, np.delete(x, unit, axis=0), (site, x[unit]))

    def _scan(self, kept: Ints, x: Floats, moved: tuple[int, Floats] | None) -> list[Proposal]:
        """Try one more unit at every free bus, then refine the sizes of the most promising."""
        sizes, rng = self.scorer.sizes, self.rng
        free = np.setdiff1d(np.arange(len(self.scorer.nodes)), [*kept, *(moved or ())[:1]])
        top = np.minimum(sizes.high, sizes.reach) * [1, 0.5][: len(sizes.high)]
        trial_sizes = top * np.array([0.1, 0.3, 0.01, 1, 0.03])[:, None]
        if moved is not None:
            trial_sizes = np.vstack([moved[1], moved[1] / 2, trial_sizes])
        affordable = int(self._budget / (20 * self.count * self._cost(self.screen)))
        trial_sizes = trial_sizes[: max(2, affordable // len(free))]

        sites = np.column_stack([np.tile(kept, (len(free), 1)), free])
        first = np.stack([np.vstack([x, size]) for size in trial_sizes])
        merit, best = self._try(sites, np.broadcast_to(first, (len(free), *first.shape)))
        chosen = np.argsort(merit, kind="stable")[:_SHORTLIST]
        sites, best = sites[chosen], best[chosen]
        for spread in np.geomspace(0.4, 0.04, _ROUNDS):
            size = np.abs(best).max(axis=2, keepdims=True)
            size = size + 0.2 * size.mean(axis=1, keepdims=True)
            noise = rng.standard_normal((len(best), _TRIES, *best.shape[1:]))
            noise[:, 0] = 0
            merit, best = self._try(sites, best[:, None] + spread * size[:, None] * noise)
        order = np.argsort(merit, kind="stable")
        # Add the best that is not sized yet, so that a repeated scan tries something new.
        fresh = [i for i in order[_BREADTH:] if frozenset(sites[i].tolist()) not in self.found]
        return [(sites[i], best[i]) for i in (*order[:_BREADTH], *fresh[:1])]

    def _try(self, sites: Ints, trials: Floats) -> tuple[Floats, Floats]:
        """The merit and the sizes of the best trial at each set of buses."""
        x = self.scorer.sizes.repair(trials)
        flat = x.reshape(-1, *x.shape[2:])
        merit = self.screen.score(sites.repeat(x.shape[1], axis=0), flat)[0].reshape(x.shape[:2])
        self._account(self.screen, len(flat), 1)
        return merit.min(axis=1), x[np.arange(len(x)), merit.argmin(axis=1)]

    def _size(self, sites: Ints, x: Floats) -> Placement:
        key = frozenset(sites.tolist())
        if key not in self.found:
            self.found[key], flows = size_units(self.scorer, sites, x)
            self._account(self.scorer, flows, flows // x.size)
        return self.found[key]

    def _draw(self, count: int, taken: Ints) -> Ints:
        free = np.setdiff1d(np.arange(len(self.scorer.nodes)), taken)
        return self.rng.choice(free, count, replace=False)

    @staticmethod
    def _cost(scorer: Scorer) -> float:
        if not scorer.timeline.is_fast:
            return 0.04
        size = scorer.timeline.model.size * scorer.guide.flows_each
        return 1e-7 * size * (4 if scorer.objective == "stability" else 1)

    def _account(self, scorer: Scorer, flows: int, batches: int) -> None:
        self.flows += flows
        self._spent += flows * self._cost(scorer) + 3e-4 * batches
        progress.report("Searching", min(round(100 * self._spent / self._budget), 100), 100)
        if (self._spent > 1.5 * self._budget or self.clock.expired()) and self.ranking():
            raise Stopped


def shortlist(ranking: list[Placement], wanted: int) -> list[Placement]:
    """The first `wanted` placements, then for each bus of the first, the best that avoids it."""
    rows = set(range(min(wanted, len(ranking))))
    for site in ranking[0].key if wanted > 1 else ():
        rows.add(next((row for row, p in enumerate(ranking) if site not in p.key), 0))
    return [ranking[row] for row in sorted(rows)]
