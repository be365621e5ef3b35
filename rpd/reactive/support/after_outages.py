"""Reactive support's part in the secure search: its steps, and the plans that it makes on them."""

import math
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.flow.limits import TOLERANCE_PU
from rpd.reactive.nlp.program import LocalOptimum
from rpd.reactive.support.collapsed import edge_of_collapse
from rpd.reactive.support.program import SupportProgram
from rpd.reactive.support.search import SETTLING_ROUNDS, SupportSearch
from rpd.security.linear_limits import NEARLY_PU, LinearLimits
from rpd.security.relaxation import Priorities
from rpd.security.search import MARGIN_PU, MOST_ROUNDS, Proposal, SecureSearch

MVAR_PER_MVA = 10
"""The most that is spent on an overload after an outage, at the margin, for each MVA of relief."""
_FEW_NODES = 20
"""Up to here, overloads are cured at any price, and planning goes on while it gains."""
_PLANNED_ROUNDS = 3
"""How often a plan is made again on new linearisations, in a network with more nodes."""
_LARGE_ROUNDS = 5
"""How often the relaxation of a large network is solved on new linearisations."""
_SAME_COST = 2e-3
_FALSE_PU = 0.02
"""A row that nearly secure settings miss by more was taken beyond the nose of a voltage curve."""
_MOST_ROWS = 300
"""The new rows of a round in a large network. Each is dense, and slows every iteration."""
_DAMPING = 0.01
"""The weight of squared moves away from a linearisation. Settling raises it tenfold a round."""


class SecureSupportSearch(SupportSearch):
    """Plans banks for the intact network first, and then for the limits after outages too."""

    secure: SecureSearch

    def _finish(self, program: SupportProgram, relaxed: LocalOptimum) -> None:
        self._plan(program, relaxed, 0)
        progress.report("Screening")
        self._few = self.problem.model.size <= _FEW_NODES
        self._plans: list[Floats] = []
        """The rows that bind at any of these are kept, or the search would fall back to it."""
        self._collapses: list[LinearLimits] = []
        self._nearly_secure: Floats | None = None
        limits = self.problem.limits
        priorities = Priorities(
            minor=limits.columns_of(limits.rating) & (not self._few),
            decisive=limits.columns_of(limits.voltage),  # half of a cure would be spent in vain
            inherits=False,
            patient=True,
        )
        requirement = replace(self.problem.security, outages=tuple(self._outages))
        margin = MARGIN_PU if self._large else 10 * TOLERANCE_PU
        self.secure = SecureSearch(
            self.problem, requirement, priorities, self._clock, self._at, margin
        )
        found = self.secure.assess(self._at)
        self.secure.relaxation.allow_active_overloads(self.problem.state(self._at), found)
        self._rescore()
        if self._rank == (0, 0):
            return
        # Sites and steps are not worth choosing until the linearised limits are nearly right.
        if not self._is_nearly_secure(self._at):
            self._secure_relaxation()
        self._plan_in_rounds(0, patient=False)
        if self._effort and not self._is_done:
            self._plan_in_rounds(self._effort // 2, patient=self._few)

    @property
    def _is_done(self) -> bool:
        return self._rank == (0, 0) or (self._large and self.meets_all)

    def _is_nearly_secure(self, settings: Floats) -> bool:
        if nearly := self.secure.violation(settings) < NEARLY_PU:
            self._nearly_secure = settings
        return nearly

    def _secure_relaxation(self) -> None:
        """Decide, with banks of any size at any site, which limits after outages can be kept."""
        most, nearly = _LARGE_ROUNDS if self._large else MOST_ROUNDS, self._is_nearly_secure
        for settings in self.secure.rounds(self._relaxed_step, self._at, most, until=nearly):
            self._at = settings
        self._rescore()

    def _relaxed_step(self, settings: Floats, _: int) -> Proposal | None:
        progress.report("Securing")
        from_afar, rows = self.secure.rows is None, self._rows(_DAMPING)
        program = self._program(self._with_cheap_overloads(rows))
        if (relaxed := self._relax(program)) is None:
            return None
        self.relaxed = relaxed
        excess = program.linear_excess(relaxed)
        # Rows mostly overstate what banks can do. Where they are missed, the optimum has huge ones.
        if self._large and self.secure.missed(excess).any():
            return Proposal(settings, rows, excess, predicts=True)
        return Proposal(program.on_steps(relaxed), rows, excess, conclusive=not from_afar)

    def _rows(self, damping: float) -> LinearLimits:
        """The limits after outages, linearised at the last settings."""
        secure, relaxation, rescued = self.secure, self.secure.relaxation, []
        self._aim_higher()
        collapsed = ~secure.assess(self._at).converged & ~relaxation.dropped
        for outage in np.flatnonzero(collapsed).tolist():
            self._clock.check()
            alone = replace(self.problem, security=relaxation.requirement.only(np.array([outage])))
            edge = edge_of_collapse(self.problem, self._sites, self._outages[outage], self._at)
            if edge is None:
                relaxation.dropped[outage] = True
                continue
            # The outage has limits to linearise where more support has just given it a solution.
            rescued.append(alone.linearised(edge.settings, self._clock, None).after(outage))
            self._collapses.append(edge.rows.after(outage))
        assert self.relaxed is not None
        rows = secure.linearise(
            self._at,
            large=self._large,
            most_rows=_MOST_ROWS if self._large else None,
            keep_broken=self._few,  # with more nodes, so many dense rows slow the program
            keep_at=[self.relaxed.settings, *self._plans],
            added=rescued,
        )
        if self._nearly_secure is not None:
            voltages = self.problem.limits.columns_of(self.problem.limits.voltage)[rows.column]
            rows = rows.only(~voltages | (rows.excess(self._nearly_secure) < _FALSE_PU))
        rows = reduce(LinearLimits.joined, self._collapses, rows)
        return replace(rows.only(~relaxation.dropped[rows.outage]), damping=damping)

    def _with_cheap_overloads(self, rows: LinearLimits) -> LinearLimits:
        """The rows with a price on overloads at which they are left, not chased by huge banks."""
        model, minor = self.problem.model, self.secure.relaxation.priorities.minor
        if not minor.any():
            return rows
        per_rating = np.zeros(len(model.rated) + 1)
        np.maximum.at(per_rating, model.branch_rated, model.per_rating.max(axis=1))
        price = np.full(len(minor) + 1, np.inf)
        price[:-1][minor] = MVAR_PER_MVA * model.base_mva / self._sites.unit_mvar / per_rating[:-1]
        return replace(rows, price=np.minimum(rows.price, price[rows.column]))

    def _plan_in_rounds(self, effort: int, *, patient: bool) -> None:
        first = len(self._plans)
        for _ in range(MOST_ROUNDS if patient else _PLANNED_ROUNDS):
            before, point = self._rank, self._plan_again(effort)
            if point is None or any(np.array_equal(self._at, p) for p in self._plans[first:]):
                return
            self._plans.append(self._at)
            # Linearised limits mostly let more pass than true ones, so no secure plan costs less.
            hoped = 0.0, self._sites.cost(self._at) * (1 + _SAME_COST)
            if self._rank > hoped:
                self._settle(point)
            if self._is_done:
                return
            gained = self._rank < before
            if patient and gained and self.meets_all:
                continue  # a linearisation from afar may have hidden a cheaper plan nearby
            stalled = not gained and (point.breach > 0 or (self.meets_all and not patient))
            if self._rank <= hoped or stalled:
                return

    def _plan_again(self, effort: int) -> LocalOptimum | None:
        """The best plan under the limits as linearised at the last settings."""
        relaxed = self._relax(program := self._program(self._rows(_DAMPING)))
        if relaxed is not None and self.secure.missed(program.linear_excess(relaxed)).any():
            self._secure_relaxation()
            relaxed = self._relax(program := self._program(self._rows(_DAMPING)))
        if relaxed is None:
            return None
        self.relaxed = relaxed
        return self._plan(program, relaxed, effort)

    def _settle(self, plan: LocalOptimum) -> None:
        """Keep the plan's taps and sites, and move the rest ever less until the limits hold."""
        last, step = math.inf, partial(self._settling_step, plan.breach)
        for done, settings in enumerate(self.secure.rounds(step, self._at), 1):
            left = self.secure.violation(settings)
            if done >= SETTLING_ROUNDS and left > last / 2:
                return
            last = left

    def _settling_step(self, breach: float, settings: Floats, stage: int) -> Proposal | None:
        """A plan near `settings`, unless its program would break limits by more than `breach`."""
        problem, sites = self.problem, self._sites
        low, high = (
            np.where(problem.integer, settings, end) for end in (problem.low, problem.high)
        )
        if sites.step:
            low[sites.banks] = settings[sites.banks]
        program = self._program(self._rows(_DAMPING * 10.0 ** min(stage + 1, SETTLING_ROUNDS)))
        built, same_sites = settings[sites.banks] > 0, high.copy()
        same_sites[sites.banks] *= built
        may_add_sites = built.sum() < (sites.count or math.inf)
        for most in (same_sites, high) if may_add_sites else (same_sites,):
            relaxed = program.within(low, most)
            if relaxed is not None and relaxed.breach <= breach + TOLERANCE_PU:
                planned = self._plan(program, relaxed, 0, (low, most))
                return Proposal(self._at) if planned else None
        return None
