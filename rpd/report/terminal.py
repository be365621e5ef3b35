"""A result as text for a terminal or a pipe."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from rich.cells import cell_len

from rpd.core.formatting import Column, columns_of, harmless
from rpd.core.result import Result
from rpd.report.page import Table, page_of

_GAP = "  "


def terminal_text(result: Result, width: int | None = None, *, bold: bool = False) -> str:
    """The verdict, warnings, facts, notes and tables. Without a `width`, no line is wrapped."""
    page = page_of(result)

    def strong(lines: list[str]) -> list[str]:
        return [f"\x1b[1m{line}\x1b[0m" for line in lines] if bold else lines

    headline, *rest = result.verdict().parts().values()
    blocks = [strong(_wrapped(headline, width))]
    blocks[0] += [line for text in rest for line in _wrapped(text, width)]
    noted: dict[str, list[str]] = {"Warning": [], "Note": []}
    for rank, text in result.labelled_notes():
        noted[rank] += _wrapped(text, width, f"{rank}: ")
    blocks.append(noted["Warning"])
    if result.operating_point:
        blocks.append(_wrapped(result.operating_point.sentence(), width))
    labels = [harmless(label) for label, _ in page.facts]
    room = max(map(cell_len, labels), default=0)
    blocks.append(
        [
            line
            for label, (_, value) in zip(labels, page.facts, strict=True)
            for line in _wrapped(value, width, _GAP + _padded(label, room, False) + _GAP)
        ]
    )
    blocks.append(noted["Note"])
    for table in page.tables:
        if table.terminal_rows and (len(table.frame) or table.note):
            blocks.append(strong(_wrapped(table.title, width)) + list(_table(table, width)))
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _wrapped(text: str, width: int | None, lead: str = "") -> list[str]:
    lines = harmless(text, lines=True).split("\n")
    indent = cell_len(lead)
    if width is not None:
        lines = [part for line in lines for part in _fold(line, max(width - indent, 20))]
    return [(" " * indent if i else lead) + line for i, line in enumerate(lines)]


def _fold(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]


def _padded(text: str, width: int, right: bool) -> str:
    space = " " * (width - cell_len(text))
    return space + text if right else text + space


def _table(table: Table, width: int | None) -> Iterator[str]:
    if len(table.frame):
        for i, group in enumerate(_groups(columns_of(table, table.terminal_rows), width)):
            if i:
                yield ""
            yield from _rows(group, width)
    hidden = len(table.frame) - table.terminal_rows
    if hidden > 0:
        rows = "1 more row" if hidden == 1 else f"{hidden:,} more rows"
        yield f"{_GAP}... and {rows}; see --out or --json."
    if table.note:
        yield from _wrapped(table.note, width, _GAP)


def _width(column: Column) -> int:
    return max(map(cell_len, [column.name, *column.cells]))


def _line_width(columns: list[Column]) -> int:
    return sum(len(_GAP) + _width(column) for column in columns)


def _groups(columns: list[Column], width: int | None) -> list[list[Column]]:
    """Columns that do not fit go on in a table below, which repeats the first column."""
    groups = [columns[:2]]
    for column in columns[2:]:
        if width is None or _line_width([*groups[-1], column]) <= width:
            groups[-1].append(column)
        else:
            groups.append([columns[0], column])
    return groups


def _rows(columns: list[Column], width: int | None) -> Iterator[str]:
    widths = [_width(column) for column in columns]
    widest = widths.index(max(widths))
    excess = 0 if width is None else _line_width(columns) - width
    cells = [[[text] for text in column.cells] for column in columns]
    if excess > 0:  # a long text, which is folded within its column
        room = max(widths[widest] - excess, cell_len(columns[widest].name), 20)
        cells[widest] = [_fold(text, room) for text in columns[widest].cells]
        widths[widest] = max(room, *(cell_len(line) for text in cells[widest] for line in text))

    def line(texts: list[str] | tuple[str, ...]) -> str:
        parts = zip(texts, widths, columns, strict=True)
        return "".join(_GAP + _padded(t, w, column.numeric) for t, w, column in parts).rstrip()

    yield line([column.name for column in columns])
    yield line(["-" * w for w in widths])
    for row in zip(*cells, strict=True):
        yield from map(line, zip_longest(*row, fillvalue=""))
