"""Outages in a pandapower net."""

import numpy as np
import pandas as pd

from rpd.flow.points import Outage
from rpd.grid.elements import BRANCH_BUSES, WINDINGS, Net


def switch_off(net: Net, outage: Outage) -> None:
    for element, index in outage.elements:
        if element in WINDINGS:
            _open_winding(net, index, BRANCH_BUSES["trafo3w"][WINDINGS.index(element)])
        else:
            net[element].at[index, "closed" if element == "switch" else "in_service"] = False
    net.switch.loc[list(outage.closed), "closed"] = True
    net.res_switch = net.res_switch * np.nan  # runpp leaves the old results of one that is open
    for thinned in outage.thinned:
        element, index = thinned.element
        net[element].at[index, "parallel"] = thinned.circuits_left
    for gen in outage.new_slacks:
        net.gen.at[gen, "slack"] = True
        # pandapower cannot share the slack in a network that has fallen apart.
        (net.get("user_pf_options") or {}).pop("distributed_slack", None)


def _open_winding(net: Net, index: int, end: str) -> None:
    """A winding has no status, but pandapower drops one that ends on a bus out of service."""
    bus, spare = net.trafo3w.at[index, end], net.bus.index.max() + 1
    net.bus = pd.concat([net.bus, net.bus.loc[[bus]].set_axis([spare]).assign(in_service=False)])
    net.res_bus = net.res_bus.reindex(net.bus.index)
    net.trafo3w.at[index, end] = spare
    switch = net.switch
    net.switch = switch[~((switch.et == "t3") & (switch.element == index) & (switch.bus == bus))]
