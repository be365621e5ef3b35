"""A net's total load and generation, as it stands or under factors."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats
from rpd.core.operating_point import OperatingPoint
from rpd.grid.elements import DG_TYPE, LOADS, Net, flags, in_service, numbers
from rpd.grid.power import Scaling, rated_power

_TOTALS = ("load_mw", "load_mvar", "dg_mw", "generation_mw", "storage_mw")


class _Group(NamedTuple):
    total: str
    """The field of `OperatingPoint` that it counts towards."""
    element: str
    rows: pd.DataFrame

    @property
    def power(self) -> Complexes:
        return np.nan_to_num(rated_power(self.rows, self.element))


def operating_point(net: Net) -> OperatingPoint:
    groups, zeroed = list(_groups(net)), []
    for group in groups:
        if group.total == "dg_mw" and (off := numbers(group.rows, "scaling", 1) == 0).any():
            stated = group._replace(rows=group.rows[off].assign(scaling=1.0)).power.real
            zeroed += stated[stated != 0].tolist()
    totals = _totals(groups, Scaling((), np.empty((1, 0))))
    figures: dict = {name: float(values[0]) for name, values in totals.items()}
    return OperatingPoint(**figures, zeroed_dg_mw=float(sum(zeroed)), zeroed_dg_units=len(zeroed))


def operating_range(net: Net, blocks: Iterable[Scaling]) -> OperatingPoint:
    """The means and ranges over steps or scenarios, which may come a block at a time."""
    groups = list(_groups(net))
    parts = [_totals(groups, block) for block in blocks]
    totals = {name: np.concatenate([part[name] for part in parts]) for name in _TOTALS}
    return operating_point(net).over(**totals)


def _totals(groups: list[_Group], scaling: Scaling) -> dict[str, Floats]:
    column = {element: k for k, element in enumerate(scaling.elements)}
    totals: dict[str, Floats] = {name: np.zeros(len(scaling.factors)) for name in _TOTALS}
    for group in groups:
        power = group.power
        at = np.array([column.get((group.element, index), -1) for index in group.rows.index])
        total = power[at < 0].sum() + scaling.factors[:, at[at >= 0]] @ power[at >= 0]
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
        added: Bools = gens.type.isin([DG_TYPE]).to_numpy()
        for total, chosen in (("dg_mw", added), ("generation_mw", ~added & ~flags(gens, "slack"))):
            if chosen.any():
                yield _Group(total, "gen", gens[chosen])
