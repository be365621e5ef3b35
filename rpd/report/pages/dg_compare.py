"""How a comparison of DG models is shown."""

from functools import partial

from rpd.core.verdict import short_name
from rpd.dg.compare import DGComparison, variant_name, voltage_column
from rpd.report import plots
from rpd.report.maps.views import View, by_bus, unit_marks, violation_marks
from rpd.report.network_views import network_map, profile_picture, state_view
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
    pictures = [network_map(result, "Voltages in each variant", _views(result)), *pictures]
    pictures.append(Picture("Loss", losses))
    shown = variants.drop(columns="converged") if variants.converged.all() else variants
    note = "A PV unit takes its bus out of the reduced Jacobian, which raises the eigenvalue."
    units = result.units.dropna(axis="columns", how="all")
    tables = [
        Table("Variants", shown, note),
        Table("Units", units, "The voltage is the set-point of a PV unit."),
        Table("Violated limits", result.violations, terminal_rows=10),
        Table("Controls", result.controls, terminal_rows=0),
        Table("Buses", buses, terminal_rows=0),
    ]
    return Page(f"DG models compared in {short_name(result.inputs)}", [], pictures, tables)


def _views(result: DGComparison) -> list[View]:
    """That with PQ units first, since the still picture shows one only."""
    views, broken = [], result.violations
    for dg, dispatched in zip(result.variants.dg, result.variants.dispatched, strict=True):
        marks = violation_marks(broken[(broken.dg == dg) & (broken.dispatched == dispatched)])
        if dg != "none":
            marks += unit_marks(result.units)
        name = variant_name(dg, dispatched)
        voltages = by_bus(result.buses, voltage_column(dg, dispatched))
        views.append(
            state_view(result, name[0].upper() + name[1:], name, values=voltages, marks=marks)
        )
    return sorted(views, key=lambda view: view.name != variant_name("pq", False))
