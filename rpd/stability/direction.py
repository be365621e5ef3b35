"""The direction in which a network's load grows."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.errors import InputError
from rpd.flow.model import Model
from rpd.flow.points import Outage
from rpd.grid.elements import LOADS
from rpd.io.tables.table import TableSource, read_table
from rpd.stability.continuation import Growth

PICKUPS = ("generators", "slack")


@dataclass(frozen=True)
class Direction:
    growth: Growth
    growing_mw: float
    """The load that is added for each unit of the load factor, at 1 pu."""
    total_mw: float


def direction_of(
    model: Model,
    *,
    grow_at: Collection[int] | None = None,
    table: TableSource | None = None,
    pickup: str = "generators",
    outage: Outage | None = None,
) -> Direction:
    """All load grows in proportion, or that at the buses `grow_at`, or demand as in `table`.

    The generators take up the same share of their output as is added to the load.
    """
    powers = model.powers
    if outage is not None:
        powers = powers[~powers.index.isin(outage.elements) & ~powers.node.isin(outage.dead)]
    kinds = powers.index.get_level_values("element")
    loads = growing = powers[kinds.isin(LOADS)]
    if grow_at is not None:
        growing = loads[loads.node.isin(energised_nodes(model, grow_at, "grow_at"))]
    if table is not None:
        growing = _read(model, table)
    injection, current, shunt = (
        _by_node(model, growing, name) for name in ("injection", "current", "shunt")
    )
    added, total = _drawn(growing), _drawn(loads).sum()
    scheduled: Floats | float = 0.0
    if pickup == "generators" and total > 0:
        is_plant = kinds.isin(["gen", "sgen"]) & ~powers.converter.to_numpy(bool)
        output = _by_node(model, powers[is_plant], "injection").real
        injection += output * added.sum() / total
        if model.sharing:
            is_gen = model.sharing.units.get_level_values("element") == "gen"
            scheduled = model.base.output[0] * is_gen * added.sum() / total
    growing_mw = (added if table is None else added.clip(0)).sum() * model.base_mva
    return Direction(
        Growth(injection, current, shunt, scheduled),
        float(growing_mw),
        float(total * model.base_mva),
    )


def energised_nodes(model: Model, buses: Collection[int], where: str) -> Ints:
    nodes = model.nodes_of(list(buses))
    for bus, node in zip(buses, nodes, strict=True):
        if node < 0:
            raise InputError(
                f"{where}: the network has no energised bus {bus}. Correct the number."
            )
    return nodes


def _read(model: Model, source: TableSource) -> pd.DataFrame:
    table = read_table(source, required=("bus",), optional=("p_mw", "q_mvar"), name="direction")
    buses = table.integers("bus")
    nodes = model.nodes_of(buses)
    for row in np.flatnonzero(nodes < 0).tolist():
        energised_nodes(model, [buses[row]], table.where(row))
    demand = (table.numbers("p_mw", 0) + 1j * table.numbers("q_mvar", 0)) / model.base_mva
    return pd.DataFrame({"node": nodes, "injection": -demand, "current": 0j, "shunt": 0j})


def _drawn(powers: pd.DataFrame) -> np.ndarray:
    return (powers.current + powers.shunt - powers.injection).to_numpy().real


def _by_node(model: Model, powers: pd.DataFrame, column: str) -> Complexes:
    total = np.zeros(model.size, complex)
    np.add.at(total, powers.node.to_numpy(), powers[column].to_numpy())
    return total
