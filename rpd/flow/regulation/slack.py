"""A distributed slack: each island's imbalance, shared within the units' active limits.

The slack node still balances every solve. What it supplies beyond its share is handed to the
units for the next one, by the secant method.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.graphs import islands
from rpd.flow.devices import SharingUnits
from rpd.flow.jacobian import point_stamps
from rpd.flow.model import DEAD, PV, SLACK, Batch, Flows, Model
from rpd.flow.regulation.loop import Regulator, Round

_SETTLED_PU = 1e-7
"""The move of a unit below which the shares are at rest. Less nears the flow's own tolerance."""
_ROUGH_PU = 1e-3
"""The move of a unit below which taps may step. More saves solves, but steps on passing values."""


class SlackSharing(Regulator):
    """Shares each island's imbalance. An array by island has a column for each slack node."""

    def __init__(self, model: Model, units: SharingUnits, batch: Batch, loss_pu: float) -> None:
        """`loss_pu` is a guess of the whole network's loss."""
        count = len(batch)
        self._units, self._slacks = units, np.flatnonzero((batch.kind == SLACK).any(axis=0))
        kind = np.broadcast_to(batch.kind, (count, model.size))
        island = _islands(model, batch, kind, self._slacks)
        running = np.isfinite(batch.output) & (kind[:, units.node] != DEAD)
        self._schedule = np.where(running, batch.output, 0)
        self._weight = running * units.weight
        self._down = np.minimum(units.low - self._schedule, 0)
        self._up = np.maximum(units.high - self._schedule, 0)
        self._island = island[:, units.node]

        self._slack_island = island[:, self._slacks]
        shared = self._sum(self._weight, self._island) > 0
        shared = np.take_along_axis(shared, self._slack_island, axis=1)
        is_slack = kind[:, self._slacks] == SLACK
        leading = self._slack_island == np.arange(len(self._slacks))
        self._balancing, self._demoted = is_slack & leading & shared, is_slack & ~leading & shared

        drawn = (batch.current + batch.shunt - batch.injection).real + loss_pu / model.size
        wanted = self._sum(np.where(kind == DEAD, 0, drawn), island)
        wanted -= self._sum(self._schedule * units.external, self._island)
        self._moved = self._shared(wanted, np.arange(count))
        self._last = np.full((2, count, len(self._slacks)), np.nan)

    def applied(self, batch: Batch, rows: Ints) -> Batch:
        """These points of the batch, with the units' present shares. An island keeps one slack."""
        batch, units = batch.own("injection"), self._units
        added = self._moved[rows] + self._schedule[rows] * units.external
        np.add.at(batch.injection.real.T, units.node, added.T)
        if self._demoted[rows].any():
            batch = batch.own("kind")
            at_slacks = batch.kind[:, self._slacks]
            batch.kind[:, self._slacks] = np.where(self._demoted[rows], PV, at_slacks)
        return batch

    def finished(self, flows: Flows) -> Flows:
        """The flows, with each unit's output in place of its schedule."""
        return replace(flows, batch=replace(flows.batch, output=flows.batch.output + self._moved))

    def advance(self, solved: Round) -> Bools:
        """Hand the units what the slacks supply beyond their own shares."""
        rows, surplus = solved.rows, solved.state.surplus(solved.batch, self._slacks)
        surplus = np.where(self._balancing[rows], surplus, 0)
        total = self._sum(self._moved[rows], self._island[rows])
        with np.errstate(all="ignore"):
            slope = (self._last[1, rows] - surplus) / (total - self._last[0, rows])
        # Losses keep the slope near one. Far from it, something else moved between the solves.
        slope = np.where((slope > 0.5) & (slope < 1.5), slope, 1)
        self._last[:, rows] = total, surplus

        moved = self._shared(total + surplus / slope, rows)
        change = np.abs(moved - self._moved[rows]).max(axis=1)
        going = change > _SETTLED_PU
        self._moved[rows[going]] = moved[going]
        solved.unsettled[change > _ROUGH_PU] = True
        return going

    def _shared(self, wanted: Floats, rows: Ints) -> Floats:
        """Each unit's move. What a unit at its limit cannot take goes to the others."""
        island, weight = self._island[rows], self._weight[rows]
        down, up, moved = self._down[rows], self._up[rows], np.zeros(weight.shape)
        while True:
            total = self._sum(weight, island)
            left = wanted - self._sum(moved, island)
            per_weight = np.divide(left, total, out=np.zeros(total.shape), where=total > 0)
            asked = moved + weight * np.take_along_axis(per_weight, island, axis=1)
            moved = asked.clip(down, up)
            full = (asked < down) | (asked > up)
            if not full.any():
                return moved
            weight = np.where(full, 0, weight)

    def _sum(self, values: Floats, island: Ints) -> Floats:
        """The sums of these values by point and island."""
        width = len(self._slacks)
        if width == 1:
            return values.sum(axis=1, keepdims=True)
        places = island + width * np.arange(len(island))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), len(island) * width)
        return sums.astype(float).reshape(-1, width)


def _islands(model: Model, batch: Batch, kind: Ints, slacks: Ints) -> Ints:
    """For each point and node, the place in `slacks` of the first slack that it is joined to."""
    is_slack = kind[:, slacks] == SLACK
    island = is_slack.argmax(axis=1)[:, None].repeat(model.size, axis=1)
    intact = cache(lambda: islands(model.size, model.ends))
    for point in np.flatnonzero(is_slack.sum(axis=1) > 1).tolist():
        live = point_stamps(model, batch[[point]])[:, 1] != 0
        labels = intact() if live.all() else islands(model.size, model.ends[live])
        for place in np.flatnonzero(is_slack[point])[::-1]:
            island[point, labels == labels[slacks[place]]] = place
    return island
