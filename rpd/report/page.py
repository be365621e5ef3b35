"""The layout of a result, which the terminal, the HTML report and `plot()` all draw from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from rpd.core.formatting import Table
from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.report.maps.views import NetworkViews

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # for annotations: matplotlib is imported only when something is drawn


@dataclass(frozen=True)
class Picture:
    title: str
    draw: Callable[[Axes], None]
    caption: str = ""
    map: NetworkViews | None = None
    """If it is a map, all its views. The report lets the reader explore a page's first map."""
    height: float = 4.2
    """In inches, at a width of 9."""


@dataclass(frozen=True)
class Page:
    """All strings are plain text, and stay so wherever they are shown."""

    title: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    """Labelled figures, shown under the result's verdict."""
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def page_of(result: Result) -> Page:
    """The result's page, with the names of buses beside their numbers."""
    page: Page = import_module(f"rpd.report.pages.{result.kind}").page(result)
    names = Names(result.network)
    tables = [replace(table, frame=_tidied(names.added_to(table.frame))) for table in page.tables]
    return replace(page, tables=tables)


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns of names and ids that no row fills."""
    labels = [key for key in frame if str(key).endswith(("name", "to_bus", "circuit"))]
    blank = [key for key in labels if frame[key].dropna().astype(str).eq("").all()]
    return frame.drop(columns=blank) if len(frame) else frame
