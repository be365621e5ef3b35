"""Newton's method on eight candidates at a time, with a fixed-pattern LU of 2x2 blocks.

The unknowns of a node are its angle and the relative change of its magnitude. With
T = V_i conj(Y_ij V_j), a block of the Jacobian is [[Im T, Re T], [-Re T, Im T]]; the diagonal
has the node's power added. A quantity that is held gets a row of the identity instead, so
candidates may differ in which nodes are PQ, PV, slack or dead.
"""

from typing import Any

import numpy as np

from rpd.flow.lanes import WIDTH, compiled, if_greater, load, splat, store
from rpd.flow.model import PQ, PV
from rpd.flow.pattern import Pattern

# The rows that each node has in the state array. E + jF is the voltage, and DP, DQ hold in turn
# the mismatch and the step.
E, F, VM, P, Q, DP, DQ, SET_P, SET_Q, CURRENT_P, CURRENT_Q, FREE_ANGLE, FREE_VM = range(13)
ROWS = 13
_DIVERGED = 1e12


@compiled
def _aligned(rows: int) -> Any:
    """Zeros, each row in a cache line of its own."""
    raw = np.zeros((rows + 1) * WIDTH)
    skip = (-np.int64(raw.ctypes.data) % 64) // 8
    return raw[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@compiled
def _mismatch(pattern: Pattern, y: Any, state: Any, norm: Any) -> None:
    """Each node's power and mismatch; `norm` gets the square of the largest."""
    y_start, y_column = pattern.y_start, pattern.y_column
    zero = splat(0.0)
    worst = total = zero
    for i in range(len(y_start) - 1):
        re = im = zero
        for entry in range(y_start[i], y_start[i + 1]):
            j = y_column[entry] * ROWS
            g, b = load(y, 2 * entry), load(y, 2 * entry + 1)
            e, f = load(state, j + E), load(state, j + F)
            re = re + (g * e - b * f)
            im = im + (g * f + b * e)
        n = i * ROWS
        e, f, vm = load(state, n + E), load(state, n + F), load(state, n + VM)
        p, q = e * re + f * im, f * re - e * im
        dp = load(state, n + SET_P) - load(state, n + CURRENT_P) * vm - p
        dq = load(state, n + SET_Q) - load(state, n + CURRENT_Q) * vm - q
        dp, dq = dp * load(state, n + FREE_ANGLE), dq * load(state, n + FREE_VM)
        store(state, n + P, p)
        store(state, n + Q, q)
        store(state, n + DP, dp)
        store(state, n + DQ, dq)
        dp, dq = dp * dp, dq * dq
        larger = if_greater(dp, dq, dp, dq)
        worst = if_greater(larger, worst, larger, worst)
        total = total + (dp + dq)
    # A comparison drops NaN, but a sum does not.
    store(norm, 0, worst + total * zero)


@compiled
def _eliminate(pattern: Pattern, y: Any, state: Any, upper: Any, row: Any) -> None:
    """Build the Jacobian a row at a time and reduce it, with the mismatch, to unit upper form.

    Neither the Jacobian nor L is ever stored, which keeps large networks in cache.
    """
    y_start, y_column, y_slot = pattern.y_start, pattern.y_column, pattern.y_slot
    l_start, l_column = pattern.l_start, pattern.l_column
    u_start, update_slot = pattern.u_start, pattern.update_slot
    zero, one = splat(0.0), splat(1.0)
    update = np.uint64(0)
    for i in range(len(y_start) - 1):
        n = i * ROWS
        ei, fi, vm = load(state, n + E), load(state, n + F), load(state, n + VM)
        free_p, free_q = load(state, n + FREE_ANGLE), load(state, n + FREE_VM)
        for entry in range(y_start[i], y_start[i + 1]):
            j = y_column[entry] * ROWS
            g, b = load(y, 2 * entry), load(y, 2 * entry + 1)
            e, f = load(state, j + E), load(state, j + F)
            re, im = g * e - b * f, g * f + b * e
            re, im = ei * re + fi * im, fi * re - ei * im
            s = 4 * y_slot[entry]
            store(row, s, im * free_p)
            store(row, s + 1, re * free_p)
            store(row, s + 2, zero - re * free_q)
            store(row, s + 3, im * free_q)

        r, t = load(state, n + DP), load(state, n + DQ)
        s = 0
        for left in range(l_start[i], l_start[i + 1]):
            k = l_column[left]
            a, b, c, d = load(row, s), load(row, s + 1), load(row, s + 2), load(row, s + 3)
            for place in range(4):  # leave the row clean for the next one's fill
                store(row, s + place, zero)
            s += 4
            x, z = load(state, k * ROWS + DP), load(state, k * ROWS + DQ)
            r, t = r - a * x - b * z, t - c * x - d * z
            for block in range(u_start[k], u_start[k + 1]):
                to = 4 * update_slot[update]
                update += np.uint64(1)
                for side in range(2):
                    x, z = load(upper, 4 * block + side), load(upper, 4 * block + side + 2)
                    store(row, to + side, load(row, to + side) - a * x - b * z)
                    store(row, to + side + 2, load(row, to + side + 2) - c * x - d * z)

        p, q = load(state, n + P), load(state, n + Q)
        a = load(row, s) - q * free_p + (one - free_p)
        b = load(row, s + 1) + (p + load(state, n + CURRENT_P) * vm) * free_p
        c = load(row, s + 2) + p * free_q
        d = load(row, s + 3) + (q + load(state, n + CURRENT_Q) * vm) * free_q + (one - free_q)
        for place in range(4):
            store(row, s + place, zero)
        scale = one / (a * d - b * c)
        store(state, n + DP, (d * r - b * t) * scale)
        store(state, n + DQ, (a * t - c * r) * scale)
        for block in range(u_start[i], u_start[i + 1]):
            s += 4
            for side in range(2):
                x, z = load(row, s + side), load(row, s + side + 2)
                store(upper, 4 * block + side, (d * x - b * z) * scale)
                store(upper, 4 * block + side + 2, (a * z - c * x) * scale)
                store(row, s + side, zero)
                store(row, s + side + 2, zero)


@compiled
def _step(pattern: Pattern, state: Any, upper: Any, active: Any) -> None:
    """Substitute backwards, and move the voltages of the active lanes."""
    u_start, u_column = pattern.u_start, pattern.u_column
    zero, one, quarter = splat(0.0), splat(1.0), splat(0.25)
    moving = load(active, 0)
    for i in range(len(u_start) - 2, -1, -1):
        n = i * ROWS
        turn, grow = load(state, n + DP), load(state, n + DQ)
        for block in range(u_start[i], u_start[i + 1]):
            j = u_column[block] * ROWS
            x, z = load(state, j + DP), load(state, j + DQ)
            turn = turn - load(upper, 4 * block) * x - load(upper, 4 * block + 1) * z
            grow = grow - load(upper, 4 * block + 2) * x - load(upper, 4 * block + 3) * z
        store(state, n + DP, turn)
        store(state, n + DQ, grow)
        turn = if_greater(moving, zero, turn, zero)
        grow = if_greater(moving, zero, one + grow, one)
        # Cayley's rotation has modulus one and is right to second order, with no sine to take.
        square = quarter * turn * turn
        scale = grow / (one + square)
        re, im = (one - square) * scale, turn * scale
        e, f = load(state, n + E), load(state, n + F)
        store(state, n + E, e * re - f * im)
        store(state, n + F, e * im + f * re)
        store(state, n + VM, load(state, n + VM) * grow)


@compiled
def _add_stamp(pattern: Pattern, y: Any, lane: int, branch: int, new: Any, old: Any) -> None:
    for corner in range(4):
        entry = pattern.branch_entry[branch, corner]
        change = new[corner] - old[corner]
        y[2 * entry, lane] += change.real
        y[2 * entry + 1, lane] += change.imag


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
    kind, start, injection, current, shunt, branches, stamps = inputs
    voltage, magnitude, power, converged = outputs
    node, y_diagonal = pattern.node, pattern.y_diagonal
    size = len(node)
    y, state = _aligned(2 * len(base_y)), _aligned(ROWS * size)
    upper, row = _aligned(4 * len(pattern.u_column)), _aligned(4 * pattern.widest)
    norm, active = _aligned(1), _aligned(1)

    for first in range(span[0], span[1], WIDTH):
        for entry in range(len(base_y)):
            store(y, 2 * entry, splat(base_y[entry].real))
            store(y, 2 * entry + 1, splat(base_y[entry].imag))
        # Spare lanes repeat the last candidate.
        who = np.minimum(first + np.arange(WIDTH), span[1] - 1)
        fresh = first == span[0]
        for i in range(size):
            n, at, entry = i * ROWS, node[i], 2 * y_diagonal[i]
            for lane in range(WIDTH):
                v = start[min(who[lane], len(start) - 1), at]
                state[n + E, lane], state[n + F, lane] = v.real, v.imag
                state[n + VM, lane] = np.sqrt(v.real * v.real + v.imag * v.imag)
                v = shunt[min(who[lane], len(shunt) - 1), at]
                y[entry, lane] += v.real
                y[entry + 1, lane] += v.imag
            if fresh or len(injection) > 1 or len(current) > 1 or len(kind) > 1:
                for lane in range(WIDTH):
                    v = injection[min(who[lane], len(injection) - 1), at]
                    state[n + SET_P, lane], state[n + SET_Q, lane] = v.real, v.imag
                    v = current[min(who[lane], len(current) - 1), at]
                    state[n + CURRENT_P, lane], state[n + CURRENT_Q, lane] = v.real, v.imag
                    held = kind[min(who[lane], len(kind) - 1), at]
                    state[n + FREE_ANGLE, lane] = held <= PV
                    state[n + FREE_VM, lane] = held == PQ
        for lane in range(WIDTH):
            for k in range(branches.shape[1]):
                branch = branches[who[lane], k]
                if branch >= 0:
                    _add_stamp(pattern, y, lane, branch, stamps[who[lane], k], base_stamps[branch])

        for steps in range(most_steps + 1):
            _mismatch(pattern, y, state, norm)
            # A finished lane is frozen, so that no result depends on its neighbours.
            for lane in range(WIDTH):
                active[0, lane] = tolerance**2 < norm[0, lane] < _DIVERGED**2
            if steps == most_steps or not active.any():
                break
            _eliminate(pattern, y, state, upper, row)
            _step(pattern, state, upper, active)

        lanes = min(WIDTH, span[1] - first)
        for lane in range(lanes):
            converged[first + lane] = norm[0, lane] <= tolerance**2
        for i in range(size):
            n, at = i * ROWS, node[i]
            for lane in range(lanes):
                voltage[first + lane, at] = complex(state[n + E, lane], state[n + F, lane])
                magnitude[first + lane, at] = abs(state[n + VM, lane])
                power[first + lane, at] = complex(state[n + P, lane], state[n + Q, lane])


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
