"""The cliques of a chordal extension of a graph."""

import heapq
from collections import Counter
from itertools import combinations

from rpd.core.arrays import Ints


def maximal_cliques(size: int, edges: Ints) -> list[list[int]]:
    """By minimum-degree elimination. Every edge lies in a clique; lone nodes are left out.

    networkx's tree decompositions take quadratic time, too long at thousands of nodes.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for i, j in edges.tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)
    queue = sorted((len(near), node) for node, near in enumerate(neighbours))
    cliques: list[list[int]] = []
    member_of: list[list[set[int]]] = [[] for _ in range(size)]
    while queue:
        degree, node = heapq.heappop(queue)
        near = neighbours[node]
        if not near or degree != len(near):
            continue
        neighbours[node] = set()
        clique = near | {node}
        if not any(clique <= earlier for earlier in member_of[node]):
            cliques.append(sorted(clique))
        for other in near:
            member_of[other].append(clique)
            neighbours[other] = (neighbours[other] | near) - {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return cliques


def affordable(cliques: list[list[int]], edges: Ints, work: float) -> list[list[int]]:
    """The cliques up to the largest size that `work` pays for, and the edges these leave out.

    A clique of n nodes costs the solver about n^5.
    """
    largest = 2
    for size, count in sorted(Counter(map(len, cliques)).items()):
        work -= count * size**5
        if work >= 0:
            largest = size
    kept = [clique for clique in cliques if len(clique) <= largest]
    covered = {pair for clique in kept for pair in combinations(clique, 2)}
    return kept + [edge for edge in edges.tolist() if tuple(edge) not in covered]
