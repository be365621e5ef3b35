"""Puts back the controls whose moves gain nothing that could be measured."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock, Stopped
from rpd.flow.limits import BINDING_PU
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram
from rpd.reactive.problem import DispatchProblem

_PASSES = 3
"""The most passes over the controls. Putting some back may make the moves of others useless."""
_NEARLY = 2.0
"""The multiple of the least measurable gain above which a move is not tried again."""
_NOISE = 1e-6
"""The relative change of a violation that a power flow's accuracy explains."""
_MOST_NODES = 2_000_000
"""The most work in one pass: the controls that are tried, times the nodes of each power flow."""
_MOST_FAILED_NODES = 100_000
"""The work after which failed groups of controls are no longer split: failures times nodes."""


def leave_alone(
    problem: DispatchProblem,
    settings: Floats,
    clock: Clock,
    optimum: tuple[NonlinearProgram, LocalOptimum] | None = None,
) -> Floats:
    """The settings, with each control back at its present value if a power flow shows that this
    worsens no violation and costs less than the problem's measurable share of the objective.

    `optimum` is the program and the optimum from which these settings come, if there is one.
    """
    if problem.engine is not problem.fast:
        return settings
    search = _PuttingBack(problem, settings, clock)
    if not np.isfinite(search.violation):
        return settings
    with suppress(Stopped):
        search.leave_at_limits(optimum)
        candidates = _likeliest(problem, search.settings, optimum)
        for _ in range(_PASSES):
            before, (idle, candidates) = search.settings, search.idle(candidates)
            search.put_back(idle)
            if search.settings is before:
                break
    # Each trial began at the state before it. With many generators at their limits, a power flow
    # that begins afresh, as the user's will, may end in another state.
    violations = problem.score(np.array([settings, search.settings]), retry=True)[1]
    return search.settings if violations[1] <= violations[0] * (1 + _NOISE) else settings


def _likeliest(
    problem: DispatchProblem,
    settings: Floats,
    optimum: tuple[NonlinearProgram, LocalOptimum] | None,
) -> Ints:
    """The moved controls that could go back; if they are too many, those that gain least."""
    present, most = problem.present, _MOST_NODES // problem.model.size
    moved = np.flatnonzero((settings != present) & (problem.resting == present))
    if len(moved) <= most:
        return moved
    gains: Floats = np.abs(settings - present)[moved] / (problem.high - problem.low + 1e-9)[moved]
    if optimum is not None:
        with suppress(np.linalg.LinAlgError):
            gains = optimum[0].local_model(optimum[1]).least_costs(moved, present[moved])
    return moved[np.argsort(gains, kind="stable")[:most]]


class _PuttingBack:
    """Puts controls back, a group at a time. `settings` are always the last accepted ones."""

    def __init__(self, problem: DispatchProblem, settings: Floats, clock: Clock) -> None:
        self._problem, self._present, self._clock = problem, problem.present, clock
        self._failures = 0
        self._go_to(settings, retry=True)
        self._worth = problem.measurable_share * (problem.goal.size or abs(self.objective) or 1)

    def _go_to(self, settings: Floats, *, retry: bool = False) -> None:
        """Accept these settings, and start later power flows from their state."""
        problem, fast = self._problem, self._problem.fast
        self.settings, self._flows = (
            settings,
            fast.solve(problem.points(settings[None]), retry=retry),
        )
        if self._flows.converged[0]:
            if fast.giving_way is not None:
                fast = fast.with_giving_way(replace(fast.giving_way, side=self._flows.side))
            self._problem = replace(problem, fast=fast, engine=fast, start=self._flows.voltage[0])
        self.objective, self.violation = np.ravel(self._problem.score(settings[None]))

    def leave_at_limits(self, optimum: tuple[NonlinearProgram, LocalOptimum] | None) -> None:
        """Put back each set-point whose generators would stand at the same reactive limit."""
        problem, flows = self._problem, self._flows
        if (giving_way := problem.fast.giving_way) is None:
            return
        nodes = np.flatnonzero((giving_way.always | giving_way.unmoved) & (giving_way.control >= 0))
        controls = giving_way.control[nodes]
        low, high = flows.batch.q_limits_at(flows.vm[:, nodes], nodes)
        asked = np.sign(self._present - self.settings)[controls]
        spare = np.where(asked > 0, high[0] - flows.q[0, nodes], flows.q[0, nodes] - low[0])
        staying = np.setdiff1d(controls[asked != 0], controls[spare > BINDING_PU])
        sides = np.zeros((1, problem.model.size), np.int8)
        sides[0, nodes] = asked * np.isin(controls, staying)
        if flows.side is not None:
            sides = np.where(sides == 0, flows.side, sides)
        fast = problem.fast.with_giving_way(replace(giving_way, side=sides))
        self._problem = replace(problem, fast=fast, engine=fast)
        # The last bit of Mvar that takes them to their limits could break others that bind.
        if staying.size and optimum is not None:
            pinned = sides[0] * np.isin(giving_way.control, staying)
            point = optimum[0].standing_at(pinned, optimum[1])
            if point is not None and self._accept(point.settings, staying):
                return
        self.put_back(staying)

    def idle(self, candidates: Ints) -> tuple[Ints, Ints]:
        """The candidates that could each go back alone, and those that nearly could."""
        moved = candidates[self.settings[candidates] != self._present[candidates]]
        scores = [np.empty((2, 0))]
        for some in self._problem.blocks(moved):
            self._clock.check()
            progress.report("Leaving idle controls alone")
            trials = np.tile(self.settings, (len(some), 1))
            trials[np.arange(len(some)), some] = self._present[some]
            scores.append(np.array(self._problem.score(trials)))
        objective, violation = np.hstack(scores)
        costs = (objective - self.objective) / self._worth
        return moved[(violation <= self.violation) & (costs <= 1)], moved[costs <= _NEARLY]

    def put_back(self, controls: Ints) -> None:
        """Put these controls back together, or else try each half of them in the same way."""
        if not controls.size or self._accept(self.settings, controls):
            return
        self._failures += 1
        if len(controls) > 1 and self._failures * self._problem.model.size < _MOST_FAILED_NODES:
            for half in np.array_split(controls, 2):
                self.put_back(half)

    def _accept(self, settings: Floats, controls: Ints) -> bool:
        """Accept these settings with these controls put back, unless that is measurably worse."""
        self._clock.check()
        trial = settings.copy()
        trial[controls] = self._present[controls]
        objective, violation = np.ravel(self._problem.score(trial[None]))
        if violation <= self.violation and objective <= self.objective + self._worth * len(
            controls
        ):
            self._go_to(trial)
        return self.settings is trial
