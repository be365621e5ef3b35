"""The Jacobian of eight points at a time, and its fixed-pattern LU of 2x2 blocks.

The unknowns of a node are its angle and the relative change of its magnitude. With
T = V_i conj(Y_ij V_j), a block of the Jacobian is [[Im T, Re T], [-Re T, Im T]]; the diagonal
has the node's power added. A quantity that is held gets a row of the identity instead, so
points may differ in which nodes are PQ, PV, slack or dead.

Where plants hold a remote node, their own magnitudes are unknowns. The second unknown of the
regulated node is then the reactive power that they share.
"""

from typing import Any, NamedTuple

import numpy as np

from rpd.core.arrays import Floats
from rpd.flow.jit import subroutine
from rpd.flow.lanes import WIDTH, if_greater, load, splat, store
from rpd.flow.model import DEAD, PQ, PV
from rpd.flow.pattern import Pattern

# The rows that each node has in `Work.state`. E + jF is the voltage, and DP, DQ hold in turn the
# mismatch and the step.
E, F, VM, P, Q, DP, DQ, SET_P, SET_Q, CURRENT_P, CURRENT_Q, FREE_ANGLE, FREE_VM = range(13)
ROWS = 13


class Work(NamedTuple):
    """Arrays with a column for each lane. A complex number takes two rows, and a block four."""

    y: Floats
    state: Floats
    row: Floats
    """The row of the Jacobian that is being eliminated; zero between rows."""
    upper: Floats
    """J = L U. U has a unit diagonal, which is not stored."""
    lower: Floats
    pivots: Floats
    """The inverses of L's diagonal blocks. Empty, like `lower`, unless L is kept."""
    floats: Floats
    """By `Pattern.group`: zero where the node stands at its target, and else one."""
    share: Floats
    """By `Pattern.r_plant`."""


@subroutine
def zeros(rows: int) -> Floats:
    """Each row is in a cache line of its own."""
    raw = np.zeros((rows + 1) * WIDTH)
    skip = (-np.int64(raw.ctypes.data) % 64) // 8
    return raw[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@subroutine
def allocate(pattern: Pattern, keep_lower: bool) -> Work:
    """One Newton step needs no L, and large networks stay in cache without it."""
    size, blocks = len(pattern.node), len(pattern.u_column)
    return Work(
        y=zeros(2 * len(pattern.y_column)),
        state=zeros(ROWS * size),
        row=zeros(4 * pattern.widest),
        upper=zeros(4 * blocks),
        lower=zeros(4 * blocks if keep_lower else 0),
        pivots=zeros(4 * size if keep_lower else 0),
        floats=zeros(len(pattern.plant_row) + 1),
        share=zeros(len(pattern.plant_row) + 1),
    )


@subroutine
def load_nodes(pattern: Pattern, values: Any, points: Any, state: Floats, row: int) -> None:
    """Put each node's complex value into `row` and the next. One row of values serves all."""
    for i, node in enumerate(pattern.node):
        n = i * ROWS + row
        if len(values) == 1:
            store(state, n, splat(values[0, node].real))
            store(state, n + 1, splat(values[0, node].imag))
        else:
            for lane in range(WIDTH):
                value = values[points[lane], node]
                state[n, lane], state[n + 1, lane] = value.real, value.imag


@subroutine
def load_points(
    pattern: Pattern, base_y: Any, base_stamps: Any, inputs: Any, points: Any, work: Work
) -> None:
    """Put the admittances, voltages and node kinds of `points[lane]` into each lane."""
    voltage, kind, current, shunt, branches, stamps, shares = inputs
    y, state = work.y, work.state
    for entry, value in enumerate(base_y):
        store(y, 2 * entry, splat(value.real))
        store(y, 2 * entry + 1, splat(value.imag))
    load_nodes(pattern, current, points, state, CURRENT_P)
    load_nodes(pattern, shunt, points, state, DP)  # on its way to the diagonal of Y
    for i, node in enumerate(pattern.node):
        n, entry = i * ROWS, 2 * pattern.y_diagonal[i]
        store(y, entry, load(y, entry) + load(state, n + DP))
        store(y, entry + 1, load(y, entry + 1) + load(state, n + DQ))
        if len(kind) == 1 and len(voltage) == 1:
            held = kind[0, node]
            store(state, n + FREE_ANGLE, splat(1.0 if held <= PV else 0.0))
            store(state, n + FREE_VM, splat(1.0 if held == PQ else 0.0))
            v = 0j if held == DEAD else voltage[0, node]
            store(state, n + E, splat(v.real))
            store(state, n + F, splat(v.imag))
            store(state, n + VM, splat(np.sqrt(v.real * v.real + v.imag * v.imag)))
            continue
        for lane in range(WIDTH):
            held = kind[min(points[lane], len(kind) - 1), node]
            state[n + FREE_ANGLE, lane], state[n + FREE_VM, lane] = held <= PV, held == PQ
            v = 0j if held == DEAD else voltage[min(points[lane], len(voltage) - 1), node]
            state[n + E, lane], state[n + F, lane] = v.real, v.imag
            state[n + VM, lane] = np.sqrt(v.real * v.real + v.imag * v.imag)
    work.floats[:] = 1.0
    for lane, point in enumerate(points):
        for k, row in enumerate(pattern.plant_row):
            share = work.share[k + 1, lane] = shares[min(point, len(shares) - 1), k]
            if share > 0:
                state[row * ROWS + FREE_VM, lane] = 1.0
                work.floats[pattern.group[pattern.held_row[k]], lane] = 0.0
        for k in range(branches.shape[1]):
            branch = branches[point, k]
            if branch < 0:
                continue
            for corner in range(4):
                entry = 2 * pattern.branch_entry[branch, corner]
                change = stamps[point, k, corner] - base_stamps[branch, corner]
                y[entry, lane] += change.real
                y[entry + 1, lane] += change.imag


@subroutine
def mismatch(pattern: Pattern, work: Work) -> Any:
    """Work out each node's power and mismatch. Returns the square of the largest mismatch."""
    y, state = work.y, work.state
    worst = total = zero = splat(0.0)
    for i in range(len(pattern.node)):
        re = im = zero
        for entry in range(pattern.y_start[i], pattern.y_start[i + 1]):
            j = pattern.y_column[entry] * ROWS
            g, b = load(y, 2 * entry), load(y, 2 * entry + 1)
            e, f = load(state, j + E), load(state, j + F)
            re, im = re + (g * e - b * f), im + (g * f + b * e)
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
    return worst + total * zero  # a comparison drops NaN, but a sum does not


@subroutine
def eliminate(pattern: Pattern, work: Work) -> None:
    """After `mismatch`: build the Jacobian a row at a time and reduce it, and DP, DQ with it."""
    y, state, row, upper, lower, pivots, floats, share = work
    keep_lower = len(pivots) > 0
    zero, one = splat(0.0), splat(1.0)
    empty, update = (zero, zero, zero, zero), np.uint64(0)
    for i in range(len(pattern.node)):
        n = i * ROWS
        ei, fi, vm = load(state, n + E), load(state, n + F), load(state, n + VM)
        free_p, free_q = load(state, n + FREE_ANGLE), load(state, n + FREE_VM)
        for entry in range(pattern.y_start[i], pattern.y_start[i + 1]):
            j = pattern.y_column[entry] * ROWS
            g, b = load(y, 2 * entry), load(y, 2 * entry + 1)
            e, f = load(state, j + E), load(state, j + F)
            re, im = g * e - b * f, g * f + b * e
            re, im = ei * re + fi * im, fi * re - ei * im
            block = (im * free_p, re * free_p, zero - re * free_q, im * free_q)
            store_block(row, pattern.y_slot[entry], block)
        for entry in range(pattern.r_start[i], pattern.r_start[i + 1]):
            a, b, c, d = load_block(row, pattern.r_slot[entry])
            free, own = load(floats, pattern.r_group[entry]), load(share, pattern.r_plant[entry])
            store_block(row, pattern.r_slot[entry], (a, b * free, c, d * free - own))

        # Subtract the earlier rows that this one has a block in common with.
        r, t, slot = load(state, n + DP), load(state, n + DQ), 0
        for left in range(pattern.l_start[i], pattern.l_start[i + 1]):
            k = pattern.l_column[left]
            a, b, c, d = block = load_block(row, slot)
            store_block(row, slot, empty)
            slot += 1
            if keep_lower:
                store_block(lower, left, block)
            x, z = load(state, k * ROWS + DP), load(state, k * ROWS + DQ)
            r, t = r - a * x - b * z, t - c * x - d * z
            for right in range(pattern.u_start[k], pattern.u_start[k + 1]):
                to = pattern.update_slot[update]
                update += np.uint64(1)
                product = minus_product(load_block(row, to), block, load_block(upper, right))
                store_block(row, to, product)

        # Complete the diagonal block, and divide the rest of the row by it.
        p, q = load(state, n + P), load(state, n + Q)
        a, b, c, d = load_block(row, slot)
        store_block(row, slot, empty)
        free = load(floats, pattern.group[i])
        a = a - q * free_p + (one - free_p)
        b = b + (p + load(state, n + CURRENT_P) * vm) * (free_p * free)
        c = c + p * free_q
        d = d + (q + load(state, n + CURRENT_Q) * vm) * (free_q * free) + (one - free_q)
        scale = one / (a * d - b * c)
        if keep_lower:
            store_block(pivots, i, (d * scale, zero - b * scale, zero - c * scale, a * scale))
        store(state, n + DP, (d * r - b * t) * scale)
        store(state, n + DQ, (a * t - c * r) * scale)
        for right in range(pattern.u_start[i], pattern.u_start[i + 1]):
            slot += 1
            e, f, g, h = load_block(row, slot)
            store_block(row, slot, empty)
            e, f, g, h = d * e - b * g, d * f - b * h, a * g - c * e, a * h - c * f
            store_block(upper, right, (e * scale, f * scale, g * scale, h * scale))


@subroutine
def load_block(array: Floats, k: int) -> Any:
    n = 4 * k
    return load(array, n), load(array, n + 1), load(array, n + 2), load(array, n + 3)


@subroutine
def store_block(array: Floats, k: int, block: Any) -> None:
    for place in range(4):
        store(array, 4 * k + place, block[place])


@subroutine
def minus_product(block: Any, first: Any, second: Any) -> Any:
    """block - first @ second."""
    (r, t, u, v), (a, b, c, d), (e, f, g, h) = block, first, second
    return r - a * e - b * g, t - a * f - b * h, u - c * e - d * g, v - c * f - d * h
