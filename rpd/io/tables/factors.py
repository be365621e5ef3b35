"""The columns of a table of profiles or scenarios: what each one sets, and in which unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints, side_by_side
from rpd.core.notes import Info
from rpd.core.study import note
from rpd.errors import InputError, did_you_mean, listed
from rpd.grid.elements import Element, Net
from rpd.grid.profiles import (
    CONSTANT,
    SCALABLE,
    Factors,
    elements_of,
    scalable,
    sharing_a_set_point,
    unfollowed,
    word,
)
from rpd.grid.scaling import ONE_PROFILE, STAYS, Followers
from rpd.grid.sources import voltage_sources
from rpd.io.tables.headers import REMARKS
from rpd.io.tables.names import visible
from rpd.io.tables.table import InputTable, note_unused
from rpd.io.tables.units_of_measure import POWERS, spelling

GROUPS = ("load", "dg", "gen", "storage")
KINDS = {"solar": "solar|pv|photovoltaic", "wind": "wind|wp|wt"}
SLACK_VOLTAGE = "slack_vm_pu"
_MOST_FACTOR = 20
_USUAL_PEAKS = (0.4, 1.6)  # of a column of factors; outside, one may be MW by mistake
_ENDING = re.compile(rf"(.+?)(?:_([pq]))?(?:_({'|'.join(POWERS)}))?")
_AT_BUS = re.compile(rf"({'|'.join(GROUPS)})_(?:at|bus|at_bus)_(\d{{1,15}})")
_BY_INDEX = re.compile(rf"({'|'.join(SCALABLE)})_index_(\d{{1,15}})")
_BY_GROUP, _BY_KIND, _BY_BUS, _BY_PROFILE, _BY_NAME, _BY_NUMBER = range(6)


@dataclass(frozen=True)
class _Column:
    name: str
    closeness: int
    members: Ints
    reactive: bool = False
    unit: float | None = None
    """The MW or Mvar that a value of one stands for; None for a factor."""


def read_factors(
    table: InputTable, net: Net, labels: Collection[str], unit_profile: str | None = None
) -> Factors:
    """A column that is named `unit_profile` need not scale anything."""
    members = _Members(scalable(net), table, unit_profile)
    names = [name for name in table.columns if name not in (*labels, *REMARKS, SLACK_VOLTAGE)]
    found = {name: members.column(name) for name in names}
    note_unused(table.name, [table.headers[name] for name in names if found[name] is None])
    columns = [column for column in found.values() if column is not None]
    if not len(table) or not (columns or SLACK_VOLTAGE in table.columns):
        raise InputError(
            f"{table.name}: there are no factors. Add a column such as 'load' or 'dg'."
        )
    frame = members.frame
    p_owner, q_owner = (_owners(table, frame, columns, reactive) for reactive in (False, True))
    q_owner[frame.element.isin([*ONE_PROFILE, "gen"])] = STAYS
    owned = [
        np.flatnonzero((q_owner if c.reactive else p_owner) == k) for k, c in enumerate(columns)
    ]
    storage, power = (frame.group == "storage").to_numpy(), frame.power.to_numpy()
    values = [_values(table, c, storage[own].any()) for c, own in zip(columns, owned, strict=True)]

    notes = _mistaken_for_factors(table, columns, values, [power[own].sum() for own in owned])
    idle = [c.name for c, own in zip(columns, owned, strict=True) if not own.size]
    if idle := [name for name in idle if not members.is_for_the_unit(name)]:
        notes.append(f"These columns scale nothing in this case: {listed(idle)}.")
    scaled = (p_owner != STAYS) | (q_owner != STAYS)
    notes += unfollowed(frame[~scaled], "No column scales")
    mw, mvar = _weights(frame, columns, owned, q_owner, notes)

    names, set_points = [column.name for column in columns], {}
    shapes = {
        column.name: own if column.unit is None else own / (own.max() or 1)
        for column, own in zip(columns, values, strict=True)
        if not column.reactive and (column.unit is None or members.is_for_the_unit(column.name))
    }
    if SLACK_VOLTAGE in table.columns:
        set_points = sharing_a_set_point(net, dict.fromkeys(slacks(net), len(names)))
        names, values = [*names, SLACK_VOLTAGE], [*values, _voltages(table)]
    if not (scaled.any() or set_points or unit_profile):
        raise InputError(f"{table.name}: no column scales anything in this case. Add 'load'.")
    q_column = np.where(q_owner == STAYS, p_owner, q_owner)
    q_column[(q_owner == STAYS) & (power.real == 0) & ~np.isnan(mw)] = STAYS  # no power factor
    followers = Followers(p_owner[scaled], q_column[scaled], mw[scaled], mvar[scaled], set_points)
    elements = elements_of(frame[scaled])
    return Factors(tuple(names), side_by_side(values), elements, followers, tuple(notes), shapes)


def slacks(net: Net) -> list[Element]:
    sources = voltage_sources(net)
    return list(elements_of(sources[sources.slack]))


class _Members:
    """Finds the loads and generators that a header names."""

    def __init__(self, frame: pd.DataFrame, table: InputTable, unit_profile: str | None) -> None:
        self.frame, self._table, self._unit_profile = frame, table, unit_profile
        self._element, self._index, self._bus, self._group = (
            frame[name].to_numpy() for name in ("element", "index", "bus", "group")
        )
        self._varying = (frame.profile != CONSTANT).to_numpy()

    @cached_property
    def _names(self) -> np.ndarray:
        return np.array([word(visible(name)) for name in self.frame["name"]], dtype=object)

    @cached_property
    def _profiles(self) -> np.ndarray:
        return np.array([word(name) for name in self.frame.profile], dtype=object)

    def is_for_the_unit(self, name: str) -> bool:
        return self._unit_profile is not None and word(name) == word(self._unit_profile)

    def column(self, name: str) -> _Column | None:
        """None for a column of text."""
        table, stem = self._table, word(visible(name))
        part = unit = None
        found = self._named(stem)
        if found is None and (ending := _ENDING.fullmatch(stem)):
            stem, part, unit = ending.groups()
            found = self._named(stem)
        if found is None and self.is_for_the_unit(name):
            found = _BY_GROUP, np.zeros(len(self.frame), bool)
        if found is None:
            numbered = _AT_BUS.fullmatch(stem) or _BY_INDEX.fullmatch(stem)
            if not numbered and table.is_text(name):
                return None
            known = [*GROUPS, *KINDS, "time", "hour", SLACK_VOLTAGE, *self._names]
            raise InputError(
                f"{table.name}: column '{table.headers[name]}' names nothing in service in this "
                f"case.{'' if numbered else did_you_mean(stem, known)} Use load, dg, gen, storage, "
                "solar or wind; load_at_BUS or dg_at_BUS; load_index_N or sgen_index_N; or an "
                "element's name. Add _mw or _mvar for powers, or _q for a factor on Mvar."
            )
        closeness, chosen = found[0], np.flatnonzero(found[1])
        if closeness == _BY_NAME and len(chosen) > 1:
            alike = listed(f"{self._element[k]} {self._index[k]}" for k in chosen)
            note(f"{table.name}: '{table.headers[name]}' names, and scales, each of {alike}.")
        stated = spelling(table.units.get(name, ""))
        if unit is None and stated not in POWERS:
            return _Column(name, closeness, chosen, reactive=part == "q")
        reactive = (unit or stated).endswith("var")
        if (unit and stated and unit != stated) or (part and reactive != (part == "q")):
            raise InputError(
                f"{table.name}: the header '{table.headers[name]}' and its unit do not agree. "
                "Give active power in MW or kW, and reactive power in Mvar or kvar."
            )
        return _Column(name, closeness, chosen, reactive, POWERS[unit or stated])

    def _named(self, stem: str) -> tuple[int, Bools] | None:
        if stem in GROUPS:
            return _BY_GROUP, (self._group == stem) & self._varying
        following = (self._profiles == stem) & (self._group != "load")
        if stem in KINDS:
            words = self._names + "_" + self.frame["type"].map(word)
            named = words.str.contains(rf"(?:^|_)(?:{KINDS[stem]})(?:$|[_\d])").to_numpy()
            return _BY_KIND, (named & (self._group != "load") & self._varying) | following
        if found := _AT_BUS.fullmatch(stem):
            closeness, chosen = _BY_BUS, (self._group == found[1]) & (self._bus == int(found[2]))
        elif found := _BY_INDEX.fullmatch(stem):
            chosen = (self._element == found[1]) & (self._index == int(found[2]))
            closeness = _BY_NUMBER
        elif following.any():
            closeness, chosen = _BY_PROFILE, following | (self._names == stem)
        else:
            closeness, chosen = _BY_NAME, self._names == stem
        return (closeness, chosen) if chosen.any() else None


def _owners(table: InputTable, frame: pd.DataFrame, columns: list[_Column], reactive: bool) -> Ints:
    """For each member, the column of this kind that names it most closely."""
    owner, closeness = np.full((2, len(frame)), STAYS)
    # The closest first, so that it settles a tie between two others.
    for k in sorted(range(len(columns)), key=lambda k: -columns[k].closeness):
        column, chosen = columns[k], columns[k].members
        if column.reactive != reactive:
            continue
        for row in chosen[closeness[chosen] == column.closeness][:1]:
            element, index = frame.element[row], frame["index"][row]
            raise InputError(
                f"{table.name}: '{columns[owner[row]].name}' and '{column.name}' both scale "
                f"{element} {index}. Remove one, or add a column '{element}_index_{index}'."
            )
        closer = chosen[closeness[chosen] < column.closeness]
        owner[closer], closeness[closer] = k, column.closeness
    return owner


def _values(table: InputTable, column: _Column, storage: bool) -> Floats:
    name = column.name
    if column.unit is not None:
        powers = table.numbers(name, unit=table.units.get(name))
        return powers if column.unit == 1 else powers * column.unit
    signed = storage or column.reactive
    values = table.numbers(name, unit="pu") if signed else table.amounts(name, unit="pu")
    if values.min() < (-_MOST_FACTOR if signed else 0) or values.max() > _MOST_FACTOR:
        row = int(np.argmax(((values < 0) & (not signed)) | (np.abs(values) > _MOST_FACTOR)))
        raise InputError(
            f"{table.where(row)}: {name} is {values[row]:g}. Give a factor on the case's own "
            f"power, from 0 to {_MOST_FACTOR}: 1 leaves it as it is, and 80 % is 0.8. For powers, "
            f"name the column '{_with_unit(column)}'."
        )
    return values


def _with_unit(column: _Column) -> str:
    return f"{column.name}_{'mvar' if column.reactive else 'mw'}"


def _voltages(table: InputTable) -> Floats:
    values = table.numbers(SLACK_VOLTAGE)
    for row in np.flatnonzero((values < 0.5) | (values > 1.5))[:1].tolist():
        raise InputError(
            f"{table.where(row)}: {SLACK_VOLTAGE} is {values[row]:g}. Give it in per unit, near 1."
        )
    return values


def _mistaken_for_factors(
    table: InputTable, columns: list[_Column], values: list[Floats], powers: list[complex]
) -> list[str]:
    """A warning on factors whose peak is much more like their elements' power than like one."""
    doubtful = []
    for column, own, power in zip(columns, values, powers, strict=True):
        if column.unit is not None or column.name in table.units:
            continue
        size, peak = abs(power.imag if column.reactive else power.real), np.abs(own).max()
        if not size or not peak:
            continue
        off_power, off_one = abs(np.log(peak / size)), abs(np.log(peak))
        if not _USUAL_PEAKS[0] <= peak <= _USUAL_PEAKS[1] and off_power < min(off_one, np.log(3)):
            doubtful.append((column, peak, size))
    if not doubtful:
        return []
    column, peak, size = doubtful[0]
    unit = "Mvar" if column.reactive else "MW"
    return [
        f"WARNING: in {table.name}, {listed((repr(c.name) for c, *_ in doubtful), 4)} may hold "
        f"{unit}, but a header without a unit means factors: '{column.name}' peaks at {peak:.4g}, "
        f"and what it scales has {size:.4g} {unit}. For {unit}, name it '{_with_unit(column)}'."
    ]


def _weights(
    frame: pd.DataFrame, columns: list[_Column], owned: list[Ints], q_owner: Ints, notes: list[str]
) -> tuple[Floats, Floats]:
    """`Followers.p_mw` and `q_mvar`. A power is shared as the members' own powers are."""
    power, (mw, mvar) = frame.power.to_numpy(), np.full((2, len(frame)), np.nan)
    partial = []
    for column, own in zip(columns, owned, strict=True):
        if column.unit is None or not own.size:
            continue
        stated = np.abs(power[own].imag if column.reactive else power[own].real)
        share = stated / stated.sum() if stated.any() else np.full(len(own), 1 / len(own))
        if len(own) < len(column.members):
            partial.append(column.name)
        if column.reactive:
            mvar[own] = share
            continue
        mw[own] = share
        steady = (q_owner[own] == STAYS) & (power[own].real != 0)  # in their power factor
        mvar[own[steady]] = share[steady] * power[own[steady]].imag / power[own[steady]].real
    if partial:
        notes.append(
            Info(f"{listed(partial)} holds the total of only those that no other column sets.")
        )
    return mw, mvar
