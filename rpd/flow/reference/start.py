"""Starts for pandapower.

They go through the result tables: `runpp` takes arrays of bus voltages too, but fails on them
wherever a star point or an open switch adds a node.
"""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Complexes
from rpd.flow.model import Model
from rpd.grid.elements import Net, flags, numbers

# For each kind of branch, what pandapower's results call the two ends of each of its windings.
BRANCH_ENDS = {
    "line": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", "internal"), ("internal", "mv"), ("internal", "lv")],
    "xward": [("bus", "internal")],
    "ssc": [("bus", "internal")],
}


def stored_start(net: Net) -> Complexes:
    """The voltage that the net gives each bus to start from, or NaN."""
    vm, va = numbers(net.bus, "start_vm_pu"), numbers(net.bus, "start_va_degree")
    known = (vm > 0) & np.isfinite(vm + va)
    return np.where(known, vm, np.nan) * np.exp(1j * np.radians(np.where(known, va, 0)))


def store_start(net: Net) -> None:
    """Keep a solved net's voltages as its start, so that it is found again in the same state."""
    net.bus["start_vm_pu"] = net.res_bus.vm_pu.fillna(1.0)
    net.bus["start_va_degree"] = net.res_bus.va_degree.fillna(0.0)


def has_only_buses(net: Net) -> bool:
    """Whether pandapower adds no nodes of its own."""
    opened = (net.switch.et != "b") & ~flags(net.switch, "closed")
    internal = any(len(net[element]) for element in ("trafo3w", "xward", "ssc", "vsc"))
    return not (internal or opened.any() or open_ends(net))


def seed_results(net: Net, model: Model, voltage: Complexes) -> None:
    """Write the voltage of every node into the result tables."""
    voltage = np.append(np.where(np.abs(voltage) > 0, voltage, 1), 1)
    _write(net, "bus", {"": voltage[model.nodes_of(net.bus.index.to_numpy())]})
    if len(net.vsc):
        _write(net, "vsc", {"_internal": voltage[model.nodes_of(net.vsc.bus.to_numpy(dtype=int))]})
        net.res_vsc["vm_internal_dc_pu"] = 1.0
    kinds, index = model.branches.element.to_numpy(), model.branches["index"].to_numpy()
    for element, windings in BRANCH_ENDS.items():
        if net[element].empty:
            continue
        names = {name for pair in windings for name in pair} - {"bus"}
        nodes = {name: np.full(len(net[element]), -1) for name in names | {"bus"}}
        for winding, pair in enumerate(windings):
            branches = np.flatnonzero((kinds == element) & (model.windings == winding))
            rows = net[element].index.get_indexer(index[branches])
            for name, ends in zip(pair, model.ends[branches].T, strict=True):
                nodes[name][rows] = ends
        _write(net, element, {f"_{name}": voltage[nodes[name]] for name in names})


def _write(net: Net, element: str, voltages: dict[str, Complexes]) -> None:
    results = net[f"res_{element}"].reindex(net[element].index).astype(float)
    for end, voltage in voltages.items():
        results[f"vm{end}_pu"] = np.abs(voltage)
        results[f"va{end}_degree"] = np.angle(voltage, deg=True)
    net[f"res_{element}"] = results


def open_ends(net: Net) -> dict[str, Any]:
    """Tables in which each line that ends on a bus out of service ends on a bus of its own.

    That is how pandapower models it, but it always starts that end at an angle of zero. Behind a
    phase shift, Newton's method then finds a solution with a short circuit there.
    """
    dead = net.bus.index[~flags(net.bus, "in_service")]
    if dead.empty:
        return {}
    at_dead = net.line[["from_bus", "to_bus"]].isin(dead)
    halved = flags(net.line, "in_service") & (at_dead.from_bus != at_dead.to_bus)
    if not halved.any():
        return {}
    lines = net.line.astype({"from_bus": np.int64, "to_bus": np.int64})
    switches, buses = net.switch.astype({"bus": np.int64}), [net.bus]
    for number, line in enumerate(lines.index[halved], net.bus.index.max() + 1):
        end = "from_bus" if at_dead.from_bus[line] else "to_bus"
        bus, lines.at[line, end] = lines.at[line, end], number
        there = (switches.et == "l") & (switches.element == line) & (switches.bus == bus)
        switches.loc[there, "bus"] = number
        buses.append(net.bus.loc[[bus]].set_axis([number]).assign(in_service=True))
    return {"bus": pd.concat(buses), "line": lines, "switch": switches}


def seed_open_ends(net: Net) -> None:
    """Give the buses that `open_ends` added the voltages of their line ends."""
    added = net.bus.index.difference(net.res_bus.index)
    net.res_bus = net.res_bus.reindex(net.bus.index)
    for end in ("from", "to") if len(added) else ():
        lines = net.line[net.line[f"{end}_bus"].isin(added)]
        ends = net.res_line.loc[lines.index, [f"vm_{end}_pu", f"va_{end}_degree"]]
        net.res_bus.loc[lines[f"{end}_bus"], ["vm_pu", "va_degree"]] = ends.to_numpy()


def default_start(net: Net) -> dict[str, float]:
    """`runpp`'s own start, the mean set-point. To find that takes it a quarter of a small solve."""
    held = [numbers(t, "vm_pu")[flags(t, "in_service")] for t in (net.ext_grid, net.gen)]
    if len(net.vsc) or not (count := len(held[0]) + len(held[1])):
        return {}
    return {"init_vm_pu": float((held[0].sum() + held[1].sum()) / count)}
