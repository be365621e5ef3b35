"""What a unit's active power costs, from pandapower's tables `poly_cost` and `pwl_cost`."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from rpd.core.arrays import Floats
from rpd.core.notes import note_on
from rpd.errors import InputError
from rpd.grid.elements import Element, Net

COST_FAULT = "rpd_cost_fault"
"""The key in a net of why its file's costs are unusable. Only a study of costs is stopped by it."""
_POWER = re.compile(r"cp(\d{1,2})_eur(_per_mw\d*)?")
_REACTIVE = re.compile(r"cq\d{1,2}_eur(_per_mvar\d*)?")
_LARGEST = 1e12


@dataclass(frozen=True)
class CostCurve:
    """A continuous cost per hour. Its outer segments go on without end."""

    polynomials: tuple[tuple[float, ...], ...] = ((0.0,),)
    """Of each segment: the coefficients of 1, P, P^2 and so on, with P in MW."""
    breaks: tuple[float, ...] = ()
    """The outputs at which the segments meet, rising."""

    @classmethod
    def through(cls, p_mw: Floats, cost: Floats) -> "CostCurve":
        """Straight lines between these points."""
        slopes = np.diff(cost) / np.diff(p_mw)
        lines = zip((cost[:-1] - slopes * p_mw[:-1]).tolist(), slopes.tolist(), strict=True)
        return cls(tuple(lines), tuple(p_mw[1:-1].tolist()))

    def __call__(self, p_mw: Any) -> Floats:
        values = [polynomial.polyval(p_mw, own) for own in self.polynomials]
        cost = values[0]
        for start, value in zip(self.breaks, values[1:], strict=True):
            cost = np.where(p_mw > start, value, cost)
        return np.asarray(cost)

    def within(self, low: float, high: float) -> "CostCurve":
        """Without the segments that outputs from `low` to `high` do not reach."""
        first = int(np.searchsorted(self.breaks, low, "right"))
        last = max(int(np.searchsorted(self.breaks, high, "left")), first)
        return CostCurve(self.polynomials[first : last + 1], self.breaks[first:last])

    def slope(self, p_mw: float) -> float:
        return _slope(self.polynomials[np.searchsorted(self.breaks, p_mw)], p_mw)

    def bends_down(self, share: float = 0.0) -> bool:
        """Whether the slope falls at a break, by more than this share of itself."""
        joints = zip(self.breaks, pairwise(self.polynomials), strict=True)
        slopes = [(_slope(below, p), _slope(above, p)) for p, (below, above) in joints]
        return any(after < before - share * abs(before) for before, after in slopes)


def _slope(coefficients: tuple[float, ...], p_mw: float) -> float:
    return sum(k * c * p_mw ** (k - 1) for k, c in enumerate(coefficients) if k)


def power_column(power: int) -> str:
    """That of `poly_cost` for the coefficient of P to this power. Those beyond 2 are our own."""
    return {0: "cp0_eur", 1: "cp1_eur_per_mw"}.get(power, f"cp{power}_eur_per_mw{power}")


def cost_curves(net: Net) -> tuple[dict[Element, CostCurve], list[str]]:
    """The cost of each element that has one, and notes on what is left out."""
    if fault := net.get(COST_FAULT):
        raise InputError(str(fault))
    curves: dict[Element, CostCurve] = {}
    reactive = []
    for name, read in (("poly_cost", _polynomial), ("pwl_cost", _piecewise)):
        for number, row in zip(net[name].index, net[name].to_dict("records"), strict=True):
            try:
                element = str(row["et"]), int(row["element"])
                priced = any(_number(row, c) for c in row if _REACTIVE.fullmatch(str(c)))
                if priced or row.get("power_type") == "q":
                    reactive.append(f"{element[0]} {element[1]}")
                if row.get("power_type") == "q" or (priced and read(row) == CostCurve()):
                    continue
                if element in curves:
                    raise ValueError(f"{element[0]} {element[1]} has a cost already")
                curves[element] = read(row)
            except (KeyError, TypeError, ValueError) as error:
                raise InputError(f"{name} {number}: {error}. Correct or remove it.") from None
    return curves, note_on(reactive, "The cost of the reactive power of {} is not counted.")


def _number(row: dict[str, Any], column: str) -> float:
    """An empty cell is 0."""
    value = float(row.get(column) or 0)
    if abs(value) > _LARGEST:
        raise ValueError(f"{column} ({value:g}) is too large")
    return 0.0 if np.isnan(value) else value


def _polynomial(row: dict[str, Any]) -> CostCurve:
    powers = [int(found[1]) for column in row if (found := _POWER.fullmatch(str(column)))]
    coefficients = [_number(row, power_column(k)) for k in range(max(powers, default=0) + 1)]
    while len(coefficients) > 1 and not coefficients[-1]:
        coefficients.pop()
    return CostCurve((tuple(coefficients),))


def _piecewise(row: dict[str, Any]) -> CostCurve:
    """As in pandapower, the first line goes through zero. Our own column `cp0_eur` lifts it."""
    areas = np.array(row["points"], dtype=float)
    if areas.ndim != 2 or areas.shape[1] != 3 or not (np.abs(areas) <= _LARGEST).all():
        raise ValueError("its points are not rows of from MW, to MW and cost per MW")
    start, end, slope = areas.T
    if (start >= end).any() or (start[1:] != end[:-1]).any():
        raise ValueError("its ranges do not rise and meet")
    first = _number(row, "cp0_eur") + start[0] * slope[0]
    cost = first + np.append(0, np.cumsum((end - start) * slope))
    return CostCurve.through(np.append(start, end[-1]), cost)
