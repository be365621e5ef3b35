from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu

from rpd import InputError
from rpd.optimize import DQPSO, PSO, QPSO, AlignedDQPSO, AlignedQPSO, Problem, minimize
from rpd.optimize.methods import METHODS, make_algorithm, method_name
from rpd.optimize.swarm import _three_others, quantum_step

SWARMS = [PSO, QPSO, DQPSO, AlignedQPSO, AlignedDQPSO]


@pytest.mark.parametrize("swarm", SWARMS)
def test_a_constrained_mixed_integer_optimum_matches_enumeration(swarm):
    def function(x):
        return ((x - [0.3, 2.6, -1.2]) ** 2).sum(axis=1), x.sum(axis=1) - 1

    # For given integers, the real variable goes as near to 0.3 as the constraint lets it.
    points = [(min(0.3, 1 - a - b), a, b) for a, b in product(range(-4, 5), repeat=2)]
    exact = function(np.array(points))[0].min()
    problem = Problem(function, -4, [4, 4, 4], integer=[False, True, True])
    best = min(minimize(problem, swarm(iterations=80), seed=s).rank for s in range(3))
    assert best == pytest.approx((0, exact), abs=1e-4)


@given(st.sampled_from(SWARMS), st.integers(0, 1000), st.integers(1, 200))
def test_a_run_keeps_bounds_steps_and_budget_and_returns_the_best_point_seen(swarm, seed, budget):
    seen = []

    def function(x):
        objective, violation = -1e9 * x[:, 0], np.maximum(x[:, 0] - 0.2, 0) * 1e-9
        seen.extend(zip(violation, objective, map(tuple, x), strict=True))
        return objective, violation

    problem = Problem(function, [0, -2.5], [1, 3], integer=[False, True])
    solution = minimize(problem, swarm(population=7), seed=seed, evaluations=budget)
    assert solution.evaluations == len(seen) == budget
    assert all(0 <= a <= 1 and b in range(-2, 4) for _, _, (a, b) in seen)
    assert solution.rank == min(seen)[:2]
    again = minimize(problem, swarm(population=7), seed=seed, evaluations=budget)
    assert np.array_equal(again.history, solution.history)


def test_dqpso_spends_more_evaluations_than_qpso():
    problem = Problem(lambda x: x.sum(axis=1), [0, 0], 1)
    assert minimize(problem, QPSO()).evaluations == 40 * 301
    assert minimize(problem, DQPSO()).evaluations == pytest.approx(40 * 301 + 40 * 150, rel=0.02)


@pytest.mark.parametrize("one_sign", [False, True])
def test_a_quantum_jump_is_laplace_distributed_about_the_attractor(one_sign):
    x, best = np.full((20_000, 2), 3.0), np.ones((20_000, 2))
    jump = quantum_step(x, best, best[0], 0.75, np.random.default_rng(0), one_sign=one_sign) - 1
    assert np.abs(jump).mean() == pytest.approx(0.75 * 2, rel=0.02)
    assert jump.mean() == pytest.approx(0, abs=0.05)
    assert (jump.prod(axis=1) > 0).mean() == pytest.approx(1 if one_sign else 0.5, abs=0.02)


def plain_and_mirrored(name):
    """Each seed's result in a diagonal valley, and with every second variable mirrored."""

    def results(signs):
        def valley(x):
            y = x * signs
            return 20 * y.var(axis=1) + (y.mean(axis=1) - 0.7) ** 2

        problem, swarm = Problem(valley, [-1] * 20, 1), make_algorithm(name, 20, 60)
        return [minimize(problem, swarm, seed=seed).objective for seed in range(40)]

    return results(np.ones(20)), results(np.resize([1, -1], 20))


@pytest.mark.parametrize("name", ["pso", "qpso", "dqpso"])
def test_mirroring_variables_does_not_matter_to_the_standard_swarms(name):
    plain, mirrored = plain_and_mirrored(name)
    assert mannwhitneyu(plain, mirrored).pvalue > 0.01
    assert 1 / 2 < np.median(mirrored) / np.median(plain) < 2


@pytest.mark.parametrize("name", ["qpso-aligned", "dqpso-aligned"])
def test_mirroring_variables_harms_the_aligned_swarms(name):
    plain, mirrored = plain_and_mirrored(name)
    assert mannwhitneyu(plain, mirrored).pvalue < 1e-6
    assert np.median(mirrored) / np.median(plain) > 4


@pytest.mark.parametrize(("swarm", "name"), [(QPSO, "qpso"), (DQPSO, "dqpso")])
def test_one_sign_is_the_aligned_method_and_is_named_so(swarm, name):
    problem, aligned = Problem(lambda x: (x**2).sum(axis=1), [-1] * 3, 1), f"{name}-aligned"
    by_option, by_name = (
        minimize(problem, method, evaluations=400).history
        for method in (swarm(one_sign=True), make_algorithm(aligned))
    )
    assert np.array_equal(by_option, by_name)
    assert method_name(swarm(one_sign=True)) == aligned
    assert method_name(METHODS[aligned](one_sign=False)) == name


@pytest.mark.parametrize("name", METHODS)
def test_an_algorithm_object_is_reported_under_its_name(name):
    assert method_name(make_algorithm(name)) == name


@pytest.mark.parametrize("command", ["dispatch", "dg site", "econ", "compare"])
def test_help_names_the_methods(cli, command):
    words = cli(*command.split(), "--help").out.replace(",", " ").replace(".", " ").split()
    assert set(METHODS) - set(words) == ({"qpso-mu"} if command == "dispatch" else set())


@given(st.integers(4, 9), st.integers(0, 1000))
def test_mutation_draws_three_other_particles(size, seed):
    members = np.arange(size).repeat(20)
    drawn = np.vstack([members, _three_others(members, size, np.random.default_rng(seed))])
    assert all(len(set(column)) == 4 for column in drawn.T)


def test_nan_counts_as_worst():
    problem = Problem(lambda x: np.where(x[:, 0] < 0.5, np.nan, x[:, 0]), [0], [1])
    assert minimize(problem, QPSO(iterations=50)).objective == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Problem(sum, [2], [1]), "no allowed value"),
        (lambda: Problem(sum, [0.2], [0.8], integer=True), "no allowed value"),
        (lambda: Problem(sum, [0], [np.inf]), "finite"),
        (lambda: Problem(sum, [0, 0], [1, 1, 1]), "same length"),
        (lambda: minimize(Problem(np.sum, [0], [1]), PSO()), "one value for each row"),
        (lambda: DQPSO(population=3), "population"),
    ],
)
def test_bad_problems_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
