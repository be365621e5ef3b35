"""The page of a modal analysis."""

import pandas as pd

from rpd.errors import listed
from rpd.report import plots
from rpd.report.page import Page, Picture, Table
from rpd.stability.modal import ModalResult

RESULT = ModalResult


def page(result: ModalResult) -> Page:
    buses = result.buses.dropna(subset="percent_per_mvar")
    buses = buses.sort_values("participation", ascending=False, kind="stable")
    shares = dict(zip(buses.bus, buses.participation, strict=True))
    sensitive = buses.sort_values("percent_per_mvar", ascending=False, kind="stable")
    pictures = [
        Picture(
            "Participation in the critical mode",
            lambda ax: plots.network_map(
                ax, result.network, shares, "Participation", list(buses.bus[:3])
            ),
            "Reactive support helps most at the ringed buses. White buses hold their voltage.",
        ),
        Picture(
            "The weakest buses",
            lambda ax: plots.bars(ax, buses.bus, buses.participation, "Participation", 15),
        ),
        Picture(
            "V-Q sensitivity",
            lambda ax: plots.bars(
                ax, sensitive.bus, sensitive.percent_per_mvar, "Voltage rise, % per Mvar", 15
            ),
        ),
    ]
    relative = "In the critical mode, relative to the first."
    tables = [
        Table("Modes", _modes(result), "Per unit on 100 MVA. Zero is the point of collapse."),
        Table("Buses in the critical mode", buses, terminal_rows=10),
        Table("Branches, by added reactive loss", _critical(result.branches), relative, 5),
        Table("Generators, by added reactive output", _critical(result.generators), relative, 5),
    ]
    return Page(f"Modal analysis of {result.inputs['case']}", [], pictures, tables)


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
