"""A dispatch's part in the secure search: its steps, and its ranking of what they find.

The program first decides, on linearised limits, which outages can be secured. In a small network,
the method's whole search then finds the best settings for those. A swarm has only that second step.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Bools, Floats
from rpd.core.clock import Stopped
from rpd.errors import counted, listed
from rpd.flow.limits import TOLERANCE_PU
from rpd.optimize.runs import best_run
from rpd.optimize.search import Solution
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.nlp.model_search import search_on_model
from rpd.reactive.nlp.program import LARGE_NODES, NonlinearProgram
from rpd.reactive.problem import DispatchProblem
from rpd.security.findings import harmed
from rpd.security.relaxation import Priorities
from rpd.security.requirement import Requirement
from rpd.security.search import MINOR_PRICE, MOST_ROUNDS, Proposal, SecureSearch

_FREE_ROUNDS = 6
"""The rounds in which taps and banks move. Later ones only settle the set-points."""
_REACH = 2
"""The steps that a tap or bank of a large network may move in a round. Rows mislead further off."""
_DAMPING = 10.0
"""The damping of the first round; each next one triples it. More settles sooner, at more loss."""
_SHORT_LIST = 10
"""So few outages are given up patiently in a large network too."""
_NODES_TRIED_ALONE = 1500
"""Divided by the network's nodes, this is how many unsecured outages are tried alone."""


class SecureDispatch:
    """Goes from the runs that ignore outages to runs that secure as many of them as it can."""

    def __init__(
        self,
        problem: DispatchProblem,
        requirement: Requirement,
        method: Method,
        plain: list[Solution],
        inherited: Bools,
    ) -> None:
        """`inherited` marks the limits that stay broken in the intact network of `problem`."""
        self._problem, self._method, self._plain = problem, method, plain
        self._inherited, self._large = inherited, problem.model.size > LARGE_NODES
        self.requirement = requirement
        """After `run`, it allows what the best settings break."""
        self.runs = plain
        self.alone: dict[int, bool] = {}
        """For the unsecured outages of which it is known, whether each can be secured alone."""
        self._rank: tuple[Any, ...] = (np.inf,)
        self._solved: dict[bytes, list[Solution]] = {best_run(plain).x.tobytes(): plain}
        """The runs of each whole search, by their best settings."""

    @property
    def _best(self) -> Floats:
        return best_run(self.runs).x

    def run(self) -> None:
        method, problem = self._method, self._problem
        by_program_alone = method.program and self._large
        with suppress(Stopped):
            patient = not by_program_alone or len(self.requirement.outages) <= _SHORT_LIST
            minor = self._inherited
            if by_program_alone:  # there, most outages take some generator past its limit
                minor = minor | problem.limits.columns_of(problem.limits.reactive)
            search = self._search(self.requirement, minor, patient=patient)
            self._offer(search, start := self._best)
            if not search.failing(start).any():
                return
            if method.keeps_start:
                self._offer(search, problem.allowed(problem.present))
            if not (patient or problem.limits.slack.units):
                search.relaxation.allow_active_overloads(problem.state(start), search.assess(start))
            if method.program:
                for settings in self._linear_rounds(search, start):
                    self._offer(search, start := settings)
            if not by_program_alone and search.failing(start).any():
                self._search_wholly(search, method.quick(), start)
            if method.program:
                self._try_again(search)
            if not by_program_alone:
                self._search_wholly(search.around(self._best), method, self._best)
            self.requirement = search.around(self._best).relaxation.requirement

    def _search(self, requirement: Requirement, minor: Bools, *, patient: bool) -> SecureSearch:
        """A new search, in which what the intact network inherits may stay after outages too."""
        none, clock = np.zeros_like(minor), self._method.clock
        priorities = Priorities(minor=minor, decisive=none, inherits=True, patient=patient)
        search = SecureSearch(self._problem, requirement, priorities, clock, self._best)
        present = search.relaxation.present
        inherited = present.broken & self._inherited[present.column]
        search.relaxation.allow(present.outage[inherited], present.column[inherited])
        return search

    def _linear_rounds(
        self, search: SecureSearch, start: Floats, most: int = MOST_ROUNDS
    ) -> Iterator[Floats]:
        """The settings of the program's rounds. These do nothing for a collapsed outage."""

        def holds_where_solved(settings: Floats) -> bool:
            return not search.relaxation.overshoot(search.assess(settings)).any()

        step = partial(self._linear_step, search)
        return search.rounds(step, start, most, until=holds_where_solved)

    def _search_wholly(self, search: SecureSearch, method: Method, start: Floats) -> None:
        for settings in search.rounds(partial(self._whole_step, search, method), start):
            self._offer(search, settings)

    def _offer(self, search: SecureSearch, settings: Floats) -> None:
        """Keep these settings unless better ones are known. The intact network comes first."""
        objective, violation = (v[0] for v in self._problem.score(settings[None], retry=True))
        found, relaxation = search.assess(settings), search.relaxation
        harm = harmed(found, relaxation.present) | (
            relaxation.dropped & relaxation.present.converged
        )
        unsecured = relaxation.unsecured(found)
        # A hasty search seldom ends without any such outage, and would lose to doing nothing.
        spoilt = (
            unsecured & ~relaxation.unsecured(relaxation.present) & relaxation.priorities.patient
        )
        rank = (
            0 if violation <= TOLERANCE_PU else violation,
            spoilt.sum(),
            unsecured.sum(),
            harm.sum(),
            np.count_nonzero(relaxation.overshoot(found)),
            objective,
        )
        if rank <= self._rank:
            scored = {"x": settings, "objective": objective, "violation": violation}
            runs = self._solved.get(settings.tobytes())
            self._rank, self.runs = rank, runs or [replace(run, **scored) for run in self._plain]

    def _linear_step(self, search: SecureSearch, settings: Floats, stage: int) -> Proposal | None:
        """One solve of the program, with the limits after outages linearised at `settings`."""
        problem, priorities = self._problem, search.relaxation.priorities
        progress.report("Securing")
        # The first linearisation is taken from afar, so it is weak evidence against a limit.
        from_afar = search.rows is None and priorities.patient
        keep_at = () if problem.outages_mislead else None
        rows = search.linearise(settings, large=self._large, keep_at=keep_at)
        size = problem.goal.size or abs(best_run(self._plain).objective)
        rows = replace(
            rows,
            price=np.where(priorities.minor[rows.column], MINOR_PRICE, rows.price),
            damping=size / problem.model.size * _DAMPING * 3.0**stage,
        )
        program = NonlinearProgram.of(problem, settings, self._method.clock, rows)
        point = relaxed = None
        if stage < _FREE_ROUNDS and problem.max_moves is None:
            relaxed = program.solve(program.narrow(*self._reach(settings)))
            point = relaxed and search_on_model(program, relaxed, rounds=1)
        if point is None or point.harm:
            point = program.solve_without_harm(np.where(problem.integer, settings, np.nan))
        if point is None and stage < MOST_ROUNDS - 1:  # more damping makes the program more convex
            return self._linear_step(search, settings, (stage + MOST_ROUNDS) // 2)
        if point is None:
            return None
        # In a small network, what only the steps keep from holding is left to the whole search.
        conclusive = (self._large or relaxed is not None) and not from_afar
        excess = program.linear_excess(relaxed or point)
        return Proposal(problem.allowed(point.settings), rows, excess, conclusive=conclusive)

    def _reach(self, settings: Floats) -> tuple[Floats, Floats]:
        """The range of each control in one round. In a large network, steps stay near."""
        problem = self._problem
        near = problem.integer & self._large
        low = np.where(near, np.maximum(np.floor(settings - _REACH), problem.low), problem.low)
        high = np.where(near, np.minimum(np.ceil(settings + _REACH), problem.high), problem.high)
        outside = near & ((settings < problem.low) | (settings > problem.high))
        return np.where(outside, settings, low), np.where(outside, settings, high)

    def _whole_step(self, search: SecureSearch, method: Method, start: Floats, _: int) -> Proposal:
        """The method's whole search, with each outage that has failed at any settings so far."""
        search.failing(start)
        enforced = search.watched & ~search.relaxation.dropped
        progress.report(f"Securing against {counted(enforced.sum(), 'outage')}")
        security = search.relaxation.requirement.only(np.flatnonzero(enforced))
        runs = method.solve(replace(self._problem, security=security), start)
        self._solved[best_run(runs).x.tobytes()] = runs
        if method.clock.expired() and best_run(runs).feasible:
            self.runs = runs  # there is no time to rank them
        return Proposal(best_run(runs).x, enforced=enforced)

    def _try_again(self, search: SecureSearch) -> None:
        """Try the mildest unsecured outages alone, and if that works, beside the secured ones."""
        relaxation, found = search.relaxation, search.assess(self._best)
        outages = np.flatnonzero(
            relaxation.unsecured(found) & found.converged & ~relaxation.dropped
        )
        mildest = np.argsort(found.total(found.excess * found.broken)[outages], kind="stable")
        tried = outages[mildest[: _NODES_TRIED_ALONE // self._problem.model.size]]
        for done, k in enumerate(tried.tolist()):
            progress.report("Trying outages alone", done, len(tried))
            if not relaxation.unsecured(search.assess(self._best))[k]:
                continue
            if (can := self._can_be_secured_alone(k)) is not None:
                self.alone[k] = can
            if can and relaxation.priorities.patient:
                trial = search.around(self._best, sparing=k)
                for settings in self._linear_rounds(trial, self._best):
                    if trial.relaxation.lost[k]:
                        break
                    self._offer(trial, settings)

    def _can_be_secured_alone(self, outage: int) -> bool | None:
        """True if a power flow confirms settings; False if the program cannot meet its limits."""
        alone = self.requirement.only(np.array([outage]))
        search = self._search(alone, self._inherited, patient=True)
        for settings in self._linear_rounds(search, self._best, _FREE_ROUNDS):
            if search.relaxation.lost[0] or search.relaxation.dropped[0]:
                return False
            intact = self._problem.score(settings[None], retry=True)[1][0] <= TOLERANCE_PU
            if intact and not search.relaxation.unsecured(search.assess(settings))[0]:
                return True
        return None


def notes_on_securing_alone(table: pd.DataFrame, unsecured: Sequence[str]) -> list[str]:
    """What the column `securable_alone` of a table of outages says, in sentences."""
    notes, can = [], table.securable_alone
    if hopeless := table.name[~can.fillna(True)].tolist():
        notes.append(f"No settings were found to secure these even alone: {listed(hopeless, 4)}.")
    if rivals := table.name[can.fillna(False)].tolist():
        notes.append(
            "These can be secured alone, but were not together with the others: "
            f"{listed(rivals, 4)}."
        )
    if can.notna().any() and (unknown := len(unsecured) - int(can.notna().sum())):
        notes.append(
            f"Whether settings can secure an outage alone is not known for {unknown:,} more. "
            "Name one by --outage to try."
        )
    return notes
