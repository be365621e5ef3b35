"""The ratings of switches between buses.

pandapower merges the buses that a closed switch without impedance joins, and so knows no current
in it. To be checked, a rated switch gets a reactance that is too small to matter. It is then a
branch like any other, in every study.
"""

import networkx as nx
import numpy as np

from rpd.core.arrays import Bools
from rpd.grid.elements import Net, assign, flags, numbers, rows_of
from rpd.grid.ratings import UNRATED, has_emergency_rating
from rpd.grid.sources import voltage_sources

MEASURED = "rpd_measured"
"""The column that marks the switches whose `z_ohm` is ours."""
_REACTANCE_PU = 1e-6  # with less, rounding keeps a power flow from converging
_USUAL_BASE_MVA = 100.0
_RX_RATIO = 1e-9  # pandapower's option for the impedance of switches: next to no loss


def rated_switches(net: Net) -> Bools:
    """The closed switches that have a rating, at the ends of branches too."""
    ka, switch = numbers(net.switch, "in_ka"), net.switch
    return flags(switch, "closed") & (ka > 0) & ((ka < UNRATED) | has_emergency_rating(switch))


def measure_switches(net: Net) -> None:
    """Give a reactance to each rated switch whose current the network defines, in place.

    It is undefined in a loop of switches, and between two sources that hold the same voltage.
    """
    if not (rated := rated_switches(net)).any():
        return
    switch, live = net.switch, net.bus.index[flags(net.bus, "in_service")]
    between = (switch.et == "b").to_numpy() & flags(switch, "closed")
    between &= switch.bus.isin(live).to_numpy() & switch.element.isin(live).to_numpy()
    ties = between & (numbers(switch, "z_ohm", 0) <= 0)
    if not (rated & ties).any():
        return
    # The buses that hold a voltage, or are held, count as joined by a switch of their own.
    graph: nx.MultiGraph = nx.MultiGraph(list(rows_of(switch[ties], "bus", "element")))
    sources = voltage_sources(net)
    held = {*sources.bus.tolist(), *sources.held_bus.tolist()}
    for buses in list(nx.connected_components(graph)):
        nx.add_path(graph, buses & held)
    bridges = set(map(frozenset, nx.bridges(graph)))
    alone = [frozenset(ends) in bridges for ends in rows_of(switch, "bus", "element")]
    if not (chosen := rated & ties & np.array(alone)).any():
        return
    kv = net.bus.vn_kv[switch.bus[chosen]].to_numpy()
    mva = np.sqrt(3) * kv * numbers(switch, "in_ka")[chosen]
    if mva.max() > _USUAL_BASE_MVA * net.sn_mva:  # on so small a base, the reactance would matter
        net.sn_mva = max(net.sn_mva, _USUAL_BASE_MVA)
    assign(switch, chosen, "z_ohm", _REACTANCE_PU * kv**2 / net.sn_mva)
    assign(switch, chosen, MEASURED, 1.0)
    if not (between & ~ties).any():  # else the option would change the user's own impedances
        options = net.get("user_pf_options") or {}
        net["user_pf_options"] = {"switch_rx_ratio": _RX_RATIO, **options}


def unmeasure_switches(net: Net) -> None:
    """Undo `measure_switches`, since the net may have been switched otherwise since."""
    if MEASURED not in net.switch:
        return
    assign(net.switch, flags(net.switch, MEASURED), "z_ohm", 0.0)
    net.switch = net.switch.drop(columns=MEASURED)
    options = net.get("user_pf_options") or {}
    if options.get("switch_rx_ratio") == _RX_RATIO:
        net["user_pf_options"] = {k: v for k, v in options.items() if k != "switch_rx_ratio"}
