"""The global optimum, by branch and bound on boxes of outputs."""

import heapq
import math
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock, StopReason
from rpd.economic.incumbent import BestDispatch
from rpd.economic.ordering import output_order
from rpd.economic.pieces import BoxPieces, Pieces
from rpd.economic.relaxation import BoxBounds, ConvexRelaxation
from rpd.economic.system import SLACK_MW, System

GAP = 1e-8
"""The relative gap at which the search stops by default."""
EFFORT = 1_000_000_000
"""Without a time limit, the search stops after pricing this many pieces, on any machine."""
BOUND_EFFORT = EFFORT // 10
"""The same, when only the bound is wanted, to compare another dispatch with."""

_BATCH_PIECES = 16_000  # Enough to hide numpy's overhead, and few enough to stay in cache.
_BATCH_OVERHEAD = 40_000  # a batch's fixed cost in pieces, so that small batches use up effort too
_EASY_BATCHES = 16  # A longer search pauses for local search, each time its length doubles.
_QUEUE_BYTES = 200e6  # beyond it the search goes depth first: less memory, a slower bound


@dataclass(frozen=True)
class ProvedOptimum:
    p: Floats | None
    """The best dispatch found, if any."""
    cost: float
    lower_bound: float
    nodes: int
    stop: Literal["gap", "effort"] | StopReason

    @property
    def impossible(self) -> bool:
        """Whether it is proved that no dispatch exists."""
        return self.p is None and self.stop == "gap"


def relative_gap(cost: float, lower_bound: float) -> float:
    return max(cost - lower_bound, 0.0) / max(abs(cost), 1.0)


def solve_exact(
    system: System,
    demand: float,
    *,
    gap: float = GAP,
    clock: Clock | None = None,
    effort: float = EFFORT,
) -> ProvedOptimum:
    """Search until the gap closes or a limit is met. A deadline replaces `effort`."""
    tree, clock = _Tree(system, demand, gap), clock or Clock()
    bound, spent = -math.inf, False
    with clock.stopping(lambda: tree.best.p is not None):
        for batch in count(1):
            tree.step()
            bound = tree.lower_bound
            if not tree.open:
                break
            if batch >= _EASY_BATCHES and batch.bit_count() == 1:
                tree.best.exchange(tree.pieces, tree.price, clock)
            progress.report("Branch and bound", tree.nodes)
            spent = clock.left is None and tree.relaxation.work + batch * _BATCH_OVERHEAD > effort
            if spent or clock.expired():
                break
        tree.polish()
    stop = clock.stop_reason or ("effort" if spent else "gap")
    return ProvedOptimum(tree.best.p, tree.best.cost, min(bound, tree.best.cost), tree.nodes, stop)


class _Tree:
    """The open boxes and the best dispatch. A box has three rows: low, high and the loss anchor."""

    def __init__(self, system: System, demand: float, gap: float) -> None:
        self.system, self.demand, self.gap = system, demand, gap
        self.pieces = Pieces(system)
        self.relaxation = ConvexRelaxation(system, demand)
        self.above = output_order(system)
        self.merit = np.argsort(self.above.sum(axis=0), kind="stable")
        self.best = BestDispatch(system, demand)
        self.price = 0.0
        """The price at the root."""
        self.nodes = 0
        self._closed_bound = math.inf
        self._batch = 1
        self._serial = count()
        self._queue: list[tuple[float, int, Floats]] = []
        self._stack: list[tuple[float, int, Floats]] = []
        root = np.array([[system.low, system.high, (system.low + system.high) / 2]])
        self._add(root, np.array([-math.inf]))

    @property
    def open(self) -> bool:
        return bool(self._queue or self._stack)

    @property
    def lower_bound(self) -> float:
        return min([self._closed_bound, *(node[0] for node in self._queue[:1] + self._stack)])

    @property
    def cutoff(self) -> float:
        """A box whose bound reaches this cannot improve the best cost by more than the gap."""
        if self.best.p is None:
            return math.inf
        return self.best.cost - self.gap * max(abs(self.best.cost), 1)

    def step(self) -> None:
        """Bound a batch of boxes, and split those that may hold a better dispatch."""
        nodes = self._take()
        if not nodes:
            return
        self.nodes += len(nodes)
        boxes = np.array([node[2] for node in nodes])
        low, high, anchor = boxes.transpose(1, 0, 2)
        cut = self.pieces.cut(low, high)
        self._batch = max(1, _BATCH_PIECES * len(nodes) // cut.slot.size)
        typical = float(self.system.cost(anchor[0])) if self.best.p is None else self.best.cost
        tolerance = self.gap * max(abs(typical), 1) / 10
        relaxed = self.relaxation.solve(cut, low, high, anchor, self.cutoff, tolerance)
        if self.nodes == 1:
            self.price = float(relaxed.price[0])
        bound = np.maximum(relaxed.bound, [node[0] for node in nodes])
        point, underestimate = self._fill(relaxed)
        if (hopeful := bound < self.cutoff).any():
            self.best.offer(np.concatenate([point[hopeful], relaxed.blend[hopeful]]))
        boxes[:, 0], boxes[:, 1] = self._tighten(cut, relaxed)
        boxes[:, 2] = relaxed.anchor
        unit, at = self._choose_split(boxes, relaxed, point, underestimate)
        rows = np.arange(len(boxes))
        split = (bound < self.cutoff) & (boxes[rows, 0, unit] < at) & (at < boxes[rows, 1, unit])
        # Tightening may leave a single point, with nothing to split.
        if (points := (bound < self.cutoff) & ~split).any():
            self.best.offer(boxes[points, 0])
            bound[points] = np.maximum(bound[points], self.system.cost(boxes[points, 0]))
        self._closed_bound = min(self._closed_bound, bound[~split].min(initial=math.inf))
        self._split(boxes[split], unit[split], at[split, None], bound[split])

    def polish(self) -> None:
        """Settle outputs that lie on convex pieces, where cost is too flat for the gap to do so."""
        for _ in range(3):
            if self.best.p is None:
                return
            p = self.best.p[None]
            # An output just above a breakpoint lies between two pieces, which come reversed.
            first, last = np.sort(self.pieces.within(p, p), axis=0)
            low, high = self.pieces.start[first], self.pieces.end[last]
            cut = self.pieces.cut(low, high)
            self.best.offer(self.relaxation.solve(cut, low, high, p, math.inf, 0.0).blend)

    def _take(self) -> list[tuple[float, int, Floats]]:
        """The boxes with the lowest bounds; the newest ones while the queue is full."""
        nodes: list[tuple[float, int, Floats]] = []
        cutoff = self.cutoff
        while self.open and len(nodes) < self._batch:
            node = self._stack.pop() if self._stack else heapq.heappop(self._queue)
            if node[0] < cutoff:
                nodes.append(node)
            else:
                self._closed_bound = min(self._closed_bound, node[0])
        return nodes

    def _add(self, boxes: Floats, bounds: Floats) -> None:
        low, high = self.pieces.shrink(boxes[:, 0], boxes[:, 1])
        boxes = np.stack([low, high, np.clip(boxes[:, 2], low, high)], axis=1)
        possible = (
            (low <= high).all(axis=1)
            & (self.system.delivered(low) <= self.demand + SLACK_MW)
            & (self.system.delivered(high) >= self.demand - SLACK_MW)
        )
        for box, bound in zip(boxes[possible], bounds[possible].tolist(), strict=True):
            node = (bound, -next(self._serial), box.copy())
            if len(self._queue) * (box.nbytes + 300) < _QUEUE_BYTES:
                heapq.heappush(self._queue, node)
            else:
                self._stack.append(node)

    def _fill(self, relaxed: BoxBounds) -> tuple[Floats, Floats]:
        """Go from the short dispatch towards the other, unit by unit, until the demand is met.

        At most one unit ends up part of the way, so only its cost is far from its under-estimate.
        """
        short, move = relaxed.p[:, 0], relaxed.p[:, 1] - relaxed.p[:, 0]
        rates = self.system.delivery_rates(relaxed.anchor)
        gain = (np.abs(move) * rates)[:, self.merit]
        needed = (np.abs(relaxed.blend - short) * rates).sum(axis=1, keepdims=True)
        share = np.empty(move.shape)
        share[:, self.merit] = np.clip(needed - gain.cumsum(axis=1) + gain, 0, gain) / (
            gain + 1e-300
        )
        costs = relaxed.costs
        return short + share * move, costs[:, 0] + share * (costs[:, 1] - costs[:, 0])

    def _tighten(self, cut: BoxPieces, relaxed: BoxBounds) -> tuple[Floats, Floats]:
        """The boxes without the outer pieces on which no dispatch can beat the best one."""
        room = np.maximum(self.best.cost - relaxed.bound, 0)
        kept = relaxed.reduced <= room[cut.slot // self.relaxation.size]
        low = np.minimum.reduceat(np.where(kept, cut.start, math.inf), cut.first)
        high = np.maximum.reduceat(np.where(kept, cut.end, -math.inf), cut.first)
        return low.reshape(len(room), -1), high.reshape(len(room), -1)

    def _choose_split(
        self, boxes: Floats, relaxed: BoxBounds, point: Floats, underestimate: Floats
    ) -> tuple[Ints, Floats]:
        """In each box, the unit that the relaxation describes worst, and where to split it."""
        system = self.system
        low, high = boxes[:, 0], boxes[:, 1]
        width = high - low
        error = np.maximum(system.unit_costs(point) - underestimate, 0)
        error[np.abs(system.nearest_allowed(point) - point) > SLACK_MW] = math.inf
        margin = np.full(point.shape, 1e-3)
        if system.losses is not None:
            # Either end of a unit's jump may be far from the anchor, though their blend is not.
            d = np.abs(relaxed.p - relaxed.anchor[:, None]).max(axis=1)
            spread = self.relaxation.over - self.relaxation.under
            missed = (np.abs(relaxed.price)[:, None] + 1e-6) * spread * d * np.minimum(d, width)
            margin[missed > error] = 0.2
            error = error + missed
        score = np.where(width > 1e-11 * (1 + np.abs(high)), error + 1e-15 * width, -1)
        unit = score.argmax(axis=1)
        at = np.clip(point, low + margin * width, high - margin * width)
        rows = np.arange(len(boxes))
        return unit, np.where(score[rows, unit] < 0, math.nan, at[rows, unit])

    def _split(self, boxes: Floats, unit: Ints, at: Floats, bound: Floats) -> None:
        """A cap on a unit holds for those ordered below it, and a floor for those above it."""
        lower, upper = boxes.copy(), boxes.copy()
        lower[:, 1] = np.where(self.above[unit], np.minimum(boxes[:, 1], at), boxes[:, 1])
        upper[:, 0] = np.where(self.above.T[unit], np.maximum(boxes[:, 0], at), boxes[:, 0])
        self._add(np.concatenate([lower, upper]), np.tile(bound, 2))
