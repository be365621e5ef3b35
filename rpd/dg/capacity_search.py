"""Raises the power of a unit at each of many nodes until the first limit is reached."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.dg.baseline import Baseline
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import Flows
from rpd.flow.points import Points, Units

PRECISION = 1e-5
"""Capacities are bracketed to this share of their value. The lower end is reported."""
NO_SOLUTION, NO_LIMIT = -1, -2

_GROWTH = 3.0  # per step; more takes fewer flows, but may step over a limit
_FIRST_STEP = 1e-3  # of the load
_CURED_PU = 1e-3  # how far past a cured violation to aim; more may overshoot the next limit
_TRUSTED_STEPS = 30  # after these, every other step halves the bracket


@dataclass(frozen=True)
class Capacities:
    p_mw: Floats
    ratio: Floats
    """Mvar for each MW."""
    column: Ints
    """The column of `Limits.excess` that is reached, or NO_SOLUTION or NO_LIMIT."""
    existing: Bools
    """Whether that limit is violated without the unit too."""

    def or_better(self, other: "Capacities") -> "Capacities":
        better = other.p_mw > self.p_mw * (1 + 2 * PRECISION)
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Capacities(*(np.where(better, new, old) for new, old in pairs))


@dataclass(frozen=True)
class Rays:
    """Points at each of which a unit grows from nothing."""

    solve: Callable[[Ints, Complexes, Complexes], Flows]
    """Some of them, with the unit's power at each, starting from these voltages."""
    limits: Limits
    base: Flows
    """Without the unit: one point for each, or one for all."""
    scale: float
    """The load, in MW."""


def allowances(excess: Floats) -> Floats:
    """A limit that is reached or violated already may stay so, but not get worse."""
    return np.where(excess > -1e-9, excess + TOLERANCE_PU / 2, 0)


def best_capacities(
    baseline: Baseline, ratios: tuple[float, float], most_mw: float, nodes: Ints
) -> Capacities:
    """Of a unit at each node in turn."""
    scale = abs(baseline.load) or baseline.model.base_mva
    rays = Rays(partial(_solve, baseline, nodes), baseline.limits, baseline.flows, scale)

    def at(ratio: Floats) -> Capacities:
        return search_capacities(rays, np.broadcast_to(ratio, nodes.shape), most_mw)

    return best_of_ratios(at, ratios)


def best_of_ratios(at: Callable[[Floats], Capacities], ratios: tuple[float, float]) -> Capacities:
    """Each capacity at its best fixed ratio of Mvar to MW within the range."""
    least, most = ratios
    if least == most:
        return at(np.array(most))
    best = at(np.array(0.0))
    for share in (-1, 1, -2, 2, -3, 3, -4, 4):
        best = best.or_better(at(np.array(most * share / 4)))
    for step in most / 2.0 ** np.arange(3, 9):
        for ratio in (best.ratio - step, best.ratio + step):
            best = best.or_better(at(ratio.clip(least, most)))
    return best


def search_capacities(rays: Rays, ratio: Floats, most_mw: float) -> Capacities:
    """Neither voltage nor loading is monotonic in the power, so plain bisection could miss a limit.

    Each step goes to where the secant through the last two allowed points meets a limit. That
    falls short on a voltage that rises and turns, so no hump is stepped over, and overshoots on
    a loading that falls and rises again, which gives a bracket.
    """
    count, scale = len(ratio), rays.scale
    base = rays.limits.excess(rays.base).repeat(count // len(rays.base), axis=0)
    end = min(most_mw, 1e6 * scale)
    low, high, chord = np.zeros(count), np.full(count, np.inf), np.full(count, np.nan)
    secant = np.full(count, _FIRST_STEP * scale)
    column = np.full(count, NO_LIMIT)
    excess, voltage = base.copy(), rays.base.voltage.repeat(count // len(rays.base), axis=0)
    allowed = allowances(base)
    old = np.flatnonzero((base > TOLERANCE_PU).any(axis=0))
    relieved = np.zeros(excess.shape, bool)

    rows, step = np.arange(count), 0
    while rows.size:
        step += 1
        a, b = low[rows], high[rows]
        guess = np.where(secant[rows] < b * (1 - PRECISION / 2), secant[rows], chord[rows])
        halve = np.isnan(guess) | (np.isfinite(b) & (step > _TRUSTED_STEPS) & (step % 2 == 0))
        p = np.where(halve, (a + b) / 2, guess)
        p = np.minimum(p.clip(a * (1 + PRECISION / 2), b * (1 - PRECISION / 2)), end)

        flows = rays.solve(rows, p * (1 + 1j * ratio[rows]), voltage[rows])
        now = rays.limits.excess(flows)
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
    existing = (column >= 0) & (allowed[at_limit] > 1.5 * TOLERANCE_PU)
    low[existing & ~relieved[at_limit]] = 0
    low[(column == NO_LIMIT) & (end < most_mw)] = np.inf
    return Capacities(low, ratio.copy(), column, existing)


def _solve(baseline: Baseline, nodes: Ints, rows: Ints, power: Complexes, last: Complexes) -> Flows:
    """Starting from the last solution keeps Newton's method on the upper branch, up to its end."""
    units = Units(nodes[rows, None], power[:, None])
    if not baseline.is_fast:
        return baseline.solve(units)
    return baseline.evaluator.fast.solve(
        Points(units=units, start=last), q_limits=baseline.q_limits
    )
