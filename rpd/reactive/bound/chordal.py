"""The cliques of a chordal extension of a graph."""

import heapq

from rpd.arrays import Ints


def maximal_cliques(size: int, edges: Ints) -> list[list[int]]:
    """By minimum-degree elimination. Every edge lies in a clique; lone nodes are left out.

    networkx's tree decompositions take quadratic time, too long at thousands of nodes.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for i, j in edges[edges[:, 0] != edges[:, 1]].tolist():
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
