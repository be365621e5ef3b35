"""SVCs and STATCOMs: pandapower's `svc` and `ssc`, and gens that stand for one."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from rpd.core.arrays import Floats, Ints
from rpd.grid.elements import Net, numbers

EXPONENTS = {"statcom": 1, "svc": 2}
"""The power of the voltage that a device's reactive limits go with, by a gen's `compensator`."""


def limit_exponents(element: str, table: pd.DataFrame) -> Ints:
    if element == "gen" and "compensator" in table:
        return np.array([EXPONENTS.get(str(kind).lower(), 0) for kind in table.compensator], int)
    return np.full(len(table), {"ssc": 1, "svc": 2}.get(element, 0))


def svc_mvar(net: Net, svcs: pd.DataFrame, degrees: Floats | float) -> Floats:
    """What these SVCs supply at 1 pu, with their thyristors at this firing angle."""
    angle, coil = np.radians(degrees), numbers(svcs, "x_l_ohm")
    conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    siemens = conducting / coil + 1 / numbers(svcs, "x_cvar_ohm")
    return np.asarray(-siemens * net.bus.vn_kv[svcs.bus].to_numpy() ** 2)


def svc_limits(net: Net, svcs: pd.DataFrame) -> tuple[Floats, Floats]:
    ends = numbers(svcs, "min_angle_degree", 90), numbers(svcs, "max_angle_degree", 180)
    return svc_mvar(net, svcs, ends[0]), svc_mvar(net, svcs, ends[1])


def firing_angle(net: Net, index: int, mvar: float) -> float:
    """At which an SVC supplies `mvar` at 1 pu. Past its range, the formula is just continued."""
    svc = net.svc.loc[[index]]
    # At 180 degrees the formula has no slope, and the root takes many steps.
    return float(brentq(lambda at: svc_mvar(net, svc, at)[0] - mvar, -1e9, 1e9, maxiter=1000))
