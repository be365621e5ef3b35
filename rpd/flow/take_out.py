"""Outages in the fast engine: what they do to a batch, and to its results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from rpd.core.arrays import Floats
from rpd.flow.effects import Effects
from rpd.flow.model import DEAD, PQ, PV, SLACK, Batch, Flows, Model
from rpd.flow.points import Outage
from rpd.flow.scaled import ScaledModel
from rpd.grid.elements import Element
from rpd.grid.scaling import Scaling

Scaled: TypeAlias = tuple[ScaledModel, Scaling] | None


def take_out(batch: Batch, outages: Sequence[Outage], model: Model, scaled: Scaled) -> Batch:
    """There is an outage for each point, or one for all. `scaled` is the batch's scaling."""
    if any(outage.lost or outage.new_slacks for outage in outages):
        batch = _remove_powers(batch, each(outages, len(batch)), model, scaled)
        batch = _remove_sources(batch, each(outages, len(batch)), model, scaled)
    return _open_branches(_cut_off(_thin_out(batch, outages, model), outages), outages)


def without_lost_moves(settings: Floats, outages: Sequence[Outage], effects: Effects) -> Floats:
    """The settings, with each bank or unit that is out left as `Model.attached` has it."""
    if not any(outage.lost for outage in outages):
        return settings
    lost = np.array([effects.acting_through(outage.elements) for outage in outages])
    return np.where(lost, effects.present, settings) if lost.any() else settings


def correct_results(flows: Flows, outages: Sequence[Outage], model: Model) -> None:
    """For what a batch does not hold: the loss of DC lines, and the number of circuits."""
    for point, outage in _with_rows(outages):
        if outage.dc_loss_mw:
            flows.loss_mw[point] -= outage.dc_loss_mw
        for thinned in outage.thinned:
            if (rated := model.branch_rated[thinned.branch]) >= 0:
                flows.loading[point, rated] /= thinned.share


def each(outages: Sequence[Outage], count: int) -> Sequence[Outage]:
    return list(outages) * count if len(outages) == 1 else outages


def _with_rows(outages: Sequence[Outage]) -> list[tuple[slice, Outage]]:
    """Each outage with its rows of a batch. An only one has them all."""
    if len(outages) == 1:
        return [(slice(None), outages[0])]
    return [(slice(point, point + 1), outage) for point, outage in enumerate(outages)]


def _thin_out(batch: Batch, outages: Sequence[Outage], model: Model) -> Batch:
    if not (most := max(len(outage.thinned) for outage in outages)):
        return batch
    tapped = batch.branches.shape[1]
    branches = np.hstack([batch.branches, np.full((len(batch), most), -1)])
    stamps = np.hstack([batch.stamps, np.zeros((len(batch), most, 4), complex)])
    for rows, outage in _with_rows(outages):
        for column, thinned in enumerate(outage.thinned, tapped):
            unlisted = (branches[rows] != thinned.branch).all(axis=1)
            branches[rows][unlisted, column] = thinned.branch
            stamps[rows][unlisted, column] = model.stamps[thinned.branch]
            stamps[rows][branches[rows] == thinned.branch] *= thinned.share
    return replace(batch, branches=branches, stamps=stamps)


def _remove_powers(batch: Batch, outages: Sequence[Outage], model: Model, scaled: Scaled) -> Batch:
    rows = np.array([row for outage in outages for row in outage.lost], np.int64)
    points = np.repeat(np.arange(len(outages)), [len(outage.lost) for outage in outages])
    powers = model.attached.power[rows]
    if scaled:
        powers += scaled[0].power_changes(scaled[1], points, rows)
    for name, power in zip(("injection", "current", "shunt"), powers.T, strict=True):
        if power.any():
            batch = batch.own(name)
            np.subtract.at(getattr(batch, name), (points, model.attached.node[rows]), power)
    return batch


def _remove_sources(batch: Batch, outages: Sequence[Outage], model: Model, scaled: Scaled) -> Batch:
    """A node's kind and reactive limits are those of the voltage sources that it keeps."""
    batch, attached = batch.own("kind", "q_min", "q_max"), model.attached
    shifts: dict[Element, Floats] = scaled[0].limit_changes(scaled[1]) if scaled else {}
    for point, outage in enumerate(outages):
        for row in outage.lost:
            sources = model.sources_at.get(node := attached.node[row], [])
            left = [source for source in sources if source.element not in outage.elements]
            if len(left) == len(sources):
                continue
            kind, low, high = PQ, -np.inf, np.inf
            if left:
                kind = SLACK if any(source.slack for source in left) else PV
                low, high = sum(s.q_min for s in left), sum(s.q_max for s in left)
            for shift in (shifts[s.element] for s in left if s.element in shifts):
                low, high = shift[point % len(shift)] + (low, high)
            batch.kind[point, node] = kind
            batch.q_min[point, node], batch.q_max[point, node] = low, high
        for gen in outage.new_slacks if not outage.split else ():
            batch.kind[point, model.powers.node["gen", gen]] = SLACK
    return batch


def _cut_off(batch: Batch, outages: Sequence[Outage]) -> Batch:
    dead = [(rows, outage.dead) for rows, outage in _with_rows(outages) if outage.dead.size]
    batch = batch.own("kind", "voltage") if dead else batch
    for cells in dead:
        batch.kind[cells], batch.voltage[cells] = DEAD, 0
    return batch


def _open_branches(batch: Batch, outages: Sequence[Outage]) -> Batch:
    lists = [outage.branches for outage in outages]
    counts = np.fromiter(map(len, lists), int)
    gone = np.full((len(outages), counts.max()), -1)
    gone[np.arange(counts.max()) < counts[:, None]] = np.concatenate(lists)
    gone = np.broadcast_to(gone, (len(batch), counts.max()))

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
