"""The sets of nodes on which W is made semidefinite: cliques of a chordal extension, or parts."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from rpd.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Cliques:
    members: list[list[int]]
    """Each clique's nodes, in rising order. Every edge lies in a clique; lone nodes in none."""
    coupling: dict[tuple[int, int], float]
    """For each pair i < j in a clique, roughly the admittance between the two."""
    whole: bool
    """Whether no clique was split, so that they are the maximal ones of a chordal extension."""

    @classmethod
    def of_edges(cls, edges: Ints, admittances: Floats) -> "Cliques":
        pairs = [(i, j) for i, j in edges.tolist()]
        return cls(edges.tolist(), dict(zip(pairs, admittances.tolist(), strict=True)), whole=False)

    @classmethod
    def by_elimination(cls, edges: Ints, admittances: Floats, *, split: bool) -> "Cliques":
        """The cliques of a minimum-degree elimination; with `split`, larger ones as triangles.

        The degrees are those left by the splits. The order that `graphs.minimum_degree` finds
        without them gives more triangles and a weaker bound.
        """
        coupling = defaultdict(float, cls.of_edges(edges, admittances).coupling)
        neighbours: dict[int, set[int]] = defaultdict(set)
        for i, j in coupling:
            neighbours[i].add(j)
            neighbours[j].add(i)
        queue = sorted((len(near), node) for node, near in neighbours.items())
        member_of: dict[int, list[set[int]]] = defaultdict(list)
        members, whole = [], True
        while queue:
            degree, node = heapq.heappop(queue)
            if not degree or degree != len(neighbours[node]):
                continue
            star = {k: coupling[min(k, node), max(k, node)] for k in sorted(neighbours.pop(node))}
            groups = _fan(star) if split and degree > 2 else [list(star)]
            whole &= len(groups) == 1
            total = sum(star.values()) or 1.0
            for group in groups:
                for i, j in combinations(sorted(group), 2):
                    coupling[i, j] += star[i] * star[j] / total  # the star-mesh transform
                    neighbours[i].add(j)
                    neighbours[j].add(i)
                clique = {node, *group}
                if not any(clique <= earlier for earlier in member_of[node]):
                    members.append(sorted(clique))
                    for other in group:
                        member_of[other].append(clique)
            for other in star:
                neighbours[other].remove(node)
                heapq.heappush(queue, (len(neighbours[other]), other))
        return cls(members, dict(coupling), whole)

    def trees(self, members: Ints) -> tuple[Ints, Floats]:
        """In cliques of one size, the spanning trees of closest coupling, by Prim's method.

        Returns each member's parent, and its coupling to that. The first member is the root.
        """
        count, size = members.shape
        between, rows = np.zeros((count, size, size)), np.arange(count)
        for a, b in combinations(range(size), 2):
            pairs = members[:, [a, b]].tolist()
            between[:, a, b] = between[:, b, a] = [self.coupling[i, j] for i, j in pairs]
        parent, coupling = np.zeros_like(members), np.zeros((count, size))
        joined = np.tile(np.arange(size) == 0, (count, 1))
        for _ in range(size - 1):
            crossing = np.where(joined[:, :, None] & ~joined[:, None, :], between, -1)
            old, new = np.divmod(crossing.reshape(count, -1).argmax(axis=1), size)
            parent[rows, new], coupling[rows, new] = members[rows, old], between[rows, old, new]
            joined[rows, new] = True
        parent[:, 0] = members[:, 0]
        return parent, coupling

    def distances(self, lengths: dict[tuple[int, int], float], pairs: Ints) -> Floats:
        """The length of some short path between each pair, over edges i < j of these lengths."""
        known = defaultdict(
            lambda: math.inf, lengths | {(j, i): d for (i, j), d in lengths.items()}
        )
        for clique in self.members + self.members[::-1]:
            for via, i, j in permutations(clique, 3):
                known[i, j] = min(known[i, j], known[i, via] + known[via, j])
        return np.array([known[i, j] for i, j in pairs.tolist()])

    def work(self) -> int:
        """The solver's estimated work, in which a clique of n nodes counts as n^4."""
        return sum(len(clique) ** 4 for clique in self.members)


def _fan(star: dict[int, float]) -> list[list[int]]:
    """A node's most closely coupled neighbour, paired with each of the others.

    That keeps every loop through the node closed. An open loop would be a free phase shifter.
    """
    closest = max(star, key=lambda other: star[other])
    return [[closest, other] for other in star if other != closest]
