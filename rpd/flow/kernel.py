"""Newton's method on eight candidates at a time, and the branch flows that follow from it."""

from typing import Any

import numpy as np

from rpd.flow import blocks
from rpd.flow.blocks import DP, DQ, ROWS, SET_P, SET_Q, VM, E, F, P, Q, Work, load_block
from rpd.flow.jit import compiled, subroutine
from rpd.flow.lanes import WIDTH, if_greater, load, splat, store
from rpd.flow.pattern import Pattern

_DIVERGED = 1e12  # a mismatch to give up at; less saves steps, but drops points that would recover


@subroutine
def _step(pattern: Pattern, work: Work, moving: Any) -> None:
    """Substitute backwards, and move the voltages of the lanes where `moving` is positive."""
    state, upper = work.state, work.upper
    zero, one, quarter = splat(0.0), splat(1.0), splat(0.25)
    for i in range(len(pattern.node) - 1, -1, -1):
        n = i * ROWS
        turn, grow = load(state, n + DP), load(state, n + DQ)
        for right in range(pattern.u_start[i], pattern.u_start[i + 1]):
            j, (a, b, c, d) = pattern.u_column[right] * ROWS, load_block(upper, right)
            x, z = load(state, j + DP), load(state, j + DQ)
            turn, grow = turn - a * x - b * z, grow - c * x - d * z
        store(state, n + DP, turn)
        store(state, n + DQ, grow)
        turn = if_greater(moving, zero, turn, zero)
        grow = if_greater(moving, zero, one + grow * load(work.floats, pattern.group[i]), one)
        # Cayley's rotation has modulus one and is right to second order, with no sine to take.
        square = quarter * turn * turn
        scale = grow / (one + square)
        re, im = (one - square) * scale, turn * scale
        e, f = load(state, n + E), load(state, n + F)
        store(state, n + E, e * re - f * im)
        store(state, n + F, e * im + f * re)
        store(state, n + VM, load(state, n + VM) * grow)
    for k, row in enumerate(pattern.plant_row):
        more = load(work.share, k + 1) * load(state, pattern.held_row[k] * ROWS + DQ)
        at = row * ROWS + SET_Q
        store(state, at, load(state, at) + if_greater(moving, zero, more, zero))


@compiled
def newton(
    pattern: Pattern,
    base_y: Any,
    base_stamps: Any,
    inputs: Any,
    outputs: Any,
    span: tuple[int, int],
    tolerance: float,
    most_steps: int,
) -> None:
    """Solve the candidates in `span`. Inputs that have one row are shared by all candidates."""
    kind, start, injection, current, shunt, branches, stamps, shares = inputs
    voltage, magnitude, power, converged = outputs
    given = (start, kind, current, shunt, branches, stamps, shares)
    work, norm, active = blocks.allocate(pattern, False), blocks.zeros(1), blocks.zeros(1)
    state, points = work.state, np.empty(WIDTH, np.int64)

    for first in range(span[0], span[1], WIDTH):
        for lane in range(WIDTH):
            points[lane] = min(first + lane, span[1] - 1)  # spare lanes repeat the last candidate
        blocks.load_points(pattern, base_y, base_stamps, given, points, work)
        blocks.load_nodes(pattern, injection, points, state, SET_P)

        for steps in range(most_steps + 1):
            store(norm, 0, blocks.mismatch(pattern, work))
            # A finished lane is frozen, so that no result depends on its neighbours.
            for lane in range(WIDTH):
                active[0, lane] = tolerance**2 < norm[0, lane] < _DIVERGED**2
            if steps == most_steps or not active.any():
                break
            blocks.eliminate(pattern, work)
            _step(pattern, work, load(active, 0))

        lanes = min(WIDTH, span[1] - first)
        for lane in range(lanes):
            converged[first + lane] = norm[0, lane] <= tolerance**2
        for i, node in enumerate(pattern.node):
            n = i * ROWS
            for lane in range(lanes):
                voltage[first + lane, node] = complex(state[n + E, lane], state[n + F, lane])
                magnitude[first + lane, node] = abs(state[n + VM, lane])
                power[first + lane, node] = complex(state[n + P, lane], state[n + Q, lane])


@compiled
def branch_results(
    network: Any, voltage: Any, branches: Any, stamps: Any, loading: Any, unlisted_loss: Any
) -> None:
    """The loading of each rated element, and the loss in branches that are not the user's."""
    watched, ends, base_stamps, per_rating, apparent, element, counted = network
    changed = np.full(len(ends), -1)
    for point in range(len(voltage)):
        for k in range(branches.shape[1]):
            if branches[point, k] >= 0:
                changed[branches[point, k]] = k
        for branch in watched:
            k = changed[branch]
            vf, vt = voltage[point, ends[branch, 0]], voltage[point, ends[branch, 1]]
            if k < 0:
                i_f = base_stamps[branch, 0] * vf + base_stamps[branch, 1] * vt
                i_t = base_stamps[branch, 2] * vf + base_stamps[branch, 3] * vt
            else:
                i_f = stamps[point, k, 0] * vf + stamps[point, k, 1] * vt
                i_t = stamps[point, k, 2] * vf + stamps[point, k, 3] * vt
            if not counted[branch]:
                unlisted_loss[point] += (vf * i_f.conjugate() + vt * i_t.conjugate()).real
            if element[branch] >= 0:
                if apparent[branch]:
                    i_f, i_t = i_f * vf, i_t * vt
                at_f = (i_f.real**2 + i_f.imag**2) * per_rating[branch, 0] ** 2
                at_t = (i_t.real**2 + i_t.imag**2) * per_rating[branch, 1] ** 2
                percent = 100 * np.sqrt(max(at_f, at_t))
                loading[point, element[branch]] = max(loading[point, element[branch]], percent)
        for k in range(branches.shape[1]):
            changed[branches[point, k]] = -1
