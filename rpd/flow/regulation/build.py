"""Adds what a net states about its regulation to its model."""

from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd

from rpd.core.notes import note_on
from rpd.errors import listed
from rpd.flow.devices import CompensatorLaws, InverterUnits, RemoteGroups, SharingUnits
from rpd.flow.effects import Effects
from rpd.flow.model import Model
from rpd.flow.regulation.bands import Bands, estimate_rises
from rpd.grid.bands import RegulatingDevice
from rpd.grid.case import Case
from rpd.grid.controls import Control
from rpd.grid.slack import sharing_units

_LEAST_SHARE = 1e-9  # a plant without a range still follows its group, rather than hold its bus


def regulated_model(case: Case, model: Model) -> tuple[Model, list[int], list[str]]:
    """The model with all but its bands; the gens that cannot regulate remotely; and notes."""
    model, stranded = _with_remote_groups(model)
    if stranded:
        note = (
            f"Gen {listed(stranded)} cannot act on its regulated bus, and holds its own at vm_pu: "
            "that bus has no supply, or every way to it leads through another held voltage."
        )
        return model, stranded, [note]
    model = _with_compensators(model)
    if case.slack in (None, "single"):
        return model, [], []
    units, notes = sharing_units(case.net, str(case.slack))
    return _with_sharing(model, units), [], notes


def with_regulators_at(model: Model) -> Model:
    """A regulated model whose buses have new nodes, with its regulators moved to those."""
    if units := model.sharing:
        model = replace(model, sharing=replace(units, node=model.nodes_of(units.bus)))
    if inverters := model.inverters:
        nodes = model.powers.node.loc[inverters.units].to_numpy()
        model = replace(model, inverters=replace(inverters, node=nodes))
    if model.remote:
        base = replace(model.base, target=np.empty((1, 0)))
        model, stranded = _with_remote_groups(replace(model, remote=RemoteGroups(), base=base))
        while stranded:  # these hold their own bus instead, which may bar the way of others
            sources = model.sources
            own = (sources.element == "gen") & sources["index"].isin(stranded)
            sources = sources.assign(held_bus=sources.held_bus.mask(own, sources.bus))
            model, stranded = _with_remote_groups(replace(model, sources=sources))
    return _with_compensators(model)


def with_inverters(model: Model, found: pd.DataFrame) -> Model:
    """`found` is the table of `grid.inverters.find_inverters`."""
    if len(found):
        rows = model.powers.index.get_indexer([("sgen", index) for index in found.index])
        found, powers = found[rows >= 0], model.powers.iloc[rows[rows >= 0]]
    if found.empty:
        return model
    place = powers.index.tolist(), powers.node.to_numpy()
    units = InverterUnits(
        *place, tuple(found.curves), powers.own.to_numpy(), found.rated_mw.to_numpy()
    )
    return replace(model, inverters=units)


def without_compensator_limits(model: Model) -> Model:
    """pandapower, when it has to solve alone, cannot hold an svc or ssc at a limit."""
    nodes = model.sources.node[model.sources.element.isin(["svc", "ssc"])].to_numpy()
    if not nodes.size:
        return model
    base = model.base.own("q_min", "q_max")
    base.q_min[:, nodes], base.q_max[:, nodes] = -np.inf, np.inf
    return replace(model, base=base)


def _with_remote_groups(model: Model) -> tuple[Model, list[int]]:
    """The model with its groups, and the gens that cannot act on their regulated bus.

    That is where it has no supply, or where every way to it leads through another held voltage.
    """
    sources = model.sources.assign(held=model.nodes_of(model.sources.held_bus.to_numpy()))
    remote = sources[sources.held != sources.node]
    if remote.empty:
        return model, []
    graph = nx.Graph(model.ends.tolist())
    barriers = {*sources.held.tolist(), *model.slack_nodes.tolist()}
    ways: dict[int, set[int]] = {}
    stranded = []
    for node, held in set(zip(remote.node.tolist(), remote.held.tolist(), strict=True)):
        way = None if held < 0 or node in barriers else _way(graph, node, held, barriers)
        if way is None:
            stranded += remote["index"][(remote.node == node) & (remote.element == "gen")].tolist()
        else:
            ways.setdefault(held, set()).update(way)
    if stranded or not ways:
        return model, sorted(stranded)

    plants = _plants(sources[sources.held.isin(ways)])
    held, group = np.unique(plants.held, return_inverse=True)
    between = tuple(tuple(sorted(ways[node])) for node in held.tolist())
    groups = RemoteGroups(held, plants.node.to_numpy(), group, plants.share.to_numpy(), between)
    target = plants.held_vm_pu.to_numpy()[groups.first]
    return replace(model, remote=groups, base=replace(model.base, target=target[None])), []


def _way(graph: nx.Graph, node: int, held: int, barriers: set[int]) -> list[int] | None:
    """The nodes of a shortest way from `node` on, without its end."""
    view = nx.subgraph_view(graph, filter_node=lambda k: k == held or k not in barriers)
    try:
        return list(nx.shortest_path(view, node, held)[:-1])
    except nx.NetworkXException:
        return None


def _plants(sources: pd.DataFrame) -> pd.DataFrame:
    """By the stated shares if all plants of a group have one, else by range, else equally."""
    sources = sources.assign(span=sources.max_q_mvar - sources.min_q_mvar)
    columns = {"share": "sum", "span": "sum", "held_vm_pu": "first"}
    plants = sources.groupby(["held", "node"]).agg(columns).reset_index()
    stated = (plants.share > 0).groupby(plants.held).transform("all")
    ranged = np.isfinite(plants.span).groupby(plants.held).transform("all")
    share = plants.share.where(stated, plants.span.where(ranged, 1)).clip(_LEAST_SHARE)
    return plants.assign(share=share / share.groupby(plants.held).transform("sum"))


def _with_compensators(model: Model) -> Model:
    units = model.sources[model.sources.exponent > 0]
    if units.empty:
        return model
    limits = units[["min_q_mvar", "max_q_mvar"]].to_numpy() / model.base_mva
    law = np.zeros((len(units), 2, 2))
    law[np.arange(len(units)), :, units.exponent - 1] = np.where(np.isinf(limits), 0, limits)
    total = np.zeros((1, model.size, 2, 2))
    np.add.at(total[0], units.node, law)
    devices = CompensatorLaws(_elements(units), units.node.to_numpy(), law)
    return replace(model, compensators=devices, base=replace(model.base, q_law=total))


def _with_sharing(model: Model, units: pd.DataFrame) -> Model:
    """`units` is the table of `grid.slack.sharing_units`."""
    units = units.assign(node=model.nodes_of(units.bus.to_numpy())).query("node >= 0")
    output, low, high = units[["p_mw", "min_p_mw", "max_p_mw"]].to_numpy().T / model.base_mva
    external = (units.element == "ext_grid").to_numpy()
    nodes, weights = units.node.to_numpy(), units.weight.to_numpy()
    sharing = SharingUnits(
        _elements(units), units.bus.to_numpy(), nodes, weights, low, high, external
    )
    return replace(model, sharing=sharing, base=replace(model.base, output=output[None]))


def _elements(table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(table[["element", "index"]])


def compile_bands(
    model: Model, effects: Effects, controls: Sequence[Control], stated: Sequence[RegulatingDevice]
) -> tuple[Bands | None, list[str]]:
    """Those of `stated` whose device has a supply, and notes on the ones that cannot act."""
    place = {control: k for k, control in enumerate(controls)}
    stated = [band for band in stated if band.control in place]
    nodes = model.nodes_of([band.bus for band in stated])
    idle = [band.control.name for band, node in zip(stated, nodes, strict=True) if node < 0]
    live = [band for band, node in zip(stated, nodes, strict=True) if node >= 0]
    bands = None
    if live:
        control, nodes = np.array([place[band.control] for band in live]), nodes[nodes >= 0]
        rows = [(b.min_vm_pu, b.max_vm_pu, b.control.low, b.control.high) for b in live]
        low_vm, high_vm, lowest, highest = np.array(rows, float).T
        rise = estimate_rises(model, effects, control, nodes)
        devices = pd.MultiIndex.from_tuples([band.control.cells[0][:2] for band in live])
        is_shunt = np.isin(control, effects.shunts.control)
        buses = np.array([band.bus for band in live])
        bands = Bands(
            control, buses, nodes, low_vm, high_vm, lowest, highest, rise, is_shunt, devices
        )
        idle += [live[k].control.name for k in np.flatnonzero(bands.direction == 0)]
    return bands, note_on(idle, "These have no effect on their regulated bus, and stay: {}.")
