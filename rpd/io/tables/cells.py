"""Numbers and times as people and spreadsheets spell them.

A cell that cannot be read raises ValueError with the cause and remedy; the table adds the place.
"""

import datetime as dt
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any
from unicodedata import normalize

from rpd.io.tables.names import visible

CLOCK_DAY = dt.datetime(2000, 1, 1)
"""The day on which clock times without a date fall."""

_LONGEST = 100  # characters in a number; longer cells would slow the patterns
_NO_VALUE = {"", "-", "\u2013", "\u2014", "na", "n/a", "nan", "none", "null"}
# The minus sign, and the full-width digits and signs of East Asian keyboards.
_AS_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_FRACTION = re.compile(r"[+-]?(?:[0-9]+[., ])*[0-9]*([.,])[0-9]+(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([.,'\u2019\s])[0-9]{3}(?:\2[0-9]{3})*)([.,][0-9]*)?")

# #N/A, #DIV/0!, #NAME? and the like in any language, a column too narrow, and LibreOffice's codes.
_ERROR = re.compile(r"#(N/[AD]|NV|N/B|Н/Д|¡?¿?[^\W\da-z]+(/0)?[!?]|#{2,})|Err:\d{3}")  # noqa: RUF001


@dataclass(frozen=True)
class Uncalculated:
    """A workbook's formula without a value that can be trusted."""

    address: str


def is_error(cell: Any) -> bool:
    """Whether a spreadsheet left an error, or no result, in this cell."""
    return isinstance(cell, Uncalculated) or bool(isinstance(cell, str) and _ERROR.fullmatch(cell))


def check_cell(cell: Any) -> None:
    if isinstance(cell, Uncalculated):
        raise ValueError(
            f"the formula in cell {cell.address} was never calculated. Open the workbook in a "
            "spreadsheet program, recalculate all formulas and save it."
        )
    if is_error(cell):
        raise ValueError(f"'{cell}' is a spreadsheet's error, not a value. Correct the cell.")


def to_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    # Our own CSV files put an apostrophe before text that a spreadsheet would take for a formula.
    return re.sub(r"^'(?=[=+\-@])", "", normalize("NFC", str(cell).strip()))


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[-+\u2212]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s?%?", cell[:100]))
    return isinstance(cell, Real | Uncalculated) and not isinstance(cell, bool)


def is_mainly_text(cells: Sequence[Any]) -> bool:
    """Whether a column is empty, or holds more words than numbers."""
    filled = [cell for cell in cells if str(cell).lower() not in _NO_VALUE]
    return not filled or 2 * sum(map(_is_number, filled)) < len(filled)


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that some cell can only mean as decimal: 0,5 counts, and 1,234 does not."""
    marks = set()
    for cell in cells:
        found = isinstance(cell, str) and len(cell) <= _LONGEST and _FRACTION.fullmatch(cell)
        if found and cell.count(found[1]) == 1 and not _EITHER.fullmatch(cell):
            marks.add(found[1])
    return marks


def to_number(cell: Any, marks: set[str]) -> float:
    """The number in a cell, or NaN for an empty one. `marks` are its table's decimal marks."""
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    check_cell(cell)
    text = str(cell).lower()
    if not text.isascii():
        text = visible(text).translate(_AS_ASCII)
    if len(text) > _LONGEST:
        raise ValueError(f"'{text[:20]}...' is not a number. Write the number alone.")
    if text in _NO_VALUE:
        return math.nan
    if _EITHER.fullmatch(text):
        if marks == {"."}:
            text = text.replace(",", "")
        elif ("," in text and marks != {","}) or ("." in text and "," in marks):
            raise ValueError(
                f"'{cell}' may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. "
                "Use one decimal mark throughout, and no thousands separator."
            )
    elif (grouped := _GROUPED.fullmatch(text)) and grouped[2] != (grouped[3] or "")[:1]:
        text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError(f"'{cell}' is not a number. Write the number alone, without a unit.")
    return float(text)


_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|\s)(?P<hour>\d{1,2})"
    r"(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?=\s?[ap]\.?m))"
    r"\s?(?:(?P<half>[ap])\.?m\.?)?"
    r"\s?(?P<zone>z|utc|gmt|(?P<sign>[+-])(?P<zone_h>[01]\d):?(?P<zone_m>[0-5]\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")


def to_times(cell: Any) -> tuple[dt.datetime | None, dt.datetime | None]:
    """The time in a cell, if 01/02/2024 has its day first, and if it has its month first.

    The two are equal unless the date is spelt that way; None stands for a date that does not exist.
    """
    if isinstance(cell, dt.timedelta):
        return CLOCK_DAY + cell, CLOCK_DAY + cell
    if isinstance(cell, dt.datetime) and cell.date() == dt.date(1900, 1, 1):
        return to_times(cell - dt.datetime(1899, 12, 31))  # how a spreadsheet stores 24:00
    text = visible(str(cell)).lower()
    text = re.sub(r"^(\d{8}t\d\d)(\d\d)(\d\d)", r"\1:\2:\3", text)  # ISO 8601's basic form
    bad = ValueError(f"'{cell}' is not a date or time. Write it like 2024-01-31 13:30, or 13:30.")
    since_midnight, zone = dt.timedelta(), None
    if clock := _CLOCK.search(text):
        text = text[: clock.start()]
        hour = int(clock["hour"])
        if clock["half"]:
            if not 1 <= hour <= 12:
                raise bad
            hour = hour % 12 + (12 if clock["half"] == "p" else 0)
        seconds = 60 * int(clock["minute"] or 0) + float((clock["second"] or "0").replace(",", "."))
        since_midnight = dt.timedelta(hours=hour, seconds=seconds)
        if text and since_midnight > dt.timedelta(days=1):
            raise bad
        if clock["zone"]:
            offset = dt.timedelta(
                hours=int(clock["zone_h"] or 0), minutes=int(clock["zone_m"] or 0)
            )
            zone = dt.timezone(-offset if clock["sign"] == "-" else offset)
    days = (CLOCK_DAY, CLOCK_DAY) if clock and not text else _days(text)
    if not any(days):
        raise bad
    first, second = (day and day.replace(tzinfo=zone) + since_midnight for day in days)
    return first, second


def _days(text: str) -> tuple[dt.datetime | None, dt.datetime | None]:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = [part for part in re.split(r"[-/., ]+", text) if part]
    if len(parts) != 3:
        return None, None
    a, b, c = parts
    if len(a) == 4 and a.isdigit():
        return _day(a, b, c), _day(a, b, c)
    if a.isalpha():
        return _day(c, a, b), _day(c, a, b)
    if b.isalpha() or "." in text:  # nobody writes month.day.year
        return _day(c, b, a), _day(c, b, a)
    return _day(c, b, a), _day(c, a, b)


def _day(year: str, month: str, day: str) -> dt.datetime | None:
    named = [n for n, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    try:
        full_year = 2000 + int(year) if len(year) == 2 else int(year)
        if not 1700 <= full_year <= 2200:
            return None
        return dt.datetime(full_year, named[0] if named else int(month), int(day))
    except (ValueError, OverflowError):
        return None
