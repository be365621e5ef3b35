"""The one rule for limits that a reference state breaks already: they may stay, but not grow.

An excess is how far a state is beyond a limit, in per unit. It is negative where the limit holds.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.flow.limits import TOLERANCE_PU

_ROUNDING_PU = 0.3 * TOLERANCE_PU
"""Added to an allowance, so that a violation which nothing changes cannot grow by rounding."""


def is_new(excess: Floats, reference: Floats) -> Bools:
    """Whether each limit is broken, although it holds in the reference state."""
    return (excess > TOLERANCE_PU) & ~(reference > TOLERANCE_PU)


def is_harm(excess: Floats, reference: Floats) -> Bools:
    """Whether each limit is newly broken, or broken further than in the reference state."""
    return excess > np.where(reference > TOLERANCE_PU, reference, 0) + TOLERANCE_PU


def allowed_excess(reference: Floats) -> Floats:
    """The excess that a search may aim at for each limit: zero, unless the reference has one."""
    allowed = reference + _ROUNDING_PU
    # An excess that is too small to be a violation must not become one.
    allowed = np.where(reference > TOLERANCE_PU, allowed, np.fmin(allowed, TOLERANCE_PU))
    return np.where(reference > TOLERANCE_PU / 1000, allowed, 0)


def accepted_excess(allowed: Floats) -> Floats:
    """The excess that a search accepts in a power flow. It lies between `allowed` and harm."""
    return np.maximum(allowed + _ROUNDING_PU * (allowed > TOLERANCE_PU), TOLERANCE_PU / 2)


@dataclass(frozen=True)
class Allowance:
    """The violations that an optimisation inherits. Each array has an entry for each limit."""

    excess: Floats
    """How far each limit may stay exceeded."""
    price: Floats
    """What a program pays for each per unit of that excess. At zero, it seeks no cure."""
    eigenvalue_shortfall: float = 0.0
    """How far the critical eigenvalue may stay below a least value that is asked for."""
    eigenvalue_price: float = 0.0

    @classmethod
    def of(cls, reference: Floats, price: float, shortfall: float = 0.0) -> "Allowance":
        """From each limit's excess in the reference state, and the eigenvalue's shortfall there."""
        excess, short = allowed_excess(reference), float(allowed_excess(np.array(shortfall)))
        return cls(excess, np.where(excess > 0, price, 0), short, price)

    @property
    def harmful(self) -> float:
        """The violation score from which on settings do harm. All harmless ones score less."""
        return 1 + float(self.excess.sum()) + self.eigenvalue_shortfall

    @property
    def sought(self) -> Bools:
        """The limits that are to be cured."""
        return self.price > 0

    def priced(self, columns: Bools, price: Floats | float) -> "Allowance":
        """The same allowance, with a new price on the cure of these limits."""
        return replace(self, price=np.where(columns & (self.excess > 0), price, self.price))

    def at_most(self, price: float) -> "Allowance":
        """The same allowance, with no cure worth more than this price."""
        lower = min(self.eigenvalue_price, price)
        return replace(self, price=np.minimum(self.price, price), eigenvalue_price=lower)
