"""Positions for the buses of a network that has no coordinates."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rpd.core.arrays import Floats, Ints

_PIVOTS = 60  # more give a truer drawing, and take longer
_NEAR = 3  # branches; more untangle neighbours better, and take longer
_STEPS = 120  # more settle the drawing further, and take longer


def layout(count: int, edges: Ints) -> Floats:
    """A point for each of `count` buses, with branches about 1 long. `edges` holds positions."""
    return _layout(count, np.asarray(edges, dtype=np.int64).tobytes()).copy()


@lru_cache(maxsize=2)  # a report often draws the same network twice
def _layout(count: int, edge_bytes: bytes) -> Floats:
    ends = np.frombuffer(edge_bytes, dtype=np.int64).reshape(-1, 2)
    graph = sparse.csr_matrix((np.ones(len(ends)), ends.T), shape=(count, count))
    graph = ((graph + graph.T) > 0).astype(float)
    _, island_of = csgraph.connected_components(graph, directed=False)
    order = np.argsort(island_of, kind="stable")
    islands = np.split(order, np.flatnonzero(np.diff(island_of[order])) + 1)
    islands.sort(key=len, reverse=True)
    shapes = [_island(graph[island][:, island]) for island in islands]

    # Islands stand in rows, largest first.
    sizes = np.array([np.ptp(shape, axis=0) + 1.5 for shape in shapes])
    row_width = max(1.3 * sizes[0, 0], np.sqrt(2.5 * sizes.prod(axis=1).sum()))
    points = np.zeros((count, 2))
    left = top = row_height = 0.0
    for island, shape, (width, height) in zip(islands, shapes, sizes, strict=True):
        if left + width > row_width:
            left, top, row_height = 0.0, top - row_height, 0.0
        points[island] = shape + np.array([left - shape[:, 0].min(), top - shape[:, 1].max()])
        left, row_height = left + width, max(row_height, height)
    return points


def _island(graph: sparse.csr_matrix) -> Floats:
    """Make distances on the page match distances in branches, by stress majorisation.

    A large network counts only the distances to near buses and to a few far-spread pivots.
    """
    count = graph.shape[0]
    if count <= 2:
        return np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    pivots, hops = _pivots(graph, count if count <= 3 * _PIVOTS else _PIVOTS)
    first, second, distance, weight = _terms(graph, pivots, hops)
    total = np.bincount(first, weight, count)
    mean = sparse.csr_matrix((weight / total[first], (first, second)), shape=(count, count))
    push = (weight * distance / total[first]).astype(np.float32)
    starts = np.searchsorted(first, np.arange(count))

    z = _first_guess(hops)
    z *= np.median(distance) / np.median(np.abs(z[first] - z[second]))
    before = z
    for _ in range(_STEPS if count > 3 * _PIVOTS else 3 * _STEPS):
        apart = z[first] - z[second]
        apart *= push / (np.abs(apart) + np.float32(1e-6))
        target = mean @ z + np.add.reduceat(apart, starts)
        z, before = (z + 0.8 * (target - z) + 0.7 * (z - before)).astype(np.complex64), z

    z = z - z.mean()
    z = z * np.exp(-0.5j * np.angle((z**2).sum()))  # the long side lies flat
    z = -z if z[0].real > 0 else z
    return np.column_stack([z.real, z.imag]).astype(float)


def _pivots(graph: sparse.csr_matrix, count: int) -> tuple[Ints, Floats]:
    """Buses that lie far from each other, and the distance from each to every bus."""
    pivots, hops = [], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _first_guess(hops: Floats) -> np.ndarray:
    """Classical scaling of the distances to the pivots, as complex numbers."""
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    _, vectors = np.linalg.eigh(centred @ centred.T)
    z = centred.T @ (vectors[:, -1] + 1j * vectors[:, -2])
    # Leaves of one bus would otherwise share a point for good.
    noise = np.random.default_rng(0).normal(size=(len(z), 2)) @ np.array([1, 1j])
    return (z / np.abs(z).max() * hops.max() + 0.2 * noise).astype(np.complex64)


def _terms(
    graph: sparse.csr_matrix, pivots: Ints, hops: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """Pairs of buses, sorted by the first, with the distance wanted and its weight."""
    count = graph.shape[0]
    # A pivot's weight is the number of buses in its region within half the pair's distance.
    region = hops.argmin(axis=0)
    share = np.array(
        [
            np.searchsorted(np.sort(row[region == i]), row / 2, side="right")
            for i, row in enumerate(hops)
        ]
    )
    first = [np.tile(np.arange(count), len(pivots))]
    second, distance, stands_for = [np.repeat(pivots, count)], [hops.ravel()], [share.ravel()]

    reached = sparse.identity(count, format="csr")
    for steps in range(1, _NEAR + 1 if len(pivots) < count else 0):
        if steps > 1 and (reached @ graph.getnnz(axis=1)).sum() > 200 * count:
            break  # a bus with very many branches would pair all of them
        further = ((reached + reached @ graph) > 0).astype(float)
        ring = (further - reached).tocoo()
        first.append(ring.row)
        second.append(ring.col)
        distance.append(np.full(ring.nnz, float(steps)))
        stands_for.append(np.full(ring.nnz, 2.0))
        reached = further

    i, j, d, s = map(np.concatenate, (first, second, distance, stands_for))
    kept = np.flatnonzero(i != j)
    kept = kept[np.argsort(i[kept], kind="stable")]
    return i[kept], j[kept], d[kept], s[kept] / d[kept] ** 2
