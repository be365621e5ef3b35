"""The fast engine: turns operating points into a batch for the Newton kernel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from rpd.flow.effects import Effects
from rpd.flow.model import DEAD, PV, Batch, Flows, Model
from rpd.flow.newton import Newton
from rpd.flow.operating_point import started_from
from rpd.flow.points import Outage, Points, Scaling, Units


class FastEngine:
    name = "fast"

    def __init__(self, newton: Newton, effects: Effects, powers: pd.DataFrame) -> None:
        """`powers` is `model.powers` without the power that is a control."""
        self.model = newton.model
        self.effects = effects
        self.newton = newton
        self._powers = powers

    def solve(
        self, points: Points, *, q_limits: bool = False, retry: bool = False, threads: int = 1
    ) -> Flows:
        batch = self.batch(points)
        flows = self.newton.solve(batch, q_limits=q_limits, retry=retry, threads=threads)
        for point, outage in enumerate(_each(points.outages or (), len(batch))):
            if outage.dc_lines:
                flows.loss_mw[point] -= self.model.dc_lines.loss_mw[list(outage.dc_lines)].sum()
            for thinned in outage.thinned:
                if (rated := self.model.branch_rated[thinned.branch]) >= 0:
                    flows.loading[point, rated] /= thinned.share
        return flows

    def batch(self, points: Points) -> Batch:
        count = len(points)
        batch = replace(
            self.model.base,
            branches=np.empty((count, 0), np.int64),
            stamps=np.empty((count, 0, 4), complex),
        )
        if points.settings is not None:
            batch = self.effects.applied(batch, points.settings)
        if points.scaling is not None:
            batch = self._scale(batch, points.scaling)
        if points.units is not None:
            batch = _connect(batch, points.units, self.model.base_mva)
        if points.start is not None:
            batch = started_from(batch, points.start)
        if points.outages is not None:
            outages = _each(points.outages, count)
            batch = _take_out(_thin_out(batch, outages, self.model), outages)
        return batch

    def _scale(self, batch: Batch, scaling: Scaling) -> Batch:
        rows = self._powers.index.get_indexer(list(scaling.elements))
        known = np.flatnonzero(rows >= 0)  # the others are out of service
        powers, shape = self._powers.iloc[rows[known]], (len(rows), self.model.size)
        scaled = {}
        for name in ("injection", "current", "shunt"):
            if (values := powers[name].to_numpy()).any():
                share = sparse.csr_array((values, (known, powers.node.to_numpy())), shape=shape)
                scaled[name] = getattr(batch, name) + (scaling.factors - 1) @ share
        batch = replace(batch, **scaled)
        curves = [
            (column, element)
            for column, element in enumerate(scaling.elements)
            if element[0] == "gen" and element in self.model.capabilities
        ]
        if curves:
            batch = batch.own("q_min", "q_max")
        for column, element in curves:
            curve, node = self.model.capabilities[element], self._powers.node[element]
            moved = np.array(curve.limits(scaling.factors[:, column])).T - curve.limits()
            batch.q_min[:, node] += moved[:, 0] / self.model.base_mva
            batch.q_max[:, node] += moved[:, 1] / self.model.base_mva
        return batch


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


def _each(outages: Sequence[Outage], count: int) -> Sequence[Outage]:
    return list(outages) * count if len(outages) == 1 else outages


def _thin_out(batch: Batch, outages: Sequence[Outage], model: Model) -> Batch:
    if not (most := max(len(outage.thinned) for outage in outages)):
        return batch
    tapped = batch.branches.shape[1]
    branches = np.hstack([batch.branches, np.full((len(batch), most), -1)])
    stamps = np.hstack([batch.stamps, np.zeros((len(batch), most, 4), complex)])
    for point, outage in enumerate(outages):
        for column, thinned in enumerate(outage.thinned, tapped):
            if thinned.branch not in branches[point]:
                branches[point, column] = thinned.branch
                stamps[point, column] = model.stamps[thinned.branch]
            stamps[point, branches[point] == thinned.branch] *= thinned.share
    return replace(batch, branches=branches, stamps=stamps)


def _take_out(batch: Batch, outages: Sequence[Outage]) -> Batch:
    if any(outage.dead.size for outage in outages):
        batch = batch.own("kind", "voltage")
    if any(outage.sources for outage in outages):
        batch = batch.own("kind", "injection", "q_min", "q_max")
    lists = [outage.branches for outage in outages]
    counts = np.fromiter(map(len, lists), int)
    gone = np.full((len(batch), counts.max()), -1)
    gone[np.arange(counts.max()) < counts[:, None]] = np.concatenate(lists)
    for point, outage in enumerate(outages):
        if outage.dead.size:
            batch.kind[point, outage.dead] = DEAD
            batch.voltage[point, outage.dead] = 0
        for node, kind, lost, q_min, q_max in outage.sources:
            batch.kind[point, node] = kind
            batch.injection[point, node] -= lost
            batch.q_min[point, node], batch.q_max[point, node] = q_min, q_max

    # A branch may be listed only once, so drop the tap of a transformer that is out.
    tapped = batch.branches
    if tapped.size:
        offset = (max(gone.max(initial=0), tapped.max()) + 2) * np.arange(len(gone))[:, None]
        tapped = np.where(np.isin(tapped + offset, gone + offset), -1, tapped)
    return replace(
        batch,
        branches=np.hstack([tapped, gone]),
        stamps=np.hstack([batch.stamps, np.zeros((*gone.shape, 4), complex)]),
    )
