"""Which limits a secure search gives up after which outages, when it cannot keep them all."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow.branch_flows import branch_powers
from rpd.flow.limits import TOLERANCE_PU
from rpd.security.allowance import accepted_excess, allowed_excess
from rpd.security.assessment import Assessment
from rpd.security.linear_limits import LinearLimits
from rpd.security.requirement import Requirement
from rpd.security.states import State

_OPPOSED = -0.2
"""Two rows work against each other if the cosine of their slopes is below this."""
_ACTIVE_SHIFT = 1.05
"""Reactive controls are taken to change the active power of a loaded branch by less than this."""


@dataclass(frozen=True, kw_only=True)
class Priorities:
    """What a study may give up, and how. Each array has an entry for each limit."""

    minor: Bools
    """The limits that are relaxed as soon as they are not met, before the others."""
    decisive: Bools
    """The limits with which their whole outage is given up."""
    inherits: bool
    """Whether a violation that is relaxed is still kept from growing beyond its present size."""
    patient: bool
    """Whether only the worst third of the outages are relaxed in a round, which takes longer."""


class Unmet(NamedTuple):
    """Distinct pairs of an outage and a limit, and how far each is beyond what is required.

    The column -1 stands for having a solution.
    """

    outage: Ints
    column: Ints
    overshoot: Floats

    def only(self, marks: Bools | Ints) -> "Unmet":
        return Unmet(self.outage[marks], self.column[marks], self.overshoot[marks])

    def joined(self, other: "Unmet") -> "Unmet":
        """The pairs of both. One that is in both keeps its overshoot from the first."""
        outage, column = np.append(self.outage, other.outage), np.append(self.column, other.column)
        both = Unmet(outage, column, np.append(self.overshoot, other.overshoot))
        return both.only(np.unique([outage, column], axis=1, return_index=True)[1])


class Relaxation:
    """A requirement whose allowances grow as limits are given up."""

    def __init__(
        self, requirement: Requirement, priorities: Priorities, present: Assessment
    ) -> None:
        self.requirement, self.priorities, self.present = requirement, priorities, present
        self.dropped = np.zeros(len(requirement.outages), bool)
        """Marks the outages of which nothing is required any more."""
        self.lost = np.zeros(len(requirement.outages), bool)
        """Marks the outages that stay insecure, as a limit is relaxed that is not minor."""

    @property
    def given_up(self) -> Bools:
        """Marks the outages after which any limit is relaxed, if only a minor one."""
        allowed = self.requirement.allowed
        return self.dropped if allowed is None else self.dropped | (allowed.sum(axis=1) > 0)

    def overshoot(self, found: Assessment) -> Floats:
        """For each entry, how far it is beyond what is still required, or else zero."""
        allowed = accepted_excess(self.requirement.allowed_at(found.outage, found.column))
        return np.where(self.dropped[found.outage], 0, np.maximum(found.excess - allowed, 0))

    def unmet(self, found: Assessment) -> Unmet:
        """What is still required, and does not hold in `found`. A collapse counts as 1 pu."""
        overshoot, collapsed = (
            self.overshoot(found),
            np.flatnonzero(~found.converged & ~self.dropped),
        )
        ones = np.ones_like(collapsed)
        broken = Unmet(found.outage, found.column, overshoot).only(overshoot > 0)
        return broken.joined(Unmet(collapsed, -ones, ones * 1.0))

    def unsecured(self, found: Assessment) -> Bools:
        """Marks the outages that fail in `found` by more than minor limits, allowed or not."""
        return found.failing(found.broken & ~self.is_minor(found.column)) | self.dropped

    def is_minor(self, column: Ints) -> Bools:
        return self.priorities.minor[column] & (column >= 0)

    def is_cure(self, outage: Ints, column: Ints) -> Bools:
        """Marks the pairs that fail with the present settings too."""
        broken = (self.present.excess_at(outage, column) > TOLERANCE_PU) & (column >= 0)
        return broken | ~self.present.converged[outage]

    def is_in_vain(self, outage: Ints, column: Ints) -> Bools:
        """Marks the cures that can no longer make their outage secure."""
        return self.priorities.inherits & self.lost[outage] & self.is_cure(outage, column)

    def allow(self, outage: Ints, column: Ints) -> None:
        """Relax each limit after its outage: to its present excess, or else altogether."""
        self.dropped[outage[column < 0]] = True
        outage, column = outage[column >= 0], column[column >= 0]
        present = allowed_excess(self.present.excess_at(outage, column))
        inherited = present > self.requirement.allowed_at(outage, column)
        excess = np.where(inherited & self.priorities.inherits, present, np.inf)
        self.requirement = self.requirement.allowing(outage, column, excess)
        self.lost[outage[~self.priorities.minor[column]]] = True
        self.dropped[outage[self.priorities.decisive[column]]] = True

    def accepting(self, found: Assessment, sparing: int) -> "Relaxation":
        """A new relaxation of just what `found` has broken, but not after the outage `sparing`."""
        other = Relaxation(replace(self.requirement, allowed=None), self.priorities, self.present)
        other.dropped = self.dropped | ~found.converged
        accepted = (found.outage != sparing) | self.priorities.minor[found.column]
        while (entries := accepted & (other.overshoot(found) > 0)).any():
            other.allow(found.outage[entries], found.column[entries])
        return other

    def allow_active_overloads(self, state: State, found: Assessment) -> None:
        """Relax the ratings that active power alone exceeds in `found`, an assessment of `state`.

        Linearised, they would promise a cure by Mvar, and draw a program far away.
        """
        limits, model = found.limits, found.limits.voltage.model
        ratings = limits.columns_of(limits.rating)
        unmet = self.unmet(found)
        unmet = unmet.only(ratings[unmet.column] & (unmet.column >= 0))
        outages, place = np.unique(unmet.outage, return_inverse=True)
        branches = np.flatnonzero(np.isin(model.branch_rated, unmet.column - ratings.argmax()))
        highest = limits.voltage.by_node()[1][model.ends[branches]]
        per_mw = model.per_rating[branches] / np.where(model.apparent[branches, None], 1, highest)
        most = _ACTIVE_SHIFT * limits.rating.by_branch()[branches]
        hopeless = np.zeros((len(outages), len(model.rated)), bool)
        chosen = self.requirement.only(outages)
        for rows, flows in state.sweep(chosen.outages, chosen.criteria.q_limits):
            beyond = (np.abs(branch_powers(model, flows, branches).real) * per_mw).max(
                axis=2
            ) > most
            beyond[list(flows.splits)] = False
            point, branch = np.nonzero(beyond)
            hopeless[rows.start + point, model.branch_rated[branches[branch]]] = True
        self.allow(*unmet.only(hopeless[place, unmet.column - ratings.argmax()])[:2])

    def first_to_go(self, unmet: Unmet, *, only_minor: bool) -> Unmet:
        """What to relax now. The rest may hold once these are no longer pursued."""
        minor = self.is_minor(unmet.column)
        chosen = minor | self.is_in_vain(unmet.outage, unmet.column)
        if not (only_minor or (self.priorities.patient and minor.any())):
            chosen |= self._worst(unmet, ~chosen)
        return unmet.only(chosen)

    def _worst(self, unmet: Unmet, chosen: Bools) -> Bools:
        limits, patient = self.present.limits, self.priorities.patient
        cures = chosen & self.is_cure(unmet.outage, unmet.column)
        if not patient:  # it has too few rounds to leave the worst of the others waiting
            least = max(
                unmet.overshoot[cures].max(initial=0), unmet.overshoot[chosen].max(initial=0) / 2
            )
            chosen = cures | (chosen & (unmet.overshoot > least))
        elif cures.any():
            chosen = cures
        overloads = chosen & limits.columns_of(limits.rating)[unmet.column] & (unmet.column >= 0)
        if patient and overloads.any():
            chosen = overloads
        worst = np.zeros(len(limits.names) + 1)
        np.maximum.at(worst, unmet.column[chosen], unmet.overshoot[chosen])
        chosen = chosen & (unmet.overshoot >= worst[unmet.column] / 2)
        if not patient:
            return chosen
        total = np.bincount(unmet.outage, unmet.overshoot * chosen)
        count = math.ceil(np.count_nonzero(total) / 3)
        return chosen & np.isin(unmet.outage, np.argsort(-total, kind="stable")[:count])

    def rival_cures(self, binding: LinearLimits, victims: LinearLimits, spans: Floats) -> Ints:
        """The pairs of outage and limit, among `binding`, whose cure works against `victims`."""
        pairs = binding.outage, binding.column
        cures = binding.only(self.is_cure(*pairs) & ~self.is_in_vain(*pairs))
        first, second = (rows.slopes @ sparse.diags_array(spans) for rows in (cures, victims))
        lengths = (np.sqrt(slopes.power(2).sum(axis=1)) for slopes in (first, second))
        rivals = cures.only(
            ((first @ second.T).toarray() < _OPPOSED * np.outer(*lengths)).any(axis=1)
        )
        if self.priorities.patient and rivals.most.size:
            present = self.present
            needs = present.total(present.excess * present.broken)
            needs[~present.converged] = np.inf
            rivals = rivals.only(rivals.outage == rivals.outage[needs[rivals.outage].argmax()])
        return np.unique([rivals.outage, rivals.column], axis=1)
