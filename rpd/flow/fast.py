"""The fast engine: turns operating points into a batch for the Newton kernel."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from rpd.flow.effects import Effects
from rpd.flow.giving_way import GivingWay
from rpd.flow.model import PV, Batch, Flows
from rpd.flow.newton import Newton
from rpd.flow.operating_point import started_from
from rpd.flow.points import Points, Scaling, Units
from rpd.flow.regulation.bands import Bands
from rpd.flow.scaled import ScaledModel
from rpd.flow.splits import SplitFlows, Switched, switched_points, with_splits
from rpd.flow.take_out import correct_results, each, take_out, without_lost_moves
from rpd.grid.elements import grouped


class FastEngine:
    name = "fast"
    regulated = False
    bands: Bands | None = None

    def __init__(self, newton: Newton, effects: Effects, powers: pd.DataFrame) -> None:
        """`powers` is `model.powers` without the power that is a control."""
        self.model = newton.model
        self.effects = effects
        self.newton = newton
        self._powers = powers
        self._scaled: ScaledModel | None = None
        self.giving_way: GivingWay | None = None
        """The generators that stop at their reactive limits even if a solve does not ask for it."""

    def with_effects(self, effects: Effects) -> "FastEngine":
        """The same network under other controls."""
        other = copy(self)
        other.effects = effects
        return other

    def with_giving_way(self, giving_way: GivingWay | None) -> "FastEngine":
        other = copy(self)
        other.giving_way = giving_way
        return other

    def switched(self, switched: Switched) -> Self:
        """The same controls and generators, in the network with some switches operated."""
        other, origin = copy(self), switched.origin
        other.model, other.newton, other._scaled = switched.model, switched.newton, None
        other.effects = self.effects.moved_to(switched.model, origin)
        if way := self.giving_way:
            always, unmoved = way.always[origin], way.unmoved[origin]
            other.giving_way = GivingWay(always, unmoved, way.control[origin])
        return other

    def limited(self, points: Points, q_limits: bool) -> tuple[Points, bool]:
        """The points and `q_limits` that solve these, with the generators that give way anyhow."""
        if q_limits or self.giving_way is None:
            return points, q_limits
        nodes = self.giving_way.at(points, self.effects.present)
        if not nodes.any():
            return points, False
        side = self.giving_way.side
        return replace(points, gives_way=nodes, side=None if side is None else side * nodes), True

    def solve(
        self, points: Points, *, q_limits: bool = False, retry: bool = False, threads: int = 1
    ) -> Flows:
        flows = self._flows(*self.limited(points, q_limits), retry, threads)
        if points.outages is None:
            return flows
        correct_results(flows, points.outages, self.model)
        outages = enumerate(each(points.outages, len(flows)))
        by_split = grouped((outage.split, point) for point, outage in outages if outage.split)
        solved: dict[int, SplitFlows] = {}
        for split, rows in by_split.items():
            switched = split.switched()
            some = switched_points(points.some(rows), self.model, switched)
            own = self.switched(switched).solve(some, q_limits=q_limits, retry=retry)
            solved |= {point: SplitFlows(switched, own[k]) for k, point in enumerate(rows)}
        return with_splits(flows, self.model, solved)

    def _flows(self, points: Points, q_limits: bool, retry: bool, threads: int) -> Flows:
        assert points.units is None or not points.units.curves
        batch = self.batch(points)
        start = None if points.side is None or points.start is None else (points.side, points.start)
        return self.newton.solve(
            batch, q_limits=q_limits, retry=retry, threads=threads, start=start
        )

    def batch(self, points: Points) -> Batch:
        count = len(points)
        if points.settings is None:
            branches, stamps = np.empty((count, 0), np.int64), np.empty((count, 0, 4), complex)
            batch = replace(self.model.base, branches=branches, stamps=stamps)
        else:
            settings = without_lost_moves(points.settings, points.outages or (), self.effects)
            batch = self.effects.applied(self.model.base, settings, count)
        scaled = None if points.scaling is None else (self.scaled(points.scaling), points.scaling)
        if scaled:
            batch = scaled[0].applied(batch, scaled[1])
        if points.units is not None:
            batch = _connect(batch, points.units, self.model.base_mva)
        if points.gives_way is not None:
            batch = replace(batch, gives_way=points.gives_way)
        if points.start is not None:
            batch = started_from(batch, points.start)
        if points.outages is not None:
            batch = take_out(batch, points.outages, self.model, scaled)
        return batch

    def scaled(self, scaling: Scaling) -> ScaledModel:
        """Kept for the next batch, which mostly has the same elements and other values."""
        known = self._scaled
        if known is None or not known.serves(scaling):
            known = self._scaled = ScaledModel(self.model, self._powers, scaling)
        return known


def _connect(batch: Batch, units: Units, base_mva: float) -> Batch:
    batch = batch.own("injection")
    node = np.broadcast_to(units.node, (len(batch), units.node.shape[1]))
    point = np.indices(node.shape)[0]
    placed = node >= 0
    power = np.broadcast_to(units.power, node.shape) / base_mva
    np.add.at(batch.injection, (point[placed], node[placed]), power[placed])
    if units.vm_pu is None:
        return batch

    batch = batch.own("kind", "voltage", "q_min", "q_max")
    vm = np.broadcast_to(units.vm_pu, node.shape)
    held = placed & np.isfinite(vm)
    at = point[held], node[held]
    batch.kind[at] = PV
    batch.voltage[at] *= vm[held] / np.abs(batch.voltage[at])
    for limits, given in ((batch.q_min, units.min_q_mvar), (batch.q_max, units.max_q_mvar)):
        if given is not None:
            limits[at] = np.broadcast_to(given, node.shape)[held] / base_mva
    return batch
