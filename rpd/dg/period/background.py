"""The steps of a period before any unit is added, and the check of units against all of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats, Ints
from rpd.dg.capacity_search import NO_SOLUTION, allowances
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.flow.points import Units
from rpd.timeseries.tally import Tally, tally
from rpd.timeseries.timeline import NewUnits, Timeline

ROUNDING_PU = 1e-8
"""A check forgives this much, which is the power flow's own tolerance."""


@dataclass(frozen=True, order=True)
class Moment:
    """A step, with the positions that the regulating devices come from."""

    step: int
    positions: tuple[float, ...]


class Breach(NamedTuple):
    moment: Moment
    column: int
    """Of `Limits.excess`, or NO_SOLUTION."""
    over_pu: float


@dataclass(frozen=True)
class Background:
    """A limit that a step violates without the units may stay so there, but not get worse."""

    timeline: Timeline
    total: Tally
    allowed: sparse.csr_array
    """(steps, columns of `Limits.excess`)."""
    outage: str = ""
    cures: bool = False
    """Whether the units have to cure a violation, and so steps without their output count too."""

    @classmethod
    def of(cls, timeline: Timeline, total: Tally, outage: str = "") -> "Background":
        steps, width = np.flatnonzero(total.excess_pu > -ROUNDING_PU), len(timeline.limits.names)
        blocks = [sparse.csr_array((0, width))]
        for some in timeline.blocks(steps):
            flows = timeline.solve(some, None, total.positions_before(some))
            blocks.append(sparse.csr_array(allowances(timeline.limits.excess(flows))))
        rows = sparse.vstack(blocks).tocoo()
        cells = (rows.data, (steps[rows.row], rows.col))
        return cls(timeline, total, sparse.csr_array(cells, (len(timeline), width)), outage)

    @cached_property
    def solved(self) -> Bools:
        """The other steps have no solution without the units, and do not judge them."""
        return np.isfinite(self.total.loss_mw)

    @cached_property
    def violated(self) -> Floats:
        """The largest excess of each limit that some step violates; zero for the others."""
        worst = self.allowed.max(axis=0).toarray().ravel() - TOLERANCE_PU / 2
        return np.where(worst > TOLERANCE_PU, worst, 0)

    def tolerating(self, pu: float) -> "Background":
        """The same, but each limit that some step violates lies this far beyond its worst value."""
        limits = self.timeline.limits.widened(np.where(self.violated > 0, self.violated + pu, 0))
        allowed = self.allowed @ sparse.diags_array((self.violated == 0).astype(float))
        return replace(self, timeline=replace(self.timeline, limits=limits), allowed=allowed)

    def curing(self, columns: Bools) -> "Background":
        """The same, but these limits have to hold in full."""
        allowed = self.allowed @ sparse.diags_array((~columns).astype(float))
        return replace(self, allowed=allowed, cures=bool(columns.any()))

    def violates(self, step: int, column: int) -> bool:
        return bool(self.allowed[step, column] > 1.5 * TOLERANCE_PU)

    def moments(self, steps: Ints | list[int]) -> list[Moment]:
        """With the positions that they have without the units."""
        rows = self.total.positions_before(np.asarray(steps)).tolist()
        return [Moment(int(step), tuple(row)) for step, row in zip(steps, rows, strict=True)]

    def likely_worst(self, shape: Floats, net_load_mw: Floats) -> list[Moment]:
        """A first guess at the steps that limit a unit with this profile."""
        running = self.solved & (shape > 0)
        if not running.any():
            return []
        strong, total = running & (shape >= 0.7 * shape[running].max()), self.total
        figures = [(running, shape), (running, total.excess_pu), (strong, -net_load_mw)]
        figures += [(strong, total.max_vm_pu), (strong, total.max_loading_percent)]
        steps = [np.where(among, np.nan_to_num(x), -np.inf).argmax() for among, x in figures]
        return self.moments(np.unique(steps))

    def solve(self, steps: Ints, units: Units | None) -> Flows:
        """Each step by itself, from the positions that it has without the units."""
        return self.timeline.solve(steps, units, self.total.positions_before(steps), retry=False)

    def over(self, steps: Ints, flows: Flows) -> Floats:
        """The excess over what each limit allows; minus infinity where a bus has no supply."""
        over = self.timeline.limits.excess(flows)
        allowed, ends = self.allowed, self.allowed.indptr
        if (counts := ends[steps + 1] - ends[steps]).any():
            rows = np.arange(len(steps)).repeat(counts)
            cells = np.arange(len(rows)) + (ends[steps + 1] - counts.cumsum()).repeat(counts)
            over[rows, allowed.indices[cells]] -= allowed.data[cells]
        return np.fmax(over, -np.inf, out=over)

    def breaches(self, new: NewUnits) -> list[Breach]:
        """For each limit that the units break at any step, its worst step. The worst come first."""
        timeline, steps = self.timeline, np.arange(len(self.timeline))
        if not timeline.carries:
            always = self.cures or new.curves.sets_mvar
            steps = steps[self.solved & ((new.shape > 0) | always)]
        worst: dict[int, Breach] = {}
        for run, flows, positions in timeline.walk(steps, new, retry=False):
            over, found = self.over(run, flows), []
            over[~self.solved[run]] = -np.inf
            for column in np.flatnonzero(over.max(axis=0) > ROUNDING_PU).tolist():
                row = int(over[:, column].argmax())
                found.append((row, column, float(over[row, column])))
            for row in np.flatnonzero(~flows.converged & self.solved[run])[:1].tolist():
                found.append((row, NO_SOLUTION, np.inf))
            for row, column, size in found:
                if column not in worst or size > worst[column].over_pu:
                    moment = Moment(int(run[row]), tuple(positions[0].tolist()))
                    worst[column] = Breach(moment, column, size)
        return sorted(worst.values(), key=lambda breach: -breach.over_pu)

    def with_units(self, new: NewUnits) -> Tally:
        return tally(self.timeline, range(len(self.timeline)), new=new)
