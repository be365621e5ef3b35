"""The rows and variables of what regulates. Powers count in the model's `power_unit`."""

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow import remote
from rpd.flow.model import Batch, Model
from rpd.reactive.nlp import formulas
from rpd.reactive.nlp.builder import PRICE, Builder
from rpd.reactive.shares import Shares


def plant_shares(
    builder: Builder, model: Model, batch: Batch, injection: Floats, start: Floats, elastic: Bools
) -> Ints:
    """Add rows that keep each plant to its share of its group's Mvar. Returns them by node, or -1.

    At the nodes that are marked `elastic`, the row is a limit rather than an equation.
    """
    groups, rows = model.remote, np.full(model.size, -1)
    share = remote.shares(groups, batch)[0]
    if not (several := (share > 0) & (share < 1)).any():
        return rows
    nodes, group = groups.plants[several], np.unique_inverse(groups.group[several])[1]
    totals = builder.variable(np.bincount(group, start[nodes]) / model.power_unit)
    fixed = injection[nodes] / model.power_unit
    rows[nodes] = builder.limit(len(nodes), fixed, fixed, np.where(elastic[nodes], PRICE, np.inf))
    builder.add(rows[nodes], totals[group], -share[several])
    return rows


def slack_shares(
    builder: Builder, model: Model, shares: Shares, p_rows: Ints, moved: Floats
) -> None:
    """Add each unit's share of its island's imbalance, started at `moved`, by `model.sharing`.

    The kinks at active limits are not smoothed: shares only follow the loss, so none attracts.
    """
    moved = np.nan_to_num(moved[shares.units])
    totals = np.bincount(shares.island[: len(moved)], moved).astype(float)
    levels = builder.variable(shares.levels(totals)[0])
    data = np.column_stack([shares.weight, shares.origin, shares.down, shares.up])
    moves = builder.evaluate(formulas.share, 1, [levels[shares.island]], data).outputs
    builder.add(p_rows[shares.node], moves[:, 0], -1 / model.power_unit)


def moving_limits(builder: Builder, model: Model, rows: Ints, vm: Ints, law: Floats) -> None:
    """Subtract from these rows the parts of compensators' limits that go with V and V^2."""
    by_vm, by_square = law.T
    data = np.column_stack([0 * by_vm, by_square, 0 * by_vm, -by_vm])
    drawn = builder.evaluate(formulas.shunt, 2, [vm], data).outputs
    builder.add(rows, drawn[:, 1], 1 / model.power_unit)
