"""The ways to solve a dispatch problem: a swarm alone, the nonlinear program, or both."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Clock, Stopped
from rpd.core.options import SearchOptions
from rpd.errors import InputError, check_choice
from rpd.optimize.methods import METHODS, make_algorithm
from rpd.optimize.runs import repeat
from rpd.optimize.search import Algorithm, Solution, minimize
from rpd.parallel import Pool
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.program import LARGE_NODES
from rpd.reactive.nlp.solver import Nlp
from rpd.reactive.problem import DispatchProblem

NAMES = ("hybrid", "nlp", *(name for name in METHODS if name != "qpso-mu"))

# Beyond these sizes a swarm costs more time than the program, and does not beat it.
_SWARM_CONTROLS, _SWARM_NODES = 40, 2000
_BEAM_STEPPED, _BEAM_NODES = 30, 200
OWN_SWARM = "dqpso-aligned"
"""The swarm of `hybrid`. It tends to move all controls one way, as voltages rise together."""
_SLOW_SWARM = (16, 30)
"""Population and iterations when pandapower has to solve every candidate of a default search."""


@dataclass(frozen=True, kw_only=True)
class Method:
    swarm: Algorithm | None
    program: bool
    """Whether the nonlinear program is used."""
    keeps_start: bool
    """Whether the present settings are a candidate. In the papers' methods they are not."""
    seeds: range
    pool: Pool
    clock: Clock
    thoroughness: float = 1.0
    searches: list[Nlp] = field(default_factory=list)
    """The last search by the nonlinear program that `solve` has begun, if any."""

    def quick(self) -> "Method":
        """A cheaper method, for the many solves of a Pareto front or of a secure dispatch."""
        swarm = None if self.program else self.swarm
        return replace(self, swarm=swarm, seeds=self.seeds[:1], thoroughness=0.25, searches=[])

    def begin(self, problem: DispatchProblem, start: Floats | None = None) -> Nlp:
        start = problem.present if start is None else start
        return Nlp(problem, start, self.clock, self.thoroughness)

    def solve(
        self, problem: DispatchProblem, start: Floats | None = None, nlp: Nlp | None = None
    ) -> list[Solution]:
        """One solution for each seed, as allowed settings; fewer when the clock stops it.

        `nlp` is a search of this problem that has been begun, if there is one.
        """
        if not self.keeps_start:
            return self._swarms(problem)
        best, found = Incumbent(problem), False
        best.offer(problem.present)
        if start is not None:
            best.offer(start)
        with suppress(Stopped):
            if self.program:
                nlp = nlp or self.begin(problem, best.settings)
                self.searches[:] = [nlp]
                found = nlp.run(best, widely=self.swarm is not None and _suits_beam(problem))
        if self.clock.expired():
            return [best.solution(self.seeds[0])]
        if self.swarm is None or (nlp and nlp.hopeless) or not _swarm_pays(problem, found, best):
            return [best.solution(seed) for seed in self.seeds]
        return [self._merge(best.copy(), run, nlp) for run in self._swarms(problem)]

    def _swarms(self, problem: DispatchProblem) -> list[Solution]:
        assert self.swarm is not None
        run = partial(minimize, problem.for_swarm(), self.swarm)
        stage = "Runs with outages" if problem.security.outages else "Runs"
        runs = repeat(run, self.seeds, self.pool, self.clock, stage)
        return [replace(run, x=problem.nearest(run.x)) for run in runs]

    def _merge(self, best: Incumbent, run: Solution, nlp: Nlp | None) -> Solution:
        best.evaluations += run.evaluations
        best.offer(run.x)
        if nlp is not None and np.isfinite(run.violation):
            with suppress(Stopped):
                nlp.polish(run.x, best, share=0.25)
        return best.solution(run.seed)


def _suits_beam(problem: DispatchProblem) -> bool:
    small = problem.integer.sum() <= _BEAM_STEPPED and problem.model.size <= _BEAM_NODES
    return bool(small) and problem.max_moves is None


def _swarm_pays(problem: DispatchProblem, found: bool, best: Incumbent) -> bool:
    if not found:
        return True
    cheap = (
        problem.engine is problem.fast
        and problem.model.size * (1 + len(problem.security.outages)) <= _SWARM_NODES
    )
    stuck = not best.feasible and problem.model.size <= LARGE_NODES
    return cheap and (len(problem.low) <= _SWARM_CONTROLS or stuck)


def choose_swarm(
    method: str | Algorithm, search: SearchOptions, *, modelled: bool
) -> Algorithm | None:
    """The swarm that a method uses, if any. Without rpd's own model, all methods use one."""
    population, iterations = search.population, search.iterations
    if isinstance(method, str):
        check_choice("method", method, NAMES)
    if method not in ("hybrid", "nlp"):
        return make_algorithm(method, population, iterations)
    if not modelled:
        return make_algorithm(OWN_SWARM, population or _SLOW_SWARM[0], iterations or _SLOW_SWARM[1])
    if method == "hybrid":
        return make_algorithm(OWN_SWARM, population, iterations)
    if population is not None or iterations is not None:
        raise InputError("population and iterations: method 'nlp' has no swarm. Leave them out.")
    return None
