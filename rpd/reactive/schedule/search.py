"""Finds the path of the taps and banks, which is their positions at every time step."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.schedule.relaxation import rounded_relaxation
from rpd.reactive.schedule.steps import Step
from rpd.reactive.schedule.switching import Switching

# Effort is counted in solves and nodes, not seconds, so that no answer depends on the machine.
_EXHAUSTIVE_NODES = 36_000  # most work for trying all positions, summed over solves: about 10 s
_OVERHEAD_NODES = 20  # the fixed cost of a solve, whatever the network's size
_FEW_COMBINATIONS = 6  # so few are always all tried, as the descent needs as many solves
_SOLVES_PER_STEP = 50  # the descent's budget; more saves a little energy, and takes longer
_MOST_STATES = 300_000  # size of the dynamic program; more moves more controls together
_JOINT_NODES = 40_000  # nodes times steps above which one program for all steps is too slow
_TRIES = 4  # proposals for each control; later ones seldom gain
_GAIN = 1e-7  # least relative gain of a new path; less would chase the solver's noise


class PathSearch:
    """Tries every path where there are few, and else improves a few controls' paths at a time.

    `path` is always within the caps and the best so far, so the search can stop at any time.
    """

    def __init__(self, problems: Sequence[DispatchProblem], rules: Switching, clock: Clock) -> None:
        self._problems, self._rules, self._clock = problems, rules, clock
        self.steps = [Step(problem, clock) for problem in problems]
        self.held = self.path = np.tile(rules.present, (len(problems), 1))
        self.exhaustive = False
        """Whether every path has been considered."""

    def settings(self, path: Floats) -> Floats:
        return np.array([step.solve(row)[1] for step, row in zip(self.steps, path, strict=True)])

    def run(self, alone: Floats) -> None:
        """Search, given in `alone` the positions that are best for each time step by itself."""
        rules = self._rules
        everything = list(range(len(rules.present)))
        positions = [rules.positions(k) for k in everything]
        combinations = float(np.prod([float(len(p)) for p in positions]))
        jointly = len(everything) <= 8 and rules.states(positions) <= _MOST_STATES
        if combinations == 1:
            self.exhaustive = True
            return
        for step, row in zip(self.steps, alone, strict=True):
            step.give_up_unless_solvable(rules.present, row)
        solvable = np.flatnonzero([not step.hopeless for step in self.steps])
        if not solvable.size:
            return
        if jointly and self._can_try_all(combinations):
            self._enumerate(everything, positions)
            return
        if rules.allows(alone):
            self._offer(alone)
        # A step without a power flow would sink the joint program, so its neighbour stands in.
        problems = [
            self._problems[solvable[np.abs(solvable - t).argmin()]] for t in range(len(alone))
        ]
        affordable = len(problems) * problems[0].model.size <= _JOINT_NODES
        if affordable and (path := rounded_relaxation(problems, rules, self._clock)) is not None:
            self._offer(path)
        self._descend([everything] if jointly else [])

    def _can_try_all(self, combinations: float) -> bool:
        """Whether all combinations can be solved at every step. A larger network affords fewer."""
        solves = combinations * len(self.steps)
        cost = solves * (self._problems[0].model.size + _OVERHEAD_NODES)
        return combinations <= _FEW_COMBINATIONS or cost <= _EXHAUSTIVE_NODES

    def _offer(self, path: Floats) -> bool:
        new, old = (
            np.array([step.solve(row)[0] for step, row in zip(self.steps, rows, strict=True)])
            for rows in (path, self.path)
        )
        extra = self._rules.counts(path).sum() - self._rules.counts(self.path).sum()
        # The gain is measured against the cheapest step, or an infeasible one would hide it.
        change = (new - old).sum() + self._rules.price * extra
        better = change < -_GAIN * np.abs(old).min() * len(old)
        self.path = path if better else self.path
        return better

    def _enumerate(self, controls: list[int], positions: list[Floats]) -> None:
        cost = []
        for number, step in enumerate(self.steps):
            progress.report("Trying every position", number, len(self.steps))
            cost.append([step.solve(np.array(option))[0] for option in product(*positions)])
        table = np.reshape(cost, (len(cost), *map(len, positions)))
        self.path, self.exhaustive = self._rules.cheapest(controls, positions, table), True

    def _descend(self, first: list[list[int]]) -> None:
        def spent() -> int:
            return sum(step.solves for step in self.steps)

        budget = max(_SOLVES_PER_STEP * len(self.steps), 600)
        improved = True
        while improved:
            improved = False
            for group in (*first, *self._groups()):
                for _ in range(_TRIES * len(group)):
                    self._clock.check()
                    if spent() >= budget:
                        return
                    progress.report("Improving the schedule", spent(), budget)
                    if (proposal := self._propose(group)) is None:
                        break
                    improved |= self._offer(proposal)

    def _groups(self) -> Iterator[list[int]]:
        """The groups to move: each control alone, then each with its most coupled partner."""
        count = len(self._rules.present)
        yield from ([k] for k in range(count))
        curvature = sum(step.curvature for step in self.steps) + 1e-12 * np.eye(count)
        scale = np.sqrt(curvature.diagonal())
        coupling = np.abs(curvature) / np.outer(scale, scale) - 2 * np.eye(count)
        pairs = {tuple(sorted((k, int(row.argmax())))) for k, row in enumerate(coupling)}
        yield from (list(pair) for pair in sorted(pairs) if pair[0] != pair[1])

    def _propose(self, group: list[int]) -> Floats | None:
        """The path of these controls that is best by the estimates, if that is a new one."""
        rules, positions = self._rules, []
        for k in group:
            reachable, now = rules.positions(k), self.path[:, k]
            near = (reachable >= now.min() - 2) & (reachable <= now.max() + 2)
            positions.append(np.union1d(reachable[near], rules.present[k]))
        if rules.states(positions) > _MOST_STATES:
            return None
        options, controls = np.array(list(product(*positions))), np.array(group)
        rows = zip(self.steps, self.path, strict=True)
        cost = np.array([step.estimates(row, controls, options) for step, row in rows])
        proposal = self.path.copy()
        proposal[:, group] = rules.cheapest(
            group, positions, cost.reshape(-1, *map(len, positions))
        )
        return None if (proposal == self.path).all() else proposal
