from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpd.optimize.ranks import can_differ, holm, pairwise_tests, rank_runs


def test_infeasible_runs_rank_last_by_violation():
    objective = np.array([1.0, 9.0, np.nan, 0.0, 5.0, 5.0 + 1e-12, np.nan])
    feasible = np.array([0, 1, 0, 0, 1, 1, 0], dtype=bool)
    violation = np.array([0.2, 0, np.inf, 9.0, 0, 0, np.inf])
    assert rank_runs(objective, feasible, violation).tolist() == [4, 3, 6.5, 5, 1.5, 1.5, 6.5]


def test_holm_by_hand():
    assert holm([0.04, 0.01, 0.03, 0.005]) == pytest.approx([0.06, 0.03, 0.06, 0.02])
    assert holm([0.6, 0.9]).tolist() == [1, 1]


@given(st.permutations(range(10)))
def test_p_value_against_every_split_of_the_ranks(order):
    a, b = np.array(order[:5]), np.array(order[5:])
    (row,) = pairwise_tests({"a": a, "b": b}).itertuples()
    distances = [abs(sum(split) - 22.5) for split in combinations(range(10), 5)]
    assert row.p_value == pytest.approx(np.mean(np.array(distances) >= abs(a.sum() - 22.5)))
    wins = 100 * (a[:, None] < b).mean()
    assert (row.method, row.wins_percent) == (
        "ab"[int(wins < 50)],
        pytest.approx(max(wins, 100 - wins)),
    )


def test_equal_methods_seldom_differ():
    rng = np.random.default_rng(0)
    found = [
        pairwise_tests({name: rng.random(10) for name in "abcde"}).significant.any()
        for _ in range(100)
    ]
    assert np.mean(found) <= 0.08


def test_ties_and_too_few_runs_prove_nothing():
    pairs = pairwise_tests({"a": np.ones(9), "b": np.ones(9)})
    assert (pairs.p_holm[0], pairs.significant[0]) == (1, False)
    assert [can_differ(runs, 2) for runs in (1, 3, 4)] == [False, False, True]
