"""The solver of large programs, against dense algebra and against Ipopt."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from rpd.core.clock import Clock
from rpd.reactive.nlp import program
from rpd.reactive.nlp.ldl import BlockLdl
from rpd.reactive.problem import DispatchProblem, Goal
from tests.flow import plain
from tests.reactive.stressed import stressed


@pytest.mark.parametrize("seed", range(6))
def test_the_factors_solve_and_count_eigenvalues_as_dense_algebra_does(seed):
    rng, size = np.random.default_rng(seed), 90
    pairs = rng.permutation(size)[:60].reshape(-1, 2)
    upper = sparse.triu(sparse.random_array((size, size), density=0.04, rng=rng)).toarray()
    upper[pairs.min(axis=1), pairs.max(axis=1)] = 5
    diagonal = rng.choice([-3.0, 3.0], size)
    diagonal[pairs[:, 1]] = 0
    matrix = upper + np.triu(upper, 1).T + np.diag(diagonal)

    row, column = np.nonzero(upper)
    ldl, right = BlockLdl(size, row, column, pairs), rng.normal(size=size)
    assert ldl.factorise(upper[row, column], diagonal) == (np.linalg.eigvalsh(matrix) < 0).sum()
    np.testing.assert_allclose(ldl.times(right), matrix @ right, atol=1e-12)
    np.testing.assert_allclose(ldl.solve(right), np.linalg.solve(matrix, right), atol=1e-9)
    vectors = sparse.random_array((40, size), density=0.03, format="csr", rng=rng)
    between = vectors @ np.linalg.inv(matrix) @ vectors.T
    np.testing.assert_allclose(ldl.inverse_between(vectors), between, atol=1e-9)


@pytest.mark.parametrize("goal", [Goal(), Goal(deviation=1.0)], ids=["loss", "weighted"])
@pytest.mark.parametrize("make", [plain.random_network, stressed])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_and_its_slopes_are_ipopts(make, seed, goal, monkeypatch):
    problem = replace(DispatchProblem.of(plain.compiled(make(seed))), goal=goal)
    start = problem.nearest(problem.present)
    fixed, found = np.where(problem.integer, start, np.nan), []
    for nodes in (1000, 0):
        monkeypatch.setattr(program, "LARGE_NODES", nodes)
        solver = program.NonlinearProgram.of(problem, start, Clock())
        point = solver.solve(fixed)
        found.append([point.cost, point.breach, *solver.slope(point)[problem.integer]])
    np.testing.assert_allclose(found[1][:2], found[0][:2], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found[1][2:], found[0][2:], rtol=1e-2, atol=1e-4)
