"""Secure dispatch: optimise, screen, add the violated outages, and repeat.

A limit that an outage breaks whatever the settings is given up, for that outage alone. If it is
broken at the present settings too, it is first only kept from getting worse.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from rpd.core import progress
from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.clock import Clock, Stopped
from rpd.errors import counted, listed
from rpd.flow.limits import TOLERANCE_PU
from rpd.optimize.runs import best_run
from rpd.optimize.search import Solution
from rpd.reactive.dispatch.alone import securable_alone
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.nlp.cuts import outage_cuts
from rpd.reactive.nlp.model_search import search_on_model
from rpd.reactive.nlp.program import LARGE_NODES, NonlinearProgram
from rpd.reactive.problem import DispatchProblem
from rpd.security.outage_list import NamedOutage

_SECOND_CHANCES = 5
"""Outages that were given up, and are tried again one by one. Each costs a whole search."""
_NEAR_MISS_PU = 0.005
"""After a damped start, only an outage that is this near to its limits gets a second chance."""
_FREE_ROUNDS, _MOST_ROUNDS = 4, 12
"""In a large network: rounds in which the steps move, and all rounds. Each screens every outage."""
_BACK_OFF_PU = 2e-4
"""How far inside its limit a cut aims there. More ends sooner, and costs more loss."""
_REACTIVE_PRICE = 3.0
"""Of a generator past its limit after an outage, there. More buys reserve with more loss."""
_DAMPING = 10.0
"""Of the first round, which each next one triples. More settles sooner, further from the best."""
_NEGLIGIBLE = 1e-2
"""The share of a cut's largest slope below which a slope is dropped. More is quick, but rough."""
_SHORT_LIST = 10
"""Of so few outages, each that can be secured alone gets a search with only the secured ones."""
_NODES_TRIED_ALONE = 1500
"""Over the network's nodes, it is the number of unsecured outages that are tried alone."""


@dataclass(frozen=True)
class Secured:
    runs: list[Solution]
    alone: dict[str, bool] = field(default_factory=dict)
    """By the name of an outage that was given up, whether it can be secured alone, if known."""


def secure_runs(
    problem: DispatchProblem, method: Method, outages: Sequence[NamedOutage], runs: list[Solution]
) -> Secured:
    """From the `runs` that ignore outages, to runs that keep the limits after as many as can be."""
    named = outages
    if not best_run(runs).feasible or not named:
        return Secured(runs)
    every, plain = replace(problem, outages=tuple(one.outage for one in named)), runs
    alone: dict[int, bool] = {}
    with suppress(Stopped):
        runs = _secure(every, method, plain)
        tries = _NODES_TRIED_ALONE // problem.model.size if method.program else 0
        if not tries or method.clock.expired():
            return Secured(runs)
        settings = best_run(runs).x
        left = every.after_outages(settings, retry=True)
        worst = np.argsort(-left, kind="stable")[: min(tries, np.count_nonzero(left))]
        for done, k in enumerate(worst.tolist()):
            progress.report("Trying outages alone", done, len(worst))
            can = securable_alone(every.with_outages(np.array([k])), settings, method)
            if can is not None:
                alone[k] = can
        hopeless = [k for k, can in alone.items() if not can]
        if hopeless and any(alone.values()):
            # What was spent on the other limits of those may be what keeps the rest insecure.
            rest = np.setdiff1d(np.arange(len(named)), hopeless)
            runs, left = _if_more_secure(every, rest, method, plain, runs, left)
        if len(named) <= _SHORT_LIST:
            # A compromise between rivals may secure none of them. The mildest goes first.
            for k in np.argsort(every.after_outages(best_run(plain).x, retry=True)).tolist():
                if left[k] and alone.get(k):
                    chosen = np.union1d(np.flatnonzero(left == 0), [k])
                    runs, left = _if_more_secure(every, chosen, method, plain, runs, left)
    return Secured(runs, {named[k].name: can for k, can in alone.items()})


def _if_more_secure(
    every: DispatchProblem,
    chosen: Ints,
    method: Method,
    plain: list[Solution],
    runs: list[Solution],
    left: Floats,
) -> tuple[list[Solution], Floats]:
    """A search for the `chosen` outages alone, with what it leaves violated after each of all;
    or `runs` and `left`, unless it secures more and loses no power flow."""
    trial = _secure(every.with_outages(chosen), method, plain)
    after = every.after_outages(best_run(trial).x, retry=True)
    fewer = np.count_nonzero(after) < np.count_nonzero(left)
    if fewer and not (np.isinf(after) & np.isfinite(left)).any():
        return trial, after
    return runs, left


def _secure(problem: DispatchProblem, method: Method, plain: list[Solution]) -> list[Solution]:
    security = _Security(problem, method.clock)
    if method.program and problem.model.size > LARGE_NODES:
        return [_secure_large(security, best_run(plain))]
    return _secure_small(security, method, plain)


class _Security:
    """The outages, and the room that each limit has been given after each."""

    def __init__(self, problem: DispatchProblem, clock: Clock) -> None:
        self._problem, self.clock = problem, clock
        self.room = sparse.csr_array((len(problem.outages), len(problem.outage_limits.names)))
        self.at_present = self.broken(problem.present)[0]

    def problem(self, enforced: Bools | None = None) -> DispatchProblem:
        every = replace(self._problem, outage_room=self.room)
        return every if enforced is None else every.with_outages(np.flatnonzero(enforced))

    def broken(self, settings: Floats) -> tuple[sparse.csr_array, Bools, int]:
        """By outage and limit, the excess over its room; the outages without a solution; and the
        number that have none or break a voltage limit or a rating, whatever their room."""
        parts, diverged, violated, limits = [], [], 0, self._problem.outage_limits
        graded = ~np.isin(limits.names, limits.reactive.names)
        for first, flows, excess in self._problem.outage_excess(settings, retry=True):
            self.clock.check()
            violated += ((excess > TOLERANCE_PU) & graded).any(axis=1).sum()
            excess -= self.room[first : first + len(excess)].toarray()
            parts.append(sparse.csr_array(np.where(excess > TOLERANCE_PU / 10, excess, 0)))
            diverged.append(~flows.converged)
        unsolved = np.concatenate(diverged)
        return sparse.vstack(parts, format="csr"), unsolved, int(violated + unsolved.sum())

    def inheritable(self, broken: sparse.csr_array) -> sparse.csr_array:
        """Of these, the limits that are broken at present too, and have no room yet."""
        also_now = broken * (self.at_present > 0)
        return sparse.csr_array(also_now - also_now * (self.room > 0))

    def give_up(self, broken: sparse.csr_array) -> None:
        """Give these limits the room that they take at present, or if they have it, any room."""
        entries = sparse.coo_array(broken)
        entries.eliminate_zeros()
        if entries.nnz:
            now, had = (m[entries.row, entries.col] for m in (self.at_present, self.room))
            entries.data = np.where((had == 0) & (now > 0), now + TOLERANCE_PU / 2, np.inf)
            self.room = sparse.csr_array(self.room + entries)


def _secure_small(security: _Security, method: Method, plain: list[Solution]) -> list[Solution]:
    """A whole search for each set of outages."""
    clock, quick, runs = security.clock, method.quick(), plain
    broken, diverged, _ = security.broken(best_run(runs).x)
    enforced, unsolvable = np.zeros((2, len(diverged)), bool)

    def excess() -> Floats:
        return np.where(diverged & ~unsolvable, np.inf, broken.sum(axis=1))

    def enforce(solver: Method, start: list[Solution]) -> list[Solution]:
        """Add outages as they are violated, until none is new."""
        nonlocal broken, diverged
        while True:
            enforced[excess() > 0] = True
            kept = enforced & ~unsolvable
            progress.report(f"Securing against {kept.sum()} outages")
            start = solver.solve(security.problem(kept), best_run(start).x) if kept.any() else plain
            if clock.expired():
                return start
            broken, diverged, _ = security.broken(best_run(start).x)
            if not excess()[~enforced].any():
                return start

    with suppress(Stopped):
        given_up: list[int] = []
        damped_start = method.program and security.problem().outages_mislead
        if damped_start:
            # From afar, the kinks of reactive limits mislead a search into giving up too much.
            enforced[excess() > 0] = True
            runs = [_secure_large(security, best_run(plain))]
            security.room = sparse.csr_array(security.room.shape)
            broken, diverged, _ = security.broken(runs[0].x)
            left = excess()
            given_up = [k for k in np.argsort(-left, kind="stable") if 0 < left[k] < _NEAR_MISS_PU]
            unsolvable |= diverged
            security.give_up(broken)
        runs = enforce(quick, runs)
        while (after := excess()).any() and not clock.expired():
            # They cannot all be kept. The worst go first, since they distort the rest.
            count = max(math.ceil(np.count_nonzero(after) / 3), np.isinf(after).sum())
            worst = np.isin(np.arange(len(after)), np.argsort(-after, kind="stable")[:count])
            unsolvable |= worst & diverged
            security.give_up(_main_breaches(broken) * worst[:, None])
            given_up += [k for k in np.argsort(-after) if worst[k] and k not in given_up]
            runs = enforce(quick, runs)

        # Those given up last may have conflicted only with outages that were given up too.
        for k in given_up[::-1][:_SECOND_CHANCES] if len(given_up) > 1 or damped_start else ():
            room, others = security.room, np.arange(len(enforced)) != k
            security.room = sparse.csr_array(sparse.diags_array(others * 1.0).tocsr() @ room)
            trial = enforce(quick, runs)
            clock.check()
            if best_run(trial).feasible and not excess().any():
                runs = trial
            else:
                security.room = room
        thorough = enforce(method, runs)
        if best_run(thorough).feasible and not excess().any():
            runs = thorough
    return runs


def _main_breaches(broken: sparse.csr_array) -> sparse.csr_array:
    """Of each row, those at least half as large as its worst, which may cause the rest."""
    worst = np.repeat(broken.max(axis=1).toarray().ravel(), np.diff(broken.indptr))
    main = broken.copy()
    main.data[broken.data < worst / 2] = 0
    return main


def _secure_large(security: _Security, run: Solution) -> Solution:
    """One solve for each linearisation. A limit whose cut the solve cannot meet is given up."""
    clock, limits = security.clock, security.problem().outage_limits
    intact = replace(security.problem(), outages=())
    reactive = np.isin(limits.names, limits.reactive.names)
    settings, found, unmet = run.x, [], np.zeros(len(reactive), bool)
    cuts = None
    with suppress(Stopped):
        for done in range(_MOST_ROUNDS + 1):
            progress.report("Securing", done, _MOST_ROUNDS)
            broken, _, violated = security.broken(settings)
            objective, violation = (v[0] for v in intact.score(settings[None], retry=True))
            found.append(((violation, violated, broken.nnz, objective), settings))
            if done == _MOST_ROUNDS or not (violation or broken.nnz):
                break
            if intact.q_limits:  # the worst outages may be hopeless, where the rest are not
                broken = _main_breaches(broken.T.tocsr()).T.tocsr()
            # What is broken at present goes first, as chasing it may be what breaks the rest.
            inheritable = security.inheritable(broken * (unmet & ~reactive))
            if inheritable.count_nonzero():
                security.give_up(inheritable + broken * (unmet & reactive))
            else:
                security.give_up(broken * unmet)

            cuts = outage_cuts(security.problem(), settings, clock, _NEGLIGIBLE, cuts)
            price = np.where(reactive[cuts.column], _REACTIVE_PRICE, cuts.price)
            damping = (
                (intact.goal.size or abs(objective)) / intact.model.size * _DAMPING * 3.0**done
            )
            aimed = replace(cuts, most=cuts.most - _BACK_OFF_PU, price=price, damping=damping)
            program = NonlinearProgram.of(intact, settings, clock, aimed)
            if done < _FREE_ROUNDS and intact.max_moves is None:
                relaxed = program.solve(np.full(len(settings), np.nan))
                point = relaxed and search_on_model(program, relaxed, rounds=1)
            else:
                point = program.solve(np.where(intact.integer, settings, np.nan))
            if point is None:
                break
            settings = intact.allowed(point.settings)
            unmet[:] = False
            unmet[cuts.column[cuts.slopes @ settings > cuts.most]] = True
    if not found:
        return run
    (violation, *_, objective), settings = min(found, key=lambda one: one[0])
    evaluations = run.evaluations + len(found)
    return replace(
        run, x=settings, objective=objective, violation=violation, evaluations=evaluations
    )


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
            f"For {counted(unknown, 'more outage')}, it is not known whether settings can secure "
            "it alone. Name it by --outage to try."
        )
    return notes
