"""Pictures and tables that the pages of several network studies share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.core.violations import by_kind
from rpd.report import plots
from rpd.report.maps.still import draw_map
from rpd.report.maps.style import OVERLOADED
from rpd.report.maps.views import (
    Mark,
    NetworkViews,
    View,
    bus_marks,
    by_bus,
    state_of,
    violation_marks,
    voltages_of,
)
from rpd.report.page import Axes, Picture, Table

_MOST_BARS = 15


def network_map(result: Result, title: str, views: Sequence[View], caption: str = "") -> Picture:
    """The result's network. The first view points out the buses that the verdict names."""
    first, *others = views
    named = replace(first, marks=[*bus_marks("named", result.verdict().buses), *first.marks])
    if not result.network or not len(result.network["buses"]):
        return Picture(title, partial(plots.nothing, why="This result holds no network."))
    shown = NetworkViews(result.network, [named, *others])
    return Picture(title, partial(draw_map, shown), caption, shown, height=6.0)


def state_view(
    result: Result,
    name: str,
    state: str = "solved",
    *,
    values: Mapping[int, float] | None = None,
    violations: pd.DataFrame | None = None,
    marks: Sequence[Mark] = (),
) -> View:
    """One of the network's stored states. `values` replace its voltages."""
    stored = state_of(result.network, state)
    return View(
        name,
        voltages_of(result.network, stored) if values is None else values,
        loading=stored.get("loading_percent", ()),
        marks=[*([] if violations is None else violation_marks(violations)), *marks],
    )


def solved_view(result: Any, name: str = "Solved", marks: Sequence[Mark] = ()) -> View:
    """For a result with `violations`, and `vm_pu` in its `buses`."""
    voltages = by_bus(result.buses, "vm_pu")
    return state_view(result, name, values=voltages, violations=result.violations, marks=marks)


def before_and_after(
    result: Any, marks: Sequence[Mark], names: tuple[str, str] = ("After", "Before")
) -> list[View]:
    """For a result with `violations` and `base_violations`, and `base_vm_pu` in its `buses`."""
    views = [solved_view(result, names[0], marks)]
    if result.buses.base_vm_pu.notna().any():
        voltages, broken = by_bus(result.buses, "base_vm_pu"), result.base_violations
        views.append(state_view(result, names[1], "before", values=voltages, violations=broken))
    return views


def before_and_after_tables(result: Any, view_before: str = "Before") -> list[Table]:
    """For the same results. They are for the report; the terminal leaves them out."""
    before = violations_table(result.base_violations, "Limits that were violated before")
    return [
        buses_table(result.buses),
        Table("Branches, most loaded first", branch_loadings(result.network), terminal_rows=0),
        replace(before, note="", terminal_rows=0, places=before.frame.assign(view=view_before)),
    ]


def profile_picture(
    buses: pd.DataFrame,
    series: Mapping[str, pd.Series] | None = None,
    title: str = "Voltage profile",
) -> Picture:
    """`series` between the buses' limits; by default their voltages, and any from before."""
    if series is None and "base_vm_pu" in buses:
        series = {"Before": buses.base_vm_pu, "After": buses.vm_pu}
    shown = series or {"Voltage": buses.vm_pu}
    return Picture(
        title,
        lambda ax: plots.voltage_profile(ax, buses.bus, shown, buses.min_vm_pu, buses.max_vm_pu),
    )


def branch_loadings(network: Mapping[str, Any] | None) -> pd.DataFrame:
    """The rated branches in the stored states, the most loaded first."""
    columns = {
        f"{prefix}loading_percent": np.array(state["loading_percent"], dtype=float)
        for prefix, name in (("base_", "before"), ("", "solved"))
        if (state := state_of(network, name))
    }
    if network is None or "loading_percent" not in columns:
        return pd.DataFrame(columns=["loading_percent"])
    keys = {key: network["branches"][key] for key in ("element", "index", "from_bus", "to_bus")}
    table = pd.DataFrame(keys | columns).drop_duplicates(["element", "index"], keep="last")
    return worst_first(table.dropna(subset="loading_percent"), "loading_percent")


def loading_pictures(loadings: pd.DataFrame, network: Mapping[str, Any] | None) -> list[Picture]:
    """The most loaded branches of a table that has them first; nothing if none is rated."""
    rated = loadings.dropna(subset="loading_percent")
    if rated.empty:
        return []
    return [Picture("The most loaded branches", partial(_loading_bars, rated, Names(network)))]


def _loading_bars(rated: pd.DataFrame, names: Names, ax: Axes) -> None:
    top = rated.head(_MOST_BARS)
    labels = [plots.shortened(names.short(row)) for row in top.to_dict("records")]
    label = f"Loading, %; the highest {len(top)} of {len(rated):,}"
    rows, percent = range(len(top)), top.loading_percent
    colors = np.where(percent > OVERLOADED, "#F0B08A", "#A9CFE6")
    ax.barh(rows, percent, 0.7, color=colors.tolist())
    ax.set_yticks(rows, labels, fontsize="small")
    for row, value in zip(rows, percent, strict=True):  # at the foot, clear of the other marks
        ax.text(
            0.01, row, f"{value:.1f}", va="center", size="small", transform=ax.get_yaxis_transform()
        )
    ax.set(xlabel=label, ylim=(max(len(top), 4) - 0.4, -0.6))
    ax.grid(False, axis="y")
    if "base_loading_percent" in top:
        ax.plot(top.base_loading_percent, rows, "k|", ms=11, mew=2, label="Before")
        ax.legend(**plots.BESIDE)
    if percent.max() > 50:
        ax.axvline(100, c="#444444", lw=1, ls="--")


def worst_first(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The largest first, and gaps last."""
    return table.sort_values(column, ascending=False, kind="stable")


def buses_table(buses: pd.DataFrame, terminal_rows: int = 0) -> Table:
    """The buses that are furthest beyond a voltage limit first, or else nearest to one."""
    beyond = np.fmax(buses.min_vm_pu - buses.vm_pu, buses.vm_pu - buses.max_vm_pu)
    shown = buses.iloc[np.argsort(-beyond.round(8).to_numpy(float), kind="stable")]
    return Table("Buses, worst first", shown, terminal_rows=terminal_rows)


def violations_table(violations: pd.DataFrame, title: str = "Violated limits") -> Table:
    note = "No limit is violated." if violations.empty else ""
    ranked = by_kind(violations) if {"limit", "value", "bound"} <= set(violations) else violations
    return Table(title, ranked, note, terminal_rows=15, decimals={"excess_pu": 6})


def element_names(table: pd.DataFrame) -> pd.Series:
    """Each row's element: by its buses and circuit id if it has one, or else by its index."""
    names = []
    for row in table.to_dict("records"):
        if pd.isna(row.get("circuit")):
            names.append(f"{row['element']} {row['index']}")
        else:
            buses = (str(int(row[end])) for end in ("bus", "to_bus") if pd.notna(row.get(end)))
            names.append(f"{row['element']} {'-'.join(buses)} '{row['circuit']}'")
    return pd.Series(names, table.index, object)
