"""Continuation power flow: a tangent predictor, and a corrector that holds one variable fixed.

A state x holds the angles of all nodes, their magnitudes, and last the growth t. A generator's
limit is met exactly: there both its voltage and its reactive power are known, which fixes t.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.jacobian import Equations
from rpd.flow.model import PQ, PV, Batch, Model
from rpd.flow.newton import TOLERANCE

# A step of length one moves no angle, magnitude or (relatively) load factor by more than this.
# Longer steps are fewer, but draw a coarser curve and fail more often.
_ANGLE_STEP, _VM_STEP, _GROWTH_STEP = 0.2, 0.025, 0.08
_SHORTEST = 1e-7  # step; less gets round sharper bends, and takes longer to give up
_ON_LIMIT = 1e-7  # a limit may be passed by this; less would switch on the corrector's tolerance
_STIFFNESS = 100  # reactive power for each unit of voltage, roughly: one tolerance suits both
_MOST_ITERATIONS = 8  # of the corrector; fewer halve the step sooner, more may jump branches


class Stalled(Exception):
    """The corrector found no point."""


@dataclass(frozen=True)
class Growth:
    """What is added to the arrays of a `Batch` for each unit of t."""

    injection: Complexes
    current: Complexes
    shunt: Complexes
    output: Floats | float = 0.0

    def added(self, batch: Batch, t: float) -> Batch:
        return replace(
            batch,
            injection=batch.injection + t * self.injection,
            current=batch.current + t * self.current,
            shunt=batch.shunt + t * self.shunt,
            output=batch.output + t * self.output,
        )


@dataclass(frozen=True)
class CurvePoint:
    t: float
    vm: Floats
    vm_slope: Floats
    """The direction in which the magnitudes go on."""
    event: tuple[int, int] | None = None
    """A node, and the limit that it is at from here on: 1 upper, -1 lower, 0 none."""
    turn: str | None = None
    """Where t stops growing: 'nose', or 'limit' where the event leaves no way upwards."""


class Continuation:
    """The solutions of one operating point as it grows. `batch` has one row, at t = 0."""

    def __init__(self, model: Model, batch: Batch, growth: Growth, q_limits: bool) -> None:
        self._size, self._growth, self._kind = model.size, growth, batch.kind[0]
        self._base = Equations.of(model, batch)
        self._set_point = np.abs(batch.voltage[0])
        self._q_min, self._q_max = batch.q_min[0], batch.q_max[0]
        self._limited = (self._kind == PV) & q_limits
        self.side: Ints = np.zeros(model.size, np.int64)
        """The limit that each node is at."""

    def start(self, voltage: Complexes, t: float, side: Ints) -> Floats:
        """The state at a solution in which nodes are at these limits."""
        rigid = self._limited & (self._q_min == self._q_max)
        self._limited = self._limited & ~rigid
        self.side = np.where(rigid, 1, side)
        return np.concatenate([np.angle(voltage), np.abs(voltage), [t]])

    def trace(self, x: Floats, sign: int = 1) -> Iterator[CurvePoint]:
        """Points from `x` on, without end; t moves with `sign` at first. May raise `Stalled`."""
        tangent = self._tangent(x, len(x) - 1, sign)
        length = 0.25
        yield self._point(x, tangent)
        while True:
            try:
                end, limit, bend = self._step(x, tangent, length)
                fixed = self._leading(x, tangent)
                onward = self._tangent(end, fixed, np.sign(tangent[fixed]))
                if onward @ (tangent * self._weights(x) ** 2) <= 0:
                    raise Stalled
                nose = self._nose(x, end, tangent) if tangent[-1] > 0 >= onward[-1] else None
            except Stalled:
                if (length := length / 2) < _SHORTEST:
                    raise
                continue
            if nose:
                yield nose
            x, tangent = end, onward
            if limit is None:
                length = min(1.0, length * (1.6 if bend < 0.1 else 1))
                yield self._point(x, tangent)
                continue
            x, node = self._switch(x, limit), limit % self._size
            tangent = self._tangent(x, fixed, 1)
            tangent *= np.copysign(1, self._slopes(x, tangent)[limit])  # away from the switch
            turn = "limit" if onward[-1] > 0 > tangent[-1] else None
            yield replace(self._point(x, tangent), event=(node, int(self.side[node])), turn=turn)

    def _step(self, x: Floats, tangent: Floats, length: float) -> tuple[Floats, int | None, float]:
        """The next state, the limit that ends the step there, and how far the curve bent."""
        gaps, slopes = self._gaps(x), self._slopes(x, tangent)
        watched = np.isfinite(gaps) & (gaps > -1e-3)  # all, unless the start was past some
        closing = watched & (slopes < -1e-9)
        reach = np.divide(gaps.clip(0), -slopes, out=np.full(len(gaps), np.inf), where=closing)
        limit: int | None = int(reach.argmin())
        if reach.min() == 0:  # it was reached together with the last one
            return x.copy(), limit, 0.0
        if reach.min() < length:
            end = self._meet(x + reach.min() * tangent, int(reach.argmin()))
        else:
            end, limit = self._correct(x + length * tangent, self._leading(x, tangent)), None
        floor = np.minimum(gaps, 0) - _ON_LIMIT
        for _ in range(_MOST_ITERATIONS):
            after = self._gaps(end)
            if not (passed := np.flatnonzero(watched & (after < floor))).size:
                break
            shares = gaps[passed] / (gaps[passed] - after[passed])
            if shares.min() < 1e-6:  # it left this limit, and came back within the step
                raise Stalled
            limit = int(passed[shares.argmin()])
            end = self._meet(x + shares.min() * (end - x), limit)
        else:
            raise Stalled
        weights, fixed = self._weights(x), self._leading(x, tangent)
        gone = (end - x)[fixed] / tangent[fixed]
        bend = np.abs(weights * (end - x - gone * tangent)).max() / length
        if bend > 0.3 or not -1e-4 < gone < 1.5 * length:
            raise Stalled
        return end, limit, bend

    def _meet(self, guess: Floats, limit: int) -> Floats:
        """The state at which a node is both at its set-point and at a limit."""
        upper, node = limit < self._size, limit % self._size
        before, self.side[node] = self.side[node], 1 if upper else -1
        guess[self._size + node] = self._set_point[node]
        try:
            return self._correct(guess, self._size + node)
        finally:
            self.side[node] = before

    def _switch(self, x: Floats, limit: int) -> Floats:
        node = limit % self._size
        self.side[node] = 0 if self.side[node] else 1 if limit < self._size else -1
        x[self._size + node] = self._set_point[node]
        return x

    def _nose(self, x: Floats, end: Floats, tangent: Floats) -> CurvePoint:
        fixed = self._leading(x, np.append(tangent[:-1], 0))

        def at(share: float) -> tuple[Floats, Floats]:
            state = self._correct(x + share * (end - x), fixed)
            return state, self._tangent(state, fixed, np.sign(tangent[fixed]))

        try:
            share = brentq(lambda share: at(share)[1][-1], 0, 1, xtol=1e-5)
        except ValueError:
            raise Stalled from None
        return replace(self._point(*at(share)), turn="nose")

    def _point(self, x: Floats, tangent: Floats) -> CurvePoint:
        return CurvePoint(float(x[-1]), x[self._size : -1].copy(), tangent[self._size : -1])

    def _voltage(self, x: Floats) -> Complexes:
        return x[self._size : -1] * np.exp(1j * x[: self._size])

    def _equations(self, t: float) -> Equations:
        base, growth, side = self._base, self._growth, self.side
        held = np.where(side > 0, self._q_max, np.where(side < 0, self._q_min, 0))
        grown = sparse.diags_array(t * growth.shunt) if growth.shunt.any() else None
        return Equations(
            base.admittance if grown is None else base.admittance + grown,
            base.injection + t * growth.injection + 1j * held,
            base.current + t * growth.current,
            base.angle_nodes,
            np.flatnonzero((self._kind == PQ) | (side != 0)),
        )

    def _gaps(self, x: Floats) -> Floats:
        """How far each node is from meeting or leaving its upper limit, then its lower one."""
        q = self._equations(x[-1]).surplus(self._voltage(x)).imag
        sag, side = _STIFFNESS * (self._set_point - x[self._size : -1]), self.side
        upper = np.where(side == 0, self._q_max - q, np.where(side > 0, sag, np.inf))
        lower = np.where(side == 0, q - self._q_min, np.where(side < 0, -sag, np.inf))
        return np.where(self._limited, [upper, lower], np.inf).ravel()

    def _slopes(self, x: Floats, tangent: Floats) -> Floats:
        with np.errstate(invalid="ignore"):  # NaN where there is no limit
            return (self._gaps(x + 1e-4 * tangent) - self._gaps(x - 1e-4 * tangent)) / 2e-4

    def _weights(self, x: Floats) -> Floats:
        steps = [_ANGLE_STEP, _VM_STEP, _GROWTH_STEP * (1 + abs(x[-1]))]
        return 1 / np.repeat(steps, [self._size, self._size, 1])

    def _leading(self, x: Floats, tangent: Floats) -> int:
        return int(np.abs(tangent * self._weights(x)).argmax())

    def _solve(self, x: Floats, fixed: int, mismatch: Floats | None) -> Floats:
        """The Newton step that keeps `fixed`; without a mismatch, the tangent that moves it."""
        equations, v, growth = self._equations(x[-1]), self._voltage(x), self._growth
        vm, j = np.abs(v), equations.jacobian(v)
        by_t = equations.select(
            growth.shunt.conj() * vm**2 + growth.current * vm - growth.injection
        )
        wide = sparse.hstack([j, sparse.csc_array(by_t[:, None])], format="csc")
        unknowns = np.concatenate(
            [equations.angle_nodes, self._size + equations.vm_nodes, [len(x) - 1]]
        )
        free, change = unknowns != fixed, np.zeros(len(x))
        if free.all():  # the fixed magnitude is one that a generator has just taken back
            free[-1], fixed = False, len(x) - 1
        if mismatch is None:
            change[fixed], mismatch = 1, wide @ (~free).astype(float)
        try:
            change[unknowns[free]] = splu(wide[:, free], relax=1, panel_size=1).solve(-mismatch)
        except RuntimeError:
            raise Stalled from None
        return change

    def _tangent(self, x: Floats, fixed: int, sign: float) -> Floats:
        tangent = self._solve(x, fixed, None)
        return sign * tangent / np.abs(tangent * self._weights(x)).max()

    def _correct(self, x: Floats, fixed: int) -> Floats:
        for _ in range(_MOST_ITERATIONS):
            equations = self._equations(x[-1])
            mismatch = equations.select(equations.surplus(self._voltage(x)))
            worst = np.abs(mismatch).max(initial=0)
            if worst <= TOLERANCE:
                return x
            if not worst < 1e6:
                break
            x = x + self._solve(x, fixed, mismatch)
        raise Stalled
