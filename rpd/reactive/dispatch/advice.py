"""Notes on what holds a dispatch back that no setting can change, but an option or the data can."""

import numpy as np
import pandas as pd

from rpd.errors import listed
from rpd.flow.model import Model
from rpd.grid.bands import outside_bands
from rpd.grid.elements import Net, flags, in_service, numbers
from rpd.reactive.verified import VerifiedDispatch
from rpd.security.outcomes import BEYOND_CAPACITY


def regulation_advice(model: Model, best: VerifiedDispatch, binding: pd.DataFrame) -> list[str]:
    return [*_overloaded_slack(model, best), *_tied_plants(model, [binding, best.violations])]


def band_notes(before: Net, after: Net) -> list[str]:
    """Counts the automatic taps and banks that new settings take out of their voltage bands."""
    if not before.converged or not after.converged:
        return []
    left = outside_bands(after, after.res_bus.vm_pu) - outside_bands(before, before.res_bus.vm_pu)
    if not left:
        return []
    return [
        f"The new settings leave the voltage bands of {len(left):,} of the tap changers and banks, "
        "which would step back if left on automatic. Set their bands anew, or state them as "
        "voltage limits of the regulated buses in a set-up."
    ]


def _overloaded_slack(model: Model, best: VerifiedDispatch) -> list[str]:
    if model.sharing or "max_p_mw" in set(best.violations["limit"]):  # every unit is dispatched
        return []
    for element in ("ext_grid", "gen"):
        table = in_service(best.net, element)
        output = numbers(best.net[f"res_{element}"].loc[table.index], "p_mw")
        most = numbers(table, "max_p_mw")
        beyond = (most > 0) & (output > BEYOND_CAPACITY * most)
        for k in np.flatnonzero(beyond & flags(table, "slack", element == "ext_grid")):
            return [
                f"The slack at bus {table.bus.iloc[k]} supplies {output[k]:,.0f} MW, far above "
                f"its max_p_mw of {most[k]:,.0f}. --slack distributed shares that among the units."
            ]
    return []


def _tied_plants(model: Model, tables: list[pd.DataFrame]) -> list[str]:
    """A note on the groups in which one plant's limit stops others that still have reserve."""
    groups = model.remote
    if not groups:
        return []
    at_limit = np.zeros(len(groups.plants), bool)
    for table in tables:
        buses = table.bus[table.limit.isin(["min_q_mvar", "max_q_mvar"])]
        at_limit |= np.isin(groups.plants, model.nodes_of(buses.tolist()))
    stopped, free = (groups.total(flag[None])[0] > 0 for flag in (at_limit, ~at_limit))
    if not (tied := model.node_buses()[groups.held[stopped & free]]).size:
        return []
    return [
        f"The plants that hold bus {listed(tied, 4)} keep their shares of Mvar, so one at its "
        "limit stops the others. A regulation_share nearer to their ranges would free more Mvar."
    ]
