"""What is broken at present may stay, but not grow. Any other limit must hold."""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.flow.limits import TOLERANCE_PU

SPARE_PU = 0.3 * TOLERANCE_PU
"""Keeps a violation that no control can change from growing by rounding."""


@dataclass(frozen=True)
class Allowance:
    """Each array has an entry for each column of the limits."""

    room: Floats
    """How far each limit may stay exceeded."""
    price: Floats
    """What a program pays for each per unit of that room which it uses. Zero seeks no cure."""
    eigenvalue_room: float = 0.0
    """How far the critical eigenvalue may stay below a least value that is asked for."""
    eigenvalue_price: float = 0.0

    @classmethod
    def of(cls, excess: Floats, price: float, shortfall: float = 0.0) -> "Allowance":
        """From each limit's excess at present, and the eigenvalue's shortfall."""
        room = room_for(excess)
        return cls(room, np.where(room > 0, price, 0), float(room_for(np.array(shortfall))), price)

    @property
    def most(self) -> Floats:
        """The excesses up to which a power flow shows no harm. A program aims a little lower."""
        return np.maximum(self.room + SPARE_PU * (self.room > TOLERANCE_PU), TOLERANCE_PU / 2)

    @property
    def harmful(self) -> float:
        """The score from which on a violation is one of settings that do harm."""
        return 1 + float(self.room.sum()) + self.eigenvalue_room

    @property
    def sought(self) -> Bools:
        """The limits that are to be cured."""
        return self.price > 0

    def priced(self, columns: Bools, price: Floats | float) -> "Allowance":
        return replace(self, price=np.where(columns & (self.room > 0), price, self.price))

    def at_most(self, price: float) -> "Allowance":
        """The same, with no cure worth more than this."""
        lower = min(self.eigenvalue_price, price)
        return replace(self, price=np.minimum(self.price, price), eigenvalue_price=lower)


def room_for(excess: Floats) -> Floats:
    """The room that lets each excess stay. One that is no violation does not become one."""
    room = np.where(
        excess > TOLERANCE_PU, excess + SPARE_PU, np.fmin(excess + SPARE_PU, TOLERANCE_PU)
    )
    return np.where(excess > TOLERANCE_PU / 1000, room, 0)
