"""What the stability studies need of the network as it is set."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from rpd.arrays import Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.model import Flows, Model
from rpd.flow.points import Points
from rpd.flow.study import solve_present
from rpd.grid.elements import Net


def solve_intact(evaluator: Evaluator, q_limits: bool) -> tuple[Net, Flows]:
    """pandapower's solved net, and the same point from the engine, internal nodes included."""
    flows = evaluator.engine.solve(Points(), q_limits=q_limits, retry=True)
    net = evaluator.case.net  # compiling solved it, without reactive limits
    if q_limits or not (flows.converged[0] and net.converged):
        net, theirs = solve_present(evaluator, q_limits=q_limits)
        flows = flows if flows.converged[0] else theirs
    return net, flows


def home_buses(model: Model) -> Ints:
    """The user's bus at each node. An internal node, such as a star point, takes the nearest."""
    buses = model.node_buses()
    if (buses >= 0).all():
        return buses
    distance = 1 / np.abs(model.stamps[:, 1]).clip(1e-12)
    ends = tuple(model.ends.T.astype(np.int32))
    graph = sparse.csr_array((distance, ends), shape=(model.size, model.size))
    real = np.flatnonzero(buses >= 0)
    return buses[dijkstra(graph, False, real, return_predecessors=True, min_only=True)[2]]
