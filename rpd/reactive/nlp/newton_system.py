"""The linear equations of a Newton step on a program's conditions of optimality."""

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats
from rpd.reactive.nlp.barrier import GIVE
from rpd.reactive.nlp.ldl import BlockLdl
from rpd.reactive.nlp.whole import Whole

_PINNED = 1e30
"""The diagonal entry that keeps a fixed variable from moving."""


class NewtonSystem:
    """The KKT system, in the variables (each in its `unit`) and a multiplier for each watched row.

    A limit on a single variable needs no row: it only adds to that variable's diagonal.
    """

    def __init__(self, whole: Whole, scale: float, watched: Bools) -> None:
        self.rows, self.variables = np.flatnonzero(watched & (whole.bounded < 0)), len(whole.unit)
        self.whole, self.functions = whole, whole.part(self.rows, scale)
        self.size = self.variables + len(self.rows)
        self.place = whole.bounded.copy()
        """Each row's place among the unknowns; -1 for the objective and for those left out."""
        self.place[self.rows[1:]] = np.arange(self.variables + 1, self.size)
        equation = (whole.low == whole.high) & np.isinf(whole.price)
        self.equations = np.flatnonzero(equation & (self.place >= 0))
        self.limits = np.flatnonzero(~equation & (self.place >= 0))
        self.damped = np.ones(self.variables)
        """The weight of each variable in the damping. It is tiny for one that an equation
        determines, or a rotation of all angles together would count once for each node."""
        determined = whole.partner[self.equations]
        self.damped[determined[determined >= 0]] = 1e-6

        hessian = self.functions.hessian_assembly.pattern.tocoo()
        jacobian = self.functions.jacobian_assembly.pattern.tocoo()
        self._limiting = jacobian.row > 0
        row = np.append(hessian.row, self.variables + jacobian.row[self._limiting])
        column = np.append(hessian.col, jacobian.col[self._limiting])
        paired = np.flatnonzero((whole.partner >= 0) & (self.place >= self.variables))
        pairs = np.column_stack([whole.partner[paired], self.place[paired]])
        self.ldl = BlockLdl(self.size, row, column, pairs)

    def entries(self, hessian: sparse.csc_array, jacobian: sparse.csc_array) -> Floats:
        return np.append(hessian.data, jacobian.data[self._limiting])

    def diagonal(self, stiffness: Floats, fixed: Bools) -> Floats:
        """The system's diagonal, from the barrier's second derivatives and the fixed variables."""
        of_rows = -1 / np.maximum(stiffness[self.variables :], 1 / _PINNED)
        diagonal = np.append(np.where(fixed, _PINNED, stiffness[: self.variables]), of_rows)
        diagonal[self.place[self.equations]] = -GIVE
        return diagonal
