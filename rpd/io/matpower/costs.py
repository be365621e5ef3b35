"""MATPOWER's `gencost`, as cost curves and as pandapower's cost tables, and back."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.errors import InputError
from rpd.grid.costs import COST_FAULT, CostCurve, cost_curves, power_column
from rpd.grid.elements import Element, Net
from rpd.grid.generation import GENERATORS
from rpd.io.matpower.format import MatpowerCase

_PIECEWISE, _POLYNOMIAL = 1, 2
_MOST_COEFFICIENTS = 20


def gencost_rows(case: MatpowerCase) -> list[tuple[int, Floats]]:
    """For each generator, then for its reactive power if that has costs: MODEL, and its numbers.

    Those are points as rows of MW and cost, or coefficients from the constant up.
    """
    table, count = case.gencost, len(case["GEN_BUS"])
    if table is None or not np.size(table):
        return []
    if not isinstance(table, np.ndarray) or table.dtype.kind not in "iuf" or table.ndim > 2:
        raise InputError(
            f"{case.name}: gencost is not a plain matrix of numbers, and rpd never runs a file. "
            "Write it as one, or give a table of units."
        )
    table = np.atleast_2d(table).astype(float)
    if len(table) not in (count, 2 * count) or table.shape[1] < 4:
        raise InputError(
            f"{case.name}: gencost has {len(table)} rows of {table.shape[1]} for {count} "
            "generators. Give each a row of MODEL, STARTUP, SHUTDOWN, NCOST and its costs."
        )
    rows = []
    for k, row in enumerate(table):
        try:
            rows.append(_row(row))
        except ValueError as error:
            if case["GEN_STATUS"][k % count] > 0:
                line = f", line {case.lines['gencost'][k]}" if "gencost" in case.lines else ""
                raise InputError(f"{case.name}{line} (gencost row {k + 1}): {error}") from None
            rows.append((_POLYNOMIAL, np.zeros(1)))
    return rows


def _row(row: Floats) -> tuple[int, Floats]:
    model, count = row[0], row[3]
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise ValueError(f"MODEL ({model:g}) is not known. Use 1 (piecewise) or 2 (polynomial).")
    size = count * (2 if model == _PIECEWISE else 1)
    if not (0 <= size <= len(row) - 4 and count % 1 == 0):
        raise ValueError(f"NCOST ({count:g}) does not fit the numbers that follow. Correct it.")
    values = row[4 : 4 + int(size)]
    if not (np.abs(values) <= 1e12).all():
        raise ValueError("a cost is not a usable number. Give a finite one.")
    if model == _POLYNOMIAL:
        if count > _MOST_COEFFICIENTS:
            raise ValueError(f"NCOST ({count:g}) is above {_MOST_COEFFICIENTS}. Use fewer terms.")
        return _POLYNOMIAL, values[::-1] if count else np.zeros(1)
    points = values.reshape(-1, 2)
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise ValueError("a piecewise linear cost needs two points or more, of rising MW.")
    return _PIECEWISE, points


def curve_of(model: int, values: Floats) -> CostCurve:
    if model == _PIECEWISE:
        return CostCurve.through(values[:, 0], values[:, 1])
    return CostCurve((tuple(values.tolist()),))


def add_costs(net: Net, case: MatpowerCase) -> None:
    try:
        rows = gencost_rows(case)
    except InputError as error:
        net[COST_FAULT] = str(error)
        return
    elements = {
        number - 1: {"element": index, "et": table}
        for table in GENERATORS
        for index, number in net[table].matpower_gen.items()
    }
    polynomials: list[dict[str, Any]] = []
    piecewise: list[dict[str, Any]] = []
    for k, (model, values) in enumerate(rows):
        place, reactive = elements[k % len(elements)], k >= len(elements)
        if model == _PIECEWISE:
            p_mw, lines = values[:, 0].tolist(), curve_of(model, values).polynomials
            points = [[p_mw[i], p_mw[i + 1], line[1]] for i, line in enumerate(lines)]
            kind = "q" if reactive else "p"
            piecewise.append(place | {"power_type": kind, "points": points, "cp0_eur": lines[0][0]})
        elif not reactive:
            polynomials.append(place | {power_column(i): c for i, c in enumerate(values.tolist())})
        elif values.any():
            _add_reactive(polynomials, place, values)
    for name, records in (("poly_cost", polynomials), ("pwl_cost", piecewise)):
        if records:
            table, types = pd.DataFrame(records), net[name].dtypes.to_dict()
            table = table.reindex(columns=list(dict.fromkeys([*types, *table])))
            net[name] = table.fillna(0.0).astype(types)


def _add_reactive(polynomials: list[dict[str, Any]], place: dict[str, Any], values: Floats) -> None:
    """A unit whose active power has a piecewise cost gets a row for its reactive cost alone."""
    if not (own := [record for record in polynomials if place.items() <= record.items()]):
        polynomials += (own := [dict(place)])
    columns = (
        "cq0_eur",
        "cq1_eur_per_mvar",
        *(f"cq{k}_eur_per_mvar{k}" for k in range(2, len(values))),
    )
    own[0].update(zip(columns, values.tolist(), strict=False))


def gencost_table(net: Net, units: list[Element]) -> Floats | None:
    """For these rows of a gen table. None if the net has no costs that MATPOWER could hold."""
    try:
        curves = cost_curves(net)[0]
    except InputError:
        return None
    if curves.keys().isdisjoint(units):
        return None
    rows = []
    for curve in (curves.get(unit, CostCurve()) for unit in units):
        if curve.breaks:  # MATPOWER continues the outer segments too
            p_mw = np.array([curve.breaks[0] - 100, *curve.breaks, curve.breaks[-1] + 100])
            rows.append([_PIECEWISE, 0, 0, len(p_mw), *np.column_stack([p_mw, curve(p_mw)]).flat])
        else:
            coefficients = [*curve.polynomials[0], 0.0][: max(len(curve.polynomials[0]), 2)]
            rows.append([_POLYNOMIAL, 0, 0, len(coefficients), *coefficients[::-1]])
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)
