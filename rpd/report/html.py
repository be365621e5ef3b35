"""A result as one HTML page that needs no other file, no script and no network."""

import base64
import shlex
from functools import cache
from typing import Any

import jinja2

from rpd.core.formatting import columns_of, harmless
from rpd.core.result import Result, plain
from rpd.report.figures import picture_png
from rpd.report.page import Table, page_of

GENERATOR = '<meta name="generator" content="rpd">'

_REPORT_ROWS, _NOTEBOOK_ROWS = 1000, 30
_MOST_CELLS = 20_000  # of one table; more make the page slow to open
_LONGEST_INPUT = 2000  # characters


def report_html(result: Result, document: dict[str, Any]) -> str:
    """The report. `document` is the result's result.json, which says how it was made."""
    command = document.get("command")
    return _template("report.html").render(
        _answer(result, _REPORT_ROWS),
        inputs={name: _input(value) for name, value in plain(result.inputs).items()},
        command=shlex.join(command) if command else "",
        versions=", ".join(f"{k} {v}" for k, v in document.get("versions", {}).items()),
        files=", ".join(document.get("files", ())),
        remarks=document.get("files_left_out", ()),
    )


def notebook_html(result: Result) -> str:
    """A fragment whose style leaves the rest of the notebook alone."""
    return _template("notebook.html").render(_answer(result, _NOTEBOOK_ROWS))


def _answer(result: Result, rows: int) -> dict[str, Any]:
    page = page_of(result)
    return {
        "page": page,
        "summary": result.summary(),
        "point": result.operating_point.sentence() if result.operating_point else "",
        "solved": result.solved,
        "notes": result.notes,
        "pictures": [(p, base64.b64encode(picture_png(p)).decode()) for p in page.pictures],
        "tables": [_table(table, rows) for table in page.tables if len(table.frame) or table.note],
    }


def _table(table: Table, most: int) -> dict[str, Any]:
    total, width = table.frame.shape
    shown = min(total, most, max(_MOST_CELLS // max(width, 1), _NOTEBOOK_ROWS))
    columns = columns_of(table, shown)
    return {
        "title": table.title,
        "note": table.note,
        "columns": columns,
        "rows": list(zip(*(column.cells for column in columns), strict=True)),
        "cut": f"The first {shown:,} of {total:,} rows." if shown < total else "",
    }


def _input(value: Any) -> str:
    """An argument with all its digits, since it serves to repeat the run."""
    text = value if isinstance(value, str) else repr(value)
    return text if len(text) <= _LONGEST_INPUT else f"{text[:_LONGEST_INPUT]}… (see result.json)"


@cache
def _template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("rpd.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: harmless(value, lines=True),
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)
