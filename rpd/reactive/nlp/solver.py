"""The `nlp` method: solves the relaxation, rounds it to whole steps, and searches near those."""

from functools import cached_property

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Bools, Floats
from rpd.core.clock import Clock
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.local_search import improve
from rpd.reactive.nlp.model_search import search_on_model
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram
from rpd.reactive.nlp.rounding import cheapest, fix_by_beam, fix_in_rounds, keep_best_moves
from rpd.reactive.problem import DispatchProblem
from rpd.security.linear_limits import LinearLimits

_MOST_REFORMS = 8
"""The most times that an approximate program is formed anew. Few answers move after the third."""
_BEAM_WIDTH = 2
"""The number of partial roundings that are kept. The time grows with it; a third seldom wins."""
_CLOSE = 5e-4
"""The relative gap to the relaxation's cost within which no other roundings are tried."""
_HOPELESS_PU = 1.0
"""The breach of a relaxation above which its limits count as conflicting by far."""


class Nlp:
    """One search. It offers what it finds to an incumbent, so it can be stopped at any time."""

    def __init__(
        self, problem: DispatchProblem, start: Floats, clock: Clock, thoroughness: float = 1.0
    ) -> None:
        self.problem, self._clock = problem, clock
        self.prices: list[Prices] = []
        """The shadow prices at each optimum at which a local search has ended."""
        self.converged = True
        """False once a solve has failed at a stage that the search cannot do without."""
        self.hopeless = False
        """Whether the relaxation of a large network breaches its limits by far."""
        self.found: LocalOptimum | None = None
        """The cheapest optimum on whole steps."""
        progress.report("Forming the program")
        self._rows: LinearLimits | None = None
        self._near: LocalOptimum | None = None
        self.program = self._formed(start)
        # Counted in iterations, not seconds, so that the answer does not depend on the machine.
        self._effort = int(thoroughness * np.clip(1.2e5 / np.sqrt(self.program.size), 400, 1200))
        # Outage limits are linearised, and modes are chosen, where the program is formed.
        self._approximate = bool(problem.security.outages) or problem.goal.needs_eigenvalue

    def optimum_at(self, settings: Floats) -> tuple[NonlinearProgram, LocalOptimum] | None:
        """The program and its best optimum, if that has these settings."""
        if self._approximate or self.found is None:
            return None
        same = np.allclose(self.found.settings, settings, rtol=0, atol=1e-9)
        return (self.program, self.found) if same else None

    @property
    def _free(self) -> Floats:
        return np.full(len(self.problem.low), np.nan)

    @cached_property
    def relaxed(self) -> LocalOptimum | None:
        """The optimum with taps and banks free between their steps; None if none is found."""
        progress.report("Solving the relaxation")
        relaxed = self._near and self.program.solve(self._free, self._near)
        relaxed = relaxed or self.program.solve(self._free)
        if relaxed is not None and self._approximate:
            self._reform(relaxed.settings)
            relaxed = self.program.solve(self._free)
        return relaxed

    def reprice(self, problem: DispatchProblem, near: LocalOptimum | None = None) -> None:
        """Go over to a problem that differs only in the prices of its allowance."""
        self.problem, self.found, self.converged = problem, None, True
        self._near = near if self.program.large and not self._approximate else None
        self.program.reprice(problem)
        vars(self).pop("relaxed", None)

    def least_violation(self) -> LocalOptimum | None:
        """`relaxed`, or in a large network the point to which a few steps lead towards it."""
        if not self.program.large or self._approximate:
            return self.relaxed
        point, solved = self.program.probe(self._free, self._near)
        self._near = point
        if solved:
            self.relaxed = point
        return point

    def run(self, best: Incumbent, *, widely: bool = False) -> bool:
        """Search, and say whether anything was found. `widely` adds a beam search of roundings."""
        relaxed, program = self.relaxed, self.program  # forming it may change the program
        point = relaxed and self._search(relaxed, best)
        if relaxed and point and widely:
            slack, self.program = _CLOSE * abs(point.cost), program
            if point.cost - relaxed.cost > slack and (
                other := fix_by_beam(program, relaxed, point.cost + slack, _BEAM_WIDTH)
            ):
                self._improve(other, best, self._effort // 2)
        for staying in self._kinds():
            self.program = program
            self._search_without(staying, relaxed, best)
        if point is None or self._is_in_vain(best):
            self.converged = False
        # Limits after outages are exact only where they are linearised, so the best gets its own.
        if self.found is None or self.problem.security.outages:
            return self.polish(best.settings, best, 1 / 4 if self.found else 1) or bool(self.found)
        return True

    def _is_in_vain(self, best: Incumbent) -> bool:
        """Whether the present settings are still the best only because those found do harm."""
        problem, found = self.problem, self.found
        if not (problem.allowance and found) or (best.settings != problem.present).any():
            return False
        violation = problem.score(problem.allowed(found.settings)[None], retry=True)[1][0]
        return not violation < problem.allowance.harmful

    def _kinds(self) -> list[Bools]:
        """The groups of controls to leave alone in further searches: all taps, and all banks."""
        problem, effects = self.problem, self.problem.fast.effects
        if problem.allowance is None or problem.max_moves is not None or self.hopeless:
            return []
        every = np.arange(len(problem.low))
        kinds = (np.isin(every, steps.control) for steps in (effects.branches, effects.shunts))
        return [kind for kind in kinds if kind.any()]

    def _search_without(
        self, staying: Bools, relaxed: LocalOptimum | None, best: Incumbent
    ) -> None:
        """Search again with these controls left alone, unless that cannot do better."""
        fixed = np.where(staying, self.problem.present, np.nan)
        point, solved = self.program.probe(fixed, None if self.program.large else relaxed)
        if self.found and point.rank >= self.found.rank:
            return
        if optimum := point if solved else self.program.solve(fixed, point):
            self._search(optimum, best)

    def _search(self, relaxed: LocalOptimum, best: Incumbent) -> LocalOptimum | None:
        """The best optimum on whole steps that is found from one with some steps free."""
        program = self.program
        if program.large:
            self.hopeless = relaxed.breach > _HOPELESS_PU
            capped = keep_best_moves(program, relaxed)
            point = capped and search_on_model(program, capped, best.offer)
            return point and self._improve(point, best, 0)
        # Rounding all at once is crude, but gives an answer early.
        steps = np.where(np.isnan(relaxed.fixed), self._steps(relaxed.settings), relaxed.fixed)
        found = [program.solve(steps, relaxed)]
        best.offer((found[0] or relaxed).settings)
        found.append(fix_in_rounds(program, relaxed))
        points = cheapest(found)
        return self._improve(points[0], best, self._effort) if points else None

    def polish(self, settings: Floats, best: Incumbent, share: float = 1.0) -> bool:
        """Re-optimise the voltages of these settings, and search the steps around them."""
        if self._approximate:
            self._reform(settings)
        point = self.program.solve(self._steps(settings))
        if point is not None:
            self._improve(point, best, 0 if self.program.large else int(share * self._effort))
        return point is not None

    def _improve(self, point: LocalOptimum, best: Incumbent, effort: int) -> LocalOptimum:
        best.offer(point.settings)
        point = improve(self.program, point, best, effort)
        if self._approximate:
            self._settle(point, best, effort // 8)
        elif point.breach == 0:
            self.prices.append(self.program.prices(point))
        if self.found is None or point.rank < self.found.rank:
            self.found = point
        return point

    def _settle(self, point: LocalOptimum, best: Incumbent, effort: int) -> None:
        """Form the program anew at its own answer, until that answer stays put."""
        for _ in range(_MOST_REFORMS):
            self._reform(point.settings)
            if (settled := self.program.solve(point.fixed)) is None:
                return
            if settled.breach > 0:
                settled, effort = improve(self.program, settled, best, effort), effort // 2
            best.offer(settled.settings)
            if np.abs(settled.settings - point.settings).max() < 1e-6:
                return
            point = settled

    def _reform(self, settings: Floats) -> None:
        self.program = self._formed(self.problem.allowed(settings))

    def _formed(self, settings: Floats) -> NonlinearProgram:
        if self.problem.security.outages:
            self._rows = self.problem.linearised(settings, self._clock, self._rows)
        return NonlinearProgram.of(self.problem, settings, self._clock, self._rows)

    def _steps(self, settings: Floats) -> Floats:
        return np.where(self.problem.integer, self.problem.allowed(settings), np.nan)
