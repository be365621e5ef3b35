"""Pictures of figures that have a value at every step of a period."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.io.tables.profiles import LOAD_CASES
from rpd.report import plots
from rpd.report.page import Axes

STEP_HEADINGS = {
    "min_vm_pu": "Lowest voltage, pu",
    "max_vm_pu": "Highest voltage, pu",
    "max_loading_percent": "Highest loading, %",
    "error_pu": "From rpd's, pu",
}
CASE_HEADINGS = {
    "hours": "Cases outside",
    "hours_above": "Cases above",
    "hours_below": "Cases below",
    "time": "Case",
}
"""For load cases, each of which counts as an hour."""
_MOST_ROWS = 96  # of a day; finer steps share a row, which shows their worst


def period_headings(inputs: Mapping[str, Any]) -> dict[str, str]:
    return CASE_HEADINGS if inputs.get("profiles") == LOAD_CASES else {"hours": "Hours outside"}


def duration_curves(
    ax: Axes,
    series: Mapping[str, pd.Series],
    label: str,
    step_hours: float,
    limits: Iterable[float] = (),
) -> None:
    """Each series, sorted from its highest value down. Limits that are far off are left out."""
    for (name, values), colour in zip(series.items(), plots.COLORS, strict=False):
        ranked = np.sort(values.dropna().to_numpy(float))[::-1]
        hours = np.arange(len(ranked) + 1) * step_hours
        ax.plot(hours, np.append(ranked, ranked[-1:]), c=colour, label=name, drawstyle="steps-post")
    low, high = ax.get_ylim()
    for limit in limits:
        if 2 * low - high <= limit <= 2 * high - low:
            ax.axhline(limit, c="#444444", lw=1, ls="--")
    ax.set(xlabel="Hours at or above this value", ylabel=label)
    ax.margins(x=0.005)
    ax.legend(**plots.BESIDE)


def day_by_hour(
    ax: Axes, times: pd.Series, values: pd.Series, step_hours: float, label: str, lowest: bool
) -> None:
    """A column for each day. Dark is near the limit: low if `lowest`, and else high."""
    hours, first_day = _hours_from_midnight(times, step_hours)
    rows = int(np.clip(round(24 / step_hours), 1, _MOST_ROWS))
    day, row = np.divmod(np.floor(hours * rows / 24 + 1e-6).astype(np.int64), rows)
    cells = np.full((rows, day.max() + 1), np.nan)
    (np.fmin if lowest else np.fmax).at(cells, (row, day), values.to_numpy(float))
    days = cells.shape[1]
    image = ax.imshow(
        cells, "magma" if lowest else "magma_r", aspect="auto", interpolation="nearest",
        origin="lower", extent=(0, days, 0, 24),
    )  # fmt: skip
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(ylabel="Hour of the day", yticks=range(0, 25, 6))
    _label_days(ax, days, first_day)
    ax.grid(False)


def positions(ax: Axes, table: pd.DataFrame, step_hours: float) -> None:
    """`table` has a row for each step, by its time, and a column for each device."""
    hours, first_day = _hours_from_midnight(table.index.to_series(), step_hours)
    for k, (name, values) in enumerate(table.items()):
        width = 2.2 - 0.5 * k  # devices in parallel move together, and all have to show
        ax.step(hours / 24, values, where="post", c=plots.COLORS[k], lw=width, label=str(name))
    ax.set(ylabel="Position")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _label_days(ax, int(hours.max() // 24) + 1, first_day)
    ax.legend(**plots.BESIDE)


def _hours_from_midnight(times: pd.Series, step_hours: float) -> tuple[Floats, pd.Timestamp | None]:
    """By the clock, and the first day if the times have dates."""
    first, counted = str(times.iloc[0]), np.arange(len(times)) * step_hours
    if "-" in first[1:]:
        dates = pd.DatetimeIndex(pd.to_datetime(times, format="ISO8601"))
        midnight = dates[0].normalize()
        return ((dates - midnight) / pd.Timedelta(hours=1)).to_numpy(), midnight
    hour, colon, minute = first.partition(":")
    return counted + (int(hour) + int(minute[:2]) / 60 if colon else 0), None


def _label_days(ax: Axes, days: int, first_day: pd.Timestamp | None) -> None:
    if first_day is None:
        ticks = np.arange(0, days, 1 + days // 15)
        ax.set_xticks(ticks + 0.5, [str(day + 1) for day in ticks])
        ax.set_xlabel("Day")
        return
    dates = pd.date_range(first_day, periods=days)
    ticks, form, middle = np.arange(0, days, 1 + days // 10), "%d %b", 0.5
    if days > 90:
        ticks, middle = np.flatnonzero(dates.day == 1)[:: 1 + days // 400], 0
        form = "%b" if days <= 366 else "%b %y"
    ax.set_xticks(ticks + middle, dates[ticks].strftime(form))
    ax.set_xlabel(f"Day, from {first_day:%Y-%m-%d}")
