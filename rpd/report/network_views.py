"""Pictures and tables that the pages of several network studies share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from rpd.report import plots
from rpd.report.page import Picture, Table


def profile_picture(
    buses: pd.DataFrame,
    series: Mapping[str, pd.Series] | None = None,
    title: str = "Voltage profile",
) -> Picture:
    """`series` between the buses' limits; by default their voltages, and any from before."""
    if series is None and "base_vm_pu" in buses:
        series = {"Before": buses.base_vm_pu, "After": buses.vm_pu}
    shown = series or {"Voltage": buses.vm_pu}
    return Picture(
        title,
        lambda ax: plots.voltage_profile(ax, buses.bus, shown, buses.min_vm_pu, buses.max_vm_pu),
    )


def voltage_map(
    network: Mapping[str, Any] | None,
    buses: pd.DataFrame,
    title: str = "Voltages in the network",
    units: Sequence[int] = (),
) -> Picture:
    """The network coloured by `buses.vm_pu`, with rings at the buses of `units`."""
    voltages = dict(zip(buses.bus, buses.vm_pu, strict=True))
    return Picture(
        title,
        lambda ax: plots.network_map(ax, network, voltages, "Voltage (pu)", units),
        "Rings mark the units." if units else "",
    )


def violations_table(violations: pd.DataFrame) -> Table:
    note = "No limit is violated." if violations.empty else ""
    return Table("Violated limits", violations, note, terminal_rows=15, decimals={"excess_pu": 6})


def element_names(table: pd.DataFrame) -> pd.Series:
    """Each row's element: by its buses and circuit id if it has one, or else by its index."""
    names = []
    for row in table.to_dict("records"):
        if pd.isna(row.get("circuit")):
            names.append(f"{row['element']} {row['index']}")
        else:
            buses = (str(int(row[end])) for end in ("bus", "to_bus") if pd.notna(row.get(end)))
            names.append(f"{row['element']} {'-'.join(buses)} '{row['circuit']}'")
    return pd.Series(names, table.index, object)
