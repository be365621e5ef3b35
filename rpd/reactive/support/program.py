"""The dispatch's nonlinear program, for the least Mvar and with ranges that can be narrowed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rpd.core.arrays import Floats
from rpd.reactive.nlp.builder import MARGIN
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram


class SupportProgram(NonlinearProgram):
    def _scale(self, objective: float) -> float:
        return 1.0  # the unit of the banks' sizes is chosen for this

    def _rough(self, fixed: Floats) -> bool:
        """Whether a rough solve will do. A small network's branch and bound needs exact ones."""
        return self.large and super()._rough(fixed)

    def overloads(self, at: LocalOptimum) -> Floats:
        """The overload of each rated element at this optimum, in per unit of its rating."""
        share = np.ones(len(self.problem.model.rated))
        for rows, rated in self._points[0].rating_rows:
            squares = at.iterate.rows[rows].clip(0) / (self._whole.high[rows] + MARGIN)
            np.maximum.at(share, rated, np.sqrt(squares))
        return (share - 1) * np.where(share > 1, self.problem.limits.rating.high, 0) / 100

    def within(
        self, low: Floats, high: Floats, near: LocalOptimum | None = None
    ) -> LocalOptimum | None:
        fixed = self.narrow(low, high)
        point = self.solve(fixed, near)
        if point is None and near is not None and not self.large:
            return self.solve(fixed)
        return point

    @contextmanager
    def tightened(self, margin_pu: float) -> Iterator[None]:
        """A context in which every limit is this much tighter, but keeps half of its range."""
        whole = self._whole
        low, high = whole.low, whole.high
        margin = np.where(self._elastic, np.minimum(margin_pu, (high - low) / 4), 0)
        whole.low, whole.high = low + margin, high - margin
        try:
            yield
        finally:
            whole.low, whole.high = low, high
