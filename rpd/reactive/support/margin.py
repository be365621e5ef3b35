"""A least loading margin: the program holds a second operating point, at the higher load."""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import NoSolutionError
from rpd.flow.fast import FastEngine
from rpd.flow.model import Flows
from rpd.flow.points import Points
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.state import OperatingState
from rpd.stability.collapse import trace_collapse
from rpd.stability.direction import direction_of


def max_load_factor(fast: FastEngine, settings: Floats, q_limits: bool) -> float:
    """The load factor at collapse, as `rpd margin` finds it; NaN if that fails."""
    growth, points = direction_of(fast.model).growth, Points(settings=settings[None])
    try:
        return 1 + trace_collapse(fast, points, growth, q_limits=q_limits, beyond=False).upper[-1].t
    except NoSolutionError:
        return np.nan


@dataclass(frozen=True)
class LoadedPoint:
    """A term that costs nothing, but requires a power flow at `factor` with the same controls."""

    factor: float
    q_limits: bool

    def value(self, settings: Floats, flows: Flows) -> Floats:
        return np.zeros(len(settings))

    def formulate(self, point: Formulation) -> None:
        growth, limits = direction_of(point.model).growth, point.problem.limits
        state = OperatingState(growth=growth, load_factor=self.factor, q_limits=self.q_limits)
        loaded = point.add_state(state, limits.widened(np.full(len(limits.names), np.inf)))
        point.builder.add(point.builder.limit(1, self.factor - 1, np.inf, PRICE), loaded.growth)
