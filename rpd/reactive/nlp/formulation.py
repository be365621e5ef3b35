"""Reactive dispatch as a nonlinear program in polar voltages, with taps and steps as reals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.jacobian import Equations, point_stamps
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.limits.kinds import Limit
from rpd.flow.model import DEAD, PQ, PV, Flows
from rpd.reactive.nlp import formulas
from rpd.reactive.nlp.builder import PRICE, Builder, Formula, Terms
from rpd.reactive.nlp.curves import Curves
from rpd.reactive.nlp.limit_rows import limit_exchanges, limit_loadings, limit_reactive_power
from rpd.reactive.nlp.objective import add_objective
from rpd.reactive.nlp.prices import PricedRows
from rpd.reactive.nlp.regulation import plant_shares, slack_shares
from rpd.reactive.nlp.sides import SideRows, set_point_rows
from rpd.reactive.nlp.state import OperatingState
from rpd.reactive.problem import DispatchProblem, Goal, fixed_voltages
from rpd.reactive.shares import shared_slack

_STEPS_PER_UNIT = 8.0
"""The steps of a tap or bank that a solver sees as one. Less makes taps crawl, more overshoot."""
_SANE_VM_PU = (0.3, 2.0)
_SPARE_GROWTH = 0.1
"""How far a load may grow beyond the factor that is aimed at, as a solver needs an interior."""


@dataclass(frozen=True)
class ElementTerms:
    """Branches, shunts or banks that share a formula."""

    terms: Terms
    nodes: Ints
    """The node of each element, or its two nodes, in a row."""
    branches: Ints
    """The elements' rows in the model, if they are branches."""
    curves: Curves | None


class Formulation:
    """Adds one operating state to a program, with the limits and the goal of `problem`.

    `controls`, `vm` and `va` are the builder's numbers of its variables, by control and by node.
    """

    side_rows: SideRows

    def __init__(
        self,
        builder: Builder,
        problem: DispatchProblem,
        settings: Floats,
        state: OperatingState | None = None,
        shared: Ints | None = None,
        *,
        reach_present: bool = False,
    ) -> None:
        """The variables start at `settings`. Without a `state`, it is the intact network's.

        `shared` has for each control the variable of another state, or -1 for one of its own.
        With `reach_present`, the range of a tap or bank takes in a present setting outside it.
        """
        self.state = state = state or OperatingState(scaling=problem.scaling)
        self.builder, self.problem, self.model = builder, problem, problem.model
        self._reach_present, self.per_unit = reach_present, 1 / self.model.power_unit
        self.curve_data: list[tuple[Floats, Curves, Ints | slice]] = []
        self.priced: list[PricedRows] = []

        scheduled = problem.fast.batch(state.points)
        grown = state.growth.output * (state.load_factor - 1) if state.growth else 0.0
        aimed_at = replace(scheduled, output=scheduled.output + grown)
        self.base, self._shares = shared_slack(self.model, aimed_at)
        fast, reactive = problem.fast, problem.limits.reactive
        self._fast, self.reactive_limit = state.with_q_limits(fast, reactive, scheduled)
        self._held = fixed_voltages(self._fast, self.base)
        self._stamps = point_stamps(self.model, scheduled)
        left, intact = (np.abs(stamps).sum(axis=1) for stamps in (self._stamps, self.model.stamps))
        self.in_service = np.divide(left, intact, out=np.ones(len(left)), where=intact > 0)
        """The share of each branch's circuits that the outage leaves."""
        self.effects = state.effects(problem.fast.effects, self.in_service)

        self.settings, self.start = settings, flows = self._start(settings)
        self._shared = np.full(len(settings), -1) if shared is None else shared
        self.controls = self._controls()
        most = state.load_factor - 1 + _SPARE_GROWTH
        self.growth = builder.variable([0.0] if state.growth else [], -1.0, most)
        """The variable of the load factor less one; empty if the load does not grow."""
        guess = self.base.voltage[0] if problem.start is None else problem.start
        self._voltages(flows.voltage[0] if flows.converged[0] else guess)
        self.elements = self._network()
        p_rows = self._power_balance(flows)
        if self._shares:
            moved = (flows.batch.output - scheduled.output)[0]
            slack_shares(builder, self.model, self._shares, p_rows, moved)
        self.rating_rows: list[tuple[Ints, Ints]] = []
        """The rows that limit loadings, each with its element's row in `model.rated`."""
        limit_loadings(self)
        limit_exchanges(self)
        self.eigenvalue_rows = np.empty(0, np.int64)
        """The row of `min_eigenvalue`, if the network falls short of that at present."""
        add_objective(self, flows)

    def add_state(self, state: OperatingState, limits: Limits) -> "Formulation":
        """Add a state with the same controls, which costs nothing but must keep these limits."""
        problem = replace(self.problem, limits=limits, goal=Goal(loss=0.0))
        arguments = self.builder, problem, self.settings, state, self.controls
        other = Formulation(*arguments, reach_present=self._reach_present)
        self.curve_data += other.curve_data
        self.side_rows = SideRows.joined([self.side_rows, other.side_rows])
        return other

    def _start(self, settings: Floats) -> tuple[Floats, Flows]:
        """The settings from which the program starts, and their power flow."""
        fast, points = self._fast, replace(self.state.points, start=self.problem.start)
        flows = fast.solve(replace(points, settings=settings[None]), retry=True)
        if not flows.converged[0] or fast.giving_way is None:
            return settings, flows
        # A generator at a reactive limit starts from the voltage that it reaches there.
        held, settings = self.effects.set_points, settings.copy()
        tied = np.isfinite(self._held[held.node])
        settings[held.control[tied]] = flows.vm[0, held.node[tied]]
        if self.problem.goal.needs_eigenvalue:  # the modes are taken with that voltage held
            holding = fast.with_giving_way(fast.giving_way.holding_all_set_points())
            points = replace(points, settings=settings[None], start=flows.voltage[0])
            flows = holding.solve(points, retry=True)
        return settings, flows

    def _controls(self) -> Ints:
        problem, controls, own = self.problem, self._shared.copy(), self._shared < 0
        unit = np.where(
            problem.integer, _STEPS_PER_UNIT, 1 if problem.units is None else problem.units
        )
        inside = np.where(problem.integer & self._reach_present, problem.present, problem.low)
        low, high = np.minimum(problem.low, inside), np.maximum(problem.high, inside)
        controls[own] = self.builder.variable(self.settings[own], low[own], high[own], unit[own])
        return controls

    def fix(self, fixed: Floats) -> None:
        """Make the admittances of taps and banks exact at these positions. NaN marks a free one."""
        for data, curves, rows in self.curve_data:
            exact = curves.data(fixed)[rows]
            data[:, : exact.shape[1]] = exact

    @cached_property
    def branch_flows(self) -> Ints:
        """(branches, 4): the quantities P and Q that enter at the from end, then at the to end."""
        flows = np.empty((len(self.model.ends), 4), np.int64)
        for elements in self.elements:
            if elements.branches.size:
                flows[elements.branches] = elements.terms.outputs
        return flows

    def supplied(self, nodes: Ints, *, reactive: bool) -> Ints:
        """New variables for what the voltage sources of these distinct nodes supply, in pu."""
        builder, per_unit, part = self.builder, self.per_unit, np.imag if reactive else np.real
        start = Equations.of(self.model, self.start.batch).surplus(self.start.voltage[0])
        supplied = builder.variable(np.nan_to_num(part(start))[nodes], unit=1 / per_unit)
        rows, nowhere = np.full((2, self.model.size), -1)
        fixed = part(self._fixed_injection())[nodes] * per_unit
        rows[nodes] = builder.require(len(nodes), fixed, fixed)
        builder.add(rows[nodes], supplied, -per_unit)
        self._balance(*((nowhere, rows) if reactive else (rows, nowhere)))
        return supplied

    def _voltages(self, start: Complexes) -> None:
        builder, kind = self.builder, self.base.kind[0]
        dead = kind == DEAD  # such a node has no equations, and stands at 1 pu
        given, start = np.where(dead, 1, [self.base.voltage[0], start])
        # Angles go on from the present ones, so that none jumps at 180 degrees.
        angle = np.angle(given) + np.angle(start / given)
        reach = np.where(kind <= PV, np.inf, 0)
        self.va = builder.variable(angle, angle - reach, angle + reach)

        held, fixed = self.effects.set_points, np.where(dead, 1, self._held)
        floating, tied = np.isnan(fixed), np.isfinite(self._held[held.node])
        nodes, controls = held.node[tied], held.control[tied]
        own = np.setdiff1d(np.arange(self.model.size), nodes)
        low, high = (np.where(floating, end, fixed)[own] for end in _SANE_VM_PU)
        self.vm = np.empty(self.model.size, np.int64)
        self.vm[own] = builder.variable(np.abs(start[own]), low, high)
        self.vm[nodes] = self.controls[controls]
        low, high = self.problem.limits.voltage.by_node()
        # A set-point needs a row only where its range goes beyond the limits of its bus.
        limited, problem = floating.copy(), self.problem
        limited[nodes] |= problem.low[controls] < low[nodes] - TOLERANCE_PU / 10
        limited[nodes] |= problem.high[controls] > high[nodes] + TOLERANCE_PU / 10
        rows = np.full(self.model.size, -1)
        rows[limited] = builder.limit_variables(
            self.vm[limited], low[limited], high[limited], PRICE
        )
        self.price(self.problem.limits.voltage, rows[self.model.bus_node], 1.0)

    def price(self, limit: Limit, rows: Ints, per_unit: float) -> None:
        """Record which row keeps this limit at each of its places, or -1, for the limit's price."""
        self.priced.append(PricedRows(limit, rows[rows >= 0], np.flatnonzero(rows >= 0), per_unit))

    def _network(self) -> list[ElementTerms]:
        model, base, effects = self.model, self.base, self.effects
        taps, banks, nothing = effects.branches, effects.shunts, np.empty(0, np.int64)
        fixed = np.setdiff1d(np.arange(len(model.ends)), taps.place)
        drawing = np.flatnonzero((base.shunt[0] != 0) | (base.current[0] != 0))
        drawn = np.column_stack([base.shunt[0, drawing], base.current[0, drawing]])

        def plain(formula: Formula, nodes: Ints, branches: Ints, data: Complexes) -> ElementTerms:
            variables = self.at(nodes, self.vm, self.va)
            terms = self.builder.evaluate(formula, 2 * nodes.shape[1], variables, data.view(float))
            return ElementTerms(terms, nodes, branches, None)

        elements = [
            plain(formulas.branch, model.ends[fixed], fixed, self._stamps[fixed]),
            plain(formulas.shunt, drawing[:, None], nothing, drawn),
        ]
        for formula, steps, nodes, branches in (
            (formulas.tapped_branch, taps, model.ends[taps.place], taps.place),
            (formulas.bank, banks, banks.place[:, None], nothing),
        ):
            curves = Curves(steps, self.problem.high, reach_present=self._reach_present)
            variables = [*self.at(nodes, self.vm, self.va), self.controls[steps.control]]
            data = curves.data(np.full(len(self.controls), np.nan))
            self.curve_data.append((data, curves, slice(None)))
            terms = self.builder.evaluate(formula, 2 * nodes.shape[1], variables, data)
            elements.append(ElementTerms(terms, nodes, branches, curves))
        if (new := effects.new_banks).node.size:
            variables = [self.vm[new.node], self.controls[new.control]]
            terms = self.builder.evaluate(formulas.new_bank, 2, variables, new.per_setting[:, None])
            elements.append(ElementTerms(terms, new.node[:, None], nothing, None))
        if growth := self.state.growth:
            at = np.flatnonzero((growth.shunt != 0) | (growth.current != 0))
            data = np.column_stack([growth.shunt[at], growth.current[at]]).view(float)
            variables = [self.vm[at], self.growth.repeat(len(at))]
            terms = self.builder.evaluate(formulas.growing_load, 2, variables, data)
            elements.append(ElementTerms(terms, at[:, None], nothing, None))
        return elements

    @staticmethod
    def at(nodes: Ints, vm: Ints, va: Ints) -> list[Ints]:
        return [*vm[nodes.T], *va[nodes.T]] if nodes.shape[1] == 2 else [vm[nodes[:, 0]]]

    def send(self, outputs: Ints, nodes: Ints, p_rows: Ints, *q_rows: Ints) -> None:
        self.builder.add(p_rows[nodes], outputs[:, 0::2], self.per_unit)
        for rows in q_rows:
            self.builder.add(rows[nodes], outputs[:, 1::2], self.per_unit)

    def equations(self, power: Complexes, kind: Ints) -> tuple[Ints, Ints]:
        """New rows that hold each node's active and reactive power at these values, or -1."""
        rows = np.full((2, self.model.size), -1)
        for row, held, value in zip(
            rows, (kind <= PV, kind == PQ), (power.real, power.imag), strict=True
        ):
            row[held] = self.builder.require(held.sum(), value[held], value[held])
        return rows[0], rows[1]

    def _power_balance(self, flows: Flows) -> Ints:
        """Add the balances and reactive limits, and return each node's row of active power."""
        builder, per_unit, injection = self.builder, self.per_unit, self._fixed_injection()
        p_rows, balances = self.equations(injection * per_unit, self.base.kind[0])
        if self._shares:
            active = injection.real[self._shares.slacks] * per_unit
            p_rows[self._shares.slacks] = builder.require(len(active), active, active)
        limited = limit_reactive_power(self, injection.imag)
        self.reactive_rows = np.maximum(limited[0], limited[1:])
        """(2, nodes): the rows of the lower and upper reactive limit, which may be one; or -1."""
        giving_way, start = self._giving_way(), np.nan_to_num(flows.q[0])
        if self.state.growth:
            # A generator may let its voltage fall. That it does so only at its upper limit need not
            # be stated, as a lower voltage carries no more load.
            set_point_rows(self, np.flatnonzero(giving_way), fall=np.inf, price=np.inf)
            giving_way = np.zeros_like(giving_way)
        shares = plant_shares(builder, self.model, self.base, injection.imag, start, giving_way)
        q_rows = [balances, *limited, shares]
        self._balance(p_rows, *q_rows)
        self.side_rows = SideRows.of(self, np.flatnonzero(giving_way), shares)
        builder.pair(p_rows, self.va)
        own = ~np.isin(self.vm, self._shared)  # a variable can be the partner of one row only
        builder.pair(np.max([balances, *limited], axis=0)[own], self.vm[own])
        return p_rows

    def _giving_way(self) -> Bools:
        """The nodes that may stand at a reactive limit which no set-point has brought them to."""
        giving_way, groups = self._fast.giving_way, self.model.remote
        if giving_way is None:
            return np.zeros(self.model.size, bool)
        uncontrolled = giving_way.control < 0
        uncontrolled[groups.plants[np.bincount(groups.group)[groups.group] > 1]] = True
        return giving_way.always & uncontrolled

    def _fixed_injection(self) -> Complexes:
        """Each node's injection, without the power that is a control."""
        effects, injection = self.effects, self.base.injection[0].copy()
        units = effects.injections
        np.subtract.at(injection, units.node, effects.present[units.control] * units.per_setting)
        return injection

    def _balance(self, p_rows: Ints, *q_rows: Ints) -> None:
        """Add to each node's rows what it sends into the network, less its variable injections."""
        for elements in self.elements:
            self.send(elements.terms.outputs, elements.nodes, p_rows, *q_rows)
        units = self.effects.injections
        injected = [(units.node, self.controls[units.control], units.per_setting)]
        if self.state.growth:
            injected.append((np.arange(self.model.size), self.growth, self.state.growth.injection))
        for nodes, variables, power in injected:
            self.builder.add(p_rows[nodes], variables, -power.real * self.per_unit)
            for rows in q_rows:
                self.builder.add(rows[nodes], variables, -power.imag * self.per_unit)
