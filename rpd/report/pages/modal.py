"""The page of a modal analysis."""

from functools import partial

import pandas as pd

from rpd.core.labels import Names
from rpd.core.verdict import short_name
from rpd.core.violations import by_kind
from rpd.errors import listed
from rpd.report import plots
from rpd.report.maps.views import View, bus_marks, by_bus
from rpd.report.network_views import network_map, solved_view
from rpd.report.page import Page, Picture, Table
from rpd.stability.modal import ModalResult

_MAPPED = 5  # modes
_RISE = "Voltage rise, % per Mvar"


def page(result: ModalResult) -> Page:
    buses = result.buses.dropna(subset="percent_per_mvar")
    buses = buses.sort_values("participation", ascending=False, kind="stable")
    present = solved_view(result, "Voltages")
    view = partial(View, loading=present.loading)
    views = [view("Critical mode", by_bus(buses, "participation"), "Participation")]
    for number, mode in enumerate(result.modes[1:_MAPPED], 2):
        shares = {share.bus: share.participation for share in mode.buses}
        leading = bus_marks("named", list(shares)[:3])
        views.append(
            view(f"Mode {number}", shares, f"Participation in mode {number}", marks=leading)
        )
    views += [view("V-Q sensitivity", by_bus(buses, "percent_per_mvar"), _RISE), present]
    caption = "Reactive support helps most where the participation is largest."
    buses_named = buses.assign(bus=list(map(Names(result.network).number, buses.bus)))
    pictures = [
        network_map(result, "Participation in the critical mode", views, caption),
        _ranking("The weakest buses", buses_named, "participation", "Participation"),
        _ranking("V-Q sensitivity", buses_named, "percent_per_mvar", _RISE),
    ]
    relative = "In the critical mode, relative to the first."
    tables = [
        Table("Modes", _modes(result), "Per unit on 100 MVA. Zero is the point of collapse."),
        Table("Buses in the critical mode", buses, terminal_rows=10),
        Table("Branches, by added reactive loss", _critical(result.branches), relative, 5),
        Table("Generators, by added reactive output", _critical(result.generators), relative, 5),
        Table("Violated limits", by_kind(result.violations), terminal_rows=5),
    ]
    return Page(f"Modal analysis of {short_name(result.inputs)}", [], pictures, tables)


def _ranking(title: str, buses: pd.DataFrame, column: str, label: str) -> Picture:
    rows = buses.sort_values(column, ascending=False, kind="stable")
    return Picture(title, lambda ax: plots.bars(ax, rows.bus, rows[column], label, 15))


def _modes(result: ModalResult) -> pd.DataFrame:
    rows = [
        {
            "mode": number,
            "eigenvalue": mode.eigenvalue,
            "imaginary": mode.imaginary,
            "Buses (participation)": listed(
                f"{share.bus} ({share.participation:z.3f})" for share in mode.buses[:3]
            ),
            "remark": mode.remark,
        }
        for number, mode in enumerate(result.modes, 1)
    ]
    table = pd.DataFrame(rows)
    return table.drop(columns=[name for name in ("imaginary", "remark") if not any(table[name])])


def _critical(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["mode"] == 1].drop(columns="mode")
