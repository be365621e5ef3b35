"""Pictures and tables that the pages of several network studies share."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rpd.report import plots
from rpd.report.page import Picture, Table


def profile_picture(buses: pd.DataFrame) -> Picture:
    series = {"Voltage": buses.vm_pu}
    if "base_vm_pu" in buses:
        series = {"Before": buses.base_vm_pu, "After": buses.vm_pu}
    return Picture(
        "Voltage profile",
        lambda ax: plots.voltage_profile(ax, buses.bus, series, buses.min_vm_pu, buses.max_vm_pu),
    )


def voltage_map(network: Mapping[str, Any] | None, buses: pd.DataFrame) -> Picture:
    voltages = dict(zip(buses.bus, buses.vm_pu, strict=True))
    return Picture(
        "Voltages in the network",
        lambda ax: plots.network_map(ax, network, voltages, "Voltage, pu"),
    )


def violations_table(violations: pd.DataFrame) -> Table:
    note = "No limit is violated." if violations.empty else ""
    return Table("Violated limits", violations, note, terminal_rows=15, decimals={"excess_pu": 6})
