"""Raises the power of a unit at each of many nodes until the first limit is reached."""

from collections.abc import Callable

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import Flows
from rpd.security.allowance import accepted_excess, allowed_excess

PRECISION = 1e-5
"""Capacities are bracketed to this share of their value. The lower end is reported."""
NO_SOLUTION, NO_LIMIT = -1, -2

_GROWTH = 3.0  # per step; more takes fewer flows, but may step over a limit
_FIRST_STEP = 1e-3  # of the load
_CURED_PU = 1e-3  # how far past a cured violation to aim; more may overshoot the next limit
_TRUSTED_STEPS = 30  # after these, every other step halves the bracket


def excess_bounds(reference: Floats) -> Floats:
    """The excess up to which new units may take each limit, from its excess without them."""
    allowed = allowed_excess(reference)
    # A limit that is just reached, as by a generator's set-point, must not stop a unit by rounding.
    return np.where(np.abs(reference) <= TOLERANCE_PU, accepted_excess(allowed), allowed)


def search_capacities(
    solve: Callable[[Ints, Floats, Complexes], Flows],
    limits: Limits,
    before: Flows,
    scale: float,
    most_mw: Floats,
) -> tuple[Floats, Ints, Bools]:
    """Each point's capacity in MW, the limit that sets it, and whether that is violated already.

    `solve` takes the numbers of some points, their MW, and voltages to start from. Each flow in
    `before` is without a unit, and serves as many consecutive points. `scale` is the load in MW.

    Neither voltage nor loading is monotonic in the power, so plain bisection could miss a limit.
    Each step goes to where the secant through the last two allowed points meets a limit. That
    falls short on a voltage that rises and turns, so no hump is stepped over, and overshoots on
    a loading that falls and rises again, which gives a bracket.
    """
    count = len(most_mw)
    base = limits.excess(before).repeat(count // len(before), axis=0)
    end = np.minimum(most_mw, 1e6 * scale)
    low, high, chord = np.zeros(count), np.full(count, np.inf), np.full(count, np.nan)
    secant = np.full(count, _FIRST_STEP * scale)
    column = np.full(count, NO_LIMIT)
    excess, voltage = base.copy(), before.voltage.repeat(count // len(before), axis=0)
    allowed = excess_bounds(base)
    old = np.flatnonzero((base > TOLERANCE_PU).any(axis=0))
    relieved = np.zeros(excess.shape, bool)

    rows, step = np.arange(count), 0
    while rows.size:
        step += 1
        a, b = low[rows], high[rows]
        guess = np.where(secant[rows] < b * (1 - PRECISION / 2), secant[rows], chord[rows])
        halve = np.isnan(guess) | (np.isfinite(b) & (step > _TRUSTED_STEPS) & (step % 2 == 0))
        p = np.where(halve, (a + b) / 2, guess)
        p = np.minimum(p.clip(a * (1 + PRECISION / 2), b * (1 - PRECISION / 2)), end[rows])

        flows = solve(rows, p, voltage[rows])
        now = limits.excess(flows)
        with np.errstate(all="ignore"):
            rise = now - excess[rows]
            shares = np.where(rise > 0, (allowed[rows] - excess[rows]) / rise, np.inf)
            # Stop where an existing violation should be cured, or that could pass unseen.
            left, fall = now[:, old], -rise[:, old]
            cures = np.where((left > 0) & (fall > 0), 1 + (left + _CURED_PU) / fall, np.inf)
        ahead = np.minimum(shares.min(axis=1), cures.min(axis=1, initial=np.inf))
        crossing = a + (p - a) * shares.min(axis=1)
        within = flows.converged & ~(now > allowed[rows]).any(axis=1)

        failed, solved = rows[~within], flows.converged[~within]
        high[failed], secant[failed] = p[~within], np.inf
        chord[failed] = np.where(solved, crossing[~within], np.nan)
        column[failed] = np.where(solved, shares[~within].argmin(axis=1), NO_SOLUTION)

        passed, now = rows[within], now[within]
        low[passed], chord[passed] = p[within], np.nan
        secant[passed] = np.minimum(a + (p - a) * ahead, _GROWTH * p)[within]
        excess[passed], voltage[passed] = now, flows.voltage[within]
        cells = np.ix_(passed, old)
        relieved[cells] |= now[:, old] < base[cells] - TOLERANCE_PU
        # Once cured, a limit holds in full.
        allowed[cells] *= (now[:, old] > 0) | (base[cells] <= TOLERANCE_PU)

        rows = np.flatnonzero((low < high * (1 - PRECISION)) & (low < end) & (high > 1e-9 * scale))

    at_limit = np.arange(count), np.maximum(column, 0)
    existing = (column >= 0) & (allowed[at_limit] > TOLERANCE_PU)
    low[existing & ~relieved[at_limit]] = 0
    low[(column == NO_LIMIT) & (end < most_mw)] = np.inf
    return low, column, existing
