"""Outages in the fast engine: what they do to a batch, and to its results."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.flow.effects import Effects
from rpd.flow.model import DEAD, Batch, Flows, Model
from rpd.flow.points import Outage


def take_out(batch: Batch, outages: Sequence[Outage], model: Model) -> Batch:
    """There is an outage for each point, or one for all."""
    outages = each(outages, len(batch))
    return _open_branches(_change_nodes(_thin_out(batch, outages, model), outages), outages)


def take_out_moves(
    batch: Batch, outages: Sequence[Outage], effects: Effects, settings: Floats
) -> Batch:
    """An outage knows a bank or a unit as it is set at present. Remove what `settings` add."""
    units = effects.injections
    if units.node.size and any(outage.sources for outage in outages):
        batch = batch.own("injection")
        moved = (settings - effects.present)[:, units.control] * units.per_setting
        moved = np.broadcast_to(moved, (len(batch), len(units.node)))
        for point, outage in enumerate(each(outages, len(batch))):
            if outage.sources:
                gone = effects.acting_through(outage.elements)[units.control]
                np.subtract.at(batch.injection[point], units.node[gone], moved[point, gone])
    if not any(outage.drawn for outage in outages):
        return batch
    batch, banks = batch.own("shunt"), effects.shunts
    added = np.broadcast_to(banks.at(settings), (len(batch), len(banks.place)))
    for point, outage in enumerate(each(outages, len(batch))):
        gone = effects.acting_through(outage.elements)[banks.control]
        np.subtract.at(batch.shunt[point], banks.place[gone], added[point, gone])
    return batch


def correct_results(flows: Flows, outages: Sequence[Outage], model: Model) -> None:
    """For what a batch does not hold: the loss of DC lines, and the number of circuits."""
    for point, outage in enumerate(each(outages, len(flows.converged))):
        if outage.dc_loss_mw:
            flows.loss_mw[point] -= outage.dc_loss_mw
        for thinned in outage.thinned:
            if (rated := model.branch_rated[thinned.branch]) >= 0:
                flows.loading[point, rated] /= thinned.share


def each(outages: Sequence[Outage], count: int) -> Sequence[Outage]:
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


def _change_nodes(batch: Batch, outages: Sequence[Outage]) -> Batch:
    if any(outage.dead.size for outage in outages):
        batch = batch.own("kind", "voltage")
    if any(outage.sources for outage in outages):
        batch = batch.own("kind", "injection", "q_min", "q_max")
    if any(outage.drawn for outage in outages):
        batch = batch.own("injection", "current", "shunt")
    for point, outage in enumerate(outages):
        if outage.dead.size:
            batch.kind[point, outage.dead] = DEAD
            batch.voltage[point, outage.dead] = 0
        for node, kind, lost, q_min, q_max in outage.sources:
            batch.kind[point, node] = kind
            batch.injection[point, node] -= lost
            batch.q_min[point, node], batch.q_max[point, node] = q_min, q_max
        for node, injection, current, shunt in outage.drawn:
            batch.injection[point, node] -= injection
            batch.current[point, node] -= current
            batch.shunt[point, node] -= shunt
    return batch


def _open_branches(batch: Batch, outages: Sequence[Outage]) -> Batch:
    lists = [outage.branches for outage in outages]
    counts = np.fromiter(map(len, lists), int)
    gone = np.full((len(batch), counts.max()), -1)
    gone[np.arange(counts.max()) < counts[:, None]] = np.concatenate(lists)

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
