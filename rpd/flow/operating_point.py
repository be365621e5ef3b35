"""Tells the operating point from the other solutions of the power-flow equations.

The operating point is the solution that a network reaches as its load rises from nothing. The
others carry the same power by far larger currents: at low voltages, or with angles that wind
round a loop.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.jacobian import point_stamps
from rpd.flow.model import DEAD, PQ, SLACK, Batch, Model, SolverState

DOUBTFUL_VM_PU = 0.7
"""Below this, other starts are tried. A higher value catches more, and slows down weak networks."""
SPURIOUS_VM_PU = 0.5
"""Below this, a solution counts only if it is reached from no load."""
_RAMP = (0.3, 0.6, 0.85, 0.97, 1.0)
"""Shares of the load. They close up towards the end, where a collapse may be near."""
SAME_STATE_PU = 1e-4
"""Two solutions whose voltages are this close are one."""

Solver = Callable[[Batch, int], SolverState]
"""At most this many of Newton's steps on each point."""


def doubtful(batch: Batch, state: SolverState) -> Bools:
    """The points with no solution, a very low voltage, or an angle over 90° from its start."""
    low = (state.vm < DOUBTFUL_VM_PU) & (batch.kind != DEAD)
    with np.errstate(all="ignore"):
        turned = state.voltage.real * batch.voltage.real < -state.voltage.imag * batch.voltage.imag
    return ~state.converged | (low | turned).any(axis=1)


def best_of_starts(
    model: Model,
    batch: Batch,
    state: SolverState,
    starts: Sequence[Complexes],
    solve: Solver,
    steps: int,
) -> SolverState:
    """The solution with the least currents, of `state` and those reached from each of `starts`.

    The first start is that of the network without load.
    """
    count = len(batch)
    # One more start, for a local voltage dip: the solved angles with the no-load magnitudes.
    angles = np.where(state.converged[:, None], state.voltage, starts[0])
    lifted = np.abs(starts[0]) * np.exp(1j * np.angle(angles))
    voltage = np.vstack([np.broadcast_to(v, state.voltage.shape) for v in (*starts, lifted)])
    every = batch[np.tile(np.arange(count), len(starts) + 1)]
    found = _ramp(started_from(every, voltage), solve, steps)

    for row in np.flatnonzero(found.converged).tolist():
        point, other = row % count, found.voltage[row]
        if state.converged[point]:
            if np.abs(other - state.voltage[point]).max() < SAME_STATE_PU:
                continue
            stamps = point_stamps(model, batch, point)
            loss = _apparent_loss(model, stamps, state.voltage[point])
            if _apparent_loss(model, stamps, other) >= loss:
                continue
        state[np.array([point])] = found[np.array([row])]
    collapsed = (state.vm < SPURIOUS_VM_PU) & (batch.kind != DEAD)
    state.converged &= found.converged[:count] | ~collapsed[:, model.bus_node].any(axis=1)
    return state


def started_from(batch: Batch, start: Complexes) -> Batch:
    """The same points with another start. Set-points and the slacks' angles stay."""
    with np.errstate(all="ignore"):
        held = start * (np.abs(batch.voltage) / np.abs(start))
    voltage = np.where(batch.kind == PQ, start, held)
    return replace(batch, voltage=np.where(batch.kind >= SLACK, batch.voltage, voltage))


def _ramp(batch: Batch, solve: Solver, steps: int) -> SolverState:
    """Move the injections from those that the start solves to the true ones, a share at a time."""
    start = solve(batch, 0)
    surplus = start.power + batch.current * start.vm - batch.injection
    state, reached = start, np.ones(len(batch), bool)
    for share in _RAMP:
        injection = batch.injection + (1 - share) * surplus
        state = solve(replace(batch, injection=injection, voltage=state.voltage), steps)
        reached &= state.converged
        state.converged = reached
        if not reached.any():
            break
    return state


def _apparent_loss(model: Model, stamps: Complexes, voltage: Complexes) -> float:
    """The sum of |z| |i|^2 over the branches."""
    live = stamps[:, 0] != 0
    current = (stamps[live, :2] * voltage[model.ends[live]]).sum(axis=1)
    return float((np.abs(current) ** 2 / np.abs(stamps[live, 0])).sum())


def no_load_voltages(model: Model, known: Complexes | None = None) -> Complexes:
    """Voltages at which the branches carry least: set-points, through every ratio and shift.

    Nodes that are not NaN in `known` keep that voltage.
    """
    kind, voltage = model.base.kind[0], model.base.voltage[0]
    given = np.zeros(model.size, bool) if known is None else np.isfinite(known)
    if known is not None:
        voltage = np.where(given, known, voltage)
    ff, _, tf, tt = model.stamps.T
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(np.sqrt(np.abs(ff / tt)), nan=1, posinf=1)
        shift = np.exp(1j * np.angle(np.nan_to_num(-tf / tt, nan=1)))
    weight = np.abs(tf)
    angles = _least_squares(model.ends, weight, shift, voltage, given | (kind == SLACK))
    magnitudes = _least_squares(model.ends, weight, ratio, np.abs(voltage), given | (kind != PQ))
    return magnitudes * np.exp(1j * np.angle(angles))


def _least_squares(
    ends: Ints, weight: Floats, ratio: np.ndarray, values: np.ndarray, fixed: Bools
) -> np.ndarray:
    """Values at the other nodes that make the sum of weight |to - ratio from|^2 least."""
    if fixed.all():
        return values
    nodes = sparse.eye_array(len(values), format="csr")
    across = nodes[ends[:, 1]] - sparse.diags_array(ratio) @ nodes[ends[:, 0]]
    rows = (across.conj().T @ sparse.diags_array(weight) @ across).tocsr()[~fixed]
    spread = values.copy()
    try:
        spread[~fixed] = splu(rows[:, ~fixed].tocsc()).solve(-rows[:, fixed] @ values[fixed])
    except RuntimeError:  # some nodes are connected only by devices that the model lacks
        return values
    return spread
