"""Bridges and islands against networkx."""

import networkx as nx
import numpy as np
import pytest

import rpd
from rpd.core.graphs import bridges, islands
from rpd.flow.evaluator import compile_case
from rpd.flow.model import SLACK
from rpd.flow.outages import Topology
from tests.stability import nets


def reached(size, ends, without, roots):
    graph = nx.MultiGraph([tuple(e) for row, e in enumerate(ends.tolist()) if row not in without])
    graph.add_nodes_from(range(size))
    return set().union(*(nx.node_connected_component(graph, root) for root in roots))


@pytest.mark.parametrize("seed", range(20))
def test_sparse_graphs_with_loops_parallel_edges_and_islands(seed):
    size, ends = 15, np.random.default_rng(seed).integers(15, size=(18, 2))
    links = [[] for _ in range(size)]
    for row, (a, b) in enumerate(ends.tolist()):
        links[a].append((b, row))
        links[b].append((a, row))
    order, beyond = bridges(links, 0)
    whole, labels = reached(size, ends, [], [0]), islands(size, ends)
    assert set(order) == set(np.flatnonzero(labels == labels[0])) == whole
    for row in range(len(ends)):
        cut = whole - reached(size, ends, [row], [0])
        assert set(order[beyond.get(row, slice(0))]) == cut


def test_a_chain_longer_than_the_recursion_limit():
    size = 5000
    links = [[(k + 1, k), (k - 1, k - 1)] for k in range(size)]
    links[0], links[-1] = links[0][:1], links[-1][1:]
    order, beyond = bridges(links, 0)
    assert len(beyond) == size - 1
    assert order[beyond[size - 3]] == [size - 2, size - 1]


@pytest.mark.parametrize("case", ["ieee118", nets.quirky])
def test_what_single_and_double_outages_cut_off(case):
    loaded = rpd.load_case(case() if callable(case) else case)
    model = compile_case(loaded, controls=False).model
    topology, slacks = Topology(model), np.flatnonzero(model.base.kind[0] == SLACK).tolist()
    owners = list(map(tuple, model.branches.to_numpy().tolist()))
    single = [e for e in dict.fromkeys(owners) if e not in model.circuits]
    cutting = 0
    for elements in [*zip(single), *nx.utils.pairwise(single)]:
        rows = [row for row, owner in enumerate(owners) if owner in elements]
        outage = topology.outage(elements) if elements[1:] else topology.single(*elements)
        if outage.new_slack is None:
            dead = set(range(model.size)) - reached(model.size, model.ends, rows, slacks)
            touching = np.flatnonzero(np.isin(model.ends, list(dead)).any(axis=1))
            assert set(outage.dead) == dead
            assert set(outage.branches) == {*rows, *touching}
            cutting += bool(dead)
    assert cutting > 2
