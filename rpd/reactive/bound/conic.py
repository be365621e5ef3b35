"""A conic program, and a lower bound on it that does not rely on the solver's accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from rpd.core import signals
from rpd.core.arrays import Floats
from rpd.reactive.bound.affine import Affine

ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE = "zero", "nonnegative", "second-order", "psd"
_HUGE = 1e100
"""The largest multiplier that a proof accepts, as products of larger ones could overflow."""
_ROUNDING = 64 * np.finfo(float).eps
"""The allowance for rounding, relative to the terms of a sum. More is safer, and weaker."""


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
        return (z + np.where(i == j, shift[:, None], 0)).ravel()


@dataclass(frozen=True)
class ConicBound:
    bound: float
    """A proved lower bound on the objective within the ranges; infinite if there is no point."""
    claimed: float
    """The solver's own objective, which proves nothing."""


class ConicProgram:
    """Variables with known ranges, and rows that lie in cones. Variable 0 is the constant 1."""

    def __init__(self) -> None:
        self.low: Floats = np.ones(1)
        self.high: Floats = np.ones(1)
        self.blocks: list[Block] = []

    def variables(self, low: Floats, high: Floats) -> Affine:
        """New variables, known to lie in these finite ranges. The ranges are not imposed."""
        columns = len(self.low) + np.arange(len(low))
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        return Affine.of(columns)

    def complex_variables(self, reach: Floats, least_real: Floats | float = -math.inf) -> Affine:
        real = self.variables(np.maximum(-reach, least_real), reach)
        return real + 1j * self.variables(-reach, reach)

    def zero(self, rows: Affine) -> None:
        self._add(ZERO, 1, rows)

    def nonnegative(self, rows: Affine) -> None:
        self._add(NONNEGATIVE, 1, rows)

    def between(self, low: Floats, rows: Affine, high: Floats, weight: Affine) -> None:
        """weight low <= rows <= weight high, where these are finite."""
        fixed = low == high
        above, below = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
        self.zero(rows[fixed] - low[fixed] * weight[fixed])
        self.nonnegative(rows[above] - low[above] * weight[above])
        self.nonnegative(high[below] * weight[below] - rows[below])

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
        # Clarabel takes the real matrix [[Re, -Im], [Im, Re]], as a scaled triangle.
        i, j = np.tril_indices(2 * order)
        factor = np.where(i == j, 1, math.sqrt(2)) * np.where(i // order == j // order, 1, -1j)
        rows = entries[(first[:, None] + i % order * order + j % order).ravel()]
        self._add(SEMIDEFINITE, 2 * order, (rows * np.tile(factor, len(first))).real)

    def _add(self, kind: str, order: int, rows: Affine) -> None:
        if len(rows):
            if kind in (ZERO, NONNEGATIVE):
                largest = abs(rows.matrix).max(axis=1).toarray().ravel()
                rows = rows * (1 / np.where(largest > 0, largest, 1))
            self.blocks.append(Block(kind, order, rows))

    def minimise(
        self,
        objective: Affine,
        *,
        regularisation: float = 1e-7,
        tolerance: float = 1e-8,
        stop: Callable[[int], bool] = lambda _: False,
    ) -> ConicBound:
        """Solve, and prove a bound. `stop` gets each iteration's number, and may end the solve."""
        rows, cost = self._padded_rows(), objective.widened(len(self.low)).toarray()[0]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.chordal_decomposition_enable = False
        settings.static_regularization_constant = regularisation
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        solver = clarabel.DefaultSolver(
            sparse.csc_array((len(cost) - 1, len(cost) - 1)),
            cost[1:],
            -rows[:, 1:],
            rows[:, [0]].toarray().ravel(),
            [cone for block in self.blocks for cone in block.cones()],
            settings,
        )
        solver.set_termination_callback(lambda info: signals.pending() or stop(info.iterations))
        try:
            found = signals.deferring(solver.solve)
        except BaseException as error:
            # A failed eigenvalue decomposition arrives as a Rust panic, which has no public class.
            if type(error).__name__ != "PanicException":
                raise
            return ConicBound(-math.inf, math.nan)
        return ConicBound(self.certify(objective, np.array(found.z)), found.obj_val + cost[0])

    def rows(self) -> sparse.csc_array:
        rows = Affine.stack([block.rows for block in self.blocks]).widened(len(self.low)).tocsc()
        rows.eliminate_zeros()
        return rows

    def _padded_rows(self) -> sparse.csc_array:
        """The rows, padded with zeros so that each row of a semidefinite cone has all its columns.

        Clarabel orders its pivots by minimum degree. Without the zeros it takes the variables
        first, which joins the cones' dense blocks; with them it takes the cones one by one.
        """
        rows = self.rows()
        parts, start = [rows.tocoo()], 0
        for block in self.blocks:
            if block.kind == SEMIDEFINITE:
                own = np.arange(len(block.rows))
                cone = own // (block.order * (block.order + 1) // 2)
                shape = (cone[-1] + 1, rows.shape[0])
                member = sparse.csr_array((np.ones(len(own)), (cone, start + own)), shape=shape)
                parts.append((member.T @ (member @ abs(rows))).tocoo() * 0.0)
            start += len(block.rows)
        data, i, j = map(np.concatenate, zip(*((p.data, p.row, p.col) for p in parts), strict=True))
        return sparse.csc_array((data, (i, j)), shape=rows.shape)

    def certify(self, objective: Affine, z: Floats) -> float:
        """The lower bound that multipliers `z` prove, however wrong they are."""
        if not np.abs(z).max() < _HUGE:
            return -math.inf
        parts = np.split(z, np.cumsum([len(block.rows) for block in self.blocks])[:-1])
        z = np.concatenate([b.into_dual_cone(p) for b, p in zip(self.blocks, parts, strict=True)])
        rows, cost = self.rows(), objective.widened(len(self.low)).toarray()[0]
        # At a point of the program z (rows x) >= 0, so cost x >= (cost - z rows) x.
        combined, size = z @ rows, np.abs(z) @ abs(rows)
        if self._least(-combined, size) > 0:
            return math.inf
        return self._least(cost - combined, size + np.abs(cost))

    def _least(self, slopes: Floats, size: Floats) -> float:
        """The least of `slopes x` over the ranges, less the rounding in sums of terms of `size`."""
        least = np.minimum(slopes * self.low, slopes * self.high).sum()
        return float(least - _ROUNDING * size @ np.maximum(np.abs(self.low), np.abs(self.high)))
