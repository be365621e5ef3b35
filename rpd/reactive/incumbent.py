"""The best settings so far."""

from dataclasses import dataclass, field

import numpy as np

from rpd.core.arrays import Floats
from rpd.optimize.search import Solution
from rpd.reactive.problem import DispatchProblem


@dataclass
class Incumbent:
    """Scores whole-step settings by a power flow, and keeps the best."""

    problem: DispatchProblem
    settings: Floats = field(default_factory=lambda: np.empty(0))
    evaluations: int = 0
    history: list[tuple[int, float, float]] = field(default_factory=list)

    @property
    def rank(self) -> tuple[float, float]:
        _, objective, violation = self.history[-1]
        return violation, objective

    @property
    def feasible(self) -> bool:
        return self.rank[0] == 0

    def offer(self, settings: Floats) -> None:
        settings = self.problem.allowed(settings)[None]
        if np.array_equal(settings[0], self.settings):
            return
        scores = np.nan_to_num(self.problem.score(settings, retry=True), nan=np.inf, posinf=np.inf)
        objective, violation = scores[:, 0].tolist()
        self.evaluations += 1
        if not self.history or (violation, objective) < self.rank:
            self.settings = settings[0]
            self.history.append((self.evaluations, objective, violation))

    def copy(self) -> "Incumbent":
        return Incumbent(self.problem, self.settings, self.evaluations, list(self.history))

    def solution(self, seed: int) -> Solution:
        violation, objective = self.rank
        history = np.array(self.history)
        return Solution(self.settings, objective, violation, self.evaluations, seed, history)
