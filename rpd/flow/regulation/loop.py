"""Finds the regulated state of a batch: solves, lets the regulators act, and solves again.

Remote voltages are part of Newton's method, and reactive limits settle inside each solve. Every
slower kind of regulation is a `Regulator`, which is an outer loop around those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.model import PV, Batch, Flows, SolverState
from rpd.flow.newton import Newton

_MOST_ROUNDS = 1000  # only ends what never settles; a tap changer needs a round for each step


@dataclass(frozen=True)
class Start:
    """The state from which regulation starts, with one row for all points or one for each."""

    settings: Floats
    side: Ints | None
    voltage: Complexes | None
    loss_pu: float


@dataclass(frozen=True)
class Round:
    """The latest solution of the points that are still being regulated."""

    rows: Ints
    """The numbers of these points in the whole batch."""
    batch: Batch
    state: SolverState
    unsettled: Bools
    """Whether each point is still far from rest. Fast regulators set it, and slow ones wait."""
    side: Ints
    """The reactive limit that each node stands at, for all points of the whole batch."""
    settings: Floats
    """The controls of all points of the whole batch. A regulator may move them, in place."""


class Regulator:
    """One kind of regulation in one batch. It keeps its own state for each point."""

    def applied(self, batch: Batch, rows: Ints) -> Batch:
        """`batch`, which holds the points `rows`, with what this regulator does to them now."""
        return batch

    def advance(self, solved: Round) -> Bools:
        """React to a solution, and say which of its points have to be solved again."""
        raise NotImplementedError

    def finished(self, flows: Flows) -> Flows:
        """The final flows of all points, with this regulator's own results added."""
        return flows


def solve_regulated(
    newton: Newton,
    count: int,
    batch_at: Callable[[Ints, Floats], Batch],
    regulators_of: Callable[[Batch], list[Regulator]],
    start: Start,
    *,
    q_limits: bool,
    retry: bool,
    threads: int,
) -> Flows:
    """The flows of `count` points, whose batch has the steps, outputs and limits that they reach.

    `batch_at` makes the batch of some points from a row of settings for each. `regulators_of` makes
    the regulators of the whole batch, the fastest first.
    """
    every = rows = np.arange(count)
    settings = start.settings.repeat(count // len(start.settings), axis=0)
    regulators = regulators_of(whole := batch_at(every, settings))

    def regulated(rows: Ints) -> Batch:
        if (settings != start.settings).any():
            batch = batch_at(rows, settings[rows])
        else:
            batch = whole if len(rows) == count else whole[rows]
        for regulator in regulators:
            batch = regulator.applied(batch, rows)
        return batch

    batch, side = regulated(every), np.zeros((count, newton.model.size), np.int8)
    if q_limits and start.side is not None:
        side[:] = np.where((batch.kind == PV) & batch.gives_way, start.side, 0)
    state = latest = newton.settled(batch, side, start.voltage, q_limits, retry, threads)
    for _ in range(_MOST_ROUNDS):
        if not latest.converged.all():
            kept = np.flatnonzero(latest.converged)
            batch, latest, rows = batch[kept], latest[kept], rows[kept]
        going, unsettled = np.zeros((2, len(rows)), bool)
        for regulator in regulators if rows.size else ():
            going |= regulator.advance(Round(rows, batch, latest, unsettled, side, settings))
        if not (rows := rows[going]).size:
            break
        batch, sides = regulated(rows), side[rows]
        latest = newton.settled(batch, sides, state.voltage[rows], q_limits, retry, threads)
        state[rows], side[rows] = latest, sides
    state.converged[rows] = False

    flows = replace(newton.flows(regulated(every), state, side), settings=settings)
    for regulator in regulators:
        flows = regulator.finished(flows)
    return flows
