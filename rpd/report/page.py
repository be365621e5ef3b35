"""The layout of a result, which the terminal, the HTML report and `plot()` all draw from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpd.core.formatting import Table
from rpd.core.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # for annotations: matplotlib is imported only when something is drawn


@dataclass(frozen=True)
class Picture:
    title: str
    draw: Callable[[Axes], None]
    caption: str = ""


@dataclass(frozen=True)
class Page:
    """All strings are plain text, and stay so wherever they are shown."""

    title: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    """Labelled figures, shown under the result's summary."""
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def page_of(result: Result) -> Page:
    return import_module(f"rpd.report.pages.{result.kind}").page(result)
