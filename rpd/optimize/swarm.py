"""PSO, QPSO and DQPSO, after Jiao et al. (2015) and Lenin and Reddy (2014)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rpd.core.arrays import Floats, Ints
from rpd.errors import MAX_ITERATIONS, MAX_POPULATION, check_count
from rpd.optimize.problem import Problem, Scores
from rpd.optimize.search import Search


class Swarm:
    """Particles, each with the best position it has seen."""

    def __init__(self, search: Search, x: Floats) -> None:
        self.search = search
        self.x = x
        self.scores = search.evaluate(x)
        self.best = x.copy()
        self.best_scores = self.scores.copy()

    @property
    def leader(self) -> Floats:
        return self.best[self.best_scores.best()]

    def move(self, x: Floats) -> None:
        self.x = x
        self.scores = self.search.evaluate(x)
        self.remember(np.arange(len(x)), x, self.scores)

    def remember(self, members: Ints, x: Floats, scores: Scores) -> None:
        better = scores.beats(self.best_scores[members])
        self.best[members[better]] = x[better]
        self.best_scores.replace(members[better], scores[better])


def quantum_step(
    x: Floats,
    best: Floats,
    leader: Floats,
    beta: float,
    rng: Generator,
    *,
    one_sign: bool = False,
) -> Floats:
    """Draw new positions from the potential well between each particle's best and the leader."""
    phi, u, side = rng.random((3, *x.shape))
    attractor = phi * best + (1 - phi) * leader
    jump = beta * np.abs(best.mean(axis=0) - x) * np.log1p(-u)
    return attractor + np.copysign(jump, (side[:, :1] if one_sign else side) - 0.5)


@dataclass(frozen=True, kw_only=True)
class Population:
    """The settings that all population methods share."""

    population: int = 40
    iterations: int = 300

    def __post_init__(self) -> None:
        check_count("population", self.population, 4, MAX_POPULATION)
        check_count("iterations", self.iterations, 1, MAX_ITERATIONS)


@dataclass(frozen=True, kw_only=True)
class _Particles(Population):
    scatter: float = 0.05
    """The probability that a coordinate out of bounds is drawn anew, not set on the bound."""

    def confine(self, problem: Problem, x: Floats, rng: Generator) -> Floats:
        inside = np.clip(x, problem.lower, problem.upper)
        rows, columns = np.nonzero(inside != x)
        drawn = rng.random(len(rows)) < self.scatter
        rows, columns = rows[drawn], columns[drawn]
        inside[rows, columns] = rng.uniform(problem.lower[columns], problem.upper[columns])
        return inside


@dataclass(frozen=True, kw_only=True)
class PSO(_Particles):
    """Particle swarm optimisation with a constant inertia weight."""

    inertia: float = 0.6
    cognitive: float = 2.0
    social: float = 2.0
    max_speed: float = 0.2
    """The largest step, as a share of each variable's range."""

    def run(self, search: Search, rng: Generator) -> None:
        problem = search.problem
        swarm = Swarm(search, problem.sample(rng, self.population))
        limit = self.max_speed * (problem.upper - problem.lower)
        velocity = limit * rng.uniform(-1, 1, swarm.x.shape)
        for _ in search.iterate(self.iterations):
            r1, r2 = rng.random((2, *swarm.x.shape))
            velocity = (
                self.inertia * velocity
                + self.cognitive * r1 * (swarm.best - swarm.x)
                + self.social * r2 * (swarm.leader - swarm.x)
            ).clip(-limit, limit)
            swarm.move(self.confine(problem, swarm.x + velocity, rng))


@dataclass(frozen=True, kw_only=True)
class QPSO(_Particles):
    """Quantum-behaved particle swarm optimisation."""

    beta: tuple[float, float] = (1.0, 0.5)
    """The contraction-expansion coefficient at the start and at the end."""
    one_sign: bool = False
    """Draw a jump's sign for a whole particle, not for each coordinate: see `AlignedQPSO`."""

    def run(self, search: Search, rng: Generator) -> None:
        swarm = Swarm(search, search.problem.sample(rng, self.population))
        for done in search.iterate(self.iterations):
            self.step(swarm, done, rng)

    def step(self, swarm: Swarm, done: float, rng: Generator) -> None:
        beta = _between(self.beta, done)
        x = quantum_step(swarm.x, swarm.best, swarm.leader, beta, rng, one_sign=self.one_sign)
        swarm.move(self.confine(swarm.search.problem, x, rng))


@dataclass(frozen=True, kw_only=True)
class DQPSO(QPSO):
    """QPSO, each step followed by differential evolution with a probability that falls."""

    factor: float = 0.5
    """F, the weight of the difference vector."""
    crossover: float = 0.5
    """CR, the probability that a coordinate comes from the mutant."""
    mutation: tuple[float, float] = (0.9, 0.1)
    """The probability that a particle is mutated, at the start and at the end."""

    def step(self, swarm: Swarm, done: float, rng: Generator) -> None:
        super().step(swarm, done, rng)
        size, variables = swarm.x.shape
        members = np.flatnonzero(rng.random(size) < _between(self.mutation, done))
        if not members.size:
            return
        a, b, c = swarm.x[_three_others(members, size, rng)]
        crossed = rng.random(a.shape) < self.crossover
        crossed[np.arange(len(members)), rng.integers(variables, size=len(members))] = True
        trial = np.where(crossed, a + self.factor * (b - c), swarm.x[members])
        trial = self.confine(swarm.search.problem, trial, rng)
        scores = swarm.search.evaluate(trial)
        better = scores.beats(swarm.scores[members])
        swarm.x[members[better]] = trial[better]
        swarm.scores.replace(members[better], scores[better])
        swarm.remember(members, trial, scores)


@dataclass(frozen=True, kw_only=True)
class AlignedQPSO(QPSO):
    """Our variant of QPSO, in which all of a particle's coordinates jump up, or all jump down.

    That biases the swarm along the diagonal. It helps where the variables should rise or fall
    together, as a network's voltages should, and harms where they should not.
    """

    one_sign: bool = True


@dataclass(frozen=True, kw_only=True)
class AlignedDQPSO(DQPSO):
    """Our variant of DQPSO, with the jump and the bias of `AlignedQPSO`."""

    one_sign: bool = True


def _three_others(members: Ints, size: int, rng: Generator) -> Ints:
    """For each member, three particles that differ from it and from each other."""
    a, b, c = (rng.random((3, len(members))) * [[size - 1], [size - 2], [size - 3]]).astype(int)
    c += c >= b
    b += b >= a
    c += c >= a
    return (members + 1 + np.array([a, b, c])) % size


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * share
