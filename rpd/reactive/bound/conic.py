"""A conic program, and a lower bound on it that does not rely on the solver's accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from rpd.arrays import Floats
from rpd.reactive.bound.affine import Affine

ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE = "zero", "nonnegative", "second-order", "psd"
_ROUNDING = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class Block:
    """Rows that lie in cones of one kind and order, one cone after another."""

    kind: str
    order: int
    rows: Affine

    def cones(self) -> list[object]:
        if self.kind == ZERO:
            return [clarabel.ZeroConeT(len(self.rows))]
        if self.kind == NONNEGATIVE:
            return [clarabel.NonnegativeConeT(len(self.rows))]
        if self.kind == SECOND_ORDER:
            return [clarabel.SecondOrderConeT(self.order)] * (len(self.rows) // self.order)
        entries = self.order * (self.order + 1) // 2
        return [clarabel.PSDTriangleConeT(self.order)] * (len(self.rows) // entries)

    def into_dual_cone(self, z: Floats) -> Floats:
        """Multipliers near `z` that are certainly in the dual cones."""
        if self.kind == ZERO:
            return z
        if self.kind == NONNEGATIVE:
            return np.maximum(z, 0)
        if self.kind == SECOND_ORDER:
            z = z.reshape(-1, self.order).copy()
            z[:, 0] = np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1) * (1 + _ROUNDING))
            return z.ravel()
        i, j = np.tril_indices(self.order)
        z = z.reshape(-1, len(i))
        matrices = np.zeros((len(z), self.order, self.order))
        matrices[:, i, j] = z / np.where(i == j, 1, math.sqrt(2))
        values = np.linalg.eigvalsh(matrices)
        shift = np.maximum(_ROUNDING * np.abs(values).max(axis=1) - values[:, 0], 0)
        return (z + shift[:, None] * (i == j)).ravel()


@dataclass(frozen=True)
class Solution:
    bound: float
    """No point of the program has a lower objective; infinite if there is no point."""
    claimed: float
    """The solver's own objective, which proves nothing."""
    x: Floats


class Program:
    def __init__(self) -> None:
        self.low: Floats = np.ones(1)
        self.high: Floats = np.ones(1)
        self.blocks: list[Block] = []

    def variables(self, low: Floats, high: Floats) -> Affine:
        """New variables, known to lie in these finite ranges. The ranges are not imposed."""
        columns = len(self.low) + np.arange(len(low))
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        return Affine.of(columns)

    def zero(self, rows: Affine) -> None:
        self._add(ZERO, 1, rows)

    def nonnegative(self, rows: Affine) -> None:
        self._add(NONNEGATIVE, 1, rows)

    def between(self, low: Floats, rows: Affine, high: Floats) -> None:
        fixed = low == high
        above, below = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
        self.zero(rows[fixed] - low[fixed])
        self.nonnegative(rows[above] - low[above])
        self.nonnegative(high[below] - rows[below])

    def norm_at_most(self, limit: Affine, *parts: Affine) -> None:
        rows = Affine.stack([limit, *parts])
        by_cone = np.arange(len(rows)).reshape(len(parts) + 1, -1).T.ravel()
        self._add(SECOND_ORDER, len(parts) + 1, rows[by_cone])

    def square_at_most(self, z: Affine, a: Affine, b: Affine) -> None:
        """|z|^2 <= a b, with a and b not negative."""
        self.norm_at_most(a + b, a - b, 2 * z.real, 2 * z.imag)

    def semidefinite(self, entries: Affine, order: int) -> None:
        """Hermitian matrices, given one after another and row by row, are semidefinite."""
        first = np.arange(0, len(entries), order**2)
        if order == 2:
            self.square_at_most(entries[first + 1], entries[first].real, entries[first + 3].real)
            return
        # Clarabel takes the real matrix [[Re, -Im], [Im, Re]], as a scaled triangle.
        i, j = np.tril_indices(2 * order)
        factor = np.where(i == j, 1, math.sqrt(2)) * np.where(i // order == j // order, 1, -1j)
        rows = entries[(first[:, None] + i % order * order + j % order).ravel()]
        self._add(SEMIDEFINITE, 2 * order, (rows * np.tile(factor, len(first))).real)

    def _add(self, kind: str, order: int, rows: Affine) -> None:
        if len(rows):
            self.blocks.append(Block(kind, order, rows))

    def minimise(
        self,
        objective: Affine,
        *,
        tolerance: float = 1e-8,
        stop: Callable[[int], bool] = lambda _: False,
    ) -> Solution:
        """`stop` is asked at each iteration, with its number, whether to end early."""
        rows = Affine.stack([block.rows for block in self.blocks]).widened(len(self.low)).tocsc()
        rows.eliminate_zeros()
        cost = objective.widened(len(self.low)).toarray()[0]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.static_regularization_constant = 1e-6
        settings.chordal_decomposition_enable = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        solver = clarabel.DefaultSolver(
            sparse.csc_array((len(cost) - 1, len(cost) - 1)),
            cost[1:],
            -rows[:, 1:],
            rows[:, [0]].toarray().ravel(),
            [cone for block in self.blocks for cone in block.cones()],
            settings,
        )
        solver.set_termination_callback(lambda info: stop(info.iterations))
        found = solver.solve()

        z = np.nan_to_num(found.z, posinf=0, neginf=0)
        parts = np.split(z, np.cumsum([len(block.rows) for block in self.blocks])[:-1])
        z = np.concatenate([b.into_dual_cone(p) for b, p in zip(self.blocks, parts, strict=True)])
        # A positive bound on the objective zero proves that there is no point.
        empty = self._least(np.zeros_like(cost), rows, z) > 0
        bound = math.inf if empty else self._least(cost, rows, z)
        return Solution(bound, found.obj_val + cost[0], np.append(1, found.x))

    def _least(self, cost: Floats, rows: sparse.csc_array, z: Floats) -> float:
        """The least of the Lagrangian, cost x - z (rows x), over the variables' ranges.

        At a point of the program z (rows x) is not negative, so the cost is no less than this.
        """
        residual = cost - z @ rows
        least = np.minimum(residual * self.low, residual * self.high).sum()
        reach = np.maximum(np.abs(self.low), np.abs(self.high))
        return float(least - _ROUNDING * (np.abs(cost) + np.abs(z) @ abs(rows)) @ reach)
