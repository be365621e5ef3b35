"""Generators that hold another bus than their own, as the net's columns state them."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from rpd.errors import listed
from rpd.grid.elements import Net, assign, electrical_buses, flags, numbers
from rpd.grid.sources import voltage_sources

_COLUMNS = ("regulated_bus", "regulated_vm_pu")


def states_remote(net: Net) -> bool:
    return bool(np.isfinite(numbers(net.gen, "regulated_bus")).any())


def hold_terminals(net: Net, gens: Collection[int]) -> None:
    """Let these gens hold their own bus, at `vm_pu`."""
    for column in _COLUMNS:
        assign(net.gen, list(gens), column, np.nan)


def agree_on_remote_buses(net: Net) -> list[str]:
    """Make the columns such that they can be followed, in place, and say what that changed."""
    if not states_remote(net):
        return []
    gens, joined = net.gen, electrical_buses(net)
    stated = np.isfinite(numbers(gens, "regulated_bus"))
    target = numbers(gens, "regulated_vm_pu")
    target = np.where(np.isnan(target), numbers(gens, "vm_pu"), target)
    assign(gens, stated, "regulated_vm_pu", target[stated])
    live = joined[flags(net.bus, "in_service")]
    held = live.reindex(numbers(gens, "regulated_bus", -1).astype(np.int64)).to_numpy()
    own = held == joined[gens.bus].to_numpy()
    assign(gens, own, "vm_pu", target[own])
    hold_terminals(net, gens.index[own])

    # A slack and a DC terminal hold their own bus, and share it with no other plant.
    sources = voltage_sources(net)
    rigid = joined[sources.bus[sources.slack | (sources.element != "gen")]].to_numpy()
    barred = np.isnan(held) | np.isin(held, rigid) | np.isin(joined[gens.bus], rigid)
    refused = gens.index[stated & ~own & barred]
    hold_terminals(net, refused)
    notes = []
    if len(running := refused.intersection(sources["index"][sources.element == "gen"])):
        notes.append(
            f"Gen {listed(running)} cannot hold its regulated bus, and holds its own at vm_pu: "
            "that bus is out of service, or one of the two has a slack, DC terminal, svc or ssc."
        )
    return notes + _one_bus_for_each_plant(net, joined)


def _one_bus_for_each_plant(net: Net, joined: pd.Series) -> list[str]:
    """The gens of an electrical bus follow the first, and start from its terminal voltage."""
    sources = voltage_sources(net)
    gens = net.gen.loc[sources["index"][sources.element == "gen"]]
    plant = pd.Series(joined[gens.bus].to_numpy(), gens.index)
    first = gens.loc[gens.index.to_series().groupby(plant).transform("first")]

    def held(table: pd.DataFrame) -> np.ndarray:
        buses = table.regulated_bus.fillna(table.bus).to_numpy(np.int64)
        return joined[buses].to_numpy()

    differing, remote = held(gens) != held(first), first.regulated_bus.notna().to_numpy()
    for column in _COLUMNS:
        assign(net.gen, gens.index[differing], column, numbers(first, column)[differing])
    following = differing | remote
    assign(net.gen, gens.index[following], "vm_pu", numbers(first, "vm_pu")[following])
    if not differing.any():
        return []
    return [
        f"Gen {listed(gens.index[differing])} shares its bus with a generator that holds another "
        "bus. The first one there decides for all."
    ]
