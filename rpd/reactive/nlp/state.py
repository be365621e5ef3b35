"""The operating states that a nonlinear program can hold, each as a change to its network."""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.flow.effects import Effects
from rpd.flow.fast import FastEngine
from rpd.flow.giving_way import GivingWay
from rpd.flow.limits.kinds import ReactiveLimit
from rpd.flow.model import PV, Batch
from rpd.flow.points import Outage, Points, Scaling
from rpd.stability.continuation import Growth


@dataclass(frozen=True, kw_only=True)
class OperatingState:
    """The network at a scaling, after an outage, and with a load that grows: any of these."""

    scaling: Scaling | None = None
    outage: Outage | None = None
    growth: Growth | None = None
    """The direction in which the load grows, by an amount that is a variable of the program."""
    load_factor: float = 1.0
    """The load factor that the growth aims at. A distributed slack has its headroom as there."""
    q_limits: bool = False
    """Whether every generator lets its voltage go at a reactive limit, whatever its set-point."""

    @property
    def points(self) -> Points:
        """This state for the engines, at the present settings and before any growth."""
        assert not (self.outage and self.outage.split), "a parted node needs a model of its own"
        return Points(scaling=self.scaling, outages=self.outage and [self.outage])

    def with_q_limits(
        self, fast: FastEngine, limit: ReactiveLimit, batch: Batch
    ) -> tuple[FastEngine, ReactiveLimit]:
        """The engine whose generators stop at their reactive limits as they do in this state, and
        the study's `limit` with those generators' own limits in it."""
        if not (self.outage or self.growth or self.q_limits):
            return fast, limit
        stopping = np.full(fast.model.size, self.q_limits)
        if fast.giving_way is not None and not self.growth:
            stopping |= fast.giving_way.always
        stopping &= (batch.kind[0] == PV) & np.isfinite(np.fmin(-batch.q_min[0], batch.q_max[0]))
        ends = np.full((2, len(stopping)), [[-np.inf], [np.inf]])
        ends[:, limit.nodes] = limit.low, limit.high
        ends[:, stopping] = [[-np.inf if self.growth else 0], [0]]
        nodes = np.flatnonzero(np.isfinite(ends).any(axis=0))
        giving_way = GivingWay(stopping, np.zeros_like(stopping), np.full(len(stopping), -1))
        limit = replace(limit, nodes=nodes, low=ends[0, nodes], high=ends[1, nodes])
        return fast.with_giving_way(giving_way), limit

    def effects(self, effects: Effects, in_service: Floats) -> Effects:
        """What the controls do after the outage, which leaves this share of each branch."""
        if self.outage is None:
            return effects
        left = ~effects.acting_through(self.outage.elements)
        taps, banks, units = effects.branches, effects.shunts, effects.injections
        tapped = taps.admittances * in_service[taps.place, None, None]
        return replace(
            effects,
            branches=replace(taps, admittances=tapped),
            shunts=replace(banks, admittances=banks.admittances * left[banks.control, None]),
            injections=replace(units, per_setting=units.per_setting * left[units.control]),
        )
