"""Outages that part a node or join two, by operating switches without impedance.

No change of admittance does that. Such an outage is solved on the model that `flow.sections`
gives, and the results are written into the rows of the compiled model's batch.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rpd.core.arrays import Ints
from rpd.flow.model import DEAD, Flows, Model
from rpd.flow.newton import Newton
from rpd.flow.points import Outage, Points

if TYPE_CHECKING:
    from rpd.flow.sections import Sections


@dataclass(frozen=True)
class Switched:
    """A model with some switches operated. It has the buses and branches of the compiled one."""

    model: Model
    origin: Ints
    """For each node, the compiled model's node that it takes its start and its set-point from."""

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.model)


@dataclass(frozen=True, eq=False)
class Split:
    """The switches that an outage operates, and the outage as their model has it.

    `Evaluator.solving` gives the engines of that model.
    """

    outage: Outage
    sections: "Sections"
    operated: frozenset[int]

    def switched(self) -> Switched:
        return self.sections.switched(self.operated)


class SplitFlows(NamedTuple):
    """One point, as the model with its switches operated solved it."""

    switched: Switched
    flows: Flows

    @property
    def model(self) -> Model:
        return self.switched.model

    def standing_for(self, whole: Model) -> Ints:
        """For each node of `whole`, its part that is nearest a reactive limit; -1 if internal."""
        batch, q, parts = self.flows.batch, self.flows.q[0], self.model.bus_node
        excess = np.nan_to_num(np.fmax(q - batch.q_max[0], batch.q_min[0] - q))
        order = np.lexsort((excess[parts], batch.kind[0, parts] != DEAD))
        nodes = np.full(whole.size, -1)
        nodes[whole.bus_node[order]] = parts[order]
        return nodes


def switched_points(points: Points, whole: Model, switched: Switched) -> Points:
    """Points of `whole`, as those of `switched`. An added unit stands at its node's first bus."""
    units, gives_way = points.units, points.gives_way
    if units is not None:
        nodes = np.append(switched.model.nodes_of(whole.node_buses()), -1)
        units = replace(units, node=nodes[units.node])
    gives_way = None if gives_way is None else gives_way[:, switched.origin]
    outages = [outage.solved_as for outage in points.outages or ()]
    return replace(points, units=units, outages=outages, gives_way=gives_way, start=None, side=None)


def with_splits(flows: Flows, model: Model, solved: Mapping[int, SplitFlows]) -> Flows:
    """`flows` of `model`, with these points in place of its own."""
    if not solved:
        return flows
    batch = flows.batch.own("kind", "q_min", "q_max")
    flows = replace(flows, batch=batch, vm=flows.vm.copy())  # it may be one array with `q`
    for point, one in solved.items():
        own, nodes = one.flows, one.standing_for(model)
        for name in ("converged", "loss_mw", "loading", "settings", "fed", "withheld_mw"):
            if getattr(flows, name) is not None:
                getattr(flows, name)[point] = getattr(own, name)[0]
        for name in ("voltage", "vm", "q"):
            getattr(flows, name)[point] = np.append(getattr(own, name)[0], np.nan)[nodes]
        for name in ("kind", "q_min", "q_max"):
            getattr(batch, name)[point, nodes >= 0] = getattr(own.batch, name)[0, nodes[nodes >= 0]]
        assert flows.balancing is not None and own.balancing is not None
        slacks = one.switched.origin[one.model.slack_nodes]
        flows.balancing[point] = own.balancing[0] @ (slacks[:, None] == model.slack_nodes)
    return replace(flows, splits=dict(solved))
