"""The largest unit that keeps every limit at every step.

Few steps decide it. So the capacity is searched at those, and then all steps are solved with it;
any that fail join the few, until none does. A snapshot has no other steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpd.core import signals
from rpd.core.arrays import Complexes, Floats, Ints
from rpd.dg.capacity_search import NO_LIMIT, PRECISION, search_capacities
from rpd.dg.period.base_case import BaseCase, Breach, Moment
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

    def units(self, period: Period, base: BaseCase, p_mw: float, ratio: float) -> NewUnits:
        """The site's units in a base case, at this capacity and with this many Mvar for each MW."""
        power = p_mw * (1 + 1j * ratio) * self.shares
        return period.new_units(base.nodes_of(self.buses)[None], power[None])


@dataclass(frozen=True)
class Firm:
    """A site's firm capacity, with the limit, base case and step that set it."""

    p_mw: float
    ratio: float
    """Mvar for each MW."""
    column: int = NO_LIMIT
    """The column of `Limits.excess` that is reached, or NO_SOLUTION or NO_LIMIT."""
    existing: bool = False
    """Whether that limit is violated without the unit too."""
    background: int = 0
    """The base case's place in the list. Stored checkpoints know the field by this name."""
    moment: Moment | None = None


class FirmSearch:
    """Finds firm capacities. The steps that limit one site are tried first at the next."""

    def __init__(
        self, period: Period, bases: list[BaseCase], ratios: tuple[float, float], most_mw: float
    ) -> None:
        self.period, self.bases, self.most_mw, self._ratios = period, bases, most_mw, ratios
        self.scale = (abs(period.peak_load) or period.timeline.model.base_mva) / period.shape.max()
        self._known = [base.likely_worst(period.shape, period.net_load_mw) for base in bases]

    def capacities(self, sites: list[Site]) -> list[Firm]:
        """The capacity of each site on its own. All of them have the same shares."""
        # On a curve, the search may end in a state that a power flow from scratch does not find.
        if self.period.is_snapshot and not self.period.curves:
            return self._search(sites, self._known)
        return [self._checked(site) for site in sites]

    def _checked(self, site: Site) -> Firm:
        moments = [list(known) for known in self._known]
        (firm,), failing, margin = self._search([site], moments), np.inf, 2 * PRECISION
        while 0 < firm.p_mw < np.inf and (found := self._check(site, firm)):
            place, breaches = found
            failing, new = firm.p_mw, list(dict.fromkeys(b.moment for b in breaches))[:_ADDED]
            moments[place] += new
            shared = self.bases[place].moments([moment.step for moment in new])
            self._known[place] = list(dict.fromkeys([*self._known[place], *shared]))
            # Taps that come another way, or a start further off, can fail where the search passed.
            lower = replace(self._stopped_by(firm, found), p_mw=failing * max(1 - margin, 0))
            firm = min(*self._search([site], moments), lower, key=lambda one: one.p_mw)
            margin *= 4
        if self.period.timeline.carries and 0 < firm.p_mw < self.most_mw:
            return self._raised(site, firm, failing)
        return firm

    def _search(self, sites: list[Site], moments: list[list[Moment]]) -> list[Firm]:
        """The sites' capacities at these moments of each base case."""
        buses, shares = np.concatenate([site.buses for site in sites]), sites[0].shares
        parts = [
            (place, nodes, own, base.solve(np.array([moment.step for moment in own])))
            for place, (base, own) in enumerate(zip(self.bases, moments, strict=True))
            if own and ((nodes := base.nodes_of(buses).reshape(len(sites), -1)) >= 0).any()
        ]

        def at(ratios: Floats) -> list[Firm]:
            firms = [Firm(self.most_mw, ratio) for ratio in ratios.tolist()]
            for part in parts:
                signals.check()
                self._lower(firms, shares, *part)
            return firms

        return _best_of_ratios(at, len(sites), *self._ratios)

    def _lower(
        self,
        firms: list[Firm],
        shares: Floats,
        place: int,
        nodes: Ints,
        moments: list[Moment],
        before: Flows,
    ) -> None:
        """Lower each capacity to what one base case takes. Sites and moments are one batch."""
        timeline = self.bases[place].timeline
        p_mw, ratios = np.array([(firm.p_mw, firm.ratio) for firm in firms]).T
        live = np.flatnonzero((p_mw > 0) & (nodes >= 0).any(axis=1))
        site = np.tile(live, len(moments))
        steps = np.repeat([moment.step for moment in moments], len(live))
        positions = np.repeat([moment.positions for moment in moments], len(live), axis=0)

        def solve(rows: Ints, mw: Floats, last: Complexes) -> Flows:
            # From the last solution, Newton's method stays on the upper branch, up to its end.
            own, power = steps[rows], mw * (1 + 1j * ratios[site[rows]])
            new = self.period.new_units(nodes[site[rows]], power[:, None] * shares)
            return timeline.solve(own, new.at(own), positions[rows], start=last, retry=False)

        scale = self.scale / shares.sum()
        found, column, old = search_capacities(solve, timeline.limits, before, scale, p_mw[site])
        for k, rows in zip(live, np.arange(len(site)).reshape(len(moments), -1).T, strict=True):
            worst = found[rows].argmin()
            if found[row := rows[worst]] < p_mw[k]:
                limit = int(column[row]), bool(old[row]), place, moments[worst]
                firms[k] = Firm(float(found[row]), firms[k].ratio, *limit)

    def _check(self, site: Site, firm: Firm) -> tuple[int, list[Breach]] | None:
        """The first base case in which some step fails. The one that set the size goes first."""
        for place in sorted(range(len(self.bases)), key=lambda k: k != firm.background):
            signals.check()
            new = site.units(self.period, self.bases[place], firm.p_mw, firm.ratio)
            if (new.node >= 0).any() and (breaches := self.bases[place].breaches(new)):
                return place, breaches
        return None

    def _stopped_by(self, firm: Firm, found: tuple[int, list[Breach]]) -> Firm:
        place, (moment, column, _) = found[0], found[1][0]
        existing = column >= 0 and bool(self.bases[place].violates([moment.step])[0, column])
        return Firm(firm.p_mw, firm.ratio, column, existing, place, moment)

    def _raised(self, site: Site, firm: Firm, failing: float) -> Firm:
        """Raise a capacity by whole checks: a larger unit moves the taps otherwise, and may fit."""
        growth, check = ACCURACY, partial(self._check, site)
        while firm.p_mw * (1 + ACCURACY) < failing and firm.p_mw < self.most_mw:
            size = min(firm.p_mw * (1 + growth), (firm.p_mw + failing) / 2, self.most_mw)
            if found := check(replace(firm, p_mw=size)):
                firm, failing = self._stopped_by(firm, found), size
            else:
                firm, growth = replace(firm, p_mw=size), 8 * growth
        return Firm(firm.p_mw, firm.ratio) if firm.p_mw >= self.most_mw else firm


def _best_of_ratios(
    at: Callable[[Floats], list[Firm]], count: int, least: float, most: float
) -> list[Firm]:
    """Each of `count` capacities at its best fixed ratio of Mvar to MW within the range."""
    if least == most:
        return at(np.full(count, most))
    best = at(np.zeros(count))

    def keep_better(ratios: Floats) -> None:
        for k, firm in enumerate(at(ratios.clip(least, most))):
            if firm.p_mw > best[k].p_mw * (1 + 2 * PRECISION):
                best[k] = firm

    for share in (-1, 1, -2, 2, -3, 3, -4, 4):
        keep_better(np.full(count, most * share / 4))
    for step in most / 2.0 ** np.arange(3, 9):
        ratios = np.array([firm.ratio for firm in best])
        keep_better(ratios - step)
        keep_better(ratios + step)
    return best
