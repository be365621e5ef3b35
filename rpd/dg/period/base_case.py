"""The steps of a period without new units, and the check of units against all of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from rpd.core.arrays import Bools, Floats, Ints
from rpd.dg.capacity_search import NO_SOLUTION, excess_bounds
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.flow.points import Units
from rpd.security.allowance import accepted_excess, is_harm
from rpd.timeseries.tables import limit_table
from rpd.timeseries.tally import Tally, tally
from rpd.timeseries.timeline import NewUnits, Timeline


@dataclass(frozen=True, order=True)
class Moment:
    """A step, with the positions that the regulating devices come from."""

    step: int
    positions: tuple[float, ...]


class Breach(NamedTuple):
    """A limit that new units break, at the step where they break it most."""

    moment: Moment
    column: int
    """The limit's column in `Limits.excess`, or NO_SOLUTION."""
    over_pu: float


@dataclass(frozen=True)
class BaseCase:
    """The network at every step without new units, intact or after one outage.

    A limit that a step violates here may stay violated at that step, but not get worse.
    """

    timeline: Timeline
    total: Tally
    allowed: sparse.csr_array
    """The excess that units may leave, by step and by column of `Limits.excess`."""
    violated: Floats
    """The largest excess of each limit that some step violates; zero for the others."""
    outage: str = ""
    cures: bool = False
    """Whether the units have to cure a violation, and so steps without their output count too."""

    @classmethod
    def of(cls, timeline: Timeline, total: Tally, outage: str = "") -> "BaseCase":
        steps, width = np.flatnonzero(total.excess_pu >= -TOLERANCE_PU), len(timeline.limits.names)
        blocks, worst = [sparse.csr_array((0, width))], np.zeros(width)
        for some in timeline.blocks(steps):
            excess = timeline.limits.excess(
                timeline.solve(some, None, total.positions_before(some))
            )
            blocks.append(sparse.csr_array(excess_bounds(excess)))
            worst = np.fmax(worst, np.fmax.reduce(excess))
        rows = sparse.vstack(blocks).tocoo()
        allowed = sparse.csr_array((rows.data, (steps[rows.row], rows.col)), (len(timeline), width))
        return cls(timeline, total, allowed, np.where(worst > TOLERANCE_PU, worst, 0), outage)

    @cached_property
    def solved(self) -> Bools:
        """The steps that have a solution without the units. Only those can limit a unit."""
        return np.isfinite(self.total.loss_mw)

    def violations(self) -> pd.DataFrame:
        """The violated limits, worst first; over profiles, with their hours and worst time."""
        if self.timeline.is_snapshot:
            return self.timeline.limits.violations(self.timeline.as_set)
        return limit_table(self.timeline, self.total)

    def tolerating(self, pu: float) -> "BaseCase":
        """This base case, with each violated limit moved this far beyond its worst value."""
        limits = self.timeline.limits.widened(np.where(self.violated > 0, self.violated + pu, 0))
        timeline, allowed = replace(self.timeline, limits=limits), self._without(self.violated > 0)
        return replace(self, timeline=timeline, allowed=allowed, violated=0 * self.violated)

    def curing(self, columns: Bools) -> "BaseCase":
        """This base case, for units that have to make these limits hold in full."""
        return replace(self, allowed=self._without(columns), cures=bool(columns.any()))

    def _without(self, columns: Bools) -> sparse.csr_array:
        return self.allowed @ sparse.diags_array((~columns).astype(float))

    def violates(self, steps: Ints | list[int]) -> Bools:
        """Whether each of these steps violates each limit."""
        return self.allowed[steps].toarray() > TOLERANCE_PU

    def nodes_of(self, buses: Ints) -> Ints:
        """The node of each bus, or -1 where the outage cuts it off."""
        nodes, outage = self.timeline.model.nodes_of(buses), self.timeline.outage
        return np.where(np.isin(nodes, outage.dead), -1, nodes) if outage else nodes

    def moments(self, steps: Ints | list[int]) -> list[Moment]:
        """The moments of these steps, with the positions that they have without the units."""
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

    def solve(self, steps: Ints, units: Units | None = None) -> Flows:
        """Solve each step by itself, from the positions that it has without the units."""
        positions = self.total.positions_before(steps)
        return self.timeline.solve(steps, units, positions, retry=units is None)

    def over(self, steps: Ints, flows: Flows) -> Floats:
        """How far each limit is beyond its accepted excess; minus infinity without a supply."""
        excess = self.timeline.limits.excess(flows)
        over = excess - accepted_excess(np.zeros(1))
        allowed, ends = self.allowed, self.allowed.indptr
        if (counts := ends[steps + 1] - ends[steps]).any():
            rows = np.arange(len(steps)).repeat(counts)
            cells = np.arange(len(rows)) + (ends[steps + 1] - counts.cumsum()).repeat(counts)
            at = rows, allowed.indices[cells]
            over[at] = excess[at] - accepted_excess(allowed.data[cells])
        return np.fmax(over, -np.inf, out=over)

    def harmed(self, step: int, flows: Flows) -> Bools:
        """The limits that one solution of this step newly breaks, or breaks further."""
        limits = self.timeline.limits
        return is_harm(limits.excess(flows)[0], limits.excess(self.solve(np.array([step])))[0])

    def breaches(self, new: NewUnits) -> list[Breach]:
        """The worst step of each limit that the units break at any step. The worst come first."""
        timeline, steps = self.timeline, np.arange(len(self.timeline))
        if not timeline.carries:
            always = self.cures or new.curves.sets_mvar
            steps = steps[self.solved & ((new.shape > 0) | always)]
        worst: dict[int, Breach] = {}
        for run, flows, positions in timeline.walk(steps, new, retry=False):
            over, found = self.over(run, flows), []
            over[~self.solved[run]] = -np.inf
            for column in np.flatnonzero(over.max(axis=0) > 0).tolist():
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
        """Solve all steps with these units."""
        return tally(self.timeline, range(len(self.timeline)), new=new)
