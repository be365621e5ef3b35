"""The largest unit that keeps every limit at every step.

Few steps decide it. So the capacity is searched at those, and then all steps are solved with it;
any that fail join the few, until none does.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpd.core import signals
from rpd.core.arrays import Complexes, Floats, Ints
from rpd.dg.capacity_search import (
    NO_LIMIT,
    PRECISION,
    Capacities,
    Rays,
    best_of_ratios,
    search_capacities,
)
from rpd.dg.period.background import Background, Breach, Moment
from rpd.dg.period.setting import Period
from rpd.flow.model import Flows
from rpd.timeseries.timeline import NewUnits

ACCURACY = 5e-4
"""Where taps are carried, a capacity is bracketed to this share by whole checks."""
_ADDED = 3  # failing steps of one check that join the search; more save few checks


@dataclass(frozen=True)
class Site:
    """Units that grow together. A capacity is the size of one whose share is one."""

    buses: Ints
    shares: Floats


@dataclass(frozen=True)
class Firm:
    p_mw: float
    ratio: float
    """Mvar for each MW."""
    column: int = NO_LIMIT
    existing: bool = False
    background: int = 0
    moment: Moment | None = None


class FirmSearch:
    """For one site after another. The steps that limit one are tried first at the next."""

    def __init__(
        self,
        period: Period,
        backgrounds: list[Background],
        ratios: tuple[float, float],
        most_mw: float,
    ) -> None:
        self.period, self.backgrounds, self.most_mw = period, backgrounds, most_mw
        self._ratios = ratios
        self.scale = (abs(period.peak_load) or period.baseline.model.base_mva) / period.shape.max()
        self._known = [b.likely_worst(period.shape, period.net_load_mw) for b in backgrounds]

    def units(self, background: Background, site: Site, power: Complexes) -> NewUnits:
        """`power` is that of a share of one, at each point."""
        nodes = background.timeline.model.nodes_of(site.buses)
        return NewUnits(
            nodes[None], power[:, None] * site.shares, self.period.shape, self.period.curves
        )

    def capacity(self, site: Site) -> Firm:
        moments = [list(known) for known in self._known]
        firm, failing, margin = self._search(site, moments), np.inf, 2 * PRECISION
        while 0 < firm.p_mw < np.inf and (found := self._check(site, firm)):
            place, breaches = found
            failing, new = firm.p_mw, list(dict.fromkeys(b.moment for b in breaches))[:_ADDED]
            moments[place] += new
            shared = self.backgrounds[place].moments([moment.step for moment in new])
            self._known[place] = list(dict.fromkeys([*self._known[place], *shared]))
            # Taps that come another way, or a start further off, can fail where the search passed.
            lower = replace(self._stopped_by(firm, found), p_mw=failing * max(1 - margin, 0))
            firm = min(self._search(site, moments), lower, key=lambda one: one.p_mw)
            margin *= 4
        if self.backgrounds[0].timeline.carries and 0 < firm.p_mw < self.most_mw:
            return self._raised(site, firm, failing)
        return firm

    def _search(self, site: Site, moments: list[list[Moment]]) -> Firm:
        parts = [
            (place, own, self._rays(background, site, own))
            for place, (background, own) in enumerate(zip(self.backgrounds, moments, strict=True))
            if own and (background.timeline.model.nodes_of(site.buses) >= 0).any()
        ]
        found: dict[float, Firm] = {}

        def least(ratio: Floats) -> Capacities:
            firm = Firm(self.most_mw, float(ratio.ravel()[0]))
            for place, own, rays in parts:
                each = search_capacities(rays, np.full(len(own), firm.ratio), self.most_mw)
                if each.p_mw[k := int(each.p_mw.argmin())] < firm.p_mw:
                    limit = int(each.column[k]), bool(each.existing[k]), place, own[k]
                    firm = Firm(float(each.p_mw[k]), firm.ratio, *limit)
            found[firm.ratio] = firm
            figures = firm.p_mw, firm.ratio, firm.column, firm.existing
            return Capacities(*(np.array([value]) for value in figures))

        return found[float(best_of_ratios(least, self._ratios).ratio[0])]

    def _rays(self, background: Background, site: Site, moments: list[Moment]) -> Rays:
        timeline, steps = background.timeline, np.array([moment.step for moment in moments])
        positions = np.array([moment.positions for moment in moments])

        def solve(rows: Ints, power: Complexes, last: Complexes) -> Flows:
            units = self.units(background, site, power).at(steps[rows])
            return timeline.solve(steps[rows], units, positions[rows], start=last, retry=False)

        base = timeline.solve(steps, None, background.total.positions_before(steps))
        return Rays(solve, timeline.limits, base, self.scale / site.shares.sum())

    def _check(self, site: Site, firm: Firm) -> tuple[int, list[Breach]] | None:
        """The first background in which some step fails. The one that set the size goes first."""
        power = np.array([firm.p_mw * (1 + 1j * firm.ratio)])
        for place in sorted(range(len(self.backgrounds)), key=lambda k: k != firm.background):
            signals.check()
            new = self.units(self.backgrounds[place], site, power)
            if (new.node >= 0).any() and (breaches := self.backgrounds[place].breaches(new)):
                return place, breaches
        return None

    def _stopped_by(self, firm: Firm, found: tuple[int, list[Breach]]) -> Firm:
        place, (moment, column, _) = found[0], found[1][0]
        existing = column >= 0 and self.backgrounds[place].violates(moment.step, column)
        return Firm(firm.p_mw, firm.ratio, column, existing, place, moment)

    def _raised(self, site: Site, firm: Firm, failing: float) -> Firm:
        """With a unit of another size the taps come another way, and may leave it more room."""
        growth, check = ACCURACY, partial(self._check, site)
        while firm.p_mw * (1 + ACCURACY) < failing and firm.p_mw < self.most_mw:
            size = min(firm.p_mw * (1 + growth), (firm.p_mw + failing) / 2, self.most_mw)
            if found := check(replace(firm, p_mw=size)):
                firm, failing = self._stopped_by(firm, found), size
            else:
                firm, growth = replace(firm, p_mw=size), 8 * growth
        return Firm(firm.p_mw, firm.ratio) if firm.p_mw >= self.most_mw else firm
