"""The few steps on which a siting search measures placements, in place of a whole period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.dg.network import deviation_percent
from rpd.dg.period.base_case import BaseCase, Moment
from rpd.dg.period.setting import Period
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows, Model
from rpd.flow.points import Points, Scaling, Units
from rpd.stability.eigen import critical_eigenvalues

ADDED_STEPS = 4
"""How many failing steps of one check join the guide."""
_GROUPS = 6
"""How many mean steps there are. More follow the loss more closely, and each costs a power flow."""


def objective_values(objective: str, model: Model, flows: Flows) -> Floats:
    """The objective at each solved point. Smaller is better."""
    if objective == "loss":
        return flows.loss_mw
    if objective == "deviation":
        return deviation_percent(model, flows)
    return -critical_eigenvalues(model, flows)


@dataclass(frozen=True)
class Guide:
    """Mean steps for the objective, and some true steps for the limits. A snapshot's step is both.

    Loss is nearly quadratic in the powers. The part of it that a unit changes goes with its output
    times the load, and with its output squared; groups of like output keep the means of both.
    """

    period: Period
    base: BaseCase
    moments: tuple[Moment, ...]

    @classmethod
    def of(cls, period: Period, base: BaseCase) -> "Guide":
        """The first guide. Each worst violation adds its worst step, and that of least output."""
        moments, steps = base.likely_worst(period.shape, period.net_load_mw), []
        worst = np.argsort(-base.violated, kind="stable")[:ADDED_STEPS]
        for column in worst[base.violated[worst] > 0]:
            excess = base.allowed[:, [column]].toarray()[:, 0]
            least_output = np.lexsort((-excess, period.shape, excess <= TOLERANCE_PU))[0]
            steps += [excess.argmax(), least_output]
        return cls(period, base, tuple(dict.fromkeys([*moments, *base.moments(steps)])))

    def watching(self, moments: list[Moment]) -> "Guide":
        """This guide, with these true steps too."""
        return replace(self, moments=tuple(dict.fromkeys([*self.moments, *moments])))

    @cached_property
    def steps(self) -> Ints:
        return np.array([moment.step for moment in self.moments], dtype=np.int64)

    @property
    def flows_each(self) -> int:
        """How many power flows one placement takes."""
        return 1 if self.period.is_snapshot else len(self._groups) + len(self.moments)

    @cached_property
    def _groups(self) -> list[Ints]:
        period = self.period
        steps = np.flatnonzero(self.base.solved & (period.shape > 0))
        order = steps[np.lexsort((period.net_load_mw[steps], period.shape[steps]))]
        return np.array_split(order, min(_GROUPS, len(order)))

    @cached_property
    def _rows(self) -> tuple[Floats, Floats, Floats]:
        """The profiles' values, units' factors and positions of the mean, then the true steps."""
        values, shape = self.base.timeline.profiles.factors.values, self.period.shape
        middles = np.array([group[len(group) // 2] for group in self._groups])
        before = self.base.total.positions_before(middles)
        means = [values[group].mean(axis=0) for group in self._groups]
        return (
            np.vstack([*means, values[self.steps]]),
            np.append([shape[group].mean() for group in self._groups], shape[self.steps]),
            np.vstack([before, *(moment.positions for moment in self.moments)]),
        )

    def _scaling(self, values: Floats) -> Scaling:
        return replace(self.base.timeline.profiles.factors.scaling([0]), factors=values)

    @cached_property
    def typical(self) -> tuple[Scaling | None, float]:
        """The scaling, and the share of their size, at which units have their mean effect."""
        if self.period.is_snapshot:
            return None, 1.0
        shape = self.period.shape * self.base.solved
        values = shape @ self.base.timeline.profiles.factors.values / shape.sum()
        return self._scaling(values[None]), float(shape @ shape / shape.sum())

    def measure(self, objective: str, units: Units, allowed: Floats) -> tuple[Floats, Floats]:
        """Each placement's mean objective, and how far each limit's worst step passes `allowed`."""
        timeline, period = self.base.timeline, self.period
        if period.is_snapshot:
            if period.curves:
                units = period.new_units(units.node, units.power).at(self.steps)
            flows = timeline.solve(self.steps, units, retry=False)
            value = objective_values(objective, timeline.model, flows)
            return value, timeline.limits.excess(flows) - allowed
        values, factors, positions = self._rows
        count, each, means = len(units.power), len(factors), len(self._groups)
        new = period.new_units(units.node.repeat(each, axis=0), units.power.repeat(each, axis=0))
        points = Points(
            scaling=self._scaling(np.tile(values, (count, 1))),
            units=new.giving(np.tile(factors, count)),
            positions=np.tile(positions, (count, 1)) if timeline.bands else None,
        )
        flows = timeline.evaluator.engine.solve(points, q_limits=timeline.q_limits)
        weights = np.array([len(group) for group in self._groups]) / self.base.solved.sum()
        value = objective_values(objective, timeline.model, flows).reshape(count, each)
        excess = timeline.limits.excess(flows).reshape(count, each, -1)[:, means:]
        mean = np.where(np.isfinite(value).all(axis=1), value[:, :means] @ weights, np.nan)
        return mean, (excess - allowed).max(axis=1)
