"""One run of one algorithm: its budget, its best point and its history."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Protocol

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.clock import Clock, Stopped, StopReason
from rpd.errors import InputError, check_count, check_number
from rpd.optimize.problem import Problem, Scores


@dataclass(frozen=True)
class Solution:
    """The best point of a run."""

    x: Floats
    objective: float
    violation: float
    evaluations: int
    seed: int
    history: Floats
    """Rows of (evaluations so far, objective, violation), one for each improvement."""
    interrupted: bool = False
    """Whether Ctrl-C ended the run."""
    timed_out: bool = False

    @property
    def stop_reason(self) -> StopReason | None:
        if self.interrupted:
            return "interrupt"
        return "time_limit" if self.timed_out else None

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def rank(self) -> tuple[float, float]:
        """A sort key: best first."""
        return self.violation, self.objective


class Search:
    """An algorithm's only way to the problem. It counts evaluations and keeps the best point."""

    def __init__(self, problem: Problem, budget: int | None, time_limit: float | None) -> None:
        self.problem = problem
        self.evaluations = 0
        self.best_x: Floats = problem.lower.copy()
        self._budget = budget
        self._clock = Clock(time_limit)
        self._history: list[tuple[float, float, float]] = []

    def evaluate(self, x: Floats) -> Scores:
        """Score a population, after snapping it to the bounds and to whole numbers."""
        room = len(x) if self._budget is None else self._budget - self.evaluations
        # Unwinding the algorithm means that none has to count, or to watch the time.
        if room <= 0 or (self._history and self._clock.expired()):
            raise Stopped
        points = self.problem.snap(x[:room])
        scores = self.problem.score(points)
        self.evaluations += len(points)
        i = scores.best()
        objective, violation = float(scores.objective[i]), float(scores.violation[i])
        if not self._history or (violation, objective) < self._history[-1][:0:-1]:
            self.best_x = points[i]
            self._history.append((self.evaluations, objective, violation))
        if len(points) < len(x):
            raise Stopped
        return scores

    def iterate(self, iterations: int) -> Iterator[float]:
        """Yield the share of the run that is done, from 0 to 1, once for each iteration.

        With an evaluation budget, the budget sets the length of the run and `iterations` does not.
        """
        for i in range(iterations) if self._budget is None else count():
            done = i / iterations if self._budget is None else self.evaluations / self._budget
            progress.report("Searching", round(100 * done), 100)
            yield done


class Algorithm(Protocol):
    """Anything with this method is an optimiser."""

    def run(self, search: Search, rng: np.random.Generator) -> None:
        """Call `search.evaluate` on populations, drawing every random number from `rng`."""


def minimize(
    problem: Problem,
    algorithm: Algorithm,
    *,
    seed: int = 0,
    evaluations: int | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Run `algorithm` once. The same seed gives the same solution.

    `evaluations` replaces the algorithm's own number of iterations with an exact budget.
    After `time_limit` seconds, or Ctrl-C, the best point so far is returned.
    """
    check_count("seed", seed, 0)
    if evaluations is not None:
        check_count("evaluations", evaluations, 1)
    if time_limit is not None:
        check_number("time_limit", time_limit)
    search = Search(problem, evaluations, time_limit)
    clock = search._clock
    with clock.stopping(lambda: search._history):
        algorithm.run(search, np.random.default_rng(seed))
    if not search._history:
        raise InputError(f"{type(algorithm).__name__} evaluated nothing. Call search.evaluate.")
    _, objective, violation = search._history[-1]
    history = np.array(search._history)
    ending = clock.stop_reason == "interrupt", clock.stop_reason == "time_limit"
    return Solution(search.best_x, objective, violation, search.evaluations, seed, history, *ending)
