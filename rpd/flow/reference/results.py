"""Figures from pandapower's result tables, which hold NaN wherever a winding or an end is dead."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats
from rpd.flow.model import Model
from rpd.flow.reference.start import BRANCH_ENDS
from rpd.grid.dc_links import dc_links, link_loss_mw
from rpd.grid.elements import BRANCH_BUSES, Net, electrical_buses, flags, numbers
from rpd.grid.ratings import end_shares
from rpd.grid.sources import voltage_sources

_LOSSY = ("line", "trafo", "trafo3w", "impedance", "tcsc", "line_dc")
# By the column of a source's set-point: that of its reactive power, and the sign of injection.
_REACTIVE_RESULTS = {
    "vm_pu": ("q_mvar", 1),
    "vm_from_pu": ("q_from_mvar", -1),
    "vm_to_pu": ("q_to_mvar", -1),
    "set_vm_pu": ("q_mvar", -1),
}


def loss_mw(net: Net) -> float:
    """The active loss in all branches and DC links."""
    loss = sum(np.nansum(numbers(net[f"res_{element}"], "pl_mw")) for element in _LOSSY)
    switches = net.res_switch[(net.switch.et == "b").reindex(net.res_switch.index).to_numpy(bool)]
    in_switches = np.nansum(numbers(switches, "p_from_mw") + numbers(switches, "p_to_mw"))
    return float(loss + in_switches + sum(map(link_loss_mw, dc_links(net).values())))


def node_voltages(net: Net, model: Model) -> tuple[Complexes, Floats]:
    vm, va = np.full((2, 1, model.size), np.nan)
    results = net.res_bus.loc[model.buses]
    vm[0, model.bus_node], va[0, model.bus_node] = results.vm_pu, results.va_degree
    if len(net.ssc):
        rows = np.flatnonzero(model.branches.element == "ssc")
        inside = net.res_ssc.loc[model.branches["index"].iloc[rows]]
        vm[0, model.ends[rows, 1]] = inside.vm_internal_pu
        va[0, model.ends[rows, 1]] = inside.va_internal_degree
    return vm * np.exp(1j * np.radians(va)), vm


def with_internal_voltages(net: Net, model: Model, voltage: Complexes) -> Complexes:
    """With those of star points and open ends too, which the branches' results hold."""
    voltage, kinds = voltage.copy(), model.branches.element.to_numpy()
    lacking = np.isnan(voltage[0, model.ends])
    for element, windings in BRANCH_ENDS.items() if lacking.any() else ():
        for winding, names in enumerate(windings):
            for end, name in enumerate(names):
                rows = (kinds == element) & (model.windings == winding) & lacking[:, end]
                own = net[f"res_{element}"].loc[model.branches["index"][rows]]
                vm, va = numbers(own, f"vm_{name}_pu"), numbers(own, f"va_{name}_degree")
                voltage[0, model.ends[rows, end]] = vm * np.exp(1j * np.radians(va))
    return voltage


def node_q(net: Net, model: Model) -> Floats:
    """What the voltage sources of each node supply, in per unit."""
    sources, q = voltage_sources(net), np.zeros(model.size + 1)
    nodes = np.where(sources.element == "ssc", -1, model.nodes_of(sources.bus.to_numpy()))
    np.add.at(q, nodes, _source_mvar(net, sources) / model.base_mva)
    if len(net.ssc):
        # pandapower reports what reaches the bus; the converter also feeds its own reactance.
        rows = np.flatnonzero(model.branches.element == "ssc")
        v = node_voltages(net, model)[0][0, model.ends[rows]]
        q[model.ends[rows, 1]] = (v[:, 1] * (model.stamps[rows, 2:] * v).sum(axis=1).conj()).imag
    return q[None, :-1]


def balancing(net: Net, model: Model) -> Floats:
    """What the slacks of each slack node supply beyond their `p_mw`, in per unit."""
    supplied = np.zeros(model.size + 1)
    for element in ("ext_grid", "gen"):
        table = net[element]
        slack = flags(table, "slack", element == "ext_grid") & flags(table, "in_service")
        if slack.any():
            stated = numbers(table, "p_mw") * numbers(table, "scaling") if element == "gen" else 0
            mw = numbers(net[f"res_{element}"].reindex(table.index), "p_mw") - stated
            np.add.at(supplied, model.nodes_of(table.bus.to_numpy()[slack]), mw[slack])
    return supplied[None, model.slack_nodes] / model.base_mva


def loading_percent(net: Net, model: Model) -> Floats:
    """Of each rated element, from the current or the power at its ends."""
    loading = np.zeros((1, len(model.rated)))
    for element, rows in model.rated.groupby("element").indices.items():
        index = model.rated["index"].to_numpy()[rows]
        table, results = net[element].loc[index], net[f"res_{element}"].loc[index]
        apparent = flags(table, "rating_is_mva")
        if element == "switch":
            loading[0, rows] = _switch_loading(net, table, results, apparent)
            continue
        shares = end_shares(net, str(element))[net[element].index.get_indexer(index)]
        for bus, share in zip(BRANCH_BUSES[str(element)], shares.T, strict=True):
            end = bus.removesuffix("_bus")
            if element == "line":
                kv = net.bus.vn_kv[table.from_bus].to_numpy()
                rating = np.sqrt(3) * kv * numbers(table, "max_i_ka")
            elif element == "impedance":
                kv, rating = net.bus.vn_kv[table[bus]].to_numpy(), numbers(table, "rating_mva")
            else:
                kv = numbers(table, f"vn_{end}_kv")
                rating = numbers(table, "sn_mva" if element == "trafo" else f"sn_{end}_mva")
            if element != "trafo3w":
                rating = rating * numbers(table, "parallel", 1) * numbers(table, "df", 1)
            power = _end_mva(results, end)
            mva = np.where(apparent, power, np.sqrt(3) * kv * numbers(results, f"i_{end}_ka"))
            vm = numbers(results, f"vm_{end}_pu")
            if element == "impedance":
                vm = net.res_bus.vm_pu[table[bus]].to_numpy()
            # Only an end without a voltage has no current, and it carries nothing.
            dead = np.isnan(vm) | (power == 0)
            percent = np.where(dead, 0, 100 * mva / (rating * share))
            loading[0, rows] = np.maximum(loading[0, rows], percent)
    return loading


def _end_mva(results: pd.DataFrame, end: str) -> Floats:
    return np.hypot(numbers(results, f"p_{end}_mw"), numbers(results, f"q_{end}_mvar"))


def _switch_loading(net: Net, table: pd.DataFrame, results: pd.DataFrame, in_mva: Bools) -> Floats:
    mva = np.fmax(_end_mva(results, "from"), _end_mva(results, "to"))
    ka = np.where(in_mva, mva / np.sqrt(3) / net.bus.vn_kv[table.bus], numbers(results, "i_ka"))
    dead = ~flags(table, "closed") | np.isnan(net.res_bus.vm_pu[table.bus].to_numpy() + ka)
    return np.where(dead, 0, 100 * ka / (numbers(table, "in_ka") * numbers(table, "df", 1)))


def share_reactive_power(net: Net) -> None:
    """Divide each electrical bus's reactive power among its sources, by their ranges.

    pandapower's own division gives NaN with an infinite limit, and loses all digits with a huge
    one. It therefore runs with stand-in limits, and only its sums are used.
    """
    sources = voltage_sources(net)
    group = electrical_buses(net)[sources.bus].to_numpy()
    several = pd.Series(group).duplicated(keep=False).to_numpy()
    if not several.any():
        return
    sources, group = sources[several], group[several]
    mvar = _source_mvar(net, sources)
    low, high = sources.min_q_mvar.to_numpy(), sources.max_q_mvar.to_numpy()
    for rows in pd.Series(group).groupby(group).indices.values():
        if mvar[rows].any():  # else they have no supply
            mvar[rows] = _shares(mvar[rows].sum(), low[rows], high[rows])
    for element, set_point, rows in by_set_point(sources):
        column, sign = _REACTIVE_RESULTS[set_point]
        net[f"res_{element}"].loc[sources["index"].to_numpy()[rows], column] = sign * mvar[rows]


def by_set_point(sources: pd.DataFrame) -> Iterator[tuple[str, str, Bools]]:
    """Each table and column that holds set-points, and the rows of `sources` that are there."""
    elements, columns = sources.element.to_numpy(), sources.column.to_numpy()
    for element, column in sorted(set(zip(elements, columns, strict=True))):
        yield element, column, (elements == element) & (columns == column)


def _shares(total: float, low: Floats, high: Floats) -> Floats:
    start = low if np.isfinite(high - low).all() else np.clip(0, low, high)
    rest = total - start.sum()
    room = high - start if rest > 0 or start is low else start - low
    if np.isinf(room).any():
        room = np.isinf(room).astype(float)
    return start + rest * (room / room.sum() if room.any() else 1 / len(room))


def _source_mvar(net: Net, sources: pd.DataFrame) -> Floats:
    mvar = np.zeros(len(sources))
    for element, set_point, rows in by_set_point(sources):
        column, sign = _REACTIVE_RESULTS[set_point]
        results = net[f"res_{element}"].reindex(sources["index"].to_numpy()[rows])
        mvar[rows] = sign * numbers(results, column)
    return mvar
