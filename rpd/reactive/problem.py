"""The dispatch problem, and the score of any settings in it. Every solver answers to this."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.core.clock import Clock
from rpd.flow import remote
from rpd.flow.fast import FastEngine
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, PV, SLACK, Batch, Flows, Model
from rpd.flow.points import Points, Scaling
from rpd.optimize.problem import Problem
from rpd.reactive.terms import Term
from rpd.security.allowance import Allowance, accepted_excess
from rpd.security.criteria import Criteria
from rpd.security.linear_limits import (
    LinearLimits,
    assess_near,
    linearise,
    still_binding,
    worth_linearising,
)
from rpd.security.requirement import Requirement
from rpd.security.states import State
from rpd.stability.eigen import critical_eigenvalues

if TYPE_CHECKING:
    from rpd.flow.evaluator import Evaluator
    from rpd.flow.reference.engine import PandapowerEngine

_BLOCK_VALUES = 50_000
"""Points times nodes in one solve. More falls out of the cache; fewer leaves Python in charge."""
_MEASURABLE, _MEASURABLE_IN_ALL = 1e-6, 2e-3
"""The share of the objective that one move must gain, and the most for all controls together."""


@dataclass(frozen=True, kw_only=True)
class Goal:
    """The weights of the objective, and limits on its other terms."""

    loss: float = 1.0
    deviation: float = 0.0
    stability: float = 0.0
    """The weight of minus the critical eigenvalue."""
    min_eigenvalue: float | None = None
    max_deviation: float | None = None
    terms: tuple[Term, ...] = ()
    size: float | None = None
    """The objective's scale, where its value at the start would mislead."""

    @property
    def needs_eigenvalue(self) -> bool:
        return bool(self.stability) or self.min_eigenvalue is not None

    @property
    def needs_deviation(self) -> bool:
        return bool(self.deviation) or self.max_deviation is not None


def load_nodes(model: Model) -> Ints:
    """The nodes of the user's buses that hold no voltage."""
    return np.flatnonzero((model.base.kind[0] == PQ) & (model.node_buses() >= 0))


def held_voltages(model: Model, batch: Batch) -> Floats:
    """The set-point at which each node of one point stands; NaN where its voltage floats."""
    held = np.where(batch.kind[0] == PQ, np.nan, np.abs(batch.voltage[0]))
    if groups := model.remote:
        held[groups.plants[remote.regulating(groups, batch)[0]]] = np.nan
        holding = remote.held_groups(groups, batch)[0]
        held[groups.held[holding]] = batch.target[0, holding]
    return held


def regulated_nodes(model: Model, batch: Batch) -> Ints:
    """At one point, the node whose voltage each node's sources hold: its own, or a remote one."""
    groups, nodes = model.remote, np.arange(model.size)
    active = remote.regulating(groups, batch)[0]
    nodes[groups.plants[active]] = groups.held[groups.group[active]]
    return nodes


def fixed_voltages(fast: FastEngine, batch: Batch) -> Floats:
    """`held_voltages`, but NaN also where generators that are no control may let theirs go."""
    holding = np.isin(batch.kind[0], (PV, SLACK))
    if (giving_way := fast.giving_way) is not None:
        holding &= ~giving_way.always | (giving_way.control >= 0)
    fixed = np.isin(np.arange(len(holding)), regulated_nodes(fast.model, batch)[holding])
    return np.where(fixed, held_voltages(fast.model, batch), np.nan)


def deviation(flows: Flows, nodes: Ints) -> Floats:
    """Lenin and Reddy's equation 15: the sum of |V - 1| over the load buses."""
    return np.abs(flows.vm[:, nodes] - 1).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class DispatchProblem:
    fast: FastEngine
    engine: "FastEngine | PandapowerEngine"
    limits: Limits
    security: Requirement
    """What must hold after outages. It has none of them until a secure search adds some."""
    low: Floats
    high: Floats
    integer: Bools
    whole_steps: bool = False
    """Whether a tap or bank between steps goes to one even if that gains nothing."""
    goal: Goal = field(default_factory=Goal)
    max_moves: int | None = None
    scaling: Scaling | None = None
    """The load and generation of one time step."""
    threads: int = 1
    units: Floats | None = None
    """What a solver should see as a change of one in each continuous control, if not 1."""
    start: Complexes | None = None
    """The voltages from which power flows start, if not the model's own."""
    allowance: Allowance | None = None
    """The violations that may stay. Going beyond it is harm, which ranks below any of them."""

    @classmethod
    def of(cls, evaluator: "Evaluator") -> "DispatchProblem":
        """Least loss within the case's limits."""
        case, model, controls = evaluator.case, evaluator.model, evaluator.controls
        return cls(
            fast=evaluator.fast,
            engine=evaluator.engine,
            limits=Limits.of(case, model),
            security=Requirement(Criteria.of(case, model)),
            low=np.array([control.low for control in controls]),
            high=np.array([control.high for control in controls]),
            integer=np.array([control.integer for control in controls], dtype=bool),
            whole_steps=case.whole_steps,
        )

    @property
    def model(self) -> Model:
        return self.fast.model

    @property
    def present(self) -> Floats:
        return self.fast.effects.present

    @property
    def spans(self) -> Floats:
        """How far each control may usually move. A new bank may be far larger than it need be."""
        spans = self.high - self.low
        spans[self.fast.effects.new_banks.control] = 1
        return spans

    @property
    def outages_mislead(self) -> bool:
        """Whether limits after an outage are far from linear over the moves that a search makes:
        at the kinks of reactive limits, and at ratings that active power brings to bind."""
        return self.security.criteria.q_limits or bool(self.limits.slack.units)

    @property
    def resting(self) -> Floats:
        """Where each control stands unless a move gains something."""
        present = self.present
        leaving = (self.integer & self.whole_steps) | self._missing_steps(present)
        return np.where(leaving, self.nearest(present), self.allowed(present))

    def _missing_steps(self, settings: Floats) -> Bools:
        """The banks that are set beyond their last step. A tap's range is only where it moves."""
        banks = np.isin(np.arange(len(self.low)), self.fast.effects.shunts.control)
        beyond = (settings < self.low) | (settings > self.high)
        return banks & beyond & (self.max_moves is None)

    @property
    def measurable_share(self) -> float:
        """The share of the objective that a move must gain to be worth making."""
        return min(_MEASURABLE, _MEASURABLE_IN_ALL / max(len(self.low), 1))

    @cached_property
    def load_nodes(self) -> Ints:
        return load_nodes(self.model)

    def points(self, settings: Floats) -> Points:
        return Points(settings=settings, scaling=self.scaling, start=self.start)

    def for_swarm(self) -> Problem:
        """A swarm sets every control, so it holds even a set-point that equals the present one."""
        problem = self
        if (giving_way := self.fast.giving_way) is not None and self.engine is self.fast:
            fast = self.fast.with_giving_way(giving_way.holding_all_set_points())
            problem = replace(self, fast=fast, engine=fast)
        return Problem(problem._score_encoded, self.low, self.high, integer=self.integer)

    def _score_encoded(self, x: Floats) -> tuple[Floats, Floats]:
        scores = [self.score(self.decode(rows)) for rows in self.blocks(x)]
        objective, violation = np.hstack(scores)
        return objective, violation

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Pieces whose flows take a few megabytes, however many rows there are."""
        size = max(48, _BLOCK_VALUES // self.model.size)
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def decode(self, x: Floats) -> Floats:
        """The allowed settings nearest to each row: on steps, and with only the largest moves."""
        settings = np.clip(np.where(self.integer, np.rint(x), x), self.low, self.high) + 0.0
        if self.max_moves is not None:
            # Staying is allowed, even between steps or out of range.
            settings = np.where(self.integer & (x == self.present), x, settings)
            stepped = np.flatnonzero(self.integer)
            span = np.maximum(self.high - self.low, 1)[stepped]
            size = np.abs(settings - self.present)[:, stepped] / span
            held = stepped[np.argsort(-size, axis=1, kind="stable")[:, self.max_moves :]]
            np.put_along_axis(settings, held, self.present[held], axis=1)
        return settings

    def nearest(self, x: Floats) -> Floats:
        """The allowed settings nearest to a single row: see `decode`."""
        return self.decode(x[None])[0]

    def allowed(self, x: Floats) -> Floats:
        """`nearest`, but a control may stay as it is, even between steps or out of range.

        The MW or Mvar of a unit may not, since nothing else would show that they are out of range.
        """
        stays = x == self.present
        stays[self.fast.effects.injections.control] = False
        return np.where(stays, x, self.nearest(x))

    def score(self, settings: Floats, *, retry: bool = False) -> tuple[Floats, Floats]:
        """The objective and the violation of each row of settings."""
        goal, points = self.goal, self.points(settings)
        flows = self.engine.solve(points, retry=retry, threads=self.threads)
        objective, (violation, harm) = goal.loss * flows.loss_mw, self._violation_and_harm(flows)
        for term in goal.terms:
            objective = objective + term.value(settings, flows)
        if goal.needs_deviation:
            spread = deviation(flows, self.load_nodes)
            objective = objective + goal.deviation * spread
            if goal.max_deviation is not None:
                violation += np.fmax(spread - goal.max_deviation, 0)
        if goal.needs_eigenvalue:
            # pandapower does not report the internal voltages that the Jacobian needs.
            own = flows if self.engine is self.fast else self.fast.solve(points)
            eigenvalue = critical_eigenvalues(self.model, own)
            objective = objective - goal.stability * eigenvalue
            if goal.min_eigenvalue is not None:
                shortfall = np.fmax(goal.min_eigenvalue - eigenvalue, 0)
                violation += shortfall
                if self.allowance is not None:
                    harm += np.fmax(shortfall - self.allowance.eigenvalue_shortfall, 0)
        if self.allowance is not None:
            violation += TOLERANCE_PU * self._missing_steps(settings).sum(axis=1)
            violation = np.where(harm > 0, self.allowance.harmful + harm, violation)
        if self.security.outages:
            # The intact network comes first: all its violations rank below any after an outage.
            intact = violation == 0
            violation += 1
            for row in np.flatnonzero(intact):
                each = self.security.violations(self.state(settings[row]), retry=retry)
                after = np.minimum(each, 1e3).sum()
                violation[row] = after / (1 + after)
        return objective, violation

    def _violation_and_harm(self, flows: Flows) -> tuple[Floats, Floats]:
        """The violation of the limits that are to hold, and how far any exceeds its allowance."""
        if (allowance := self.allowance) is None:
            return self.limits.violation(flows), np.zeros(len(flows))
        excess = self.limits.excess(flows)
        left = self.limits.total(
            np.where(allowance.sought & (excess > TOLERANCE_PU / 2), excess, 0)
        )
        # One that no control changes must not let its rounding errors choose between settings.
        left = np.ceil(left / TOLERANCE_PU) * TOLERANCE_PU
        harm = self.limits.total(excess - accepted_excess(allowance.excess))
        return np.where(flows.converged, left, np.inf), harm

    @property
    def criteria(self) -> Criteria:
        return self.security.criteria

    def with_criteria(self, criteria: Criteria) -> "DispatchProblem":
        """The same problem, with these criteria after outages."""
        return replace(self, security=replace(self.security, criteria=criteria))

    def with_q_limits(self) -> "DispatchProblem":
        """The same problem, in which generators stop at their reactive limits after an outage."""
        return self.with_criteria(self.criteria.with_q_limits())

    def state(self, settings: Floats) -> State:
        """The intact network at one row of settings, from which outages start."""
        points = self.points(settings[None])
        return State(self.engine, points, self.fast.solve(points, retry=True), self.threads)

    def linearised(
        self, settings: Floats, clock: Clock, earlier: LinearLimits | None, *, large: bool = False
    ) -> LinearLimits:
        """The limits after outages that are broken or near, or that have `earlier` rows."""
        state, security = self.state(settings), self.security
        found = assess_near(state, security, clock)
        entries = worth_linearising(self, security, state, found)
        pairs = np.array([found.outage[entries], found.column[entries]])
        if earlier is not None:
            pairs = np.hstack([pairs, [earlier.outage, earlier.column]])
        rows = linearise(self, security, settings, pairs, clock, large)
        if earlier is None or not self.outages_mislead:
            return rows
        return rows.joined(still_binding(earlier, security, state, settings))

    def allowance_at(self, present: Flows, price: float) -> Allowance:
        """The allowance for what this solved point breaks, with each cure at this price."""
        shortfall = 0.0
        if (least := self.goal.min_eigenvalue) is not None:
            own = present if self.engine is self.fast else self.fast.solve(Points(), retry=True)
            shortfall = least - float(critical_eigenvalues(self.model, own)[0])
        return Allowance.of(self.limits.excess(present)[0], price, shortfall)

    def allowing(self, allowance: Allowance) -> "DispatchProblem":
        """The same problem, in which these violations may stay."""
        return replace(self._with_wider_set_points(allowance.excess), allowance=allowance)

    def widened(self, by_pu: Floats) -> "DispatchProblem":
        """The same problem, with each limit of the intact network moved outwards by this much."""
        return replace(self._with_wider_set_points(by_pu), limits=self.limits.widened(by_pu))

    def _with_wider_set_points(self, by_pu: Floats) -> "DispatchProblem":
        """A set-point's range is that of its bus, so it widens with that."""
        held, by_node = self.fast.effects.set_points, np.zeros((2, self.model.size))
        by_bus = by_pu[self.limits.columns_of(self.limits.voltage)].reshape(2, -1)
        np.maximum.at(by_node.T, self.model.bus_node, by_bus.T)
        low, high = self.low.copy(), self.high.copy()
        low[held.control] -= by_node[0, held.node]
        high[held.control] += by_node[1, held.node]
        return replace(self, low=low, high=high)

    def with_voltage_margin(self, margin: float) -> "DispatchProblem":
        """The same problem, with every voltage that can move kept this far inside its limits."""
        voltage, held = self.limits.voltage, self.fast.effects.set_points
        moving = np.isnan(fixed_voltages(self.fast, self.model.base))
        moving[held.node] = True
        low, high = voltage.by_node()
        inside = np.where(moving, np.clip((high - low) / 2, 0, margin), 0)
        voltage = voltage.widened(-np.tile(inside[self.model.bus_node], (2, 1)))
        narrower = np.zeros(len(self.low))
        narrower[held.control] = inside[held.node]
        limits = replace(self.limits, voltage=voltage)
        return replace(self, limits=limits, low=self.low + narrower, high=self.high - narrower)
