"""The part of a program that Ipopt is given: the rows that matter, with slacks where needed."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats
from rpd.reactive.nlp.builder import Builder
from rpd.reactive.nlp.derivatives import Functions, as_scipy


@dataclass(frozen=True)
class Iterate:
    """A point of the whole program, whichever working set found it."""

    x: Floats
    rows: Floats
    """The value of each row; the first is the objective."""
    multipliers: Floats
    """Of each row; positive where it pushes against its upper end."""
    x_multipliers: Floats


class Whole:
    """All of a builder's variables and rows, as arrays."""

    def __init__(self, builder: Builder) -> None:
        variables, rows = builder.variables, builder.rows
        self.terms, self.matrix = builder.terms, builder.matrix()
        self.start, self.x_low, self.x_high = (variables[k] for k in ("start", "low", "high"))
        self.low, self.high, self.price, self.lazy = (
            rows[k] for k in ("low", "high", "price", "lazy")
        )
        self.column = np.full(builder.quantities + 1, -1)
        """The place in x of each quantity that is a variable."""
        self.column[variables["number"]] = np.arange(variables.count)
        self.bounded = self.column[rows["variable"]]
        """The place in x of the variable that a row consists of, or -1."""
        self.unit = variables["unit"]
        self.linear = self.matrix[:, variables["number"]]
        self.functions = Functions(self.terms, self.column, self.linear, self.matrix, self.unit)

    def room(self, rows: Floats) -> Floats:
        """How far each row is from its nearer end; negative beyond it."""
        return np.minimum(rows - self.low, self.high - rows)


class WorkingSet:
    """Rows that are not `watched` are left out. Limits that are not `soft` cannot be breached."""

    def __init__(self, whole: Whole, scale: float, watched: Bools, soft: Bools) -> None:
        self._whole = whole
        self._solvers: dict[str, Any] = {}
        as_bound = (whole.bounded >= 0) & ~soft
        self._bounds = np.flatnonzero(as_bound)
        self.rows = np.flatnonzero(watched & ~as_bound)[1:]
        self.low, self.high = whole.low[self.rows], whole.high[self.rows]
        self.price = whole.price[self.rows]
        lower, upper = (
            np.flatnonzero(soft[self.rows] & np.isfinite(end)) for end in (self.low, self.high)
        )
        slack_rows = np.append(lower, upper)
        self._slack_rows = self.rows[slack_rows]
        self._signs = np.repeat([1.0, -1.0], [len(lower), len(upper)])

        count = len(slack_rows)
        slacks = sparse.coo_array(
            (self._signs, (slack_rows, range(count))), (len(self.rows), count)
        )
        prices = sparse.coo_array(whole.price[self._slack_rows][None])
        linear = [[whole.linear[[0]] * scale, prices], [whole.linear[self.rows], slacks]]
        weights = sparse.vstack([whole.matrix[[0]] * scale, whole.matrix[self.rows]], format="csr")
        self._unit = np.append(whole.unit, np.ones(count))
        self._functions = Functions(
            whole.terms, whole.column, sparse.block_array(linear), weights, self._unit
        )
        self._nlp, self._derivatives = self._functions.for_ipopt()

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Of Ipopt's variables, from those of the program's own."""
        whole, count = self._whole, len(self._signs)
        low, high = np.append(low, np.zeros(count)), np.append(high, np.full(count, np.inf))
        columns = whole.bounded[self._bounds]
        low[columns] = np.maximum(low[columns], whole.low[self._bounds])
        high[columns] = np.minimum(high[columns], whole.high[self._bounds])
        return low, high

    def packed(self, at: Iterate) -> tuple[Floats, Floats, Floats]:
        """Ipopt's variables, their multipliers, and those of its rows."""
        whole, rows, signs = self._whole, self._slack_rows, self._signs
        breach = np.where(
            signs > 0, whole.low[rows] - at.rows[rows], at.rows[rows] - whole.high[rows]
        )
        x_multipliers = at.x_multipliers.copy()
        x_multipliers[whole.bounded[self._bounds]] = at.multipliers[self._bounds]
        of_slacks = np.minimum(-whole.price[rows] - signs * at.multipliers[rows], 0)
        x = np.append(at.x, np.maximum(breach, 0))
        return x, np.append(x_multipliers, of_slacks), at.multipliers[self.rows]

    def solve(
        self, name: str, options: dict[str, Any], start: Iterate, low: Floats, high: Floats
    ) -> tuple[Iterate, dict[str, Any]]:
        """Where Ipopt ends, and its statistics. Options of one `name` are read only once."""
        if name not in self._solvers:
            self._solvers[name] = ca.nlpsol(name, "ipopt", self._nlp, options | self._derivatives)
        whole, solver, size = self._whole, self._solvers[name], len(low)
        (x, x_multipliers, multipliers), (low, high) = self.packed(start), self.bounds(low, high)
        unit = self._unit
        found = solver(
            **{"x0": x.clip(low, high) / unit, "lbx": low / unit, "ubx": high / unit},
            **{"lam_x0": x_multipliers * unit, "lam_g0": multipliers},
            **{"lbg": self.low, "ubg": self.high, "p": self._functions.read_data()},
        )
        x = (found["x"].full().ravel() * unit).clip(low, high)[:size]
        x_multipliers = (found["lam_x"].full().ravel() / unit)[:size]
        multipliers, columns = np.zeros(len(whole.low)), whole.bounded[self._bounds]
        multipliers[self.rows] = found["lam_g"].full().ravel()
        multipliers[self._bounds], x_multipliers[columns] = x_multipliers[columns], 0
        return Iterate(x, whole.functions.values(x), multipliers, x_multipliers), solver.stats()

    def first_derivatives(self, x: Floats) -> tuple[Floats, Floats, sparse.csc_array]:
        """The gradient of the cost, the rows' values, and their Jacobian."""
        given = x / self._unit, self._functions.read_data()
        gradient, jacobian = (self._derivatives[k](*given)[1] for k in ("grad_f", "jac_g"))
        jacobian = as_scipy(jacobian) @ sparse.diags_array(1 / self._unit)
        return gradient.full().ravel() / self._unit, self._functions.values(x)[1:], jacobian.tocsc()

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csc_array:
        given, per_unit = (
            (x / self._unit, self._functions.read_data()),
            sparse.diags_array(1 / self._unit),
        )
        upper = (
            per_unit @ as_scipy(self._derivatives["hess_lag"](*given, 1, multipliers)) @ per_unit
        )
        return (upper + sparse.triu(upper, 1).T).tocsc()
