"""Solves the formulation with Ipopt, for any choice of fixed controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from rpd.core import signals
from rpd.core.arrays import Complexes, Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.builder import MARGIN, OBJECTIVE, Builder
from rpd.reactive.nlp.cuts import OUTAGE_PRICE, Cuts
from rpd.reactive.nlp.formulas import squared_distance
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.prices import PricedRows, Prices, by_column
from rpd.reactive.nlp.sensitivity import LocalModel, curvature
from rpd.reactive.nlp.working_set import Iterate, Whole, WorkingSet
from rpd.reactive.problem import DispatchProblem

_QUIET = {"print_level": 0, "sb": "yes", "mumps_pivot_order": 0, "min_refinement_steps": 0}
_COLD = {"tol": 1e-8, "constr_viol_tol": 1e-9, "bound_relax_factor": 0, "max_iter": 300}
_WARM = {
    "max_iter": 100,
    "warm_start_init_point": "yes",
}
_PUSHES = ("warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push")
# A start close to the limits suits the move of a step or two; one further in suits hundreds.
_SMALL_MOVE = {"mu_init": 1e-5, **dict.fromkeys(_PUSHES, 1e-5)}
_LARGE_MOVE = {"mu_init": 1e-4, **dict.fromkeys(_PUSHES, 1e-3), "max_iter": 200}
# While steps are free, the optimum only guides the rounding. Where the loss is not convex in the
# taps, Ipopt would creep on for hundreds of iterations for nothing.
_ROUGH = {
    "acceptable_iter": 6,
    "acceptable_tol": 1e-1,
    "acceptable_constr_viol_tol": 1e-1,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_obj_change_tol": 5e-5,
}
LARGE_NODES = 200
"""Up to here solves are cheap: every limit has a slack, and steps are searched by solving. Above,
limits get slacks only where they are needed, and steps are searched on a model."""
_WATCHED_PU, _SOFT_PU = 0.25, 1e-3
"""A lazy limit this near is watched, and any this near is soft. More saves repeats, at a cost."""
CLEAR_BREACH_PU = 0.01
"""What a probe must leave for limits to count as conflicting, and not just as hard to keep."""
_LINEAR_REACH = 30.0
"""How much further than a voltage an injection may move, in per unit, before a cut misleads."""
_PROBING_STEPS = 70
"""Twice what a relaxation takes where its limits can be kept. Fewer could give up on one."""


@dataclass(frozen=True)
class LocalOptimum:
    cost: float
    """The scaled objective, with the price of any breach."""
    breach: float
    """The sum of those that are not conceded at a low price."""
    settings: Floats
    fixed: Floats
    """The controls that were fixed, and NaN for the others."""
    iterate: Iterate


class _Watchdog(ca.Callback):
    """Ends a solve between two iterations when the clock says so."""

    def __init__(self, clock: Clock) -> None:
        ca.Callback.__init__(self)
        self._clock = clock
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(signals.pending() or self._clock.expired())]


class NonlinearProgram:
    """Its settings are the controls of each of `points` in turn.

    Ipopt gets a working set, which grows until its optimum is that of the whole program.
    """

    @classmethod
    def of(
        cls, problem: DispatchProblem, settings: Floats, clock: Clock, cuts: Cuts | None = None
    ) -> "NonlinearProgram":
        point = Formulation(Builder(), problem, settings)
        rows = np.empty(0, np.int64)
        if cuts is not None:
            rows = point.builder.limit(len(cuts.most), -np.inf, cuts.most, cuts.price)
            slopes = cuts.slopes.tocoo()
            point.builder.add(rows[slopes.row], point.controls[slopes.col], slopes.data)
            held = point.builder.evaluate(squared_distance, 1, [point.controls], settings[:, None])
            damping = np.where(problem.integer, 0, cuts.damping)
            if problem.units is not None:
                damping /= np.where(problem.units == 1, 1, _LINEAR_REACH * problem.units) ** 2
            point.builder.add(OBJECTIVE, held.outputs[:, 0], damping)
        program = cls([point], clock)
        program._cuts, program._cut_rows = cuts, rows
        return program

    def __init__(self, points: Sequence[Formulation], clock: Clock) -> None:
        self.problem, self._points, self._clock = points[0].problem, points, clock
        self.iterations = 0
        """Ipopt's, over all solves: a measure of effort that does not depend on the machine."""
        self.failures = 0
        """The solves that found no optimum."""
        self._cuts: Cuts | None = None
        self._cut_rows = np.empty(0, np.int64)
        self._whole = whole = Whole(points[0].builder)
        self._columns = whole.column[np.concatenate([point.controls for point in points])]
        rows, nodes = whole.functions.values(whole.start), self.problem.model.size
        self._start = Iterate(whole.start, rows, np.zeros_like(rows), np.zeros_like(whole.start))
        self.scale = self._scale(self.problem.goal.size or rows[OBJECTIVE])
        """Cost per unit of the objective, which brings the limits' multipliers near one."""
        self._watchdog = _Watchdog(clock)
        self._elastic = np.isfinite(whole.price)
        self.large = nodes > LARGE_NODES
        room = whole.room(rows) if self.large else np.full(len(rows), -1)
        self._watched = ~whole.lazy | (room < _WATCHED_PU)
        self._soft = self._elastic & ((room < 0) | (whole.price <= OUTAGE_PRICE))
        self._rebuild()
        clock.check()

    def _rebuild(self) -> None:
        self._working = WorkingSet(self._whole, self.scale, self._watched, self._soft)

    def _scale(self, objective: float) -> float:
        return len(self._points) * max(self.problem.model.size / 10, 1) / max(abs(objective), 1e-9)

    @property
    def size(self) -> int:
        return len(self._whole.start) + len(self._whole.low) + 2 * int(self._elastic.sum())

    def _regrow(self, rows: Floats, *, everywhere: bool = False) -> bool:
        """Take in the limits that are near at these values, and say whether any is new."""
        room = self._whole.room(rows)
        watched = self._watched | (room < _WATCHED_PU)
        soft = self._soft | (self._elastic & watched & ((room < _SOFT_PU) | everywhere))
        if np.array_equal([watched, soft], [self._watched, self._soft]):
            return False
        self._watched, self._soft = watched, soft
        self._rebuild()
        return True

    def soften(self, near: LocalOptimum) -> None:
        """Let every limit that is watched be breached from now on."""
        self._regrow(near.iterate.rows, everywhere=True)

    def solve(self, fixed: Floats, near: LocalOptimum | None = None) -> LocalOptimum | None:
        """The optimum with the controls that are not NaN fixed; None if Ipopt finds none."""
        start = self._start if near is None else near.iterate
        if near is not None:  # the new steps may breach the limits that bind
            self._regrow(start.rows)
        warm = near is not None
        while True:
            end, solved = self._run(start, fixed, warm=warm)
            if not solved:
                if not self._regrow(start.rows, everywhere=True):
                    self.failures += 1
                    return None
                continue
            optimum = self._optimum(end, fixed)
            if self.is_complete(optimum) or not self._regrow(end.rows):
                return optimum
            start, warm = end, True

    def on_steps(self, point: LocalOptimum) -> Floats:
        """Its settings with the taps on their nearest steps, and all else made up for it."""
        problem = self.problem
        if problem.integer.any():
            steps = np.where(problem.integer, problem.nearest(point.settings), np.nan)
            point = self.solve(steps, point) or point
        return problem.nearest(point.settings)

    def probe(self) -> tuple[LocalOptimum, bool]:
        """A few steps towards the optimum of the first working set, and whether they reach it.

        Where limits conflict, the least breach takes Ipopt many times longer than an optimum.
        """
        free = np.full(len(self._columns), np.nan)
        end, solved = self._run(self._start, free, warm=False, most_steps=_PROBING_STEPS)
        point = self._optimum(end, free)
        if not solved:  # a breach need not have come to its price yet
            point = replace(point, breach=float(self.breaches(point)[self._soft].sum()))
        return point, solved

    def is_complete(self, at: LocalOptimum) -> bool:
        """Whether the optimum of a working set is that of the whole program."""
        missed = (self._whole.room(at.iterate.rows) < 0) & ~self._watched
        too_dear = (np.abs(at.iterate.multipliers) > self._whole.price) & ~self._soft
        return not (missed | too_dear).any()

    def approach(self, fixed: Floats, near: LocalOptimum | None, steps: int) -> LocalOptimum:
        """Where Ipopt is after at most this many steps towards an optimum."""
        start = self._start if near is None else near.iterate
        if near is not None:
            self._regrow(start.rows)
        return self._optimum(self._run(start, fixed, warm=bool(near), most_steps=steps)[0], fixed)

    @property
    def reactive_rows(self) -> Ints:
        return self._points[0].reactive_rows

    def breaches(self, at: LocalOptimum | None) -> Floats:
        """Of each row, at an optimum or else at the start."""
        iterate = self._start if at is None else at.iterate
        return np.maximum(-self._whole.room(iterate.rows), 0) * self._elastic

    def set_prices(self, rows: Ints, prices: Floats | float) -> None:
        self._whole.price[rows], self._watched[rows], self._soft[rows] = prices, True, True
        self._rebuild()

    def _optimum(self, end: Iterate, fixed: Floats) -> LocalOptimum:
        whole, room = self._whole, self._whole.room(end.rows)
        breach = np.maximum(-room[self._elastic], 0)
        if self._rough(fixed):  # its rows are not met exactly
            breach[np.abs(end.multipliers[self._elastic]) < whole.price[self._elastic] / 2] = 0
        cost = self.scale * end.rows[OBJECTIVE] + whole.price[self._elastic] @ breach
        total = np.maximum(breach - MARGIN, 0)[whole.price[self._elastic] >= OUTAGE_PRICE].sum()
        return LocalOptimum(float(cost), float(total), end.x[self._columns], fixed.copy(), end)

    def _bounds(self, fixed: Floats) -> tuple[Floats, Floats]:
        """Of the variables, with these controls fixed. Their curves are made exact too."""
        for point, row in zip(self._points, fixed.reshape(len(self._points), -1), strict=True):
            point.fix(row)
        low, high, held = self._whole.x_low.copy(), self._whole.x_high.copy(), ~np.isnan(fixed)
        low[self._columns[held]] = high[self._columns[held]] = fixed[held]
        return low, high

    def _rough(self, fixed: Floats) -> bool:
        return bool((self.problem.integer & np.isnan(fixed).reshape(len(self._points), -1)).any())

    def _run(
        self, start: Iterate, fixed: Floats, *, warm: bool, most_steps: int | None = None
    ) -> tuple[Iterate, bool]:
        (low, high), rough = self._bounds(fixed), self._rough(fixed)
        name = f"{'warm' if warm else 'cold'}_{'rough' if rough else 'exact'}_{most_steps}"
        ipopt = _QUIET | _COLD
        if warm:
            ipopt |= _WARM | (_LARGE_MOVE if self.large else _SMALL_MOVE)
        if rough:
            ipopt |= _ROUGH
        if most_steps:
            ipopt["max_iter"] = most_steps
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "iteration_callback": self._watchdog,
            "ipopt": ipopt,
        }
        end, stats = signals.deferring(lambda: self._working.solve(name, options, start, low, high))
        self._clock.check()
        self.iterations += stats["iter_count"] + 1
        return end, stats["success"]

    def voltages(self, at: LocalOptimum) -> Complexes:
        """Of the first point."""
        point = self._points[0]
        vm, va = at.iterate.x[self._whole.column[np.array([point.vm, point.va])]]
        return np.asarray(vm * np.exp(1j * va))

    def loading_percent(self, at: LocalOptimum) -> Floats:
        """Of each rated element of the first point."""
        loading = np.zeros(len(self.problem.model.rated))
        for rows, rated in self._points[0].rating_rows:
            share = np.sqrt(
                np.maximum(at.iterate.rows[rows], 0) / (self._whole.high[rows] + MARGIN)
            )
            np.maximum.at(loading, rated, share * self.problem.limits.rating.high[rated])
        return loading

    def rating_prices(self, at: LocalOptimum) -> Floats:
        """The cost that one more per unit of each rating would save."""
        prices = np.zeros(len(self.problem.model.rated))
        for rows, rated in self._points[0].rating_rows:
            np.add.at(prices, rated, at.iterate.multipliers[rows])
        return prices

    def prices(self, at: LocalOptimum) -> Prices:
        """Of the first point's limits, in the objective's own unit."""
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
        if (cuts := self._cuts) is not None:
            worth = np.maximum(iterate.multipliers[self._cut_rows], 0) / self.scale
            for k in np.unique(cuts.outage).tolist():
                mine = cuts.outage == k
                by_outage[k] = np.bincount(cuts.column[mine], worth[mine]).astype(float)
        return Prices(at.settings, float(iterate.rows[OBJECTIVE]), prices, own, by_outage)

    def slope(self, at: LocalOptimum) -> Floats:
        """The derivative of the optimal cost by each fixed control."""
        self._bounds(at.fixed)
        x, _, multipliers = self._working.packed(at.iterate)
        gradient, _, jacobian = self._working.first_derivatives(x)
        return (gradient + jacobian.T @ multipliers)[self._columns]

    def curvature(self, at: LocalOptimum, controls: Ints) -> Floats:
        """The second derivatives that go with `slope`."""
        bounds, columns = self._bounds(at.fixed), self._columns[controls]
        return curvature(self._working, at.iterate, bounds, columns, self._clock)

    def local_model(self, at: LocalOptimum, controls: Ints) -> LocalModel:
        """For moves of these controls, which are free at `at`."""
        room = self._whole.room(at.iterate.rows)
        watched, hard = self._watched | (room < _WATCHED_PU), np.zeros(len(room), bool)
        working = WorkingSet(self._whole, self.scale, watched, hard)
        bounds, columns = self._bounds(at.fixed), self._columns[controls]
        return LocalModel(working, at.iterate, bounds, columns, self._clock)
