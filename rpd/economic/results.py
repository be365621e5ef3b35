"""What economic dispatch returns."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences
from rpd.economic.system import Segment, System
from rpd.errors import listed


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CostedDispatch(Result):
    """One dispatch of a system, with the cost curves on which it lies."""

    cost: float
    """Per hour, in the currency of the coefficients."""
    lower_bound: float
    """No feasible dispatch costs less."""
    gap: float
    """(cost - lower_bound) / max(|cost|, 1)."""
    feasible: bool
    system: str
    demand_mw: float
    generation_mw: float
    loss_mw: float
    balance_error_mw: float
    """Generation less loss less demand."""
    units: pd.DataFrame
    """unit, p_mw, fuel, cost, and the range that limits and ramps leave: p_min_mw, p_max_mw."""
    segments: pd.DataFrame
    zones: pd.DataFrame


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EconomicDispatch(CostedDispatch):
    kind: ClassVar[str] = "econ"

    method: str
    optimal: bool
    """Whether the gap is at most 1e-7."""
    marginal_price: float | None = None
    """What a little more demand costs per MWh, if the dispatch is optimal and a unit can rise."""
    nodes: int
    """Boxes that the branch and bound examined."""
    runs: pd.DataFrame
    """seed, cost, gap, feasible, evaluations. The exact method has no runs."""
    statistics: dict[str, float | None]
    """Best, mean, worst and deviation of the feasible runs' costs."""
    convergence: pd.DataFrame

    @property
    def solved(self) -> bool:
        return self.feasible

    def verdict(self) -> Verdict:
        task = f"{self.system} at {self.demand_mw:.10g} MW"
        exact = "" if self.optimal or self.runs.empty else "`--method exact` finds the optimum."
        if not self.feasible:
            headline = f"NOT FEASIBLE: {self.method} found no dispatch for {task}."
            return Verdict(holds=False, headline=headline, advice=exact)
        runs = f", best of {len(self.runs)} runs" if len(self.runs) > 1 else ""
        quality = "proved optimal" if self.optimal else f"lower bound {self.lower_bound:.9g}"
        price = self.marginal_price
        margin = "" if price is None else f"The marginal price is {price:.6g} per MWh."
        return Verdict(
            holds=True,
            headline=f"{task} costs {self.cost:.9g} per hour ({self.method}{runs}): "
            f"{quality}, gap {self.gap:.1e}.",
            answer=sentences("The demand is met within all limits.", margin),
            advice=exact,
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DemandSweep(Result):
    kind: ClassVar[str] = "econ_sweep"

    system: str
    method: str
    points: pd.DataFrame
    """demand_mw, status, cost, lower_bound, gap, loss_mw, balance_error_mw, marginal_price."""
    units: pd.DataFrame
    """demand_mw, unit, p_mw, fuel, cost, for each demand that was met."""

    @property
    def solved(self) -> bool:
        return len(self.units) > 0

    def verdict(self) -> Verdict:
        demands, met = self.points["demand_mw"], self.points.dropna(subset="cost")
        task = f"{self.system} from {demands.min():.10g} to {demands.max():.10g} MW"
        if not len(met):
            return Verdict(
                holds=False, headline=f"{task}: none of the {len(demands)} demands was met."
            )
        unmet = [f"{demand:.10g}" for demand in demands.drop(met.index)]
        return Verdict(
            holds=not unmet,
            headline=f"{task}: {len(met)} of {len(demands)} demands met ({self.method}).",
            worst=f"Not met: {listed(unmet)} MW." if unmet else "",
            answer=f"They cost {met['cost'].min():.9g} to {met['cost'].max():.9g} per hour. "
            f"The largest gap is {met['gap'].max():.1e}.",
        )


def costed_fields(system: System, demand: float, p: Floats | None) -> dict[str, Any]:
    """The fields of `CostedDispatch` that follow from the outputs. Without any, figures are NaN."""
    outputs = np.full(len(system.units), math.nan) if p is None else p
    fuels = [unit.fuels[k] for unit, k in zip(system.units, system.segment(outputs), strict=True)]
    units = pd.DataFrame({"unit": [unit.name for unit in system.units], "p_mw": outputs})
    units = units.assign(
        fuel=fuels, cost=system.unit_costs(outputs), p_min_mw=system.low, p_max_mw=system.high
    )
    segments = [
        (unit.name, fuel, *segment)
        for unit in system.units
        for fuel, segment in zip(unit.fuels, unit.segments, strict=True)
    ]
    zones = [(unit.name, *zone) for unit in system.units for zone in unit.zones]
    return {
        "cost": float(system.cost(outputs)),
        "system": system.name,
        "demand_mw": demand,
        "generation_mw": float(outputs.sum()),
        "loss_mw": float(system.loss(outputs)),
        "balance_error_mw": float(system.delivered(outputs) - demand),
        "units": units.iloc[:0] if p is None else units,
        "segments": pd.DataFrame(segments, columns=["unit", "fuel", *Segment._fields]),
        "zones": pd.DataFrame(zones, columns=["unit", "zone_low_mw", "zone_high_mw"]),
    }
