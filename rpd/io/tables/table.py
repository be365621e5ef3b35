"""The one reader of users' tables: CSV files, .xlsx workbooks and DataFrames."""

import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints, copy_columns
from rpd.core.notes import Info
from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.io.tables.cells import (
    check_cell,
    decimal_marks,
    is_error,
    is_mainly_text,
    to_number,
    to_text,
)
from rpd.io.tables.headers import (
    REMARKS,
    add_stated_units,
    check_header,
    column_names,
    unused_columns,
)
from rpd.io.tables.names import likeness, visible
from rpd.io.tables.sheets import Sheet, read_rows, trimmed
from rpd.io.tables.units_of_measure import conversion, is_row_of_units, unit_of
from rpd.io.text import HOW_TO_STATE, PathLike

TableSource: TypeAlias = PathLike | pd.DataFrame

_ROUNDING = 1e-4  # negative values down to this are read as 0; more would hide a wrong sign
_LONG = 100  # rows, from which a DataFrame is read by column


@dataclass(frozen=True, eq=False)
class InputTable:
    """Cells by column. A missing column or empty cell gives `default`, or an error without one."""

    name: str
    headers: dict[str, str]
    """Each column's name as the user wrote it."""
    units: dict[str, str]
    """The units that the user stated, under the header or in it."""
    _cells: dict[str, Any]
    """Lists, or a DataFrame's arrays of numbers or times without gaps."""
    _rows: Sequence[Any]
    _delimiter: str
    guessed: bool
    """Whether the file's encoding is a guess."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._cells)

    @property
    def encoding_hint(self) -> str:
        """A sentence for an error about a name, with a leading space, or ''."""
        return f" If the file is garbled, {HOW_TO_STATE}." if self.guessed else ""

    def __len__(self) -> int:
        return len(self._rows)

    def where(self, i: int) -> str:
        """The place of entry `i`, with the row number that the user sees."""
        return f"{self.name}, row {self._rows[i]}"

    def numbers(self, column: str, default: float | None = None, unit: str | None = None) -> Floats:
        """Finite numbers, in `unit` or else in the unit that the column's name carries.

        An infinite one is accepted only where it is the default.
        """
        cells = self._column(column, default)
        values = None
        if isinstance(cells, np.ndarray) and cells.dtype.kind != "M":
            values = np.asarray(cells, float)
        elif "," not in self._marks and _all_plain(cells):
            with suppress(ValueError):
                values = np.array(cells, dtype=float)
        if values is None:
            values = np.array(self.each(column, self.number), dtype=float)
        if column in self.units:
            values = self._converted(column, values, unit_of(column) if unit is None else unit)
        if np.isfinite(values).all():
            return values
        for i in np.flatnonzero(np.isinf(values) & (values != default))[:1]:
            raise InputError(f"{self.where(i)}: {column} is infinite. Give a finite number.")
        for i in np.flatnonzero(np.isnan(values))[:1]:
            if default is None:
                raise self._empty(i, column)
            values[np.isnan(values)] = default
        return values

    def amounts(self, column: str, default: float | None = None, unit: str | None = None) -> Floats:
        """Numbers that should not be negative. What is so only by rounding is 0."""
        values = self.numbers(column, default, unit)
        tiny = (values < 0) & (values >= -_ROUNDING)
        if tiny.any():
            note(
                Info(
                    f"{self.name}: tiny negative values of {column}, down to "
                    f"{values[tiny].min():.3g}, are read as 0."
                )
            )
        return np.where(tiny, 0.0, values)

    def integers(self, column: str, default: int | None = None) -> Ints:
        values = self.numbers(column, default)
        for i in np.flatnonzero((values != np.round(values)) | (np.abs(values) > 2**53))[:1]:
            raise InputError(
                f"{self.where(i)}: {column} ({values[i]:g}) is not a whole number of at most "
                "15 digits. Correct it."
            )
        return values.astype(np.int64)

    def indices(self, column: str) -> list[int]:
        """Numbers of buses or elements, with -1 where there is none."""
        values = self.integers(column, -1)
        for i in np.flatnonzero(values < -1)[:1]:
            raise InputError(f"{self.where(i)}: {column} ({values[i]}) is negative. Correct it.")
        return values.tolist()

    def texts(self, column: str, default: str | None = None) -> list[str]:
        self._column(column, default)
        texts = self.each(column, _checked_text)
        if default is None and "" in texts:
            raise self._empty(texts.index(""), column)
        return [text or default or "" for text in texts]

    def number(self, cell: Any) -> float:
        return to_number(cell, self._marks)

    def is_text(self, column: str) -> bool:
        return is_mainly_text(self.cells(column))

    def has_words(self, column: str) -> bool:
        return not isinstance(self._cells[column], np.ndarray)

    def raw(self, column: str) -> Any:
        """The cells as they are kept, for a reader that has a quick way for plain ones."""
        return self._column(column, None)

    def cells(self, column: str) -> Sequence[Any]:
        return _as_list(self._column(column, ""))

    def each(self, column: str, convert: Callable[[Any], Any]) -> list[Any]:
        """Every cell converted. A ValueError is given the cell's place."""
        values: list[Any] = []
        try:
            for cell in self.cells(column):
                values.append(convert(cell))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.where(len(values))}, {column}: {error}") from None
        return values

    def _converted(self, column: str, values: Floats, unit: str) -> Floats:
        stated = self.units[column]
        if stated == unit:
            return values
        try:
            factor = conversion(stated, unit)
        except ValueError as error:
            raise InputError(f"{self.name}, {column}: {error}") from None
        # A cell that a spreadsheet shows as 80 % holds 0.8.
        if unit == "pu" and factor != 1 and 0 < np.abs(np.nan_to_num(values)).max(initial=0) <= 2:
            raise InputError(
                f"{self.name}, {column}: the unit is '{stated}', but no value is above 2, so they "
                "may be per unit already. Give them in per unit, and remove the unit."
            )
        if factor != 1:
            note(Info(f"{self.name}: {column} is converted from {stated} to {unit}."))
        with np.errstate(over="ignore"):
            return values * factor if factor >= 1 else values / round(1 / factor)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks in use, which tell what 1,234 and 1.234 mean."""
        columns = [cells for cells in self._cells.values() if not isinstance(cells, np.ndarray)]
        commas = (c for cells in columns for c in cells if isinstance(c, str) and "," in c)
        if not any(re.fullmatch(r"[-+\u2212\d\s.,eE]+", cell) for cell in commas):
            return {"."}
        marks = decimal_marks(chain.from_iterable(columns))
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        return marks or ({","} if self._delimiter == ";" else set())

    def _column(self, column: str, default: object) -> Any:
        if column not in self._cells and default is None:
            raise InputError(f"{self.name}: there is no column '{column}'. Add it.")
        return self._cells[column] if column in self._cells else [""] * len(self)

    def _empty(self, i: int, column: str) -> InputError:
        return InputError(f"{self.where(i)}: {column} has no value. Fill it in.")


class Spellings:
    """The names that say which rows belong together, checked for typing errors."""

    def __init__(self, table: InputTable, noun: str) -> None:
        self._table, self._noun = table, noun
        self._first: dict[str, str] = {}

    def settle(self, name: str, i: int) -> str:
        """The name in entry `i`, as it was first spelt."""
        if not name:
            return name
        table = self._table
        if "\ufffd" in name:
            raise InputError(
                f"{table.where(i)}: a character of '{name}' is damaged. Type the name again, "
                "and save the file as UTF-8."
            )
        first = self._first.setdefault(likeness(name, guessed=table.guessed), name)
        if visible(first) != visible(name):
            raise InputError(
                f"{table.where(i)}: is '{name}' the {self._noun} '{first}' above? "
                f"Spell them alike, or make them differ more.{table.encoding_hint}"
            )
        return first


def read_table(
    source: TableSource,
    *,
    required: Collection[str] = (),
    optional: Collection[str] = (),
    others: Literal["refuse", "keep", "ignore"] = "refuse",
    name: str = "the table",
) -> InputTable:
    """Read a table. `name` is for a DataFrame in errors.

    `others` is for columns not asked for. Those that are left out are named in a note, and
    'refuse' leaves out only columns of text.
    """
    known = [*required, *optional]
    arrays = None
    if isinstance(source, pd.DataFrame):
        frame = _with_index_as_columns(source)
        arrays = _whole_columns(frame)
        sheet = _frame_cells(frame if arrays is None else frame.iloc[:1], source.index)
    elif isinstance(source, str | os.PathLike):
        name, sheet = str(source), _without_comments(read_rows(source, known))
    else:
        raise InputError(
            f"A table is a CSV or .xlsx file or a DataFrame, not a {type(source).__name__}."
        )
    (_, header), *entries = sheet.rows
    for cell in header:
        try:
            check_cell(cell)
        except ValueError as error:
            raise InputError(f"{name}, header: {error}") from None
    names, units = column_names(header, known, others)
    if entries and is_row_of_units(entries[0][1]):
        add_stated_units(name, units, dict(zip(names, entries.pop(0)[1], strict=False)))
    if not entries:
        note(f"{name} has a header but no rows.")
    body, rows = [cells for _, cells in entries], [row for row, _ in entries]
    by_column = [cells for _, *cells in islice(zip_longest(names, *body, fillvalue=""), len(names))]
    if arrays is not None and isinstance(source, pd.DataFrame):
        kept = [column in known or (column and others == "keep") for column in names]
        by_column = [a if keep else _as_list(a) for a, keep in zip(arrays, kept, strict=True)]
        rows = source.index
    unused = unused_columns(dict(zip(names, by_column, strict=True)), known, others)
    check_header(name, names, required, known, others, unused)
    for row, cells in entries:
        if len(cells) > len(names):
            hint = ""
            if sheet.delimiter == ",":
                hint = " With decimal commas, separate cells by semicolons."
            raise InputError(
                f"{name}, row {row}: there are {len(cells)} cells, but the header has "
                f"{len(names)}. Remove the extra ones or name their column.{hint}"
            )
    columns: dict[str, Sequence[Any]] = {}
    for position, (column, cells) in enumerate(zip(names, by_column, strict=True)):
        if column in known or (column and others == "keep"):
            columns[column] = cells
        elif not column and any(cell != "" for cell in cells):
            # pandas writes its row counter as a first column without a name.
            if not position and list(map(to_text, cells)) == [str(i) for i in range(len(cells))]:
                continue
            if others != "ignore" and not is_mainly_text(cells):
                raise InputError(
                    f"{name}: column {position + 1} has values but no name. Name or remove it."
                )
            note(f"{name}: column {position + 1} has no name, and is not used.")
    written = {column: to_text(cell) for column, cell in zip(names, header, strict=True)}
    note_unused(name, [written[column] for column in unused if column not in REMARKS])
    headers = {column: written[column] for column in columns}
    return InputTable(name, headers, units, columns, rows, sheet.delimiter, sheet.guessed)


def note_unused(name: str, headers: Sequence[str]) -> None:
    if headers:
        note(f"{name}: these columns are not used: {listed(map(repr, headers), 30)}.")


def _without_comments(sheet: Sheet) -> Sheet:
    def is_comment(cells: list[Any]) -> bool:
        return len(cells) == 1 and str(cells[0]).startswith("#") and not is_error(cells[0])

    header, *entries = sheet.rows
    if len(header[1]) == 1:
        return sheet
    return replace(sheet, rows=[header, *(row for row in entries if not is_comment(row[1]))])


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)  # the values of a long one are worth not copying
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame.index = frame.index.rename("time")
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame.reset_index(levels, inplace=True)
    return frame


def _whole_columns(frame: pd.DataFrame) -> list[Any] | None:
    """A long frame by column, if no row is empty or holds units. Cell by cell it would be slow."""
    if len(frame) < _LONG:
        return None
    series = [column for _, column in frame.items()]
    plain = [isinstance(c.dtype, np.dtype) and c.dtype.kind in "fiuM" for c in series]
    columns: list[Any] = [
        column.to_numpy() if own else None for column, own in zip(series, plain, strict=True)
    ]
    apart = [k for k, c in enumerate(columns) if c is not None and not c.flags.c_contiguous]
    copies = [np.empty_like(columns[k]) for k in apart]
    copy_columns([columns[k] for k in apart], copies)
    for k, copy in zip(apart, copies, strict=True):
        columns[k] = copy
    for k, column in enumerate(series):
        if not plain[k] or pd.isna(columns[k]).any():
            columns[k] = list(map(trimmed, column.astype(object).where(column.notna(), "")))
    return columns if any(isinstance(column, np.ndarray) for column in columns) else None


def _as_list(cells: Any) -> Any:
    return pd.Series(cells).tolist() if isinstance(cells, np.ndarray) else cells


def _frame_cells(frame: pd.DataFrame, labels: pd.Index) -> Sheet:
    cells = frame.to_numpy(dtype=object, copy=True)
    cells[pd.isna(cells)] = ""
    body = [list(map(trimmed, row)) for row in cells.tolist()]
    filled = [i for i, row in enumerate(body) if any(not isinstance(c, str) or c for c in row)]
    return Sheet([(0, list(frame.columns)), *((labels[i], body[i]) for i in filled)])


def _checked_text(cell: Any) -> str:
    check_cell(cell)
    return to_text(cell)


def _all_plain(cells: Sequence[Any]) -> bool:
    """Whether numpy reads these cells as we would: it also takes True and 1_000 for numbers."""
    kinds = set(map(type, cells))
    return kinds <= {int, float} or (kinds == {str} and "_" not in "".join(cells))
