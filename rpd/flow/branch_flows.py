"""The power in chosen branches, at every point of a solution."""

import numpy as np

from rpd.core.arrays import Complexes, Ints
from rpd.flow.model import Flows, Model


def branch_powers(model: Model, flows: Flows, branches: Ints) -> Complexes:
    """(points, branches, 2): what enters these distinct branches at each end, in per unit."""
    batch, count = flows.batch, len(flows.converged)
    stamps = model.stamps[branches][None].repeat(count, axis=0)
    place = np.full(len(model.ends) + 1, -1)
    place[branches] = np.arange(len(branches))
    point, column = np.nonzero(place[batch.branches] >= 0)
    stamps[point, place[batch.branches[point, column]]] = batch.stamps[point, column]
    v = flows.voltage[:, model.ends[branches]]
    current = (stamps.reshape(count, -1, 2, 2) * v[:, :, None]).sum(axis=3)
    return v * current.conj()
