"""Capacitors and reactors that a plan adds to a network."""

import pandapower as pp
import pandas as pd

from rpd.errors import InputError
from rpd.grid.elements import Net, rows_of


def add_banks(net: Net, banks: pd.DataFrame) -> list[int]:
    """Add a shunt for each `bus` and `mvar`, in place, and return their indices.

    A bank that already stands at the index `shunt` is not added again.
    """
    if banks.empty:
        return []
    for bus in banks.bus[~banks.bus.isin(net.bus.index)]:
        raise InputError(
            f"the plan has a bank at bus {bus}, which this network lacks. "
            "Use the network that the plan was made for."
        )
    indices, columns = [], ["bus", "mvar", "shunt"]
    for bus, mvar, index in rows_of(banks.reindex(columns=columns), *columns):
        name = f"New {'capacitor' if mvar > 0 else 'reactor'} {bus}"
        there = net.shunt[net.shunt.index == index]
        if not ((there.name == name) & ((there.q_mvar + mvar).abs() < 1e-9)).any():
            # Later settings name the bank by that index, so it keeps it if that is free.
            free = None if len(there) or pd.isna(index) else int(index)
            index = pp.create_shunt(net, bus, -mvar, name=name, index=free)
        indices.append(int(index))
    return indices
