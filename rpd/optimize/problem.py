"""What an optimiser is given, and how its candidates compare."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rpd.core.arrays import Bools, Floats, Ints
from rpd.errors import InputError


@dataclass(frozen=True)
class Scores:
    """Objective and constraint violation of each member of a population.

    Members compare by Deb's feasibility rules: the smaller violation wins, and only then the
    smaller objective. A feasible point thus beats any infeasible one, with no weight to tune.
    """

    objective: Floats
    violation: Floats

    def __getitem__(self, members: Ints | Bools | slice) -> "Scores":
        return Scores(self.objective[members], self.violation[members])

    def beats(self, other: "Scores") -> Bools:
        tied = self.violation == other.violation
        return np.where(tied, self.objective < other.objective, self.violation < other.violation)

    def order(self) -> Ints:
        """Members from best to worst."""
        return np.lexsort((self.objective, self.violation))

    def best(self) -> int:
        return int(self.order()[0])

    def replace(self, members: Ints | Bools, other: "Scores") -> None:
        self.objective[members] = other.objective
        self.violation[members] = other.violation

    def copy(self) -> "Scores":
        return Scores(self.objective.copy(), self.violation.copy())


class Problem:
    """A function to minimise within bounds.

    `function` takes a population, one row per candidate, and returns each row's objective, or a
    pair (objective, violation) where a violation of zero means feasible. NaN counts as worst.
    Columns marked `integer` reach it as whole numbers.

    A `function` meets equality constraints by repairing candidates or by counting them as
    violation, and so hides them. `equalities` shows them to multiplier methods: it returns the
    unrepaired objective, and one signed residual or a row of them for each candidate.
    `repair(x, rng)` returns the candidates moved onto those constraints, for methods that keep
    the repaired point.
    """

    def __init__(
        self,
        function: Callable[[Floats], Floats | tuple[Floats, Floats]],
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        integer: ArrayLike = False,
        equalities: Callable[[Floats], tuple[Floats, Floats]] | None = None,
        repair: Callable[[Floats, np.random.Generator], Floats] | None = None,
    ) -> None:
        try:
            low, high, whole = np.broadcast_arrays(np.atleast_1d(lower), upper, integer)
        except ValueError:
            raise InputError("Problem: give lower, upper and integer the same length.") from None
        self.function = function
        self.equalities = equalities
        self.repair = repair
        self.integer: Bools = whole.astype(bool)
        self.lower: Floats = np.where(whole, np.ceil(low), low).astype(float)
        self.upper: Floats = np.where(whole, np.floor(high), high).astype(float)
        if low.ndim != 1 or not low.size or not np.isfinite([self.lower, self.upper]).all():
            raise InputError("Problem: give one finite lower and upper bound for each variable.")
        if (crossed := np.flatnonzero(self.lower > self.upper)).size:
            i = crossed[0]
            raise InputError(
                f"Problem: variable {i} has no allowed value from {low[i]} to {high[i]}. "
                "Correct its bounds."
            )

    @property
    def size(self) -> int:
        return len(self.lower)

    def snap(self, x: Floats) -> Floats:
        """The nearest allowed points: within bounds, and whole where they must be."""
        return np.clip(np.where(self.integer, np.rint(x), x), self.lower, self.upper)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Uniform points within the bounds."""
        return self.lower + rng.random((count, self.size)) * (self.upper - self.lower)

    def score(self, x: Floats) -> Scores:
        value = self.function(x)
        pair = value if isinstance(value, tuple) else (value, np.zeros(len(x)))
        objective, violation = (np.array(part, dtype=float) for part in pair)
        if not objective.shape == violation.shape == (len(x),):
            raise InputError(
                f"Problem: the function returned shape {objective.shape} for {len(x)} candidates. "
                "Return one value for each row of its argument."
            )
        failed = np.isnan(objective) | np.isnan(violation)
        objective[failed] = violation[failed] = np.inf
        return Scores(objective, np.maximum(violation, 0.0))
