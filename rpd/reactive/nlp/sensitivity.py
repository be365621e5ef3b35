"""How an optimum responds to a push on its controls or limits, from one factorisation."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.tableau import Tableau
from rpd.reactive.nlp.working_set import Iterate, WorkingSet

_STIFFEST = 1e9
_BARRIER = 1e-4
"""Gives a model a feeling for limits that are near. More would keep it from approaching them."""
_GIVE_PU, _STEP_STIFFNESS = 0.05, 1e-4
"""Weak springs that keep the model convex and its moves near. Stiffer ones hide real gains."""
_NEAR_STEPS = 1.0
"""A limit is modelled if a move of this many steps can reach it. More is surer, and slower."""
_COLUMNS_AT_ONCE = 32


def stiffness(value: Floats, force: Floats, low: Floats, high: Floats, give: float) -> Floats:
    """Of a limit as a spring, whose force doubles within its distance, or within `give`."""
    room = np.maximum(np.minimum(value - low, high - value), give)
    return np.clip((np.abs(force) + _BARRIER / room.clip(1e-3)) / room, 1 / _STIFFEST, _STIFFEST)


def curvature(
    working: WorkingSet, at: Iterate, bounds: tuple[Floats, Floats], controls: Ints, clock: Clock
) -> Floats:
    """Of the optimal cost in these controls, where no limit begins or ceases to bind.

    It is the Schur complement of the interior-point system.
    """
    (low, high), (x, x_forces, forces) = working.bounds(*bounds), working.packed(at)
    (_, rows, jacobian), hessian = working.first_derivatives(x), working.hessian(x, forces)
    free = low < high
    free[controls] = False
    springs = sparse.diags_array(stiffness(x, x_forces, low, high, 1e-14)[free])
    give = (working.low < working.high) / stiffness(rows, forces, working.low, working.high, 1e-14)
    blocks = [
        [hessian[free][:, free] + springs, jacobian[:, free].T],
        [jacobian[:, free], sparse.diags_array(-give)],
    ]
    coupling = sparse.vstack([hessian[free][:, controls], jacobian[:, controls]], format="csc")
    matrix = hessian[controls][:, controls].toarray()
    try:
        factor = splu(sparse.block_array(blocks, format="csc"))
    except RuntimeError:  # singular: the slope alone still ranks the moves
        return np.eye(len(controls)) * 1e-6
    for first in range(0, len(controls), _COLUMNS_AT_ONCE):
        clock.check()
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        matrix[:, columns] -= coupling.T @ factor.solve(coupling[:, columns].toarray())
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 1e-9)) @ vectors.T


class LocalModel:
    """The program to second order round one optimum, seen from its steps and its near limits.

    A coordinate is a variable or a row with a range. `working` must have no slacks.
    """

    def __init__(
        self,
        working: WorkingSet,
        at: Iterate,
        bounds: tuple[Floats, Floats],
        steps: Ints,
        clock: Clock,
    ) -> None:
        self._working, self._steps, self._clock = working, steps, clock
        (low, high), (x, _, forces) = working.bounds(*bounds), working.packed(at)
        jacobian, hessian = working.first_derivatives(x)[2].tocsr(), working.hessian(x, forces)
        self._low, self._high = np.append(low, working.low), np.append(high, working.high)
        self._price = np.append(np.full(len(x), PRICE), np.minimum(working.price, PRICE))
        free, equations = low < high, (working.low == working.high) & np.isinf(working.price)
        free[steps] = True
        self._ranged = np.append(low < high, ~equations) & np.isfinite(
            np.fmin(-self._low, self._high)
        )
        self._coordinates = sparse.vstack([sparse.eye_array(len(x)), jacobian], format="csr")[
            :, free
        ]

        values, forces = self._state(at)
        springs = self._ranged * stiffness(values, forces, self._low, self._high, _GIVE_PU)
        springs[steps] = _STEP_STIFFNESS
        sprung = self._coordinates.T @ sparse.diags_array(springs) @ self._coordinates
        balance = jacobian[equations][:, free]
        system = [[hessian[free][:, free] + sprung, balance.T], [balance, None]]
        try:
            self._factor = splu(sparse.block_array(system, format="csc"))
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the optimum is degenerate") from error

        self._near, self._compliance = np.empty(0, np.int64), np.empty((0, 0))
        self._reach = np.zeros(len(values))
        """The most that each coordinate changes with one step of a control."""
        self._extend(steps)

    def _state(self, at: Iterate) -> tuple[Floats, Floats]:
        x, x_forces, forces = self._working.packed(at)
        return np.append(x, at.rows[self._working.rows]), np.append(x_forces, forces)

    def _extend(self, new: Ints) -> None:
        old, self._near = len(self._near), np.append(self._near, new)
        compliance = np.zeros((len(self._near),) * 2)
        compliance[:old, :old] = self._compliance
        unknowns, near = self._coordinates.shape[1], self._coordinates[self._near]
        for first in range(0, len(new), _COLUMNS_AT_ONCE):
            self._clock.check()
            pushed = new[first : first + _COLUMNS_AT_ONCE]
            push = np.zeros((self._factor.shape[0], len(pushed)), order="F")
            push[:unknowns] = self._coordinates[pushed].T.toarray()
            response = self._factor.solve(push)[:unknowns]
            columns = slice(old + first, old + first + len(pushed))
            compliance[:, columns] = near @ response
            if not old:
                every = self._coordinates @ response
                per_step = np.abs(every / every[pushed, np.arange(len(pushed))])
                self._reach = np.maximum(self._reach, per_step.max(axis=1))
        compliance[old:, :old] = compliance[:old, old:].T
        self._compliance = compliance

    def tableau(self, at: Iterate, slope: Floats, fixed: Bools) -> Tableau:
        """At an optimum near the first one. The steps come first, and `slope` is the cost's."""
        (values, forces), count = self._state(at), len(self._steps)
        forces[self._steps] = -slope
        room = np.minimum(values - self._low, self._high - values)
        distance = np.where(self._ranged, room / np.maximum(self._reach, 1e-12), np.inf)
        distance[self._ranged & (np.abs(forces) > 100 * room)] = -1  # it binds
        nearest = np.argsort(distance, kind="stable")[: count + (distance < 0).sum()]
        self._extend(np.setdiff1d(nearest[distance[nearest] < _NEAR_STEPS], self._near))

        near, fixed = self._near, np.pad(fixed, (0, len(self._near) - count))
        limits = self._low[near], self._high[near], self._price[near]
        return Tableau(_convex(self._compliance), values[near], forces[near], limits, fixed)


def _convex(compliance: Floats) -> Floats:
    """Where the loss curves downwards, take the same curvature upwards."""
    unit = np.sqrt(np.abs(compliance.diagonal()) + 1e-14)
    scaled = (compliance + compliance.T) / (2 * np.outer(unit, unit))
    try:
        np.linalg.cholesky(scaled + 1e-8 * np.eye(len(unit)))
    except np.linalg.LinAlgError:
        # Such directions are few, and finding them alone takes less than half the time.
        values, vectors = eigh(scaled, subset_by_value=(-np.inf, -1e-10), driver="evr")
        scaled -= 2 * (vectors * values) @ vectors.T
    scaled[np.diag_indices_from(scaled)] += 1e-12
    return scaled * np.outer(unit, unit)
