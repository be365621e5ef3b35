"""Finite ranges for the voltage magnitudes of all nodes, at any feasible dispatch."""

import math
from itertools import product

import networkx as nx
import numpy as np

from rpd.core.arrays import Complexes, Floats
from rpd.flow.effects import Effects
from rpd.flow.fast import FastEngine
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, SLACK, Model
from rpd.reactive.problem import fixed_voltages

_MOST_COMBINATIONS = 10_000
"""The most combinations of taps that are tried around nodes without limits. Each takes a solve."""
_WORST_CONDITION = 1e9
"""The condition number above which such nodes count as resonant, as rounding grows too large."""


class UnboundedVoltageError(Exception):
    """A node has no upper voltage limit, and none follows from its neighbours'."""


def magnitude_ranges(
    limits: Limits, fast: FastEngine, taps: dict[int, Complexes], most_q: Floats
) -> tuple[Floats, Floats]:
    """The lowest and highest voltage of each node. `taps` holds the admittances that each tapped
    branch can have, and `most_q` the largest reactive power that each node can supply at 1 pu."""
    model, base = limits.voltage.model, limits.voltage.model.base
    effects, (low, high) = fast.effects, limits.voltage.by_node()
    low, high = np.maximum(low - TOLERANCE_PU, 0), high + TOLERANCE_PU
    set_point = fixed_voltages(fast, base)
    set_point[effects.set_points.node] = np.nan
    # A set-point beyond its limits leaves an empty range.
    low, high = np.fmax(low, set_point), np.fmin(high, set_point)

    free = np.isinf(high)
    converters = np.flatnonzero((model.branches.element == "ssc") & free[model.ends[:, 1]])
    free[model.ends[converters, 1]] = False
    passive = (base.kind[0] == PQ) & (base.injection[0] == 0) & (base.current[0] == 0)
    passive[effects.shunts.place] = passive[effects.injections.node] = False
    if (active := np.flatnonzero(free & ~passive)).size:
        bus = model.node_buses()[active[0]]
        place = f"bus {bus}" if bus >= 0 else "an internal node"
        raise UnboundedVoltageError(f"{place} has no finite max_vm_pu")
    graph = nx.Graph(model.ends[free[model.ends].all(axis=1)].tolist())
    graph.add_nodes_from(np.flatnonzero(free).tolist())
    for group in map(sorted, nx.connected_components(graph)):
        high[group] = _highest(model, taps, group, high)
    for branch in converters.tolist():
        bus, inside = model.ends[branch]
        # Its limits are those of a current, and the tolerance on them counts for less than this.
        current = most_q[inside] + np.sqrt(TOLERANCE_PU)
        others = _most_drawn(model, effects, taps, branch, (low, high), most_q[bus])
        drop = min(current, others) / abs(model.stamps[branch, 0])
        high[inside] = high[bus] + drop
        if not np.isfinite(high[inside]):
            raise UnboundedVoltageError("an ssc has no reactive limits, nor has a source beside it")
    return low, high


def _most_drawn(
    model: Model,
    effects: Effects,
    taps: dict[int, Complexes],
    branch: int,
    ranges: tuple[Floats, Floats],
    most_q: float,
) -> float:
    """The most current that all else can draw from the bus of an ssc, which is this branch."""
    (low, high), base, node = ranges, model.base, model.ends[branch, 0]
    sharing = model.sharing is not None and node in model.sharing.node
    if sharing or base.kind[0, node] == SLACK or low[node] == 0:
        return math.inf
    banks = np.abs(effects.shunts.admittances[effects.shunts.place == node])
    shunt = abs(base.shunt[0, node]) + banks.max(axis=1).sum()
    power = abs(base.injection[0, node]) + most_q * max(high[node] ** 2, 1)
    total = power / low[node] + abs(base.current[0, node]) + shunt * high[node]
    for other, end in zip(*np.nonzero(model.ends == node), strict=True):
        if other != branch:
            stamps = taps.get(other, model.stamps[[other]]).reshape(-1, 2, 2)[:, end]
            total += (np.abs(stamps) @ high[model.ends[other]]).max()
    return float(total)


def _highest(model: Model, taps: dict[int, Complexes], group: list[int], high: Floats) -> Floats:
    """The highest voltages of nodes that inject nothing, which are linear in their neighbours'."""
    branches = np.flatnonzero(np.isin(model.ends, group).any(axis=1))
    nodes = np.union1d(model.ends[branches], group)
    ends, inside = np.searchsorted(nodes, model.ends[branches]), np.isin(nodes, group)
    options = [taps.get(branch, model.stamps[[branch]]) for branch in branches.tolist()]
    if math.prod(map(len, options)) > _MOST_COMBINATIONS:
        raise UnboundedVoltageError("too many taps meet at nodes that have no max_vm_pu")
    highest = np.zeros(len(group))
    for stamps in product(*options):
        y = np.diag(model.base.shunt[0, nodes])
        np.add.at(y, (ends[:, [0, 0, 1, 1]], ends[:, [0, 1, 0, 1]]), stamps)
        own, around = y[inside][:, inside], y[inside][:, ~inside]
        if not np.linalg.cond(own) < _WORST_CONDITION:
            raise UnboundedVoltageError("a node that has no max_vm_pu is at resonance")
        highest = np.maximum(highest, np.abs(np.linalg.solve(own, around)) @ high[nodes[~inside]])
    return highest * (1 + TOLERANCE_PU)
