"""The conic certificate against closed forms, and the cliques against networkx."""

import math
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.chordal import affordable, maximal_cliques
from rpd.reactive.bound.conic import ConicProgram
from rpd.reactive.bound.products import Products

seeds = st.integers(0, 10_000)


def total(rows):
    return rows.summed(np.zeros(len(rows), int), 1)


def closed_form(seed):
    """A program with every kind of cone, its objective, and its minimum.

    That is a Hermitian matrix's least eigenvalue, less a vector's length, plus two.
    """
    rng, program = np.random.default_rng(seed), ConicProgram()
    c = rng.normal(size=(3, 3, 2)) @ [1, 1j]
    c += c.conj().T
    edges = np.array(list(combinations(range(3), 2)))
    w = Products(program, program.variables(np.zeros(3), np.ones(3)), edges, np.ones(3))
    entries = w(*np.indices((3, 3)).reshape(2, -1))
    program.semidefinite(entries, 3)
    program.zero(total(w.squares) - 1)

    d, z = complex(*rng.normal(size=2)), program.complex_variables(np.ones(1))
    program.square_at_most(z, Affine.constant(2.0, 1), Affine.constant(0.5, 1))
    x = program.variables(np.zeros(1), np.full(1, 5.0))
    program.between(np.full(1, 2.0), x, np.full(1, 5.0), Affine.constant(1.0, 1))
    objective = (total(entries * c.T.ravel()) + d * z + x).real
    return program, objective, np.linalg.eigvalsh(c)[0] - abs(d) + 2


@given(seeds)
def test_an_accurate_solve_proves_the_minimum(seed):
    program, objective, minimum = closed_form(seed)
    assert minimum - 1e-5 <= program.minimise(objective).bound <= minimum


def test_the_bound_holds_where_the_solvers_objective_does_not():
    overshoots = 0
    for seed in range(10):
        program, objective, minimum = closed_form(seed)
        found = program.minimise(objective, stop=lambda iteration: iteration >= 2)
        assert found.bound <= minimum
        overshoots += found.claimed > minimum
    assert overshoots


@given(seeds, st.sampled_from([1e-6, 1e-2, 1.0, 1e3, 1e200, math.nan]))
def test_spoilt_multipliers_give_a_safe_bound(seed, noise):
    program, objective, minimum = closed_form(seed)
    certify, solved = program.certify, []
    program.certify = lambda _, z: solved.append(z)
    program.minimise(objective)
    z = solved[0] + noise * np.random.default_rng(seed).normal(size=len(solved[0]))
    assert certify(objective, z) <= minimum


@given(seeds)
def test_multipliers_are_moved_into_the_dual_cones(seed):
    rng = np.random.default_rng(seed)
    psd, _, soc, nonnegative, _ = closed_form(seed)[0].blocks
    assert nonnegative.into_dual_cone(rng.normal(size=5)).min() >= 0
    z = soc.into_dual_cone(rng.normal(size=4))
    assert z[0] >= np.linalg.norm(z[1:])
    lower = np.zeros((6, 6))
    lower[np.tril_indices(6)] = psd.into_dual_cone(rng.normal(size=21))
    matrix = (lower + lower.T) / np.where(np.eye(6), 2, math.sqrt(2))
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0, abs=1e-12)


@given(seeds, st.integers(1, 60))
def test_cliques_are_those_of_a_chordal_extension(seed, count):
    graph = nx.gnm_random_graph(20, count, seed=seed)
    edges = np.sort(list(graph.edges))
    cliques = maximal_cliques(20, edges)
    extension = nx.Graph([pair for clique in cliques for pair in combinations(clique, 2)])
    assert nx.is_chordal(extension)
    assert sorted(cliques) == sorted(map(sorted, nx.find_cliques(extension)))
    assert affordable(cliques, edges, math.inf) == cliques

    kept = affordable(cliques, edges, 2000)
    assert sum(len(clique) ** 5 for clique in kept if len(clique) > 2) <= 2000
    assert all(any(set(edge) <= set(clique) for clique in kept) for edge in graph.edges)
