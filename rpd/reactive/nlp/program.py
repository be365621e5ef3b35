"""Solves the formulation for any choice of fixed controls."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.builder import MARGIN, OBJECTIVE, PRICE, Builder
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.inherited import InheritedRows
from rpd.reactive.nlp.interior_point import Accuracy, InteriorPoint
from rpd.reactive.nlp.ipopt import Ipopt
from rpd.reactive.nlp.local_model import LocalModel
from rpd.reactive.nlp.outage_rows import add_outage_rows
from rpd.reactive.nlp.prices import PricedRows, Prices, by_column
from rpd.reactive.nlp.sensitivity import curvature
from rpd.reactive.nlp.sides import SideRows
from rpd.reactive.nlp.whole import Iterate, Whole
from rpd.reactive.problem import DispatchProblem
from rpd.security.linear_limits import OUTAGE_PRICE, LinearLimits

LARGE_NODES = 200
"""The size above which a network counts as large. Up to it, Ipopt solves and each move of a step is
solved. Above it, our own interior-point method solves, and steps are chosen on a local model."""
CLEAR_BREACH_PU = 0.01
"""The breach after a probe above which limits count as conflicting, not just as hard to keep."""
_EXACT = Accuracy(barrier=1e-8, primal=1e-9, dual=1e-3, iterations=200)
_ROUGH = Accuracy(barrier=1e-5, primal=1e-3, dual=1e-1, iterations=200, guide_pu=0.02)
"""The accuracy while taps or banks are free, when the optimum only guides the choice of steps."""
_COLD_BARRIER, _WARM_BARRIER = 1e-2, 1e-4
_PROBING_STEPS = 50
"""The iterations of a probe: twice what a feasible relaxation takes. Fewer could give up on one."""
_MOST_PROBES = 4
"""The most probes in a row. Between two, generators are switched to or from reactive limits."""
_STRICT_PRICE = 100 * PRICE
_MOST_SWITCHES = 20
"""The most times that one solve is repeated with generators switched to or from reactive limits."""


@dataclass(frozen=True)
class LocalOptimum:
    cost: float
    """The scaled objective, with the price of any breach."""
    breach: float
    """The sum of the limits' breaches, without those that are allowed at a low price."""
    harm: float
    """The part of `breach` that is in the intact network, and that no allowance covers."""
    settings: Floats
    fixed: Floats
    """The controls that were fixed, and NaN for the others."""
    iterate: Iterate
    sides: Ints
    """The reactive limit at which each generator stands that may give way: 1, -1 or 0 for none."""

    @property
    def rank(self) -> tuple[float, float]:
        """The key by which optima are ordered: less harm is better, whatever it costs."""
        return self.harm, self.cost


class NonlinearProgram:
    """A program of one or more operating states. Its settings are the controls of each in turn."""

    @classmethod
    def of(
        cls,
        problem: DispatchProblem,
        settings: Floats,
        clock: Clock,
        linear: LinearLimits | None = None,
    ) -> "NonlinearProgram":
        large = problem.model.size > LARGE_NODES
        point = Formulation(Builder(), problem, settings, reach_present=large)
        rows = (
            np.empty(0, np.int64)
            if linear is None
            else add_outage_rows(point, linear, settings, large)
        )
        program = cls([point], clock)
        program._linear, program._linear_rows = linear, rows
        return program

    def __init__(self, points: Sequence[Formulation], clock: Clock) -> None:
        self._points, self.clock, first = points, clock, points[0]
        self.iterations = 0
        """The iterations of all solves: a measure of effort that does not depend on the machine."""
        self._linear: LinearLimits | None = None
        self._linear_rows = np.empty(0, np.int64)
        self._inherited = InheritedRows.of(first)
        self._whole = whole = Whole(first.builder)
        self._columns = whole.column[np.concatenate([point.controls for point in points])]
        self._side_rows = SideRows.joined([point.side_rows for point in points])
        self._side_rows.apply(whole, self._side_rows.start)
        self._elastic = np.isfinite(whole.price)
        self._guarding = self._elastic & (whole.price >= PRICE)
        self._guarding[self._inherited.rows] = self._guarding[first.eigenvalue_rows] = False
        self.large = first.model.size > LARGE_NODES
        self.reprice(first.problem)

        rows = whole.values(whole.start)
        self._start = Iterate(whole.start, rows, np.zeros_like(rows), np.zeros_like(whole.start))
        self.scale = self._scale(self.problem.goal.size or rows[OBJECTIVE])
        """Cost per unit of the objective, which brings the limits' multipliers near one."""
        clock.check()

    def reprice(self, problem: DispatchProblem) -> None:
        """Go over to a problem that differs only in the prices of its allowance."""
        self.problem = problem
        if problem.allowance is not None:
            self._inherited.price(self._whole, problem.allowance)
        vars(self).pop("_ipopt", None)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._whole, self.scale, self.clock)

    @cached_property
    def _interior_point(self) -> InteriorPoint:
        voltages = self._whole.column[np.concatenate([point.vm for point in self._points])]
        return InteriorPoint(self._whole, self.scale, voltages, self.clock)

    def _scale(self, objective: float) -> float:
        return len(self._points) * max(self.problem.model.size / 10, 1) / max(abs(objective), 1e-9)

    def cost_size(self, at: LocalOptimum) -> float:
        """The size of the objective as a cost, against which gains are measured."""
        return self.scale * (self.problem.goal.size or abs(at.iterate.rows[OBJECTIVE]))

    @property
    def size(self) -> int:
        return len(self._whole.start) + len(self._whole.low) + 2 * int(self._elastic.sum())

    def solve(self, fixed: Floats, near: LocalOptimum | None = None) -> LocalOptimum | None:
        """The optimum with the controls that are not NaN fixed; None if none is found."""
        point, solved = self._run(
            fixed, near, self._side_rows.start if near is None else near.sides
        )
        return self._switched(point) if solved else None

    def narrow(self, low: Floats, high: Floats) -> Floats:
        """Keep the controls in these ranges from now on. Returns the fixed values, else NaN."""
        low = np.minimum(low, high)  # a sum of steps may round to just above the largest bank
        self._whole.x_low[self._columns], self._whole.x_high[self._columns] = low, high
        return np.where(low == high, low, np.nan)

    def solve_without_harm(self, fixed: Floats) -> LocalOptimum | None:
        """As `solve`, but many limits after outages must not outweigh one of the intact network."""
        point = self.solve(fixed)
        if point is None or not (point.harm and self.large):
            return point
        with self.guarding_strictly():
            return self.solve(fixed, point) or point

    def _switched(self, point: LocalOptimum) -> LocalOptimum:
        """The optimum after switching generators to or from reactive limits while that gains."""
        for _ in range(_MOST_SWITCHES):
            sides = self._side_rows.wanted(self._whole, point.iterate, point.sides)
            if np.array_equal(sides, point.sides):
                break
            trial, solved = self._run(point.fixed, point, sides)
            if not solved or trial.cost >= point.cost:
                break
            point = trial
        return point

    def probe(self, fixed: Floats, near: LocalOptimum | None = None) -> tuple[LocalOptimum, bool]:
        """The optimum, and True; or in a large network, the point after a few steps, and False.

        Where limits conflict, the least breach takes many times longer than an optimum.
        """
        sides = self._side_rows.start if near is None else near.sides
        for _ in range(_MOST_PROBES):
            point, solved = self._run(fixed, near, sides, _PROBING_STEPS)
            near, sides = point, self._side_rows.wanted(self._whole, point.iterate, sides)
            if solved or np.array_equal(sides, point.sides):
                break
        if not solved:  # a breach need not have come to its price yet
            breach = np.maximum(-self._whole.headroom(point.iterate.rows), 0)
            return replace(point, breach=float(breach[self._counted].sum())), False
        return self._switched(point), True

    def on_steps(self, point: LocalOptimum) -> Floats:
        """The optimum's settings with taps and banks at their nearest steps and the rest solved."""
        problem = self.problem
        if problem.integer.any():
            steps = np.where(problem.integer, problem.allowed(point.settings), np.nan)
            point = self.solve(steps, point) or point
        return problem.allowed(point.settings)

    @property
    def _counted(self) -> np.ndarray:
        return self._elastic & (self._whole.price >= OUTAGE_PRICE)

    def _optimum(self, end: Iterate, fixed: Floats, sides: Ints) -> LocalOptimum:
        whole, elastic = self._whole, self._elastic
        breach = np.where(elastic, np.maximum(-whole.headroom(end.rows), 0), 0)
        if self._rough(fixed):  # its rows are not met exactly
            breach[np.abs(end.multipliers) < whole.price / 2] = 0
        cost = self.scale * end.rows[OBJECTIVE] + whole.price[elastic] @ breach[elastic]
        beyond = np.where(breach > 1.1 * MARGIN, breach - MARGIN, 0)  # the rest is rounding
        counted, harm = (float(beyond[rows].sum()) for rows in (self._counted, self._guarding))
        settings = np.where(np.isnan(fixed), end.x[self._columns], fixed)
        return LocalOptimum(float(cost), counted, harm, settings, fixed.copy(), end, sides)

    def _bounds(self, fixed: Floats) -> tuple[Floats, Floats]:
        """The variables' bounds with these controls fixed. Their admittances are made exact too."""
        # In a large network, a free control is exact at its present setting, so the start is too.
        exact = fixed.reshape(len(self._points), -1)
        exact = np.where(np.isnan(exact) & self.large, self.problem.present, exact)
        for point, row in zip(self._points, exact, strict=True):
            point.fix(row)
        low, high, held = self._whole.x_low.copy(), self._whole.x_high.copy(), ~np.isnan(fixed)
        low[self._columns[held]] = high[self._columns[held]] = fixed[held]
        return low, high

    def _rough(self, fixed: Floats) -> bool:
        return bool((self.problem.integer & np.isnan(fixed).reshape(len(self._points), -1)).any())

    def _run(
        self,
        fixed: Floats,
        near: LocalOptimum | None,
        sides: Ints,
        steps: int | None = None,
    ) -> tuple[LocalOptimum, bool]:
        start, rough = self._start if near is None else near.iterate, self._rough(fixed)
        self._side_rows.apply(self._whole, sides)
        if self.large:
            accuracy = _ROUGH if rough else _EXACT
            if steps:
                accuracy = replace(accuracy, iterations=steps, guide_pu=0.0)
            barrier = _COLD_BARRIER if near is None else _WARM_BARRIER
            found = self._interior_point.solve(start, self._bounds(fixed), barrier, accuracy)
        else:
            found = self._ipopt.solve(start, *self._bounds(fixed), warm=bool(near), rough=rough)
        self.iterations += found[2]
        return self._optimum(found[0], fixed, sides), found[1]

    def voltages(self, at: LocalOptimum) -> Complexes:
        """The complex voltages of the first state, at this optimum."""
        point = self._points[0]
        vm, va = at.iterate.x[self._whole.column[np.array([point.vm, point.va])]]
        return np.asarray(vm * np.exp(1j * va))

    def linear_excess(self, at: LocalOptimum) -> Floats:
        """How far an optimum is beyond each of the linearised limits after outages."""
        rows = self._linear_rows
        return at.iterate.rows[rows] - self._whole.high[rows] - MARGIN

    def still_broken(self, at: LocalOptimum) -> Floats:
        """For each column of the limits that is broken at present, about how far it still is."""
        return self._inherited.left(at.iterate, len(self.problem.limits.names))

    def cure_prices(self, at: LocalOptimum) -> Floats:
        """For each of those columns, the cost saved if its limit were one per unit wider."""
        return self._inherited.forces(at.iterate, len(self.problem.limits.names))

    @contextmanager
    def guarding_strictly(self) -> Iterator[None]:
        """A context in which any harm has a far higher price, in a large network."""
        prices = self._whole.price
        self._whole.price = np.where(self._guarding, _STRICT_PRICE, prices)
        try:
            yield
        finally:
            self._whole.price = prices

    def standing_at(self, sides: Ints, near: LocalOptimum) -> LocalOptimum | None:
        """The same optimum, with nodes exactly at a reactive limit: 1 upper, -1 lower, 0 none."""
        whole, (lower, upper) = self._whole, self._points[0].reactive_rows
        low, high = whole.low, whole.high
        rows = np.where(sides > 0, upper, lower)[sides != 0]
        ends = np.where(sides[sides != 0] > 0, high[rows] + MARGIN, low[rows] - MARGIN)
        whole.low, whole.high = low.copy(), high.copy()
        whole.low[rows] = whole.high[rows] = np.where(low[rows] < high[rows], ends, low[rows])
        try:
            point, solved = self._run(near.fixed, near, near.sides, _PROBING_STEPS)
        finally:
            whole.low, whole.high = low, high
        return point if solved else None

    def prices(self, at: LocalOptimum) -> Prices:
        """The shadow prices of the first state's limits, in the objective's own unit."""
        problem, iterate = self.problem, at.iterate
        parts = [(part, iterate.multipliers[part.rows]) for part in self._points[0].priced]
        # A set-point is kept within its bus's limits by the range of its control.
        held, by_node = problem.fast.effects.set_points, np.zeros(problem.model.size)
        by_node[held.node] = iterate.x_multipliers[self._columns[held.control]]
        buses = np.arange(len(problem.model.buses))
        parts.append(
            (PricedRows(problem.limits.voltage, buses, buses, 1.0), by_node[problem.model.bus_node])
        )
        prices = by_column(problem.limits, parts) / self.scale
        own = np.abs(iterate.x_multipliers[self._columns]) / self.scale
        by_outage: dict[int, Floats] = {}
        if (linear := self._linear) is not None:
            worth = np.maximum(iterate.multipliers[self._linear_rows], 0) / self.scale
            for k in np.unique(linear.outage).tolist():
                mine = linear.outage == k
                by_outage[k] = np.bincount(linear.column[mine], worth[mine]).astype(float)
        return Prices(at.settings, float(iterate.rows[OBJECTIVE]), prices, own, by_outage)

    def slope(self, at: LocalOptimum) -> Floats:
        """The derivative of the optimal cost by each fixed control."""
        return -at.iterate.x_multipliers[self._columns]

    def curvature(self, at: LocalOptimum, controls: Ints) -> Floats:
        """The second derivatives of the optimal cost by these fixed controls."""
        self._side_rows.apply(self._whole, at.sides)
        bounds, columns = self._bounds(at.fixed), self._columns[controls]
        return curvature(self._ipopt, at.iterate, bounds, columns, self.clock)

    def local_model(self, at: LocalOptimum) -> LocalModel:
        self._side_rows.apply(self._whole, at.sides)
        self._bounds(at.fixed)
        system = self._interior_point.system(at.iterate)
        fixed = ~np.isnan(at.fixed)
        return LocalModel(system, at.iterate, self._columns, self.problem.integer, fixed)
