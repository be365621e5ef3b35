"""How values read in tables, in the terminal, in HTML and in LaTeX alike."""

import math
import re
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

_MISSING = "-"
_UNIT_DECIMALS = {
    "mw": 3, "mvar": 3, "mva": 3, "mwh": 3, "pu": 4, "percent": 2, "degree": 2, "kv": 2, "ka": 3,
    "kw": 2, "kvar": 2, "cost": 2, "seconds": 2,
}  # fmt: skip
_POWERS = {"mw", "mvar", "mva", "mwh"}
_NUMERAL = re.compile(r"[-+]?([\d.,]*(e[-+]\d+)?|inf)")  # pages also give numbers as text

# Terminal controls, line separators, marks that reorder text, and halves of surrogate pairs.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: object, *, lines: bool = False) -> str:
    """`text` with its control characters spelt out. With `lines`, line breaks stay."""
    parts = str(text).split("\n") if lines else [str(text)]
    return "\n".join(_CONTROLS.sub(lambda found: ascii(found[0])[1:-1], part) for part in parts)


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


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    numeric: bool


def columns_of(table: Table, rows: int) -> list[Column]:
    """The table's first `rows` rows as text."""
    columns = []
    for name, series in table.frame.head(rows).items():
        values = [None if _is_missing(value) else value for value in series.tolist()]
        numbers = [float(value) for value in values if value is not None and _is_number(value)]
        decimals = table.decimals.get(str(name), _decimals(str(name), numbers))
        cells = [cell(value, decimals) for value in values]
        columns.append(Column(harmless(name), cells, all(map(_NUMERAL.fullmatch, cells))))
    return columns


def cell(value: Any, decimals: int | None = None) -> str:
    """One value as text. Without `decimals`, a number gets six significant digits."""
    if _is_missing(value):
        return _MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(cell(item) for item in value)
    if isinstance(value, dict):
        return ", ".join(f"{harmless(key)}: {cell(item)}" for key, item in value.items())
    if isinstance(value, Integral) or not isinstance(value, Real):
        return harmless(value)
    number = float(value)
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
