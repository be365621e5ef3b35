"""What a study requires of its settings after outages."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from rpd.core.arrays import Floats, Ints
from rpd.flow.fast import FastEngine
from rpd.flow.limits import Limits
from rpd.flow.model import Flows
from rpd.flow.points import Outage
from rpd.security.criteria import Criteria
from rpd.security.states import State


@dataclass(frozen=True)
class Requirement:
    """The criteria must hold after each of the outages, but for what is allowed there."""

    criteria: Criteria
    outages: tuple[Outage, ...] = ()
    allowed: sparse.csr_array | None = None
    """By outage and limit, the excess that may stay. It is infinite where a limit is given up."""

    def only(self, rows: Ints) -> "Requirement":
        """The requirement for only these of the outages."""
        allowed = None if self.allowed is None else self.allowed[rows]
        return Requirement(self.criteria, tuple(self.outages[k] for k in rows), allowed)

    def allowed_at(self, outage: Ints, column: Ints) -> Floats:
        """The excess that is allowed for each pair of an outage and a limit."""
        if self.allowed is None or not outage.size:
            return np.zeros(len(outage))
        return np.asarray(self.allowed[outage, column])

    def allowing(self, outage: Ints, column: Ints, excess: Floats) -> "Requirement":
        """The requirement with at least this excess allowed for each of these distinct pairs."""
        shape = len(self.outages), len(self.criteria.limits.names)
        added = sparse.csr_array((excess, (outage, column)), shape)
        return replace(self, allowed=added if self.allowed is None else self.allowed.maximum(added))

    def excesses(
        self, state: State, *, retry: bool = True
    ) -> Iterator[tuple[slice, Flows, Floats]]:
        """For each batch of outages: its rows, its flows, and the excess beyond what is allowed."""
        for rows, flows in state.sweep(self.outages, self.criteria.q_limits, retry=retry):
            excess = self.criteria.limits.excess(flows)
            if self.allowed is not None:
                excess -= self.allowed[rows].toarray()
            yield rows, flows, excess

    def violations(self, state: State, *, retry: bool = True) -> Floats:
        """For each outage, the sum of those excesses; infinite if it has no solution."""
        parts = [
            np.where(flows.converged, self.criteria.limits.total(excess), np.inf)
            for _, flows, excess in self.excesses(state, retry=retry)
        ]
        return np.concatenate([[], *parts])


class ControlledNetwork(Protocol):
    """A study's problem, as far as this layer needs it."""

    @property
    def fast(self) -> FastEngine: ...

    @property
    def limits(self) -> Limits:
        """Those of the intact network."""

    @property
    def spans(self) -> Floats:
        """How far each control may usually move."""

    def state(self, settings: Floats) -> State:
        """The intact network at one row of settings."""
