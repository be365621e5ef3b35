"""The cost of one time step as a function of its taps and banks, with all else re-optimised."""

from functools import cached_property

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram
from rpd.reactive.problem import DispatchProblem

_UNSOLVED = 1e9
"""The cost of positions at which no power flow is found: finite, so that paths still compare."""


class Step:
    """One time step. Its costs are in MW, with the price of any breach, and are cached."""

    def __init__(self, problem: DispatchProblem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._stepped = np.flatnonzero(problem.integer)
        self._solved: dict[tuple[float, ...], tuple[float, Floats]] = {}
        self._planes = np.empty((0, 1 + len(self._stepped)))
        self._near: LocalOptimum | None = None
        self.hopeless = False

    def give_up_unless_solvable(self, *positions: Floats) -> None:
        """Mark the step as hopeless if none of these positions solves, as failures are slow."""
        self.hopeless = all(self.solve(row)[0] == _UNSOLVED for row in positions)

    @property
    def solves(self) -> int:
        return len(self._solved)

    @cached_property
    def _program(self) -> NonlinearProgram:
        return NonlinearProgram.of(
            self._problem, self._problem.nearest(self._problem.present), self._clock
        )

    def solve(self, positions: Floats) -> tuple[float, Floats]:
        """The cost at these positions, and all the settings that give it."""
        key = tuple(positions.tolist())
        if key not in self._solved:
            self._solved[key] = self._optimise(positions)
        return self._solved[key]

    def _optimise(self, positions: Floats) -> tuple[float, Floats]:
        problem, program = self._problem, self._program
        fixed = np.full(len(problem.low), np.nan)
        fixed[self._stepped] = positions
        point = self._near and program.solve(fixed, self._near)
        if point is None and not self.hopeless:
            point = program.solve(fixed)
        if point is None:
            present = problem.present.clip(problem.low, problem.high)
            return _UNSOLVED, np.where(problem.integer, fixed, present)
        if self._near is None or point.cost < self._near.cost:
            self._near = point
        cost = point.cost / program.scale
        slope = program.slope(point)[self._stepped] / program.scale
        self._planes = np.vstack([self._planes, np.append(cost - slope @ positions, slope)])
        return cost, point.settings

    @cached_property
    def curvature(self) -> Floats:
        if self._near is None:
            return np.zeros((len(self._stepped),) * 2)
        return self._program.curvature(self._near, self._stepped) / self._program.scale

    def estimates(self, at: Floats, controls: Ints, options: Floats) -> Floats:
        """The cost with `controls` moved from `at` to each row of `options`.

        The estimate is exact where solved, and optimistic elsewhere so that the search looks there.
        """
        cost, moves = self.solve(at)[0], options - at[controls]
        estimate = np.full(len(options), cost if self.hopeless else cost - 1.0)
        if cost < _UNSOLVED:
            here = self._planes[:, 0] + self._planes[:, 1:] @ at
            planes = np.minimum(here, cost)[:, None] + self._planes[:, 1 + controls] @ moves.T
            curvature = self.curvature[np.ix_(controls, controls)]
            bend = np.einsum("ij,jk,ik->i", moves, curvature, moves)
            curved = planes[np.abs(here - cost).argmin()] + bend / 8
            estimate = np.maximum(planes.max(axis=0), curved)
        trials = np.tile(at, (len(options), 1))
        trials[:, controls] = options
        for row, key in enumerate(map(tuple, trials.tolist())):
            if key in self._solved:
                estimate[row] = self._solved[key][0]
        return estimate
