"""A result's verdict and tables as one Excel workbook."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from rpd.core.formatting import cell, harmless
from rpd.core.headings import heading
from rpd.core.labels import Names
from rpd.core.result import Result, plain, tables_of
from rpd.core.verdict import LABELS
from rpd.report.page import page_of

MOST_ROWS = 1_048_575  # Excel's limit, less the headings; further rows go on in another sheet
_LONGEST_TITLE = 31  # Excel's limit too
_UNWRITABLE = re.compile("[\ufffe\uffff]")  # XML forbids these beside the control characters
_BOLD = Font(bold=True)
_AMBER = PatternFill("solid", fgColor="FFF3D6")


def workbook_bytes(result: Result) -> bytes:
    """The verdict on the first sheet, then the tables of the CSV files, with all their digits."""
    book, names = Workbook(write_only=True), Names(result.network)
    _verdict_sheet(book.create_sheet("Verdict"), result)
    for key, frame in tables_of(result).items():
        if frame.columns.empty:
            continue
        named = names.added_to(frame)
        for part, first in enumerate(range(0, max(len(frame), 1), MOST_ROWS), 1):
            number = f" {part}" if part > 1 else ""
            title = key.replace("_", " ").capitalize()[: _LONGEST_TITLE - len(number)] + number
            rows = named.iloc[first : first + MOST_ROWS]
            _table_sheet(book.create_sheet(title), rows, users_columns=key == "profiles")
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _verdict_sheet(sheet: Any, result: Result) -> None:
    page = page_of(result)
    rows = [("Study", page.title)]
    rows += [(LABELS[name], text) for name, text in result.verdict().parts().items()]
    notes = result.labelled_notes()
    rows += [row for row in notes if row[0] == "Warning"]
    if result.operating_point:
        rows.append(("Operating point", result.operating_point.sentence()))
    rows += [*page.facts, *(row for row in notes if row[0] == "Note")]
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 28, 120
    for label, text in rows:
        cells = [_text(sheet, label), _text(sheet, text)]
        cells[0].font = _BOLD
        for own in cells:
            own.alignment = Alignment(wrap_text=True, vertical="top")
            if label == "Warning":
                own.fill = _AMBER
        sheet.append(cells)


def _table_sheet(sheet: Any, frame: pd.DataFrame, *, users_columns: bool) -> None:
    headings = [str(key) if users_columns else heading(str(key)) for key in frame]
    for k, (text, (_, column)) in enumerate(zip(headings, frame.items(), strict=True), 1):
        longest = max(map(len, map(cell, column.head(200))), default=0)
        width = min(max(len(text) + 4, longest + 2), 50)  # the heading has a filter's button
        sheet.column_dimensions[get_column_letter(k)].width = width
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(headings))}{len(frame) + 1}"
    first = [_text(sheet, text) for text in headings]
    for own in first:
        own.font = _BOLD
    sheet.append(first)
    for row in frame.itertuples(index=False, name=None):
        sheet.append(list(_cells(sheet, row)))


def _cells(sheet: Any, row: Iterable[Any]) -> Iterator[Any]:
    for given in row:
        value = given if type(given) is float and math.isfinite(given) else plain(given)
        if isinstance(given, float) and math.isinf(given):
            value = str(given)  # Excel has no such number, and a blank would read as unknown
        if isinstance(value, list | dict):
            value = cell(value)
        yield _text(sheet, value) if isinstance(value, str) else value


def _text(sheet: Any, text: str) -> Any:
    """A cell that stays text, even if it reads as a formula or an error."""
    own = WriteOnlyCell(sheet, _UNWRITABLE.sub("\ufffd", harmless(text, lines=True)))
    own.data_type = "s"
    if own.value.lstrip().startswith(("=", "+", "-", "@")):
        own.quotePrefix = True  # and stays so when it is edited
    return own
