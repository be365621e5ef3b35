"""Follows an operating point, as it grows, to its voltage collapse."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Ints
from rpd.errors import NoSolutionError
from rpd.flow.fast import FastEngine
from rpd.flow.model import DEAD, PV
from rpd.flow.points import Points
from rpd.flow.regulation.engine import RegulatedEngine
from rpd.stability.continuation import Continuation, CurvePoint, Growth, Stalled
from rpd.stability.stepwise import LoadSteps

_LOWEST_VM_PU = 0.05  # the trace ends here; below it, steps are many and mean nothing
_LARGEST_GROWTH = 1e6  # ends a trace that never collapses
_LIGHTER = (-0.1, -0.25, -0.5, -0.75, -0.95)  # changes of load to start from; each costs a flow
_MOST_BEYOND = 30  # points past the nose; more draw more of the lower branch, and take longer


@dataclass(frozen=True)
class PVCurve:
    upper: list[CurvePoint]
    """Up to the collapse. Where the last has no `turn`, none was found."""
    lower: list[CurvePoint]
    side: Ints
    """The reactive limit that each node is at to begin with."""


def trace_collapse(
    engine: FastEngine, start: Points, growth: Growth, *, q_limits: bool, beyond: bool = True
) -> PVCurve:
    """With `beyond`, go some way down the lower branch too, unless the network regulates.

    A point that has no solution is approached from a lighter load, so that t ends below zero.
    """
    points, side, first = _begin(engine, start, growth, q_limits, 1)
    batch = engine.batch(start)
    live, upper, lower = batch.kind[0] != DEAD, [], []
    with suppress(Stalled):
        for point in islice(points, 2000 + 6 * int((batch.kind == PV).sum())):
            upper.append(point)
            if beyond:
                progress.report("Raising the load", len(upper))
            if point.turn or point.vm[live].min() < _LOWEST_VM_PU or point.t > _LARGEST_GROWTH:
                if point.turn and beyond:
                    lower = list(_descend(points, upper[0].t, live))
                return PVCurve(upper, lower, side)
    reached = 1 + (upper[-1].t if upper else first)
    raise NoSolutionError(
        f"The continuation stalls at the load factor {reached:.4f}, before any collapse. "
        "Look for branches with almost no impedance, or change the direction of growth."
    )


def trace_relief(
    engine: FastEngine, growth: Growth, node: int, vm_pu: float, *, q_limits: bool
) -> list[CurvePoint]:
    """Points with the load falling, until the node's voltage has risen to `vm_pu`."""
    falling, points = _begin(engine, Points(), growth, q_limits, -1)[0], []
    with suppress(Stalled):
        rising = takewhile(lambda point: point.vm[node] < vm_pu, falling)
        for point in islice(rising, 1, _MOST_BEYOND):
            points.append(point)
    return points


def _descend(points: Iterator[CurvePoint], start: float, live: np.ndarray) -> Iterator[CurvePoint]:
    with suppress(Stalled):  # the answer is known; the rest only completes the picture
        for point in islice(points, _MOST_BEYOND):
            if point.t < start or point.vm[live].min() < _LOWEST_VM_PU:
                return
            yield point


def _begin(
    engine: FastEngine, start: Points, growth: Growth, q_limits: bool, sign: int
) -> tuple[Iterator[CurvePoint], Ints, float]:
    """The points of the curve, and the reactive limits and the growth that it starts at."""
    batch = engine.batch(start)
    steps = (
        LoadSteps(engine, start, growth, q_limits) if isinstance(engine, RegulatedEngine) else None
    )
    for t in (0.0, *_LIGHTER):
        if steps:
            flows = steps.solve(t)
        else:
            flows = engine.newton.solve(growth.added(batch, t), q_limits=q_limits, retry=True)
        if not flows.converged[0]:
            continue
        side = np.zeros(engine.model.size, int) if flows.side is None else flows.side[0].astype(int)
        if steps:
            return steps.trace(flows, t, sign), side, t
        curve = Continuation(engine.model, batch, growth, q_limits)
        x = curve.start(flows.voltage[0], t, side)
        return curve.trace(x, sign), curve.side.copy(), t
    raise NoSolutionError(
        f"The power flow does not converge, even at {1 + _LIGHTER[-1]:.0%} of the load. "
        "Check the network's units and the settings."
    )
