"""The `nlp` method from start to end."""

from functools import cached_property

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.conceding import solve_conceding
from rpd.reactive.nlp.cuts import Cuts, outage_cuts
from rpd.reactive.nlp.local_search import improve
from rpd.reactive.nlp.model_search import search_on_model
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.nlp.program import CLEAR_BREACH_PU, LocalOptimum, NonlinearProgram
from rpd.reactive.nlp.rounding import cheapest, fix_by_beam, fix_in_rounds
from rpd.reactive.problem import DispatchProblem

_MOST_REFORMS = 8
"""Of a program that is only approximate. Few answers move after the third."""
_BEAM_WIDTH = 2
"""Partial roundings that are kept. The time grows with it, and a third seldom wins."""
_CLOSE = 5e-4
"""Within this share of the relaxation's cost, there is nothing to gain from other roundings."""
_HOPELESS_PU = 1.0
"""What an unfinished probe must leave for limits to count as conflicting. Less could be wrong."""


class Nlp:
    """Offers what it finds to an incumbent as it goes, so that it can be stopped at any time."""

    def __init__(
        self,
        problem: DispatchProblem,
        start: Floats,
        clock: Clock,
        thoroughness: float = 1.0,
        *,
        concedes: bool = False,
    ) -> None:
        """If it `concedes`, reactive limits that are hopeless are broken at few generators."""
        self.problem, self._clock, self._concedes = problem, clock, concedes
        self.prices: list[Prices] = []
        """Of the optima at which local searches have ended."""
        self.converged = True
        """False once Ipopt has failed at a stage that the search cannot do without."""
        self.hopeless = False
        """Whether the relaxation of a large network breaches its limits by far."""
        progress.report("Forming the program")
        self._cuts: Cuts | None = None
        self.program = self._formed(start)
        # Counted in iterations, not seconds, so that the answer does not depend on the machine.
        self._effort = int(thoroughness * np.clip(1.2e5 / np.sqrt(self.program.size), 400, 1200))
        # Outage limits are linearised, and modes are chosen, where the program is formed.
        self._approximate = bool(problem.outages) or problem.goal.needs_eigenvalue

    @cached_property
    def relaxed(self) -> LocalOptimum | None:
        """The optimum with taps and banks free between their steps; None if Ipopt fails."""
        program, free = self.program, np.full(len(self.problem.low), np.nan)
        if program.large:
            point, solved = self._probed
            relaxed = point if solved and program.is_complete(point) else program.solve(free, point)
        else:
            progress.report("Solving the relaxation")
            relaxed = program.solve(free)
        if relaxed is not None and self._approximate:
            self._reform(relaxed.settings)
            relaxed = self.program.solve(free)
        return relaxed

    @cached_property
    def _probed(self) -> tuple[LocalOptimum, bool]:
        progress.report("Solving the relaxation")
        return self.program.probe()

    @property
    def conceding(self) -> bool:
        """Whether the reactive limits are so far out of reach that some are to be given up."""
        if not (self._concedes and self.program.large) or self.problem.max_moves is not None:
            return False
        (point, solved), rows = self._probed, self.program.reactive_rows
        breaches = self.program.breaches(point)
        # An unfinished probe may have moved the breach from the generators to the ratings.
        left = breaches[rows] if solved else breaches
        return bool(min(left.sum(), self.program.breaches(None)[rows].sum()) > _HOPELESS_PU)

    def utmost(self) -> LocalOptimum | None:
        """`relaxed`, or sooner a point on the way to it that clearly breaches a limit."""
        if self.program.large:
            point, solved = self._probed
            if point.breach > (CLEAR_BREACH_PU if solved else _HOPELESS_PU):
                return point
        return self.relaxed

    def run(self, best: Incumbent, *, widely: bool = False) -> bool:
        """Say whether Ipopt found anything. `widely` adds a beam search over the roundings."""
        if self.conceding:
            self.converged = solve_conceding(self.program, best)
            return True
        if (relaxed := self.relaxed) is None:
            self.converged = False
            return self.polish(best.settings, best)
        if self.program.large and self.problem.max_moves is None:
            best.offer(relaxed.settings)  # crude, but an answer early
            if self._search_large(relaxed, best):
                return True
        # Rounding all at once is crude, but gives an answer early.
        found = [self.program.solve(self._steps(relaxed.settings), relaxed)]
        best.offer((found[0] or relaxed).settings)
        found.append(fix_in_rounds(self.program, relaxed))
        if not (points := cheapest(found)):
            self.converged = False
            return self.polish(best.settings, best)
        program = self.program
        cost = self._improve(points[0], best, self._effort).cost
        slack = _CLOSE * abs(cost)
        if widely and cost - relaxed.cost > slack:
            self.program = program  # the one that `relaxed` belongs to
            if other := fix_by_beam(program, relaxed, cost + slack, _BEAM_WIDTH):
                self._improve(other, best, self._effort // 2)
        return True

    def _search_large(self, relaxed: LocalOptimum, best: Incumbent) -> bool:
        program = self.program
        self.hopeless = relaxed.breach > _HOPELESS_PU
        if self.hopeless:  # each solve is dear, and whole steps will breach further limits
            program.soften(relaxed)
            point = search_on_model(program, relaxed, best, self._clock, 1)
        else:
            point = search_on_model(program, relaxed, best, self._clock)
        if point is None:
            return False
        left_over = point.breach > 0 and relaxed.breach == 0
        self._improve(point, best, self._effort // 2 if left_over else 0)
        if left_over and program.failures and not best.feasible:
            self.converged = False  # the steps that keep the limits may be among those unsolved
        return True

    def polish(self, settings: Floats, best: Incumbent, share: float = 1.0) -> bool:
        """Re-optimise the voltages of these settings, and search the steps around them."""
        if self._approximate:
            self._reform(settings)
        point = self.program.solve(self._steps(settings))
        if point is not None:
            self._improve(point, best, int(share * self._effort))
        return point is not None

    def _improve(self, point: LocalOptimum, best: Incumbent, effort: int) -> LocalOptimum:
        best.offer(point.settings)
        point = improve(self.program, point, best, effort)
        if self._approximate:
            self._settle(point, best, effort // 8)
        elif point.breach == 0:
            self.prices.append(self.program.prices(point))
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
        self.program = self._formed(self.problem.nearest(settings))

    def _formed(self, settings: Floats) -> NonlinearProgram:
        if self.problem.outages:
            self._cuts = outage_cuts(self.problem, settings, self._clock, earlier=self._cuts)
        return NonlinearProgram.of(self.problem, settings, self._clock, self._cuts)

    def _steps(self, settings: Floats) -> Floats:
        return np.where(self.problem.integer, self.problem.nearest(settings), np.nan)
