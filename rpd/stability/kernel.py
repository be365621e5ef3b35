"""The critical mode of eight operating points at a time, by restarted Arnoldi on 1/J_R.

The Jacobian has the 2x2 blocks of `flow.kernel`, on the same pattern. Here its factors are kept:
J = L U, with the inverted diagonal blocks of L in `pivots`, and U of unit diagonal.
"""

from typing import Any

import numpy as np

from rpd.flow.lanes import WIDTH, compiled, if_greater, load, splat, store
from rpd.flow.model import DEAD, PQ, PV
from rpd.flow.pattern import Pattern

E, F, VM, CURRENT_P, CURRENT_Q, FREE_ANGLE, FREE_VM = range(7)
ROWS = 7
_RESIDUAL = 1e-9
_MOST_RESTARTS = 30
_SQUARINGS = 20  # separates eigenvalues that differ by 1e-5; restarts do the rest


@compiled
def _workspace(pattern: Pattern) -> Any:
    size, blocks = len(pattern.node), len(pattern.u_column)
    lower, upper = np.zeros((4 * blocks, WIDTH)), np.zeros((4 * blocks, WIDTH))
    factors = (lower, np.zeros((4 * size, WIDTH)), upper, np.zeros((2 * size, WIDTH)))
    return np.zeros((2 * len(pattern.y_column), WIDTH)), np.zeros((ROWS * size, WIDTH)), factors


@compiled
def _fill(pattern: Pattern, base_stamps: Any, inputs: Any, who: Any, y: Any, state: Any) -> None:
    """Put point `who[lane]` into each lane. Inputs with one row are shared."""
    voltage, kind, current, shunt, branches, stamps = inputs
    y[:] = 0.0
    for branch in range(len(base_stamps)):
        for corner in range(4):
            entry, value = 2 * pattern.branch_entry[branch, corner], base_stamps[branch, corner]
            store(y, entry, load(y, entry) + splat(value.real))
            store(y, entry + 1, load(y, entry + 1) + splat(value.imag))
    for lane, point in enumerate(who):
        for k, branch in enumerate(branches[point]):
            for corner in range(4 * (branch >= 0)):
                entry = 2 * pattern.branch_entry[branch, corner]
                value = stamps[point, k, corner] - base_stamps[branch, corner]
                y[entry, lane] += value.real
                y[entry + 1, lane] += value.imag
    for i, at in enumerate(pattern.node):
        n, entry = i * ROWS, 2 * pattern.y_diagonal[i]
        for lane, point in enumerate(who):
            held = kind[min(point, len(kind) - 1), at]
            state[n + FREE_ANGLE, lane], state[n + FREE_VM, lane] = held <= PV, held == PQ
            v = 0j if held == DEAD else voltage[point, at]
            state[n + E, lane], state[n + F, lane] = v.real, v.imag
            state[n + VM, lane] = np.sqrt(v.real * v.real + v.imag * v.imag)
            v = current[min(point, len(current) - 1), at]
            state[n + CURRENT_P, lane], state[n + CURRENT_Q, lane] = v.real, v.imag
            v = shunt[min(point, len(shunt) - 1), at]
            y[entry, lane] += v.real
            y[entry + 1, lane] += v.imag


@compiled
def _block(array: Any, k: Any) -> Any:
    return (
        load(array, 4 * k),
        load(array, 4 * k + 1),
        load(array, 4 * k + 2),
        load(array, 4 * k + 3),
    )


@compiled
def _put(array: Any, k: Any, block: Any) -> None:
    for place in range(4):
        store(array, 4 * k + place, block[place])


@compiled
def _less(block: Any, first: Any, second: Any) -> Any:
    """block - first @ second."""
    (r, t, u, v), (a, b, c, d), (e, f, g, h) = block, first, second
    return r - a * e - b * g, t - a * f - b * h, u - c * e - d * g, v - c * f - d * h


@compiled
def _factor(pattern: Pattern, y: Any, state: Any, factors: Any) -> None:
    lower, pivots, upper, _ = factors
    l_start, u_start = pattern.l_start, pattern.u_start
    zero, one, row, update = splat(0.0), splat(1.0), np.zeros((4 * pattern.widest, WIDTH)), 0
    empty = (zero, zero, zero, zero)
    for i in range(len(pattern.node)):
        n = i * ROWS
        ei, fi, vm = load(state, n + E), load(state, n + F), load(state, n + VM)
        free_p, free_q = load(state, n + FREE_ANGLE), load(state, n + FREE_VM)
        p = q = zero
        for entry in range(pattern.y_start[i], pattern.y_start[i + 1]):
            j = pattern.y_column[entry] * ROWS
            g, b = load(y, 2 * entry), load(y, 2 * entry + 1)
            e, f = load(state, j + E), load(state, j + F)
            re, im = g * e - b * f, g * f + b * e
            re, im = ei * re + fi * im, fi * re - ei * im
            p, q = p + re, q + im
            slot = pattern.y_slot[entry]
            _put(row, slot, (im * free_p, re * free_p, zero - re * free_q, im * free_q))

        s = 0
        for left in range(l_start[i], l_start[i + 1]):
            block = _block(row, s)
            _put(lower, left, block)
            _put(row, s, empty)
            s += 1
            k = pattern.l_column[left]
            for right in range(u_start[k], u_start[k + 1]):
                to = pattern.update_slot[update]
                update += 1
                _put(row, to, _less(_block(row, to), block, _block(upper, right)))

        a, b, c, d = _block(row, s)
        _put(row, s, empty)
        a, c = a - q * free_p + (one - free_p), c + p * free_q
        b = b + (p + load(state, n + CURRENT_P) * vm) * free_p
        d = d + (q + load(state, n + CURRENT_Q) * vm) * free_q + (one - free_q)
        scale = one / (a * d - b * c)
        a, b, c, d = d * scale, zero - b * scale, zero - c * scale, a * scale
        _put(pivots, i, (a, b, c, d))
        for right in range(u_start[i], u_start[i + 1]):
            s += 1
            e, f, g, h = _block(row, s)
            _put(row, s, empty)
            _put(upper, right, (a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h))


@compiled
def _respond(pattern: Pattern, state: Any, factors: Any, given: Any, out: Any) -> None:
    """out = inverse(J_R) given: the change of the voltages for a change of reactive power."""
    lower, pivots, upper, work = factors
    for i in range(len(given)):
        r, t = splat(0.0), load(given, i)
        for left in range(pattern.l_start[i], pattern.l_start[i + 1]):
            k, (a, b, c, d) = pattern.l_column[left], _block(lower, left)
            x, z = load(work, 2 * k), load(work, 2 * k + 1)
            r, t = r - a * x - b * z, t - c * x - d * z
        a, b, c, d = _block(pivots, i)
        store(work, 2 * i, a * r + b * t)
        store(work, 2 * i + 1, c * r + d * t)
    for i in range(len(given) - 1, -1, -1):
        r, t = load(work, 2 * i), load(work, 2 * i + 1)
        for right in range(pattern.u_start[i], pattern.u_start[i + 1]):
            k, (a, b, c, d) = pattern.u_column[right], _block(upper, right)
            x, z = load(work, 2 * k), load(work, 2 * k + 1)
            r, t = r - a * x - b * z, t - c * x - d * z
        store(work, 2 * i, r)
        store(work, 2 * i + 1, t)
        store(out, i, t * load(state, i * ROWS + VM))


@compiled
def _respond_left(pattern: Pattern, state: Any, factors: Any, given: Any, out: Any) -> None:
    """The transpose of `_respond`."""
    lower, pivots, upper, work = factors
    work[:] = 0.0
    for i in range(len(given)):
        r = load(work, 2 * i)
        t = load(work, 2 * i + 1) + load(given, i) * load(state, i * ROWS + VM)
        store(work, 2 * i + 1, t)
        for right in range(pattern.u_start[i], pattern.u_start[i + 1]):
            k, (a, b, c, d) = 2 * pattern.u_column[right], _block(upper, right)
            store(work, k, load(work, k) - a * r - c * t)
            store(work, k + 1, load(work, k + 1) - b * r - d * t)
    for i in range(len(given) - 1, -1, -1):
        x, z, (a, b, c, d) = load(work, 2 * i), load(work, 2 * i + 1), _block(pivots, i)
        r, t = a * x + c * z, b * x + d * z
        store(out, i, t * load(state, i * ROWS + FREE_VM))
        for left in range(pattern.l_start[i], pattern.l_start[i + 1]):
            k, (a, b, c, d) = 2 * pattern.l_column[left], _block(lower, left)
            store(work, k, load(work, k) - a * r - c * t)
            store(work, k + 1, load(work, k + 1) - b * r - d * t)


@compiled
def _dot(a: Any, b: Any) -> Any:
    even = odd = splat(0.0)  # two sums, so that neither waits for the other
    for i in range(len(a)):
        even, odd = odd, even + load(a, i) * load(b, i)
    return even + odd


@compiled
def _add(target: Any, factor: Any, source: Any) -> None:
    for i in range(len(target)):
        store(target, i, load(target, i) + factor * load(source, i))


@compiled
def _normalise(vector: Any, floor: Any, scratch: Any) -> Any:
    """Returns the length. A vector whose squared length is not above `floor` becomes zero."""
    square = _dot(vector, vector)
    store(scratch, 0, square)
    for lane in range(WIDTH):
        scratch[0, lane] = np.sqrt(scratch[0, lane])
    scale = if_greater(square, floor, splat(1.0) / load(scratch, 0), splat(0.0))
    for i in range(len(vector)):
        store(vector, i, load(vector, i) * scale)
    return load(scratch, 0)


@compiled
def _power(matrix: Any, spare: Any, m: int, scratch: Any) -> None:
    """Square an m x m matrix until only its dominant eigenvector is left in its columns."""
    for _ in range(_SQUARINGS):
        for i in range(m):
            for j in range(m):
                total = splat(0.0)
                for k in range(m):
                    total = total + load(matrix, i * m + k) * load(matrix, k * m + j)
                # Entries that die away would turn subnormal, which is slow.
                store(spare, i * m + j, if_greater(splat(1e-200), total * total, splat(0.0), total))
        _normalise(spare, splat(0.0), scratch)
        matrix, spare = spare, matrix


@compiled
def _dominant(pattern: Pattern, state: Any, factors: Any, basis: Any, left: bool, out: Any) -> Any:
    """The eigenvalue nearest zero in each lane, starting from `basis[0]`; its vector goes to `out`.

    A lane's answer is taken when it first passes the residual test, whatever the other lanes do.
    One that never passes, as with a complex pair, gets NaN.
    """
    m, zero, scratch = len(basis) - 1, splat(0.0), np.zeros((1, WIDTH))
    h, spare = np.zeros((m * m + m, WIDTH)), np.zeros((m * m, WIDTH))
    found, waiting = np.full(WIDTH, np.nan), np.ones(WIDTH, np.bool_)
    for _ in range(_MOST_RESTARTS):
        _normalise(basis[0], zero, scratch)
        h[:] = 0.0
        for j in range(m):
            new = basis[j + 1]
            if left:
                _respond_left(pattern, state, factors, basis[j], new)
            else:
                _respond(pattern, state, factors, basis[j], new)
            rounding = splat(1e-24) * _dot(new, new)
            for i in range(j + 1):
                store(h, i * m + j, _dot(basis[i], new))
                _add(new, zero - load(h, i * m + j), basis[i])
            store(h, (j + 1) * m + j, _normalise(new, rounding, scratch))
            for lane in range(WIDTH * (j == 0)):
                # Here h[0] is the Rayleigh quotient of basis[0], and h[m] its residual.
                if waiting[lane] and not h[m, lane] > _RESIDUAL * abs(h[0, lane]):
                    waiting[lane], found[lane] = False, 1 / h[0, lane]
                    for i in range(len(out)):
                        out[i, lane] = basis[0, i, lane]
            if not waiting.any():
                return found
        _power(h[: m * m], spare, m, scratch)
        basis[m] = 0.0
        for i in range(m):
            _add(basis[m], load(h, i * m), basis[i])
        for i in range(len(out)):
            store(basis[0], i, load(basis[m], i))
    return found


@compiled
def critical(
    pattern: Pattern,
    base_stamps: Any,
    inputs: Any,
    points: Any,
    start: Any,
    depth: int,
    homes: Any,
) -> Any:
    """The eigenvalue nearest zero of each of `points`, not finite where it was not found.

    Unless `homes` is empty, also the node that participates most; each counts for its home.
    """
    size, locate = len(pattern.node), len(homes) > 0
    y, state, factors = _workspace(pattern)
    basis = np.zeros((depth + 1, size, WIDTH))
    right, left = np.zeros((size, WIDTH)), np.zeros((size, WIDTH))
    values, weakest = np.empty(len(points)), np.full(len(points), -1)
    for first in range(0, len(points), WIDTH):
        who = points[np.minimum(first + np.arange(WIDTH), len(points) - 1)]
        _fill(pattern, base_stamps, inputs, who, y, state)
        _factor(pattern, y, state, factors)
        for i in range(size):
            store(basis[0], i, splat(start[i]) * load(state, i * ROWS + FREE_VM))
        found = again = _dominant(pattern, state, factors, basis, False, right)
        if locate:
            for i in range(size):
                store(basis[0], i, load(right, i))
            again = _dominant(pattern, state, factors, basis, True, left)
        for lane in range(min(WIDTH, len(points) - first)):
            agreed = abs(found[lane] - again[lane]) <= 1e-6 * abs(found[lane])
            values[first + lane] = found[lane] if agreed else np.nan
            if locate:
                shares = np.zeros(size)
                for i, at in enumerate(pattern.node):
                    shares[homes[at]] += right[i, lane] * left[i, lane]
                weakest[first + lane] = np.argmax(shares * shares.sum())
    return values, weakest


@compiled
def sensitivities(pattern: Pattern, base_stamps: Any, inputs: Any) -> Any:
    """The diagonal of inverse(J_R) at the first point, by node.

    Takahashi's recurrence gives the blocks of Z = inverse(J) on the pattern of the factors alone.
    """
    size, start, column = len(pattern.node), pattern.u_start, pattern.u_column
    y, state, factors = _workspace(pattern)
    _fill(pattern, base_stamps, inputs, np.zeros(WIDTH, np.int64), y, state)
    _factor(pattern, y, state, factors)
    lower, pivots, upper, _ = factors
    mirror = np.argsort(pattern.l_column, kind="mergesort")  # of block (i, j) of U, (j, i) of L
    above, below, on = np.zeros_like(upper), np.zeros_like(upper), pivots.copy()
    zero, diagonal = splat(0.0), np.zeros(size)
    for i in range(size - 1, -1, -1):
        for ij in range(start[i], start[i + 1]):
            z_ij = z_ji = (zero, zero, zero, zero)
            for ik in range(start[i], start[i + 1]):
                j, k = column[ij], column[ik]
                z_jk = z_kj = _block(on, j)
                if j != k:
                    row = min(j, k)
                    at = start[row] + np.searchsorted(
                        column[start[row] : start[row + 1]], max(j, k)
                    )
                    z_jk = _block(above if j < k else below, at)
                    z_kj = _block(below if j < k else above, at)
                z_ij = _less(z_ij, _block(upper, ik), z_kj)
                z_ji = _less(z_ji, z_jk, _block(lower, mirror[ik]))
            a, b, c, d = _less((zero, zero, zero, zero), z_ji, _block(pivots, i))
            z_ji = (zero - a, zero - b, zero - c, zero - d)
            _put(above, ij, z_ij)
            _put(below, ij, z_ji)
            _put(on, i, _less(_block(on, i), _block(upper, ij), z_ji))
        diagonal[pattern.node[i]] = on[4 * i + 3, 0] * state[i * ROWS + VM, 0]
    return diagonal
