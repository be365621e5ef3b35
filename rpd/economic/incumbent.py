"""The best dispatch that the exact search has found, and cheap ways to a better one."""

import math

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.economic.pieces import Pieces
from rpd.economic.system import SLACK_MW, System

_EXCHANGES_AT_ONCE = 200_000  # outputs in a round of trials; more try more moves, in more memory
_MOST_EXCHANGES = 20  # rounds; more may find a cheaper dispatch, while the bound waits
_PAIRED_CORNERS = 40  # more reach further, but try each pair less often


class BestDispatch:
    def __init__(self, system: System, demand: float) -> None:
        self.system, self.demand = system, demand
        self.p: Floats | None = None
        self.cost = math.inf

    def offer(self, points: Floats) -> None:
        """Balance each point with each single unit in turn, and keep the best dispatch."""
        system = self.system
        p = system.nearest_allowed(points)
        missing = (self.demand - system.delivered(p))[:, None]
        rates = system.delivery_rates(p)
        own = 0.0 if system.losses is None else np.diag(system.losses.b)
        discriminant = rates**2 - 4 * own * missing
        wanted = p + 2 * missing / (rates + np.sqrt(np.maximum(discriminant, 0)))
        moved = system.nearest_allowed(wanted)
        costs = system.unit_costs(p)
        totals = costs.sum(axis=1, keepdims=True) - costs + system.unit_costs(moved)
        totals[(np.abs(moved - wanted) > 2 * SLACK_MW) | (discriminant < 0)] = math.inf
        row, unit = np.unravel_index(totals.argmin(), totals.shape)
        if totals[row, unit] < self.cost:
            best = p[row].copy()
            best[unit] = moved[row, unit]
            self.p, self.cost = best, float(system.cost(best))

    def exchange(self, pieces: Pieces, price: float, clock: Clock) -> None:
        """Move one or two units to corners of their curves and balance, while that pays.

        The corners tried are those that are most profitable at `price`.
        """
        if self.p is None:
            return
        system, size = self.system, len(self.p)
        unit, output, cost = pieces.corners()
        rng = np.random.default_rng(0)  # Only spreads the trials; the result is repeatable.
        count = max(_EXCHANGES_AT_ONCE // size, 2)
        for _ in range(_MOST_EXCHANGES):
            p, before = self.p, self.cost
            earning = price * system.delivery_rates(p)[unit] * (output - p[unit])
            extra = cost - system.unit_costs(p)[unit] - earning
            extra[output == p[unit]] = math.inf
            best = np.argsort(extra)[: count // 2]
            first = np.concatenate([best, rng.choice(best[:_PAIRED_CORNERS], count)])
            second = np.concatenate([best, rng.choice(best[:_PAIRED_CORNERS], count)])
            points, rows = np.tile(p, (len(first), 1)), np.arange(len(first))
            points[rows, unit[first]] = output[first]
            points[rows, unit[second]] = output[second]
            self.offer(points)
            if self.cost > before - 1e-10 * abs(before) or clock.expired():
                return
