"""How hosting capacities are shown."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rpd.core.verdict import short_name
from rpd.core.violations import by_kind
from rpd.dg.hosting_result import HostingResult
from rpd.report import plots
from rpd.report.maps.views import View, by_bus
from rpd.report.network_views import network_map, state_view
from rpd.report.over_time import period_headings
from rpd.report.page import Axes, Page, Picture, Table

_HEADINGS = {
    "p_mw": "Capacity, MW",
    "element": "Limiting element",
    "tolerant_p_mw": "If broken limits may grow 0.1 %, MW",
    "curtailed_p_mw": "With curtailment, MW",
    "curtailed_percent": "Energy curtailed, %",
    "withheld_percent": "Energy held back by volt-watt, %",
}


def page(result: HostingResult) -> Page:
    buses = result.buses
    known = buses.dropna(subset="p_mw")
    factor = result.inputs["power_factor"]
    if factor == "optimal":
        factor = f"the best for each bus, down to {result.inputs['min_power_factor']:g}"
    if result.inputs.get("volt_var") or result.inputs.get("cos_phi"):
        factor = "by the inverter's curve"
    causes = known.limited_by.value_counts().items()
    facts = [
        ("Power factor", factor if isinstance(factor, str) else f"{factor:g}"),
        ("Median capacity", f"{known.p_mw.median():.5g} MW" if len(known) else "none"),
        ("Buses limited by", ", ".join(f"{cause}: {count}" for cause, count in causes) or "none"),
    ]
    if result.steps is not None:
        facts.insert(0, ("Profile of the units", result.inputs["unit_profile"] or "constant"))
    present = state_view(result, "Without DG", violations=result.violations)
    capacity = _view(known, "p_mw", "Hosting capacity, MW", present)
    others = [
        _view(known, column, _HEADINGS[column], present)
        for column in known.columns.intersection(["tolerant_p_mw", "curtailed_p_mw"])
    ]
    views = [capacity, *others, present] if present.values else [capacity, *others]
    if others and not known.p_mw.any():
        views = [*others, capacity]
    caption = "Loadings are those without the new DG." if present.loading else ""
    pictures = [network_map(result, "Hosting capacity", views, caption)]
    if known.p_mw.any():
        pictures.append(Picture("What limits each bus", partial(_by_cause, buses=known)))
    note = "Each figure is for one unit alone; units at several buses share the same headroom."
    if result.total_mw is not None:
        note = "These units are there together."
    order = buses.columns.intersection(["p_mw", "tolerant_p_mw"]).tolist()
    shown = buses.sort_values(order, kind="stable").drop(columns="step", errors="ignore")
    if not known.q_mvar.any():
        shown = shown.drop(columns="q_mvar")
    headings = _HEADINGS | period_headings(result.inputs)
    tables = [Table("Buses, smallest capacity first", shown, note, 40, headings=headings)]
    if len(result.violations):
        broken, headings = by_kind(result.violations), period_headings(result.inputs)
        tables.insert(0, Table("Violated without DG", broken, "", 10, {"hours": 2}, headings))
    return Page(f"Hosting capacity of {short_name(result.inputs)}", facts, pictures, tables)


def _view(buses: pd.DataFrame, column: str, label: str, present: View) -> View:
    # The buses beside the slack take so much that they would leave one colour for the rest.
    sizes = buses[column][buses[column] > 0]
    top = min(sizes.quantile(0.9), 2 * sizes.median())
    name, values = label.partition(",")[0], by_bus(buses, column)
    view = View(name, values, label, loading=present.loading, marks=present.marks)
    if not sizes.max() > 2 * top:
        return view
    caption = f"The scale ends at {top:.4g} MW: {(sizes > top).sum()} of the buses take more."
    return replace(view, top=top, caption=caption)


def _by_cause(ax: Axes, buses: pd.DataFrame) -> None:
    size = float(np.interp(np.log10(max(len(buses), 1)), [1.3, 2, 3, 4], [7, 4.5, 2.5, 1]))
    groups = buses.reset_index(drop=True).groupby("limited_by")
    for (cause, rows), marker in zip(groups, "os^Dv<>p", strict=False):
        ax.plot(rows.index, rows.p_mw, marker, ms=size, mew=0, label=cause, clip_on=False)
    if buses.p_mw.max() > 20 * buses.p_mw.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(bottom=0)
    every = 1 + len(buses) * (len(str(buses.bus.max())) + 1) // 60
    ax.set_xticks(range(0, len(buses), every), [str(bus) for bus in buses.bus[::every]])
    ax.set(xlabel="Bus", ylabel="Hosting capacity (MW)")
    if len(buses):
        ax.legend(markerscale=6 / size, **plots.BESIDE)
