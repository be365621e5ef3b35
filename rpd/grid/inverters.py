"""Inverters whose power follows their voltage or their output: Q(V), cos phi(P) and volt-watt."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Complexes, Floats
from rpd.core.notes import Info
from rpd.errors import InputError, counted
from rpd.grid.elements import Net, assign, in_service, numbers

CURVES = ("volt_var", "cos_phi", "volt_watt")
"""Columns of the sgen table. Each holds 'ieee1547', or points as in '1.02:0,1.08:-0.44'."""
STANDARD = "ieee1547"
# The defaults of IEEE 1547-2018 for category B. The one for cos_phi is its watt-var curve.
_DEFAULTS = {
    "volt_var": "0.92:0.44,0.98:0,1.02:0,1.08:-0.44",
    "cos_phi": "0.5:0,1:-0.44",
    "volt_watt": "1.06:1,1.1:0",
}
_MOST_AT_END = 0.2  # its volt-watt curve ends at the lesser of this and a unit's least output
_MEANINGS = {
    "volt_var": "VOLTAGE:MVAR in per unit of the rating, as in 0.95:0.33,1.05:-0.33",
    "cos_phi": "OUTPUT:POWER_FACTOR, negative to absorb, as in 0.5:1,1:-0.9",
    "volt_watt": "VOLTAGE:MW in per unit of the rating, as in 1.06:1,1.1:0.2",
}


@dataclass(frozen=True)
class InverterCurves:
    """Beyond its first and last point, a curve keeps the value that it has there."""

    volt_var: str | None = None
    cos_phi: str | None = None
    volt_watt: str | None = None

    @classmethod
    def of(cls, given: Any) -> "InverterCurves":
        """From anything with these three attributes, each a text or a list of pairs. Checked."""
        curves = cls(*(curve_text(name, getattr(given, name)) for name in CURVES))
        if curves.volt_var and curves.cos_phi:
            raise InputError("volt_var and cos_phi both set the reactive power. Give only one.")
        return curves

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in CURVES)

    @property
    def sets_mvar(self) -> bool:
        return bool(self.volt_var or self.cos_phi)

    @cached_property
    def _points(self) -> dict[str, Floats]:
        texts = {name: getattr(self, name) for name in CURVES if getattr(self, name)}
        return {k: _pairs(_DEFAULTS[k] if text == STANDARD else text) for k, text in texts.items()}

    @cached_property
    def knees(self) -> Floats:
        """The voltages at which a curve bends, in order."""
        by_voltage = [points[0] for name, points in self._points.items() if name != "cos_phi"]
        return np.unique(np.concatenate([[], *by_voltage]))

    def power(self, stated: Complexes, rating: Floats, vm: Floats) -> Complexes:
        """What a unit feeds in at these voltages, if it would feed in `stated` without curves."""
        points, p = self._points, stated.real
        if self.volt_watt:
            p = np.minimum(p, rating * np.interp(vm, *points["volt_watt"]))
        if self.volt_var:
            return np.asarray(p + 1j * rating * np.interp(vm, *points["volt_var"]), complex)
        if not self.cos_phi:
            return stated * np.divide(p, stated.real, out=np.ones(p.shape), where=stated.real > 0)
        output = np.divide(p, rating, out=np.zeros(p.shape), where=rating > 0)
        if self.cos_phi == STANDARD:
            return np.asarray(p + 1j * rating * np.interp(output, *points["cos_phi"]), complex)
        # On the way from 1 to -0.9, a power factor passes -0.95 and not 0.
        outputs, factors = points["cos_phi"]
        below_one = np.interp(output, outputs, np.sign(factors) - factors)
        factor = 1 - np.abs(below_one)
        return p + 1j * p * np.sign(below_one) * np.sqrt(1 - factor**2) / factor


def curve_text(name: str, given: Any) -> str | None:
    """A curve as its column holds it."""
    if given is None:
        return None
    if isinstance(given, str) and given.casefold().replace(" ", "") == STANDARD:
        return STANDARD
    remedy = f"Write {STANDARD}, or points {_MEANINGS[name]}."
    try:
        x, y = _pairs(given)
    except (ValueError, TypeError):
        raise InputError(f"{name}: '{given}' is not a curve. {remedy}") from None
    if len(x) < 2 or not (np.diff(x) > 0).all():
        raise InputError(f"{name}: give two points or more, in rising order. {remedy}")
    if name == "cos_phi":
        sensible = (x >= 0) & (x <= 2) & (np.abs(y) > 0) & (np.abs(y) <= 1)
    else:
        sensible = (x >= 0.5) & (x <= 1.5) & (y >= (-1 if name == "volt_var" else 0)) & (y <= 1)
    for k in np.flatnonzero(~sensible)[:1]:
        raise InputError(f"{name}: the point {x[k]:g}:{y[k]:g} is out of range. {remedy}")
    if name != "cos_phi" and (np.diff(y) > 0).any():
        raise InputError(
            f"{name}: the power rises with the voltage, and would drive it further. Positive "
            f"power is fed in. {remedy}"
        )
    return ",".join(f"{a:.12g}:{b:.12g}" for a, b in zip(x, y, strict=True))


def _pairs(given: Any) -> Floats:
    if isinstance(given, str):
        given = [point.split(":") for point in given.replace(",", " ").split()]
    pairs = np.array(given, dtype=float)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError("no pairs")
    return np.ascontiguousarray(pairs.T)


def set_curves(net: Net, rows: Any, curves: InverterCurves) -> None:
    """Give these sgens the curves that are stated, in place. One for Mvar replaces the other."""
    for name in CURVES:
        if getattr(curves, name) or (curves.sets_mvar and name != "volt_watt" and name in net.sgen):
            write_texts(net.sgen, rows, name, getattr(curves, name))


def write_texts(table: pd.DataFrame, rows: Any, column: str, text: str | None) -> None:
    table[column] = table[column].astype(object) if column in table else None
    table.loc[rows, column] = text


def find_inverters(net: Net) -> pd.DataFrame:
    """The sgens in service that have a curve: their `curves` and `rated_mw`.

    One without `sn_mva` is given its `p_mw` there, in place, so that it keeps its rating when its
    output changes.
    """
    if not net.sgen.columns.isin(CURVES).any():
        return pd.DataFrame(columns=["curves", "rated_mw"])
    table = in_service(net, "sgen")
    texts = table.reindex(columns=list(CURVES)).astype(object)
    found: dict[int, InverterCurves] = {}
    checked: dict[InverterCurves, InverterCurves] = {}
    for index, *cells in texts.itertuples():
        stated = InverterCurves(
            *(cell if isinstance(cell, str) and cell else None for cell in cells)
        )
        try:
            if stated and stated not in checked:
                checked[stated] = InverterCurves.of(stated)
        except InputError as error:
            raise InputError(f"sgen {index}, {error}") from None
        if stated:
            found[index] = checked[stated]
    table = table.loc[list(found)]
    rating = numbers(table, "sn_mva")
    if (unrated := ~(rating > 0)).any():
        rating[unrated] = np.abs(numbers(table, "p_mw"))[unrated]
        assign(net.sgen, table.index, "sn_mva", rating)
    rating[numbers(table, "scaling", 1) == 0] = 0  # it is off
    least = np.divide(numbers(table, "min_p_mw", 0), rating, np.zeros(len(table)), where=rating > 0)
    curves = list(map(_ending_at, found.values(), least.tolist()))
    return pd.DataFrame({"curves": curves, "rated_mw": rating}, index=table.index)


def _ending_at(curves: InverterCurves, least: float) -> InverterCurves:
    """For a unit that cannot run below this share of its rating."""
    if curves.volt_watt != STANDARD or least <= 0:
        return curves
    return replace(curves, volt_watt=f"1.06:1,1.1:{min(least, _MOST_AT_END):.12g}")


def curve_notes(inverters: pd.DataFrame) -> list[str]:
    """Of the table of `find_inverters`."""
    counts = {name: sum(bool(getattr(c, name)) for c in inverters.curves) for name in CURVES}
    parts = [f"{name} at {counted(count, 'sgen')}" for name, count in counts.items() if count]
    return [Info(f"Inverters follow their curves: {', '.join(parts)}.")] if parts else []
