"""Generators that go to a reactive limit, and come back from it, for a whole batch at once.

A node's `side` is 1 at its upper limit, -1 at its lower one, and 0 while it holds its voltage.
At the upper limit the voltage must be below the set-point, and at the lower limit above it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.devices import RemoteGroups
from rpd.flow.model import PQ, PV, Batch, SolverState
from rpd.flow.remote import regulating

Solver = Callable[[Ints, Ints, Complexes], SolverState]
"""Solves some points of a batch with their nodes at these sides, starting from these voltages."""

# Changing all wrong nodes at once is quick, but can cycle. Once a node has left a limit this
# often, its point changes one node a round; at the second count, it has no consistent state.
_CAUTIOUS_RELEASES, _MOST_RELEASES = 3, 8
_MOST_FAILURES = 4
"""Rounds without a solution after which a point counts as collapsed. Each costs a slow retry."""


def settle(
    batch: Batch,
    state: SolverState,
    solve: Solver,
    tolerance: float,
    remote: RemoteGroups | None = None,
    side: Ints | None = None,
) -> Ints:
    """From `state`, whose nodes are at `side` or all hold their voltage, to one that is right.

    `state` and `side` are changed in place, and the sides are returned.
    """
    side = np.zeros(state.vm.shape, np.int8) if side is None else side
    releases, failures = np.zeros_like(side), np.zeros(len(side), int)
    failed = np.zeros(len(side), bool)
    points = np.flatnonzero(state.converged)
    while points.size:
        some = batch[points], state[points], side[points]
        wanted, urgency = wanted_sides(*some, tolerance, remote)
        wrong = (wanted != side[points]).any(axis=1)
        most_releases = releases[points].max(axis=1)
        hopeless = (most_releases >= _MOST_RELEASES) | (failures[points] >= _MOST_FAILURES)
        state.converged[points[wrong & hopeless]] = False
        going = wrong & ~hopeless
        points, wanted, urgency = points[going], wanted[going], urgency[going]
        if not points.size:
            break

        for row in np.flatnonzero(failed[points] | (most_releases[going] >= _CAUTIOUS_RELEASES)):
            point = points[row]
            if failed[point] and failures[point] == 1:
                wanted[row] = _without_absorbing(side[point], wanted[row], urgency[row])
            else:
                wanted[row] = _most_urgent(side[point], wanted[row], urgency[row])
        trial = solve(points, wanted, state.voltage[points])
        failed[points] = ~trial.converged
        failures[points] += ~trial.converged
        moved, wanted = points[trial.converged], wanted[trial.converged]
        releases[moved] += (side[moved] != 0) & (wanted == 0)
        side[moved], state[moved] = wanted, trial[trial.converged]
    return side


def wanted_sides(
    batch: Batch,
    state: SolverState,
    side: Ints,
    tolerance: float,
    remote: RemoteGroups | None = None,
) -> tuple[Ints, Floats]:
    """The side that each node's solution asks for, and by how much, in per unit."""
    wanted, urgency = side.copy(), np.zeros(side.shape)
    nodes = np.flatnonzero((batch.kind == PV).any(axis=0))
    now, q = side[:, nodes], state.q[:, nodes]
    low, high = batch.q_limits_at(state.vm[:, nodes], nodes)
    holding = (now == 0) & ((batch.kind == PV) & batch.gives_way)[:, nodes]
    beyond = np.where(holding, np.maximum(q - high, low - q), 0)
    # A generator without a range is at both of its limits, so either side is right.
    too_high = state.vm[:, nodes] - np.abs(batch.voltage[:, nodes])
    if remote:
        active, plants = regulating(remote, batch), np.flatnonzero(np.isin(remote.plants, nodes))
        columns = np.searchsorted(nodes, remote.plants[plants])
        own = _above_share(remote, batch, state, active & (side[:, remote.plants] == 0))
        too_high[:, columns] = np.where(active[:, plants], own[:, plants], too_high[:, columns])
    past_set_point = np.where((now != 0) & (low < high), now * too_high, 0)
    reaching, leaving = beyond > tolerance, past_set_point > tolerance
    wanted[:, nodes] = np.select([reaching, leaving], [np.where(q > high, 1, -1), 0], now)
    urgency[:, nodes] = np.select([reaching, leaving], [beyond, past_set_point], 0)
    return wanted, urgency


def _above_share(remote: RemoteGroups, batch: Batch, state: SolverState, holding: Bools) -> Floats:
    """(points, plants): positive where a plant should supply less than it does.

    That is by its share while another of its group holds the voltage, and else by that voltage.
    """
    q, weight = state.q[:, remote.plants], remote.total(holding * remote.share)
    level = remote.total(np.where(holding, q, 0)) / np.where(weight > 0, weight, 1)
    by_share = q - remote.share * level[:, remote.group]
    by_voltage = (state.vm[:, remote.held] - batch.target)[:, remote.group]
    return np.where(weight[:, remote.group] > 0, by_share, by_voltage)


def limit_q(batch: Batch, side: Ints, vm: Floats | None = None) -> Floats:
    """What the nodes at a limit supply at the voltages `vm`, or at 1 pu; zero for the others."""
    low, high = (batch.q_min, batch.q_max) if vm is None else batch.q_limits_at(vm)
    return np.where(side > 0, high, np.where(side < 0, low, 0.0))


def at_limits(batch: Batch, side: Ints) -> Batch:
    """The same points, with each node at a limit switched from PV to PQ.

    There a generator is a fixed reactive power, a STATCOM a current and an SVC a susceptance.
    """
    kind, q = np.where(side != 0, PQ, batch.kind).astype(batch.kind.dtype), limit_q(batch, side)
    if not batch.q_law.size:
        return replace(batch, kind=kind, injection=batch.injection + 1j * q)
    nodes = np.flatnonzero(batch.q_law.any(axis=(0, 2, 3)))
    lower, upper = batch.q_law[:, nodes, 0], batch.q_law[:, nodes, 1]
    law = lower * (side[:, nodes] < 0)[..., None] + upper * (side[:, nodes] > 0)[..., None]
    q[:, nodes] -= law.sum(axis=2)
    current, shunt = (np.broadcast_to(own, q.shape).copy() for own in (batch.current, batch.shunt))
    current[:, nodes] -= 1j * law[..., 0]
    shunt[:, nodes] += 1j * law[..., 1]
    return replace(
        batch, kind=kind, injection=batch.injection + 1j * q, current=current, shunt=shunt
    )


def _most_urgent(side: Ints, wanted: Ints, urgency: Floats) -> Ints:
    return np.where(np.arange(len(side)) == urgency.argmax(), wanted, side)


def _without_absorbing(side: Ints, wanted: Ints, urgency: Floats) -> Ints:
    """After a collapse, apply only upper limits: at lower voltages no generator would absorb."""
    if (wanted < 0).any() and ((wanted > 0) & (side == 0)).any():
        return wanted.clip(0)
    return _most_urgent(side, wanted, urgency)
