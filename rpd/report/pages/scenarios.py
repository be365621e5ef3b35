import pandas as pd

from rpd.core.verdict import short_name
from rpd.core.violations import noun_of
from rpd.reactive.scenarios.study import ScenarioResult
from rpd.report import plots
from rpd.report.maps.views import Mark, View, by_bus, records
from rpd.report.network_views import element_names, network_map
from rpd.report.page import Axes, Page, Picture, Table

_HEADINGS = {"mean_low_pu": "Mean from, pu", "mean_high_pu": "Mean to, pu", "std_pu": "Spread, pu"}


def page(result: ScenarioResult) -> Page:
    buses, limits = result.buses, result.limits
    facts = [("Scenarios without a solution", str(result.diverged))]
    if "load_sigma" in (given := result.inputs):
        spreads = f"load {100 * given['load_sigma']:g} %, DG {100 * given['dg_sigma']:g} %"
        facts.insert(0, ("Standard deviations", f"{spreads}, correlation {given['correlation']:g}"))
    if result.checked_error_pu is not None:
        facts.append(("Worst scenario", f"pandapower agrees to {result.checked_error_pu:.0e} pu"))
    band = {"Mean": buses.mean_vm_pu, "Lowest": buses.lowest_vm_pu, "Highest": buses.highest_vm_pu}
    bounds = (buses.min_vm_pu, buses.max_vm_pu)
    pictures = [
        Picture("Loss", lambda ax: _histogram(ax, result.loss_histogram)),
        Picture("Voltages", lambda ax: plots.voltage_profile(ax, buses.bus, band, *bounds)),
    ]
    if not limits.empty:
        names = limits.limit.map(noun_of) + ", " + element_names(limits)
        percent, label = 100 * limits.probability, "Probability of violation (%)"
        pictures.insert(
            0, Picture("Limits at risk", lambda ax: plots.bars(ax, names, percent, label))
        )
    pictures.insert(0, network_map(result, "Voltages over the scenarios", _views(result)))
    note = "No scenario violates a limit." if limits.empty else "Low to high is a 95 % interval."
    fine = dict.fromkeys(("probability", "low", "high", "worst_excess_pu"), 5)
    unnamed = buses.columns.drop("bus_name", errors="ignore")
    widest = buses.sort_values("std_pu", ascending=False).drop(
        columns=[*unnamed[5:7], *unnamed[9:]]
    )
    tables = [
        Table("Limits at risk", limits, note, terminal_rows=15, decimals=fine),
        Table("Loss", result.loss),
        Table("Voltages, widest spread first", widest, terminal_rows=8, headings=_HEADINGS),
    ]
    return Page(f"Scenarios of {short_name(result.inputs)}", facts, pictures, tables)


def _views(result: ScenarioResult) -> list[View]:
    marks = []
    for row in records(result.limits):
        text = (
            f"{noun_of(row['limit']).capitalize()} in {100 * row['probability']:.3g} % of scenarios"
        )
        marks.append(Mark("violation", row, text))
    buses = result.buses
    views = [
        View(f"{name.capitalize()} voltage", by_bus(buses, f"{name}_vm_pu"), marks=marks)
        for name in ("lowest", "mean", "highest")
    ]
    return [*views, View("Spread", by_bus(buses, "std_pu"), "Standard deviation, pu", marks=marks)]


def _histogram(ax: Axes, bins: pd.DataFrame) -> None:
    ax.bar(bins.from_mw, bins.scenarios, bins.to_mw - bins.from_mw, align="edge", color=plots.BLUE)
    ax.set(xlabel="Loss (MW)", ylabel="Scenarios")
