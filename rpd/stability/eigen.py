"""The critical mode of solved points: the eigenvalue of the reduced Jacobian nearest zero."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.errors import NoSolutionError
from rpd.flow import remote
from rpd.flow.jacobian import Equations
from rpd.flow.model import DEAD, Flows, Model
from rpd.flow.pattern import admittances
from rpd.stability import kernel
from rpd.stability.spectrum import ReducedJacobian

BASE_MVA = 100.0
"""Eigenvalues are reported in per unit on this base, whatever the network's own is."""


def critical_eigenvalues(model: Model, flows: Flows) -> Floats:
    """For each point, the real part of the eigenvalue nearest zero, on `BASE_MVA`.

    NaN where the point did not converge or has no PQ node.
    """
    return _critical(model, flows, np.empty(0, np.int64))[0]


def critical_modes(model: Model, flows: Flows) -> tuple[Floats, Ints]:
    """`critical_eigenvalues`, and the node of the bus that participates most, or -1."""
    return _critical(model, flows, nearest_bus_nodes(model))


def nearest_bus_nodes(model: Model) -> Ints:
    """The nearest node that is a bus: the node itself, unless it is internal, like a star point."""
    real = np.flatnonzero(model.node_buses() >= 0)
    if len(real) == model.size:
        return real
    distance = 1 / np.abs(model.stamps[:, 1]).clip(1e-12)
    ends = tuple(model.ends.T.astype(np.int32))
    graph = sparse.csr_array((distance, ends), shape=(model.size, model.size))
    return dijkstra(graph, False, real, return_predecessors=True, min_only=True)[2].astype(np.int64)


def right_modes(
    equations: Equations, voltage: Complexes, count: int
) -> tuple[Complexes, Complexes]:
    """Up to `count` eigenvalues from zero outwards, on the model's own base, and their vectors.

    Each column u covers all unknowns of `equations`, with J u = eigenvalue [0; u_vm]. The part
    u_vm has length one, and its largest entry is real and positive.
    """
    reduced = ReducedJacobian(equations, voltage)
    if not reduced.size:
        return np.empty(0, complex), np.empty((len(equations.unknowns), 0), complex)
    values, right = reduced.nearest(count)
    values, right = values[:count], normalised(right[:, :count])
    return values, reduced.response(right) * values


def normalised(vectors: Complexes) -> Complexes:
    """Columns of length one, whose largest entry is real and positive."""
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors / largest / np.linalg.norm(vectors / largest, axis=0)


def sensitivities(model: Model, flows: Flows) -> Floats:
    """dV/dQ of each node at the first point, in per unit per Mvar; NaN where it is not PQ."""
    diagonal = kernel.sensitivities(*_inputs(model, flows))
    floating = remote.floating(model.remote, flows.batch)[0]
    return np.where(floating, diagonal / model.base_mva, np.nan)


def _critical(model: Model, flows: Flows, nearest: Ints) -> tuple[Floats, Ints]:
    floating = remote.floating(model.remote, flows.batch)
    points = np.flatnonzero(flows.converged & floating.any(axis=1))
    values, nodes = np.full(len(flows.converged), np.nan), np.full(len(flows.converged), -1)
    depth = 8 if model.size < 100 else 12
    values[points], nodes[points] = kernel.critical(
        *_inputs(model, flows), points, _start(model.size), depth, nearest
    )
    # The kernel leaves complex pairs, and points where its fixed pivots fail.
    for point in points[~np.isfinite(values[points])]:
        equations = Equations.of(model, flows.batch, point)
        voltage = np.where(flows.batch[[point]].kind[0] == DEAD, 0, flows.voltage[point])
        try:
            mode = ReducedJacobian(equations, voltage).modes(1)
        except NoSolutionError:
            values[point], nodes[point] = np.nan, -1
        else:
            values[point] = mode.values[0].real
            if nearest.size:
                shares = np.bincount(nearest[equations.vm_nodes], mode.participation[:, 0])
                nodes[point] = shares.argmax()
    return values * (model.base_mva / BASE_MVA), nodes


def _inputs(model: Model, flows: Flows) -> tuple[Any, ...]:
    batch = flows.batch
    arrays = (flows.voltage, batch.kind, batch.current, batch.shunt, batch.branches, batch.stamps)
    points = tuple(map(np.ascontiguousarray, (*arrays, remote.shares(model.remote, batch))))
    return model.pattern, admittances(model.pattern, model.stamps), model.stamps, points


@lru_cache(maxsize=4)
def _start(size: int) -> Floats:
    """The start is positive, as a critical mode mostly is, and uneven, so that it misses none."""
    return np.random.default_rng(0).uniform(0.2, 1, size)
