"""Pictures that several studies share. Each draws on the axes it is given."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.formatting import harmless
from rpd.report.page import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, RED = "#0072B2", "#E69F00", "#D55E00"
COLORS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", RED)
GREY = "#8A939B"

BESIDE: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # a legend there hides nothing
_MARKERS = "os^Dv<"
_MOST_TICKS = 30  # more labels would overlap


def voltage_profile(
    ax: Axes, buses: Iterable[Any], series: Mapping[str, Any], low: Any = None, high: Any = None
) -> None:
    """Each series' voltages, bus by bus. `low` and `high` are one limit, or one for each bus."""
    names = [shortened(bus) for bus in buses]
    count = len(names)
    x = np.arange(count)
    size = float(np.interp(np.log10(max(count, 1)), [1.3, 2, 3, 4], [5, 3.5, 2.2, 1]))
    handles, labels = [], []
    for i, (label, values) in enumerate(series.items()):
        color = (ORANGE, BLUE)[i] if len(series) == 2 else _color(i)  # before, then after
        marker = _MARKERS[(len(series) - 1 - i) % len(_MARKERS)]
        line = 1.0 if count <= 150 else 0.0
        handles += ax.plot(x, _floats(values), marker=marker, ms=size, mew=0, lw=line, c=color)
        labels.append(label)
    drawn = [_floats(values) for values in series.values()]
    for limit in (low, high):
        values = np.broadcast_to(_floats(limit), count)
        # A limit such as 0 or 2 pu means that there is none, and would flatten the picture.
        values = np.where((values > 0.5) & (values < 1.5), values, np.nan)
        if np.isfinite(values).any():
            steps = np.repeat(np.arange(count + 1) - 0.5, 2)[1:-1]
            heights = np.repeat(values, 2)
            if count > 150:  # level pieces only: the risers would hide the voltages
                rises = np.flatnonzero(np.diff(heights)) + 1
                steps, heights = np.insert(steps, rises, np.nan), np.insert(heights, rises, np.nan)
            lines = ax.plot(steps, heights, c="#444444", lw=1, ls="--", zorder=1.5)
            if len(handles) == len(drawn):
                handles, labels = [*handles, *lines], [*labels, "Limits"]
    longest = max(map(len, names), default=1)
    every = max(1, math.ceil(count / min(_MOST_TICKS, 70 // (longest + 1))))
    every = next(s * 10**k for k in range(9) for s in (1, 2, 5) if s * 10**k >= every)
    ax.set_xticks(x[::every], names[::every])
    ax.set(xlabel="Bus", ylabel="Voltage (pu)")
    ax.margins(x=0.01)
    _grid_along(ax, "y")
    if len(handles) > 1:
        _legend(ax, handles, labels, markerscale=5 / size)


def convergence(ax: Axes, frame: pd.DataFrame, ylabel: str) -> None:
    """Each run's best objective against evaluations, and the median run for each method."""
    ax.set(xlabel="Evaluations", ylabel=ylabel)
    _grid_along(ax, "both")
    frame = frame.dropna(subset="objective") if len(frame) else frame
    if not len(frame):
        return nothing(ax, "No run found a feasible point.")
    methods = list(frame.groupby("method", sort=False)) if "method" in frame else [("", frame)]
    last = frame["evaluations"].max()
    grid = np.linspace(frame["evaluations"].min(), last, 300)
    handles, labels, finals = [], [], []
    for i, (method, rows) in enumerate(methods):
        runs = [run.sort_values("evaluations") for _, run in rows.groupby("seed")]
        curves = np.array([_best_so_far(run, grid) for run in runs])
        finals.append(curves[:, -1])
        if len(runs) > 1:
            alpha = 0.3 if len(methods) == 1 else 0.15
            ax.plot(grid, curves[:100].T, c=_color(i), lw=0.7, alpha=alpha, ds="steps-post")
        style = ("-", "--", "-.", ":")[i % 4]
        median = np.median(curves, axis=0)
        handles += ax.plot(grid, median, c=_color(i), lw=2, ls=style, ds="steps-post", zorder=3)
        ax.plot(last, median[-1], "o", c=_color(i), ms=4, zorder=3)
        of_runs = f"median of {len(runs)} runs" if len(runs) > 1 else ""
        labels.append(", ".join(filter(None, [str(method), of_runs])).strip())
    # The first guesses can be so poor that they would flatten all the rest.
    best, worst = np.concatenate(finals).min(), np.concatenate(finals).max()
    top = max(float(frame["objective"].quantile(0.9)), worst + 0.2 * (worst - best))
    if frame["objective"].max() - best > 2 * (top - best) > 0:
        ax.set_ylim(best - 0.05 * (top - best), top + 0.05 * (top - best))
    if any(labels):
        _legend(ax, handles, labels)
    return None


def spread(ax: Axes, values_by_label: Mapping[str, Any], ylabel: str) -> None:
    """Every run's result as a point, over a box of the quartiles where there are enough."""
    ax.set_ylabel(ylabel)
    _grid_along(ax, "y")
    groups = [values[np.isfinite(values)] for values in map(_floats, values_by_label.values())]
    if not any(map(len, groups)):
        return nothing(ax, "No run found a feasible point.")
    for i, values in enumerate(groups):
        if len(values) >= 4:
            lower, median, upper = np.percentile(values, [25, 50, 75])
            ax.fill_between([i - 0.25, i + 0.25], lower, upper, color=_color(i), alpha=0.18, lw=0)
            ax.hlines(median, i - 0.25, i + 0.25, color=_color(i), lw=2)
        offsets = np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]
        size = 5 if len(values) <= 100 else 2
        ax.plot(i + offsets, values, "o", c=_color(i), ms=size, mew=0, alpha=0.85)
    ax.set_xticks(range(len(groups)), [shortened(label) for label in values_by_label])
    if len(groups) > 6:
        ax.tick_params(axis="x", labelrotation=30)
    ax.set_xlim(-0.75, len(groups) - 0.25)
    return None


def bars(ax: Axes, labels: Iterable[Any], values: Any, xlabel: str, most: int = 20) -> None:
    """The first `most` of a ranking, from the top down, each with its value."""
    names = [shortened(label) for label in labels]
    shown = _floats(values)[:most]
    cut = f" (first {most} of {len(names):,})" if len(names) > most else ""
    ax.set_xlabel(xlabel + cut)
    _grid_along(ax, "x")
    if not names:
        return nothing(ax, "Nothing to rank.")
    finite = np.isfinite(shown)
    patches = ax.barh(np.arange(len(shown)), np.where(finite, shown, 0), 0.7, color=BLUE)
    digits = [f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:z.4g}" for value in shown]
    ax.bar_label(patches, np.where(finite, digits, "-").tolist(), padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), names[:most], fontsize="small")
    ax.set_ylim(max(len(shown), 4) - 0.4, -0.6)
    ax.margins(x=0.1)
    return None


def _best_so_far(run: pd.DataFrame, grid: Floats) -> Floats:
    found = np.searchsorted(_floats(run["evaluations"]), grid, side="right")
    return np.concatenate([[np.inf], _floats(run["objective"])])[found]


def _floats(values: Any) -> Floats:
    """An array in which None and pandas' NA are NaN."""
    array = np.array(list(values) if isinstance(values, Iterable) else values, dtype=object)
    return np.where(pd.isna(array), np.nan, array).astype(float)


def shortened(label: Any, most: int = 40) -> str:
    text = harmless(int(label) if isinstance(label, float) and label.is_integer() else label)
    return text if len(text) <= most else text[: most - 1] + "…"


def _color(i: int) -> str:
    return COLORS[i % len(COLORS)]


def _grid_along(ax: Axes, value_axis: Any) -> None:
    ax.grid(False)
    ax.grid(True, axis=value_axis)


def _legend(ax: Axes, handles: list[Any], labels: list[str], markerscale: float = 1) -> None:
    names = [shortened(label) for label in labels]
    ax.legend(handles, names, markerscale=markerscale, **BESIDE)


def nothing(ax: Axes, why: str) -> None:
    ax.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
