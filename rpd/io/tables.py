"""The one reader of users' tables: CSV files, .xlsx workbooks and DataFrames."""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, zip_longest
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from rpd.arrays import Floats, Ints
from rpd.errors import InputError, did_you_mean, listed
from rpd.io.cells import decimal_marks, to_number, to_times
from rpd.io.sheets import read_rows, squash
from rpd.io.text import PathLike

TableSource: TypeAlias = PathLike | pd.DataFrame

REMARKS = ("remark", "remarks", "comment", "comments", "note", "notes", "description")
"""Columns that are meant for people."""


@dataclass(frozen=True, eq=False)
class Table:
    """Cells by column. A missing column or empty cell gives `default`, or an error without one."""

    name: str
    headers: dict[str, str]
    """Each column's name as the user wrote it."""
    _cells: dict[str, Sequence[Any]]
    _rows: Sequence[Any]
    _delimiter: str

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._cells)

    def __len__(self) -> int:
        return len(self._rows)

    def where(self, i: int) -> str:
        """The place of entry `i`, with the row number that the user sees."""
        return f"{self.name}, row {self._rows[i]}"

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """Finite numbers. An infinite one is accepted only where it is the default."""
        cells = self._column(column, default)
        values = None
        if "," not in self._marks and _all_plain(cells):
            with suppress(ValueError):
                values = np.array(cells, dtype=float)
        if values is None:
            values = np.array(self._each(column, cells, to_number, self._marks), dtype=float)
        for i in np.flatnonzero(np.isinf(values) & (values != default))[:1]:
            raise InputError(f"{self.where(i)}: {column} is infinite. Give a finite number.")
        for i in np.flatnonzero(np.isnan(values))[:1]:
            if default is None:
                raise self._empty(i, column)
            values[np.isnan(values)] = default
        return values

    def integers(self, column: str, default: int | None = None) -> Ints:
        values = self.numbers(column, default)
        for i in np.flatnonzero((values != np.round(values)) | (np.abs(values) > 2**53))[:1]:
            raise InputError(
                f"{self.where(i)}: {column} ({values[i]:g}) is not a whole number of at most "
                "15 digits. Correct it."
            )
        return values.astype(np.int64)

    def texts(self, column: str, default: str | None = None) -> list[str]:
        texts = [_text(cell) for cell in self._column(column, default)]
        if default is None and "" in texts:
            raise self._empty(texts.index(""), column)
        return [text or default or "" for text in texts]

    def times(self, column: str) -> pd.DatetimeIndex:
        """Times without a zone. Clock times without a date fall on 1 January 2000.

        Where offsets from UTC change, as with summer time, all are given in the first row's.
        """
        cells, texts = self._column(column, None), self.texts(column)
        both = self._each(column, cells, to_times)
        day_first, month_first = [a for a, _ in both], [b for _, b in both]
        if None in day_first and None in month_first:
            i, j = sorted((day_first.index(None), month_first.index(None)))
            raise InputError(
                f"{self.where(j)}: '{texts[j]}' and '{texts[i]}' above it put day and month in "
                "different orders. Write dates like 2024-01-31."
            )
        if None not in day_first + month_first and day_first != month_first:
            i = next(i for i, (a, b) in enumerate(both) if a != b)
            raise InputError(
                f"{self.where(i)}: '{texts[i]}' may mean {day_first[i]:%Y-%m-%d} or "
                f"{month_first[i]:%Y-%m-%d}. Write dates with the year first, like one of those."
            )
        times = month_first if None in day_first else day_first
        zone = times[0].tzinfo if times else None
        for i, time in enumerate(times):
            if (time.tzinfo is None) != (zone is None):
                raise InputError(
                    f"{self.where(i)}: only some times have an offset from UTC. "
                    "Give it in all rows or in none."
                )
            if _clock_only(texts[i]) != _clock_only(texts[0]) and times[0].year != time.year:
                raise InputError(f"{self.where(i)}: only some times have a date. Give it in all.")
        return pd.DatetimeIndex(
            [time.astimezone(zone).replace(tzinfo=None) for time in times] if zone else times
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks in use, which tell what 1,234 and 1.234 mean."""
        columns = self._cells.values()
        commas = (c for cells in columns for c in cells if isinstance(c, str) and "," in c)
        if not any(re.fullmatch(r"[-+\u2212\d\s.,eE]+", cell) for cell in commas):
            return {"."}
        marks = decimal_marks(chain.from_iterable(columns))
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        return marks or ({","} if self._delimiter == ";" else set())

    def _column(self, column: str, default: object) -> Sequence[Any]:
        if column not in self._cells and default is None:
            raise InputError(f"{self.name}: there is no column '{column}'. Add it.")
        return self._cells[column] if column in self._cells else [""] * len(self)

    def _each(self, column: str, cells: Sequence[Any], convert: Any, *extra: Any) -> list[Any]:
        values: list[Any] = []
        try:
            for cell in cells:
                values.append(convert(cell, *extra))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.where(len(values))}, {column}: {error}") from None
        return values

    def _empty(self, i: int, column: str) -> InputError:
        return InputError(f"{self.where(i)}: {column} has no value. Fill it in.")


def read_table(
    source: TableSource,
    *,
    required: Collection[str] = (),
    optional: Collection[str] = (),
    others: Literal["refuse", "keep", "ignore"] = "refuse",
    name: str = "the table",
) -> Table:
    """Read a table. `others` is for columns not asked for; `name` is for a DataFrame in errors."""
    known = [*required, *optional]
    delimiter = ""
    if isinstance(source, pd.DataFrame):
        header, rows, body = _frame_cells(source)
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        ((_, header), *entries), delimiter = read_rows(source, known)
        if len(header) > 1:
            entries = [(n, c) for n, c in entries if len(c) > 1 or not str(c[0]).startswith("#")]
        rows, body = [number for number, _ in entries], [cells for _, cells in entries]
    else:
        raise InputError(
            f"A table is a CSV or .xlsx file or a DataFrame, not a {type(source).__name__}."
        )
    spellings = {squash(column): column for column in known}
    names = [spellings.get(squash(cell)) or _normalise(_text(cell)) for cell in header]
    _check_header(name, names, required, known, others)
    for row, cells in zip(rows, body, strict=True):
        if len(cells) > len(names):
            hint = " With decimal commas, separate cells by semicolons." * (delimiter == ",")
            raise InputError(
                f"{name}, row {row}: there are {len(cells)} cells, but the header has "
                f"{len(names)}. Remove the extra ones or name their column.{hint}"
            )
    columns: dict[str, Sequence[Any]] = {}
    by_column = zip_longest(names, *body, fillvalue="")
    for position, (column, *cells) in enumerate(by_column):
        if column in known or (column and others == "keep"):
            columns[column] = cells
        elif not column and others != "ignore" and any(cell != "" for cell in cells):
            # pandas writes its row counter as a first column without a name.
            counter = [_text(cell) for cell in cells] == [str(i) for i in range(len(cells))]
            if position or not counter:
                raise InputError(
                    f"{name}: column {position + 1} has values but no name. Name or remove it."
                )
    written = {column: _text(cell) for column, cell in zip(names, header, strict=True)}
    return Table(name, {column: written[column] for column in columns}, columns, rows, delimiter)


def _frame_cells(frame: pd.DataFrame) -> tuple[list[Any], list[Any], list[list[Any]]]:
    labels = list(frame.index)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)
    cells = frame.to_numpy(dtype=object, copy=True)
    cells[pd.isna(cells)] = ""
    body = [[c.strip() if isinstance(c, str) else c for c in row] for row in cells.tolist()]
    filled = [i for i, row in enumerate(body) if any(not isinstance(c, str) or c for c in row)]
    return list(frame.columns), [labels[i] for i in filled], [body[i] for i in filled]


def _check_header(
    name: str, names: list[str], required: Collection[str], known: list[str], others: str
) -> None:
    seen: set[str] = set()
    for column in filter(None, names):
        if column in seen and (column in known or others != "ignore"):
            raise InputError(f"{name}: the column '{column}' appears twice. Remove or rename one.")
        seen.add(column)
    unknown = [column for column in names if column and column not in known]
    absent = [column for column in known if column not in seen]
    missing = [column for column in required if column not in seen]
    for column in unknown:
        # Ignoring a misspelt optional column would quietly put its default in its place.
        misspelt = get_close_matches(column, absent, cutoff=0.85) if others == "ignore" else []
        hint = did_you_mean(column, absent if others == "refuse" else missing + misspelt)
        if hint or (others == "refuse" and not missing):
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
    name = re.sub(r"\s*([:.])\s*", r"\1", name.casefold())
    return re.sub(r"[\s_\-()\[\]]+", "_", name).strip("_")


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    # Our own CSV files put an apostrophe before text that a spreadsheet would take for a formula.
    return re.sub(r"^'(?=[=+\-@])", "", str(cell).strip())


def _clock_only(text: str) -> bool:
    return bool(re.match(r"\d+\s?(:|[ap]\.?m)", text, re.IGNORECASE))


def _all_plain(cells: Sequence[Any]) -> bool:
    """Whether numpy reads these cells as we would: it also takes True and 1_000 for numbers."""
    kinds = set(map(type, cells))
    return kinds <= {int, float} or (kinds == {str} and "_" not in "".join(cells))
