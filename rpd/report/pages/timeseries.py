"""The page of a time series."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rpd.core.formatting import amount
from rpd.core.verdict import short_name
from rpd.report import over_time
from rpd.report.maps.views import View, by_bus, loading_of, violation_marks
from rpd.report.network_views import (
    loading_pictures,
    network_map,
    profile_picture,
    violations_table,
    worst_first,
)
from rpd.report.over_time import CASE_HEADINGS, STEP_HEADINGS
from rpd.report.page import Page, Picture, Table
from rpd.timeseries.result import TimeSeriesResult

_HEADINGS = {
    "hours": "Hours outside",
    "value": "Worst value",
    "time": "Time",
    "loading_percent": "Highest loading, %",
    "min_vm_pu": "Lower limit, pu",
    "max_vm_pu": "Upper limit, pu",
    "max_loading_percent": "Limit, %",
}


def page(result: TimeSeriesResult) -> Page:
    steps, buses = result.steps, result.buses
    branches = worst_first(result.branches, "loading_percent")
    extremes = {"Lowest": buses.lowest_vm_pu, "Highest": buses.highest_vm_pu}
    pictures = [
        network_map(result, "The extremes of each bus and branch", _views(result)),
        *_time_pictures(result),
        profile_picture(buses, extremes, "The range of each bus's voltage"),
        *loading_pictures(branches, result.network),
    ]
    beyond = np.fmax(buses.min_vm_pu - buses.lowest_vm_pu, buses.highest_vm_pu - buses.max_vm_pu)
    ranked = buses.iloc[np.argsort(-beyond, kind="stable")]
    headings = _HEADINGS | (CASE_HEADINGS if result.step_hours is None else {})
    violations = violations_table(result.violations)
    worst = result.worst.drop(columns="step")
    tables = [
        replace(violations, decimals={"hours": 2}, headings=headings),
        Table("Worst steps, as pandapower solves them", worst, headings=STEP_HEADINGS),
        Table("Taps and shunts that regulate", result.regulators, terminal_rows=15),
        Table("Buses, worst first", ranked, terminal_rows=0, headings=headings),
        Table("Branches, most loaded first", branches, terminal_rows=5, headings=headings),
        Table("Moves of taps and shunts", result.moves, terminal_rows=0),
        Table("Steps", steps, terminal_rows=24 if len(steps) <= 24 else 0, headings=STEP_HEADINGS),
    ]
    return Page(f"Time series of {short_name(result.inputs)}", _facts(result), pictures, tables)


def _facts(result: TimeSeriesResult) -> list[tuple[str, str]]:
    steps, hours = result.steps, result.step_hours
    low, high = steps.min_vm_pu.min(), steps.max_vm_pu.max()
    facts = [("Voltages", f"{low:.4f} to {high:.4f} pu")]
    if steps.max_loading_percent.notna().any():
        facts.append(("Highest loading", f"{steps.max_loading_percent.max():.1f} %"))
    if hours is not None:
        span = f"{len(steps):,} of {60 * hours:.4g} min, from {steps.time.iloc[0]}"
        facts.insert(0, ("Steps", f"{span} to {steps.time.iloc[-1]}"))
        facts.append(("Energy of loads", f"{amount(steps.load_mw.sum() * hours)} MWh"))
        if steps.dg_mw.any():
            facts.append(("Energy of DG", f"{amount(steps.dg_mw.sum() * hours)} MWh"))
    return facts


def _views(result: TimeSeriesResult) -> list[View]:
    buses, marks = result.buses, violation_marks(result.violations)
    loading = loading_of(result.network, result.branches, "loading_percent")
    views = [
        View(
            f"{name.capitalize()} voltage",
            by_bus(buses, f"{name}_vm_pu"),
            loading=loading,
            marks=marks,
        )
        for name in ("highest", "lowest")
    ]
    if buses.hours_below.sum() > buses.hours_above.sum():
        views.reverse()
    outside = buses.assign(hours=buses.hours_below + buses.hours_above)
    if outside.hours.any() and result.step_hours is not None:
        label = "Hours outside the voltage limits"
        views.append(View("Hours outside", by_bus(outside, "hours"), label, marks=marks))
    return views


def _time_pictures(result: TimeSeriesResult) -> list[Picture]:
    steps, hours, buses = result.steps, result.step_hours, result.buses
    if hours is None or len(steps) < 2:
        return []
    voltages = {"Highest in the network": steps.max_vm_pu, "Lowest": steps.min_vm_pu}
    limits = [buses.min_vm_pu.max(), buses.max_vm_pu.min()]
    loading = steps.max_loading_percent
    duration = partial(over_time.duration_curves, step_hours=hours)
    pictures = [
        Picture(
            "Duration curves of voltage",
            partial(duration, series=voltages, label="Voltage, pu", limits=limits),
            "The dashed lines are the narrowest limits of any bus.",
        )
    ]
    if loading.notna().any():
        most = {"Most loaded branch": loading}
        draw = partial(duration, series=most, label="Loading, %", limits=[100])
        pictures.append(Picture("Duration curve of loading", draw))
    powers = {"Load": steps.load_mw} | ({"DG": steps.dg_mw} if steps.dg_mw.any() else {})
    powers["Loss"] = steps.loss_mw
    pictures.append(
        Picture("Duration curves of power", partial(duration, series=powers, label="MW"))
    )
    return [*_calendars(result, hours), *pictures, *_positions(result, hours)]


def _calendars(result: TimeSeriesResult, hours: float) -> list[Picture]:
    """For the figure that is nearest its limit, and for any other that passes one."""
    steps, buses, branches = result.steps, result.buses, result.branches
    # A hundredth of a voltage counts as much as a tenth of a rating.
    nearness = {
        "max_vm_pu": 10 * (buses.highest_vm_pu - buses.max_vm_pu).max(),
        "min_vm_pu": 10 * (buses.min_vm_pu - buses.lowest_vm_pu).max(),
        "max_loading_percent": (branches.loading_percent - branches.max_loading_percent).max()
        / 100,
    }
    ranked = pd.Series(nearness, dtype=float).dropna().sort_values(ascending=False)
    pictures = []
    for column in [ranked.index[0], *ranked.index[1:][ranked.iloc[1:] > 0]]:
        label, lowest = STEP_HEADINGS[column], column == "min_vm_pu"
        draw = partial(
            over_time.day_by_hour, times=steps.time, values=steps[column], step_hours=hours,
            label=label, lowest=lowest,
        )  # fmt: skip
        pictures.append(Picture(f"{label.partition(',')[0]}, by day and hour", draw))
    return pictures


def _positions(result: TimeSeriesResult, hours: float) -> list[Picture]:
    if result.moves.empty:
        return []
    busiest = np.argsort(-result.regulators.operations.to_numpy(), kind="stable")[:4]
    caption = f"The busiest 4 of {len(result.regulators)}." if len(result.regulators) > 4 else ""
    draw = partial(over_time.positions, table=result.positions().iloc[:, busiest], step_hours=hours)
    return [Picture("Positions", draw, caption)]
