"""How hosting capacities are shown."""

from functools import partial

import numpy as np
import pandas as pd

from rpd.dg.hosting import HostingResult
from rpd.report import plots
from rpd.report.maps.views import (
    View,
    by_bus,
)
from rpd.report.network_views import (
    network_map,
    state_view,
)
from rpd.report.page import Axes, Page, Picture, Table


def page(result: HostingResult) -> Page:
    buses = result.buses
    known = buses.dropna(subset="p_mw")
    factor = result.inputs["power_factor"]
    if factor == "optimal":
        factor = f"the best for each bus, down to {result.inputs['min_power_factor']:g}"
    causes = known.limited_by.value_counts().items()
    facts = [
        ("Power factor", factor if isinstance(factor, str) else f"{factor:g}"),
        ("Median capacity", f"{known.p_mw.median():.5g} MW" if len(known) else "none"),
        ("Buses limited by", ", ".join(f"{cause}: {count}" for cause, count in causes) or "none"),
    ]
    # The few buses beside the slack take so much that they would leave one colour for the rest.
    top = known.p_mw.quantile(0.9)
    cut = known.p_mw.max() > 2 * top > 0
    present = state_view(result, "Without DG", violations=result.violations)
    capacity = View(
        "Hosting capacity",
        by_bus(known, "p_mw"),
        "Hosting capacity, MW",
        marks=present.marks,
        top=top if cut else None,
    )
    views = [capacity, present] if present.values else [capacity]
    caption = f"The scale ends at {top:.4g} MW; a tenth of the buses take more." if cut else ""
    pictures = [
        network_map(result, "Hosting capacity", views, caption),
        Picture("What limits each bus", partial(_by_cause, buses=known)),
    ]
    note = "Each figure is for one unit alone; units at several buses share the same headroom."
    shown = buses.sort_values("p_mw", kind="stable")
    if not known.q_mvar.any():
        shown = shown.drop(columns="q_mvar")
    headings = {"p_mw": "Capacity, MW", "element": "Limiting element"}
    tables = [Table("Buses, smallest capacity first", shown, note, 40, headings=headings)]
    if len(result.violations):
        tables.insert(0, Table("Violated without DG", result.violations, terminal_rows=10))
    return Page(f"Hosting capacity of {result.inputs['case']}", facts, pictures, tables)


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
