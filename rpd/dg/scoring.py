"""How good a placement is: its objective, and how it stands against the limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.dg.period.guide import Guide, objective_values
from rpd.dg.sizes import Sizes
from rpd.errors import InputError
from rpd.flow.points import Points, Units
from rpd.stability.eigen import critical_eigenvalues
from rpd.timeseries.timeline import Timeline

OBJECTIVES = ("loss", "deviation", "stability")
PENALTY = 100.0
"""The merit of leaving the existing violations as they are, against an objective of about 1.
More puts limits further ahead of the objective, and makes sizing worse conditioned."""
_RELIEF = 0.1  # a violation is within DG's reach if one unit can remove this share of it


def check_objective(objective: str, timeline: Timeline) -> None:
    """Refuse the stability objective where the network has no eigenvalue to raise."""
    if objective != "stability":
        return
    timeline.evaluator.require_model("the stability objective")
    if not timeline.is_fast:
        raise InputError("engine: the stability objective needs the fast evaluator. Use 'auto'.")
    value = critical_eigenvalues(timeline.model, timeline.as_set)[0]
    if not value > 0:
        cause = "no bus's voltage is free to move"
        if np.isfinite(value):
            cause = f"the eigenvalue nearest zero is negative ({value:.4g}); see 'rpd modal'"
        raise InputError(
            f"objective: stability cannot be raised, because {cause}. Choose loss or deviation."
        )


@dataclass(frozen=True)
class Placement:
    """The buses and sizes of the units, with their score."""

    sites: Ints
    """The units' places in the list of candidates."""
    x: Floats
    merit: float
    violation: float
    limited: bool = False
    """Whether a limit of the network holds the sizes back."""

    @property
    def key(self) -> frozenset[int]:
        return frozenset(self.sites.tolist())

    @property
    def rank(self) -> tuple[bool, float]:
        """A sort key: best first."""
        return self.violation > 0, self.merit


@dataclass(frozen=True)
class Scorer:
    """Scores placements on the steps of a guide. Limits are the columns of `Limits.excess`."""

    guide: Guide
    objective: str
    sizes: Sizes
    nodes: Ints
    """The nodes of the candidates."""
    unit: float
    """The size of the objective without DG."""
    to_cure: Floats
    """The size of each violation that DG is to cure. The others may stay, but not grow."""
    offset: float = 0.0
    """The mean loss that the guide's steps do not show. The units hardly change it."""

    @classmethod
    def of(cls, guide: Guide, objective: str, sizes: Sizes, nodes: Ints) -> "Scorer":
        """A scorer that has the units cure every violation that one of them can relieve."""
        base, offset = guide.base, 0.0
        if guide.period.is_snapshot:
            unit = objective_values(objective, base.timeline.model, base.timeline.as_set)[0]
        else:
            unit, idle = np.nanmean(base.total.loss_mw), Units(nodes[None, :1], np.array([[0j]]))
            offset = float(unit - guide.measure(objective, idle, np.zeros(1))[0][0])
        scorer = cls(guide, objective, sizes, nodes, max(abs(unit), 1e-9), base.violated, offset)
        curable = scorer._curable(base.violated)
        return replace(scorer, to_cure=np.where(curable, np.fmax(base.violated, 1e-3), 0))

    @property
    def timeline(self) -> Timeline:
        return self.guide.base.timeline

    @cached_property
    def allowed(self) -> Floats:
        """The excess that units may leave of each limit, at each of the guide's true steps."""
        return self.guide.base.allowed[self.guide.steps].toarray() * (self.to_cure == 0)

    def _curable(self, excess: Floats) -> Bools:
        """The violations that a unit at some candidate relieves. No overvoltage is among them."""
        curable = (excess > 0) & (self.timeline.limits.names != "max_vm_pu")
        if not curable.any():
            return curable
        probe = replace(self.screen(), objective="loss")
        sites, chunk = np.arange(len(self.nodes))[:, None], self._chunk
        start = least = probe.measure(sites[:1], np.zeros((1, 1, len(self.sizes.axes))))[1][0]
        for axis in np.eye(len(self.sizes.axes)):
            for size in self.sizes.reach * np.array([0.002, 0.02, 0.2]):
                for first in range(0, len(sites), chunk):
                    after = probe.measure(sites[first : first + chunk], size * axis[None, None])[1]
                    least = np.fmin(least, np.fmin.reduce(after))
        return curable & (least < start - _RELIEF * excess.clip(0, 0.1))

    @property
    def _chunk(self) -> int:
        return max(self.guide.period.batch_size // self.guide.flows_each, 1)

    @property
    def dispensable(self) -> Bools:
        """The cures that are given up if no placement achieves them all.

        The attempt would spend every unit on them and none on the objective. At a snapshot these
        are the overloads. Over profiles they are all, as a unit may be idle when it is needed.
        """
        is_rating = self.timeline.limits.names == "max_loading_percent"
        return (self.to_cure > 0) & (is_rating | (not self.guide.period.is_snapshot))

    def relaxed(self) -> "Scorer":
        """This scorer without the dispensable cures. Those violations need only not grow."""
        return replace(self, to_cure=np.where(self.dispensable, 0, self.to_cure))

    def screen(self) -> "Scorer":
        """A scorer that is quick, to pick what is worth pandapower's time where that is needed."""
        timeline, evaluator = self.timeline, self.timeline.evaluator
        if timeline.is_fast:
            return self
        flows, limits = evaluator.fast.solve(Points(), q_limits=timeline.q_limits), timeline.limits
        if not flows.converged[0]:
            return self
        with np.errstate(invalid="ignore"):  # limits that are ignored are infinitely far
            error = np.nan_to_num(limits.excess(flows)[0] - limits.excess(timeline.as_set)[0])
        fast = replace(evaluator, engine=evaluator.fast)
        timeline = replace(timeline, evaluator=fast, limits=limits.widened(error))
        base = replace(self.guide.base, timeline=timeline)
        return replace(self, guide=replace(self.guide, base=base))

    def units(self, sites: Ints, x: Floats) -> Units:
        power = self.sizes.power(x)
        node, power = np.broadcast_arrays(self.nodes[sites], power)
        return Units(node, power)

    def measure(self, sites: Ints, x: Floats) -> tuple[Floats, Floats]:
        """Each point's relative objective, and its excess over what each limit allows."""
        value, over = self.guide.measure(self.objective, self.units(sites, x), self.allowed)
        return (value + self.offset) / self.unit, over

    def violation(self, over: Floats) -> Floats:
        """The largest share of a violation that is left uncured, plus all that are new."""
        over, old = np.fmax(over, 0), self.to_cure > 0
        left = (over[:, old] / self.to_cure[old]).max(axis=1, initial=0)
        return left + PENALTY * (over @ ~old)

    def merit(self, value: Floats, over: Floats) -> tuple[Floats, Floats]:
        """The penalised objective and the violation; infinite where there is no solution."""
        violation = np.where(np.isfinite(value), self.violation(over), np.inf)
        return np.nan_to_num(value) + PENALTY * violation, violation

    def score(self, sites: Ints, x: Floats) -> tuple[Floats, Floats]:
        """The merit and the violation of any number of points, solved in batches."""
        sites, chunk = np.broadcast_to(sites, x.shape[:2]), self._chunk
        parts = [
            self.merit(*self.measure(sites[first : first + chunk], x[first : first + chunk]))
            for first in range(0, len(x), chunk)
        ]
        merit, violation = np.hstack(parts)
        return merit, violation

    def best(self, sites: Ints, x: Floats) -> Placement:
        """The best of these points."""
        merit, violation = self.score(sites, x)
        i = np.lexsort((merit, violation > 0))[0]
        chosen = np.broadcast_to(sites, x.shape[:2])[i]
        return Placement(chosen.copy(), x[i].copy(), float(merit[i]), float(violation[i]))
