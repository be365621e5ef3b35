"""What regulates in a model, beyond a generator that holds its own bus."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.grid.elements import Element
from rpd.grid.inverters import InverterCurves


def _none() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class RemoteGroups:
    """Plants that hold another node's voltage. A plant is all the sources of one node.

    A plant's node is PV, but its own voltage floats. The regulated node stays PQ, unless it has a
    plant of the same group. The plants of a group supply reactive power in proportion to `share`.
    """

    held: Ints = field(default_factory=_none)
    """For each group, the node that it regulates."""
    plants: Ints = field(default_factory=_none)
    """Their nodes, group by group."""
    group: Ints = field(default_factory=_none)
    share: Floats = field(default_factory=lambda: np.empty(0))
    """Positive, and one in sum for each group."""
    between: tuple[tuple[int, ...], ...] = ()
    """For each group, its plants' nodes and those on their ways to the regulated node."""

    def __bool__(self) -> bool:
        return bool(self.held.size)

    @cached_property
    def first(self) -> Ints:
        """Each group's first place in `plants`."""
        return np.searchsorted(self.group, np.arange(len(self.held)))

    def total(self, values: Floats | Bools) -> Floats:
        """From (points, plants) to the sum of each group."""
        return np.add.reduceat(values.astype(float), self.first, axis=1)


@dataclass(frozen=True)
class SharingUnits:
    """The units that share an imbalance of active power, and every slack. Powers are in per unit.

    Each moves from its schedule by its weight's share, but never further out of `low` to `high`.
    """

    units: pd.MultiIndex
    """Element and index."""
    bus: Ints
    node: Ints
    weight: Floats
    low: Floats
    high: Floats
    external: Bools
    """An external grid, whose schedule is no part of its node's injection."""


@dataclass(frozen=True)
class CompensatorLaws:
    """SVCs and STATCOMs. A limit of q at 1 pu is q V^2 for the first, and q V for the second."""

    units: pd.MultiIndex
    node: Ints
    law: Floats
    """(units, 2, 2): what each adds to `Batch.q_law`."""


@dataclass(frozen=True)
class InverterUnits:
    """The sgens that follow curves. Powers are in MW and Mvar."""

    units: list[Element]
    node: Ints
    curves: tuple[InverterCurves, ...]
    stated: Complexes
    rated_mw: Floats
