"""Which columns a table's header names, in which units, and which of them are left out."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from rpd.errors import InputError, did_you_mean, listed
from rpd.io.tables.cells import is_mainly_text, to_text
from rpd.io.tables.names import visible
from rpd.io.tables.sheets import squash
from rpd.io.tables.units_of_measure import POWERS, is_unit, spelling, unit_of

REMARKS = ("remark", "remarks", "comment", "comments", "note", "notes", "description")
"""Columns that are meant for people."""


def column_names(
    header: list[Any], known: list[str], others: str
) -> tuple[list[str], dict[str, str]]:
    """Our name for each column, and the units in brackets: 'P max (kW)' is p_max_mw, in kW."""
    spellings = {squash(column): column for column in known}
    bare = {squash(column.rpartition("_")[0]): column for column in known if unit_of(column)}
    names, units = [], {}
    for text in map(to_text, header):
        column = spellings.get(squash(text))
        found = re.fullmatch(r"(.*[^\s(\[])\s*(?:[(\[]([^()\[\]]+)[)\]]|(%))", text[:200])
        if not column and found and is_unit(unit := found[2] or found[3]):
            column = spellings.get(squash(found[1])) or bare.get(squash(found[1]))
            if not column and others == "keep" and unit.strip() == "%":
                column = _normalise(found[1])
            if column and others == "keep" and not unit_of(column) and spelling(unit) in POWERS:
                column = None  # 'load (MW)' and 'load (Mvar)' are two columns
            if column:
                units[column] = unit
        names.append(column or _normalise(text))
    return names, units


def add_stated_units(name: str, units: dict[str, str], row: dict[str, str]) -> None:
    for column, unit in row.items():
        if unit and spelling(units.setdefault(column, unit)) != spelling(unit):
            raise InputError(
                f"{name}, {column}: the header says '{units[column]}', and the row under it "
                f"'{unit}'. Remove one of the units."
            )


def unused_columns(columns: dict[str, list[Any]], known: list[str], others: str) -> list[str]:
    """The columns to leave out. A misspelt optional one would quietly give way to its default."""
    if others == "keep":
        return []
    absent = [column for column in known if column not in (*columns, *REMARKS)]
    cutoff = 0.85 if others == "ignore" else 0.75
    return [
        column
        for column, cells in columns.items()
        if column
        and column not in known
        and (others == "ignore" or column in REMARKS or is_mainly_text(cells))
        and not get_close_matches(column, absent, cutoff=cutoff)
    ]


def check_header(
    name: str,
    names: list[str],
    required: Collection[str],
    known: list[str],
    others: str,
    unused: list[str],
) -> None:
    seen: set[str] = set()
    for column in filter(None, names):
        if column in seen and (column not in unused or others != "ignore"):
            raise InputError(f"{name}: the column '{column}' appears twice. Remove or rename one.")
        seen.add(column)
    unknown = [column for column in names if column and column not in known]
    absent = [column for column in known if column not in seen]
    missing = [column for column in required if column not in seen]
    for column in unknown:
        if column in unused or others == "keep":
            hint = did_you_mean(column, missing)
        else:
            hint = did_you_mean(column, absent)
        if hint or (others == "refuse" and column not in unused and not missing):
            raise InputError(
                f"{name}: the column '{column}' is not known.{hint} "
                f"The columns are: {listed(known, 30)}."
            )
    if missing:
        raise InputError(
            f"{name}: there is no column {listed(repr(column) for column in missing)}. The header "
            f"has: {listed(filter(None, names))}. It needs: {listed(required, 30)}."
        )


def _normalise(name: str) -> str:
    """'P max (MW)' as 'p_max_mw'."""
    name = re.sub(r"\s*([:.])\s*", r"\1", visible(name).casefold())
    return re.sub(r"[\s_\-()\[\]]+", "_", name).strip("_")
