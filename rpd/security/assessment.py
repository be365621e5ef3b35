"""How the states after outages stand against the criteria. Every count and table comes from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.clock import Clock
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import Flows
from rpd.flow.points import Outage
from rpd.security.allowance import is_new
from rpd.security.criteria import Criteria
from rpd.security.states import State

OUTAGES_PER_LIMIT = 3
"""After how many of its worst outages a limit is linearised."""
_UNCHANGED_PU = 1e-10  # a limit that an outage moves by less is held by a set-point
_ENTRIES = ("outage", "column", "excess", "value", "bound")


@dataclass(frozen=True)
class Assessment:
    """A table of outage by limit. It has every limit that is broken, and each outage's tightest.

    Entry i says that after `outage[i]`, `column[i]` of the limits is exceeded by `excess[i]`.
    """

    limits: Limits
    parent: Floats
    """The excess of each limit in the state before the outages."""
    converged: Bools
    balancing: Floats
    """(outages, slack nodes): what each slack supplies beyond its schedule, in per unit."""
    outage: Ints
    column: Ints
    excess: Floats
    value: Floats
    bound: Floats

    @classmethod
    def of(
        cls, limits: Limits, parent: Floats, flows: Flows, near: Floats | float = 0.0
    ) -> "Assessment":
        """Assess solved outages. A limit that holds within `near` gets its worst few."""
        excess = np.fmax(limits.excess(flows), -np.inf)  # without supply, there is no limit
        kept = excess > TOLERANCE_PU / 10
        if np.any(near):
            holding = np.where(kept | (excess <= -near), -np.inf, excess)
            rank = max(len(excess) - OUTAGES_PER_LIMIT, 0)
            kept |= np.isfinite(holding) & (holding >= np.partition(holding, rank, axis=0)[rank])
        with np.errstate(invalid="ignore"):
            moved = np.where(np.abs(excess - parent) > _UNCHANGED_PU, excess, -np.inf)
        rows, tightest = np.arange(len(excess)), moved.argmax(axis=1)
        kept[rows, tightest] |= np.isfinite(moved[rows, tightest])
        outage, column = np.nonzero(kept)
        assert flows.balancing is not None
        entries = outage, column, excess[kept], *limits.figures(flows, outage, column)
        return cls(limits, parent, flows.converged, flows.balancing, *entries)

    @classmethod
    def joined(cls, parts: Sequence["Assessment"]) -> "Assessment":
        """One assessment of the outages of all parts, in their order."""
        firsts = np.cumsum([0, *(len(part.converged) for part in parts)])
        parts = [replace(p, outage=p.outage + k) for p, k in zip(parts, firsts, strict=False)]
        names = ("converged", "balancing", *_ENTRIES)
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(parts[0].limits, parts[0].parent, *arrays)

    def replaced(self, outages: Sequence[int], other: "Assessment") -> "Assessment":
        """The same assessment, with these outages as `other` has them."""
        other = replace(other, outage=np.array(outages, np.int64)[other.outage])
        kept, converged = ~np.isin(self.outage, outages), self.converged.copy()
        converged[outages] = other.converged
        entries = (np.append(getattr(self, name)[kept], getattr(other, name)) for name in _ENTRIES)
        return Assessment(self.limits, self.parent, converged, self.balancing, *entries)

    @property
    def broken(self) -> Bools:
        """Marks the entries that are violations."""
        return self.excess > TOLERANCE_PU

    @property
    def new(self) -> Bools:
        """Marks the violations of limits that hold before the outage."""
        return is_new(self.excess, self.parent[self.column])

    @property
    def reactive(self) -> Bools:
        """Marks the entries that are generators' reactive limits."""
        return self.limits.columns_of(self.limits.reactive)[self.column]

    def total(self, values: Bools | Floats) -> Floats:
        """For each outage, the sum of a value for each entry."""
        return np.bincount(self.outage, values, len(self.converged)).astype(float)

    def failing(self, entries: Bools) -> Bools:
        """Marks the outages that have any of these entries, or no solution."""
        return (self.total(entries) > 0) | ~self.converged

    def excess_at(self, outage: Ints, column: Ints) -> Floats:
        """The excess of each limit after its outage, or minus infinity if it has no entry."""
        width = len(self.parent)
        rows = pd.Index(self.outage * width + self.column).get_indexer(outage * width + column)
        return np.append(self.excess, -np.inf)[rows]

    def row(self, entry: int) -> tuple[Any, ...]:
        """One entry as limit, element, index, bus, to_bus, value and bound."""
        column, figures = int(self.column[entry]), (self.value[entry], self.bound[entry])
        return str(self.limits.names[column]), *self.limits.place(column), *map(float, figures)


def assess(
    state: State,
    outages: Sequence[Outage],
    criteria: Criteria,
    *,
    near: Floats | float = 0.0,
    clock: Clock | None = None,
) -> Assessment:
    """Solve each of the outages from `state`, and hold what it leaves to the criteria."""
    limits, parts = criteria.limits, []
    parent = limits.excess(state.flows)[0]
    for _, flows in state.sweep(outages, criteria.q_limits):
        if clock is not None:
            clock.check()
        parts.append(Assessment.of(limits, parent, flows, near))
    return Assessment.joined(parts)


def confirmations(
    evaluator: Evaluator, state: State, outages: Sequence[Outage], q_limits: bool
) -> Iterator[tuple[Flows, bool]]:
    """pandapower's solution after each outage, and whether its voltages agree with rpd's own."""
    model = evaluator.model
    for done, outage in enumerate(outages):
        progress.report("Confirming with pandapower", done, len(outages))
        point = state.after([outage])
        ours = evaluator.fast.solve(point, q_limits=q_limits, retry=True)
        _, theirs = evaluator.reference.solve_one(
            point, q_limits=q_limits, once=not ours.converged[0]
        )
        voltages = ours.bus_vm(model), theirs.bus_vm(model)
        yield theirs, np.allclose(*voltages, rtol=0, atol=TOLERANCE_PU, equal_nan=True)
