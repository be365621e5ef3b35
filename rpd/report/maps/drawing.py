"""Where each bus and branch of a network stands on its map."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.report.maps.layout import SMALL, layout
from rpd.report.maps.views import Network

_BOW = 0.12  # of their length, by which parallel branches stand apart


class Drawing:
    """A place is a number: the buses come first, in their order, and then the branches."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.buses: list[int] = list(network["buses"])
        self.names: list[str] = network.get("names") or [""] * len(self.buses)
        self.branches: Mapping[str, list[Any]] = network.get("branches") or _plain(network["edges"])
        self._of_bus = {bus: k for k, bus in enumerate(self.buses)}
        ends = [[self._of_bus[bus] for bus in self.branches[end]] for end in ("from_bus", "to_bus")]
        self.ends: Ints = np.array(ends, dtype=np.int64).T
        switched = [self.branches[end] for end in ("open_from", "open_to")]
        self.open_ends: Bools = np.array(switched, dtype=bool).T
        self.open: Bools = self.open_ends.any(axis=1) | ~np.array(self.branches["in_service"], bool)

    @cached_property
    def has_coordinates(self) -> bool:
        xy = np.array(self.network.get("xy") or [], dtype=float)
        whole = xy.shape == (len(self.buses), 2) and np.isfinite(xy).all()
        return bool(whole and np.ptp(xy, axis=0).any())

    @cached_property
    def xy(self) -> Floats:
        """Of the buses."""
        if not self.has_coordinates:
            xy = layout(len(self.buses), self.ends[~self.open], self._lengths())
            width, height = np.ptp(xy, axis=0) + 1
            return xy * (np.clip(1.7 * height / width, 1, 1.5), 1)  # a page is wider than high
        return _apart(_projected(np.array(self.network["xy"], dtype=float)), self.ends)

    def _lengths(self) -> Floats | None:
        """For a large meshed grid. Were its trunk lines as short as the rest, it would fold up."""
        ohm = np.array(self.branches.get("ohm", ()), dtype=float)
        meshed = len(self.buses) > SMALL and (~self.open).sum() > 1.05 * len(self.buses)
        if not meshed or not (ohm > 0).any():
            return None
        reach = np.fmax(ohm * np.array(self.network["vn_kv"])[self.ends].min(axis=1), 0)
        if not reach.any():
            return None
        reach[np.array(self.branches["element"]) == "dcline"] = np.inf
        usual = np.median(reach[(reach > 0) & (ohm > 0)])
        return np.clip((reach / usual) ** 0.6, 0.35, 15)[~self.open]

    @cached_property
    def middles(self) -> Floats:
        """Of the branches, each of which is drawn from its first bus through this to its last."""
        low, high = self.xy[np.sort(self.ends, axis=1).T]
        bow = np.zeros(len(self.ends))
        for parallel in self._between.values():
            if len(parallel) > 1:
                bow[parallel] = np.arange(len(parallel)) - (len(parallel) - 1) / 2
        across = (high - low)[:, ::-1] * (1, -1)
        return (low + high) / 2 + _BOW * bow[:, None] * across

    @cached_property
    def points(self) -> Floats:
        """Of all places."""
        return np.vstack([self.xy, self.middles])

    @cached_property
    def _between(self) -> dict[tuple[int, ...], list[int]]:
        between = defaultdict(list)
        for k, pair in enumerate(np.sort(self.ends, axis=1).tolist()):
            between[tuple(pair)].append(k)
        return dict(between)

    @cached_property
    def _of_element(self) -> dict[tuple[str, int], int]:
        keys = zip(self.branches["element"], self.branches["index"], strict=True)
        return {key: len(self.buses) + k for k, key in enumerate(keys)}

    def places(self, row: Mapping[str, Any]) -> list[int]:
        """Those that a table's row is about: its branch, or else its buses."""
        if isinstance(row.get("buses"), list | tuple):
            return [self._of_bus[bus] for bus in row["buses"] if bus in self._of_bus]
        element: Any = row.get("element"), row.get("index")
        ends: Any = [row.get(end) for end in ("bus", "from_bus", "to_bus")]
        found = [self._of_bus[bus] for bus in ends if bus in self._of_bus]
        if element in self._of_element:
            # Without a `to_bus`, the row is about a bus, and the branch is what limits it.
            return [*([] if "to_bus" in row else found), self._of_element[element]]
        if element[0] == "bus" and element[1] in self._of_bus:
            return list(dict.fromkeys([*found[:1], self._of_bus[element[1]]]))
        if joining := self._between.get(tuple(sorted(found))):
            return [len(self.buses) + joining[0]]
        return found


def _plain(edges: list[list[int]]) -> dict[str, list[Any]]:
    """The branches of a network that was stored with its edges only."""
    same = {"element": "branch", "index": None, "name": "", "circuit": "", "in_service": True}
    same |= {"open_from": False, "open_to": False}
    ends = {"from_bus": [first for first, _ in edges], "to_bus": [last for _, last in edges]}
    return {name: [value] * len(edges) for name, value in same.items()} | ends


def _projected(xy: Floats) -> Floats:
    """What looks like a region's longitudes and latitudes gets its true proportions."""
    x, latitude = np.abs(xy).T
    if x.max() <= 180 and latitude.min() > 20 and latitude.max() < 80 and np.ptp(latitude) < 20:
        return xy * (np.cos(np.radians(latitude.mean())), 1)
    return xy


def _apart(xy: Floats, ends: Ints) -> Floats:
    """Buses at one point, as in a substation, stand in a small ring around it."""
    lengths = np.linalg.norm(xy[ends[:, 0]] - xy[ends[:, 1]], axis=1)
    usual = np.median(lengths[lengths > 0]) if lengths.any() else 0.1 * np.ptp(xy, axis=0).max()
    _, site, sizes = np.unique(xy, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(site, kind="stable")
    rank = np.empty(len(xy))
    rank[order] = np.arange(len(xy)) - (np.cumsum(sizes) - sizes)[site[order]]
    size = sizes[site]
    radius, angle = 0.25 * usual * np.sqrt(size - 1), 2 * np.pi * rank / size
    return xy + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
