"""The DC links of a net, whatever file they came from.

A link is a dcline, or the converters that have the same label in the column `dc_link`. Such a
converter is a ward if it has a fixed Mvar, a gen if it holds a voltage, and an ext_grid if it is
the slack of an island. A link runs as a whole or not at all.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.core.graphs import islands
from rpd.errors import listed
from rpd.grid.elements import Element, Net, assign, flags, numbers
from rpd.grid.power import dc_losses_mw, rated_power
from rpd.grid.sources import voltage_sources

LINK = "dc_link"
LEAST_VM = "dc_least_vm_pu"
"""A column of wards: the AC voltage that a line-commutated converter needs for its DC voltage."""
CONVERTER_TABLES = ("ext_grid", "gen", "ward")
DC_SECTIONS = ("twotermdc", "vscdc", "ntermdc")
"""The sections of a RAW file that hold DC links."""
_BALANCED_MW = 1e-6


class Terminal(NamedTuple):
    """Where a link meets the AC network."""

    element: Element
    bus: int
    fed: complex
    """The MW and Mvar that it feeds in. One that holds a voltage has no fixed Mvar."""


def link_labels(table: pd.DataFrame) -> pd.Series:
    """The label of each row that is a converter."""
    if LINK in table:
        labels = table[LINK].dropna().astype(str)
        return labels[labels != ""]
    if "psse_record" not in table:
        return pd.Series([], dtype=object)
    # In a net that an earlier release saved, converters are known by their RAW record.
    records = table.psse_record.dropna().astype(str)
    return records[records.str.startswith(DC_SECTIONS)].map(lambda r: " ".join(r.split()[:2]))


def is_converter(table: pd.DataFrame) -> Bools:
    return table.index.isin(link_labels(table).index)


def dc_links(net: Net) -> dict[str, list[Terminal]]:
    """The terminals of each link that has any in service, by the link's name."""
    links: dict[str, list[Terminal]] = defaultdict(list)
    if len(net.dcline):
        lines = net.dcline[flags(net.dcline, "in_service")]
        cells = (lines.index, lines.from_bus, lines.to_bus, lines.p_mw, dc_losses_mw(lines))
        for index, start, end, p_mw, loss_mw in zip(*(c.tolist() for c in cells), strict=True):
            sending, receiving = (start, end) if p_mw > 0 else (end, start)
            element = ("dcline", index)
            links[f"dcline {index}"] = [
                Terminal(element, sending, -abs(p_mw)),
                Terminal(element, receiving, abs(p_mw) - loss_mw),
            ]
    for kind in CONVERTER_TABLES:
        if (labels := link_labels(net[kind])).empty:
            continue
        table = net[kind].loc[labels.index]
        if kind == "ward":
            fed = -(numbers(table, "ps_mw") + 1j * numbers(table, "qs_mvar"))
        else:
            fed = rated_power(table, kind) if kind == "gen" else numbers(table, "scheduled_p_mw", 0)
        for index, label, bus, own in zip(table.index, labels, table.bus, fed, strict=True):
            links[f"'{label}'"].append(Terminal((kind, int(index)), int(bus), complex(own)))
    return {name: ends for name, ends in links.items() if any(_is_on(net, end) for end in ends)}


def _is_on(net: Net, end: Terminal) -> bool:
    return bool(net[end.element[0]].at[end.element[1], "in_service"])


def link_loss_mw(ends: Collection[Terminal]) -> float:
    return -sum(end.fed.real for end in ends)


def stop_dark_links(net: Net, supplied: Collection[int]) -> list[str]:
    """Switch off the links that have a converter out of service or at none of these buses."""
    stopped = []
    for name, ends in dc_links(net).items():
        if not all(_is_on(net, end) and end.bus in supplied for end in ends):
            stopped.append(name)
            stop_link(net, ends)
    return stopped


def stop_dark_vscs(net: Net) -> list[str]:
    """Switch off pandapower's own converters that have no AC supply, and what needs them.

    A DC grid goes on while it has a converter that holds its voltage, and another.
    """
    if not flags(net.vsc, "in_service").any():
        return []
    from pandapower.topology import create_nxgraph, unsupplied_buses

    units, lines = net.vsc[net.vsc.in_service], net.line_dc[net.line_dc.in_service]
    sources = voltage_sources(net)
    slacks = {*sources.bus[sources.slack], *units.bus[units.control_mode_ac == "slack"]}
    graph = create_nxgraph(net, include_dclines=False, include_vsc=False, include_line_dc=False)
    dark = units.bus.isin(unsupplied_buses(net, graph, slacks)) | ~units.bus.isin(graph)
    ends = [net.bus_dc.index.get_indexer(lines[end]) for end in ("from_bus_dc", "to_bus_dc")]
    grid = pd.Series(islands(len(net.bus_dc), np.column_stack(ends)), net.bus_dc.index)
    own_grid = grid[units.bus_dc].to_numpy()
    for label in set(own_grid[dark]):
        left = units[(own_grid == label) & ~dark]
        if len(left) < 2 or not left.control_mode_dc.str.startswith("vm_pu").any():
            dark |= own_grid == label
            net.bus_dc.loc[grid == label, "in_service"] = False
            own_lines = (grid[net.line_dc.from_bus_dc] == label).to_numpy()
            net.line_dc.loc[own_lines, "in_service"] = False
    net.vsc.loc[units.index[dark], "in_service"] = False
    return [f"vsc {index}" for index in units.index[dark]]


def stop_link(net: Net, ends: Collection[Terminal]) -> None:
    for end in ends:
        net[end.element[0]].at[end.element[1], "in_service"] = False


def follow_island_slacks(net: Net) -> bool:
    """Let a link bring what its converter gives as the slack of a solved net. True if one moved."""
    moved = False
    for ends in dc_links(net).values():
        slacks = [end for end in ends if end.element[0] == "ext_grid"]
        others = [end for end in ends if end.element[0] != "ext_grid"]
        for slack in slacks if others else ():
            more = net.res_ext_grid.at[slack.element[1], "p_mw"] - slack.fed.real
            if abs(more) > _BALANCED_MW:
                assign(net.ext_grid, [slack.element[1]], "scheduled_p_mw", slack.fed.real + more)
                _draw_more(net, others[0].element, more)
                moved = True
    return moved


def _draw_more(net: Net, converter: Element, mw: float) -> None:
    kind, index = converter
    if kind == "ward":
        net.ward.at[index, "ps_mw"] += mw
        return
    for column in net.gen.columns.intersection(["p_mw", "min_p_mw", "max_p_mw"]):
        net.gen.at[index, column] -= mw


def link_warnings(net: Net) -> list[str]:
    """Reasons to doubt the links that run. The net is solved, if it has a solution."""
    links, notes = dc_links(net), []
    if making := [name for name, ends in links.items() if link_loss_mw(ends) < -_BALANCED_MW]:
        notes.append(
            f"DC link {listed(making, 4)} delivers more power than it takes. Correct the MW of "
            "its converters, or its losses."
        )
    if forming := [n for n, ends in links.items() if any(e.element[0] == "ext_grid" for e in ends)]:
        notes.append(
            f"A converter of DC link {listed(forming, 4)} is the slack of its island. The link "
            "carries what the intact island needs at present, and does not follow a change in it."
        )
    if LEAST_VM in net.ward and net.converged:
        wards = net.ward[flags(net.ward, "in_service")]
        vm, least = net.res_bus.vm_pu[wards.bus].to_numpy(), numbers(wards, LEAST_VM)
        short = [
            f"'{wards[LINK].iloc[k]}' at bus {wards.bus.iloc[k]} ({vm[k]:.3f} of {least[k]:.3f} pu)"
            for k in np.flatnonzero(vm < least - 1e-3)
        ]
        if short:
            notes.append(
                "The AC voltage is too low for the scheduled DC voltage, even at the end of the "
                f"converter's taps and angles: {listed(short, 4)}. The schedule is kept here, but "
                "the real link would carry less, or draw more current."
            )
    return notes
