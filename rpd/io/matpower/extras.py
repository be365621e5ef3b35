"""What a MATPOWER case holds beyond the columns that a power flow reads."""

from typing import Any

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import listed
from rpd.grid.generation import ANGLES_UNUSED

# Labels, costs and the results of a solve, none of which changes the network.
_HARMLESS = {
    *("version", "baseMVA", "bus", "gen", "branch", "gencost", "dclinecost", "areas"),
    *("gentype", "genfuel", "internal", "order", "success", "et", "iterations", "f", "x"),
    *("mu", "var", "lin", "nle", "nli", "qdc", "nlc", "cost", "om", "raw"),
}
_WITH_OWN_NOTE = ("dcline", "branch_g")
_OF_PANDAPOWER = (
    *("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
    *("svc", "tcsc", "ssc", "vsc", "bus_dc", "branch_dc", "source_dc"),
)
_ZIP_COLUMNS = [13, 14, 16, 17]  # pandapower's; MATPOWER keeps prices there
_CURVE_COLUMNS = slice(10, 16)
_ANGLE_COLUMNS = slice(11, 13)


def has_rows(fields: dict[str, Any], name: str) -> bool:
    return name in fields and getattr(fields[name], "size", 1) > 0


def branch_conductance(fields: dict[str, Any], branches: int) -> Floats | None:
    """pandapower's `branch_g`, if it gives a number for each branch."""
    values = fields.get("branch_g")
    if not isinstance(values, np.ndarray | float):
        return None
    values = np.ravel(values).astype(float)
    # It also covers the branches out of service, which pandapower leaves out of the table.
    internal = fields.get("internal")
    kept = internal.get("branch_is") if isinstance(internal, dict) else None
    if len(values) != branches and isinstance(kept, np.ndarray) and kept.size == len(values):
        values = values[kept.ravel() != 0]
    return values if len(values) == branches and (np.abs(values) < 1e15).all() else None


def angle_limits(branch: Floats) -> Floats:
    """ANGMIN and ANGMAX, with NaN for none. As in MATPOWER, two zeros mean none."""
    limits = np.full((len(branch), 2), np.nan)
    stated = branch[:, _ANGLE_COLUMNS]
    limits[:, : stated.shape[1]] = np.where(np.abs(stated) < 360, stated, np.nan)
    limits[~np.nan_to_num(stated).any(axis=1)] = np.nan
    return limits


def unused_notes(fields: dict[str, Any], tables: dict[str, Floats], *, struct: bool) -> list[str]:
    """Notes on what is left out. Outside a `struct`, any other variable may be a scratch one."""
    notes = []
    if has_rows(fields, "dcline"):
        notes.append(
            "The file's DC lines (mpc.dcline) are left out, as in MATPOWER's runpf by default. "
            "To include one, enter it as two generators."
        )
    if has_rows(fields, "branch_g") and branch_conductance(fields, len(tables["branch"])) is None:
        notes.append("The file's branch_g is left out: it does not give a number for each branch.")
    others = [
        name
        for name in (fields if struct else _OF_PANDAPOWER)
        if has_rows(fields, name)
        and name not in (*_HARMLESS, *_WITH_OWN_NOTE)
        and not name.endswith(("_name", "_names"))
    ]
    if others:
        notes.append(
            f"These fields of the file are left out, with whatever they add to the network: "
            f"{listed(others, 20)}."
        )
    bus, gen, branch = (np.nan_to_num(tables[name]) for name in ("bus", "gen", "branch"))
    if "bus_dc" in fields and bus.shape[1] > max(_ZIP_COLUMNS) and bus[:, _ZIP_COLUMNS].any():
        notes.append("The voltage dependence of the file's loads is left out.")
    if len(curved := np.flatnonzero(gen[:, _CURVE_COLUMNS].any(axis=1))):
        notes.append(
            f"The capability curves (PC1 to QC2MAX) in gen row {listed(curved + 1)} are not used: "
            "QMIN and QMAX hold."
        )
    angles = np.abs(branch[:, _ANGLE_COLUMNS])
    if ((angles > 0) & (angles < 360)).any():
        notes.append(ANGLES_UNUSED)
    return notes
