"""Lagrangian lower bounds for a batch of boxes of outputs.

At any price, the least of cost + price x shortfall over a box is a lower bound on the cost of
every balanced dispatch in it. That minimum splits into one small problem for each piece.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.economic.pieces import BoxPieces
from rpd.economic.system import System

_MOST_PRICES = 50  # cutting planes for a box; fewer are quicker, and leave a weaker bound
_MOST_ANCHORS = 8  # linearisations of the loss; fewer are quicker, and leave a weaker bound


class Shortfall(NamedTuple):
    """Separable quadratics that enclose demand + loss - generation, and touch it at `anchor`.

    They are `value - sum(rates d) + sum(k d^2)` for d = P - anchor, with k `under` or `over`.
    """

    anchor: Floats
    value: Floats
    rates: Floats
    under: Floats
    over: Floats

    def curvature(self, price: Floats) -> Floats:
        """The side that keeps price x shortfall an under-estimate."""
        return np.where(price[:, None] >= 0, self.under, self.over)

    def at(self, p: Floats, price: Floats) -> Floats:
        d = p - self.anchor
        return self.value + ((self.curvature(price) * d - self.rates) * d).sum(axis=1)


@dataclass
class BoxBounds:
    """The best bound found for each box, and the two dispatches between which the demand lies."""

    bound: Floats
    price: Floats
    anchor: Floats
    p: Floats
    """Axes: box; short of the demand or beyond it; unit."""
    costs: Floats
    """The under-estimated cost of each output in `p`."""
    shortfall: Floats
    reduced: Floats
    """For each piece, how much the bound rises if its unit must be on it."""

    @property
    def blend(self) -> Floats:
        """The point between the two dispatches that meets the demand."""
        short, beyond = self.shortfall.T
        share = np.clip(short / np.maximum(short - beyond, 1e-300), 0, 1)
        return self.p[:, 0] + share[:, None] * (self.p[:, 1] - self.p[:, 0])

    def take_better(self, other: "BoxBounds", box_of_piece: Ints) -> None:
        better = other.bound > self.bound
        for name in ("bound", "price", "anchor", "p", "costs", "shortfall"):
            getattr(self, name)[better] = getattr(other, name)[better]
        self.reduced = np.where(better[box_of_piece], other.reduced, self.reduced)


class ConvexRelaxation:
    def __init__(self, system: System, demand: float) -> None:
        self.system, self.demand = system, demand
        self.size = len(system.units)
        self.under = self.over = np.zeros(self.size)
        self.work = 0
        """Pieces priced so far: a measure of effort that is the same on every machine."""
        if system.losses is not None:
            # B - diag(under) and diag(over) - B are positive semidefinite, whatever B is.
            b = system.losses.b
            scale = np.maximum(np.abs(np.diag(b)), 0.01 * np.abs(b).max()) + 1e-300
            eigenvalues = np.linalg.eigvalsh(b / np.outer(np.sqrt(scale), np.sqrt(scale)))
            self.under = (eigenvalues[0] - 1e-12) * scale
            self.over = (eigenvalues[-1] + 1e-12) * scale

    def solve(
        self,
        cut: BoxPieces,
        low: Floats,
        high: Floats,
        anchor: Floats,
        cutoff: float,
        tolerance: float,
    ) -> BoxBounds:
        """Bounds to within `tolerance` of the best; work on a box may stop once past `cutoff`."""
        best = latest = self._best_price(cut, low, high, anchor, cutoff, tolerance)
        if self.system.losses is None:
            return best
        b = self.system.losses.b

        def coupling(d: Floats, price: Floats) -> Floats:
            """Its product with `d` is the priced loss that the bound misses at anchor + `d`."""
            kept = np.where(price[:, None] >= 0, self.under, self.over)
            return price[:, None] * (d @ b - kept * d)

        # The bound is concave in the anchor, and highest where the anchor is the solution.
        # Barzilai-Borwein steps move it there.
        step, previous = np.ones(len(low)), None
        for _ in range(_MOST_ANCHORS):
            residual = latest.blend - anchor
            pull = coupling(residual, latest.price)
            missed = (pull * residual).sum(axis=1)
            if ((missed <= tolerance) | (best.bound >= cutoff)).all():
                break
            if previous is not None:
                moved = step[:, None] * previous
                weighted = coupling(moved, latest.price)
                bend = (weighted * (previous - residual)).sum(axis=1)
                step = np.clip((weighted * moved).sum(axis=1) / np.maximum(bend, 1e-300), 0.01, 1)
            anchor, previous = anchor + step[:, None] * residual, residual
            latest = self._best_price(cut, low, high, anchor, cutoff, tolerance)
            best.take_better(latest, cut.slot // self.size)
        return best

    def _best_price(
        self,
        cut: BoxPieces,
        low: Floats,
        high: Floats,
        anchor: Floats,
        cutoff: float,
        tolerance: float,
    ) -> BoxBounds:
        """Maximise over the price by cutting planes: each dispatch is a line above the bound."""
        system, boxes = self.system, len(low)
        value, rates = self.demand - system.delivered(anchor), system.delivery_rates(anchor)
        model = Shortfall(anchor, value, rates, self.under, self.over)
        p = np.stack([low, high], axis=1)
        costs, shortfall = system.unit_costs(p), self.demand - system.delivered(p)
        totals = costs.sum(axis=2)
        bound, best_price = np.full(boxes, -np.inf), np.zeros(boxes)
        active = np.ones(boxes, dtype=bool)
        for _ in range(_MOST_PRICES):
            spread = shortfall[:, 0] - shortfall[:, 1]
            price = (totals[:, 1] - totals[:, 0]) / np.where(spread > 1e-11, spread, np.inf)
            ceiling = (totals + price[:, None] * shortfall).min(axis=1)
            outputs, cost, _ = self._respond(cut, model, price)
            total, missing = cost.sum(axis=1), model.at(outputs, price)
            # Rounding grows with the price, which is huge beside a jump in cost.
            rounding = 1e-14 * (np.abs(price) * abs(self.demand) + np.abs(total))
            dual = total + price * missing - rounding
            better = dual > bound
            bound[better], best_price[better] = dual[better], price[better]
            active &= (ceiling - dual > tolerance + 2 * rounding) & (bound < cutoff)
            if not active.any():
                break
            rows = np.flatnonzero(active)
            side = (missing[rows] < 0).astype(int)
            p[rows, side], costs[rows, side] = outputs[rows], cost[rows]
            totals[rows, side], shortfall[rows, side] = total[rows], missing[rows]
        reduced = self._respond(cut, model, best_price)[2]
        return BoxBounds(bound, best_price, anchor.copy(), p, costs, shortfall, reduced)

    def _respond(
        self, cut: BoxPieces, model: Shortfall, price: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each unit's most profitable output and its cost, and each piece's reduced cost."""
        self.work += cut.slot.size
        width, offset = cut.end - cut.start, cut.start - model.anchor.ravel()[cut.slot]
        earning = (price[:, None] * model.rates).ravel()[cut.slot]
        base, slope, curvature = cut.base - earning * offset, cut.slope - earning, cut.curvature
        if self.system.losses is not None:
            k = (price[:, None] * model.curvature(price)).ravel()[cut.slot]
            base, slope, curvature = base + k * offset**2, slope + 2 * k * offset, curvature + k
            # Where that is concave, the least value is at an end, so the chord does as well.
            slope, curvature = slope + np.minimum(curvature, 0) * width, np.maximum(curvature, 0)
        t = np.minimum(np.maximum(slope / (-2 * curvature - 1e-100), 0), width)
        value = base + (slope + curvature * t) * t
        least = np.full(cut.first.size, np.inf)
        np.minimum.at(least, cut.slot, value)
        reduced = value - least[cut.slot]
        ties = np.flatnonzero(reduced == 0)
        best = np.empty(cut.first.size, dtype=np.intp)
        best[cut.slot[ties]] = ties
        t = t[best]
        outputs = np.minimum(cut.start[best] + t, cut.end[best])
        cost = cut.base[best] + (cut.slope[best] + cut.curvature[best] * t) * t
        return outputs.reshape(-1, self.size), cost.reshape(-1, self.size), reduced
