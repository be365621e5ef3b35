"""How good a placement is: its objective, and how it stands against the limits."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.dg.baseline import Baseline, deviation_percent
from rpd.dg.sizes import Sizes
from rpd.errors import InputError
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows, Model
from rpd.flow.points import Points, Units
from rpd.stability.eigen import critical_eigenvalues

OBJECTIVES = ("loss", "deviation", "stability")
PENALTY = 100.0
"""The merit of leaving the existing violations as they are, against an objective of about 1.
More puts limits further ahead of the objective, and makes sizing worse conditioned."""
_SLACK_PU = 0.3 * TOLERANCE_PU  # keeps a limit that the baseline sits on from failing by rounding
_RELIEF = 0.1  # a violation is within DG's reach if one unit can remove this share of it


def objective_values(objective: str, model: Model, flows: Flows) -> Floats:
    """Smaller is better."""
    if objective == "loss":
        return flows.loss_mw
    if objective == "deviation":
        return deviation_percent(model, flows)
    return -critical_eigenvalues(model, flows)


def check_objective(objective: str, baseline: Baseline) -> None:
    if objective != "stability":
        return
    baseline.evaluator.require_model("the stability objective")
    if not baseline.is_fast:
        raise InputError("engine: the stability objective needs the fast evaluator. Use 'auto'.")
    value = critical_eigenvalues(baseline.model, baseline.flows)[0]
    if not value > 0:
        cause = "no bus's voltage is free to move"
        if np.isfinite(value):
            cause = f"the eigenvalue nearest zero is negative ({value:.4g}); see 'rpd modal'"
        raise InputError(
            f"objective: stability cannot be raised, because {cause}. Choose loss or deviation."
        )


@dataclass(frozen=True)
class Placement:
    sites: Ints
    """Positions in the list of candidates."""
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
    """Scores placements. The columns of `allowed` and `to_cure` are those of `Limits.excess`."""

    baseline: Baseline
    objective: str
    sizes: Sizes
    nodes: Ints
    """Of the candidates."""
    unit: float
    """The size of the objective without DG."""
    before: Floats
    """The excess without DG."""
    allowed: Floats
    """Zero, except for violations that DG cannot cure: those may stay, but not grow."""
    to_cure: Floats
    """The size of each violation that DG is to cure; otherwise zero."""

    @classmethod
    def of(cls, baseline: Baseline, objective: str, sizes: Sizes, nodes: Ints) -> "Scorer":
        unit = abs(float(objective_values(objective, baseline.model, baseline.flows)[0]))
        excess = baseline.limits.excess(baseline.flows)[0]
        nothing = np.zeros(len(excess))
        plain = cls(baseline, objective, sizes, nodes, max(unit, 1e-9), excess, nothing, nothing)
        return plain.weighing_violations()

    def weighing_violations(self) -> Self:
        """With those that DG is to cure, and those that may stay."""
        excess, curable = self.before, self._curable(self.before)
        return replace(
            self,
            allowed=np.where(curable, 0, np.fmax(excess + _SLACK_PU, 0)),
            to_cure=np.where(curable, np.fmax(excess, 1e-3), 0),
        )

    @property
    def flows_each(self) -> int:
        """How many power flows one point takes."""
        return 1

    @property
    def output(self) -> float:
        """The share of their size that units have in `typical`."""
        return 1.0

    def typical(self, units: Units) -> Points:
        """One point at which these units change the loss as they do in the objective."""
        return Points(units=units)

    def _curable(self, excess: Floats) -> Bools:
        """Generation is no cure for overvoltage. For the rest, try a unit at each candidate."""
        curable = (excess > TOLERANCE_PU) & (self.baseline.limits.names != "max_vm_pu")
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
        return max(self.baseline.batch_size // self.flows_each, 1)

    @property
    def overloads(self) -> Bools:
        """The ratings among the violations that DG is to cure."""
        return (self.baseline.limits.names == "max_loading_percent") & (self.to_cure > 0)

    def sparing_overloads(self) -> Self:
        """The same, but those need only not grow.

        Where they cannot be cured, the attempt spends every unit on them and none on the objective.
        """
        excess, spared = self.before, self.overloads
        allowed = np.where(spared, excess + _SLACK_PU, self.allowed)
        return replace(self, allowed=allowed, to_cure=np.where(spared, 0, self.to_cure))

    def screen(self) -> "Scorer":
        """A scorer that is quick, to pick what is worth pandapower's time where that is needed."""
        baseline = self.baseline
        if baseline.is_fast:
            return self
        evaluator = replace(baseline.evaluator, engine=baseline.evaluator.fast)
        flows = evaluator.engine.solve(Points(), q_limits=baseline.q_limits)
        if not flows.converged[0]:
            return self
        with np.errstate(invalid="ignore"):  # limits that are ignored are infinitely far
            offset = baseline.limits.excess(flows)[0] - baseline.limits.excess(baseline.flows)[0]
        allowed = self.allowed + np.nan_to_num(offset)
        quick = replace(baseline, evaluator=evaluator, flows=flows)
        return replace(self, baseline=quick, allowed=allowed)

    def units(self, sites: Ints, x: Floats) -> Units:
        power = self.sizes.power(x)
        node, power = np.broadcast_arrays(self.nodes[sites], power)
        return Units(node, power)

    def measure(self, sites: Ints, x: Floats) -> tuple[Floats, Floats]:
        """Each point's relative objective, and its excess over what each limit allows."""
        baseline = self.baseline
        flows = baseline.solve(self.units(sites, x))
        value = objective_values(self.objective, baseline.model, flows) / self.unit
        return value, baseline.limits.excess(flows) - self.allowed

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
        """`merit` of any number of points."""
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
