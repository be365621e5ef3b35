"""The rows of a CSV file or a workbook, and which of them is the header."""

import csv
import datetime as dt
import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

from rpd.core.host import ignoring_warnings
from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.io.tables.cells import Uncalculated
from rpd.io.tables.names import INVISIBLE, visible
from rpd.io.text import MAX_FILE_BYTES, PathLike, decode, read_bytes

Row: TypeAlias = tuple[int, list[Any]]
"""The number that the user sees beside a row, and its cells. An empty cell is ''."""

MAX_CELLS = 20_000_000  # bounds the memory that a wrong file can take
_HEADER_WITHIN = 50  # rows; more allow longer titles, and take longer to search
_BLANKS = INVISIBLE + "".join(filter(str.isspace, map(chr, range(0x3001))))
# The flags by which a workbook says that its formulas' stored values are not up to date.
_STALE = re.compile(
    rb"""\b(fullCalcOnLoad=["'](1|true)|(calcOnSave|calcCompleted)=["'](0|false))"""
)


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    """From the header on."""
    delimiter: str = ""
    guessed: bool = False
    """Whether the encoding is a guess."""


def trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip(_BLANKS)
    return "" if cell is None else cell


def squash(name: object) -> str:
    """What is left of a column's name without case, spacing and brackets."""
    return re.sub(r"[\s_\-()\[\]/#]", "", visible(str(name)).casefold())


def read_rows(path: PathLike, known: Collection[str]) -> Sheet:
    name, data = str(path), read_bytes(path)
    wanted = {squash(column) for column in known}
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter, guessed = _workbook_rows(data, name, wanted), "", False
    else:
        text, guessed = decode(data, name)
        rows, delimiter = _csv_rows(text, name, wanted)
    if not rows:
        raise InputError(f"{name} is empty. Give a header row, then one row for each entry.")
    rows = rows[_header(rows, wanted)[0] :]
    _check_size(len(rows) * len(rows[0][1]), name)
    return Sheet(rows, delimiter, guessed)


def _check_size(cells: int, name: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{name} has more than the limit of {MAX_CELLS:,} cells. Split it.")


def _header(rows: list[Row], wanted: set[str]) -> tuple[int, int]:
    """The position of the header below any title, and how many wanted columns it names."""
    top = [cells for _, cells in rows[:_HEADER_WITHIN]]
    hits = [len(wanted.intersection(map(squash, cells))) for cells in top]
    if any(hits):
        return hits.index(max(hits)), max(hits)
    wide = (i for i, cells in enumerate(top) if len(cells) - cells.count("") > 1)
    return next(wide, 0), 0


def _filled(rows: Iterable[Row], name: str) -> Iterator[Row]:
    """The rows that hold anything, trimmed."""
    count = 0
    for number, raw in rows:
        count += len(raw) or 1
        _check_size(count, name)
        cells = list(map(trimmed, raw))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells


def _csv_rows(text: str, name: str, wanted: set[str]) -> tuple[list[Row], str]:
    def rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
        reader = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
        )
        number = 0
        try:
            for number, cells in enumerate(reader, 1):
                yield number, cells
        except csv.Error:
            if strict:
                raise InputError(
                    f'{name}, row {number + 1}: a quotation mark (") is not closed at the end of '
                    "its cell, or the cell is too long. Correct it."
                ) from None

    def fit(delimiter: str) -> tuple[int, bool, int]:
        top = list(islice(_filled(rows(text[: 2**20], delimiter, False), name), 4 * _HEADER_WITHIN))
        if not top:
            return 0, False, 0
        at, hits = _header(top, wanted)
        width = len(top[at][1])
        return hits, all(len(cells) <= width for _, cells in top[at:]), width

    if declared := re.match(r'"?sep=([,;\t|])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(",;\t|", key=fit)
    # Strict parsing finds an unclosed quote, but would also refuse a space after a closed one.
    text = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
    return list(_filled(rows(text, delimiter, True), name)), delimiter


def _workbook_rows(data: bytes, name: str, wanted: set[str]) -> list[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_FILE_BYTES:
                raise InputError(f"{name} unpacks to more than the limit of 1 GB. Split it.")
        with ignoring_warnings():  # about styles and extensions, which hold no data
            return _best_sheet(data, name, wanted)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{name} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _best_sheet(data: bytes, name: str, wanted: set[str]) -> list[Row]:
    from openpyxl import load_workbook

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs declare too small a range
        return _filled(enumerate(sheet.iter_rows(values_only=True), 1), name)

    # Read with formulas first: one that was never calculated would otherwise pass as empty.
    book = load_workbook(io.BytesIO(data), read_only=True)
    tops = {
        sheet.title: list(islice(rows(sheet), _HEADER_WITHIN))
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    hits = {title: _header(top, wanted)[1] for title, top in tops.items() if top}
    best = [title for title in hits if hits[title] == max(hits.values())]
    if not best:
        return []
    if len(best) > 1 and (hits[best[0]] or not wanted):
        raise InputError(
            f"{name}: the sheets {listed(best)} could each be the table. "
            "Save the one you mean as a file of its own."
        )
    title = best[0]
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # In read-only mode openpyxl gives no merged cells, and it fills in missing flags.
        sheet_xml = archive.read(book[title]._worksheet_path)
        books = (part for part in archive.namelist() if part.endswith("workbook.xml"))
        stale = any(_STALE.search(archive.read(part)) for part in books)
    found = _with_values(list(rows(book[title])), data, name, title, stale)
    _fill_merged(found[_header(found, wanted)[0] + 1 :], sheet_xml)
    return found


def _with_values(written: list[Row], data: bytes, name: str, title: str, stale: bool) -> list[Row]:
    """The rows with each formula's stored value in its place."""
    from openpyxl import load_workbook
    from openpyxl.utils import get_column_letter

    formulas = [
        (number, column)
        for number, cells in written
        for column, cell in enumerate(cells)
        if (isinstance(cell, str) and cell.startswith("=")) or "Formula" in type(cell).__name__
    ]
    if not formulas:
        return written
    sheet = load_workbook(io.BytesIO(data), read_only=True, data_only=True)[title]
    sheet.reset_dimensions()
    stored = list(sheet.iter_rows())
    values: list[list[Any]] = [[cell.value for cell in row] for row in stored]
    doubtful = []
    for number, column in formulas:
        cell, address = stored[number - 1][column], f"{get_column_letter(column + 1)}{number}"
        # Libraries that cannot calculate store nothing, or 0, which a time format shows as 00:00.
        placeholder = stale and cell.value in (None, 0, "0", dt.time(0))
        if placeholder or (cell.value is None and cell.data_type == "n"):
            values[number - 1][column] = Uncalculated(address)
        elif stale and not str(cell.value).startswith("="):
            doubtful.append(address)
    if doubtful:
        note(
            f"{name} is marked as not recalculated. The stored values of its formulas are used, "
            f"and may be out of date: {listed(doubtful)}."
        )
    return list(_filled(enumerate(values, 1), name))


def _fill_merged(body: list[Row], sheet_xml: bytes) -> None:
    """Give a cell that is merged over several rows to each of them."""
    from openpyxl.utils import column_index_from_string

    numbers = [number for number, _ in body]
    merged = rb"""mergeCell ref=["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)"""
    for letters, top, bottom in re.findall(merged, sheet_xml):
        column = column_index_from_string(letters.decode()) - 1
        rows = body[bisect_left(numbers, int(top)) : bisect_right(numbers, int(bottom))]
        if rows and rows[0][0] == int(top) and column < len(rows[0][1]):
            for _, cells in rows[1:]:
                cells.extend([""] * (column + 1 - len(cells)))
                cells[column] = rows[0][1][column]
