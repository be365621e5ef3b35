"""The marginal price of an optimal dispatch."""

import numpy as np

from rpd.core.arrays import Floats
from rpd.economic.system import BALANCE_MW, Segment, System, curve_cost

_JUMP = 1e-9  # of a unit's cost; less is rounding


def marginal_price(system: System, p: Floats) -> float | None:
    """What a little more demand costs per MWh: the least slope of any unit that can rise.

    None if no unit can, without crossing a zone or a jump in its cost.
    """
    above = p + BALANCE_MW
    now, then = (
        np.array([unit.segments[k] for unit, k in zip(system.units, own, strict=True)]).T
        for own in (system.segment(p), system.segment(above))
    )
    cost, on = curve_cost(now, then[0]), Segment(*then)
    jumps = np.abs(curve_cost(then, then[0]) - cost) > _JUMP * np.maximum(np.abs(cost), 1)
    rising = (above <= system.nearest_interval(p)[1]) & ~jumps
    if not rising.any():
        return None
    phase = on.valve_f * (on.origin_mw - above)
    valve = -np.sign(on.valve_e * np.sin(phase)) * on.valve_e * on.valve_f * np.cos(phase)
    slopes = (on.c1 + 2 * on.c2 * p + valve) / system.delivery_rates(p)
    return float(slopes[rising].min())
