"""The page of a loading margin."""

from rpd.core.verdict import short_name
from rpd.core.violations import by_kind
from rpd.report import plots
from rpd.report.maps.views import View, bus_marks, by_bus
from rpd.report.network_views import network_map, solved_view
from rpd.report.page import Axes, Page, Picture, Table
from rpd.stability.margin import MarginResult

_MOST_MARKS = 60  # more would hide the curve


def page(result: MarginResult) -> Page:
    facts = [("Present load", f"{result.load_mw:.6g} MW"), ("Collapse", result.collapse)]
    if result.min_vm_load_factor is not None:
        facts.append(("First voltage at its limit", f"load factor {result.min_vm_load_factor:.3f}"))
    buses = result.buses
    fastest = bus_marks("named", buses.bus[:3])
    views = [
        View("At the collapse", by_bus(buses, "collapse_vm_pu"), marks=fastest),
        solved_view(result, "At the start"),
    ]
    pictures = [
        Picture(
            "PV curves",
            lambda ax: _pv_curves(ax, result),
            "Dashed parts lie beyond the collapse, and cannot be operated.",
        ),
        network_map(result, "Voltages at the collapse", views),
    ]
    if len(result.qv_curves):
        caption = "The depth of a curve below zero is the bus's reactive margin."
        pictures.insert(1, Picture("Q-V curves", lambda ax: _qv_curves(ax, result), caption))
    tables = [
        Table("Critical buses", buses, terminal_rows=5),
        Table("Generators at reactive limits, in order", result.limit_events, terminal_rows=20),
        Table("Reactive margins", result.reactive_margins),
        Table("Violated at the present load", by_kind(result.violations), terminal_rows=5),
    ]
    return Page(f"Loading margin of {short_name(result.inputs)}", facts, pictures, tables)


def _pv_curves(ax: Axes, result: MarginResult) -> None:
    for k, (bus, curve) in enumerate(result.pv_curves.groupby("bus", sort=False)):
        color, turn = plots.COLORS[k % len(plots.COLORS)], (curve.part == "upper").sum()
        upper, lower = curve[:turn], curve[turn - 1 :]
        ax.plot(upper.load_factor, upper.vm_pu, c=color, label=f"Bus {bus}", zorder=3 - k / 100)
        ax.plot(lower.load_factor, lower.vm_pu, c=color, ls="--", lw=1)
        ax.plot(lower.load_factor[:1], lower.vm_pu[:1], "o", c=color, ms=4)
    curves, events = result.pv_curves, result.limit_events
    reached = curves.load_factor.isin(events.load_factor[events.event.str.match("reaches")])
    hits = curves[reached & (curves.bus == result.critical_bus)]
    if 0 < len(hits) <= _MOST_MARKS:
        ax.plot(hits.load_factor, hits.vm_pu, "k|", ms=9, zorder=4, label="Reactive limit")
    ax.axvline(result.max_load_factor, c=plots.GREY, lw=1, ls=":")
    ax.set(xlabel=f"Load factor (largest: {result.max_load_factor:.4f})", ylabel="Voltage (pu)")
    ax.legend(**plots.BESIDE)


def _qv_curves(ax: Axes, result: MarginResult) -> None:
    for row in result.reactive_margins.itertuples():
        curve = result.qv_curves[result.qv_curves.bus == row.bus]
        label = f"Bus {row.bus}: {row.margin_mvar:.4g} Mvar"
        (line,) = ax.plot(curve.vm_pu, curve.q_mvar, label=label)
        ax.plot([row.vm_pu, row.collapse_vm_pu], [0, -row.margin_mvar], "o", c=line.get_color())
    ax.axhline(0, c="#555555", lw=1)
    ax.set(xlabel="Voltage (pu)", ylabel="Injected at the bus (Mvar)")
    ax.legend(**plots.BESIDE)
