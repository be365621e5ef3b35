"""Solves the formulation with Ipopt, for any choice of fixed controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core import signals
from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.builder import MARGIN, Builder, Expression
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.problem import DispatchProblem

_QUIET = {"print_level": 0, "sb": "yes"}
_COLD = {"tol": 1e-8, "constr_viol_tol": 1e-9, "bound_relax_factor": 0, "max_iter": 300}
_WARM = {
    "max_iter": 100,
    "mu_init": 1e-5,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
}
# While steps are free, the optimum only guides the rounding. Where the loss is not convex in the
# taps, Ipopt would creep on for hundreds of iterations for nothing.
_ROUGH = {
    "acceptable_iter": 6,
    "acceptable_tol": 1e-1,
    "acceptable_constr_viol_tol": 1e-1,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_obj_change_tol": 5e-5,
}
_STIFFEST = 1e9
_BARRIER = 1e-4
"""Gives the quadratic model a feeling for limits that are near, but not yet binding."""


@dataclass(frozen=True)
class LocalOptimum:
    cost: float
    """The scaled objective, with the price of any breach."""
    breach: float
    settings: Floats
    fixed: Floats
    """The controls that were fixed, and NaN for the others."""
    raw: dict[str, Floats]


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
    """Its settings are the controls of each of `points` in turn."""

    @classmethod
    def of(cls, problem: DispatchProblem, settings: Floats, clock: Clock) -> "NonlinearProgram":
        point = Formulation(Builder(), problem, settings)
        return cls([point], point.objective, clock)

    def __init__(self, points: Sequence[Formulation], objective: Expression, clock: Clock) -> None:
        builder = points[0].builder
        self.problem, self._clock = points[0].problem, clock
        self.iterations = 0
        """Ipopt's, over all solves: a measure of effort that does not depend on the machine."""
        self._curves = [point.curves for point in points]
        self._columns = np.concatenate([point.columns for point in points])
        symbols, *columns = zip(*builder.variables, strict=True)
        self._start, self._low, self._high = (np.concatenate(c).astype(float) for c in columns)
        rows, *columns = zip(*builder.constraints, strict=True)
        self._row_low, self._row_high = map(np.concatenate, columns)

        x = ca.vertcat(*symbols)
        errors = ca.vertcat(*(ca.vec(c.errors) for curves in self._curves for c in curves))
        at_start = float(ca.Function("objective", [x, errors], [objective])(self._start, 0))
        self.scale = len(points) * max(self.problem.model.size / 10, 1) / max(abs(at_start), 1e-9)
        """Cost per unit of the objective, which brings the limits' multipliers near one."""
        cost = self.scale * objective + builder.penalty
        nlp = {"x": x, "p": errors, "f": ca.densify(cost), "g": ca.densify(ca.vertcat(*rows))}

        self._breach = ca.Function("breach", [x], [builder.breach])
        self._watchdog = _Watchdog(self._clock)
        self._nlp = nlp
        self._options = {
            "print_time": False,
            "show_eval_warnings": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "iteration_callback": self._watchdog,
        }
        self._solvers: dict[tuple[bool, bool], Any] = {}
        first = self._solver(warm=False, rough=True)
        self._gradient, self._jacobian, self._hessian = (
            first.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g", "hess_l")
        )
        # Differentiating takes the time, so the other solvers share the first one's work.
        self._options |= {"grad_f": self._gradient, "jac_g": self._jacobian}
        self._options["hess_lag"] = self._hessian
        clock.check()

    def _solver(self, *, warm: bool, rough: bool) -> Any:
        if (warm, rough) not in self._solvers:
            ipopt = _COLD | (_WARM if warm else {}) | (_ROUGH if rough else {})
            options = self._options | {"ipopt": _QUIET | ipopt}
            self._solvers[warm, rough] = ca.nlpsol("dispatch", "ipopt", self._nlp, options)
        return self._solvers[warm, rough]

    @property
    def size(self) -> int:
        return len(self._start) + len(self._row_low)

    def solve(self, fixed: Floats, near: LocalOptimum | None = None) -> LocalOptimum | None:
        """The optimum with the controls that are not NaN fixed; None if Ipopt finds none."""
        low, high = self._low.copy(), self._high.copy()
        held = ~np.isnan(fixed)
        low[self._columns[held]] = high[self._columns[held]] = fixed[held]
        given = {"lbx": low, "ubx": high, "lbg": self._row_low, "ubg": self._row_high}
        given["p"] = self._errors(fixed)
        given["x0"] = (self._start if near is None else near.raw["x"]).clip(low, high)
        if near is not None:
            given["lam_x0"], given["lam_g0"] = near.raw["lam_x"], near.raw["lam_g"]
        rough = bool((self.problem.integer & ~held.reshape(len(self._curves), -1)).any())
        solver = self._solver(warm=near is not None, rough=rough)
        found = signals.deferring(lambda: solver(**given))
        raw = {name: value.full().ravel() for name, value in found.items()}
        raw["p"] = given["p"]
        self._clock.check()
        stats = solver.stats()
        self.iterations += stats["iter_count"] + 1
        if not stats["success"]:
            return None
        breach = max(float(self._breach(raw["x"])) - MARGIN, 0)
        return LocalOptimum(float(raw["f"][0]), breach, raw["x"][self._columns], fixed.copy(), raw)

    def _errors(self, fixed: Floats) -> Floats:
        points = zip(self._curves, fixed.reshape(len(self._curves), -1), strict=True)
        return np.concatenate([c.error_values(row) for curves, row in points for c in curves])

    def slope(self, at: LocalOptimum) -> Floats:
        """The derivative of the optimal cost by each fixed control."""
        gradient = self._gradient(at.raw["x"], at.raw["p"])[1].full().ravel()
        jacobian = self._jacobian(at.raw["x"], at.raw["p"])[1].sparse()
        return (gradient + jacobian.T @ at.raw["lam_g"])[self._columns]

    def quadratic_model(self, at: LocalOptimum, controls: Ints) -> tuple[Floats, Floats]:
        """The slope and curvature of the optimal cost in these controls, all else re-optimised.

        The curvature is the Schur complement of the interior-point system, in which a binding
        limit acts as a very stiff spring.
        """
        x, multipliers, errors = at.raw["x"], at.raw["lam_g"], at.raw["p"]
        rows, jacobian = self._jacobian(x, errors)
        jacobian, upper = jacobian.sparse(), self._hessian(x, errors, 1, multipliers).sparse()
        slope, hessian = self.slope(at), upper + sparse.triu(upper, 1).T

        free = np.ones(len(x), bool)
        slope, controls = slope[controls], self._columns[controls]
        free[self._columns] = np.isnan(at.fixed)
        free[controls] = False
        springs = _stiffness(x, at.raw["lam_x"], self._low, self._high)
        give = 1 / _stiffness(rows.full().ravel(), multipliers, self._row_low, self._row_high)
        free_jacobian = jacobian[:, free]
        system = sparse.block_array(
            [
                [hessian[free][:, free] + sparse.diags_array(springs[free]), free_jacobian.T],
                [free_jacobian, sparse.diags_array(-give * (self._row_low < self._row_high))],
            ],
            format="csc",
        )
        coupling = sparse.vstack([hessian[free][:, controls], jacobian[:, controls]], format="csc")
        curvature = hessian[controls][:, controls].toarray()
        try:
            factor = splu(system)
        except RuntimeError:  # singular: the slope alone still ranks the moves
            return slope, np.eye(len(controls)) * 1e-6
        for first in range(0, len(controls), 32):
            self._clock.check()
            columns = slice(first, first + 32)
            curvature[:, columns] -= coupling.T @ factor.solve(coupling[:, columns].toarray())
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return slope, (vectors * np.maximum(values, 1e-9)) @ vectors.T


def _stiffness(value: Floats, multiplier: Floats, low: Floats, high: Floats) -> Floats:
    room = np.maximum(np.minimum(value - low, high - value), 1e-14)
    return np.clip(
        (np.abs(multiplier) + _BARRIER / np.maximum(room, 1e-3)) / room, 1 / _STIFFEST, _STIFFEST
    )
