"""A distributed slack as a function of one number for each island, its level.

The program and the bound use this form. `flow/regulation/slack.py` iterates to the same state.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.graphs import islands
from rpd.flow.jacobian import point_stamps
from rpd.flow.model import DEAD, PV, SLACK, Batch, Model


@dataclass(frozen=True)
class Shares:
    """Unit k moves by `weight[k] * (level - origin[k])`, within `down[k]` to `up[k]`, in per unit.

    The last units are the slacks again, twice each. They take what is left once all others stand
    at their upper limits, or at their lower ones.
    """

    slacks: Ints
    """For each island that shares, the node that keeps its angle."""
    units: Ints
    """The place in `Model.sharing` of each unit but those slacks."""
    node: Ints
    island: Ints
    weight: Floats
    origin: Floats
    down: Floats
    up: Floats

    def moves(self, levels: Floats) -> Floats:
        return np.clip(self.weight * (levels[self.island] - self.origin), self.down, self.up)

    def totals(self, levels: Floats) -> Floats:
        return np.bincount(self.island, self.moves(levels), len(self.slacks)).astype(float)

    def levels(self, totals: Floats) -> tuple[Floats, Floats]:
        """Tight brackets on the level at which each island's units move by `totals` in all."""
        reach = np.ones(len(totals))
        while (short := (self.totals(-reach) >= totals) | (self.totals(reach) <= totals)).any():
            reach[short] *= 2
        low, high = -reach, reach
        for _ in range(60):
            middle = (low + high) / 2
            below = self.totals(middle) < totals
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low, high


def shared_slack(model: Model, batch: Batch) -> tuple[Batch, Shares | None]:
    """The point with its units as scheduled and one slack in each island, and the units' shares."""
    if (units := model.sharing) is None:
        return batch, None
    running = np.isfinite(batch.output[0]) & (batch.kind[0, units.node] != DEAD)
    batch, schedule = batch.own("kind", "injection"), np.where(running, batch.output[0], 0)
    np.add.at(batch.injection[0], units.node, schedule * units.external)
    labels = islands(model.size, model.ends[point_stamps(model, batch).any(axis=1)])
    sharing = np.flatnonzero(running * units.weight)
    shared, island = np.unique(labels[units.node[sharing]], return_inverse=True)
    if not shared.size:
        return batch, None
    every = np.flatnonzero((batch.kind[0] == SLACK) & np.isin(labels, shared))
    slacks = every[np.unique(labels[every], return_index=True)[1]]
    batch.kind[0, np.setdiff1d(every, slacks)] = PV

    weight = units.weight[sharing] / np.bincount(island, units.weight[sharing])[island]
    down = np.minimum(units.low - schedule, 0)[sharing]
    up = np.maximum(units.high - schedule, 0)[sharing]
    shares = Shares(slacks, sharing, units.node[sharing], island, weight, 0 * weight, down, up)
    return batch, _with_overflow(_with_overflow(shares, 1), -1)


def _with_overflow(shares: Shares, sign: int) -> Shares:
    """The shares, with each slack taking over at the level where its island's last unit stops."""
    last = np.zeros(len(shares.slacks))
    np.maximum.at(
        last, shares.island, np.abs(shares.up if sign > 0 else shares.down) / shares.weight
    )
    island = np.flatnonzero(np.isfinite(last))
    added = {
        "node": shares.slacks[island],
        "island": island,
        "weight": np.ones(len(island)),
        "origin": sign * last[island],
        "down": np.full(len(island), min(sign * np.inf, 0)),
        "up": np.full(len(island), max(sign * np.inf, 0)),
    }
    return replace(shares, **{k: np.append(getattr(shares, k), v) for k, v in added.items()})
