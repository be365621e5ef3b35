"""One view of a network as a matplotlib picture."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import listed
from rpd.report.maps import style
from rpd.report.maps.drawing import Drawing
from rpd.report.maps.views import NetworkViews, View
from rpd.report.page import Axes
from rpd.report.plots import GREY, shortened

_ALL_NUMBERED = 70  # buses; more numbers would overlap
_MOST_NAMED = 12


def draw_map(shown: NetworkViews, ax: Axes) -> None:
    """The first of the views."""
    drawing, view = Drawing(shown.network), shown.views[0]
    scale = np.log10(len(drawing.buses))
    size = float(np.interp(scale, [1, 1.5, 2, 2.5, 3, 4], [11, 8.5, 6, 4.6, 3.2, 1.7]))
    width = float(np.interp(scale, [1, 2, 3, 4], [1.4, 1.1, 0.7, 0.4]))
    handles = _branches(ax, drawing, view, width)
    _buses(ax, drawing, view, style.scale_of(view, shown.views), size)
    handles += _signs(ax, drawing, view, max(size, 4.5))
    _labels(ax, drawing, view, size)
    if handles:
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 5}
        ax.legend(handles=handles, fontsize=8, markerscale=0.7, columnspacing=1.2, **below)
    ax.margins(0.06)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _branches(ax: Axes, drawing: Drawing, view: View, width: float) -> list[Any]:
    first, last = drawing.xy[drawing.ends.T]
    paths = np.stack([first, drawing.middles, last, np.full_like(first, np.nan)], axis=1)
    strokes, lines = style.strokes_of(drawing, view), []
    for k in np.unique(strokes).tolist():
        stroke = style.STROKES[k]
        (line,) = ax.plot(*paths[strokes == k].reshape(-1, 2).T, c=stroke.color, zorder=1)
        line.set(lw=width * stroke.width, ls="--" if stroke.dashed else "-", label=stroke.label)
        if stroke.dashed or len(view.loading):
            lines.append(line)
    return lines


def _buses(ax: Axes, drawing: Drawing, view: View, scale: tuple[float, float], size: float) -> None:
    shade, (x, y) = style.shades(drawing, view), drawing.xy.T
    blank, known = ~np.isfinite(shade), np.flatnonzero(np.isfinite(shade))
    ax.scatter(x[blank], y[blank], s=size**2 / 2, c="white", ec=GREY, lw=0.6, zorder=2)
    if not len(known):
        return
    # The buses that stand out are drawn last, so that none is hidden.
    known = known[np.argsort(np.abs(shade[known] - np.median(shade[known])), kind="stable")]
    look: Any = {"cmap": style.COLORMAP, "ec": "#333333", "lw": 0.4 if len(shade) <= 500 else 0}
    dots = ax.scatter(x[known], y[known], s=size**2, c=shade[known], zorder=3, **look)
    dots.set_clim(*scale)
    extend: Any = "neither" if view.top is None else "max"
    bar = ax.figure.colorbar(dots, ax=ax, label=view.label, shrink=0.8, pad=0.02, extend=extend)
    bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]


def _signs(ax: Axes, drawing: Drawing, view: View, size: float) -> list[Any]:
    places = style.equipment(drawing)
    for kind, place, _ in style.placed_marks(drawing, view):
        places.setdefault(kind, []).append(place)
    points = {kind: drawing.points[list(dict.fromkeys(own))] for kind, own in places.items()}
    points["switch"] = style.open_switches(drawing)
    lines = []
    for kind, sign in style.SIGNS.items():
        own = points.get(kind, np.empty((0, 2)))
        if not len(own) or (len(own) > sign.most and not sign.vital):
            continue
        cut = f", first {sign.most} of {len(own):,}" if len(own) > sign.most else ""
        (line,) = ax.plot(*own[: sign.most].T, sign.matplotlib, label=sign.label + cut, zorder=4)
        line.set(ms=size + sign.size, mec=sign.color)
        line.set(mfc="none" if sign.plotly.endswith("open") else sign.color)
        line.set(mew=1.2 if sign.vital else 0.8)
        lines.append(line)
    return lines


def _labels(ax: Axes, drawing: Drawing, view: View, size: float) -> None:
    named = [k for mark in view.marks if mark.kind == "named" for k in drawing.places(mark.at)]
    named = list(dict.fromkeys(named))[:_MOST_NAMED]
    small = len(drawing.buses) <= _ALL_NUMBERED
    if small:
        for k in sorted(set(range(len(drawing.buses))) - set(named)):
            away = 0.35 * size + 2
            text = ax.annotate(
                str(drawing.buses[k]), drawing.xy[k], (away, away), textcoords="offset points"
            )
            text.set(fontsize=8, zorder=5, in_layout=False)
    groups = _label_groups(drawing.xy, named, 0 if small else 0.08)
    middle = (drawing.xy.min(axis=0) + drawing.xy.max(axis=0)) / 2
    for k, group in groups.items():
        words = listed([drawing.buses[i] for i in group], most=3)
        if len(group) == 1 and drawing.names[k]:
            words += f" ({shortened(drawing.names[k], 24)})"
        side = -1 if drawing.xy[k, 0] > middle[0] else 1  # towards the middle, where there is room
        text = ax.annotate(
            words,
            drawing.xy[k],
            (14 * side, 16),
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "lw": 0.9, "shrinkA": 0, "shrinkB": size / 2},
            bbox={"boxstyle": "round,pad=0.2", "fc": "white", "ec": "#333333", "lw": 0.6},
        )
        text.set(fontsize=8.5, fontweight="bold", ha="left" if side > 0 else "right")
        text.set(zorder=6, in_layout=False)


def _label_groups(xy: Floats, places: Sequence[int], share: float) -> dict[int, list[int]]:
    """Buses within this share of the map's size have one label, or theirs would overlap."""
    near = share * np.ptp(xy, axis=0).max()
    groups: dict[int, list[int]] = {}
    for i in places:
        first = next((k for k in groups if math.dist(xy[i], xy[k]) < near), i)
        groups.setdefault(first, []).append(i)
    return groups
