"""A least loading margin: the program holds a second operating point, at the higher load."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import NoSolutionError
from rpd.flow.effects import Injections, SetPoints
from rpd.flow.fast import FastEngine
from rpd.flow.limits import Limits
from rpd.flow.model import PV, SLACK, Flows, Model
from rpd.flow.points import Points
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.problem import DispatchProblem, Goal, held_voltages
from rpd.stability.collapse import trace_collapse
from rpd.stability.direction import direction_of

_LOWEST_VM_PU = 0.3
_SPARE = 0.1
"""How far the second point may go beyond its load factor, as a solver needs an interior."""


def max_load_factor(fast: FastEngine, settings: Floats, q_limits: bool) -> float:
    """As `rpd margin` finds it; NaN if that fails."""
    growth, points = direction_of(fast.model).growth, Points(settings=settings[None])
    try:
        return 1 + trace_collapse(fast, points, growth, q_limits=q_limits, beyond=False).upper[-1].t
    except NoSolutionError:
        return np.nan


@dataclass(frozen=True)
class LoadedPoint:
    """A term that costs nothing, but requires a power flow at `factor` with the same controls.

    With `q_limits`, a generator there keeps its upper reactive limit and may let its voltage fall.
    That it falls only at the limit need not be stated, as a lower voltage carries no more load.
    """

    factor: float
    q_limits: bool

    def value(self, settings: Floats, flows: Flows) -> Floats:
        return np.zeros(len(settings))

    def formulate(self, point: Formulation) -> None:
        builder, model, added = point.builder, point.model, self.factor - 1
        held = np.flatnonzero(np.isfinite(held_voltages(model, model.base)))
        start = point.start.voltage[0] if point.start.converged[0] else model.base.voltage[0]
        growth = builder.variable([0.0], -1.0, added + _SPARE)
        builder.add(builder.limit(1, added, np.inf, PRICE), growth)

        voltages = point.vm[held]
        if self.q_limits:
            yielding = model.base.kind[0, held] != SLACK
            lower = builder.variable(np.abs(start[held[yielding]]), _LOWEST_VM_PU)
            rows = builder.require(len(lower), 0.0, np.inf)
            builder.add(rows, [voltages[yielding], lower], [[1], [-1]])
            voltages[yielding] = lower

        problem, own = self._problem(point.problem, held), np.append(0, np.abs(start[held]))
        settings = np.append(point.settings, own)
        Formulation(builder, problem, settings, np.concatenate([point.controls, growth, voltages]))

    def _problem(self, problem: DispatchProblem, held: np.ndarray) -> DispatchProblem:
        """Its further controls are the growth, and then the voltage of each node in `held`."""
        model, effects, count = problem.model, problem.fast.effects, len(problem.low)
        growth, voltage = direction_of(model).growth, model.base.voltage[0, held]
        # Only constant power follows the variable. The rest is as at `factor`, where it counts.
        base = replace(growth.added(model.base, self.factor - 1), injection=model.base.injection)
        loaded, units = replace(model, base=base), effects.injections
        growing, control_at = np.flatnonzero(growth.injection), np.full(model.size, -1)
        control_at[held] = count + 1 + np.arange(len(held))
        fast = problem.fast.with_effects(
            replace(
                effects,
                present=np.concatenate([effects.present, [0], np.abs(voltage)]),
                set_points=SetPoints(control_at[held], held, np.exp(1j * np.angle(voltage))),
                targets=control_at[model.remote.held],
                injections=Injections(
                    np.append(units.control, np.full(len(growing), count)),
                    np.append(units.node, growing),
                    np.append(units.per_setting, growth.injection[growing]),
                ),
            )
        )
        fast.newton = copy(fast.newton)
        fast.model = fast.newton.model = loaded
        more = (0, 1 + len(held))
        return replace(
            problem,
            fast=fast,
            engine=fast,
            limits=self._limits(problem.limits, loaded),
            low=np.pad(problem.low, more),
            high=np.pad(problem.high, more),
            integer=np.pad(problem.integer, more),
            goal=Goal(loss=0.0),
        )

    def _limits(self, limits: Limits, model: Model) -> Limits:
        limited = (model.base.kind[0] == PV) & np.isfinite(model.base.q_max[0]) & self.q_limits
        nodes, free = np.flatnonzero(limited), limits.widened(np.full(len(limits.names), np.inf))
        low, high = np.full(len(nodes), -np.inf), np.zeros(len(nodes))
        return replace(free, reactive=replace(free.reactive, nodes=nodes, low=low, high=high))
