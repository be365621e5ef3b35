"""The generators of a MATPOWER file as an economic system."""

from pathlib import Path
from typing import Any

import numpy as np

from rpd.core.notes import Info
from rpd.core.study import note
from rpd.economic.system import Label, Segment, Unit
from rpd.errors import InputError
from rpd.io.matpower.costs import curve_of, gencost_rows
from rpd.io.matpower.format import ISOLATED
from rpd.io.matpower.reader import read_m, read_mat


def matpower_units(path: Any) -> tuple[dict[Label, Unit], float]:
    """Those in service, named by their rows in the gen table; and the file's load in MW."""
    case = read_m(path) if Path(path).suffix.lower() == ".m" else read_mat(path)
    if not (costs := gencost_rows(case)):
        raise InputError(f"{case.name} has no gencost. Add it, or give a table of units.")
    live = case["BUS_TYPE"] != ISOLATED
    on = (case["GEN_STATUS"] > 0) & np.isin(case["GEN_BUS"], case["BUS_I"][live])
    if not on.any():
        raise InputError(f"{case.name}: no generator is in service. Give one the status 1.")
    for column in ("PMIN", "PMAX"):
        case.refuse(on & (np.abs(case[column]) > 1e12), column, "is no limit. Give one in MW.")
    case.refuse(on & (case["PMIN"] > case["PMAX"]), "PMIN", "is above PMAX. Swap or correct them.")

    units: dict[Label, Unit] = {}
    for row in np.flatnonzero(on).tolist():
        low, high = float(case["PMIN"][row]), float(case["PMAX"][row])
        curve = curve_of(*costs[row]).within(low, high)
        if any(curve.polynomials[0][3:]):
            raise InputError(
                f"{case.name} (gencost row {row + 1}): the cost is of a higher degree than two. "
                "Give a quadratic or piecewise linear one, or use 'rpd dispatch --objective cost'."
            )
        ends, segments = [low, *curve.breaks, high], []
        for k, coefficients in enumerate(curve.polynomials):
            c0, c1, c2, *_ = (*coefficients, 0.0, 0.0)
            segments.append(Segment(ends[k], ends[k + 1], c0, c1, c2, 0.0, 0.0, ends[k]))
        units[row + 1] = Unit(row + 1, tuple(segments), (1,) * len(segments))
    note(
        Info(
            "Units are named by their rows in the gen table. The network, with its loss and its "
            "limits, is left out: 'rpd dispatch --objective cost' has it."
        )
    )
    if len(costs) > len(on):
        note("The cost of reactive power is not counted.")
    return units, float(case["PD"][live].sum())
