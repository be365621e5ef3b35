"""The largest unit that loses no more than a share of its energy, if each step cuts it to fit."""

import numpy as np
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root

from rpd.core import signals
from rpd.core.arrays import Floats, Ints
from rpd.dg.period.base_case import BaseCase
from rpd.dg.period.firm import ACCURACY, Firm, FirmSearch, Site
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.timeseries.timeline import NewUnits

_MOST_PASSES = 60  # only ends a search that no limit ever stops
_FIRST_SIZE = 1e-2  # of the load, where the firm capacity is none
_GROWTH = 2.0  # in one pass; more saves passes, but solves steps far beyond their limits


class Curtailment:
    """One site's curtailment. Each step starts from the positions that it has without the unit."""

    def __init__(self, search: FirmSearch, site: Site, firm: Firm) -> None:
        self._search, self._site, self._firm = search, site, firm
        self._shape = search.period.shape
        self._most_mw = np.full(len(self._shape), np.inf)
        """The MW that each step takes, where that is known to be less than the unit offers."""
        self._reach = 0.0

    def capacity(self, share: float) -> tuple[float, float]:
        """The largest size that loses at most this share of its energy, and the share it loses."""
        search, low, high, lost = self._search, 0.0, np.inf, 0.0
        if not np.isfinite(self._firm.p_mw):
            return np.inf, 0.0
        least = _FIRST_SIZE * search.scale / self._site.shares.sum()
        size = min(1.3 * max(self._firm.p_mw, least), search.most_mw)
        for done in range(_MOST_PASSES):
            signals.check()
            if (own := self.lost(size)) <= share:
                low, lost = size, own
            else:
                high = size
            aim = self._aim(share, size)
            if low >= min(search.most_mw, (1 - ACCURACY) * min(high, aim)) or high < 1e-4 * least:
                break
            aim *= 1 - ACCURACY / 2
            # With curves, what a step takes goes with the size, so the aim may keep missing.
            trusted = low < aim < high and (done < 4 or done % 2 or np.isinf(high))
            size = min(aim if trusted else (low + high) / 2, search.most_mw)
        return low, lost

    def lost(self, size: float) -> float:
        """The share of its energy that a unit of this size loses."""
        offered = size * self._shape
        if self._search.period.curves:
            self._most_mw[:], self._reach = np.inf, 0.0
        if size > self._reach:
            self._reach = size
            self._cut(size, np.flatnonzero(np.isinf(self._most_mw) & (offered > 0)))
        return float(1 - np.minimum(offered, self._most_mw).sum() / offered.sum())

    def _aim(self, share: float, size: float) -> float:
        """The size at which the steps that are known to cut it would cut this share."""

        def beyond(size: float) -> float:
            fed = np.minimum(self._shape, self._most_mw / size).sum()
            return float(1 - fed / self._shape.sum() - share)

        low, high = 1e-9 * size, _GROWTH * size
        if beyond(high) <= 0 or beyond(low) >= 0:
            return high if beyond(high) <= 0 else low
        return float(brentq(beyond, low, high, rtol=1e-6))

    def _cut(self, size: float, steps: Ints) -> None:
        """Find the MW that each of these steps takes from a unit of this size."""
        factor = self._shape.copy()
        for base in self._search.bases:
            new = self._site.units(self._search.period, base, size, self._firm.ratio)
            if (new.node < 0).all():
                continue
            for some in base.timeline.blocks(steps[base.solved[steps]]):
                factor[some], fed = _fitting(base, new, some, factor[some])
                # What a volt-watt curve holds back after an outage is not lost beforehand.
                most = size * (factor[some] if base.outage else fed)
                cut = most < size * self._shape[some] * (1 - 1e-9)
                self._most_mw[some[cut]] = np.minimum(self._most_mw[some[cut]], most[cut])


def _fitting(base: BaseCase, new: NewUnits, steps: Ints, factor: Floats) -> tuple[Floats, Floats]:
    """The largest factors, up to these, at which the limits hold; and what is then fed in."""
    flows = base.solve(steps, new.giving(factor))
    over, factor, fed = base.over(steps, flows), factor.copy(), _fed(new, flows, factor)
    broken = (over > 0) | ~flows.converged[:, None]
    rows = np.flatnonzero(broken.any(axis=1))
    if not rows.size:
        return factor, fed
    # A unit that adds to a violation that is there without it has to stop.
    stops = (base.violates(steps[rows]) & (over[rows] > 0)).any(axis=1)
    factor[rows[stops]] = fed[rows[stops]] = 0
    if not (rows := rows[~stops]).size:
        return factor, fed

    def excess(factors: Floats, own: Ints) -> Floats:
        trial = base.solve(steps[own], new.giving(factors))
        worst = np.where(broken[own], base.over(steps[own], trial), -np.inf).max(axis=1)
        return np.where(trial.converged, worst, 1.0)

    tolerances = {"xrtol": ACCURACY / 10, "xatol": 1e-7, "fatol": TOLERANCE_PU / 10}
    root = find_root(
        excess, (np.zeros(len(rows)), factor[rows]), args=(rows,), tolerances=tolerances
    )
    found = np.where(root.f_x <= TOLERANCE_PU / 10, root.x, root.bracket[0])
    factor[rows] = fed[rows] = np.where(root.success, found, 0)
    if new.curves.volt_watt:
        fed[rows] = _fed(new, base.solve(steps[rows], new.giving(factor[rows])), factor[rows])
    return factor, fed


def _fed(new: NewUnits, flows: Flows, factor: Floats) -> Floats:
    if not new.curves.volt_watt or flows.fed is None:
        return factor.copy()
    return flows.fed[:, -new.node.shape[1] :].real.sum(axis=1) / new.power.real.sum()
