"""Turns a case into one whose generators' active power is dispatched."""

from dataclasses import replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.notes import Info
from rpd.errors import InputError, listed
from rpd.grid.case import Case
from rpd.grid.costs import CostCurve, cost_curves
from rpd.grid.elements import Element, Net, assign, numbers
from rpd.grid.generation import (
    ANGLES_UNUSED,
    GENERATORS,
    generators,
    is_dispatchable_load,
    load_mvar_per_mw,
)
from rpd.io.tables.generators import read_generators
from rpd.io.tables.table import TableSource

_ROUNDED = 1e-3
"""The relative fall in a cost's slope below which it counts as rounding, and gets no note."""


def with_generation(case: Case, table: TableSource | None, *, needs_costs: bool) -> Case:
    """The case with its generators and costs. Limits in the `table` are written into its net."""
    net = case.net
    stated = {} if table is None else read_generators(net, table)
    ratios = load_mvar_per_mw(net.sgen)
    for (element, index), unit in stated.items():
        for column, value in (("min_p_mw", unit.low), ("max_p_mw", unit.high)):
            if np.isfinite(value):
                assign(net[element], [index], column, value)
    units, notes = generators(net, None if table is None else stated)
    notes += _keep_power_factors(net, ratios, {unit.element for unit in units if unit.moves})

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

    if case.shares_slack:
        notes.append(Info("Every output is dispatched, so the slack is not distributed."))
        case = case.regulating(slack="single")
    kept = tuple(note for note in case.notes if note != ANGLES_UNUSED)
    return replace(case, generation=tuple(units), notes=kept).noting(*notes)


def _keep_power_factors(net: Net, ratios: Floats, moving: set[Element]) -> list[str]:
    """Give the dispatchable loads that move the Mvar per MW in `ratios`, in place."""
    sgens, notes = net.sgen, []
    moves = np.array([("sgen", index) in moving for index in sgens.index], dtype=bool)
    if (tied := moves & np.isfinite(ratios + load_mvar_per_mw(sgens))).any():
        # A table of units may have changed the full load, which the limits state the ratio at.
        at_full = (ratios * numbers(sgens, "min_p_mw"))[tied]
        assign(sgens, tied, "min_q_mvar", np.minimum(at_full, 0))
        assign(sgens, tied, "max_q_mvar", np.maximum(at_full, 0))
        q_mvar = ratios * numbers(sgens, "p_mw")
        if len(off := sgens.index[tied & (np.abs(q_mvar - numbers(sgens, "q_mvar")) > 0.01)]):
            notes.append(
                f"The Mvar of the dispatchable load sgen {listed(off, 4)} do not fit the power "
                "factor of its limits, and are set to it."
            )
        assign(sgens, tied, "q_mvar", q_mvar[tied])
    free = [("gen", index) for index in net.gen.index[is_dispatchable_load(net.gen)]]
    untied = (np.isfinite(ratios) | is_dispatchable_load(sgens)) & ~tied
    free += [("sgen", index) for index in sgens.index[untied]]
    if names := [f"{kind} {index}" for kind, index in free if (kind, index) in moving]:
        notes.append(
            f"These dispatchable loads keep no power factor: {listed(names, 4)}. For that, one "
            "needs a QMIN or QMAX of 0 and a PMAX of 0, and must not hold its bus's voltage."
        )
    return notes
