"""The `nlp` method from start to end."""

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.local_search import improve
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram
from rpd.reactive.nlp.rounding import cheapest, fix_by_beam, fix_in_rounds
from rpd.reactive.problem import DispatchProblem

_MOST_REFORMS = 8
_BEAM_WIDTH = 2
_CLOSE = 5e-4
"""Within this share of the relaxation's cost, there is nothing to gain from other roundings."""


class Nlp:
    """Offers what it finds to an incumbent as it goes, so that it can be stopped at any time."""

    def __init__(
        self, problem: DispatchProblem, start: Floats, clock: Clock, thoroughness: float = 1.0
    ) -> None:
        self._problem, self._clock = problem, clock
        progress.report("Forming the program")
        self.program = NonlinearProgram.of(problem, start, clock)
        # Counted in iterations, not seconds, so that the answer does not depend on the machine.
        self._effort = int(thoroughness * np.clip(1.2e5 / np.sqrt(self.program.size), 400, 1200))
        # Outage limits are linearised, and modes are chosen, where the program is formed.
        self._approximate = bool(problem.outages) or problem.goal.needs_eigenvalue

    def run(self, best: Incumbent, *, widely: bool = False) -> bool:
        """Say whether Ipopt found anything. `widely` adds a beam search over the roundings."""
        progress.report("Solving the relaxation")
        free = np.full(len(self._problem.low), np.nan)
        relaxed = self.program.solve(free)
        if relaxed is not None and self._approximate:
            self._reform(relaxed.settings)
            relaxed = self.program.solve(free)
        if relaxed is None:
            return self.polish(best.settings, best)
        # Rounding all at once is crude, but gives an answer early.
        found = [self.program.solve(self._steps(relaxed.settings), relaxed)]
        best.offer((found[0] or relaxed).settings)
        found.append(fix_in_rounds(self.program, relaxed))
        if not (points := cheapest(found)):
            return self.polish(best.settings, best)
        program = self.program
        cost = self._improve(points[0], best, self._effort).cost
        slack = _CLOSE * abs(cost)
        if widely and cost - relaxed.cost > slack:
            self.program = program  # the one that `relaxed` belongs to
            if other := fix_by_beam(program, relaxed, cost + slack, _BEAM_WIDTH):
                self._improve(other, best, self._effort // 2)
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
        self.program = NonlinearProgram.of(
            self._problem, self._problem.nearest(settings), self._clock
        )

    def _steps(self, settings: Floats) -> Floats:
        return np.where(self._problem.integer, self._problem.nearest(settings), np.nan)
