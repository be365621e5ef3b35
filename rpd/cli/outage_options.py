"""The options that list outages."""

from pathlib import Path
from typing import Annotated

from typer import Option

OutageFile = Annotated[
    Path | None,
    Option("--outages", metavar="FILE", help="A CSV or xlsx list of outages, instead of all N-1."),
]
OutageTexts = Annotated[
    list[str] | None,
    Option(
        "--outage",
        metavar="TEXT",
        help="An outage: 28-27, 'line 4', 'gen at 13', 28-27+4-12; or each of the 'lines', "
        "'transformers', 'branches' or 'generators'. May be repeated.",
    ),
]


def merge_outages(file: Path | None, texts: list[str] | None) -> list[Path | str] | None:
    """The `outages` argument of a study; None where neither option was given."""
    merged: list[Path | str] = [] if file is None else [file]
    return [*merged, *(texts or ())] or None
