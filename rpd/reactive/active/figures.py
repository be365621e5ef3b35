"""What a result says of active power. A slack's output is pandapower's."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.flow.evaluator import Evaluator
from rpd.grid.costs import CostCurve
from rpd.grid.elements import Net
from rpd.reactive.active.outputs import OutputCost, Outputs
from rpd.reactive.active.problem import present_outputs
from rpd.reactive.frozen import apply_frozen
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.verified import VerifiedDispatch

_AT_LIMIT_MW = 0.01


def unit_costs(outputs: Outputs, output_mw: Floats) -> Floats | None:
    """The cost of each unit at these outputs; None if no unit has a cost."""
    if not any(unit.cost for unit in outputs.units):
        return None
    curves = [unit.cost or CostCurve() for unit in outputs.units]
    return OutputCost(outputs, curves).each(output_mw[None])[0]


def with_schedules(frozen: pd.DataFrame, net: Net, units: pd.DataFrame) -> pd.DataFrame:
    """Schedule each ext_grid at its output, in the net and among the frozen cells.

    A distributed slack then finds the dispatch in balance.
    """
    grids = units[units.element == "ext_grid"]
    rows = grids[["element", "index"]].assign(column="scheduled_p_mw", value=grids.p_mw)
    apply_frozen(net, rows)
    return pd.concat([frozen, rows], ignore_index=True) if len(frozen) else rows


def _range_prices(outputs: Outputs, output_mw: Floats, prices: Prices) -> Floats:
    """The price of each active limit that a unit stands at. A slack's is with the case's limits."""
    headroom = np.minimum(output_mw - outputs.column("low"), outputs.column("high") - output_mw)
    at_limit = outputs.moving[headroom[outputs.moving] < _AT_LIMIT_MW]
    own = np.full(len(headroom), np.nan)
    own[at_limit] = prices.by_control[outputs.control[at_limit]]
    own[at_limit] /= outputs.column("scaling")[at_limit]
    return own


def active_figures(
    evaluator: Evaluator, outputs: Outputs, best: VerifiedDispatch, prices: Prices | None
) -> dict[str, Any]:
    before = present_outputs(evaluator, outputs)
    after = outputs.at(best.settings[None], best.flows)[0]
    rows = [(*unit.element, unit.bus, unit.slack) for unit in outputs.units]
    table = pd.DataFrame(rows, columns=["element", "index", "bus", "slack"])
    table = table.assign(base_p_mw=before, p_mw=after, moved_mw=after - before)
    for column, name in (("min_p_mw", "low"), ("max_p_mw", "high")):
        table[column] = np.where(np.isfinite(ends := outputs.column(name)), ends, np.nan)
    moved = float(np.abs(after - before).sum())
    figures: dict[str, Any] = {"moved_mw": moved if np.isfinite(moved) else None}
    if (costs := unit_costs(outputs, after)) is not None:
        table["cost"], figures["cost"] = costs, float(costs.sum())
    if evaluator.base is not None and (costs := unit_costs(outputs, before)) is not None:
        figures["base_cost"] = float(costs.sum())
    table["price"] = np.nan if prices is None else _range_prices(outputs, after, prices)
    shown = table.slack | outputs.column("moves") | (table.get("cost", 0) != 0)
    return figures | {"units": table[shown].reset_index(drop=True)}
