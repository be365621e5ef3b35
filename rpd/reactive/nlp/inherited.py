"""The rows of a program for the limits that are broken at present.

Each such limit has two. One keeps it from getting worse, at the full price of a breach. The other
is the limit itself, at the price that a cure is worth.
"""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.builder import MARGIN, PRICE
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.whole import Iterate, Whole
from rpd.security.allowance import Allowance


@dataclass(frozen=True)
class InheritedRows:
    """Entry k says that row `rows[k]` keeps column `columns[k]` of the limits."""

    rows: Ints
    columns: Ints
    sign: Floats
    """1 where the limit is the row's upper bound, and -1 where it is the lower one."""
    end: Floats
    per_pu: Floats
    """How far the row moves for one per unit of excess."""
    eigenvalue_rows: Ints

    @classmethod
    def of(cls, point: Formulation) -> "InheritedRows":
        """Adds the rows that keep these limits from getting worse."""
        builder, problem = point.builder, point.problem
        ends = np.array([builder.rows["low"], builder.rows["high"]])
        allowed, entries = np.zeros_like(ends), [np.empty((5, 0))]
        for part in point.priced if problem.allowance else ():
            assert problem.allowance is not None
            for side, columns in zip((1, 0), part.columns(problem.limits)[::-1], strict=False):
                own = (problem.allowance.excess[columns] > 0) & np.isfinite(ends[side, part.rows])
                rows, columns = part.rows[own], columns[own]
                further = problem.allowance.excess[columns] * part.per_pu
                if part.squared:
                    further += further**2 / (4 * (ends[side, rows] + MARGIN))
                np.maximum.at(allowed[side], rows, further)
                facts = rows, columns, 2 * side - 1, ends[side, rows], part.per_pu
                entries.append(np.array(np.broadcast_arrays(*facts)))
        if (broken := np.flatnonzero(allowed.any(axis=0))).size:
            low, high = ends[0] - allowed[0], ends[1] + allowed[1]
            builder.repeat(broken, low[broken], high[broken], PRICE)
        rows, columns, sign, end, per_pu = np.hstack(entries)
        return cls(rows.astype(int), columns.astype(int), sign, end, per_pu, point.eigenvalue_rows)

    def price(self, whole: Whole, allowance: Allowance) -> None:
        """Give each row the price of its cure. A limit whose cure is not sought is relaxed."""
        price = allowance.price[self.columns]
        end = (
            self.end
            + (price == 0) * self.sign * (1 + allowance.excess[self.columns] * self.per_pu) ** 2
        )
        whole.low[self.rows[self.sign < 0]] = end[self.sign < 0]
        whole.high[self.rows[self.sign > 0]] = end[self.sign > 0]
        whole.price[self.rows] = np.where(price > 0, price, PRICE)
        whole.price[self.eigenvalue_rows] = allowance.eigenvalue_price

    def left(self, at: Iterate, count: int) -> Floats:
        """For each of `count` columns, about how far the limit is still broken, in per unit."""
        left = np.zeros(count)
        beyond = self.sign * (at.rows[self.rows] - self.end) - MARGIN
        np.maximum.at(left, self.columns, beyond / self.per_pu)
        return left

    def forces(self, at: Iterate, count: int) -> Floats:
        """For each of `count` columns, the cost that relaxing the limit by 1 pu would save."""
        forces = np.maximum(self.sign * at.multipliers[self.rows], 0) * self.per_pu
        return np.bincount(self.columns, forces, count).astype(float)
