"""The steps of a period, or a list of scenarios, and what follows them in a net."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError, did_you_mean, listed
from rpd.grid.controls import VoltageControl
from rpd.grid.dc_links import is_converter
from rpd.grid.elements import DG_TYPE, LOADS, Element, Net, flags, in_service, numbers
from rpd.grid.power import rated_power
from rpd.grid.scaling import Followers, Scaling

SCALABLE = (*LOADS, "sgen", "gen", "storage")
CONSTANT = "constant"
"""The `profile` of a unit that keeps its power at every step."""


@dataclass(frozen=True)
class Factors:
    columns: tuple[str, ...]
    values: Floats
    """(rows, columns)."""
    elements: tuple[Element, ...]
    followers: Followers
    notes: tuple[str, ...]
    shapes: dict[str, Floats] = field(default_factory=dict)
    """By name, the factors that a new unit may follow."""

    def scaling(self, rows: Ints | list[int] | slice) -> Scaling:
        return Scaling(self.elements, self.values[rows], self.followers)

    def some(self, rows: Ints | slice) -> "Factors":
        shapes = {name: values[rows] for name, values in self.shapes.items()}
        return replace(self, values=self.values[rows], shapes=shapes)

    def without_set_points(self, why: str) -> "Factors":
        if not self.followers.set_points:
            return self
        notes = (*self.notes, f"The profiles' voltage set-points are not used: {why}.")
        return replace(self, followers=replace(self.followers, set_points={}), notes=notes)


@dataclass(frozen=True)
class Profiles:
    names: list[str] | pd.DatetimeIndex
    """Of the steps, or their local times."""
    step_hours: float
    clock_hours: Floats
    """From the first step to each, as the clock on the wall shows it."""
    factors: Factors
    in_order: bool = True
    """False for load cases, which do not follow each other in time."""

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def labels(self) -> list[str]:
        if isinstance(self.names, list):
            return self.names
        unit = "s" if self.names.second.to_numpy().any() else "m"
        texts = self.names.to_numpy().astype(f"datetime64[{unit}]").astype("S19")
        texts.view(np.uint8).reshape(len(texts), -1)[:, 10] = ord(" ")
        labels: list[str] = texts.astype(str).tolist()
        return labels

    @property
    def days(self) -> Ints:
        """Each step's day, from 0. One with a clock change has 23 or 25 hours."""
        days = np.floor(self.clock_hours / 24 + 1e-9).astype(np.int64)
        return np.maximum.accumulate(days)  # a clock may be put back across the start of a day

    def during(self, period: str | None) -> "Profiles":
        """The steps from the first whose label starts as `period` does, to the last such."""
        if period is None:
            return self
        labels = pd.Index(self.labels)
        ends = [end.strip() for end in str(period).split("..")]
        if len(ends) > 2 or not any(ends):
            raise InputError(f"period: '{period}' is not understood. Write FIRST..LAST.")
        found = []
        for end in ends:
            starts = labels.str.match(rf"{re.escape(end)}(?:$|[-: ])") if end else labels.notna()
            if not starts.any():
                raise InputError(
                    f"period: no step is at '{end}'. They run from {labels[0]} to {labels[-1]}: "
                    "write a time, a day or a month as these begin, or two of them as FIRST..LAST."
                )
            found.append(np.flatnonzero(starts))
        rows = slice(found[0][0], found[-1][-1] + 1)
        if rows.start >= rows.stop:
            raise InputError(f"period: '{ends[1]}' comes before '{ends[0]}'. Swap them.")
        hours, factors = self.clock_hours[rows], self.factors.some(rows)
        return replace(self, names=self.names[rows], clock_hours=hours - hours[0], factors=factors)

    def shape(self, name: str) -> Floats:
        """The factors of the profile that a new unit follows."""
        shapes = {CONSTANT: np.ones(len(self))} | self.factors.shapes
        for known, values in shapes.items():
            if word(known) == word(name):
                if not (values > 0).any():
                    raise InputError(f"unit_profile: '{name}' is never above 0. Choose another.")
                return values.clip(0)
        raise InputError(
            f"unit_profile: there is no profile '{name}'.{did_you_mean(name, shapes)} "
            f"Choose from: {listed(shapes, 30)}."
        )


def as_it_stands() -> Profiles:
    """One step, at which nothing changes."""
    followers = Followers.of_factors(np.empty(0, np.int64))
    factors = Factors((), np.empty((1, 0)), (), followers, ())
    return Profiles(["as set"], 1.0, np.zeros(1), factors, in_order=False)


def scalable(net: Net) -> pd.DataFrame:
    """Every load and generator in service but slacks and converters, with group and power."""
    parts = []
    for element in SCALABLE:
        if net[element].empty:
            continue
        table = in_service(net, element)
        table = table[~flags(table, "slack") & ~is_converter(table)]
        name, kind, profile = (_texts(table, column) for column in ("name", "type", "profile"))
        group = "load" if element in LOADS else "dg" if element == "sgen" else element
        part = {
            "element": np.full(len(table), element, dtype=object),
            "index": table.index.to_numpy(np.int64),
            "bus": table.bus.to_numpy(np.int64),
            "group": np.where((kind == DG_TYPE) & (group != "load"), "dg", group).astype(object),
            **{"name": name, "type": kind, "profile": profile},
            "power": rated_power(table, element),
            "scaling": numbers(table, "scaling", 1),
        }
        parts.append(part)
    if not parts:
        raise InputError("The case has no load and no generator but its slack. Add some.")
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def elements_of(members: pd.DataFrame) -> tuple[Element, ...]:
    return tuple(zip(members.element.tolist(), members["index"].tolist(), strict=True))


def sharing_a_set_point(net: Net, sources: dict[Element, int]) -> dict[Element, int]:
    """With the other sources of each one's electrical bus, which has one voltage."""
    shared: dict[Element, int] = {}
    for control in VoltageControl.find(net, fixed_too=True):
        own = [cell[:2] for cell in control.cells if cell[2] == "vm_pu"]
        if column := [sources[element] for element in own if element in sources]:
            shared |= dict.fromkeys(own, column[0])
    return shared


def unfollowed(members: pd.DataFrame, what: str) -> list[str]:
    """A note on the members that nothing scales."""
    groups = sorted(set(members.group[members.profile != CONSTANT]))
    return [f"{what} some or all of: {listed(groups)}. They keep their power."] if groups else []


def word(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def _texts(table: pd.DataFrame, column: str) -> np.ndarray:
    cells = table[column].tolist() if column in table else [""] * len(table)
    return np.array([cell if isinstance(cell, str) else "" for cell in cells], dtype=object)
