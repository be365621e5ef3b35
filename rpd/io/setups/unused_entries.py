"""Finds the entries of a set-up that have no effect, once all of it has been applied."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.notes import Info
from rpd.errors import listed
from rpd.grid.case import Case
from rpd.grid.controls import VoltageControl
from rpd.grid.elements import Element, Net, flags, in_service, numbers
from rpd.grid.power import rated_power
from rpd.grid.ratings import EMERGENCY_COLUMNS, SIZES, UNRATED, emergency_percent
from rpd.io.setups import schema

Rows: TypeAlias = dict[str, Any]
"""Indices, by the name of their table."""

_CHOOSING = ("buses", "between", "lines", "trafos", "trafos3w")
_BUS_LIMITS = ("min_vm_pu", "max_vm_pu")
_IGNORED = {
    "max_loading_percent": "ratings",
    "rating_mva": "ratings",
    "min_q_mvar": "q-limits",
    "max_q_mvar": "q-limits",
}


@dataclass(frozen=True)
class AppliedEntry:
    """An entry of a set-up, and the rows that it chose or added."""

    place: str
    entry: schema.Section
    rows: Rows

    @property
    def elements(self) -> list[Element]:
        return [(table, int(index)) for table, rows in self.rows.items() for index in rows]

    @property
    def keys(self) -> list[str]:
        stated = self.entry.model_dump(exclude_unset=True)
        choosing = (*_CHOOSING, "type") if isinstance(self.entry, schema.Sgens) else _CHOOSING
        return [key for key in stated if key not in (*choosing, "ignore")]

    @property
    def names_them(self) -> bool:
        """Whether it lists its elements, as opposed to taking all that there are."""
        return any(getattr(self.entry, key, None) is not None for key in (*_CHOOSING, "bus"))


def idle_notes(case: Case, applied: list[AppliedEntry]) -> list[str]:
    """A note for each entry or key that changes no study. `applied` is in the order of applying."""
    state = _AppliedCase(case)
    notes = [f"{each.place}: {cause}." for each in applied for cause in state.causes(each)]
    return notes + _overruled(case.net, applied)


def post_outage_notes(case: Case, applied: list[AppliedEntry]) -> list[Info]:
    """A note for each entry whose own limits give way to those of [post_outage] after an outage."""
    after, notes = case.post_outage, []
    for each in applied:
        if not isinstance(each.entry, schema.Buses | schema.Generators | schema.Branches):
            continue
        replaced = [
            f"{key} ({own:g}) by {stated:g}"
            for key in (*_BUS_LIMITS, "max_loading_percent")
            if (own := getattr(each.entry, key, None)) is not None
            if (stated := getattr(after, key)) not in (None, own)
        ]
        if after.rating in EMERGENCY_COLUMNS and any(
            np.isfinite(emergency_percent(case.net[table].loc[rows], after.rating)).any()
            for table, rows in each.rows.items()
        ):
            rated = (key for key in each.keys if _IGNORED.get(key) == "ratings")
            replaced += [f"{key} by rating {after.rating}" for key in rated]
        if replaced:
            text = f"after an outage, [post_outage] replaces its {listed(replaced)}"
            notes.append(Info(f"{each.place}: {text}."))
    return notes


def _text(elements: Collection[Element]) -> str:
    return listed(f"{table} {index}" for table, index in elements)


class _AppliedCase:
    def __init__(self, case: Case) -> None:
        self._net, self._ignore = case.net, case.ignore
        self._live: dict[str, set[int]] = {}

    def _is_live(self, element: Element) -> bool:
        net, (table, index) = self._net, element
        if table not in self._live:
            if table == "bus":
                rows = net.bus[flags(net.bus, "in_service")]
            elif table == "trafo3w":  # two windings work without the third
                rows = net.trafo3w[flags(net.trafo3w, "in_service")]
            else:
                rows = in_service(net, table)
            self._live[table] = set(rows.index)
        return index in self._live[table]

    @cached_property
    def _rated(self) -> set[Element]:
        rated: set[Element] = set()
        for table, column in SIZES.items():
            size = np.abs(numbers(self._net[table], column))
            rated |= {(table, i) for i in self._net[table].index[(size > 0) & (size < UNRATED)]}
        return rated

    def causes(self, each: AppliedEntry) -> Iterator[str]:
        entry, keys, chosen = each.entry, each.keys, each.elements
        if not keys:
            if not isinstance(entry, schema.CommonLimits):
                yield "it states no value, so it has no effect"
            return
        live = [element for element in chosen if self._is_live(element)]
        dead = [element for element in chosen if not self._is_live(element)]
        takes_out = getattr(entry, "in_service", None) is False
        if not chosen:
            yield "the network has nothing of this kind, so it has no effect"
        elif dead and (each.names_them or not live) and not takes_out:
            yield f"it has no effect on what is out of service: {_text(dead)}"
        for key in keys:
            if _IGNORED.get(key) in self._ignore and not isinstance(
                entry, schema.DGSection | schema.Storage
            ):
                yield f"{key} limits nothing while '{_IGNORED[key]}' are ignored"
        if not live:
            return
        if "max_loading_percent" in keys:
            yield from self._unrated(each, live)
        if "scale" in keys:
            yield from self._unscaled(each, live)
        if isinstance(entry, schema.Generators) and entry.control is False:
            moving = {cell[:2] for c in VoltageControl.find(self._net) for cell in c.cells}
            if free := sorted(moving.intersection(live)):
                yield f"{_text(free)} still moves, with another source on its bus that is a control"
        fixed = isinstance(entry, schema.DGSection) and entry.vm_pu is None and not entry.control
        if fixed and {"min_q_mvar", "max_q_mvar"}.intersection(keys):
            yield "without vm_pu or control its Mvar are fixed, so its range has no effect"

    def _unrated(self, each: AppliedEntry, live: list[Element]) -> Iterator[str]:
        rated = self._rated
        if each.names_them and (unrated := [e for e in live if e not in rated]):
            yield f"max_loading_percent has no effect without a rating: {_text(unrated)}"
        elif not rated.intersection(live):
            yield "max_loading_percent has no effect, since no branch has a rating"

    def _unscaled(self, each: AppliedEntry, live: list[Element]) -> Iterator[str]:
        net, entry = self._net, each.entry
        powered: set[Element] = set()
        for table in each.rows.keys() - {"ext_grid"}:
            rows = net[table].loc[each.rows[table]]
            free = (rated_power(rows, table) != 0) & ~flags(rows, "slack")
            powered |= {(table, index) for index in rows.index[free]}
        idle = [element for element in live if element not in powered]
        if idle and (each.names_them or idle == live):
            yield f"scale has no effect on a slack, or on what has no power: {_text(idle)}"
        if isinstance(entry, schema.Generators):
            sgens = in_service(net, "sgen")
            if entry.buses is not None:
                sgens = sgens[sgens.bus.isin(entry.buses)]
            if len(sgens):
                names = listed(sgens.index)
                yield f"scale is for gens, and has no effect on sgen {names}: see [[sgens]]"


def _overruled(net: Net, applied: list[AppliedEntry]) -> list[str]:
    """Keys that later entries replace for every element. Sections do not apply in file order."""
    later: dict[str, set[Element]] = defaultdict(set)
    notes = []
    for each in reversed(applied):
        if type(each.entry) in (
            schema.PostOutage,
            schema.Banks,
            schema.CompensatorSection,
            schema.DGSection,
        ):
            continue
        lost = []
        for key in each.keys:
            targets = set(each.elements)
            if key in _BUS_LIMITS:
                targets = {("bus", bus) for bus in _buses(net, each.rows)}
            elif key == "max_loading_percent":
                targets = {target for target in targets if target[0] != "bus"}
            if targets and targets <= later["p_mw" if key == "scale" else key]:
                lost.append(key)
            later[key] |= targets
        if lost:
            notes.append(
                f"{each.place}: {listed(lost)} has no effect, since entries that apply later "
                "overrule it."
            )
    return notes[::-1]


def _buses(net: Net, rows: Rows) -> pd.Index:
    if "bus" in rows:
        return pd.Index(rows["bus"])
    return pd.Index([bus for table, index in rows.items() for bus in net[table].bus[index]])
