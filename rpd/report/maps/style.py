"""The colours and symbols of a map, which its still and live forms share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.formatting import harmless
from rpd.report.maps.drawing import Drawing
from rpd.report.maps.views import View

COLORMAP = "viridis"
OVERLOADED = 100.005  # percent; a dispatch leaves branches at their rating, give or take rounding


class Stroke(NamedTuple):
    label: str
    color: str
    width: float
    dashed: bool = False


STROKES = (
    Stroke("Open", "#7A848D", 0.9, dashed=True),
    Stroke("No loading known", "#C3C9CE", 1.0),
    Stroke("Loaded below 50 %", "#9AA4AD", 1.0),
    Stroke("50 to 80 %", "#4A5A6A", 1.4),
    Stroke("80 to 100 %", "#E69F00", 2.2),
    Stroke("Above 100 %", "#C81E1E", 3.0),
)
"""In the order of drawing, so that the most loaded branches lie on top."""


class Sign(NamedTuple):
    label: str
    color: str
    size: float
    """In points, beyond the size of a bus."""
    matplotlib: str
    plotly: str
    glyph: str
    """Its symbol in each library, and as a character."""
    most: int
    """Where more than this many are in sight, they would hide the network: none is shown."""
    vital: bool = False
    """Of these, the first `most` are shown even then."""


SIGNS = {
    "transformer": Sign("Transformer", "#333333", -1, "D", "diamond-open", "◇", 120),
    "switch": Sign("Open switch", "#333333", -1, "s", "square-open", "▫", 120),
    "source": Sign("Generator or DG", "#333333", 7, "^", "triangle-up-open", "△", 120),
    "slack": Sign("Slack", "#000000", 9, "s", "square-open", "□", 120),
    "moved": Sign("Moved control", "#B5179E", 8, "h", "hexagon-open", "⬡", 120),
    "unit": Sign("New unit or bank", "#00875A", 11, "*", "star-open", "☆", 150, vital=True),
    "violation": Sign("Violation at a bus", "#C81E1E", 4, "o", "circle-open", "○", 150, vital=True),
    "overload": Sign("Violation on a branch", "#C81E1E", 2, "D", "diamond", "◆", 150, vital=True),
    "outage": Sign("Taken out", "#000000", 8, "x", "x-thin-open", "✕", 150, vital=True),
}


def strokes_of(drawing: Drawing, view: View) -> Ints:
    """For each branch, its entry of `STROKES`."""
    loading = loadings(drawing, view)
    classes = 2 + np.searchsorted([50, 80, OVERLOADED], loading)
    return np.where(drawing.open, 0, np.where(np.isnan(loading), 1, classes))


def loadings(drawing: Drawing, view: View) -> Floats:
    if len(view.loading):
        return np.array(view.loading, dtype=float)
    return np.full(len(drawing.ends), np.nan)


def shades(drawing: Drawing, view: View) -> Floats:
    """The value of each bus; NaN without one."""
    return np.array([view.values.get(bus) for bus in drawing.buses], dtype=float)


def scale_of(view: View, views: Sequence[View]) -> tuple[float, float]:
    """The ends of the colour scale. Two views share one, so that they can be compared."""
    same = [other for other in views if other.label == view.label and other.values]
    # One collapse must not pale all other views.
    few = [other for other in same if other is view or not other.focused]
    shared = few if len(few) <= 6 else [same[0], view]
    values = np.array([value for other in shared for value in other.values.values()], dtype=float)
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max() if view.top is None else view.top)
    return (low, high) if high > low else (low - 0.01, low + 0.01)


def equipment(drawing: Drawing) -> dict[str, list[int]]:
    """The places of the signs that all views have."""
    first, sources = len(drawing.buses), drawing.network.get("sources", {"bus": [], "slack": []})
    signs: dict[str, list[int]] = {"transformer": [], "source": [], "slack": []}
    for k, element in enumerate(drawing.branches["element"]):
        if element.startswith("trafo"):
            signs["transformer"].append(first + k)
    for bus, slack in zip(sources["bus"], sources["slack"], strict=True):
        signs["slack" if slack else "source"] += drawing.places({"bus": bus})
    return {kind: list(dict.fromkeys(places)) for kind, places in signs.items()}


def placed_marks(drawing: Drawing, view: View) -> list[tuple[str, int, str]]:
    """Each mark's sign, place and text. A branch may be too short for its colour to show."""
    marks: list[tuple[str, int, str]] = []
    for mark in view.marks:
        for place in drawing.places(mark.at):
            overload = mark.kind == "violation" and place >= len(drawing.buses)
            marks.append(("overload" if overload else mark.kind, place, harmless(mark.text)))
    return marks


def open_switches(drawing: Drawing) -> Floats:
    """A point on each branch near an end that is open; in the middle if both are."""
    sides = drawing.open_ends
    near = np.where(sides[:, :1], drawing.xy[drawing.ends[:, 0]], drawing.xy[drawing.ends[:, 1]])
    points = np.where(sides[:, :1] & sides[:, 1:], drawing.middles, (near + drawing.middles) / 2)
    return points[sides.any(axis=1)]
