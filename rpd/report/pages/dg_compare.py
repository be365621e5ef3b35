"""How a comparison of DG models is shown."""

from functools import partial

from rpd.dg.compare import DGComparison, variant_name, voltage_column
from rpd.report import plots
from rpd.report.network_views import profile_picture, voltage_map
from rpd.report.page import Page, Picture, Table


def page(result: DGComparison) -> Page:
    buses, variants = result.buses, result.variants
    pictures = []
    for dispatched, rows in variants.groupby("dispatched"):
        after = bool(dispatched)
        series = {variant_name(dg, False): buses[voltage_column(dg, after)] for dg in rows.dg}
        title = "Voltage profile after dispatch" if after else "Voltage profile"
        pictures.append(profile_picture(buses, series, title))
    names = list(map(variant_name, variants.dg, variants.dispatched))
    losses = partial(plots.bars, labels=names, values=variants.loss_mw, xlabel="Loss (MW)")
    with_pq = buses.assign(vm_pu=buses[voltage_column("pq", False)])
    pictures += [
        Picture("Loss", losses),
        voltage_map(result.network, with_pq, "Voltages with PQ units", result.units.bus.tolist()),
    ]
    shown = variants.drop(columns="converged") if variants.converged.all() else variants
    note = "A PV unit takes its bus out of the reduced Jacobian, which raises the eigenvalue."
    tables = [
        Table("Variants", shown, note),
        Table("Units", result.units.dropna(axis="columns", how="all"), "vm_pu is for PV units."),
        Table("Violated limits", result.violations, terminal_rows=10),
        Table("Controls", result.controls, terminal_rows=0),
        Table("Buses", buses, terminal_rows=0),
    ]
    return Page("DG models compared", [], pictures, tables)
