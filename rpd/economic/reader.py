"""Reads and checks units, prohibited zones, ramp limits and loss coefficients."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.result import plain
from rpd.core.study import note
from rpd.economic.catalogue import bundled_file, is_matpower, usual_demands
from rpd.economic.matpower import matpower_units
from rpd.economic.options import ModelOptions
from rpd.economic.system import Interval, Label, Losses, Segment, System, Unit, merged
from rpd.errors import InputError, check_choice, did_you_mean, listed, named_kinds
from rpd.io.tables.names import is_total, visible
from rpd.io.tables.table import InputTable, Spellings, TableSource, read_table

_COSTS = ("p_min_mw", "p_max_mw", "c0", "c1", "c2")
_VALVE = ("valve_e", "valve_f")
_RAMPS = ("p0_mw", "ramp_up_mw", "ramp_down_mw")
_REMARKS = ("name", "notes", "remarks", "comment")
_PARTS = ("zones", "ramps", "losses")
_UNITS = {"c0": "$/h", "c1": "$/MWh", "c2": "$/MW²h", "valve_e": "$/h", "valve_f": "rad/MW"}
_LARGEST = 1e12  # of any number read; costs of larger ones could overflow
_MOST_VALVE_POINTS = 300_000  # each costs memory and time; so many mean a wrong unit


def _completed(options: ModelOptions) -> dict[str, Any]:
    origin = "segment" if options.valve_origin is None else options.valve_origin
    check_choice("valve_origin", origin, ("segment", "unit"))
    ignored = named_kinds("ignore", options.ignore, _PARTS)
    return vars(options) | {"valve_origin": origin, "ignore": ignored}


def model_inputs(options: ModelOptions) -> dict[str, Any]:
    """The options as a result records them, with any DataFrame in full."""
    return plain(_completed(options))


def load_system(source: TableSource, options: ModelOptions | None = None) -> System:
    """The system of a bundled name, a CSV, xlsx or MATPOWER file, or a DataFrame."""
    given = _completed(options or ModelOptions())
    ignored, parts = given["ignore"], {part: given[part] for part in _PARTS}
    demands = usual_demands()
    name = Path(source).name if isinstance(source, str | os.PathLike) else "the units"
    demand = demands.get(source) if isinstance(source, str) else None
    if demand is not None:
        source = bundled_file(name)
        parts = {k: bundled_file(name, k) if v is None else v for k, v in parts.items()}
    elif isinstance(source, str) and not Path(source).suffix and not os.path.exists(source):  # noqa: PTH110
        raise InputError(
            f"'{source}' is neither a bundled system nor a file.{did_you_mean(source, demands)} "
            f"The bundled systems are: {listed(demands)}."
        )
    parts = {k: v for k, v in parts.items() if v is not None and k not in ignored}

    table = None
    if is_matpower(source):
        units, demand = matpower_units(source)
    else:
        optional = ("fuel", *_VALVE, *_RAMPS, *_REMARKS)
        table = read_table(source, required=("unit", *_COSTS), optional=optional, name="the units")
        units = _read_units(table, given["valve_origin"])
    if "ramps" in parts:
        ramps = read_table(parts["ramps"], required=("unit", *_RAMPS), name="the ramps")
        _add_ramps(units, ramps)
        if table and (own := [column for column in _RAMPS if column in table.columns]):
            note(f"{table.name}: {listed(own)} are not used, since {ramps.name} gives the ramps.")
    elif table and "ramps" not in ignored:
        _add_ramps(units, table)
    if "zones" in parts:
        _add_zones(units, parts["zones"])
    system = System(name, tuple(units.values()), usual_demand_mw=demand)
    if "losses" in parts:
        system = replace(system, losses=_read_losses(system, parts["losses"]))
    return system


def labels(texts: list[str]) -> list[Label]:
    """Names as the user wrote them, as numbers if all of them are whole numbers."""
    whole = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", text) for text in texts)
    return [int(text) if whole else text for text in texts]


def known_units(table: InputTable, names: Sequence[Label]) -> list[Label]:
    """The unit that each row is about."""
    by_text = {visible(str(name)): name for name in names}
    texts = table.texts("unit")
    for i, text in enumerate(texts):
        if visible(text) not in by_text:
            raise InputError(
                f"{table.where(i)}: there is no unit '{text}'. The units are: {listed(names)}."
                f"{table.encoding_hint}"
            )
    return [by_text[visible(text)] for text in texts]


def row_of_each_unit(table: InputTable, system: System) -> list[int]:
    """For a table that must have exactly one row for each unit."""
    names = [unit.name for unit in system.units]
    rows: dict[Label, int] = {}
    for i, name in enumerate(known_units(table, names)):
        if rows.setdefault(name, i) != i:
            raise InputError(f"{table.where(i)}: unit {name} appears twice. Remove one row.")
    if missing := [name for name in names if name not in rows]:
        raise InputError(f"{table.name}: there is no row for unit {listed(missing)}. Add it.")
    return [rows[name] for name in names]


def numbers(
    table: InputTable, column: str, default: float | None = None, unit: str | None = None
) -> Floats:
    """A column's numbers, none so large that costs would overflow."""
    read = table.amounts if column in _RAMPS[1:] else table.numbers
    values = read(column, default, unit or _UNITS.get(column))
    for i in np.flatnonzero(np.isfinite(values) & (np.abs(values) > _LARGEST))[:1]:
        raise InputError(
            f"{table.where(i)}: {column} ({values[i]:g}) is too large. Check its unit; "
            f"the most allowed is {_LARGEST:g}."
        )
    return values


def _read_units(table: InputTable, valve_origin: str) -> dict[Label, Unit]:
    if not len(table):
        raise InputError(f"{table.name}: there are no units. Add a row for each unit and fuel.")
    costs = [numbers(table, column) for column in _COSTS]
    valve = np.array([numbers(table, column, math.nan) for column in _VALVE])
    for i, k in np.argwhere((np.isnan(valve) & (np.nan_to_num(valve[::-1]) != 0)).T)[:1]:
        raise InputError(
            f"{table.where(i)}: {_VALVE[1 - k]} is given without {_VALVE[k]}. Give both or neither."
        )
    rows = np.column_stack([*costs, *np.nan_to_num(valve), costs[0]]).tolist()
    segments = [Segment(*row) for row in rows]
    _check_segments(table, segments)
    fuels = labels(table.texts("fuel", "1"))
    rows_of = defaultdict(list)
    for i, name in enumerate(_unit_names(table)):
        rows_of[name].append(i)
    units = {}
    for name, own in rows_of.items():
        own.sort(key=lambda i: segments[i][:2])
        for below, i in pairwise(own):
            _check_joint(table.where(i), name, segments[below], segments[i])
        curve = [segments[i] for i in own]
        if valve_origin == "unit":
            curve = [segment._replace(origin_mw=curve[0].p_min_mw) for segment in curve]
        units[name] = Unit(name, tuple(curve), tuple(fuels[i] for i in own))
    return units


def _unit_names(table: InputTable) -> list[Label]:
    """The names, without the slips that would silently add a unit."""
    spellings = Spellings(table, "unit")
    names = [spellings.settle(name, i) for i, name in enumerate(table.texts("unit"))]
    for i, name in enumerate(names):
        if is_total(name):
            raise InputError(f"{table.where(i)}: '{name}' is no unit. Remove or rename this row.")
    return labels(names)


def _check_segments(table: InputTable, segments: list[Segment]) -> None:
    valve_points = 0.0
    for i, (low, high, *_, e, f, _) in enumerate(segments):
        if low > high:
            raise InputError(
                f"{table.where(i)}: p_min_mw ({low:.10g}) is above p_max_mw ({high:.10g}). "
                "Swap or correct them."
            )
        valve_points += (high - low) * abs(f) / math.pi if e else 0
        if valve_points > _MOST_VALVE_POINTS:
            raise InputError(
                f"{table.where(i)}: with valve_f = {f:g} the units have more than "
                f"{_MOST_VALVE_POINTS:,} valve points. Give it in radians per MW."
            )


def _check_joint(place: str, name: Label, below: Segment, above: Segment) -> None:
    end, start = below.p_max_mw, above.p_min_mw
    if start > end:
        raise InputError(
            f"{place}: unit {name} has a gap between its segments, from {end:.15g} to "
            f"{start:.15g} MW. Make them meet; give outputs that it may not have as zones."
        )
    if start < end or start == above.p_max_mw:
        raise InputError(
            f"{place}: two segments of unit {name} overlap, from {start:.15g} to "
            f"{min(end, above.p_max_mw):.15g} MW. Make them meet, or give separate units "
            "different names."
        )


def _add_ramps(units: dict[Label, Unit], table: InputTable) -> None:
    p0 = numbers(table, "p0_mw", math.nan)
    up, down = (numbers(table, column, math.inf, "MW/h") for column in _RAMPS[1:])
    given: dict[Label, Interval] = {}
    for i, name in enumerate(known_units(table, list(units))):
        if math.isinf(up[i]) and math.isinf(down[i]):
            continue
        if math.isnan(p0[i]):
            raise InputError(f"{table.where(i)}: a ramp limit needs p0_mw. Give the last output.")
        if min(up[i], down[i]) < 0:
            raise InputError(f"{table.where(i)}: a ramp limit is negative. Give its size in MW.")
        reach = (float(p0[i] - down[i]), float(p0[i] + up[i]))
        if given.setdefault(name, reach) != reach:
            raise InputError(f"{table.where(i)}: unit {name} already has other ramps. Keep one.")
        units[name] = replace(units[name], reach=reach)
        if not units[name].allowed:
            low, high = units[name].limits
            raise InputError(
                f"{table.where(i)}: from p0_mw = {p0[i]:g}, unit {name} cannot ramp into its "
                f"range of {low:g} to {high:g} MW. Correct the ramps or leave the unit out."
            )


def _add_zones(units: dict[Label, Unit], source: TableSource) -> None:
    ends = ("zone_low_mw", "zone_high_mw")
    table = read_table(source, required=("unit", *ends), name="the zones")
    low, high = (numbers(table, column).tolist() for column in ends)
    for i, name in enumerate(known_units(table, list(units))):
        if low[i] >= high[i]:
            raise InputError(
                f"{table.where(i)}: zone_low_mw ({low[i]:g}) is not below zone_high_mw "
                f"({high[i]:g}). Swap or correct them."
            )
        zones = merged([*units[name].zones, (low[i], high[i])])
        units[name] = replace(units[name], zones=tuple(zones))
        if not units[name].allowed:
            raise InputError(
                f"{table.where(i)}: this zone leaves unit {name} no output within its limits and "
                "ramps. Narrow the zone or leave the unit out."
            )


def _read_losses(system: System, source: TableSource) -> Losses:
    """Column bK goes with the table's K-th row."""
    columns = [f"b{k + 1}" for k in range(len(system.units))]
    table = read_table(
        source, required=("unit", *columns), optional=("b0", "b00_mw"), name="the losses"
    )
    rows = row_of_each_unit(table, system)
    b = np.column_stack([numbers(table, column, unit="1/MW") for column in columns])
    b = b[np.ix_(rows, rows)]
    constants = pd.Series(numbers(table, "b00_mw", 0.0))
    constants = constants[constants != 0].drop_duplicates()
    if len(constants) > 1:
        raise InputError(
            f"{table.where(constants.index[1])}: b00_mw differs from the value above. "
            "It is one number for the system: give it once."
        )
    losses = Losses((b + b.T) / 2, numbers(table, "b0", 0.0, "pu")[rows], float(constants.sum()))
    steepest = losses.b0 + 2 * np.maximum(losses.b * system.low, losses.b * system.high).sum(axis=1)
    for i in np.flatnonzero(steepest >= 1)[:1]:
        raise InputError(
            f"{table.where(rows[i])}: unit {system.units[i].name} can lose {steepest[i]:.3g} MW "
            "for each MW that it adds. Give B in 1/MW: divide per-unit values by the base MVA."
        )
    return losses
