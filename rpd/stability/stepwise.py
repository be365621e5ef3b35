"""Follows a regulated network as its load changes, by power flows in small steps.

Taps, shunts and the slack's shares jump or bend on the way, so there is no smooth curve to
continue. Each flow starts from the last, and the step is halved until none has a solution.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpd.core.arrays import Ints
from rpd.flow.model import DEAD, PV, Flows
from rpd.flow.points import Points
from rpd.flow.regulation.engine import RegulatedEngine
from rpd.flow.regulation.loop import Start
from rpd.stability.continuation import CurvePoint, Growth

# Shares of the load factor. Longer steps are fewer, but place events more roughly.
_LONGEST, _AT_EVENTS, _SHORTEST = 0.03, 0.005, 1e-7
_MOST_FALL_PU = 0.03  # in one step; more might be a jump to another solution


class LoadSteps:
    """The solutions of one point as it grows."""

    def __init__(
        self, engine: RegulatedEngine, point: Points, growth: Growth, q_limits: bool
    ) -> None:
        self._engine, self._point, self._growth, self._q_limits = engine, point, growth, q_limits

    def solve(self, t: float, start: Start | None = None) -> Flows:
        """Without a start, from the network at rest, and with every effort."""
        return self._engine.solve_from(
            self._point,
            start or self._engine.rest(self._q_limits),
            q_limits=self._q_limits,
            retry=start is None,
            changed=lambda batch, _: self._growth.added(batch, t),
        )

    def trace(self, flows: Flows, t: float, sign: int = 1) -> Iterator[CurvePoint]:
        """From the solution `flows` at `t`. The last point, if there is one, has a `turn`."""
        last = CurvePoint(t, np.nan_to_num(flows.vm[0]), np.zeros(flows.vm.shape[1]))
        length = _LONGEST / 4
        yield last
        while length > _SHORTEST:
            step = sign * length * (1 + abs(t))
            ahead = self.solve(t + step, self._engine.start_at(flows))
            vm = np.nan_to_num(ahead.vm[0])
            switched = np.flatnonzero(_side(ahead) != _side(flows))
            stepped = np.any(ahead.settings != flows.settings)
            jumped = np.abs(vm - last.vm).max() > _MOST_FALL_PU and not stepped
            rough = length > _AT_EVENTS and (stepped or switched.size)
            if not ahead.converged[0] or jumped or rough:
                length /= 2
                continue
            t, flows, length = t + step, ahead, min(1.4 * length, _LONGEST)
            last = CurvePoint(t, vm, last.vm_slope if stepped else vm - last.vm)
            for node in switched.tolist():
                yield replace(last, event=(node, int(_side(flows)[node])))
            if not switched.size:
                yield last
        event = self._last_limit(flows, sign * 4 * _SHORTEST * (1 + abs(t)))
        yield replace(last, event=event, turn="limit" if event else "nose")

    def _last_limit(self, flows: Flows, step: float) -> tuple[int, int] | None:
        """The limit that ends the way, if a further step has a solution without it."""
        voltage = np.where(flows.batch.kind == DEAD, 0, flows.voltage)
        beyond = self._engine.newton.solve(
            self._growth.added(replace(flows.batch, voltage=voltage), step)
        )
        if not (self._q_limits and beyond.converged[0]):
            return None
        low, high = beyond.batch.q_limits_at(beyond.vm)
        past = np.where(beyond.batch.kind == PV, np.fmax(beyond.q - high, low - beyond.q), 0)[0]
        node = int(past.argmax())
        if past[node] <= 0:
            return None
        return node, 1 if beyond.q[0, node] > high[0, node] else -1


def _side(flows: Flows) -> Ints:
    assert flows.side is not None
    return flows.side[0]
