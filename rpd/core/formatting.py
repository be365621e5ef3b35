"""How values read in tables, in the terminal, in HTML and in LaTeX alike."""

import math
import re
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.headings import heading, in_words, term

_MISSING = "-"
_UNIT_DECIMALS = {
    "mw": 3, "mvar": 3, "mva": 3, "mwh": 3, "pu": 4, "percent": 2, "degree": 2, "kv": 2, "ka": 3,
    "kw": 2, "kvar": 2, "cost": 2, "seconds": 2,
}  # fmt: skip
_POWERS = {"mw", "mvar", "mva", "mwh"}
_KEYED = {"limit": term, "control": term} | dict.fromkeys(("element", "event", "status"), in_words)
"""The columns whose cells are keys, such as 'max_vm_pu', or have some in them."""
_NUMERAL = re.compile(r"[-+]?([\d.,]*(e[-+]\d+)?|inf)")  # pages also give numbers as text

# Terminal controls, line separators, marks that reorder text, and halves of surrogate pairs.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: object, *, lines: bool = False) -> str:
    """`text` with its control characters spelt out. With `lines`, line breaks stay."""
    parts = str(text).split("\n") if lines else [str(text)]
    return "\n".join(_CONTROLS.sub(lambda found: ascii(found[0])[1:-1], part) for part in parts)


def amount(value: float) -> str:
    """To six digits, but a large one in full, as in '3,316,730'."""
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


@dataclass(frozen=True)
class Table:
    title: str
    frame: pd.DataFrame
    note: str = ""
    """A line under the table; shown alone when the table is empty."""
    terminal_rows: int = 30
    """The most rows that the terminal shows; 0 keeps the table to the HTML report."""
    decimals: dict[str, int] = field(default_factory=dict)
    """For columns where the default for their unit is not right."""
    headings: dict[str, str] = field(default_factory=dict)
    """For columns whose key does not turn into the right words."""
    places: pd.DataFrame | None = None
    """Row for row, the buses or branch to find on the map, if `frame` does not have them. Its
    column `view` may name a view of the map to switch to. Of one that it lacks, the map says so."""


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    numeric: bool


def columns_of(table: Table, rows: int) -> list[Column]:
    """The table's first `rows` rows as text, under headings in words."""
    columns, frame = [], table.frame.head(rows)
    for key, series in frame.items():
        name = str(key)
        if name in ("value", "bound") and "limit" in frame:  # each row has its limit's unit
            units = (str(limit).rsplit("_", 1)[-1] for limit in frame["limit"])
            cells = list(map(cell, series.tolist(), (_UNIT_DECIMALS.get(u, 4) for u in units)))
        else:
            cells = _cells(name, series, table.decimals.get(name))
        numeric = series.dtype.kind in "iuf" or all(map(_NUMERAL.fullmatch, cells))
        columns.append(Column(harmless(table.headings.get(name) or heading(name)), cells, numeric))
    return columns


def _cells(name: str, series: pd.Series, decimals: int | None) -> list[str]:
    """A report may have a million cells, so plain numbers and texts go the short way."""
    known = np.flatnonzero(series.notna().to_numpy())
    values = series.iloc[known].tolist()
    if name in _KEYED:
        words = {value: _KEYED[name](value) for value in set(map(str, values))}
        values = [words[value] if isinstance(value, str) else value for value in values]
    if series.dtype.kind in "iu":
        texts = list(map(str, values))
    elif all(type(value) is str for value in values):
        spelt = {value: harmless(value) for value in set(values)}
        texts = [spelt[value] for value in values]
    else:
        numbers = (
            values
            if series.dtype.kind == "f"
            else [float(value) for value in values if _is_number(value)]
        )
        places = _decimals(name, numbers) if decimals is None else decimals
        texts = [cell(value, places) for value in values]
    cells = [_MISSING] * len(series)
    for row, text in zip(known.tolist(), texts, strict=True):
        cells[row] = text
    return cells


def cell(value: Any, decimals: int | None = None) -> str:
    """One value as text. Without `decimals`, a number gets six significant digits."""
    if isinstance(value, float):
        return _MISSING if math.isnan(value) else _numeral(value, decimals)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if _is_missing(value):
        return _MISSING
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(cell(item) for item in value)
    if isinstance(value, dict):
        return ", ".join(f"{harmless(key)}: {cell(item)}" for key, item in value.items())
    if isinstance(value, Integral) or not isinstance(value, Real):
        return harmless(value)
    return _numeral(float(value), decimals)


def _numeral(number: float, decimals: int | None) -> str:
    if decimals is None or abs(number) >= 1e12:
        return f"{number:z.6g}"
    return f"{number:z.{decimals}f}"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _decimals(name: str, numbers: list[float]) -> int | None:
    """One number of decimals for a whole column, from its unit or else from its values."""
    finite = [number for number in numbers if math.isfinite(number)]
    largest = max(map(abs, finite), default=0.0)
    unit = name.lower().rsplit("_", 1)[-1]
    if unit in _POWERS and 1e-7 < largest < 1:  # a feeder's powers are kilowatts
        return min(3 - math.floor(math.log10(largest)), 7)
    if unit in _UNIT_DECIMALS:
        return _UNIT_DECIMALS[unit]
    if all(number.is_integer() for number in finite):  # bus numbers turn float beside a gap
        return 0
    if largest < 1e-3:
        return None
    smallest = min(abs(number) for number in finite if number)
    return 4 if smallest < 100 else 2
