"""Positions for the buses of a network that has no coordinates."""

from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from rpd.core.arrays import Floats, Ints

_PIVOTS = 60  # more give a truer drawing, and take longer
_NEAR = 3  # branches; more untangle neighbours better, and take longer
_STEPS = 120  # more settle the drawing further, and take longer
_MOST_PAIRS = 200  # for each bus, of it and a near one; more take long

SMALL = 3 * _PIVOTS
"""Up to this many buses, the distance of every pair counts."""


def layout(count: int, edges: Ints, lengths: Floats | None = None) -> Floats:
    """A point for each of `count` buses. `edges` holds positions.

    Branches are about 1 long, or as `lengths` says. Then crowded parts are also spread out.
    """
    stated = b"" if lengths is None else np.asarray(lengths, dtype=float).tobytes()
    return _layout(count, np.asarray(edges, dtype=np.int64).tobytes(), stated).copy()


@lru_cache(maxsize=2)  # a report draws the same network twice
def _layout(count: int, edge_bytes: bytes, length_bytes: bytes) -> Floats:
    ends = np.frombuffer(edge_bytes, dtype=np.int64).reshape(-1, 2)
    lengths = np.frombuffer(length_bytes) if length_bytes else np.ones(len(ends))
    start, end, way = _shortest(ends.ravel(), ends[:, ::-1].ravel(), np.repeat(lengths, 2))
    graph = sparse.csr_matrix((way, (start, end)), shape=(count, count))
    _, island_of = csgraph.connected_components(graph, directed=False)
    order = np.argsort(island_of, kind="stable")
    islands = np.split(order, np.flatnonzero(np.diff(island_of[order])) + 1)
    islands.sort(key=len, reverse=True)
    shapes = [_island(graph[island][:, island]) for island in islands]
    if length_bytes:
        shapes = [_spread(shape) if len(shape) > SMALL else shape for shape in shapes]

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
    """Make distances on the page match distances along branches, by stress majorisation.

    A large network counts only the distances to near buses and to a few far-spread pivots.
    """
    count = graph.shape[0]
    if count <= 2:
        return np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    pivots, hops = _pivots(graph, count if count <= SMALL else _PIVOTS)
    first, second, distance, weight = _terms(graph, pivots, hops)
    total = np.bincount(first, weight, count)
    mean = sparse.csr_matrix((weight / total[first], (first, second)), shape=(count, count))
    push = (weight * distance / total[first]).astype(np.float32)
    starts = np.searchsorted(first, np.arange(count))

    z = _first_guess(hops)
    z *= np.median(distance) / np.median(np.abs(z[first] - z[second]))
    before = z
    for _ in range(_STEPS if count > SMALL else 3 * _STEPS):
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
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1]))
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

    if len(pivots) < count:
        here, there, apart = _near_pairs(graph)
        first.append(here)
        second.append(there)
        distance.append(apart)
        stands_for.append(np.full(len(here), 2.0))

    i, j, d, s = map(np.concatenate, (first, second, distance, stands_for))
    kept = np.flatnonzero(i != j)
    kept = kept[np.argsort(i[kept], kind="stable")]
    return i[kept], j[kept], d[kept], s[kept] / d[kept] ** 2


def _near_pairs(graph: sparse.csr_matrix) -> tuple[Ints, Ints, Floats]:
    """The buses that a few branches join, and the shortest such way between them."""
    links = graph.tocoo()
    start, end, way = links.row.astype(np.int64), links.col.astype(np.int64), links.data
    for _ in range(_NEAR - 1):
        if graph.getnnz(axis=1)[end].sum() > _MOST_PAIRS * graph.shape[0]:
            break  # a bus with very many branches would pair all of them
        onward = graph[end].tocoo()
        start, end, way = _shortest(
            np.append(start, start[onward.row]),
            np.append(end, onward.col),
            np.append(way, way[onward.row] + onward.data),
        )
    return start, end, way


def _shortest(start: Ints, end: Ints, way: Floats) -> tuple[Ints, Ints, Floats]:
    """One way for each pair of different buses."""
    order = np.argsort(way, kind="stable")
    pairs = (start * (end.max(initial=0) + 1) + end)[order]
    kept = order[np.unique(pairs, return_index=True)[1]]
    kept = kept[start[kept] != end[kept]]
    return start[kept], end[kept], way[kept]


def _spread(points: Floats) -> Floats:
    """Let buses flow from where they are crowded, as in cities, and fill a page's shape.

    The flow is smooth, so neighbours stay neighbours and few branches come to cross.
    """
    rows = int(np.clip(2 * np.sqrt(len(points)), 32, 200))
    cells = np.array([3 * rows // 2, rows])
    points = (0.1 + 0.8 * (points - points.min(axis=0)) / np.ptp(points, axis=0)) * cells
    for blur in np.tile(np.geomspace(rows / 12, 1.2, 6), 2):  # twice from coarse to fine
        counts, _ = np.histogramdd(points, cells, [(0, cells[0]), (0, cells[1])])
        crowding = np.log(ndimage.gaussian_filter(counts, blur) + counts.mean())
        slopes = [
            ndimage.map_coordinates(slope, points.T - 0.5, order=1, mode="nearest")
            for slope in np.gradient(crowding)
        ]
        points = points - 0.5 * blur**2 * np.column_stack(slopes)
    return points * np.sqrt(len(points)) / rows
