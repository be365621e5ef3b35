"""Parts of a network, chosen by area, zone and voltage level."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.errors import InputError, listed, one_or_several
from rpd.grid.elements import Net

Choice: TypeAlias = float | str | Iterable[float | str] | None
"""Numbers, names, or texts such as '1,4-6' and '220-'."""

_NUMBER = r"\d{1,15}(?:\.\d{0,15})?"
_RANGE = re.compile(rf"({_NUMBER})?\s*[-\u2013]\s*({_NUMBER})?")
_SAME_KV = 1e-3  # a converter may have written 229.99999 kV


@dataclass(frozen=True)
class Region:
    """The buses that meet each choice that is given."""

    area: tuple[str, ...] = ()
    zone: tuple[str, ...] = ()
    kv: tuple[str, ...] = ()

    @classmethod
    def of(cls, area: Choice = None, zone: Choice = None, kv: Choice = None) -> Self:
        return cls(_items("area", area), _items("zone", zone), _items("kv", kv))

    @property
    def stated(self) -> dict[str, Any]:
        """As a result's inputs record it."""
        return {name: list(items) or None for name, items in vars(self).items()}

    def __bool__(self) -> bool:
        return bool(self._choices())

    def __str__(self) -> str:
        choices = ((name, listed(items)) for name, items in self._choices().items())
        return " and ".join(
            f"{own} kV" if name == "kv" else f"{name} {own}" for name, own in choices
        )

    def _choices(self) -> dict[str, tuple[str, ...]]:
        return {name: items for name, items in vars(self).items() if items}

    def buses(self, net: Net) -> set[int]:
        """A choice that no bus meets is refused."""
        inside = np.ones(len(net.bus), bool)
        for name, items in self._choices().items():
            values, names = _column(net, name), _texts(net.bus.get(f"{name}_name", pd.Series()))
            inside &= np.any([_meeting(name, item, values, names) for item in items], axis=0)
        if not inside.any():
            raise InputError(f"no bus is in {self} at once. Widen the choice.")
        return set(net.bus.index[inside].tolist())


def _items(name: str, choice: Any) -> tuple[str, ...]:
    if choice is None:
        return ()
    given = one_or_several(choice)
    if not given or not all(isinstance(item, str | Real) for item in given):
        raise InputError(f"{name}: {choice!r} is not allowed. Give numbers or names, as in 1,4-6.")
    return tuple(item.strip() if isinstance(item, str) else f"{item:.15g}" for item in given)


def _column(net: Net, name: str) -> pd.Series:
    # Nets that were saved from a MATPOWER file by an earlier release have only matpower_area.
    for column in {"area": ("area", "matpower_area"), "zone": ("zone",), "kv": ("vn_kv",)}[name]:
        if column in net.bus and net.bus[column].notna().any():
            return _texts(net.bus[column])
    raise InputError(f"{name}: no bus of the network has one. Fill in the bus column '{name}'.")


def _texts(values: pd.Series) -> pd.Series:
    return values.astype(object).where(values.notna(), "").astype(str).str.strip()


def _meeting(name: str, item: str, texts: pd.Series, names: pd.Series) -> Bools:
    """`names` are those that a file gives its numbered areas or zones."""
    for own in () if re.fullmatch(_NUMBER, item) or not item else (texts, names):
        if (named := (own.str.casefold() == item.casefold()).to_numpy(bool)).any():
            return named
    if "," in item:
        parts = [_meeting(name, part.strip(), texts, names) for part in item.split(",")]
        return np.any(parts, axis=0)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    low = high = np.nan
    if re.fullmatch(_NUMBER, item):
        low = high = float(item)
    elif (found := _RANGE.fullmatch(item)) and any(found.groups()):
        low, high = float(found[1] or "-inf"), float(found[2] or "inf")
    room = _SAME_KV if name == "kv" else 0
    if (meeting := (numbers >= low - room) & (numbers <= high + room)).any():
        return meeting
    known = [f"{number:.10g}" for number in np.unique(numbers[np.isfinite(numbers)])]
    known += sorted(set(texts[np.isnan(numbers)]) - {""})
    raise InputError(f"{name}: no bus has '{item}'. Choose from: {listed(known, 20)}.")
