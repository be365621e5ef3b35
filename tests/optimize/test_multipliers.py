import numpy as np
import pytest

from rpd import InputError
from rpd.optimize import QPSOMU, Problem, minimize
from rpd.optimize.methods import method_name
from rpd.optimize.multipliers import Lagrangian, migrate


def test_updates_find_the_multiplier_of_a_known_problem():
    # x^2 with x = 3 has the multiplier -6, and the inner minimum has a closed form.
    lagrangian = Lagrangian(np.zeros((1, 2)), penalty=0.01)
    for _ in range(12):
        (penalty,), (shift,) = lagrangian.penalty, lagrangian.shift
        x = penalty * (3 - shift) / (1 + penalty)
        lagrangian.update(np.array([x - 3]))
    assert 2 * lagrangian.penalty * lagrangian.shift == pytest.approx([-6])
    assert 1 <= lagrangian.penalty[0] <= 100  # Raised, but only while progress was slow.


def test_two_equalities_are_met_without_any_repair():
    def equalities(x):
        return (x**2).sum(axis=1), np.column_stack([x.sum(axis=1) - 3, x[:, 0] - x[:, 1] - 1])

    def function(x):
        objective, residuals = equalities(x)
        return objective, np.abs(residuals).max(axis=1) - 1e-5

    problem = Problem(function, [-5] * 3, 5, equalities=equalities)
    solution = minimize(problem, QPSOMU(iterations=2000))
    assert solution.feasible and solution.x == pytest.approx([1.5, 0.5, 1], abs=0.01)


def test_without_equalities_the_violation_is_the_constraint():
    def function(x):
        return np.where(x[:, 0] > 4, np.nan, (x**2).sum(axis=1)), 2 - x.sum(axis=1)

    solution = minimize(Problem(function, [-5, -5], 5), QPSOMU(), evaluations=15_000)
    assert solution.feasible and solution.objective == pytest.approx(2, abs=1e-3)


def test_migration_covers_the_bounds():
    problem = Problem(np.sum, [0, 10], [1, 20])
    x = migrate(problem, np.array([0.9, 10]), 500, np.random.default_rng(0))
    assert (x >= problem.lower).all() and (x <= problem.upper).all()
    assert (np.ptp(x, axis=0) > [0.9, 9]).all()


def test_equalities_of_the_wrong_form_are_refused():
    problem = Problem(lambda x: x[:, 0], 0, 1, equalities=lambda x: x[:, 0])
    with pytest.raises(InputError, match="must return a pair"):
        minimize(problem, QPSOMU())


def test_an_object_is_named_as_its_method():
    assert method_name(QPSOMU()) == "qpso-mu"
