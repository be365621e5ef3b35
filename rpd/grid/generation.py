"""The generating units of a net, for a dispatch of active power: which move, and how far."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.core.notes import note_on
from rpd.errors import InputError
from rpd.grid.compensators import limit_exponents
from rpd.grid.costs import CostCurve
from rpd.grid.dc_links import is_converter
from rpd.grid.elements import CONTROL_FLAG, Element, Net, flags, in_service, numbers, stated_range
from rpd.grid.sources import has_curve

GENERATORS = ("ext_grid", "gen", "sgen")
ANGLE_COLUMNS = ("min_angle_degree", "max_angle_degree")
"""Of a line or trafo: limits on the angle at its first bus less that at its second."""
ANGLES_UNUSED = "The file's limits on angle differences (ANGMIN, ANGMAX) are not used."


@dataclass(frozen=True)
class Generator:
    """Its powers are outputs in MW, so its scaling is in them."""

    element: Element
    bus: int
    p_mw: float
    """A slack's is only a schedule, and may be NaN."""
    low: float
    high: float
    scaling: float
    slack: bool
    moves: bool
    """Whether its output is a control. A slack's is not: it follows from the others."""
    cost: CostCurve | None = None

    @property
    def name(self) -> str:
        return f"{self.element[0]} {self.element[1]}"


def generators(
    net: Net, chosen: Collection[Element] | None = None
) -> tuple[list[Generator], list[str]]:
    """Those in service, and notes. Without `chosen`, the net says which of them may move."""
    units, unlimited, curved = [], [], []
    for element in GENERATORS:
        table = in_service(net, element)
        scaling = numbers(table, "scaling", 1)
        stated = numbers(table, "scheduled_p_mw" if element == "ext_grid" else "p_mw") * scaling
        slack = flags(table, "slack", element == "ext_grid")
        low, high = stated_range(table, "min_p_mw", "max_p_mw")
        low = np.where(np.isinf(low) & ~slack, np.minimum(stated, 0), low)

        wanted = flags(table, "controllable", element == "gen")
        if element == "sgen":  # MATPOWER dispatches a generator at a PQ bus like any other
            wanted |= np.isfinite(numbers(table, "matpower_gen"))
        if chosen is not None:
            wanted = np.array([(element, index) in chosen for index in table.index], dtype=bool)
        wanted &= ~slack & (scaling > 0) & ~is_converter(table)
        wanted &= limit_exponents(element, table) == 0  # a compensator has no active power
        held = wanted & has_curve(table) & (element == "sgen")
        moves = wanted & np.isfinite(high) & ~held
        unlimited += [f"{element} {index}" for index in table.index[wanted & np.isinf(high)]]
        curved += table.index[held].tolist()

        columns = (table.index, table.bus, stated, low, high, scaling, slack, moves)
        for index, bus, *rest in zip(*(column.tolist() for column in columns), strict=True):
            units.append(Generator((element, index), int(bus), *rest))
    for unit in units:
        if (unit.moves or unit.slack) and unit.low > unit.high:
            raise InputError(
                f"{unit.name} at bus {unit.bus}: min_p_mw ({unit.low:g}) is above max_p_mw "
                f"({unit.high:g}). Swap or correct them."
            )
    notes = _idle_notes(net)
    notes += note_on(unlimited, "These lack max_p_mw, so they keep their output: {}.")
    notes += note_on(curved, "Sgen {} has a capability curve, and keeps its output.")
    return units, notes


def is_dispatchable_load(table: pd.DataFrame) -> Bools:
    """MATPOWER states one as a generator whose output is at most zero."""
    at_most_zero = (numbers(table, "min_p_mw") < 0) & (numbers(table, "max_p_mw") == 0)
    return at_most_zero & np.isfinite(numbers(table, "matpower_gen"))


def load_mvar_per_mw(sgens: pd.DataFrame) -> Floats:
    """The ratio that each dispatchable load keeps; NaN for other sgens.

    As in MATPOWER, one of its reactive limits is 0, and the other is its Mvar at full load. With a
    range on both sides, or with its Mvar as a control, it has no fixed power factor.
    """
    low, high = numbers(sgens, "min_q_mvar"), numbers(sgens, "max_q_mvar")
    tied = is_dispatchable_load(sgens) & ((low == 0) | (high == 0)) & ~flags(sgens, CONTROL_FLAG)
    return (low + high) / np.where(tied, numbers(sgens, "min_p_mw"), np.nan)


def _idle_notes(net: Net) -> list[str]:
    names = []
    for element in ("load", "storage", "dcline"):
        table = in_service(net, element)
        free = flags(table, "controllable")
        if element == "dcline":
            free = np.isfinite(numbers(table, "max_p_mw"))
        names += [f"{element} {index}" for index in table.index[free]]
    return note_on(names, "Only generators are dispatched. These keep their active power: {}.")
