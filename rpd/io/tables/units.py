"""Reads DG units from a table, from a saved siting result, or from a few words."""

import math
import os
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, TypeAlias

import pandas as pd

from rpd.core.result import Result
from rpd.errors import InputError, check_choice
from rpd.grid.inverters import CURVES
from rpd.grid.units import DG, UNIT_NUMBERS, UNIT_TEXTS
from rpd.io.documents import is_result_path, read_result
from rpd.io.tables.names import is_total
from rpd.io.tables.table import read_table

UnitsLike: TypeAlias = "Iterable[DG] | str | os.PathLike[str] | pd.DataFrame | Result"

_KEYS = tuple(field.name for field in fields(DG))
_ANSWERS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_units(units: UnitsLike) -> list[DG]:
    """Units from DG objects, a table whose columns are their fields, or a siting result."""
    found: list[Any]
    if isinstance(units, Result):
        found = _of_result(units.to_dict(), "units")
    elif is_result_path(units):
        found = _of_result(read_result(units), os.fspath(units))
    elif isinstance(units, str | os.PathLike | pd.DataFrame):
        found = _of_table(units)
    else:
        found = list(units) if isinstance(units, Iterable) else [units]
    if not found or not all(isinstance(unit, DG) for unit in found):
        raise InputError("units: give at least one DG, a table of units, or a siting result.")
    return found


def parse_unit(text: str) -> DG:
    """A unit written as 'MW', 'MW,MVAR', or with its fields named, as in '10,vm_pu=1,bus=14'."""
    values: dict[str, Any] = {}
    try:
        for position, part in enumerate(text.split(",")):
            key, named, value = (word.strip() for word in part.partition("="))
            if not named:
                key, value = dict(enumerate(("p_mw", "q_mvar"))).get(position, ""), key
            if not key or key in values:
                raise InputError("write MW, then Mvar, then fields by name, and each only once.")
            check_choice("field", key, _KEYS)
            values[key] = _parsed(key, value)
        return DG(**values)
    except InputError as error:
        raise InputError(f"--unit '{text}': {error}") from None


def units_table(units: Iterable[DG]) -> pd.DataFrame:
    """Units with buses, as a table that `read_units` reads back. A PV unit's Mvar are left out."""
    rows = [
        vars(unit)
        | {name: getattr(unit.curves, name) for name in CURVES}
        | {"q_mvar": unit.fixed_q_mvar if unit.vm_pu is None else None}
        for unit in units
    ]
    table = pd.DataFrame(rows)
    table = table.drop(columns=["power_factor", *(k for k in UNIT_TEXTS if table[k].isna().all())])
    numbers = ("p_mw", "q_mvar", "vm_pu", "min_q_mvar", "max_q_mvar")
    return table.astype(dict.fromkeys(numbers, float))


def units_of_rows(rows: Iterable[dict[str, Any]]) -> list[DG]:
    """The units of a result's table, where a PV unit's Mvar are what it happened to supply."""
    units = []
    for row in rows:
        given = {key: value for key, value in row.items() if key in _KEYS and pd.notna(value)}
        if "vm_pu" in given:
            given.pop("q_mvar", None)
        units.append(DG(**given))
    return units


def _of_result(document: dict[str, Any], name: str) -> list[DG]:
    rows = document.get("units")
    if document["kind"] != "dg_site" or not isinstance(rows, list):
        raise InputError(f"{name}: this result holds no DG units. Give one of 'rpd dg site'.")
    if not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{name} is damaged ('units' is no table). Run the study again.")
    return units_of_rows(rows)


def _of_table(source: "str | os.PathLike[str] | pd.DataFrame") -> list[DG]:
    optional = [key for key in (*_KEYS, "bus_name") if key != "p_mw"]
    table = read_table(source, required=["p_mw"], optional=optional, name="units")
    columns: dict[str, list[Any]] = {
        key: table.numbers(key, math.nan, "pu" if key == "power_factor" else None).tolist()
        for key in UNIT_NUMBERS[1:]
    }
    columns["p_mw"] = table.numbers("p_mw").tolist()
    columns["bus"] = [None if bus == -1 else bus for bus in table.integers("bus", -1).tolist()]
    for key in ("name", *UNIT_TEXTS):
        columns[key] = [text or None for text in table.texts(key, "")]
    units: list[DG] = []
    for i, control in enumerate(table.texts("control", "no")):
        given = {key: values[i] for key, values in columns.items() if pd.notna(values[i])}
        above = sum(unit.p_mw for unit in units)
        if is_total(given.get("name", "")) and units and math.isclose(given["p_mw"], above):
            raise InputError(f"{table.where(i)}: this is a sum, not a unit. Remove the row.")
        try:
            units.append(DG(**given, control=_parsed("control", control)))
        except InputError as error:
            raise InputError(f"{table.where(i)}: {error}") from None
    return units


def _parsed(key: str, text: str) -> Any:
    if key in ("name", *UNIT_TEXTS):
        return text
    if key == "control":
        check_choice("control", text.lower(), _ANSWERS)
        return _ANSWERS[text.lower()]
    try:
        return int(text) if key == "bus" else float(text)
    except ValueError:
        kind = "a whole number" if key == "bus" else "a number"
        raise InputError(f"{key} is '{text}'. Give {kind}.") from None
