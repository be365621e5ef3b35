"""Scores placements on a few steps that stand for a period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.dg.period.background import Background, Moment
from rpd.dg.period.setting import Period
from rpd.dg.scoring import Scorer
from rpd.dg.sizes import Sizes
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.points import Points, Units
from rpd.timeseries.timeline import NewUnits

_GROUPS = 6
"""Of steps with a like output. More follow the loss more closely, and each costs a power flow."""


@dataclass(frozen=True)
class Guide:
    """Mean steps, for the loss; and then some true ones, for the limits.

    Loss is nearly quadratic in the powers. The part of it that a unit changes goes with its output
    times the load, and with its output squared; groups of like output keep the means of both.
    """

    period: Period
    background: Background
    moments: tuple[Moment, ...]

    @cached_property
    def groups(self) -> list[Ints]:
        period = self.period
        steps = np.flatnonzero(self.background.solved & (period.shape > 0))
        order = steps[np.lexsort((period.net_load_mw[steps], period.shape[steps]))]
        return np.array_split(order, min(_GROUPS, len(order)))

    @cached_property
    def steps(self) -> Ints:
        return np.array([moment.step for moment in self.moments], dtype=np.int64)

    @cached_property
    def rows(self) -> tuple[Floats, Floats, Floats]:
        """The profiles' values, the units' factors and the positions to come from."""
        values, shape = self.period.profiles.factors.values, self.period.shape
        middles = np.array([group[len(group) // 2] for group in self.groups])
        before = self.background.total.positions_before(middles)
        return (
            np.vstack([*(values[group].mean(axis=0) for group in self.groups), values[self.steps]]),
            np.append([shape[group].mean() for group in self.groups], shape[self.steps]),
            np.vstack([before, *(moment.positions for moment in self.moments)]),
        )

    @cached_property
    def allowed(self) -> Floats:
        return self.background.allowed[self.steps].toarray()

    @cached_property
    def typical(self) -> tuple[Floats, float]:
        """The values, and the share of their size, at which units change the loss as in all."""
        shape = self.period.shape * self.background.solved
        values = self.period.profiles.factors.values
        return (shape @ values / shape.sum())[None], float(shape @ shape / shape.sum())

    def measure(self, units: Units) -> tuple[Floats, Floats]:
        """The mean loss of the mean steps over the period, and each true step's excesses."""
        timeline, (values, factors, positions) = self.background.timeline, self.rows
        count, each, means = len(units.power), len(factors), len(self.groups)
        node, power = units.node.repeat(each, axis=0), units.power.repeat(each, axis=0)
        sizes = NewUnits(node, power, self.period.shape, self.period.curves)
        new = sizes.giving(np.tile(factors, count))
        scaling = replace(
            timeline.profiles.factors.scaling([0]), factors=np.tile(values, (count, 1))
        )
        before = np.tile(positions, (count, 1)) if timeline.bands else None
        points = Points(scaling=scaling, units=new, positions=before)
        flows = timeline.evaluator.engine.solve(points, q_limits=timeline.q_limits)
        weights = np.array([len(group) for group in self.groups]) / self.background.solved.sum()
        loss = flows.loss_mw.reshape(count, each)
        excess = timeline.limits.excess(flows).reshape(count, each, -1)[:, means:]
        return np.where(np.isfinite(loss).all(axis=1), loss[:, :means] @ weights, np.nan), excess


@dataclass(frozen=True, kw_only=True)
class PeriodScorer(Scorer):
    """A limit's excess is that of its worst step. `allowed` says only which may stay violated."""

    guide: Guide
    offset: float
    """The mean loss that the mean steps do not show. The units hardly change it."""

    @classmethod
    def over(cls, guide: Guide, sizes: Sizes, nodes: Ints) -> "PeriodScorer":
        background = guide.background
        baseline = replace(guide.period.baseline, limits=background.timeline.limits)
        loss, nothing = float(np.nanmean(background.total.loss_mw)), 0 * background.violated
        offset = loss - guide.measure(Units(nodes[None, :1], np.zeros((1, 1), complex)))[0][0]
        plain = cls(
            *(
                baseline,
                "loss",
                sizes,
                nodes,
                max(loss, 1e-9),
                background.violated,
                nothing,
                nothing,
            ),
            guide=guide,
            offset=float(offset),
        )
        return plain.weighing_violations()

    @property
    def flows_each(self) -> int:
        return len(self.guide.rows[1])

    @property
    def overloads(self) -> Bools:
        """All that are to be cured: a unit may be idle just when it is needed."""
        return self.to_cure > 0

    @property
    def output(self) -> float:
        return self.guide.typical[1]

    def typical(self, units: Units) -> Points:
        scaling = replace(
            self.guide.period.profiles.factors.scaling([0]), factors=self.guide.typical[0]
        )
        return Points(scaling=scaling, units=replace(units, power=units.power * self.output))

    def measure(self, sites: Ints, x: Floats) -> tuple[Floats, Floats]:
        loss, excess = self.guide.measure(self.units(sites, x))
        staying = (self.allowed > TOLERANCE_PU) | (self.before == 0)
        over = (excess - self.guide.allowed * staying).max(axis=1)
        return (loss + self.offset) / self.unit, over

    def watching(self, moments: list[Moment]) -> "PeriodScorer":
        known = tuple(dict.fromkeys([*self.guide.moments, *moments]))
        return replace(self, guide=replace(self.guide, moments=known))
