"""Outages that part buses which closed switches had joined into one node.

No change of admittance does that. Such an outage is solved on a model of its own, in which the
switches that it opens are branches, and the results are written into the rows of the batch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rpd.core.arrays import Ints
from rpd.flow.model import DEAD, Flows, Model
from rpd.flow.points import Outage, Points

if TYPE_CHECKING:
    from rpd.flow.fast import FastEngine
    from rpd.flow.reference.engine import PandapowerEngine


@dataclass(frozen=True)
class Split:
    """The engines of that model, which has the same buses and rated branches as the whole one."""

    outage: Outage
    fast: "FastEngine"
    reference: "PandapowerEngine"
    controls: Ints
    """For each of its controls, that of the whole model. Parted generators keep one set-point."""

    def points(self, one: Points, whole: Model) -> Points:
        """A point of the whole model, as one of this. A unit is at its node's first bus."""
        settings, positions = (
            None if values is None else values[:, self.controls]
            for values in (one.settings, one.positions)
        )
        nodes = np.append(self.fast.model.nodes_of(whole.node_buses()), -1)
        units = one.units and replace(one.units, node=nodes[one.units.node])
        return Points(
            settings=settings,
            scaling=one.scaling,
            units=units,
            outages=[self.outage],
            positions=positions,
        )


@dataclass(frozen=True)
class SplitFlows:
    """One point, as its own model solved it."""

    split: Split
    flows: Flows

    @property
    def model(self) -> Model:
        return self.split.fast.model

    def standing_for(self, whole: Model) -> Ints:
        """For each node of `whole`, its part that is nearest a reactive limit; -1 if internal."""
        batch, q, parts = self.flows.batch, self.flows.q[0], self.model.bus_node
        excess = np.fmax(q - batch.q_max[0], batch.q_min[0] - q)
        order = np.lexsort((np.nan_to_num(excess)[parts], batch.kind[0, parts] != DEAD))
        nodes = np.full(whole.size, -1)
        nodes[whole.bus_node[order]] = parts[order]
        return nodes


def splits_in(outages: Sequence[Outage]) -> dict[int, Split]:
    return {point: outage.split for point, outage in enumerate(outages) if outage.split}


def with_splits(flows: Flows, model: Model, solved: Mapping[int, SplitFlows]) -> Flows:
    """`flows` of `model`, with these points in place of its own."""
    if not solved:
        return flows
    batch = flows.batch.own("kind", "q_min", "q_max")
    flows = replace(flows, batch=batch, vm=flows.vm.copy())  # it may be one array with `q`
    for point, one in solved.items():
        own, nodes = one.flows, one.standing_for(model)
        for name in ("converged", "loss_mw", "loading"):
            getattr(flows, name)[point] = getattr(own, name)[0]
        for name in ("fed", "withheld_mw") if flows.fed is not None else ():
            getattr(flows, name)[point] = getattr(own, name)[0]
        if flows.settings is not None and own.settings is not None:
            flows.settings[point, one.split.controls] = own.settings[0]
        for name in ("voltage", "vm", "q"):
            getattr(flows, name)[point] = np.append(getattr(own, name)[0], np.nan)[nodes]
        for name in ("kind", "q_min", "q_max"):
            getattr(batch, name)[point, nodes >= 0] = getattr(own.batch, name)[0, nodes[nodes >= 0]]
    return replace(flows, splits=dict(solved))
