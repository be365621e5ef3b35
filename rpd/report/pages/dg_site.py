"""How a siting result is shown."""

from functools import partial

import numpy as np
import pandas as pd

from rpd.core.verdict import short_name
from rpd.core.violations import by_kind
from rpd.dg.result import SitingResult
from rpd.report import plots
from rpd.report.maps.views import unit_marks
from rpd.report.network_views import (
    before_and_after,
    before_and_after_tables,
    network_map,
    profile_picture,
)
from rpd.report.over_time import STEP_HEADINGS, period_headings
from rpd.report.page import Axes, Page, Picture, Table

_OBJECTIVES = {
    "loss": ("loss_mw", "Loss (MW)"),
    "deviation": ("deviation_percent", "Voltage deviation (%)"),
    "stability": ("min_eigenvalue", "Critical eigenvalue"),
}
_LEADERS = 3  # of each greedy step, in the terminal


def page(result: SitingResult) -> Page:
    buses, units = result.buses, result.units
    saved = 1 - result.loss_mw / result.base_loss_mw if result.base_loss_mw else 0
    facts = [
        ("Method", f"{result.inputs['method']}, for {result.inputs['objective']}"),
        ("Total", f"{units.p_mw.sum():.5g} MW, {units.q_mvar.sum():.5g} Mvar"),
        ("Loss", f"{result.loss_mw:.6g} MW, {abs(saved):.1%} {'less' if saved >= 0 else 'more'}"),
        (
            "Voltage deviation",
            f"{result.deviation_percent:.4f} %, from {result.base_deviation_percent:.4f} %",
        ),
        ("Lowest voltage", f"{buses.vm_pu.min():.4f} pu, from {buses.base_vm_pu.min():.4f} pu"),
    ]
    if result.time is not None:
        facts[2:] = [
            ("Mean loss", facts[2][1]),
            ("Profile of the units", result.inputs["unit_profile"] or "constant"),
            ("Voltages shown", f"at {result.time}, the step nearest a limit"),
        ]
    views = before_and_after(result, unit_marks(units), ("With DG", "Without DG"))
    pictures = [
        network_map(result, "The network with the units", views),
        profile_picture(buses, {"Without DG": buses.base_vm_pu, "With DG": buses.vm_pu}),
    ]
    tables = [Table("Units", _units(units))]
    if len(result.violations):
        note = "An inherited one is there without DG too, and the units do not make it worse."
        broken, headings = by_kind(result.violations), period_headings(result.inputs)
        tables.append(Table("Violated limits", broken, note, 10, {"hours": 2}, headings))
    if len(result.worst):
        worst = result.worst.drop(columns="step")
        tables.append(
            Table("Worst steps, as pandapower solves them", worst, headings=STEP_HEADINGS)
        )
    if len(result.placements) > 1:
        note = "'Without' names the chosen buses that a placement does not need."
        tables.append(Table("Best placements", _placements(result.placements), note))
    if len(result.steps):
        pictures.append(Picture("Every bus at each step", partial(_steps, result=result)))
        leaders = result.steps[result.steps["rank"] <= _LEADERS]
        decimals = {"deviation_percent": 4}
        tables.append(Table("Best buses at each step", leaders, decimals=decimals))
        tables.append(Table("All buses at each step", result.steps, "", 0, decimals))
    if len(result.runs) > 1:
        column, label = _OBJECTIVES[result.inputs["objective"]]
        values = {result.inputs["method"]: result.runs[column][result.runs.solved]}
        pictures.append(
            Picture("Runs", partial(plots.spread, values_by_label=values, ylabel=label))
        )
        tables.append(Table("Runs", result.runs))
    tables += before_and_after_tables(result, "Without DG")
    return Page(f"DG siting in {short_name(result.inputs)}", facts, pictures, tables)


def _units(units: pd.DataFrame) -> pd.DataFrame:
    shown = units.drop(columns="control").dropna(axis="columns", how="all")
    factor = units.p_mw / np.hypot(units.p_mw, units.q_mvar)
    shown.insert(
        list(shown).index("q_mvar") + 1,
        "power_factor",
        factor.where(units.q_mvar >= 0, -factor).where(units.p_mw > 0),
    )
    return shown


def _placements(placements: pd.DataFrame) -> pd.DataFrame:
    shown = placements.copy()
    for column in ("p_mw", "q_mvar"):
        if not any(any(sizes) for sizes in placements[column]):
            del shown[column]
            continue
        shown[column] = [[float(f"{size:.4g}") for size in sizes] for sizes in placements[column]]
    return shown


def _steps(ax: Axes, result: SitingResult) -> None:
    column, label = _OBJECTIVES[result.inputs["objective"]]
    position = {bus: i for i, bus in enumerate(result.buses.bus)}
    size = 4 if len(position) <= 150 else 1.5
    for step, rows in result.steps.groupby("step"):
        x, y = rows.bus.map(position), rows[column]
        name = f"Unit {step}: bus {rows.bus.iloc[0]}"
        (dots,) = ax.plot(x, y, "o", ms=size, mew=0, label=name)
        ax.plot(x.iloc[0], y.iloc[0], "o", ms=10, mfc="none", c=dots.get_color(), mew=1.8)
    every = 1 + len(position) * (len(str(max(position))) + 1) // 60
    ax.set_xticks(range(0, len(position), every), [str(bus) for bus in position][::every])
    ax.set(xlabel="Bus", ylabel=label)
    if result.steps.step.max() <= 12:
        ax.legend(markerscale=5 / size, **plots.BESIDE)
