"""The electromagnetism-like mechanism and its quantum-behaved form, after Zhang et al. (2015)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rpd.core.arrays import Floats
from rpd.errors import MAX_POPULATION, InputError, check_count, check_number
from rpd.optimize.problem import Problem, Scores
from rpd.optimize.search import Search
from rpd.optimize.swarm import Population

_ROWS_AT_ONCE = 500  # Bounds the memory that the pairwise forces take.


def fitness(scores: Scores) -> Floats:
    """One finite number for each particle, in the order of the feasibility rules.

    An infeasible particle counts as the worst feasible one plus its violation (Deb 2000).
    """
    feasible = (scores.violation == 0) & np.isfinite(scores.objective)
    worst = scores.objective[feasible].max() if feasible.any() else 0.0
    value = np.where(scores.violation == 0, scores.objective, worst + scores.violation)
    known = value[np.isfinite(value)]
    if not known.size:
        return np.zeros(len(value))
    margin = np.ptp(known) + 1
    return np.clip(value, known.min() - margin, known.max() + margin)


def charges(value: Floats, dimensions: int) -> Floats:
    """Equation 15: 1 for the best particle, and less for worse ones."""
    excess = value - value.min()
    return np.exp(-dimensions * excess / (excess.sum() or 1.0))


def forces(x: Floats, value: Floats) -> Floats:
    """Equation 16, less each particle's own charge, which does not affect its direction."""
    charge = charges(value, x.shape[1])
    x = x - x.mean(axis=0)
    squares = (x * x).sum(axis=1)
    force = np.empty(x.shape)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        distance = squares[rows, None] + squares - 2 * x[rows] @ x.T
        weight = np.sign(value[rows, None] - value) * charge / np.maximum(distance, 1e-14)
        force[rows] = weight @ x - weight.sum(axis=1, keepdims=True) * x[rows]
    return force


def movement(x: Floats, scores: Scores, top: float, rng: Generator) -> Floats:
    """Equation 17: a random share of the way along the force to the bounds, 0 and `top`."""
    force = forces(x, fitness(scores))
    force[scores.best()] = 0
    direction = force / np.maximum(np.linalg.norm(force, axis=1, keepdims=True), 1e-300)
    return rng.random((len(x), 1)) * direction * np.where(direction > 0, top - x, x)


@dataclass(frozen=True, kw_only=True)
class EMA(Population):
    """Better particles attract and worse ones repel. The best one stays where it is."""

    population: int = 100
    iterations: int = 500

    def run(self, search: Search, rng: Generator) -> None:
        lower, span = search.problem.lower, search.problem.upper - search.problem.lower
        x = rng.random((self.population, search.problem.size))
        scores = search.evaluate(lower + x * span)
        for _ in search.iterate(self.iterations):
            x = x + movement(x, scores, 1.0, rng)
            scores = search.evaluate(lower + x * span)


@dataclass(frozen=True, kw_only=True)
class QEMA(Population):
    """EMA on the phases of qubits, each of which is read as one of two mirrored values."""

    population: int = 100
    iterations: int = 500
    choice: float = 0.01
    """p, the probability that a qubit is read from its sine and not from its cosine."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("choice", self.choice)
        if not 0 <= self.choice <= 1:
            raise InputError(f"choice: {self.choice!r} is not allowed. Give a number from 0 to 1.")

    def run(self, search: Search, rng: Generator) -> None:
        phase = np.arccos(rng.random((self.population, search.problem.size)))
        scores = search.evaluate(self._read(search.problem, phase, rng))
        for _ in search.iterate(self.iterations):
            # The rotation gate of equation 18 adds its angle to the phase.
            phase = phase + movement(phase, scores, np.pi / 2, rng)
            scores = search.evaluate(self._read(search.problem, phase, rng))

    def _read(self, problem: Problem, phase: Floats, rng: Generator) -> Floats:
        """Equation 14."""
        alpha_squared = np.cos(phase) ** 2
        share = np.where(rng.random(phase.shape) < self.choice, 1 - alpha_squared, alpha_squared)
        return problem.lower + share * (problem.upper - problem.lower)


@dataclass(frozen=True, kw_only=True)
class LocalSearchQEMA(QEMA):
    """QEMA with Birbil and Fang's local search on the best particle, which Zhang's text lacks.

    Each reading is repaired, if the problem has a `repair`, and written back to its particle.
    """

    tries: int = 10
    """For each coordinate, in each iteration."""
    step: float = 0.01
    """The longest try, as a share of the variable's range."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("tries", self.tries, 1, MAX_POPULATION)
        check_number("step", self.step, above=0)

    def run(self, search: Search, rng: Generator) -> None:
        problem = search.problem
        phase = np.arccos(rng.random((self.population, problem.size)))
        x = _repaired(problem, self._read(problem, phase, rng), rng)
        scores = search.evaluate(x)
        for _ in search.iterate(self.iterations):
            best = np.array([scores.best()])
            x[best], improved = self._search_near(search, x[best], scores[best], rng)
            scores.replace(best, improved)
            phase = _phases(problem, x)
            phase += movement(phase, scores, np.pi / 2, rng)
            x = _repaired(problem, self._read(problem, phase, rng), rng)
            scores = search.evaluate(x)

    def _search_near(
        self, search: Search, x: Floats, score: Scores, rng: Generator
    ) -> tuple[Floats, Scores]:
        """Move each coordinate of the one row `x` in a random direction, by its first good try."""
        problem = search.problem
        longest = rng.choice([-self.step, self.step], problem.size) * (
            problem.upper - problem.lower
        )
        for k in range(problem.size):
            trials = x.repeat(self.tries, axis=0)
            trials[:, k] += longest[k] * rng.random(self.tries)
            trials = _repaired(problem, trials, rng)
            scores = search.evaluate(trials)
            first = np.flatnonzero(scores.beats(score))[:1]
            if first.size:
                x, score = trials[first], scores[first]
        return x, score


def _repaired(problem: Problem, x: Floats, rng: Generator) -> Floats:
    x = np.clip(x, problem.lower, problem.upper)
    return x if problem.repair is None else problem.repair(x, rng)


def _phases(problem: Problem, x: Floats) -> Floats:
    """The phases whose cosines read as `x`."""
    span = problem.upper - problem.lower
    share = (x - problem.lower) / np.where(span > 0, span, 1.0)
    return np.arccos(np.sqrt(share.clip(0, 1)))
