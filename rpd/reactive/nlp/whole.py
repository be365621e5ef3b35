"""A finished program as arrays, and a point of it. Both solvers take these."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.builder import OBJECTIVE, Builder
from rpd.reactive.nlp.derivatives import Functions


@dataclass(frozen=True)
class Iterate:
    """The variables of a program, with its rows' values and all multipliers."""

    x: Floats
    rows: Floats
    """The value of each row; the first is the objective."""
    multipliers: Floats
    """The multiplier of each row, which is positive at its upper bound."""
    x_multipliers: Floats


class Whole:
    """The whole program of a builder, as arrays. Bounds and prices may change between solves."""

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
        self.partner = np.full(rows.count, -1)
        """The place in x of the variable that a row determines most, or -1."""
        self.partner[builder.pairs["row"]] = self.column[builder.pairs["variable"]]
        self.unit = variables["unit"]
        self.linear = self.matrix[:, variables["number"]]
        self.functions = self.part(np.arange(rows.count), 1.0)

    def part(self, rows: Ints, scale: float) -> Functions:
        """The functions of these rows, of which the first is the objective, times `scale`."""
        factors = sparse.diags_array(np.where(rows == OBJECTIVE, scale, 1.0), format="csr")
        linear, weights = factors @ self.linear[rows], factors @ self.matrix[rows]
        return Functions(self.terms, self.column, linear, weights, self.unit)

    def values(self, x: Floats) -> Floats:
        return self.functions.values(x, self.functions.data())

    def headroom(self, rows: Floats) -> Floats:
        """How far each row is from its nearer bound; negative beyond it."""
        return np.minimum(rows - self.low, self.high - rows)
