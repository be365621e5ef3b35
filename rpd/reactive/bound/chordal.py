"""The cliques of a chordal extension of a graph."""

from collections import Counter
from itertools import combinations

from rpd.core.arrays import Ints
from rpd.core.graphs import minimum_degree


def maximal_cliques(size: int, edges: Ints) -> list[list[int]]:
    """By minimum-degree elimination. Every edge lies in a clique; lone nodes are left out.

    networkx's tree decompositions take quadratic time, too long at thousands of nodes.
    """
    cliques: list[list[int]] = []
    member_of: list[list[set[int]]] = [[] for _ in range(size)]
    for node, near in zip(*minimum_degree(size, edges), strict=True):
        clique = near | {node}
        if near and not any(clique <= earlier for earlier in member_of[node]):
            cliques.append(sorted(clique))
        for other in near:
            member_of[other].append(clique)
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
