"""Hosting capacity over a period, after outages, with inverters' curves, or of buses together."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.dg.capacity_table import SLACK_ROW, capacity_table, confirmation, limited_row
from rpd.dg.period.background import Background
from rpd.dg.period.curtailed import Curtailment
from rpd.dg.period.firm import Firm, FirmSearch, Site
from rpd.dg.period.setting import Period
from rpd.flow.limits import TOLERANCE_PU
from rpd.parallel import Pool

NUDGE_PU = 1e-3
"""A unit on another feeder moves a voltage by less. Where that alone leaves a bus no capacity, a
second figure lets the existing violations grow by this much."""
_SITES_AT_ONCE = 6  # that learn from each other; fewer spread better over workers


@dataclass(frozen=True)
class Hosted:
    firm: Firm
    withheld: float
    """The share of its energy that a volt-watt curve holds back."""
    curtailed_mw: float
    curtailed: float
    tolerant_mw: float


@dataclass(frozen=True)
class Hosting:
    period: Period
    backgrounds: list[Background]
    ratios: tuple[float, float]
    most_mw: float
    curtail_percent: float | None

    def tabulate(
        self, buses: Ints, nodes: Ints, shares: Floats | None, verify: bool, pool: Pool
    ) -> tuple[pd.DataFrame, list[str]]:
        """A unit at each of `nodes` in turn; or with `shares`, at all `buses` together."""
        model = self.period.baseline.model
        sites = [Site(model.node_buses()[[node]], np.ones(1)) for node in nodes]
        if shares is not None:
            sites = [Site(buses, shares)]
        chunks = [sites[k : k + _SITES_AT_ONCE] for k in range(0, len(sites), _SITES_AT_ONCE)]
        counts = [sum(len(site.buses) for site in chunk) for chunk in chunks]
        fast = self.period.baseline.is_fast
        parts = pool.map(self._hosted, chunks, stage="Buses", threads=fast, counts=counts)
        found = [hosted for part in parts for hosted in part]
        if shares is None:
            by_node = dict(zip(nodes.tolist(), map(self._row, found), strict=True))
            rows = [by_node.get(node, SLACK_ROW) for node in model.nodes_of(buses).tolist()]
        else:
            rows = [self._row(found[0], share) for share in shares]
        return capacity_table(buses, rows), self._confirm(sites, found, verify, pool)

    def _search(self) -> FirmSearch:
        return FirmSearch(self.period, self.backgrounds, self.ratios, self.most_mw)

    def _hosted(self, sites: list[Site]) -> list[Hosted]:
        search, found = self._search(), []
        tolerant = replace(
            self, backgrounds=[b.tolerating(NUDGE_PU) for b in self.backgrounds]
        )._search()
        for site in sites:
            firm, withheld, curtailed = search.capacity(site), 0.0, (np.nan, np.nan)
            if self.period.curves.volt_watt and 0 < firm.p_mw < np.inf:
                withheld = Curtailment(search, site, firm).lost(firm.p_mw)
            if self.curtail_percent is not None:
                curtailed = Curtailment(search, site, firm).capacity(self.curtail_percent / 100)
                if withheld <= self.curtail_percent / 100 and curtailed[0] < firm.p_mw:
                    curtailed = firm.p_mw, withheld
            otherwise = tolerant.capacity(site).p_mw if self._is_blocked(firm) else np.nan
            found.append(Hosted(firm, withheld, *curtailed, otherwise))
        return found

    def _is_blocked(self, firm: Firm) -> bool:
        """By a limit that is violated without the unit, at this step or at another."""
        return firm.column >= 0 and self.backgrounds[firm.background].violated[firm.column] > 0

    def _row(self, hosted: Hosted, share: float = 1.0) -> dict[str, Any]:
        firm, period = hosted.firm, self.period
        background = self.backgrounds[firm.background]
        limit = background.timeline.limits, firm.column, firm.existing
        row = limited_row(firm.p_mw * share, firm.ratio, *limit)
        if period.curves.sets_mvar:
            row["q_mvar"] = np.nan  # it differs from step to step
        limited = firm.moment is not None and np.isfinite(firm.p_mw)
        if not period.is_one_step:
            step = firm.moment.step if firm.moment and limited else None
            row |= {"step": step, "time": None if step is None else period.profiles.labels[step]}
        if len(self.backgrounds) > 1:
            row["outage"] = (limited and background.outage) or None
        if self._is_blocked(firm):
            row["tolerant_p_mw"] = hosted.tolerant_mw * share
        if period.curves.volt_watt:
            row["withheld_percent"] = 100 * hosted.withheld
        if self.curtail_percent is not None:
            size = hosted.curtailed_mw * share if np.isfinite(hosted.curtailed_mw) else np.nan
            row |= {"curtailed_p_mw": size, "curtailed_percent": 100 * hosted.curtailed}
        return row

    def _confirm(
        self, sites: list[Site], found: list[Hosted], everything: bool, pool: Pool
    ) -> list[str]:
        """pandapower solves the step that sets a capacity: of the smallest, or of all."""
        pairs = [
            (site, hosted.firm)
            for site, hosted in zip(sites, found, strict=True)
            if 0 < hosted.firm.p_mw < np.inf and hosted.firm.column >= 0
        ]
        if not pairs or not self.period.baseline.is_fast:
            return []
        if not everything:
            pairs = [min(pairs, key=lambda pair: pair[1].p_mw)]
        held = pool.map(partial(self._holds, self._search()), pairs, stage="Verifying")
        return confirmation([int(site.buses[0]) for site, _ in pairs], held, everything)

    def _holds(self, search: FirmSearch, pair: tuple[Site, Firm]) -> bool:
        site, firm = pair
        assert firm.moment is not None
        background, step = self.backgrounds[firm.background], firm.moment.step
        new = search.units(background, site, np.array([firm.p_mw * (1 + 1j * firm.ratio)]))
        positions = np.array([firm.moment.positions])
        if background.timeline.carries:  # the moment may be that of a size which fails
            positions = background.with_units(new).positions_before(np.array([step]))
        flows = background.timeline.confirmed(step, new, positions)[1]
        over = background.over(np.array([step]), flows)
        return bool(flows.converged[0] and over.max() <= TOLERANCE_PU)
