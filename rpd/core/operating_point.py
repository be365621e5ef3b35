"""The load and generation at which a network was studied."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import counted, listed


@dataclass(frozen=True, kw_only=True)
class OperatingPoint:
    """Totals of what is in service, with its scaling, before a study adds or moves anything.

    Over profiles or scenarios, the first five are means, and load and DG also have their range.
    """

    load_mw: float
    load_mvar: float
    dg_mw: float
    """Of static generators, and of the units that a set-up adds."""
    generation_mw: float = 0.0
    """Of the other generators, without the slacks."""
    storage_mw: float = 0.0
    """Positive when it charges."""
    zeroed_dg_mw: float = 0.0
    """The stated power of DG whose `scaling` is zero."""
    zeroed_dg_units: int = 0
    min_load_mw: float | None = None
    max_load_mw: float | None = None
    min_dg_mw: float | None = None
    max_dg_mw: float | None = None
    unsupplied_mw: float | None = None
    """Load that no slack supplies; over profiles or scenarios, its peak. None if not recorded."""
    unsupplied_buses: tuple[int, ...] = ()
    """The buses in service that no slack supplies, with or without load."""

    def over(self, **totals: Floats) -> "OperatingPoint":
        """With each step's `load_mw` and `dg_mw`, and any other of the first five totals."""
        load, dg = totals["load_mw"], totals["dg_mw"]
        means: dict = {name: float(np.mean(values)) for name, values in totals.items()}
        return replace(
            self,
            **means,
            min_load_mw=float(load.min()),
            max_load_mw=float(load.max()),
            min_dg_mw=float(dg.min()),
            max_dg_mw=float(dg.max()),
        )

    def sentence(self) -> str:
        """Load and generation in words, with any DG that is scaled to zero."""
        ranged = self.min_load_mw is not None
        load = f"Load is {_span(self.load_mw, self.min_load_mw, self.max_load_mw)} MW"
        parts = [load if ranged else f"{load} and {_amount(self.load_mvar)} Mvar"]
        if self.dg_mw or self.min_dg_mw or self.max_dg_mw or self.zeroed_dg_units:
            parts.append(f"DG gives {_span(self.dg_mw, self.min_dg_mw, self.max_dg_mw)} MW")
        else:
            parts.append("no DG feeds in")
        mean = " on average" if ranged else ""
        if self.generation_mw:
            parts.append(f"non-slack generators give {_amount(self.generation_mw)} MW{mean}")
        if self.storage_mw:
            verb = "takes" if self.storage_mw > 0 else "gives"
            parts.append(f"storage {verb} {_amount(abs(self.storage_mw))} MW{mean}")
        text = f"{'; '.join(parts)}."
        if self.zeroed_dg_units:
            units = counted(self.zeroed_dg_units, "unit")
            text += f" {_amount(self.zeroed_dg_mw)} MW of DG, in {units}, is scaled to zero."
        return text

    def lack_of_supply(self) -> str:
        """The sentence that leads every verdict if load has no supply. Mostly empty."""
        if not self.unsupplied_mw:
            return ""
        peak = "" if self.max_load_mw is None else "up to "
        load = "MW, the whole load," if self.is_dark else "MW"
        return (
            f"LOAD WITHOUT SUPPLY: {peak}{_amount(self.unsupplied_mw)} {load} is cut off from "
            f"every slack, at bus {listed(self.unsupplied_buses, 4)}."
        )

    @property
    def is_dark(self) -> bool:
        """Whether no load at all has a supply."""
        return math.isclose(self.unsupplied_mw or math.nan, self.max_load_mw or self.load_mw)

    def warning(self) -> str:
        """For the summary of a study whose answer hangs on the DG that is there. Mostly empty."""
        if not self.zeroed_dg_units:
            return ""
        return (
            f"THE NETWORK'S OWN {_amount(self.zeroed_dg_mw)} MW OF DG IS SCALED TO ZERO and not "
            "counted: `scaling = 1` under `[[sgens]]` in a set-up turns it on."
        )


def _amount(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"


def _span(mean: float, low: float | None, high: float | None) -> str:
    if low is None or high is None or _amount(low) == _amount(high):
        return _amount(mean)
    return f"{_amount(low)} to {_amount(high)}"
