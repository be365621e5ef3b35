"""What every kind of control has, and the four ways in which one can change a network's model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self, TypeAlias

import numpy as np

from rpd.core.arrays import Complexes, Floats
from rpd.errors import InputError
from rpd.grid.elements import Element, Net
from rpd.grid.scaling import Scaling

MAX_POSITIONS = 1000
"""Of one stepped control. The model is tabulated at each, which takes time and memory."""

Cell = tuple[str, int, str]
"""A table's name, an index and a column."""


@dataclass(frozen=True)
class SetPoint:
    """The setting is the voltage of the control's bus."""


@dataclass(frozen=True)
class Injection:
    """The control's bus gains this many MW and Mvar for each unit of the setting."""

    per_setting: complex


@dataclass(frozen=True)
class ShuntSteps:
    """The MW and Mvar drawn at 1 pu at the control's bus: at each position, then at present."""

    drawn: Complexes


@dataclass(frozen=True)
class BranchSteps:
    """These branches have the admittances that pandapower gives them at each position."""

    elements: tuple[Element, ...]


Change: TypeAlias = SetPoint | Injection | ShuntSteps | BranchSteps


@dataclass(frozen=True)
class Control:
    quantity: ClassVar[str]
    """What tables of settings call it."""
    integer: ClassVar[bool] = False
    physical: ClassVar[tuple[str, str] | None] = None
    """For `physical_value`: what a table of settings calls it, and its column in results."""
    by_electrical_bus: ClassVar[bool] = False
    """Whether any bus that closed switches join to its own names it too."""

    cells: tuple[Cell, ...]
    """Where its value is written."""
    bus: int
    to_bus: int | None
    low: float
    high: float
    present: float
    """This may lie between steps or out of range."""
    gang: tuple["Control", ...] = field(default=(), kw_only=True)
    """The devices that it moves together, if there are several. They may stand apart at present."""

    @classmethod
    def find(cls, net: Net, *, fixed_too: bool = False) -> Sequence[Self]:
        """Those that the net frees; with `fixed_too`, all that can be given a value."""
        raise NotImplementedError

    def change(self, net: Net) -> Change:
        raise NotImplementedError

    def tied_cells(self, net: Net, value: float) -> dict[Cell, float]:
        """The other cells that follow from this setting, with their values."""
        return {}

    def physical_value(self, net: Net, value: float) -> float:
        """What a setting means to an engineer; NaN where there is no such number."""
        return np.nan

    def check_value(self, net: Net, value: float) -> None:
        """Refuse a setting that no such device can have."""

    def check_range(self, net: Net) -> None:
        if self.low > self.high:
            raise InputError(
                f"{self.name}: the lowest {self.quantity} ({self.low:g}) is above the "
                f"highest ({self.high:g}). Correct its limits."
            )
        if self.integer and self.high - self.low >= MAX_POSITIONS:
            raise InputError(
                f"{self.name} has more than {MAX_POSITIONS} positions. Use larger steps."
            )

    def range_at(self, scaling: Scaling) -> tuple[Floats, Floats] | None:
        """The lowest and highest setting at each point, if they depend on it."""
        return None

    def devices(self, value: float) -> list[tuple["Control", float]]:
        """Itself or each of its gang, with the value that it has at this setting."""
        if not self.gang:
            return [(self, value)]
        return [(one, one.present if value == self.present else value) for one in self.gang]

    @property
    def element(self) -> str:
        return self.cells[0][0]

    @property
    def index(self) -> int:
        return self.cells[0][1]

    @property
    def positions(self) -> Floats:
        """Every step of a stepped control."""
        return np.arange(self.low, self.high + 1)

    @property
    def name(self) -> str:
        place = f"bus {self.bus}" if self.to_bus is None else f"{self.bus}-{self.to_bus}"
        return f"{self.element} {self.index} ({place})"
