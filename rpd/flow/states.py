"""Solved voltages and loadings, kept in a network's sketch so that its map can be coloured."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.flow.model import Flows, Model
from rpd.grid.elements import Net, rows_of
from rpd.grid.sketch import sketch

_DECIMALS = 6  # of a loading, which is shown with one or two: fewer would round it twice


def solved_sketch(net: Net, model: Model, **points: Flows | None) -> dict[str, Any]:
    """The sketch, with each point that has a solution under its name in `states`."""
    network = sketch(net)
    network["states"] = {
        name: state
        for name, flows in points.items()
        if flows is not None and (state := states_of(network, model, flows)[0])
    }
    return network


def states_of(network: dict[str, Any], model: Model, flows: Flows) -> list[dict[str, Any]]:
    """For each point, a value or None for each bus and branch; nothing if it has no solution."""
    rated = {key: k for k, key in enumerate(rows_of(model.rated, "element", "index"))}
    keys = zip(network["branches"]["element"], network["branches"]["index"], strict=True)
    branches = np.array([rated.get(key, -1) for key in keys], dtype=np.int64)
    buses = pd.Index(model.buses).get_indexer(network["buses"])
    return [
        {"vm_pu": _listed(vm, buses, 4), "loading_percent": _listed(loading, branches, _DECIMALS)}
        if converged
        else {}
        for vm, loading, converged in zip(
            flows.bus_vm(model), flows.loading, flows.converged, strict=True
        )
    ]


def _listed(values: Floats, places: Ints, decimals: int) -> list[float | None]:
    chosen = np.append(values, np.nan)[places].round(decimals)
    return np.where(np.isfinite(chosen), chosen, np.array(None)).tolist()
