"""Factorises the symmetric, indefinite systems of an interior-point method as L D L'.

Each pivot is a 2x2 block: a variable with the equation that determines it, as an angle goes with
its node's active power. Such pivots are as safe as those of a power flow. So their order is chosen
once, for little fill, and no time goes into searching for pivots in each iteration.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from rpd.core.arrays import Floats, Ints
from rpd.flow.jit import compiled, subroutine

_AT_ONCE = 32
"""The number of right-hand sides that are solved side by side, in vector registers."""


class BlockLdl:
    """The factors of a symmetric matrix with a diagonal and entries at `row` and `column`."""

    def __init__(self, size: int, row: Ints, column: Ints, pairs: Ints) -> None:
        """`pairs` has the two unknowns of each pivot. The others are pivots by themselves."""
        alone = np.setdiff1d(np.arange(size), pairs)
        count = len(pairs) + len(alone)
        block, half = np.empty(size, np.int64), np.zeros(size, np.int64)
        block[pairs], half[pairs[:, 1]] = np.arange(len(pairs))[:, None], 1
        block[alone] = np.arange(len(pairs), count)
        rank, lower = _elimination(count, block[row], block[column])
        block = rank[block]
        self._slot = 2 * block + half

        # The blocks of L are stored by column, each column's pivot first.
        of_block = np.repeat(np.arange(count), np.diff(lower.indptr))
        by_row = np.argsort(lower.indices, kind="stable")
        row_start = np.searchsorted(lower.indices[by_row], np.arange(count + 1))
        structure = lower.indptr, lower.indices, row_start, by_row, of_block[by_row]
        self._structure = tuple(np.asarray(part, np.uint32) for part in structure)
        keys = of_block * count + lower.indices

        def places(a: Ints, b: Ints) -> Ints:
            a, b = np.maximum(a, b), np.minimum(a, b)
            return 4 * np.searchsorted(keys, b // 2 * count + a // 2) + 2 * (a % 2) + b % 2

        self._entries = places(self._slot[row], self._slot[column])
        self._diagonal = places(self._slot, self._slot)
        self._padding = places(self._slot[alone] + 1, self._slot[alone] + 1)
        lone = np.diff(lower.indptr) == 1
        self._parent = np.where(lone, count, lower.indices[lower.indptr[:-1] + ~lone])
        """Each block's parent in the elimination tree; that of a root is `count`."""
        self._row, self._column = row.astype(np.uint32), column.astype(np.uint32)
        self._values = np.empty((lower.nnz, 4))
        self._inverses, self._work = np.empty((2, count, 4))

    def factorise(self, entries: Floats, diagonal: Floats) -> int:
        """Factorise, and return the number of negative eigenvalues, or -1 for a singular pivot."""
        self._matrix, flat = (entries, diagonal), self._values.reshape(-1)
        flat[:] = 0
        flat[self._entries], flat[self._padding] = entries, 1
        flat[self._diagonal] += diagonal
        return int(_factorise(*self._structure, self._values, self._inverses, self._work))

    def times(self, x: Floats) -> Floats:
        """The matrix that was factorised last, times x."""
        return np.asarray(_multiply(self._row, self._column, *self._matrix, x))

    def solve(self, right: Floats) -> Floats:
        x = np.zeros(2 * len(self._inverses))
        x[self._slot] = right
        _substitute(*self._structure[:2], self._values, self._inverses, x.reshape(-1, 2))
        return x[self._slot]

    def inverse_between(self, vectors: sparse.csr_array) -> Floats:
        """`vectors @ inverse @ vectors.T`. Sparse vectors need only a small part of the factors."""
        slots = self._slot[vectors.indices]
        result = np.empty((vectors.shape[0],) * 2)
        given = vectors.indptr.astype(np.int64), slots // 2, slots % 2, vectors.data
        _between(*self._structure[:2], self._parent, self._values, self._inverses, *given, result)
        return result

    def by_nearness(self, unknowns: Ints) -> Ints:
        """An order of these unknowns in which those that are close in the network are close."""
        count = len(self._parent)
        tree = sparse.csr_array((np.ones(count), (self._parent, range(count))), (count + 1,) * 2)
        place = np.argsort(depth_first_order(tree, count, return_predecessors=False))
        return np.argsort(place[self._slot[unknowns] // 2])


def _elimination(count: int, a: Ints, b: Ints) -> tuple[Ints, sparse.csc_array]:
    """The place of each block in an order of minimum degree, and the pattern of L in that order.

    SuperLU finds both on the graph's Laplacian, in whose factors nothing cancels.
    """
    edges = sparse.csc_array((np.ones(len(a)), (a, b)), (count, count))
    edges = ((edges + edges.T) > 0).astype(float)
    laplacian = sparse.diags_array(edges.sum(axis=0) + 1e-6) - edges
    factors = splu(
        sparse.csc_array(laplacian),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    lower = sparse.csc_array(factors.L)
    lower.eliminate_zeros()
    lower.sort_indices()
    return factors.perm_c.astype(np.int64), lower


@compiled
def _factorise(
    start: Ints,
    row: Ints,
    row_start: Ints,
    row_place: Ints,
    row_column: Ints,
    values: Floats,
    inverses: Floats,
    work: Floats,
) -> int:
    """Factorise column by column, in place. A block is its entries 00, 01, 10 and 11."""
    negative, one = 0, np.uint32(1)
    for j in range(len(inverses)):
        for p in range(start[j], start[j + 1]):
            for k in range(4):
                work[row[p], k] = values[p, k]
        for q in range(row_start[j], row_start[j + 1] - one):
            first, pivot = row_place[q], start[row_column[q]]
            d00, d10, d11 = values[pivot, 0], values[pivot, 2], values[pivot, 3]
            l00, l01 = values[first, 0], values[first, 1]
            l10, l11 = values[first, 2], values[first, 3]
            w00, w01 = d00 * l00 + d10 * l01, d00 * l10 + d10 * l11
            w10, w11 = d10 * l00 + d11 * l01, d10 * l10 + d11 * l11
            for p in range(first, start[row_column[q] + one]):
                i, a, b, c, d = row[p], values[p, 0], values[p, 1], values[p, 2], values[p, 3]
                work[i, 0] -= a * w00 + b * w10
                work[i, 1] -= a * w01 + b * w11
                work[i, 2] -= c * w00 + d * w10
                work[i, 3] -= c * w01 + d * w11

        d00, d10, d11 = work[j, 0], work[j, 2], work[j, 3]
        determinant = d00 * d11 - d10 * d10
        if determinant < 0:
            negative += 1
        elif not determinant > 0:
            return -1
        elif d00 < 0:
            negative += 2
        i00, i10, i11 = d11 / determinant, -d10 / determinant, d00 / determinant
        values[start[j], 0], values[start[j], 2], values[start[j], 3] = d00, d10, d11
        inverses[j, 0], inverses[j, 2], inverses[j, 3] = i00, i10, i11
        for p in range(start[j] + one, start[j + 1]):
            a, b, c, d = work[row[p], 0], work[row[p], 1], work[row[p], 2], work[row[p], 3]
            values[p, 0], values[p, 1] = a * i00 + b * i10, a * i10 + b * i11
            values[p, 2], values[p, 3] = c * i00 + d * i10, c * i10 + d * i11
    return negative


@compiled
def _substitute(start: Ints, row: Ints, values: Floats, inverses: Floats, x: Floats) -> None:
    one = np.uint32(1)
    for j in range(len(x)):
        a, b = x[j, 0], x[j, 1]
        for p in range(start[j] + one, start[j + 1]):
            x[row[p], 0] -= values[p, 0] * a + values[p, 1] * b
            x[row[p], 1] -= values[p, 2] * a + values[p, 3] * b
    for j in range(len(x) - 1, -1, -1):
        a = inverses[j, 0] * x[j, 0] + inverses[j, 2] * x[j, 1]
        b = inverses[j, 2] * x[j, 0] + inverses[j, 3] * x[j, 1]
        for p in range(start[j] + one, start[j + 1]):
            a -= values[p, 0] * x[row[p], 0] + values[p, 2] * x[row[p], 1]
            b -= values[p, 1] * x[row[p], 0] + values[p, 3] * x[row[p], 1]
        x[j, 0], x[j, 1] = a, b


@compiled
def _multiply(row: Ints, column: Ints, entries: Floats, diagonal: Floats, x: Floats) -> Floats:
    product = diagonal * x
    for k in range(len(entries)):
        product[row[k]] += entries[k] * x[column[k]]
        if row[k] != column[k]:
            product[column[k]] += entries[k] * x[row[k]]
    return product


@compiled
def _between(
    start: Ints,
    row: Ints,
    parent: Ints,
    values: Floats,
    inverses: Floats,
    vector_start: Ints,
    block: Ints,
    half: Ints,
    weight: Floats,
    result: Floats,
) -> None:
    """The kernel of `inverse_between`. It visits only the vectors' blocks and their ancestors."""
    place = np.full(len(parent) + 1, -1)
    place[-1] = 0
    for j in block:
        while place[j] < 0:
            place[j], j = 0, parent[j]
    needed = np.flatnonzero(place[:-1] == 0)
    for k in range(len(needed)):
        place[needed[k]] = k
    x = np.empty((len(needed), 2, _AT_ONCE))
    for first in range(0, len(result), _AT_ONCE):
        width, touched = min(_AT_ONCE, len(result) - first), np.zeros(len(needed), np.bool_)
        x[:] = 0
        for lane in range(width):
            for e in range(vector_start[first + lane], vector_start[first + lane + 1]):
                x[place[block[e]], half[e], lane], touched[place[block[e]]] = weight[e], True
        for k in range(len(needed)):
            if touched[k]:
                for p in range(start[needed[k]] + 1, start[needed[k] + 1]):
                    i, touched[place[row[p]]] = place[row[p]], True
                    _subtract(x[i], values[p, 0], values[p, 1], values[p, 2], values[p, 3], x[k])
        for k in range(len(needed) - 1, -1, -1):
            j = needed[k]
            for lane in range(_AT_ONCE):
                a, b = x[k, 0, lane], x[k, 1, lane]
                x[k, 0, lane] = inverses[j, 0] * a + inverses[j, 2] * b
                x[k, 1, lane] = inverses[j, 2] * a + inverses[j, 3] * b
            for p in range(start[j] + 1, start[j + 1]):
                i = place[row[p]]
                _subtract(x[k], values[p, 0], values[p, 2], values[p, 1], values[p, 3], x[i])
        for v in range(len(result)):
            result[v, first : first + width] = 0
            for e in range(vector_start[v], vector_start[v + 1]):
                for lane in range(width):
                    result[v, first + lane] += weight[e] * x[place[block[e]], half[e], lane]


@subroutine
def _subtract(target: Floats, a: float, b: float, c: float, d: float, source: Floats) -> None:
    """`target -= [[a, b], [c, d]] @ source`."""
    for lane in range(target.shape[1]):
        target[0, lane] -= a * source[0, lane] + b * source[1, lane]
    for lane in range(target.shape[1]):
        target[1, lane] -= c * source[0, lane] + d * source[1, lane]
