"""The conic certificate against closed forms, and the cliques against networkx."""

import math
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.chordal import Cliques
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


def random_cliques(seed, count, split):
    graph = nx.gnm_random_graph(20, count, seed=seed)
    admittances = np.random.default_rng(seed).lognormal(size=count)
    return graph, Cliques.by_elimination(np.sort(list(graph.edges)), admittances, split=split)


def filled(cliques):
    return nx.Graph([pair for clique in cliques.members for pair in combinations(clique, 2)])


@given(seeds, st.integers(1, 60))
def test_cliques_are_those_of_a_chordal_extension(seed, count):
    graph, cliques = random_cliques(seed, count, split=False)
    extension = filled(cliques)
    assert cliques.whole
    assert nx.is_chordal(extension)
    assert all(extension.has_edge(*edge) for edge in graph.edges)
    assert sorted(cliques.members) == sorted(map(sorted, nx.find_cliques(extension)))


@given(seeds, st.integers(1, 60))
def test_triangles_close_every_loop(seed, count):
    """Angles that add up to zero round each triangle then do so round any loop."""
    graph, cliques = random_cliques(seed, count, split=True)
    extension, edges = filled(cliques), sorted(cliques.coupling)
    assert all(extension.has_edge(*edge) for edge in graph.edges)
    assert edges == sorted(tuple(sorted(edge)) for edge in extension.edges)
    triangles = [clique for clique in cliques.members if len(clique) > 2]
    rounds = np.zeros((len(triangles) + 1, len(edges)))
    for row, (i, j, k) in enumerate(triangles):
        rounds[row, [edges.index(edge) for edge in ((i, j), (j, k), (i, k))]] = 1, 1, -1
    assert np.linalg.matrix_rank(rounds) == len(nx.cycle_basis(extension))


@given(seeds, st.booleans())
def test_distances_are_never_below_the_shortest(seed, split):
    graph, cliques = random_cliques(seed, 40, split)
    rng = np.random.default_rng(seed)
    lengths = {tuple(sorted(edge)): rng.random() for edge in graph.edges}
    nx.set_edge_attributes(graph, lengths, "weight")
    shortest, pairs = nx.floyd_warshall_numpy(graph), np.array(list(cliques.coupling))
    found = cliques.distances(lengths, pairs)
    assert np.isfinite(found).all()
    assert (found >= shortest[tuple(pairs.T)] - 1e-12).all()


@given(seeds)
def test_blocks_of_drops_keep_the_signs_of_the_eigenvalues(seed):
    rng, members = np.random.default_rng(seed), np.arange(5)[None]
    matrix = rng.normal(size=(5, 5, 2)) @ [1, 1j]
    matrix += matrix.conj().T
    edges, program = np.array(list(combinations(range(5), 2))), ConicProgram()
    w = Products(program, program.variables(np.zeros(5), np.ones(5)), edges, np.ones(5))
    parent, _ = Cliques.of_edges(edges, rng.random(10)).trees(members)
    mixed = matrix[tuple(edges.T)]
    x = np.concatenate([[1], matrix.diagonal(), mixed.real, mixed.imag])
    block = w.of_drops(members, parent, rng.uniform(1, 9, (1, 5))).widened(len(x)) @ x
    block = block.reshape(5, 5)
    assert block == pytest.approx(block.conj().T)
    assert (np.sign(np.linalg.eigvalsh(block)) == np.sign(np.linalg.eigvalsh(matrix))).all()
