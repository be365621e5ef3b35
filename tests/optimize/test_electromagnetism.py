import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpd import InputError
from rpd.optimize import EMA, QEMA, LocalSearchQEMA, Problem, Scores, minimize
from rpd.optimize.electromagnetism import fitness, forces, movement


@given(st.integers(0, 2**32))
def test_forces_are_those_of_equations_15_and_16(seed):
    rng = np.random.default_rng(seed)
    x, f = rng.random((6, 3)), rng.random(6)
    q = np.exp(-3 * (f - f.min()) / (f - f.min()).sum())
    for i, force in enumerate(forces(x, f)):
        pulls = [
            (x[j] - x[i] if f[j] < f[i] else x[i] - x[j]) * q[i] * q[j] / ((x[j] - x[i]) ** 2).sum()
            for j in range(6)
            if j != i
        ]
        assert q[i] * force == pytest.approx(sum(pulls))


@given(st.integers(0, 2**32))
def test_particles_stay_within_bounds_and_the_best_stays_put(seed):
    rng = np.random.default_rng(seed)
    x, scores = 2 * rng.random((8, 2)), Scores(rng.random(8), rng.integers(2, size=8) / 2)
    x[1] = x[0]
    step = movement(x, scores, 2.0, rng)
    assert ((x + step >= 0) & (x + step <= 2)).all() and not step[scores.best()].any()


def test_fitness_follows_the_feasibility_rules():
    scores = Scores(np.array([5.0, 1, 9, np.inf, 0]), np.array([0, 2.0, 0, np.inf, 0.1]))
    value = fitness(scores)
    assert np.isfinite(value).all() and value.argsort().tolist() == scores.order().tolist()


@pytest.mark.parametrize("method", [EMA, QEMA, LocalSearchQEMA])
def test_a_constrained_mixed_integer_problem_with_failures(method):
    def function(x):
        return np.where(x[:, 0] > 4, np.nan, (x**2).sum(axis=1)), 1.5 - x[:, 1]

    problem = Problem(function, [-5, -5], [5, 5], integer=[False, True])
    solution = minimize(problem, method(population=20, iterations=60))
    assert solution.feasible and solution.x == pytest.approx([0, 2], abs=0.05)


def test_a_qubit_is_read_as_one_of_two_mirrored_values():
    seen = []
    problem = Problem(lambda x: seen.append(x) or x[:, 0], [10, 0], [30, 1])
    for choice in (0, 1):
        minimize(problem, QEMA(population=4, choice=choice), evaluations=4)
    assert seen[0] + seen[1] == pytest.approx(np.tile([40, 1], (4, 1)))
    with pytest.raises(InputError, match="choice"):
        QEMA(choice=2)


def test_local_search_takes_the_first_good_try_along_each_coordinate_of_the_best():
    def distance(x):
        return (x**2).sum(axis=1)

    seen, span = [], np.array([2, 20, 200, 2])
    problem = Problem(lambda x: seen.append(x) or distance(x), -span / 2, span / 2)
    minimize(problem, LocalSearchQEMA(population=5, iterations=1, choice=0))
    first, *tries, last = seen
    start = best = first[distance(first).argmin()]
    assert [len(trials) for trials in tries] == [10] * 4
    for k, trials in enumerate(tries):
        steps = (trials - best) / span
        assert not np.delete(steps, k, axis=1).any()
        assert abs(np.sign(steps[:, k]).sum()) == 10 and np.abs(steps).max() <= 0.01
        best = next((x for x in trials if x @ x < best @ best), best)
    assert best @ best < start @ start
    assert last[distance(first).argmin()] == pytest.approx(best)


def test_a_repaired_reading_is_written_back_to_its_particle():
    given, returned = [], []

    def repair(x, rng):
        given.append(x)
        returned.append(x / 2)
        return x / 2

    # All score the same, so no force moves a particle and no try is better.
    problem = Problem(lambda x: np.zeros(len(x)), [0, 0, 0], [1, 5, 0], repair=repair)
    minimize(problem, LocalSearchQEMA(population=4, iterations=1, choice=0))
    assert given[-1] == pytest.approx(returned[0])


@pytest.mark.parametrize("setting", ["tries", "step"])
def test_bad_local_search_settings_are_named(setting):
    with pytest.raises(InputError, match=setting):
        LocalSearchQEMA(**{setting: 0})
