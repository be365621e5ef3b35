"""MATPOWER's case format: its tables, their columns, and what makes them valid."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.errors import InputError

MAX_BUSES = 200_000
# pandapower allocates arrays as long as the largest bus number.
MAX_BUS_NUMBER = 10_000_000

PQ, PV, REF, ISOLATED = 1, 2, 3, 4

# The columns that a power flow reads, in order, under MATPOWER's names. More may follow.
COLUMNS = {
    "bus": (
        *("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA"),
        *("VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN"),
    ),
    "gen": ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN"),
    "branch": (
        *("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C"),
        *("TAP", "SHIFT", "BR_STATUS"),
    ),
}
_PLACES = {name: (table, i) for table, names in COLUMNS.items() for i, name in enumerate(names)}
_LIMITS = {"VMAX", "VMIN", "QMAX", "QMIN", "PMAX", "PMIN", "RATE_A"}
_UNUSED = {"BUS_AREA", "ZONE", "MBASE", "RATE_B", "RATE_C"}


@dataclass(frozen=True, kw_only=True, eq=False)
class MatpowerCase:
    """The data of a case. `case["PD"]` is a column."""

    name: str
    base_mva: float
    tables: dict[str, Floats]
    bus_names: list[str] = field(default_factory=list)
    lines: dict[str, list[int]] = field(default_factory=dict)
    """The line of the file on which each row of each table starts, where there are lines."""
    notes: list[str] = field(default_factory=list)
    branch_g: Floats | float = 0.0
    """Each branch's shunt conductance, shared between its ends as BR_B is."""
    gencost: Any = None
    """As the file has it. It is checked only where costs are used."""

    def __getitem__(self, column: str) -> Floats:
        table, position = _PLACES[column]
        return self.tables[table][:, position]

    def refuse(self, rows: Bools, column: str, complaint: str) -> None:
        """Raise an error about `column` in the first of `rows`, if there is one."""
        for i in np.flatnonzero(rows)[:1]:
            table = _PLACES[column][0]
            line = f", line {self.lines[table][i]}" if table in self.lines else ""
            raise InputError(
                f"{self.name}{line} ({table} row {i + 1}): "
                f"{column} ({self[column][i]:.10g}) {complaint}"
            )


def check_case(case: MatpowerCase) -> None:
    """Refuse data that MATPOWER could not solve, or that has no meaning."""
    if not 1e-12 < case.base_mva < 1e12:
        raise InputError(f"{case.name}: baseMVA is {case.base_mva:g}. Give a positive number.")
    for table, columns in COLUMNS.items():
        rows, width = case.tables[table].shape
        if not rows:
            raise InputError(f"{case.name}: the {table} table is empty. Give at least one row.")
        if width < len(columns):
            raise InputError(
                f"{case.name}: the {table} table has {width} columns, and needs at least "
                f"{len(columns)}: {', '.join(columns)}."
            )
    if len(case["BUS_I"]) > MAX_BUSES:
        raise InputError(f"{case.name} has more than the limit of {MAX_BUSES:,} buses. Reduce it.")
    for column in _PLACES:
        if column in _LIMITS:
            case.refuse(np.isnan(case[column]), column, "is not a number. Use Inf for no limit.")
        elif column not in _UNUSED:
            unusable = ~(np.abs(case[column]) < 1e15)
            case.refuse(unusable, column, "is not a usable number. Give a finite one.")
    numbers = case["BUS_I"]
    case.refuse(
        (numbers % 1 != 0) | (numbers < 0) | (numbers > MAX_BUS_NUMBER),
        "BUS_I",
        f"is not a whole number up to {MAX_BUS_NUMBER:,}. Renumber the bus.",
    )
    repeated = np.ones(len(numbers), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    case.refuse(repeated, "BUS_I", "is used by an earlier bus too. Renumber one.")
    case.refuse(
        ~np.isin(case["BUS_TYPE"], (PQ, PV, REF, ISOLATED)),
        "BUS_TYPE",
        "is not known. Use 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated).",
    )
    for column in ("GEN_BUS", "F_BUS", "T_BUS"):
        case.refuse(~np.isin(case[column], numbers), column, "is not in the bus table. Correct it.")
    for column in ("BASE_KV", "TAP", "RATE_A"):
        too_low = (case[column] < 1e-9) & (case[column] != 0)
        case.refuse(too_low, column, "is negative or too small. Correct it, or use 0 for none.")
    case.refuse(
        ~np.isin(case["BR_STATUS"], (0, 1)), "BR_STATUS", "is not known. Use 1 (in) or 0 (out)."
    )
