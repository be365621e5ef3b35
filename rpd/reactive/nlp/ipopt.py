"""Hands a program to Ipopt, with a slack variable for each end of each limit."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from rpd.core import signals
from rpd.core.arrays import Floats
from rpd.core.clock import Clock
from rpd.reactive.nlp.derivatives import Assembly, Functions
from rpd.reactive.nlp.whole import Iterate, Whole

_QUIET = {"print_level": 0, "sb": "yes", "mumps_pivot_order": 0, "min_refinement_steps": 0}
_COLD = {"tol": 1e-8, "constr_viol_tol": 1e-9, "bound_relax_factor": 0, "max_iter": 300}
_PUSHES = ("warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push")
# A start close to the limits suits the move of a step or two.
_WARM = {
    "max_iter": 100,
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    **dict.fromkeys(_PUSHES, 1e-5),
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


class Ipopt:
    """Solves one program by Ipopt. It reads the rows' bounds at each solve, their prices once."""

    def __init__(self, whole: Whole, scale: float, clock: Clock) -> None:
        self._whole, self._scale, self._clock = whole, scale, clock
        self._solvers: dict[str, Any] = {}
        self._watchdog = _Watchdog(clock)
        elastic = np.isfinite(whole.price)
        lower, upper = (np.flatnonzero(elastic & np.isfinite(e)) for e in (whole.low, whole.high))
        self._slack_rows = rows = np.append(lower, upper)
        self._signs = np.repeat([1.0, -1.0], [len(lower), len(upper)])

        count = len(rows)
        slacks = sparse.coo_array(
            (self._signs, (rows - 1, range(count))), (len(elastic) - 1, count)
        )
        prices = sparse.coo_array(whole.price[rows][None])
        linear = [[whole.linear[[0]] * scale, prices], [whole.linear[1:], slacks]]
        weights = sparse.vstack([whole.matrix[[0]] * scale, whole.matrix[1:]], format="csr")
        self._unit = np.append(whole.unit, np.ones(count))
        self._functions = Functions(
            whole.terms, whole.column, sparse.block_array(linear), weights, self._unit
        )

    @cached_property
    def _graph(self) -> "_Graph":
        return _Graph(self._functions)

    def _data(self) -> Floats:
        return np.concatenate([[], *(data.ravel() for data in self._functions.data())])

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The bounds of Ipopt's variables: these for the program's own, then the slacks'."""
        count = len(self._signs)
        return np.append(low, np.zeros(count)), np.append(high, np.full(count, np.inf))

    @property
    def ends(self) -> tuple[Floats, Floats]:
        """The lowest and highest value of each of Ipopt's rows."""
        return self._whole.low[1:], self._whole.high[1:]

    def packed(self, at: Iterate) -> tuple[Floats, Floats, Floats]:
        """Ipopt's variables, their multipliers, and those of its rows."""
        whole, rows, signs = self._whole, self._slack_rows, self._signs
        breach = np.where(
            signs > 0, whole.low[rows] - at.rows[rows], at.rows[rows] - whole.high[rows]
        )
        of_slacks = np.minimum(-whole.price[rows] - signs * at.multipliers[rows], 0)
        x = np.append(at.x, np.maximum(breach, 0))
        return x, np.append(at.x_multipliers, of_slacks), at.multipliers[1:]

    def solve(
        self, start: Iterate, low: Floats, high: Floats, *, warm: bool, rough: bool
    ) -> tuple[Iterate, bool, int]:
        """Ipopt's last point, whether that is an optimum, and the number of its iterations."""
        solver, size, unit = self._solver(warm, rough), len(low), self._unit
        (x, x_multipliers, multipliers), (low, high) = self.packed(start), self.bounds(low, high)
        data, (least, most) = self._data(), self.ends
        given = {"x0": x.clip(low, high) / unit, "lbx": low / unit, "ubx": high / unit, "p": data}
        given |= {"lam_x0": x_multipliers * unit, "lam_g0": multipliers, "lbg": least, "ubg": most}
        found = signals.deferring(lambda: solver(**given))
        self._clock.check()
        x = (found["x"].full().ravel() * unit).clip(low, high)
        x[size:] = 0  # the rows are wanted without their slacks
        rows = self._graph.values(x / unit, data).full().ravel()
        rows[0] /= self._scale
        multipliers = np.append(0, found["lam_g"].full())
        x_multipliers = (found["lam_x"].full().ravel() / unit)[:size]
        end, stats = Iterate(x[:size], rows, multipliers, x_multipliers), solver.stats()
        return end, stats["success"], stats["iter_count"] + 1

    def _solver(self, warm: bool, rough: bool) -> Any:
        name = f"{'warm' if warm else 'cold'}_{'rough' if rough else 'exact'}"
        if name not in self._solvers:
            options = {
                "print_time": False,
                "show_eval_warnings": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
                "iteration_callback": self._watchdog,
                "ipopt": _QUIET | _COLD | (_WARM if warm else {}) | (_ROUGH if rough else {}),
            }
            graph = self._graph
            self._solvers[name] = ca.nlpsol(name, "ipopt", graph.nlp, options | graph.derivatives)
        return self._solvers[name]

    def first_derivatives(self, x: Floats) -> tuple[Floats, Floats, sparse.csc_array]:
        """The gradient of the cost, the rows' values, and their Jacobian."""
        given, graph = (x / self._unit, self._data()), self._graph
        gradient, jacobian = (graph.derivatives[k](*given)[1] for k in ("grad_f", "jac_g"))
        jacobian = _as_scipy(jacobian) @ sparse.diags_array(1 / self._unit)
        rows = graph.values(*given).full().ravel()[1:]
        return gradient.full().ravel() / self._unit, rows, jacobian.tocsc()

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csc_array:
        per_unit, function = sparse.diags_array(1 / self._unit), self._graph.derivatives["hess_lag"]
        upper = _as_scipy(function(x / self._unit, self._data(), 1, multipliers))
        upper = per_unit @ upper @ per_unit
        return (upper + sparse.triu(upper, 1).T).tocsc()


class _Graph:
    """The functions as casadi expressions, which Ipopt evaluates without calling Python."""

    def __init__(self, functions: Functions) -> None:
        self._functions, sizes = functions, [data.shape for data in functions.data()]
        x = ca.MX.sym("x", len(functions.unit))
        data = ca.MX.sym("data", sum(count * width for count, width in sizes))
        own, self._inputs, first = x * ca.DM(functions.unit), [], 0
        for (count, width), columns in zip(sizes, functions.columns, strict=True):
            given = data[first : first + count * width] if width else ca.MX(0, 1)
            variables = ca.reshape(own[columns.ravel().tolist()], columns.shape[1], count)
            self._inputs.append([variables, ca.reshape(given, width, count)])
            first += count * width
        rows = _times(functions.linear, own) + _times(functions.weights, self._mapped("value"))
        self.values = ca.Function("values", [x, data], [rows])
        self.nlp = {"x": x, "p": data, "f": rows[0], "g": rows[1:]}

        entries = ca.vertcat(self._mapped("jacobian"), 1)
        gradient, jacobian = (
            _assembled(functions.jacobian_assembly.rows(part), entries)
            for part in (slice(0, 1), slice(1, None))
        )
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", rows.numel() - 1)
        hessian = self._hessian(ca.vertcat(factor, multipliers))
        self.derivatives = {
            # Ipopt never asks these two for their first outputs, the values.
            "grad_f": ca.Function("gradient", [x, data], [ca.MX(1), ca.densify(gradient.T)]),
            "jac_g": ca.Function("jacobian", [x, data], [ca.MX.zeros(multipliers.shape), jacobian]),
            "hess_lag": ca.Function("hessian", [x, data, factor, multipliers], [hessian]),
        }

    def _mapped(self, name: str, *weights: list[Any]) -> Any:
        each = zip(self._functions.elements, self._inputs, *weights, strict=True)
        results = [
            ca.vec(getattr(element, name).map(inputs[0].shape[1])(*inputs, *own))
            for element, inputs, *own in each
        ]
        return ca.vertcat(*results)

    def _hessian(self, multipliers: Any) -> Any:
        functions = self._functions
        every, first, weights = _times(functions.weights.T, multipliers), 0, []
        for element, own in zip(functions.elements, functions.columns, strict=True):
            width = element.value.numel_out(0)
            weights.append(ca.reshape(every[first : first + width * len(own)], width, len(own)))
            first += width * len(own)
        return _assembled(functions.hessian_assembly, self._mapped("hessian", weights))


def _as_scipy(matrix: Any) -> sparse.csc_array:
    pattern = matrix.sparsity()
    return sparse.csc_array((matrix.nonzeros(), pattern.row(), pattern.colind()), matrix.shape)


def _sparsity(matrix: sparse.csc_array) -> Any:
    return ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())


def _times(matrix: Any, vector: Any) -> Any:
    matrix = sparse.csc_array(matrix, dtype=float)
    matrix.sum_duplicates()
    constant = ca.DM(_sparsity(matrix), ca.DM(matrix.data))
    return ca.mac(constant, vector, ca.DM.zeros(matrix.shape[0]))


def _assembled(assembly: Assembly, entries: Any) -> Any:
    return ca.MX(_sparsity(assembly.pattern), _times(assembly.adding, entries))
