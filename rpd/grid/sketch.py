"""A net as the buses, edges and coordinates that a result keeps for drawing."""

import json
from typing import Any

import numpy as np

from rpd.grid.elements import (
    BRANCH_BUSES,
    Net,
    in_service,
)


def sketch(net: Net) -> dict[str, Any]:
    """Buses, edges and coordinates, for drawing."""
    edges = net.switch.loc[(net.switch.et == "b") & net.switch.closed, ["bus", "element"]]
    pairs = edges.to_numpy(dtype=int).tolist()
    for element, (first, *others) in BRANCH_BUSES.items():
        table = in_service(net, element)
        for other in others:
            pairs += table[[first, other]].to_numpy(dtype=int).tolist()
    return {"buses": net.bus.index.tolist(), "edges": pairs, "xy": _coordinates(net)}


def _coordinates(net: Net) -> list[list[float]] | None:
    try:
        points = [json.loads(geo)["coordinates"][:2] for geo in net.bus["geo"]]
        xy = np.array(points, dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    return xy.tolist() if np.isfinite(xy).all() and np.ptp(xy) > 0 else None
