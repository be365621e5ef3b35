"""Parts of a network, chosen by area, zone and voltage level."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.errors import InputError, listed
from rpd.grid.elements import Net

Choice: TypeAlias = float | str | Iterable[float | str] | None
"""Numbers, names, or texts such as '1,4-6' and '220-'."""

_NUMBER = r"\d{1,15}(?:\.\d{0,15})?"
_RANGE = re.compile(rf"({_NUMBER})?\s*[-\u2013]\s*({_NUMBER})?")
_SAME = 1e-6  # of a number; a converter may have written 229.99999 kV


@dataclass(frozen=True)
class Region:
    """The buses that meet each choice that is given."""

    area: Choice = None
    zone: Choice = None
    kv: Choice = None

    def __bool__(self) -> bool:
        return bool(self._choices())

    def __str__(self) -> str:
        return " and ".join(f"{name} {listed(items)}" for name, items in self._choices().items())

    def _choices(self) -> dict[str, list[str]]:
        return {name: _items(name, v) for name, v in vars(self).items() if v is not None}

    def buses(self, net: Net) -> set[int]:
        """A choice that no bus meets is refused."""
        inside = np.ones(len(net.bus), bool)
        for name, items in self._choices().items():
            values = _column(net, name)
            inside &= np.any([_meeting(name, item, values) for item in items], axis=0)
        if not inside.any():
            raise InputError(f"no bus is in {self} at once. Widen the choice.")
        return set(net.bus.index[inside].tolist())


def _items(name: str, choice: Any) -> list[str]:
    several = isinstance(choice, Iterable) and not isinstance(choice, str)
    given = list(choice) if several else [choice]
    if not given or not all(isinstance(item, str | Real) for item in given):
        raise InputError(f"{name}: {choice!r} is not allowed. Give numbers or names, as in 1,4-6.")
    return [item.strip() if isinstance(item, str) else f"{item:.15g}" for item in given]


def _column(net: Net, name: str) -> pd.Series:
    # Nets that were saved from a MATPOWER file by an earlier release have only matpower_area.
    for column in {"area": ("area", "matpower_area"), "zone": ("zone",), "kv": ("vn_kv",)}[name]:
        if column in net.bus and net.bus[column].notna().any():
            return net.bus[column]
    raise InputError(f"{name}: no bus of the network has one. Fill in the bus column '{name}'.")


def _meeting(name: str, item: str, values: pd.Series) -> Bools:
    texts = values.astype(object).where(values.notna(), "").astype(str).str.strip()
    if item and (named := (texts.str.casefold() == item.casefold()).to_numpy()).any():
        return named
    if "," in item:
        return np.any([_meeting(name, part.strip(), values) for part in item.split(",")], axis=0)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    low = high = np.nan
    if re.fullmatch(_NUMBER, item):
        low = high = float(item)
    elif (found := _RANGE.fullmatch(item)) and any(found.groups()):
        low, high = float(found[1] or "-inf"), float(found[2] or "inf")
    if (meeting := (numbers >= low * (1 - _SAME)) & (numbers <= high * (1 + _SAME))).any():
        return meeting
    known = [f"{number:.10g}" for number in np.unique(numbers[np.isfinite(numbers)])]
    known += sorted(set(texts[np.isnan(numbers)]) - {""})
    raise InputError(f"{name}: no bus has '{item}'. Choose from: {listed(known, 20)}.")
