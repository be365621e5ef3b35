"""The search for secure settings: assess, linearise, solve, relax.

A study gives the step that solves its own program, and its priorities. A limit that the step cannot
keep after an outage is relaxed for that outage, so that it does not stand in the way of the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.core.clock import Clock
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.points import INTACT
from rpd.security.assessment import Assessment
from rpd.security.linear_limits import (
    NEARLY_PU,
    LinearLimits,
    assess_near,
    linearise,
    still_binding,
    worth_linearising,
)
from rpd.security.relaxation import Priorities, Relaxation, Unmet
from rpd.security.requirement import ControlledNetwork, Requirement

MINOR_PRICE = 3.0
"""What a program pays per unit of a violation that must not stand in the way of other limits."""
MOST_ROUNDS = 12
MARGIN_PU = 2e-4
"""How far inside its limit a row aims by default. More ends sooner, further from the optimum."""
_REMEMBERED = 8  # assessments; each of a large network takes megabytes


@dataclass(frozen=True)
class Proposal:
    """What one step has found."""

    settings: Floats
    """Where the search goes on."""
    rows: LinearLimits | None = None
    excess: Floats | None = None
    """How far the program's optimum is beyond each of `rows`. A row that it misses is relaxed, if
    a power flow at `settings` finds that limit broken too."""
    predicts: bool = False
    """Whether such a row needs no power flow, as the step has stayed where it began."""
    conclusive: bool = True
    """Whether the step was free enough for more than minor limits to be relaxed on its word."""
    enforced: Bools | None = None
    """For a step without rows, the outages whose true limits it was held to."""


Step = Callable[[Floats, int], Proposal | None]
"""Solves a study's program from these settings. The number counts the rounds that have not ended
the search, so that the step can move ever less."""


class SecureSearch:
    """The state of one search: what it has assessed, linearised and given up."""

    def __init__(
        self,
        network: ControlledNetwork,
        requirement: Requirement,
        priorities: Priorities,
        clock: Clock,
        start: Floats,
        margin_pu: float = MARGIN_PU,
    ) -> None:
        """`start` stands in for the present settings if those have no power flow."""
        self.network, self._clock, self._margin_pu = network, clock, margin_pu
        present = network.fast.effects.present
        if not (state := network.state(present)).flows.converged[0]:
            state = network.state(present := start)
        self._assessed = {present.tobytes(): assess_near(state, requirement, clock)}
        self.relaxation = Relaxation(requirement, priorities, self._assessed[present.tobytes()])
        self.watched = np.zeros(len(requirement.outages), bool)
        """Marks the outages that have failed at any settings tried."""
        self.rows: LinearLimits | None = None
        """The last linearisation."""
        self._linearised = requirement
        """The requirement as it stood at the last linearisation."""
        self._active = np.empty((2, 0), np.int64)
        """The outages and columns of the limits that stay linearised."""

    def rounds(
        self,
        step: Step,
        settings: Floats,
        most: int = MOST_ROUNDS,
        *,
        until: Callable[[Floats], bool] | None = None,
    ) -> Iterator[Floats]:
        """The settings after each round, until all that is still required holds, or `until`."""
        stage = 0
        while stage < most and (proposal := step(settings, stage)) is not None:
            stuck = stage > 0 and np.allclose(proposal.settings, settings, 0, TOLERANCE_PU)
            settings, relaxed = proposal.settings, self._relax(proposal)
            yield settings
            done = not self.failing(settings).any() or (until is not None and until(settings))
            if not relaxed and (stuck or done):
                return
            stage = 0 if relaxed and self.relaxation.priorities.patient else stage + 1

    def around(self, settings: Floats, sparing: int = -1) -> "SecureSearch":
        """A new search that allows just what these settings break, but not after `sparing`."""
        other = copy(self)
        other.relaxation = self.relaxation.accepting(self.assess(settings), sparing)
        other._assessed = dict(self._assessed)
        return other

    def assess(self, settings: Floats) -> Assessment:
        """All outages at these settings. One that is dropped stands there as no outage."""
        if (key := settings.tobytes()) not in self._assessed:
            requirement = self.relaxation.requirement
            each = zip(requirement.outages, self.relaxation.dropped, strict=True)
            kept = replace(requirement, outages=tuple(INTACT if gone else o for o, gone in each))
            if len(self._assessed) == _REMEMBERED:
                del self._assessed[next(iter(self._assessed))]
            self._assessed[key] = assess_near(self.network.state(settings), kept, self._clock)
        return self._assessed[key]

    def failing(self, settings: Floats) -> Bools:
        """Marks the outages after which what is still required does not hold."""
        found = self.assess(settings)
        failing = found.failing(self.relaxation.overshoot(found) > 0) & ~self.relaxation.dropped
        self.watched |= failing
        return failing

    def violation(self, settings: Floats) -> float:
        """The sum of all overshoots, and one for each outage that still needs a solution."""
        found, failing = self.assess(settings), self.failing(settings)
        return float(self.relaxation.overshoot(found).sum() + (failing & ~found.converged).sum())

    def linearise(
        self,
        settings: Floats,
        *,
        large: bool,
        most_rows: int | None = None,
        keep_broken: bool = True,
        keep_at: Sequence[Floats] | None = None,
        added: Sequence[LinearLimits] = (),
    ) -> LinearLimits:
        """The rows for a step from `settings`, with any that the study has `added`.

        `most_rows` keeps to so many of the limits that bind or are broken.
        With `keep_broken`, a limit that was once broken is linearised again in every round.
        With `keep_at`, earlier rows stay if they bind at `settings` or at any of these points.
        """
        network, relaxation, state = self.network, self.relaxation, self.network.state(settings)
        requirement, dropped = relaxation.requirement, relaxation.dropped
        found = self.assess(settings)
        self.failing(settings)  # these are watched from now on
        watched = (self.watched & ~dropped)[found.outage]
        found = replace(found, excess=np.where(watched, found.excess, -np.inf))
        entries = worth_linearising(network, requirement, state, found)
        if most_rows is not None:
            entries = entries[found.excess[entries] > -NEARLY_PU][:most_rows]
        pairs = np.array([found.outage[entries], found.column[entries]])
        if keep_broken:
            broken = (relaxation.overshoot(found) > 0) & ~relaxation.priorities.minor[found.column]
            self._active = np.hstack([self._active, pairs[:, broken[entries]]])
        outage, column = pairs = np.hstack([pairs, self._active])
        required = np.isfinite(requirement.allowed_at(outage, column)) & ~dropped[outage]
        pairs = pairs[:, required & found.converged[outage]]
        rows = linearise(network, requirement, settings, pairs, self._clock, large)
        rows = reduce(LinearLimits.joined, added, rows)
        if keep_at is not None and (earlier := self.rows) is not None:
            then = self._linearised.allowed_at(earlier.outage, earlier.column)
            now = requirement.allowed_at(earlier.outage, earlier.column)
            earlier = earlier.only((then == now) & ~dropped[earlier.outage])
            rows = rows.joined(still_binding(earlier, requirement, state, settings, keep_at))
            keys = np.column_stack([rows.outage, rows.column, rows.most.round(9)])
            rows = rows.only(np.sort(np.unique(keys, axis=0, return_index=True)[1]))
        self.rows, self._linearised = rows, requirement
        price = np.where(relaxation.is_in_vain(rows.outage, rows.column), MINOR_PRICE, rows.price)
        return replace(rows, most=rows.most - self._margin_pu, price=price)

    def missed(self, excess: Floats) -> Bools:
        """Marks the rows whose limits a program's optimum does not keep, by their excess."""
        return excess > self._margin_pu + TOLERANCE_PU

    def _relax(self, proposal: Proposal) -> bool:
        """Relax what the step could not keep, the worst first. Says whether anything was."""
        relaxation, rows, excess = self.relaxation, proposal.rows, proposal.excess
        unmet = relaxation.unmet(self.assess(proposal.settings))
        if rows is not None and excess is not None:
            missed = rows.only(self.missed(excess))
            unmet = _also_missed(unmet, missed, excess[self.missed(excess)], proposal)
        elif proposal.enforced is None or not proposal.enforced[unmet.outage].all():
            return False  # the step has not tried them all
        chosen = relaxation.first_to_go(unmet, only_minor=not proposal.conclusive)
        # A limit that holds at present is not given up for the sake of a cure.
        cures = relaxation.is_cure(chosen.outage, chosen.column)
        harm = ~cures & ~relaxation.is_minor(chosen.column)
        if harm.any() and rows is not None and excess is not None:
            victims = missed.only(np.isin(missed.column, chosen.column[harm]))
            binding = rows.only(excess > -NEARLY_PU)
            if (rivals := relaxation.rival_cures(binding, victims, self.network.spans)).size:
                relaxation.allow(*rivals)
                chosen = chosen.only(~harm)
        relaxation.allow(chosen.outage, chosen.column)
        return bool(chosen.outage.size or harm.any())


def _also_missed(unmet: Unmet, missed: LinearLimits, excess: Floats, proposal: Proposal) -> Unmet:
    """What is unmet at a proposal's settings, and is missed by its program too.

    Only a limit's worst outages have rows. Where those are missed, they speak for its others.
    """
    tried = np.isin(unmet.column, missed.column)
    unmet = unmet.only(np.where(unmet.column < 0, np.isin(unmet.outage, missed.outage), tried))
    if not proposal.predicts:
        return unmet
    relief = np.full(missed.column.max(initial=0) + 2, np.inf)
    np.minimum.at(relief, missed.column, (missed.excess(proposal.settings) - excess).clip(0))
    left = unmet.overshoot - np.where(unmet.column < 0, 0, relief[unmet.column])
    others = unmet._replace(overshoot=left).only(left > 0)
    return Unmet(missed.outage, missed.column, excess).joined(others)
