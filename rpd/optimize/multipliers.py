"""QPSO with multiplier updating, after Chiang (2017)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rpd.core.arrays import Floats
from rpd.errors import MAX_ITERATIONS, InputError, check_count, check_number
from rpd.optimize.problem import Problem
from rpd.optimize.search import Search
from rpd.optimize.swarm import Population, quantum_step

_MET = 1e-7  # a residual that needs no higher penalty; less would chase rounding
_PROGRESS = 4.0  # the fall in a residual that a round must bring; more raises penalties sooner
_GROWTH = 10.0  # of a penalty; more meets constraints sooner, and traps the swarm sooner
_LARGEST_PENALTY = 1e30  # keeps the Lagrangian finite


class Lagrangian:
    """Powell's augmented Lagrangian, f + sum(penalty ((c + shift)^2 - shift^2)).

    The constraints c are the problem's equalities or, if it has none, its violation. That is
    never negative, so the form for an inequality is the same.
    """

    def __init__(self, terms: Floats, penalty: float | None = None) -> None:
        """Without `penalty`, each constraint weighs as much in `terms` as the objective varies."""
        scored = terms[np.isfinite(terms[:, 0])]
        self.shift = np.zeros(terms.shape[1] - 1)
        self.penalty = np.full(self.shift.shape, float(penalty or 1))
        if penalty is None and len(scored):
            squares = (scored[:, 1:] ** 2).mean(axis=0)
            self.penalty = (scored[:, 0].std() or 1.0) / np.where(squares > 0, squares, 1.0)
        self._least = np.inf

    def __call__(self, terms: Floats) -> Floats:
        """Of rows that hold the objective and then the constraints."""
        c = terms[:, 1:]
        return terms[:, 0] + (c * (c + 2 * self.shift)) @ self.penalty

    def update(self, c: Floats) -> None:
        """Move the multipliers, and raise the penalty of constraints that improve too slowly."""
        self.shift += c
        slow = np.abs(c) > max(self._least / _PROGRESS, _MET)
        slow &= self.penalty < _LARGEST_PENALTY
        self.penalty[slow] *= _GROWTH
        self.shift[slow] /= _GROWTH
        self._least = min(self._least, np.abs(c).max())


@dataclass(frozen=True, kw_only=True)
class QPSOMU(Population):
    """QPSO minimises an augmented Lagrangian, whose multipliers change after each round."""

    population: int = 20
    iterations: int = 5000
    """Of all rounds together."""
    rounds: int = 10
    """Iterations of the outer loop."""
    beta: tuple[float, float] = (1.5, 0.5)
    """The contraction-expansion coefficient at the start and at the end of each round."""
    penalty: float | None = None
    """The first penalty of every constraint. By default it is scaled from the first swarm."""
    crowding: float = 1e-6
    """The swarm migrates when all of it is within this share of each range from its leader."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rounds", self.rounds, 1, MAX_ITERATIONS)
        if self.penalty is not None:
            check_number("penalty", self.penalty, above=0)

    def run(self, search: Search, rng: Generator) -> None:
        problem = search.problem
        x = problem.sample(rng, self.population)
        best, best_terms = x.copy(), _terms(search, x)
        lagrangian = Lagrangian(best_terms, self.penalty)
        best_value = lagrangian(best_terms)
        near = self.crowding * (problem.upper - problem.lower)
        finished = 0
        for done in search.iterate(self.iterations):
            current, share = divmod(done * self.rounds, 1)
            if current > finished:
                finished += 1
                lagrangian.update(best_terms[best_value.argmin(), 1:])
                best_value = lagrangian(best_terms)
            leader = best_value.argmin()
            crowded = (np.abs(best - best[leader]) <= near).all()
            if crowded:
                x = migrate(problem, best[leader], self.population, rng)
                x[leader] = best[leader]
            else:
                beta = self.beta[0] + (self.beta[1] - self.beta[0]) * share
                x = quantum_step(x, best, best[leader], beta, rng)
                x = np.minimum(np.maximum(x, problem.lower), problem.upper)
            terms = _terms(search, x)
            value = lagrangian(terms)
            kept = (value < best_value) | crowded
            best[kept], best_terms[kept], best_value[kept] = x[kept], terms[kept], value[kept]


def migrate(problem: Problem, leader: Floats, count: int, rng: Generator) -> Floats:
    """New particles, each coordinate a random share of the way from the leader to a bound."""
    side, share = rng.random((2, count, problem.size))
    downwards = side * (problem.upper - problem.lower) < leader - problem.lower
    return leader + share * (np.where(downwards, problem.lower, problem.upper) - leader)


def _terms(search: Search, x: Floats) -> Floats:
    """Evaluate `x`, and return rows of the objective and the constraints."""
    problem, scores = search.problem, search.evaluate(x)
    if problem.equalities is None:
        terms = np.column_stack([scores.objective, scores.violation])
    else:
        parts = problem.equalities(problem.snap(x))
        if not isinstance(parts, tuple) or [np.shape(a)[:1] for a in parts] != [(len(x),)] * 2:
            raise InputError(
                "Problem: equalities must return a pair (objective, residuals), "
                "each with one entry for each row of its argument."
            )
        terms = np.column_stack(parts).astype(float, copy=False)
    if not np.isfinite(terms).all():
        # A candidate that could not be scored is worst, and says nothing about the multipliers.
        failed = ~np.isfinite(terms).all(axis=1)
        terms[failed] = 0
        terms[failed, 0] = np.inf
    return terms
