"""Economic dispatch as a problem for population methods, and which demands it can meet."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.economic.exact import EFFORT, GAP, ProvedOptimum, solve_exact
from rpd.economic.system import SLACK_MW, Interval, System, merged
from rpd.errors import InputError, check_number
from rpd.optimize.problem import Problem

_MOST_INTERVALS = 10_000  # beyond this, the search finds a gap sooner than a list of them would


class DemandInGap(InputError):
    """The demand is within the system's range, but its prohibited zones rule it out."""


@dataclass(frozen=True)
class EconomicProblem:
    """A candidate is a row of outputs in MW, which `decode` turns into a balanced dispatch."""

    system: System
    demand: float

    @property
    def problem(self) -> Problem:
        """Its objective is the cost of the decoded candidate."""
        low, high = self.system.low, self.system.high
        return Problem(self.score, low, high, equalities=self.unbalanced, repair=self.repair)

    def decode(self, x: Floats) -> Floats:
        """Allowed outputs, which balance unless the chosen sides of the zones forbid it."""
        system = self.system
        p = self._balance(x, system.low, system.high)
        if system.has_zones:
            p = self._balance(system.nearest_allowed(p), *system.nearest_interval(p))
        return p

    def repair(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Balance each row by single units in random order, each going as far as it must or can.

        Unlike `decode`, this leaves most units where they are, such as on their valve points.
        """
        system, p = self.system, x.copy()
        rows = np.arange(len(p))
        for units in rng.random(p.shape).argsort(axis=1).T:
            if (np.abs(system.delivered(p) - self.demand) <= SLACK_MW).all():
                break
            low, high = p.copy(), p.copy()
            low[rows, units], high[rows, units] = system.low[units], system.high[units]
            p = self._balance(p, low, high)
        return self.decode(p) if system.has_zones else p

    def score(self, x: Floats) -> tuple[Floats, Floats]:
        """The cost of each decoded candidate, and its imbalance in MW if it has one."""
        p = self.decode(x)
        imbalance = np.abs(self.system.delivered(p) - self.demand)
        return self.system.cost(p), imbalance * (imbalance > 10 * SLACK_MW)

    def unbalanced(self, x: Floats) -> tuple[Floats, Floats]:
        """The cost and the surplus of each candidate as it stands, once out of the zones."""
        p = self.system.nearest_allowed(x) if self.system.has_zones else x
        return self.system.cost(p), self.system.delivered(p) - self.demand

    def optimum(
        self, *, gap: float = GAP, clock: Clock | None = None, effort: float = EFFORT
    ) -> ProvedOptimum:
        """The exact search, which refuses a demand that it proves impossible."""
        cause = (
            f"demand: {self.demand:.10g} MW falls in a gap that the prohibited zones of "
            f"{self.system.name} leave."
        )
        for (_, below), (above, _) in pairwise(_possible_totals(self.system)):
            if below + SLACK_MW < self.demand < above - SLACK_MW:
                raise DemandInGap(
                    f"{cause} The nearest that can be met are {below:.10g} and {above:.10g} MW."
                )
        found = solve_exact(self.system, self.demand, gap=gap, clock=clock, effort=effort)
        if found.impossible:
            raise DemandInGap(f"{cause} Change the demand or the zones.")
        return found

    def _balance(self, p: Floats, low: Floats, high: Floats) -> Floats:
        """Move all units the same share of the way to their limits, until the demand is met."""
        system = self.system
        missing = self.demand - system.delivered(p)
        way = np.where(missing[..., None] > 0, high, low) - p
        if system.losses is None:
            gain = np.abs(way.sum(axis=-1))
        else:
            # The mean slope up to the first root of slope t - bend t^2 = missing.
            slope = (system.delivery_rates(p) * way).sum(axis=-1)
            bend = (way @ system.losses.b * way).sum(axis=-1)
            gain = (np.abs(slope) + np.sqrt(np.maximum(slope**2 - 4 * bend * missing, 0))) / 2
        share = np.abs(missing) / np.maximum(gain, 1e-100)
        return np.minimum(np.maximum(p + share[..., None] * way, low), high)


def formulate(system: System, demand: float | None = None) -> EconomicProblem:
    """The dispatch of `demand`, or of the system's usual one, checked against its range."""
    demand = demand_or_usual(system, demand)
    least, most = system.delivered(system.low), system.delivered(system.high)
    if not least - SLACK_MW <= demand <= most + SLACK_MW:
        ramped = any(np.isfinite(unit.reach).any() for unit in system.units)
        limits = " within the ramp limits" if ramped else ""
        if system.losses is not None:
            limits += " after losses"
        raise InputError(
            f"demand: {demand:.10g} MW is outside what {system.name} can deliver{limits}. "
            f"Give a demand from {least:.10g} to {most:.10g} MW."
        )
    return EconomicProblem(system, demand)


def demand_or_usual(system: System, demand: float | None) -> float:
    demand = system.usual_demand_mw if demand is None else demand
    if demand is None:
        raise InputError(f"demand: none is given for {system.name}. Give it in MW (--demand).")
    check_number("demand", demand)
    return float(demand)


def _possible_totals(system: System) -> list[Interval]:
    """The demands that can be met. With losses or too many intervals, none are listed."""
    totals: list[Interval] = [(0.0, 0.0)]
    for unit in system.units:
        if system.losses is not None or len(totals) > _MOST_INTERVALS:
            return []
        totals = merged((a + low, b + high) for a, b in totals for low, high in unit.allowed)
    return totals
