"""The variables W[i, j] = V[i] conj(V[j]), semidefinite on each clique."""

from itertools import combinations

import numpy as np

from rpd.arrays import Floats, Ints
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import Program


class Products:
    def __init__(self, program: Program, circuit: Circuit, cliques: list[list[int]]) -> None:
        low, high = circuit.low, circuit.high
        self._size = len(low)
        pairs = sorted({pair for clique in cliques for pair in combinations(clique, 2)})
        i, j = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        squares = program.variables(low**2, high**2)
        program.between(low**2, squares, high**2)
        reach = high[i] * high[j]
        mixed = program.variables(-reach, reach) + 1j * program.variables(-reach, reach)
        nodes = np.arange(self._size)
        keys = np.concatenate([nodes, i, j]) * self._size + np.concatenate([nodes, j, i])
        order = np.argsort(keys)
        self._keys, self._entries = keys[order], Affine.stack([squares, mixed, mixed.conj()])[order]

        for size in sorted(set(map(len, cliques))):
            members = np.array([clique for clique in cliques if len(clique) == size])
            rows, columns = members.repeat(size, axis=1), np.tile(members, size)
            program.semidefinite(self(rows.ravel(), columns.ravel()), size)

    def __call__(self, i: Ints, j: Ints) -> Affine:
        return self._entries[np.searchsorted(self._keys, i * self._size + j)]

    def square(self, nodes: Ints) -> Affine:
        return self(nodes, nodes).real
