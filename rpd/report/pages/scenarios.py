import pandas as pd

from rpd.reactive.scenarios.study import ScenarioResult
from rpd.report import plots
from rpd.report.network_views import element_names
from rpd.report.page import Axes, Page, Picture, Table


def page(result: ScenarioResult) -> Page:
    buses, limits = result.buses, result.limits
    facts = [("Scenarios without a solution", str(result.diverged))]
    if result.checked_error_pu is not None:
        facts.append(("Worst scenario", f"pandapower agrees to {result.checked_error_pu:.0e} pu"))
    band = {"Mean": buses.mean_vm_pu, "Lowest": buses.lowest_vm_pu, "Highest": buses.highest_vm_pu}
    bounds = (buses.min_vm_pu, buses.max_vm_pu)
    pictures = [
        Picture("Loss", lambda ax: _histogram(ax, result.loss_histogram)),
        Picture("Voltages", lambda ax: plots.voltage_profile(ax, buses.bus, band, *bounds)),
    ]
    if not limits.empty:
        names = limits.limit + ", " + element_names(limits)
        percent, label = 100 * limits.probability, "Probability of violation (%)"
        pictures.insert(
            0, Picture("Limits at risk", lambda ax: plots.bars(ax, names, percent, label))
        )
    note = "No scenario violates a limit." if limits.empty else "low to high is a 95 % interval."
    fine = dict.fromkeys(("probability", "low", "high", "worst_excess_pu"), 5)
    unnamed = buses.columns.drop("bus_name", errors="ignore")
    widest = buses.sort_values("std_pu", ascending=False).drop(
        columns=[*unnamed[5:7], *unnamed[9:]]
    )
    tables = [
        Table("Limits at risk", limits, note, terminal_rows=15, decimals=fine),
        Table("Loss", result.loss),
        Table("Voltages, widest spread first", widest, terminal_rows=8),
    ]
    return Page(f"Scenarios of {result.inputs['case']}", facts, pictures, tables)


def _histogram(ax: Axes, bins: pd.DataFrame) -> None:
    ax.bar(bins.from_mw, bins.scenarios, bins.to_mw - bins.from_mw, align="edge", color=plots.BLUE)
    ax.set(xlabel="Loss (MW)", ylabel="Scenarios")
