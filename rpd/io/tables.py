"""The one reader of users' tables: CSV files, .xlsx workbooks and DataFrames."""

import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice, zip_longest
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from rpd.arrays import Floats, Ints
from rpd.errors import InputError, did_you_mean, listed
from rpd.io.cells import NO_VALUE, Uncalculated, check_cell, decimal_marks, is_error, to_number
from rpd.io.measures import conversion, is_row_of_units, is_unit, spelling, unit_of
from rpd.io.names import likeness, visible
from rpd.io.notes import note
from rpd.io.sheets import Sheet, read_rows, squash, trimmed
from rpd.io.text import HOW_TO_STATE, PathLike

TableSource: TypeAlias = PathLike | pd.DataFrame

REMARKS = ("remark", "remarks", "comment", "comments", "note", "notes", "description")
"""Columns that are meant for people."""
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Table:
    """Cells by column. A missing column or empty cell gives `default`, or an error without one."""

    name: str
    headers: dict[str, str]
    """Each column's name as the user wrote it."""
    units: dict[str, str]
    """The units that the user stated, under the header or in it."""
    _cells: dict[str, Sequence[Any]]
    _rows: Sequence[Any]
    _delimiter: str
    guessed: bool
    """Whether the file's encoding is a guess."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._cells)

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
        if "," not in self._marks and _all_plain(cells):
            with suppress(ValueError):
                values = np.array(cells, dtype=float)
        if values is None:
            values = np.array(self.each(column, self.number), dtype=float)
        if column in self.units:
            values = self._converted(column, values, unit_of(column) if unit is None else unit)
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
                f"{self.name}: tiny negative values of {column}, down to "
                f"{values[tiny].min():.3g}, are read as 0."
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
        return _is_text(self._cells[column])

    def each(self, column: str, convert: Callable[[Any], Any]) -> list[Any]:
        """Every cell converted. A ValueError is given the cell's place."""
        values: list[Any] = []
        try:
            for cell in self._column(column, ""):
                values.append(convert(cell))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.where(len(values))}, {column}: {error}") from None
        return values

    def _converted(self, column: str, values: Floats, unit: str) -> Floats:
        stated = self.units[column]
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
            note(f"{self.name}: {column} is converted from {stated} to {unit}.")
        with np.errstate(over="ignore"):
            return values * factor if factor >= 1 else values / round(1 / factor)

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

    def _empty(self, i: int, column: str) -> InputError:
        return InputError(f"{self.where(i)}: {column} has no value. Fill it in.")


class Spellings:
    """The names that say which rows belong together, so that no slip turns one into two."""

    def __init__(self, table: Table, noun: str) -> None:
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
            garbled = f" If the file is garbled, {HOW_TO_STATE}." if table.guessed else ""
            raise InputError(
                f"{table.where(i)}: is '{name}' the {self._noun} '{first}' above? "
                f"Spell them alike, or make them differ more.{garbled}"
            )
        return first


def read_table(
    source: TableSource,
    *,
    required: Collection[str] = (),
    optional: Collection[str] = (),
    others: Literal["refuse", "keep", "ignore"] = "refuse",
    name: str = "the table",
) -> Table:
    """Read a table. `name` is for a DataFrame in errors.

    `others` is for columns not asked for. Those that are left out are named in a note, and
    'refuse' leaves out only columns of text.
    """
    known = [*required, *optional]
    if isinstance(source, pd.DataFrame):
        sheet = _frame_cells(source)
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
    names, units = _column_names(header, known, others)
    if entries and is_row_of_units(entries[0][1]):
        _add_units(name, units, dict(zip(names, entries.pop(0)[1], strict=False)))
    body = [cells for _, cells in entries]
    by_column = [cells for _, *cells in islice(zip_longest(names, *body, fillvalue=""), len(names))]
    unused = _unused(dict(zip(names, by_column, strict=True)), known, others)
    _check_header(name, names, required, known, others, unused)
    for row, cells in entries:
        if len(cells) > len(names):
            hint = " With decimal commas, separate cells by semicolons." * (sheet.delimiter == ",")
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
            if not position and list(map(_text, cells)) == [str(i) for i in range(len(cells))]:
                continue
            if others != "ignore" and not _is_text(cells):
                raise InputError(
                    f"{name}: column {position + 1} has values but no name. Name or remove it."
                )
            note(f"{name}: column {position + 1} has no name, and is not used.")
    written = {column: _text(cell) for column, cell in zip(names, header, strict=True)}
    note_unused(name, [written[column] for column in unused if column not in REMARKS])
    headers, rows = {column: written[column] for column in columns}, [row for row, _ in entries]
    return Table(name, headers, units, columns, rows, sheet.delimiter, sheet.guessed)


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


def _column_names(
    header: list[Any], known: list[str], others: str
) -> tuple[list[str], dict[str, str]]:
    """Our name for each column, and the units in brackets: 'P max (kW)' is p_max_mw, in kW."""
    spellings = {squash(column): column for column in known}
    bare = {squash(column.rpartition("_")[0]): column for column in known if unit_of(column)}
    names, units = [], {}
    for text in map(_text, header):
        column = spellings.get(squash(text))
        found = re.fullmatch(r"(.*[^\s(\[])\s*(?:[(\[]([^()\[\]]+)[)\]]|(%))", text[:200])
        if not column and found and is_unit(unit := found[2] or found[3]):
            column = spellings.get(squash(found[1])) or bare.get(squash(found[1]))
            if not column and others == "keep" and unit.strip() == "%":
                column = _normalise(found[1])
            if column:
                units[column] = unit
        names.append(column or _normalise(text))
    return names, units


def _add_units(name: str, units: dict[str, str], row: dict[str, str]) -> None:
    for column, unit in row.items():
        if unit and spelling(units.setdefault(column, unit)) != spelling(unit):
            raise InputError(
                f"{name}, {column}: the header says '{units[column]}', and the row under it "
                f"'{unit}'. Remove one of the units."
            )


def _unused(columns: dict[str, list[Any]], known: list[str], others: str) -> list[str]:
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
        and (others == "ignore" or column in REMARKS or _is_text(cells))
        and not get_close_matches(column, absent, cutoff=cutoff)
    ]


def _frame_cells(frame: pd.DataFrame) -> Sheet:
    labels = list(frame.index)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)
    cells = frame.to_numpy(dtype=object, copy=True)
    cells[pd.isna(cells)] = ""
    body = [list(map(trimmed, row)) for row in cells.tolist()]
    filled = [i for i, row in enumerate(body) if any(not isinstance(c, str) or c for c in row)]
    return Sheet([(0, list(frame.columns)), *((labels[i], body[i]) for i in filled)])


def _check_header(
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


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    # Our own CSV files put an apostrophe before text that a spreadsheet would take for a formula.
    return re.sub(r"^'(?=[=+\-@])", "", str(cell).strip())


def _checked_text(cell: Any) -> str:
    check_cell(cell)
    return _text(cell)


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[-+\u2212]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s?%?", cell[:100]))
    return isinstance(cell, Real | Uncalculated) and not isinstance(cell, bool)


def _is_text(cells: Sequence[Any]) -> bool:
    """Whether a column is empty, or holds more words than numbers."""
    filled = [cell for cell in cells if str(cell).lower() not in NO_VALUE]
    return not filled or 2 * sum(map(_is_number, filled)) < len(filled)


def _all_plain(cells: Sequence[Any]) -> bool:
    """Whether numpy reads these cells as we would: it also takes True and 1_000 for numbers."""
    kinds = set(map(type, cells))
    return kinds <= {int, float} or (kinds == {str} and "_" not in "".join(cells))
