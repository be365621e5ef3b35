"""A net's total load and generation, as it stands or under factors."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats
from rpd.core.operating_point import OperatingPoint
from rpd.core.study import state_varying_load
from rpd.grid.dc_links import is_converter
from rpd.grid.elements import DG_TYPE, LOADS, Net, flags, in_service, numbers
from rpd.grid.power import rated_power
from rpd.grid.scaling import Scaling

_TOTALS = ("load_mw", "load_mvar", "dg_mw", "generation_mw", "storage_mw")
_AS_IT_STANDS = Scaling((), np.empty((1, 0)))


class _Group(NamedTuple):
    total: str
    """The field of `OperatingPoint` that it counts towards."""
    element: str
    rows: pd.DataFrame

    @property
    def power(self) -> Complexes:
        return np.nan_to_num(rated_power(self.rows, self.element))


def operating_point(net: Net) -> OperatingPoint:
    return _point(list(_groups(net)), _AS_IT_STANDS)


def totals_over(net: Net, scaling: Scaling) -> tuple[OperatingPoint, dict[str, Floats]]:
    """The means and ranges over steps or scenarios, and the totals at each of them."""
    groups = list(_groups(net))
    totals = _totals(groups, scaling)
    state_varying_load(partial(peak_load_mw, net, scaling=scaling))
    return _point(groups, scaling).over(**totals), totals


def peak_load_mw(net: Net, buses: Collection[int], scaling: Scaling = _AS_IT_STANDS) -> float:
    """The most that the loads and wards at these buses draw together.

    One that feeds in does not offset the others: without a slack, it supplies nothing.
    """
    drawn = np.zeros(len(scaling.factors))
    for group in _groups(net):
        if group.total == "load_mw":
            there = group._replace(rows=group.rows[group.rows.bus.isin(buses)])
            for drawing in (there.power.real >= 0, there.power.real < 0):
                part = there._replace(rows=there.rows[drawing])
                drawn += _totals([part], scaling)["load_mw"].clip(min=0)
    for element in ("ward", "xward"):
        wards = in_service(net, element)
        mw = numbers(wards, "ps_mw", 0) + numbers(wards, "pz_mw", 0)
        # A ward that is a transformer's magnetising branch is no customer's load.
        is_load = wards.bus.isin(buses) & np.isnan(numbers(wards, "magnetises_trafo3w"))
        drawn += mw[is_load].clip(min=0).sum()
    return float(drawn.max())


def _point(groups: list[_Group], scaling: Scaling) -> OperatingPoint:
    """At the first row. DG that is scaled to zero counts as such unless a row gives it power."""
    zeroed: list[float] = []
    for group in groups:
        if group.total == "dg_mw" and (off := numbers(group.rows, "scaling", 1) == 0).any():
            stated = group._replace(rows=group.rows[off].assign(scaling=1.0)).power.real
            places = scaling.places([(group.element, index) for index in group.rows.index[off]])
            given = np.nan_to_num(np.append(scaling.following.p_mw, 0))[places] != 0
            zeroed += stated[(stated != 0) & ~given].tolist()
    totals = _totals(groups, scaling.rows(slice(0, 1)))
    figures: dict = {name: float(values[0]) for name, values in totals.items()}
    return OperatingPoint(**figures, zeroed_dg_mw=float(sum(zeroed)), zeroed_dg_units=len(zeroed))


def _totals(groups: list[_Group], scaling: Scaling) -> dict[str, Floats]:
    totals: dict[str, Floats] = {name: np.zeros(len(scaling.factors)) for name in _TOTALS}
    for group in groups:
        places = scaling.places([(group.element, index) for index in group.rows.index.tolist()])
        total = scaling.total(places, group.power)
        totals[group.total] += total.real
        if group.total == "load_mw":
            totals["load_mvar"] += total.imag
    return totals


def _groups(net: Net) -> Iterator[_Group]:
    counts_as = dict.fromkeys(LOADS, "load_mw")
    counts_as |= {"sgen": "dg_mw", "asymmetric_sgen": "dg_mw", "storage": "storage_mw"}
    for element, total in counts_as.items():
        if len(net[element]) and len(rows := in_service(net, element)):
            yield _Group(total, element, rows)
    if len(net.gen):
        gens = in_service(net, "gen")
        gens = gens[~is_converter(gens)]
        added: Bools = gens.type.isin([DG_TYPE]).to_numpy()
        for total, chosen in (("dg_mw", added), ("generation_mw", ~added & ~flags(gens, "slack"))):
            if chosen.any():
                yield _Group(total, "gen", gens[chosen])
