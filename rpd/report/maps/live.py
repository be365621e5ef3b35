"""All views of a network as the data that `js/map.js` draws."""

from typing import Any

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.formatting import harmless
from rpd.report.maps import style
from rpd.report.maps.drawing import Drawing
from rpd.report.maps.views import NetworkViews, View

_SHADES = 32
_EXTENT = 1e6  # whole numbers up to this place a bus finely enough for any zoom


def map_data(shown: NetworkViews, drawing: Drawing, title: str = "") -> dict[str, Any]:
    """`title` is the heading of the first view."""
    from matplotlib import colormaps, colors

    low = drawing.points.min(axis=0)
    size = np.ptp(drawing.points, axis=0).max() or 1.0

    def whole(points: Floats) -> list[list[int]]:
        return ((points - low) * (_EXTENT / size)).round().astype(int).T.tolist()

    palette = colormaps[style.COLORMAP](np.linspace(0, 1, _SHADES))
    return {
        "points": whole(drawing.points),
        "switches": whole(style.open_switches(drawing)),
        "ends": drawing.ends.T.tolist(),
        "buses": list(map(str, drawing.buses)),
        "names": list(map(harmless, drawing.names)),
        "kv": shown.network.get("vn_kv", []),
        "sources": _sources(drawing),
        "branches": _branch_names(drawing),
        "keys": [
            [harmless("" if value is None else value) for value in drawing.branches[key]]
            for key in ("element", "index", "circuit")
        ],
        "equipment": style.equipment(drawing),
        "palette": [colors.to_hex(color) for color in palette],
        "strokes": [stroke._asdict() for stroke in style.STROKES],
        "signs": {kind: sign._asdict() for kind, sign in style.SIGNS.items()},
        "unloaded": style.strokes_of(drawing, View("", {})).tolist(),
        "views": [_view(drawing, view, shown, title) for view in shown.views],
    }


def _branch_names(drawing: Drawing) -> list[str]:
    texts = []
    columns = (drawing.branches[key] for key in ("element", "index", "name", "circuit"))
    for element, index, name, circuit in zip(*columns, strict=True):
        words = [element, "" if index is None else str(index), name and f"({name})"]
        texts.append(harmless(" ".join(filter(None, [*words, circuit and f"circuit {circuit}"]))))
    return texts


def _sources(drawing: Drawing) -> dict[int, list[str]]:
    at_place: dict[int, list[str]] = {}
    sources = drawing.network.get("sources", {"element": [], "index": [], "bus": []})
    for element, index, bus in zip(*map(sources.get, ("element", "index", "bus")), strict=True):
        for place in drawing.places({"bus": bus}):
            at_place.setdefault(place, []).append(harmless(f"{element} {index}"))
    return at_place


def _view(drawing: Drawing, view: View, shown: NetworkViews, title: str) -> dict[str, Any]:
    """Loadings have the digits that hovering shows; values so many that it rounds them but once."""
    loaded = len(view.loading) > 0
    return {
        "name": harmless(view.name),
        "heading": harmless(title if view is shown.views[0] else view.heading),
        "label": harmless(view.label),
        "caption": harmless(view.caption),
        "focused": view.focused,
        "scale": style.scale_of(view, shown.views) if view.values else (0, 1),
        "capped": view.top is not None,
        "values": _numbers(style.shades(drawing, view), ".10g") if view.values else [],
        "loading": _numbers(style.loadings(drawing, view), ".1f") if loaded else [],
        "strokes": style.strokes_of(drawing, view).tolist() if loaded else None,
        "marks": style.placed_marks(drawing, view),
    }


def _numbers(values: Floats, digits: str) -> list[float | None]:
    known = zip(values.tolist(), np.isfinite(values).tolist(), strict=True)
    return [float(format(value, digits)) if finite else None for value, finite in known]
