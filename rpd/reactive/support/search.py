"""The search for the cheapest banks. What none can keep is given up, so that the rest is kept."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Bools, Floats
from rpd.core.clock import Clock, Stopped
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.points import Outage
from rpd.reactive.leave_alone import leave_alone
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.program import LARGE_NODES, LocalOptimum
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.support.least_violation import has_flow, least_violation
from rpd.reactive.support.margin import LoadedPoint, max_load_factor
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.program import SupportProgram
from rpd.reactive.support.sites import Sites
from rpd.reactive.support.tree import Ranges, Tree
from rpd.security.allowance import Allowance, allowed_excess
from rpd.security.linear_limits import LinearLimits
from rpd.security.search import SecureSearch

_MOST_RELAXATIONS = 8
"""Rounds in which limits of the intact network are given up. Each solves the relaxation again."""
_CHEAP_CURE = PRICE / 100
_ALIKE = 0.3
"""A violation of at least this share of the worst is given up with it."""
SETTLING_ROUNDS = 6
LEAST_MARGIN = 1.01
_BEYOND_MARGIN = 2e-5
"""Added to a least load factor, since a continuation finds the collapse no more exactly."""


class SupportSearch:
    """Plans banks for the intact network. `best` is kept up to date, so that
    the search can be stopped at any time."""

    def __init__(
        self,
        problem: DispatchProblem,
        sites: Sites,
        options: SupportOptions,
        outages: list[Outage],
        clock: Clock,
    ) -> None:
        self.problem = problem
        """The intact network's problem, with the limits that are given up moved outwards."""
        self._sites, self._options, self._outages, self._clock = sites, options, outages, clock
        self._large = problem.model.size > LARGE_NODES
        self.allowed = np.zeros(len(problem.limits.names))
        """How far each limit of the intact network may be exceeded, as no banks can keep it."""
        self.margin: float | None = None
        self.out_of_reach: list[str] = []
        """The options of stability that no banks meet."""
        self.secure: SecureSearch | None = None
        self.relaxed: LocalOptimum | None = None
        """The last optimum with any sizes at any sites, and taps between their steps."""
        self.best = self._at = problem.allowed(problem.present)
        self._rank = math.inf, math.inf
        self._loaded: LoadedPoint | None = None
        self._present = problem.fast.solve(problem.points(problem.present[None]), retry=True)

    @property
    def meets_all(self) -> bool:
        """Whether `best` keeps everything that has not been given up."""
        return self._rank[0] == 0

    def run(self) -> None:
        with suppress(Stopped):
            self._offer(self.best)
            if self.meets_all and not (self._outages or self._asks_stability):
                return
            if (found := self._relax_intact()) is None:
                return
            program, relaxed = self._add_stability(*found)
            self._offer(self._sites.crudely(relaxed.settings))  # an answer early
            self._finish(program, relaxed)
            if not self._outages and self.margin is None:
                self.best = leave_alone(self._judged, self.best, self._clock)

    def _finish(self, program: SupportProgram, relaxed: LocalOptimum) -> None:
        point = self._plan(program, relaxed, self._effort)
        for _ in range(SETTLING_ROUNDS if self._asks_stability or self.margin else 0):
            if self.meets_all or point is None or point.breach > 0:
                break
            self._aim_higher()
            if (found := self._relax(program := self._program())) is None:
                break
            self.relaxed, point = found, self._plan(program, found, self._effort // 4)

    @property
    def _asks_stability(self) -> bool:
        return bool(self._options.min_eigenvalue or self._options.min_margin)

    @property
    def _effort(self) -> int:
        """The branch and bound's budget: iterations, not seconds, so that any machine agrees."""
        nodes = self.problem.model.size
        if self._large:
            return int(2e5 / nodes) if nodes < 1000 else 0
        return int(np.clip(6e4 / nodes, 1500, 5000))

    @property
    def _judged(self) -> DispatchProblem:
        """The problem, in which a plan that does harm ranks below any that does none."""
        problem = self.problem
        if not self._present.converged[0]:
            return problem
        return replace(problem, allowance=problem.allowance_at(self._present, PRICE))

    def _offer(self, settings: Floats) -> None:
        settings = self.problem.allowed(settings)
        violation = float(self._judged.score(settings[None], retry=True)[1][0])
        violation = math.inf if math.isnan(violation) else violation
        if self.margin is not None and violation < np.inf:
            factor = max_load_factor(self.problem.fast, settings, self._options.q_limits)
            violation += float(np.nan_to_num(max(self.margin - factor, 0), nan=1))
        if violation == 0 and self.secure is not None:
            violation = 1 - 1 / (1 + self.secure.violation(settings))
        elif violation:
            violation += 1  # the intact network comes first
        if (rank := (violation, self._sites.cost(settings))) < self._rank:
            self.best, self._rank = settings, rank

    def _rescore(self) -> None:
        """Rank the best plan and the present settings anew, after a requirement has changed."""
        self._rank = math.inf, math.inf
        self._offer(self.best)
        self._offer(self.problem.present)

    def _program(self, rows: LinearLimits | None = None) -> SupportProgram:
        problem = self.problem
        if self._loaded is not None:
            problem = replace(
                problem, goal=replace(problem.goal, terms=(self._sites, self._loaded))
            )
        program = SupportProgram.of(problem, self._at, self._clock, rows)
        assert isinstance(program, SupportProgram)
        return program

    def _relax(self, program: SupportProgram) -> LocalOptimum | None:
        progress.report("Solving the relaxation")
        return program.within(self.problem.low, self.problem.high)

    def _relax_intact(self) -> tuple[SupportProgram, LocalOptimum] | None:
        """The continuous optimum, once the limits that cannot be kept have been given up."""
        present, limits, found = self._present, self.problem.limits, None
        at_present = allowed_excess(np.nan_to_num(limits.excess(present)[0]))
        for _ in range(_MOST_RELAXATIONS):
            program = self._program()
            point, excess = least_violation(program)
            if point is not None:
                found, self.relaxed = (program, point), point
            if not (hopeless := _main_violations(limits, excess)).any():
                break
            allowed = np.where(hopeless, np.inf, 0)
            if present.converged[0]:
                allowed = self._inherited(hopeless, np.where(self.allowed > 0, 0, at_present))
            if not allowed.any():
                if point is None and (point := self._relax(program)) is not None:
                    found, self.relaxed = (program, point), point
                break
            self.allowed += allowed
            criteria = self.problem.criteria.widened(np.where(allowed > 0, np.inf, 0))
            self.problem = self.problem.widened(allowed).with_criteria(criteria)
            self._rescore()
        return found

    def _inherited(self, breached: Bools, at_present: Floats) -> Floats:
        """The allowance of each violation that cannot be cured, out of the present ones.

        A limit that holds at present is never given up. If the relaxation has `breached` one, that
        was for the sake of a cure, and it is solved again with cures worth little to see which.
        """
        broken = at_present > 0
        if broken.any() and not (breached & broken).any():
            cheaply = self.problem.allowing(Allowance.of(at_present, _CHEAP_CURE))
            program = SupportProgram.of(cheaply, self._at, self._clock)
            point = program.solve(np.full(len(self._at), np.nan))
            breached = program.still_broken(point) > TOLERANCE_PU if point else broken
            if point and not point.harm and not breached.any():
                return np.zeros_like(at_present)  # a probe had stopped short of the cure
        return np.where(breached if (breached & broken).any() else broken, at_present, 0)

    def _add_stability(
        self, program: SupportProgram, relaxed: LocalOptimum
    ) -> tuple[SupportProgram, LocalOptimum]:
        """Add each stability target that can be met within the limits to the program."""
        options = self._options
        targets = {"min_eigenvalue": options.min_eigenvalue, "min_margin": options.min_margin}
        if options.min_margin is None and not has_flow(self.problem, self.problem.present):
            # The least Mvar for a power flow alone would leave the network at its collapse.
            settings = program.on_steps(relaxed)
            if not max_load_factor(self.problem.fast, settings, options.q_limits) >= LEAST_MARGIN:
                targets["min_margin"] = LEAST_MARGIN
        for name, target in targets.items():
            if target is None:
                continue
            before, self._at = (self.problem, self._loaded), program.on_steps(relaxed)
            if name == "min_margin":
                self._loaded = LoadedPoint(target + _BEYOND_MARGIN, options.q_limits)
            else:
                goal = replace(self.problem.goal, min_eigenvalue=target)
                self.problem = replace(self.problem, goal=goal)
            point = self._relax(stricter := self._program())
            if point is None or point.breach > relaxed.breach + TOLERANCE_PU:
                self.problem, self._loaded = before
                self.out_of_reach.append(name)
                continue
            program, relaxed, self.relaxed = stricter, point, point
            self.margin = target if name == "min_margin" else None
            self._rescore()
        return program, relaxed

    def _plan(
        self,
        program: SupportProgram,
        relaxed: LocalOptimum,
        effort: int,
        ranges: tuple[Floats, Floats] | None = None,
    ) -> LocalOptimum | None:
        """The best on whole steps within `ranges`, of which `relaxed` is the optimum."""
        if self._rank == (0, 0) and (self.secure is not None or not self._outages):
            return None
        low, high = ranges or (self.problem.low, self.problem.high)
        root = Ranges(low, high, np.zeros(len(low), bool), relaxed)
        offer = self._offer if self.secure is None else lambda _: None  # a screening is dear
        if (point := Tree(program, self._sites, root, offer).search(effort)) is not None:
            self._at = self.problem.allowed(point.settings)
            if self.secure is not None:
                self._offer(self._at)
        return point

    def _aim_higher(self) -> None:
        """Where the true margin falls short of the program's, ask for that much more."""
        if self._loaded is not None and self.margin is not None:
            factor = max_load_factor(self.problem.fast, self._at, self._options.q_limits)
            if (short := self.margin - factor) > 0:
                aim = self._loaded.factor + short + _BEYOND_MARGIN
                self._loaded = replace(self._loaded, factor=aim)


def _main_violations(limits: Limits, excess: Floats) -> Bools:
    """The violations to give up first, as chasing them may be what breaks the rest."""
    if (overloaded := limits.columns_of(limits.rating) & (excess > 0)).any():
        return overloaded
    return (excess > 0) & (excess >= _ALIKE * excess.max())
