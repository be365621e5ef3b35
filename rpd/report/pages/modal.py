"""The page of a modal analysis."""

from functools import partial

import pandas as pd

from rpd.errors import listed
from rpd.report import plots
from rpd.report.page import Page, Picture, Table
from rpd.stability.modal import ModalResult


def page(result: ModalResult) -> Page:
    buses = result.buses.dropna(subset="percent_per_mvar")
    buses = buses.sort_values("participation", ascending=False, kind="stable")
    shares = dict(zip(buses.bus, buses.participation, strict=True))
    on_map = partial(
        plots.network_map, network=result.network, values=shares, label="Participation"
    )
    caption = "Reactive support helps most at the ringed buses. White buses hold their voltage."
    pictures = [
        Picture(
            "Participation in the critical mode",
            partial(on_map, marked=list(buses.bus[:3])),
            caption,
        ),
        _ranking("The weakest buses", buses, "participation", "Participation"),
        _ranking("V-Q sensitivity", buses, "percent_per_mvar", "Voltage rise, % per Mvar"),
    ]
    relative = "In the critical mode, relative to the first."
    tables = [
        Table("Modes", _modes(result), "Per unit on 100 MVA. Zero is the point of collapse."),
        Table("Buses in the critical mode", buses, terminal_rows=10),
        Table("Branches, by added reactive loss", _critical(result.branches), relative, 5),
        Table("Generators, by added reactive output", _critical(result.generators), relative, 5),
    ]
    return Page(f"Modal analysis of {result.inputs['case']}", [], pictures, tables)


def _ranking(title: str, buses: pd.DataFrame, column: str, label: str) -> Picture:
    rows = buses.sort_values(column, ascending=False, kind="stable")
    return Picture(title, lambda ax: plots.bars(ax, rows.bus, rows[column], label, 15))


def _modes(result: ModalResult) -> pd.DataFrame:
    rows = [
        {
            "mode": number,
            "eigenvalue": mode.eigenvalue,
            "imaginary": mode.imaginary,
            "buses (participation)": listed(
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
