"""A result as one HTML page that needs no other file and no network.

The page is whole without scripts: it has the verdict, the pictures and each table's top rows.
Scripts put an explorable map and the full tables in their place.
"""

import base64
import gzip
import json
import shlex
from functools import cache
from typing import Any

import jinja2

from rpd.core.formatting import columns_of, harmless
from rpd.core.result import Result, plain
from rpd.core.verdict import LABELS, sentences
from rpd.report import scripts
from rpd.report.figures import picture_png
from rpd.report.maps.drawing import Drawing
from rpd.report.maps.live import map_data
from rpd.report.maps.views import records
from rpd.report.page import Page, Picture, Table, page_of

GENERATOR = '<meta name="generator" content="rpd">'

_TOP_ROWS = 25  # of each table, in print, without scripts and in a notebook
_LONGEST_INPUT = 2000  # characters
_PLACE_COLUMNS = ("element", "index", "bus", "from_bus", "to_bus", "buses")


def report_html(result: Result, document: dict[str, Any]) -> str:
    """The report. `document` is the result's result.json, which says how it was made."""
    page, command = page_of(result), document.get("command")
    data = _live_data(page)
    used = [scripts.plotly_script()] if data["map"] else []
    if data["tables"]:
        used.append(scripts.datatables_script())
    if used:
        used.append(scripts.own_script())
    return _template("report.html").render(
        _answer(result, page),
        data=_packed(data),
        scripts=used,
        inputs={name: _input(value) for name, value in plain(result.inputs).items()},
        command=shlex.join(command) if command else "",
        versions=", ".join(f"{k} {v}" for k, v in document.get("versions", {}).items()),
        files=", ".join(document.get("files", ())),
        remarks=document.get("files_left_out", ()),
    )


def notebook_html(result: Result) -> str:
    """A fragment without scripts, whose style leaves the rest of the notebook alone."""
    return _template("notebook.html").render(_answer(result, page_of(result)))


def _answer(result: Result, page: Page) -> dict[str, Any]:
    """After the verdict come the map and the first table, which hold most of the answer."""
    verdict, main = result.verdict(), _main_map(page)
    first = [_picture(main, is_map=True)] if main else []
    pictures = [_picture(picture) for picture in page.pictures if picture is not main]
    tables = [_top_rows(table) for table in page.tables if len(table.frame) or table.note]
    return {
        "page": page,
        "verdict": verdict.parts(),
        "labels": LABELS,
        "tone": {True: "holds", False: "broken", None: "neutral"}[verdict.holds],
        "point": result.operating_point.sentence() if result.operating_point else "",
        "warnings": [text for rank, text in result.labelled_notes() if rank == "Warning"],
        "notes": [text for rank, text in result.labelled_notes() if rank == "Note"],
        "sections": [*first, *tables[:1], *pictures, *tables[1:]],
    }


def _main_map(page: Page) -> Picture | None:
    return next((picture for picture in page.pictures if picture.map), None)


def _picture(picture: Picture, *, is_map: bool = False) -> dict[str, Any]:
    views = picture.map.views if picture.map else ()
    first_caption = [view.caption for view in views[:1]]
    return {
        "kind": "map" if is_map else "picture",
        "title": picture.title,
        "png": base64.b64encode(picture_png(picture)).decode(),
        "note": picture.caption,
        "shown": sentences(f"Shown: {views[0].name}." if len(views) > 1 else "", *first_caption),
    }


def _top_rows(table: Table) -> dict[str, Any]:
    columns, total = columns_of(table, _TOP_ROWS), len(table.frame)
    return {
        "kind": "table",
        "title": table.title,
        "note": table.note,
        "columns": columns,
        "rows": list(zip(*(column.cells for column in columns), strict=True)),
        "cut": f"The first {_TOP_ROWS} of {total:,} rows." if total > _TOP_ROWS else "",
    }


def _live_data(page: Page) -> dict[str, Any]:
    main = _main_map(page)
    shown = main.map if main else None
    drawing = Drawing(shown.network) if shown else None
    views = {view.name: k for k, view in enumerate(shown.views)} if shown else {}
    return {
        "map": map_data(shown, drawing, main.title) if main and shown and drawing else None,
        "tables": [_whole(table, drawing, views) for table in page.tables if len(table.frame)],
    }


def _whole(table: Table, drawing: Drawing | None, views: dict[str, int]) -> dict[str, Any]:
    columns = columns_of(table, len(table.frame))
    frame = table.frame if table.places is None else table.places
    located = frame[[name for name in _PLACE_COLUMNS if name in frame]]
    return {
        "columns": [vars(column) for column in columns],
        "places": list(map(drawing.places, records(located))) if drawing else [],
        "views": [views.get(name, harmless(name)) for name in frame.get("view", ())],
    }


def _packed(data: dict[str, Any]) -> str:
    """Compressed, to a sixth or so. It also leaves no user's text for the HTML parser to see."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), 5, mtime=0)).decode()


def _input(value: Any) -> str:
    """An argument with all its digits, since it serves to repeat the run."""
    text = value if isinstance(value, str) else repr(value)
    return text if len(text) <= _LONGEST_INPUT else f"{text[:_LONGEST_INPUT]}… (see result.json)"


def _shown(value: Any) -> Any:
    """Only the templates themselves mark text as markup."""
    return value if hasattr(value, "__html__") else harmless(value, lines=True)


@cache
def _template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("rpd.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)
