"""A quadratic model of the program at an optimum, reduced to a few controls and nearby limits."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from rpd.core.arrays import Bools, Floats, Ints
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.newton_system import NewtonSystem
from rpd.reactive.nlp.sensitivity import stiffness
from rpd.reactive.nlp.tableau import Tableau
from rpd.reactive.nlp.whole import Iterate

_GIVE_PU, _STEP_STIFFNESS = 0.05, 1e-4
"""Weak penalties that keep the model convex and its moves short. Stiffer ones hide real gains."""
_BINDING_GIVE_PU = 1e-6
"""How far a binding limit may yield if it is no coordinate of the tableau: it goes on binding."""
_PROBES = 10
"""The number of random one-step moves of all controls that show how far each coordinate goes."""
_NEAR_PU, _WITHIN_REACH = 3e-3, 0.3
"""A limit is in a tableau if a probe moves it by `_WITHIN_REACH * (headroom + _NEAR_PU)`."""
_MOST_LIMITS = 600
"""The most limits in one tableau. More are surer, and the time grows with their cube."""


class LocalModel:
    """The model. Its coordinates are the variables and the limited rows, in their own units."""

    def __init__(
        self, system: NewtonSystem, at: Iterate, controls: Ints, stepped: Bools, fixed: Bools
    ) -> None:
        """`controls` are the places in x of all the controls, of which some are `fixed` at `at`."""
        whole, first, limits = system.whole, system.variables, system.limits
        self._system, self._controls, self._fixed = system, controls, fixed
        self._stepped = controls[stepped]
        data, multipliers = system.functions.data(), at.multipliers[system.rows]
        multipliers[0] = 1
        jacobian = system.functions.jacobian(at.x, data)
        self._entries = system.entries(system.functions.hessian(at.x, data, multipliers), jacobian)

        self._at = np.append(np.arange(first), system.place[limits])
        """Each coordinate's place among the system's unknowns."""
        by_unknown = sparse.vstack([sparse.diags_array(whole.unit), jacobian], format="csr")
        self._gradients = by_unknown[self._at]
        self._values = np.append(at.x, at.rows[limits])
        self._forces = np.append(at.x_multipliers, at.multipliers[limits])
        self._low = np.append(whole.x_low, whole.low[limits])
        self._high = np.append(whole.x_high, whole.high[limits])
        price = np.append(np.full(first, np.inf), whole.price[limits])
        self._price = np.where(np.isinf(price), price[np.isfinite(price)].max(initial=PRICE), price)
        self._headroom = np.minimum(self._values - self._low, self._high - self._values)
        self._pinned = whole.x_low == whole.x_high
        self._pinned[controls[fixed]] = True

    def regions(self, controls: Ints, size: int, shift: float = 0.0) -> list[Ints]:
        """These controls in groups of at most `size` that lie together. `shift` moves the borders
        by that share of a group."""
        ordered = controls[self._system.ldl.by_nearness(self._controls[controls])]
        rolled = np.roll(ordered, int(shift * size))
        return np.array_split(rolled, -(-len(controls) // size)) if len(controls) else []

    def pin(self, controls: Ints) -> None:
        """Later tableaus take these controls to stay where they are."""
        self._pinned[self._controls[controls]] = True

    def tableau(self, controls: Ints) -> Tableau:
        """The tableau of these taps and banks, followed by the limits that their steps may meet."""
        own, pinned = self._controls[controls], self._pinned.copy()
        pinned[own] = False
        headroom, springs = self._headroom, self._springs(_GIVE_PU, pinned)
        self._factorise(springs, pinned)
        nearness = np.where(springs > 0, self._reach(own) / (headroom.clip(0) + _NEAR_PU), 0)
        nearness[own] = 0
        nearest = np.argsort(-nearness, kind="stable")[:_MOST_LIMITS]
        near = np.append(own, np.sort(nearest[nearness[nearest] > _WITHIN_REACH]))

        binding = np.abs(self._forces) > 100 * np.abs(headroom)
        binding[near] = False
        self._factorise(np.where(binding, self._springs(_BINDING_GIVE_PU, pinned), springs), pinned)
        compliance = _convex(self._system.ldl.inverse_between(self._gradients[near]))
        fixed = np.pad(self._fixed[controls], (0, len(near) - len(own)))
        limits = self._low[near], self._high[near], self._price[near]
        return Tableau(compliance, self._values[near], self._forces[near], limits, fixed)

    def least_costs(self, controls: Ints, targets: Floats) -> Floats:
        """About the least that it costs to move each of these controls, if the rest follow."""
        own, pinned = (
            self._controls[controls],
            self._system.whole.x_low == self._system.whole.x_high,
        )
        self._factorise(self._springs(_GIVE_PU, pinned), pinned)
        ldl, compliance = self._system.ldl, np.zeros(len(own))
        for part in np.array_split(ldl.by_nearness(own), len(own) // 100 + 1):
            compliance[part] = ldl.inverse_between(self._gradients[own[part]]).diagonal()
        move = targets - self._values[own]
        return move**2 / (2 * np.abs(compliance)) - self._forces[own] * move

    def _springs(self, give: float, pinned: Bools) -> Floats:
        """The weight of the quadratic penalty that stands in for each coordinate's range."""
        springs = stiffness(self._values, self._forces, self._low, self._high, give)
        springs[~np.isfinite(self._headroom)] = 0
        springs[self._stepped] = _STEP_STIFFNESS
        springs[np.flatnonzero(pinned)] = 0
        return springs

    def _factorise(self, springs: Floats, pinned: Bools) -> None:
        system = self._system
        per = np.append(system.whole.unit, np.ones(len(system.rows)))[self._at]
        diagonal = system.diagonal(
            np.bincount(self._at, springs * per**2, system.size) + 0.0, pinned
        )
        diagonal[: system.variables] += 1e-8  # for a variable on which nothing depends
        if system.ldl.factorise(self._entries, diagonal) < 0:
            raise np.linalg.LinAlgError("the optimum is degenerate")

    def _reach(self, own: Ints) -> Floats:
        """About how far each coordinate goes if each of these variables moves by one."""
        system, ldl = self._system, self._system.ldl
        moves = np.random.default_rng(0).choice([-1.0, 1.0], (len(own), _PROBES))
        forces = np.linalg.solve(ldl.inverse_between(self._gradients[own]), moves)
        pushes = np.zeros((_PROBES, system.size))
        pushes[:, own] = forces.T * system.whole.unit[own]
        responses = np.array([ldl.solve(push)[: system.variables] for push in pushes])
        return np.sqrt(np.square(self._gradients @ responses.T).mean(axis=1))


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
