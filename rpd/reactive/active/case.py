"""Turns a case into one whose generators' active power is dispatched."""

from dataclasses import replace

import numpy as np

from rpd.core.notes import Info
from rpd.errors import InputError, listed
from rpd.grid.case import Case
from rpd.grid.costs import CostCurve, cost_curves
from rpd.grid.elements import Element, assign
from rpd.grid.generation import ANGLES_UNUSED, GENERATORS, generators
from rpd.io.tables.generators import read_generators
from rpd.io.tables.table import TableSource

_ROUNDED = 1e-3
"""A slope that falls by a smaller share than this is a rounded straight line, and gets no note."""


def with_generation(case: Case, table: TableSource | None, *, needs_costs: bool) -> Case:
    """The limits in the `table` of units are written into the case's net."""
    net = case.net
    stated = {} if table is None else read_generators(net, table)
    for (element, index), unit in stated.items():
        for column, value in (("min_p_mw", unit.low), ("max_p_mw", unit.high)):
            if np.isfinite(value):
                assign(net[element], [index], column, value)
    units, notes = generators(net, None if table is None else stated)

    own = {element: unit.cost for element, unit in stated.items() if unit.cost}
    curves: dict[Element, CostCurve] = {}
    try:
        curves, remarks = cost_curves(net)
        notes += remarks
    except InputError as error:
        if needs_costs and not own:
            raise
        notes.append(f"The network's own costs are not used. {error}")
    curves |= own
    units = [replace(unit, cost=curves.get(unit.element)) for unit in units]
    if needs_costs and not any(unit.cost for unit in units):
        raise InputError(
            f"{case.name}: no generator has a cost. Give gencost in a MATPOWER file, poly_cost or "
            "pwl_cost in a pandapower net, or a table of units (--units)."
        )
    if others := [f"{kind} {index}" for kind, index in curves if kind not in GENERATORS]:
        notes.append(f"Only generators' costs are counted, not those of {listed(others, 4)}.")
    if needs_costs:
        free = [unit for unit in units if unit.moves or unit.slack]
        if names := [unit.name for unit in free if unit.cost is None]:
            notes.append(f"These have no cost, so their power is free: {listed(names, 4)}.")
        if names := [unit.name for unit in free if unit.cost and unit.cost.bends_down(_ROUNDED)]:
            notes.append(
                f"The cost of {listed(names, 4)} is not convex, and the search takes a cheap "
                "segment as if it came first. The cost shown is true, but may not be the least."
            )

    options = net.get("user_pf_options") or {}
    if case.slack == "distributed" or (case.slack is None and options.get("distributed_slack")):
        notes.append(Info("Every output is dispatched, so the slack is not distributed."))
        case = case.regulating(slack="single")
    kept = tuple(note for note in case.notes if note != ANGLES_UNUSED)
    return replace(case, generation=tuple(units), notes=kept).noting(*notes)
