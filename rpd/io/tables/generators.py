"""Reads the units that a dispatch of active power may move, with their limits and costs."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import polynomial

from rpd.core.arrays import Floats
from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.grid.costs import CostCurve
from rpd.grid.elements import Element, Net, flags, numbers
from rpd.grid.generation import GENERATORS
from rpd.grid.inventory import Inventory
from rpd.io.tables.headers import REMARKS
from rpd.io.tables.names import visible
from rpd.io.tables.table import InputTable, TableSource, read_table

_PLACE = ("unit", "element", "index", "bus", "circuit")
_COSTS = {"c0": "$/h", "c1": "$/MWh", "c2": "$/MW²h"}
_VALVE = ("valve_e", "valve_f")
_JUMP = 1e-6  # of the cost; less is the rounding of coefficients
_LARGEST = 1e12


@dataclass(frozen=True)
class ListedUnit:
    low: float
    high: float
    """NaN, or None, leaves what the network says."""
    cost: CostCurve | None


def read_generators(net: Net, source: TableSource) -> dict[Element, ListedUnit]:
    optional = (*_PLACE, "p_min_mw", "p_max_mw", *_COSTS, *_VALVE, "fuel", "name", *REMARKS)
    table = read_table(source, optional=optional, name="the units")
    if not len(table):
        raise InputError(f"{table.name}: there are no units. Add a row for each that may move.")
    for i in np.flatnonzero(table.numbers("valve_e", 0.0, "$/h"))[:1]:
        raise InputError(
            f"{table.where(i)}: a network's dispatch takes no valve points. Remove valve_e and "
            "valve_f, or use 'rpd econ'."
        )
    ranges = np.column_stack([table.numbers(end, np.nan) for end in ("p_min_mw", "p_max_mw")])
    costs = np.column_stack([table.numbers(name, np.nan, unit) for name, unit in _COSTS.items()])
    for i in np.flatnonzero((np.abs(np.hstack([ranges, costs])) > _LARGEST).any(axis=1))[:1]:
        raise InputError(f"{table.where(i)}: a number is above {_LARGEST:g}. Check its unit.")
    for i in np.flatnonzero(np.isnan(costs[:, 1]) & np.isfinite(costs).any(axis=1))[:1]:
        raise InputError(f"{table.where(i)}: the cost lacks c1. Give it, even if it is 0.")
    for i in np.flatnonzero(ranges[:, 0] > ranges[:, 1])[:1]:
        raise InputError(f"{table.where(i)}: p_min_mw is above p_max_mw. Swap or correct them.")

    rows_of = defaultdict(list)
    for i, element in enumerate(_elements(net, table)):
        rows_of[element].append(i)
    if off := [f"{kind} {i}" for kind, i in rows_of if not net[kind].at[i, "in_service"]]:
        note(f"{table.name}: these are out of service, and stay so: {listed(off, 4)}.")
    return {element: _unit(table, rows, ranges, costs) for element, rows in rows_of.items()}


def _unit(table: InputTable, rows: list[int], ranges: Floats, costs: Floats) -> ListedUnit:
    rows = sorted(rows, key=lambda i: ranges[i, 0])
    coefficients = np.nan_to_num(costs)
    for below, above in pairwise(rows):
        if (joint := ranges[below, 1]) != ranges[above, 0] or not joint < ranges[above, 1]:
            raise InputError(
                f"{table.where(above)}: this unit has another row, which ends elsewhere than this "
                "one starts. Give each unit one row, or segments that meet."
            )
        before, after = polynomial.polyval(joint, coefficients[[below, above]].T)
        if abs(after - before) > _JUMP * max(abs(before), 1):
            raise InputError(
                f"{table.where(above)}: at {joint:g} MW the cost jumps from {before:.9g} to "
                f"{after:.9g}. Adjust c0 so that the segments meet, or use 'rpd econ'."
            )
    curve = CostCurve(
        tuple(map(tuple, coefficients[rows].tolist())), tuple(ranges[rows[1:], 0].tolist())
    )
    stated = np.isfinite(costs[rows]).any()
    return ListedUnit(ranges[rows[0], 0], ranges[rows[-1], 1], curve if stated else None)


def _elements(net: Net, table: InputTable) -> list[Element]:
    """The generator of each row: by its bus or its index, or else by its `unit`."""
    inventory, running = Inventory(net), set()
    known: dict[tuple[str, object], list[Element]] = defaultdict(list)
    for kind in GENERATORS:
        own = net[kind]
        running |= {(kind, index) for index in own.index[flags(own, "in_service")]}
        for index, bus, name, row in zip(
            own.index, own.bus, own["name"], numbers(own, "matpower_gen"), strict=True
        ):
            label = f"{row:.0f}" if np.isfinite(row) else visible(str(name))
            for key in (("index", index), ("bus", bus), ("unit", label)):
                known[key].append((kind, int(index)))

    elements = []
    texts = (table.texts(column, "") for column in ("unit", "element", "circuit"))
    for i, (unit, kind, circuit, index, bus) in enumerate(
        zip(*texts, table.indices("index"), table.indices("bus"), strict=True)
    ):
        keys = [(key, value) for key, value in (("index", index), ("bus", bus)) if value >= 0]
        keys = keys or [("unit", visible(unit))]
        found = [
            element
            for element in known[keys[0]]
            if element in known[keys[-1]]
            and kind.lower() in ("", element[0])
            and (not circuit or circuit.casefold() == (inventory.circuit(element) or "").casefold())
        ]
        found = [element for element in found if element in running] or found
        if len(found) > 1:
            raise InputError(
                f"{table.where(i)}: this could be {listed((f'{k} {n}' for k, n in found), 4)}. "
                "Add the column circuit, or element and index, to say which."
            )
        if not found:
            raise InputError(
                f"{table.where(i)}: the network has no such generator. Name one by bus, by "
                "element and index, or by unit: its name, or its row in a MATPOWER file."
            )
        elements.append(found[0])
    return elements
