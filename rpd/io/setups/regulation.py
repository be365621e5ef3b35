"""What a set-up says of regulation: bands, regulated buses, shares, and compensators to add."""

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.errors import InputError, listed
from rpd.grid.bands import BAND_COLUMNS
from rpd.grid.elements import BRANCH_BUSES, CONTROL_FLAG, Net, assign, flags, numbers
from rpd.io.setups import schema
from rpd.io.setups.unused_entries import Rows


def check_buses(net: Net, buses: list[int]) -> None:
    if unknown := [bus for bus in buses if bus not in net.bus.index]:
        raise InputError(
            f"there is no bus {listed(unknown)}. "
            f"Bus numbers run from {net.bus.index.min()} to {net.bus.index.max()}."
        )


def set_bands(net: Net, element: str, rows: pd.Index, entry: schema.BandKeys) -> None:
    """What the entry leaves out stays. A new band is for a shunt's bus or a tap's lowest one."""
    table = net[element]
    stated = [getattr(entry, column) for column in BAND_COLUMNS]
    if entry.regulate is False:
        if stated != [None] * 3:
            raise InputError("regulate = false removes the band. Leave out one of the two.")
        for column in (*BAND_COLUMNS, "autoTap"):
            if column in table:
                assign(table, rows, column, 0.0 if column == "autoTap" else np.nan)
        return
    if stated == [None] * 3 and entry.regulate is None:
        return
    if entry.regulated_bus is not None:
        check_buses(net, [entry.regulated_bus])
    for column, value in zip(BAND_COLUMNS, stated, strict=True):
        if value is not None:
            assign(table, rows, column, value)
    bus, low, high = (numbers(table.loc[rows], column) for column in BAND_COLUMNS)
    if len(lacking := rows[~(low <= high)]):
        raise InputError(
            f"{element} {listed(lacking)} has no band, or a crossed one. Give both "
            "min_regulated_vm_pu and max_regulated_vm_pu."
        )
    ends = table.loc[rows, list(BRANCH_BUSES.get(element, ("bus",)))[::-1]].to_numpy()
    kv = net.bus.vn_kv[ends.ravel()].to_numpy().reshape(ends.shape)
    lowest = ends[np.arange(len(rows)), kv.argmin(axis=1)]
    assign(table, rows, "regulated_bus", np.where(np.isnan(bus), lowest, bus))


def set_regulated_bus(net: Net, gens: pd.Index, grids: pd.Index, entry: schema.Generators) -> None:
    """In a set-up, vm_pu is the set-point at whichever bus a generator holds."""
    chosen = net.gen.loc[gens]
    free = chosen[~flags(chosen, "slack")]
    if (entry.regulated_bus, entry.regulation_share) != (None, None):
        if slacks := {*net.ext_grid.bus[grids], *chosen.bus} - {*free.bus}:
            raise InputError(
                f"a slack holds its own bus alone, so bus {listed(sorted(slacks))} takes neither "
                "regulated_bus nor regulation_share. Leave that bus out."
            )
        if entry.regulation_share is not None:
            assign(net.gen, free.index, "regulation_share", entry.regulation_share)
    if entry.regulated_bus is not None:
        check_buses(net, [entry.regulated_bus])
        assign(net.gen, free.index, "regulated_bus", entry.regulated_bus)
    remote = gens[np.isfinite(numbers(net.gen.loc[gens], "regulated_bus"))]
    if entry.vm_pu is not None and len(remote):
        assign(net.gen, remote, "regulated_vm_pu", entry.vm_pu)
    if entry.scheduled_p_mw is not None:
        if grids.empty:
            raise InputError("scheduled_p_mw is for an external grid. Give a gen its p_mw.")
        assign(net.ext_grid, grids, "scheduled_p_mw", entry.scheduled_p_mw)


def add_compensator(net: Net, entry: schema.CompensatorSection) -> Rows:
    check_buses(net, [bus for bus in (entry.bus, entry.regulated_bus) if bus is not None])
    name = entry.name or f"{entry.kind.upper()} {entry.bus}"
    gen = pp.create_gen(net, entry.bus, 0.0, entry.vm_pu, name=name)
    columns = {"min_q_mvar": entry.min_q_mvar, "max_q_mvar": entry.max_q_mvar}
    columns |= {"min_p_mw": 0.0, "max_p_mw": 0.0, CONTROL_FLAG: float(entry.control)}
    if entry.regulated_bus is not None:
        columns |= {"regulated_bus": entry.regulated_bus, "regulated_vm_pu": entry.vm_pu}
    for column, value in columns.items():
        assign(net.gen, gen, column, value)
    net.gen["compensator"] = net.gen.reindex(columns=["compensator"]).astype(object)
    net.gen.at[gen, "compensator"] = entry.kind
    return {"gen": [gen]}
