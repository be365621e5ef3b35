"""How a comparison of DG models is shown."""

from functools import partial

from rpd.dg.compare import DGComparison, variant_name, voltage_column
from rpd.report import plots
from rpd.report.page import Page, Picture, Table

RESULT = DGComparison


def page(result: DGComparison) -> Page:
    buses, variants = result.buses, result.variants
    pictures = []
    for dispatched, rows in variants.groupby("dispatched"):
        after = bool(dispatched)
        profile = partial(
            plots.voltage_profile,
            buses=buses.bus,
            series={variant_name(dg, False): buses[voltage_column(dg, after)] for dg in rows.dg},
            low=buses.min_vm_pu,
            high=buses.max_vm_pu,
        )
        pictures.append(Picture("Voltage profile" + " after dispatch" * after, profile))
    names = list(map(variant_name, variants.dg, variants.dispatched))
    losses = partial(plots.bars, labels=names, values=variants.loss_mw, xlabel="Loss (MW)")
    network = partial(
        plots.network_map,
        network=result.network,
        values=dict(zip(buses.bus, buses[voltage_column("pq", False)], strict=True)),
        label="Voltage (pu)",
        marked=result.units.bus.tolist(),
    )
    pictures += [
        Picture("Loss", losses),
        Picture("Voltages with PQ units", network, "Rings mark the units."),
    ]
    shown = variants.drop(columns="converged") if variants.converged.all() else variants
    note = "A PV unit takes its bus out of the reduced Jacobian, which raises the eigenvalue."
    tables = [
        Table("Variants", shown, note),
        Table("Units", result.units.dropna(axis="columns", how="all"), "vm_pu is for PV units."),
    ]
    if len(result.violations):
        tables.append(Table("Violations", result.violations, terminal_rows=10))
    if len(result.controls):
        tables.append(Table("Controls", result.controls, terminal_rows=0))
    tables.append(Table("Buses", buses, terminal_rows=0))
    return Page("DG models compared", [], pictures, tables)
