"""The hosting capacities of all buses as a table, and what to say of them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.notes import Info
from rpd.dg.capacity_search import NO_LIMIT, NO_SOLUTION
from rpd.dg.period.base_case import BaseCase
from rpd.dg.period.curtailed import Curtailment
from rpd.dg.period.firm import Firm, FirmSearch, Site
from rpd.dg.period.setting import Period
from rpd.errors import listed
from rpd.parallel import Pool

NUDGE_PU = 1e-3
"""A unit on another feeder moves a voltage by less. Where that alone leaves a bus no capacity, a
second figure lets the existing violations grow by this much."""
_SITES_IN_TURN = 6  # that learn from each other; fewer spread better over workers
_SLACK_ROW = {
    "p_mw": np.nan,
    "q_mvar": np.nan,
    "limited_by": "slack",
    "element": None,
    "index": None,
}
_CAUSES = {
    "min_vm_pu": "undervoltage",
    "max_vm_pu": "overvoltage",
    "max_loading_percent": "loading",
}


@dataclass(frozen=True)
class Capacities:
    """The first fields of `Firm` for many nodes, as the checkpoints of a plain study hold them."""

    p_mw: Floats
    ratio: Floats
    column: Ints
    existing: Bools


@dataclass(frozen=True)
class Hosted:
    """All the figures of one site. Energy is in shares of what the unit offers."""

    firm: Firm
    withheld: float
    """The energy that a volt-watt curve holds back."""
    curtailed_mw: float
    curtailed: float
    tolerant_mw: float


@dataclass(frozen=True)
class Hosting:
    """Finds the capacities of buses in all base cases, and has pandapower confirm them."""

    period: Period
    bases: list[BaseCase]
    ratios: tuple[float, float]
    most_mw: float
    curtail_percent: float | None

    def tabulate(
        self, buses: Ints, searched: Ints, shares: Floats | None, confirm: int | None, pool: Pool
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table and notes for a unit at each of `buses`, or with `shares` at all at once.

        `searched` are those that are no slack. pandapower solves the `confirm` smallest capacities
        again, or with None all.
        """
        if shares is None:
            by_bus = self._each(searched, pool)
            rows = [self._row(by_bus[bus][1]) if bus in by_bus else _SLACK_ROW for bus in buses]
        else:
            site = Site(buses, shares)
            (hosted,) = self._in_chunks([[site]], [len(buses)], pool)
            by_bus, rows = {int(buses[0]): (site, hosted)}, [self._row(hosted, k) for k in shares]
        table = pd.DataFrame(rows).replace(np.inf, np.nan)
        table.insert(0, "bus", buses)
        for column in table.columns.intersection(["time", "outage"]):
            table[column] = table[column].astype(object).where(table[column].notna(), None)
        table = table.astype(dict.fromkeys(table.columns.intersection(["index", "step"]), "Int64"))
        return table, self._confirm(by_bus, confirm, pool)

    def _each(self, buses: Ints, pool: Pool) -> dict[int, tuple[Site, Hosted]]:
        """The figures of a unit at each bus. Buses that no outage parts share one search."""
        period, model = self.period, self.period.timeline.model
        nodes = np.array([base.timeline.model.bus_node for base in self.bases])
        _, first, group = np.unique(nodes, axis=1, return_index=True, return_inverse=True)
        rows = first[group.ravel()][pd.Index(model.buses).get_indexer(buses)]
        searched = first[np.isin(first, rows)]
        fast, size = period.timeline.is_fast, _SITES_IN_TURN
        if period.is_plain or (period.is_snapshot and len(self.bases) > 1):
            size = min(period.batch_size, 64) if fast else 2
        chunks = np.split(searched, range(size, len(searched), size))
        counts = [int(np.isin(rows, chunk).sum()) for chunk in chunks]
        if period.is_plain:
            items = [model.bus_node[chunk] for chunk in chunks]
            parts = pool.map(self._at_nodes, items, stage="Buses", threads=fast, counts=counts)
            firms = (Firm(*own) for part in parts for own in zip(*vars(part).values(), strict=True))
            found = [Hosted(firm, 0.0, np.nan, np.nan, np.nan) for firm in firms]
        else:
            found = self._in_chunks([_sites(model.buses[own]) for own in chunks], counts, pool)
        by_row = dict(zip(searched.tolist(), found, strict=True))
        pairs = zip(buses.tolist(), _sites(buses), rows.tolist(), strict=True)
        return {bus: (site, by_row[row]) for bus, site, row in pairs}

    def _in_chunks(self, chunks: list[list[Site]], counts: list[int], pool: Pool) -> list[Hosted]:
        # Under the stage "Buses", stored items may number the limits after an outage otherwise.
        stage = "Buses after outages" if len(self.bases) > 1 else "Buses"
        fast = self.period.timeline.is_fast
        parts = pool.map(self._hosted, chunks, stage=stage, threads=fast, counts=counts)
        return [hosted for part in parts for hosted in part]

    def _search(self) -> FirmSearch:
        return FirmSearch(self.period, self.bases, self.ratios, self.most_mw)

    def _at_nodes(self, nodes: Ints) -> Capacities:
        firms = self._search().capacities(_sites(self.period.timeline.model.node_buses()[nodes]))
        figures = ((firm.p_mw, firm.ratio, firm.column, firm.existing) for firm in firms)
        return Capacities(*map(np.array, zip(*figures, strict=True)))

    def _hosted(self, sites: list[Site]) -> list[Hosted]:
        search, found = self._search(), []
        for site, firm in zip(sites, search.capacities(sites), strict=True):
            withheld, curtailed = 0.0, (np.nan, np.nan)
            if self.period.curves.volt_watt and 0 < firm.p_mw < np.inf:
                withheld = Curtailment(search, site, firm).lost(firm.p_mw)
            if self.curtail_percent is not None:
                curtailed = Curtailment(search, site, firm).capacity(self.curtail_percent / 100)
                if withheld <= self.curtail_percent / 100 and curtailed[0] < firm.p_mw:
                    curtailed = firm.p_mw, withheld
            found.append(Hosted(firm, withheld, *curtailed, np.nan))
        if blocked := [k for k, hosted in enumerate(found) if self._is_blocked(hosted.firm)]:
            search = replace(self, bases=[b.tolerating(NUDGE_PU) for b in self.bases])._search()
            firms = search.capacities([sites[k] for k in blocked])
            for k, firm in zip(blocked, firms, strict=True):
                found[k] = replace(found[k], tolerant_mw=firm.p_mw)
        return found

    def _is_blocked(self, firm: Firm) -> bool:
        """Whether the limit that sets a capacity is violated without the unit, at any step."""
        return firm.column >= 0 and self.bases[firm.background].violated[firm.column] > 0

    def _row(self, hosted: Hosted, share: float = 1.0) -> dict[str, Any]:
        firm, period, base = hosted.firm, self.period, self.bases[hosted.firm.background]
        p_mw, element, index = firm.p_mw * share, None, None
        if np.isinf(p_mw):
            p_mw, cause = np.nan, "nothing"
        elif firm.column in (NO_SOLUTION, NO_LIMIT):
            cause = "convergence" if firm.column == NO_SOLUTION else "max_mw"
        else:
            name, element, index = base.timeline.limits.key(firm.column)
            cause = ("existing " if firm.existing else "") + _CAUSES.get(name, "exchange")
        # On a curve, the Mvar differ from step to step.
        q_mvar = np.nan if period.curves.sets_mvar else p_mw * firm.ratio + 0.0
        row = dict(zip(_SLACK_ROW, (p_mw, q_mvar, cause, element, index), strict=True))
        if not period.is_snapshot:
            step = firm.moment.step if firm.moment else None
            labels = period.timeline.profiles.labels
            row |= {"step": step, "time": None if step is None else labels[step]}
        if len(self.bases) > 1:
            row["outage"] = base.outage or None
        if self._is_blocked(firm) and not period.is_plain:
            row["tolerant_p_mw"] = hosted.tolerant_mw * share
        if period.curves.volt_watt:
            row["withheld_percent"] = 100 * hosted.withheld
        if self.curtail_percent is not None:
            size = hosted.curtailed_mw * share
            row |= {"curtailed_p_mw": size, "curtailed_percent": 100 * hosted.curtailed}
        return row

    def _confirm(
        self, by_bus: dict[int, tuple[Site, Hosted]], count: int | None, pool: Pool
    ) -> list[str]:
        """Solve the state that sets a capacity with pandapower, for the `count` smallest or all."""
        units = [
            (bus, complex(firm.p_mw, firm.p_mw * firm.ratio + 0.0))
            for bus, (_, hosted) in by_bus.items()
            if 0 < (firm := hosted.firm).p_mw < np.inf
            if firm.column != NO_SOLUTION  # at the edge of collapse no two solvers agree
            if firm.moment or self.period.is_snapshot
        ]
        if count is not None:
            units = sorted(units, key=lambda unit: unit[1].real)[:count]
        if not units or not self.period.timeline.is_fast:
            return []
        held = pool.map(partial(self._holds, by_bus), units, stage="Verifying")
        if failed := [bus for (bus, _), holds in zip(units, held, strict=True) if not holds]:
            return [f"pandapower does not confirm the capacity of bus {listed(failed)}."]
        if count == 1:
            return []
        which = f"all {len(held)}" if count is None else f"the {len(held)} smallest"
        return [Info(f"pandapower confirms that the limits hold at {which} capacities.")]

    def _holds(self, by_bus: dict[int, tuple[Site, Hosted]], unit: tuple[int, complex]) -> bool:
        site, hosted = by_bus[unit[0]]
        firm, base = hosted.firm, self.bases[hosted.firm.background]
        new = site.units(self.period, base, firm.p_mw, firm.ratio)
        step = firm.moment.step if firm.moment else 0
        total = base.with_units(new) if base.timeline.carries else base.total
        flows = base.timeline.confirmed(step, new, total.positions_before(np.array([step])))[1]
        return bool(flows.converged[0] and not base.harmed(step, flows).any())


def _sites(buses: Ints) -> list[Site]:
    return [Site(bus, np.ones(1)) for bus in buses[:, None]]


def remarks(table: pd.DataFrame, violations: pd.DataFrame) -> list[str]:
    """Notes on capacities that existing violations or the loss of a solution set."""
    notes = []
    if len(violations):
        blocked = int(table.limited_by.str.startswith("existing").sum())
        where = f"at {blocked} of {len(table)} buses, marked 'existing'" if blocked else "nowhere"
        notes.append(
            "A limit that is violated without DG stops a unit only where the unit makes it worse: "
            f"{where}."
        )
        if blocked:
            notes[-1] += " --ignore existing shows what they could take otherwise."
    if len(ended := table.bus[table.limited_by == "convergence"]):
        notes.append(
            f"At bus {listed(ended)} the power flow loses its solution before any limit is "
            "reached. Such a figure is the edge of collapse, not a safe size; check the ratings."
        )
    return notes
