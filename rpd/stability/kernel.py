"""The critical mode of eight operating points at a time, by restarted Arnoldi on 1/J_R.

It works on the factors J = L U that `flow.blocks` makes.
"""

from typing import Any

import numpy as np

from rpd.flow import blocks
from rpd.flow.blocks import FREE_VM, ROWS, VM, Work, load_block, minus_product, store_block, zeros
from rpd.flow.jit import compiled, subroutine
from rpd.flow.lanes import WIDTH, if_greater, load, splat, sqrt, store
from rpd.flow.pattern import Pattern

_RESIDUAL = 1e-9  # relative; less gives more digits, and takes more restarts
_MOST_RESTARTS = 30  # then the slower sparse solver takes over; more hold up all eight lanes
_SQUARINGS = 20  # separates eigenvalues that differ by 1e-5; restarts do the rest


@subroutine
def _factorise(
    pattern: Pattern, base_y: Any, base_stamps: Any, inputs: Any, points: Any, work: Work
) -> None:
    blocks.load_points(pattern, base_y, base_stamps, inputs, points, work)
    blocks.mismatch(pattern, work)
    blocks.eliminate(pattern, work)
    # Plants that hold a remote node, and that node, are no part of J_R.
    for k in range(len(pattern.plant_row)):
        for lane in range(WIDTH):
            if work.share[k + 1, lane] > 0:
                for row in (pattern.plant_row[k], pattern.held_row[k]):
                    work.state[row * ROWS + VM, lane] = work.state[row * ROWS + FREE_VM, lane] = 0


@subroutine
def _solve_reduced(pattern: Pattern, work: Work, given: Any, out: Any, both: Any) -> None:
    """out = inverse(J_R) given: the change of the voltages for a change of reactive power.

    `both` is room for each node's angle and magnitude.
    """
    state, upper, lower, pivots = work.state, work.upper, work.lower, work.pivots
    for i in range(len(given)):
        r, t = splat(0.0), load(given, i)
        for left in range(pattern.l_start[i], pattern.l_start[i + 1]):
            k, (a, b, c, d) = pattern.l_column[left], load_block(lower, left)
            x, z = load(both, 2 * k), load(both, 2 * k + 1)
            r, t = r - a * x - b * z, t - c * x - d * z
        a, b, c, d = load_block(pivots, i)
        store(both, 2 * i, a * r + b * t)
        store(both, 2 * i + 1, c * r + d * t)
    for i in range(len(given) - 1, -1, -1):
        r, t = load(both, 2 * i), load(both, 2 * i + 1)
        for right in range(pattern.u_start[i], pattern.u_start[i + 1]):
            k, (a, b, c, d) = pattern.u_column[right], load_block(upper, right)
            x, z = load(both, 2 * k), load(both, 2 * k + 1)
            r, t = r - a * x - b * z, t - c * x - d * z
        store(both, 2 * i, r)
        store(both, 2 * i + 1, t)
        store(out, i, t * load(state, i * ROWS + VM))


@subroutine
def _solve_reduced_left(pattern: Pattern, work: Work, given: Any, out: Any, both: Any) -> None:
    """The transpose of `_solve_reduced`."""
    state, upper, lower, pivots = work.state, work.upper, work.lower, work.pivots
    both[:] = 0.0
    for i in range(len(given)):
        r = load(both, 2 * i)
        t = load(both, 2 * i + 1) + load(given, i) * load(state, i * ROWS + VM)
        store(both, 2 * i + 1, t)
        for right in range(pattern.u_start[i], pattern.u_start[i + 1]):
            k, (a, b, c, d) = 2 * pattern.u_column[right], load_block(upper, right)
            store(both, k, load(both, k) - a * r - c * t)
            store(both, k + 1, load(both, k + 1) - b * r - d * t)
    for i in range(len(given) - 1, -1, -1):
        x, z, (a, b, c, d) = load(both, 2 * i), load(both, 2 * i + 1), load_block(pivots, i)
        r, t = a * x + c * z, b * x + d * z
        store(out, i, t * load(state, i * ROWS + FREE_VM))
        for left in range(pattern.l_start[i], pattern.l_start[i + 1]):
            k, (a, b, c, d) = 2 * pattern.l_column[left], load_block(lower, left)
            store(both, k, load(both, k) - a * r - c * t)
            store(both, k + 1, load(both, k + 1) - b * r - d * t)


@subroutine
def _dot(a: Any, b: Any) -> Any:
    even = odd = splat(0.0)  # two sums, so that neither waits for the other
    for i in range(len(a)):
        even, odd = odd, even + load(a, i) * load(b, i)
    return even + odd


@subroutine
def _subtract(target: Any, factor: Any, source: Any, other: Any) -> Any:
    """target -= factor * source. Returns the dot product of the new target with `other`."""
    even = odd = splat(0.0)
    for i in range(len(target)):
        store(target, i, load(target, i) - factor * load(source, i))
        even, odd = odd, even + load(other, i) * load(target, i)
    return even + odd


@subroutine
def _normalise(vector: Any, square: Any, floor: Any) -> Any:
    """Returns the length. A vector whose squared length is not above `floor` becomes zero."""
    length = sqrt(square)
    scale = if_greater(square, floor, splat(1.0) / length, splat(0.0))
    for i in range(len(vector)):
        store(vector, i, load(vector, i) * scale)
    return length


@subroutine
def _power(matrix: Any, spare: Any, m: int) -> None:
    """Square an m x m matrix until only its dominant eigenvector is left in its columns."""
    for _ in range(_SQUARINGS):
        for i in range(m):
            for j in range(m):
                total = splat(0.0)
                for k in range(m):
                    total = total + load(matrix, i * m + k) * load(matrix, k * m + j)
                # Entries that die away would turn subnormal, which is slow.
                store(spare, i * m + j, if_greater(splat(1e-200), total * total, splat(0.0), total))
        _normalise(spare, _dot(spare, spare), splat(0.0))
        matrix, spare = spare, matrix


@subroutine
def _dominant(pattern: Pattern, work: Work, basis: Any, left: bool, out: Any) -> Any:
    """The eigenvalue nearest zero in each lane, starting from `basis[0]`; its vector goes to `out`.

    A lane's answer is taken when it first passes the residual test, whatever the other lanes do.
    One that never passes, as with a complex pair, gets NaN.
    """
    m, zero = len(basis) - 1, splat(0.0)
    h, spare, both = zeros(m * m + m), zeros(m * m), zeros(2 * len(out))
    found, waiting = np.full(WIDTH, np.nan), np.ones(WIDTH, np.bool_)
    for _ in range(_MOST_RESTARTS):
        _normalise(basis[0], _dot(basis[0], basis[0]), zero)
        h[:] = 0.0
        for j in range(m):
            new = basis[j + 1]
            if left:
                _solve_reduced_left(pattern, work, basis[j], new, both)
            else:
                _solve_reduced(pattern, work, basis[j], new, both)
            rounding = splat(1e-24) * _dot(new, new)
            # Modified Gram-Schmidt. Each pass over `new` also finds the next projection; the
            # last one, on `new` itself, is its squared length.
            projection = _dot(basis[0], new)
            for i in range(j + 1):
                store(h, i * m + j, projection)
                projection = _subtract(new, projection, basis[i], basis[i + 1])
            store(h, (j + 1) * m + j, _normalise(new, projection, rounding))
            if j > 0:
                continue
            # Here h[0] is the Rayleigh quotient of basis[0], and h[m] its residual.
            for lane in range(WIDTH):
                if waiting[lane] and not h[m, lane] > _RESIDUAL * abs(h[0, lane]):
                    waiting[lane], found[lane] = False, 1 / h[0, lane]
                    for i in range(len(out)):
                        out[i, lane] = basis[0, i, lane]
            if not waiting.any():
                return found
        _power(h[: m * m], spare, m)
        for k in range(len(out)):
            total = zero
            for i in range(m):
                total = total + load(h, i * m) * load(basis[i], k)
            store(basis[0], k, total)
    return found


@compiled
def critical(
    pattern: Pattern,
    base_y: Any,
    base_stamps: Any,
    inputs: Any,
    points: Any,
    start: Any,
    depth: int,
    nearest: Any,
) -> Any:
    """The eigenvalue nearest zero of each of `points`, not finite where it was not found.

    Unless `nearest` is empty, also the node that participates most. A node's participation is added
    to that of `nearest[node]`, so that an internal node is reported as its nearest bus.
    """
    size, locate = len(pattern.node), len(nearest) > 0
    work = blocks.allocate(pattern, True)
    right, left = zeros(size), zeros(size)
    basis = zeros((depth + 1) * size).reshape(depth + 1, size, WIDTH)
    values, weakest = np.empty(len(points)), np.full(len(points), -1)
    for first in range(0, len(points), WIDTH):
        group = points[np.minimum(first + np.arange(WIDTH), len(points) - 1)]
        _factorise(pattern, base_y, base_stamps, inputs, group, work)
        for i in range(size):
            store(basis[0], i, splat(start[i]) * load(work.state, i * ROWS + FREE_VM))
        found = again = _dominant(pattern, work, basis, False, right)
        if locate:
            for i in range(size):
                store(basis[0], i, load(right, i))
            again = _dominant(pattern, work, basis, True, left)
        for lane in range(min(WIDTH, len(points) - first)):
            agreed = abs(found[lane] - again[lane]) <= 1e-6 * abs(found[lane])
            values[first + lane] = found[lane] if agreed else np.nan
            if locate:
                shares = np.zeros(size)
                for i, at in enumerate(pattern.node):
                    shares[nearest[at]] += right[i, lane] * left[i, lane]
                weakest[first + lane] = np.argmax(shares * shares.sum())
    return values, weakest


@compiled
def sensitivities(pattern: Pattern, base_y: Any, base_stamps: Any, inputs: Any) -> Any:
    """The diagonal of inverse(J_R) at the first point, by node.

    Takahashi's recurrence gives the blocks of Z = inverse(J) on the pattern of the factors alone.
    """
    size, start, column = len(pattern.node), pattern.u_start, pattern.u_column
    work = blocks.allocate(pattern, True)
    _factorise(pattern, base_y, base_stamps, inputs, np.zeros(WIDTH, np.int64), work)
    state, upper, lower, pivots = work.state, work.upper, work.lower, work.pivots
    mirror = np.zeros(len(column), np.int64)  # of block (i, j) of U, (j, i) of L
    following = start.copy()
    for left, i in enumerate(pattern.l_column):
        mirror[following[i]] = left
        following[i] += 1
    above, below, on = zeros(len(upper)), zeros(len(upper)), pivots.copy()
    zero, diagonal = splat(0.0), np.zeros(size)
    for i in range(size - 1, -1, -1):
        for ij in range(start[i], start[i + 1]):
            z_ij = z_ji = (zero, zero, zero, zero)
            for ik in range(start[i], start[i + 1]):
                j, k = column[ij], column[ik]
                z_jk = z_kj = load_block(on, j)
                if j != k:
                    row = min(j, k)
                    at = start[row] + np.searchsorted(
                        column[start[row] : start[row + 1]], max(j, k)
                    )
                    z_jk = load_block(above if j < k else below, at)
                    z_kj = load_block(below if j < k else above, at)
                z_ij = minus_product(z_ij, load_block(upper, ik), z_kj)
                z_ji = minus_product(z_ji, z_jk, load_block(lower, mirror[ik]))
            a, b, c, d = minus_product((zero, zero, zero, zero), z_ji, load_block(pivots, i))
            z_ji = (zero - a, zero - b, zero - c, zero - d)
            store_block(above, ij, z_ij)
            store_block(below, ij, z_ji)
            store_block(on, i, minus_product(load_block(on, i), load_block(upper, ij), z_ji))
        diagonal[pattern.node[i]] = on[4 * i + 3, 0] * state[i * ROWS + VM, 0]
    return diagonal
