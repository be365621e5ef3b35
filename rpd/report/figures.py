"""A page's pictures as matplotlib figures. None needs a screen or touches pyplot's state."""

import io
import threading
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from PIL import Image

from rpd.core.formatting import harmless
from rpd.core.host import ignoring_warnings
from rpd.core.result import Result
from rpd.report.page import Picture, page_of
from rpd.report.plots import COLORS

_WIDTH = 9.0  # inches
_DPI = 140  # more is sharper, and makes a larger report

_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#E3E6E9",
    "legend.frameon": False,
}
_drawing = threading.RLock()  # matplotlib has one style for all threads


class _ResultFigure(Figure):
    """Shows in a notebook even where pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        with ignoring_warnings(UserWarning):  # about glyphs that the font lacks
            self.savefig(file, format="png", dpi=100, facecolor="white")
        return file.getvalue()


def plot_result(result: Result) -> Figure:
    """All the result's pictures, one under the other."""
    pictures = page_of(result).pictures
    with _drawing, mpl.rc_context(_STYLE):
        heights = [picture.height for picture in pictures]
        figure = _ResultFigure((_WIDTH, sum(heights) or 1), layout="constrained")
        if not pictures:
            figure.text(0.5, 0.5, harmless(result.summary()), ha="center", va="center", wrap=True)
            return figure
        # Subfigures keep one picture's long labels or legend from narrowing all the others.
        parts = figure.subfigures(len(pictures), squeeze=False, height_ratios=heights)[:, 0]
        for part, picture in zip(parts, pictures, strict=True):
            ax = part.add_subplot()
            _draw(picture, ax)
            ax.set_title(harmless(picture.title), loc="left", fontweight="bold")
    return figure


def picture_png(picture: Picture) -> bytes:
    """One picture, without its title, as a PNG file of 256 colours."""
    with _drawing, mpl.rc_context(_STYLE), ignoring_warnings(UserWarning):
        figure = Figure((_WIDTH, picture.height), _DPI, facecolor="white", layout="constrained")
        _draw(picture, figure.add_subplot())
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # savefig would draw it twice
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image = image.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    palette = np.array(image.getpalette(), dtype=np.uint8).reshape(-1, 3)
    palette[palette.min(axis=1) >= 252] = 255  # averaging has greyed the paper
    image.putpalette(palette.tobytes())
    file = io.BytesIO()
    image.save(file, "png")
    return file.getvalue()


def _draw(picture: Picture, ax: Axes) -> None:
    picture.draw(ax)
    # Numbers along an axis are matplotlib's own text, and need mathematics on a log scale.
    for axes in ax.figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()):
                    tick.label1.set_parse_math(True)
                    tick.label2.set_parse_math(True)
            else:
                axis.get_major_ticks()  # made now, they keep this style when drawn later
    for text in ax.figure.findobj(Text):
        text.set_text(harmless(text.get_text(), lines=True))
