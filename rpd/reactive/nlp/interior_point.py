"""A primal-dual interior-point method for the programs of large networks.

It has Mehrotra's predictor and corrector, and like Ipopt it damps the Hessian until the inertia is
right. An iteration is several times quicker than Ipopt's, since the pivots are ordered once and a
breach of a limit needs no variable of its own.
"""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.barrier import GIVE, Barrier, Change
from rpd.reactive.nlp.builder import MARGIN
from rpd.reactive.nlp.newton_system import NewtonSystem
from rpd.reactive.nlp.whole import Iterate, Whole

_NEAR_PU, _WATCHED_PU = 0.1, 0.25
"""The headroom at which a lazy limit joins the program, and that within which others join too."""
_LOOK_EVERY = 8
"""Iterations after which the limits that are left out are checked."""
_LONGEST_MOVE_PU = 0.1
"""The most that a voltage moves in one iteration. Further off, linearised flows mean little."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e12
_JAMMED_STEPS, _JAMMED_SHARE, _JAMMED_PU, _RAISE = 3, 0.05, 1e-4, 1e3
"""A solve is jammed after so many steps of under this share of their full length, with this error
left. The barrier parameter is then raised by the last factor."""
_FAR_PU = 1.0
"""The mismatch above which short steps are blamed on a poor start, not on conflicting limits."""
_SETTLED, _STALLED = 1e-4, 1e-6
"""The relative change of cost in one iteration below which a solve may end, and that below which it
ends whatever slope is left."""


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """The tolerances at which a solve ends."""

    barrier: float
    primal: float
    """The largest error that is left in an equation or a limit."""
    dual: float
    """The largest slope that is left in the Lagrangian."""
    iterations: int
    guide_pu: float = 0.0
    """If the iterations run out, the last point at the final barrier parameter with an error below
    this counts as the optimum. It is for solves that only guide the choice of steps."""


class InteriorPoint:
    """Solves a program for any ends and prices of its rows, and any ranges of its variables."""

    def __init__(self, whole: Whole, scale: float, voltages: Ints, clock: Clock) -> None:
        """`voltages` are the places in x of the voltage magnitudes."""
        self._whole, self._scale, self._voltages, self._clock = whole, scale, voltages, clock
        self._watched = ~whole.lazy
        self._system: NewtonSystem | None = None

    def solve(
        self, start: Iterate, ranges: tuple[Floats, Floats], barrier: float, accuracy: Accuracy
    ) -> tuple[Iterate, bool, int]:
        """Solve from this barrier parameter: the last point, whether optimal, and iterations."""
        path = _Path(self.system(start), start, ranges, barrier)
        guide = None
        for done in range(1, accuracy.iterations + 1):
            self._clock.check()
            path.step(accuracy, self._voltages)
            if path.lost:
                return start, False, done
            solved = path.meets(accuracy)
            if solved or done % _LOOK_EVERY == 0:
                start = path.iterate()
                if (system := self.system(start, 0.0)) is not path.system:
                    path = _Path(system, start, ranges, max(path.limits.barrier(), barrier / 10))
                elif solved:
                    return start, True, done
                elif path.guides(accuracy):
                    guide = start
        return guide or path.iterate(), guide is not None, accuracy.iterations

    def system(self, at: Iterate, near_pu: float = _NEAR_PU) -> NewtonSystem:
        """A Newton system that includes every limit with less headroom than `near_pu`."""
        headroom = self._whole.headroom(at.rows)
        if self._system is None or (headroom[~self._watched] < near_pu).any():
            self._watched |= headroom < _WATCHED_PU
            self._system = NewtonSystem(self._whole, self._scale, self._watched)
        return self._system


class _Path:
    """The iterates of one solve. Variables count in their `unit` here."""

    def __init__(
        self, system: NewtonSystem, start: Iterate, ranges: tuple[Floats, Floats], barrier: float
    ) -> None:
        whole, (low, high) = system.whole, ranges
        self.system, self._ranges, self._unit = system, ranges, whole.unit
        self._data, self._free = system.functions.data(), low < high
        self._equations = system.place[system.equations]
        self._multipliers = start.multipliers[system.equations]

        def joined(of_variables: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
            return np.append(of_variables[self._free], of_rows[system.limits])

        at = joined(np.arange(len(low)), system.place)
        self._per = per = np.append(whole.unit, np.ones(len(system.rows)))[at]
        price = joined(np.full(len(low), np.inf), whole.price) * per
        self.limits = Barrier(
            at, joined(low, whole.low) / per, joined(high, whole.high) / per, price
        )
        self._x = start.x.clip(low, high) / whole.unit
        multipliers = joined(start.x_multipliers, start.multipliers) * per
        self.limits.start(self._values(), multipliers, barrier)
        self._cost, self._stalled, self._jammed, self._damping = np.inf, 0, 0, 0.0
        self._evaluate()

    def _values(self) -> Floats:
        return np.append(self._x, self.system.functions.values(self._x * self._unit, self._data))

    def _evaluate(self) -> None:
        system, values, first = self.system, self._values(), self.system.variables
        self.limits.measure(values)
        self._mismatch = values[self._equations] - system.whole.low[system.equations]
        self._forces = forces = self.limits.forces()
        forces[self._equations], forces[first] = self._multipliers, 1
        self._jacobian = system.functions.jacobian(self._x * self._unit, self._data)
        self._slope = self._jacobian.T @ forces[first:] + forces[:first]
        self._primal = max(np.abs(self._mismatch).max(initial=0), self.limits.error)
        self._dual = np.abs(self._slope[self._free]).max(initial=0)
        self._gain, self._cost = self._cost - values[first], values[first]
        self.lost = not np.isfinite(self._primal + self._dual)

    def meets(self, accuracy: Accuracy) -> bool:
        settled = abs(self._gain) < _SETTLED * max(abs(self._cost), 1)
        stationary = (settled and self._dual <= accuracy.dual) or self._stalled > 1
        central = self.limits.barrier() < 2 * accuracy.barrier
        # The multiplier of a limit with an empty range is unbounded, and its drift leaves an error.
        allowed = max(accuracy.primal, MARGIN / 2 if self._stalled > 1 else 0)
        return bool(self._primal <= allowed and stationary and central)

    def guides(self, accuracy: Accuracy) -> bool:
        return self._primal < accuracy.guide_pu and self.limits.barrier() < 2 * accuracy.barrier

    def step(self, accuracy: Accuracy, voltages: Ints) -> None:
        limits, now = self.limits, self.limits.barrier()
        flat = now < 2 * accuracy.barrier and abs(self._gain) < _STALLED * abs(self._cost)
        self._stalled = self._stalled + 1 if flat else 0
        if not self._factorise():
            self.lost = True
            return
        predicted = self._direction(limits.pull(0.0), refined=False)[1]
        shares = limits.longest(predicted, 1.0)
        aim = now * min(limits.barrier(predicted, *shares) / max(now, GIVE), 1) ** 2
        aim = max(aim, accuracy.barrier)
        conflict = limits.error > _JAMMED_PU and np.abs(self._mismatch).max(initial=0) < _FAR_PU
        if self._jammed >= _JAMMED_STEPS and conflict:
            # Limits that conflict would each take an iteration to be breached. A higher barrier
            # rounds their corners off.
            aim = max(aim, min(_RAISE * now, _RAISE))
        move, change = self._direction(limits.pull(aim, predicted, min(shares)), refined=True)
        primal, dual = limits.longest(change, max(0.99, 1 - aim))
        primal = min(primal, _LONGEST_MOVE_PU / np.abs(move[voltages]).max(initial=GIVE))
        self._jammed = self._jammed + 1 if primal < _JAMMED_SHARE else 0
        self._x = self._x + primal * move[: len(self._x)]
        self._multipliers = self._multipliers + dual * move[self._equations]
        limits.advance(change, primal, dual)
        self._evaluate()

    def _factorise(self) -> bool:
        """Factorise with enough damping to make the step a descent. False if none is enough."""
        system, first = self.system, self.system.variables
        hessian = system.functions.hessian(self._x * self._unit, self._data, self._forces[first:])
        entries = system.entries(hessian, self._jacobian)
        self._diagonal = system.diagonal(self.limits.stiffness(), ~self._free)
        if self._stalled > 1 and self._damping < 1:
            # Where the loss is flat, long steps gain nothing and only upset the equations.
            self._damping = 4 * max(self._damping, _LEAST_DAMPING)
        else:
            self._damping = self._damping / 3 if self._damping > _LEAST_DAMPING / 100 else 0
        while self._damping < _MOST_DAMPING:
            damped = self._diagonal.copy()
            damped[:first] += self._damping * system.damped
            if system.ldl.factorise(entries, damped) == len(system.rows):
                return True
            self._damping = max(4 * self._damping, _LEAST_DAMPING)
        return False

    def _direction(self, pull: Floats, *, refined: bool) -> tuple[Floats, Change]:
        """The Newton step of the unknowns, and of the limits."""
        ldl, first = self.system.ldl, self.system.variables
        right = np.append(-self._slope - pull[:first], pull[first:] * self._diagonal[first:])
        right[self._equations] = -self._mismatch
        move = ldl.solve(right)
        if refined:
            move += ldl.solve(right - ldl.times(move))
        move[:first] *= self._free
        of_rows = (pull[first:] - move[first:]) * self._diagonal[first:]
        return move, self.limits.change(np.append(move[:first], of_rows))

    def iterate(self) -> Iterate:
        system, whole = self.system, self.system.whole
        x = (self._x * self._unit).clip(*self._ranges)
        x_multipliers, multipliers = -self._slope / self._unit, np.zeros(len(whole.low))
        ranged = np.split(self.limits.multipliers() / self._per, [self._free.sum()])
        x_multipliers[self._free], multipliers[system.limits] = ranged
        multipliers[system.equations] = self._multipliers
        return Iterate(x, whole.values(x), multipliers, x_multipliers)
