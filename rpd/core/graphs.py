"""Graphs given as an array with the two end nodes of each edge.

networkx has all of these, but takes longer to build its graph than they take to run.
"""

import heapq
from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpd.core.arrays import Ints


def islands(size: int, ends: Ints) -> Ints:
    """A label for each node, which it shares with the nodes that it is connected to."""
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def bridges(links: list[list[tuple[int, int]]], root: int) -> tuple[list[int], dict[int, slice]]:
    """The nodes in depth-first order, and for each bridge the part that it alone joins to `root`.

    `links` holds each node's pairs of neighbour and edge. This is Tarjan's method: `low` is the
    earliest place in the order that a node's subtree has an edge to.
    """
    order = [root]
    beyond: dict[int, slice] = {}
    place, low = [-1] * len(links), [0] * len(links)
    place[root] = 0
    path = [(root, -1, iter(links[root]))]
    while True:
        node, entry, waiting = path[-1]
        for other, edge in waiting:
            if place[other] < 0:
                place[other] = low[other] = len(order)
                order.append(other)
                path.append((other, edge, iter(links[other])))
                break
            if edge != entry and place[other] < low[node]:
                low[node] = place[other]
        else:
            path.pop()
            if not path:
                return order, beyond
            if low[node] == place[node]:
                beyond[entry] = slice(place[node], len(order))
            parent = path[-1][0]
            low[parent] = min(low[parent], low[node])


def minimum_degree(
    size: int, ends: Ints, earlier: Mapping[int, Collection[int]] | None = None
) -> tuple[list[int], list[set[int]]]:
    """An elimination order with little fill, and each node's neighbours when its turn comes.

    A node in `earlier` waits for the nodes listed there, which must be its neighbours, and must
    not wait themselves.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for a, b in ends[ends[:, 0] != ends[:, 1]].tolist():
        neighbours[a].add(b)
        neighbours[b].add(a)
    heap = sorted((len(others), node) for node, others in enumerate(neighbours))
    order: dict[int, None] = {}
    while heap:
        degree, node = heapq.heappop(heap)
        if node in order or degree != len(neighbours[node]):
            continue
        if earlier and any(other not in order for other in earlier.get(node, ())):
            continue  # it returns to the heap when the next of its neighbours goes
        order[node] = None
        for other in neighbours[node]:
            neighbours[other] |= neighbours[node]
            neighbours[other] -= {node, other}
            heapq.heappush(heap, (len(neighbours[other]), other))
    return list(order), [neighbours[node] for node in order]
