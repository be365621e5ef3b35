"""Collects the variables and constraints of a nonlinear program."""

from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rpd.core.arrays import Floats, Ints

Expression: TypeAlias = Any
"""A casadi column of scalar expressions."""

MARGIN = 1e-7
"""Limits are drawn in by this, so that a power flow's own tolerance cannot breach them."""


class Builder:
    """Limits are elastic: they may be breached, at a price above any limit's multiplier.

    The optimum then keeps them where that is possible and breaches them least where it is not,
    and a choice of steps that is infeasible still says in which direction to move.
    """

    def __init__(self) -> None:
        self.breach: Expression = 0
        self.penalty: Expression = 0
        self.variables: list[tuple[Expression, Floats, Floats, Floats]] = []
        self.constraints: list[tuple[Expression, Floats, Floats]] = []

    @property
    def size(self) -> int:
        return sum(len(start) for _, start, _, _ in self.variables)

    def variable(
        self, start: ArrayLike, low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> Expression:
        first, lower, upper = np.broadcast_arrays(np.atleast_1d(start), low, high)
        symbol = ca.SX.sym("x", len(first))
        self.variables.append((symbol, first, lower, upper))
        return symbol

    def require(self, value: Expression, low: ArrayLike = 0.0, high: ArrayLike = 0.0) -> None:
        """An equation, or a range that is never breached."""
        size = value.numel()
        self.constraints.append((value, np.full(size, low), np.full(size, high)))

    def limit(self, value: Expression, low: ArrayLike, high: ArrayLike, price: float) -> None:
        lower, upper = np.full(value.numel(), low), np.full(value.numel(), high)
        for sign, bound in ((1, lower), (-1, upper)):
            rows = np.flatnonzero(np.isfinite(bound))
            slack = self.variable(np.full(len(rows), 1e-3), 0.0)
            value = value + sign * scatter(slack, rows, len(bound))
            self.breach = ca.mmax(ca.vertcat(self.breach, slack))
            self.penalty += price * ca.sum1(slack)
        margin = np.clip((upper - lower) / 2, 0, MARGIN)
        self.require(value, lower + margin, upper - margin)


def times(matrix: Any, value: Expression) -> Expression:
    return ca.densify(ca.mtimes(ca.DM(sparse.csc_matrix(matrix)), value))


def scatter(values: Expression, places: Ints, size: int) -> Expression:
    """A column of `size` in which each value is added at its place."""
    count = len(places)
    if not count:
        return ca.SX.zeros(size)
    return times(sparse.coo_array((np.ones(count), (places, range(count))), (size, count)), values)


def pick(values: Expression, places: Ints) -> Expression:
    return ca.vec(values[places.tolist()]) if len(places) else ca.SX.zeros(0)
