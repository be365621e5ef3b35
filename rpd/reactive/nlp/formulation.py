"""Reactive dispatch as a nonlinear program in polar voltages, with taps and steps as reals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.jacobian import Equations
from rpd.flow.limits.kinds import Limit
from rpd.flow.model import PQ, PV, Flows
from rpd.flow.points import Points
from rpd.reactive.nlp import formulas
from rpd.reactive.nlp.builder import OBJECTIVE, Builder, Formula, Terms
from rpd.reactive.nlp.curves import Curves
from rpd.reactive.nlp.prices import PricedRows
from rpd.reactive.nlp.regulation import moving_limits, plant_shares, slack_shares
from rpd.reactive.problem import DispatchProblem, held_voltages
from rpd.reactive.shares import shared_slack
from rpd.stability.eigen import BASE_MVA, right_modes

PRICE = 1e4
"""Of a breach of 1 pu, against multipliers near one. More is surer, and harder on Ipopt."""
_TRACKED_MODES = 3
"""More of them guard against another mode becoming critical, and each doubles the equations."""
_STEPS_PER_UNIT = 8.0
"""Where the loss is not convex, Ipopt damps all variables alike. Less makes taps crawl; more lets
them overshoot."""
_SANE_VM_PU = (0.3, 2.0)


@dataclass(frozen=True)
class _Elements:
    """Branches, shunts or banks that share a formula."""

    terms: Terms
    nodes: Ints
    """(elements, 1 or 2)."""
    branches: Ints
    """Their rows in the model, if they are branches."""
    curves: Curves | None


class Formulation:
    """Adds one operating point to a program, started at `settings`.

    `controls`, `vm` and `va` are the builder's numbers of its variables, by control and by node.
    """

    def __init__(
        self,
        builder: Builder,
        problem: DispatchProblem,
        settings: Floats,
        controls: Ints | None = None,
    ) -> None:
        """Given `controls` are variables that it shares with another point."""
        self.builder, self.problem, self.model = builder, problem, problem.model
        scheduled = problem.fast.batch(Points(scaling=problem.scaling))
        self._base, self._shares = shared_slack(self.model, scheduled)
        self._held = held_voltages(self.model, self._base)
        self._turning = np.flatnonzero(self._base.kind[0] <= PV)
        self._pq = np.flatnonzero(self._base.kind[0] == PQ)
        self._per_unit = 1 / self.model.power_unit
        """The weight of a power in its rows."""
        self._curve_data: list[tuple[Floats, Curves, Ints | slice]] = []
        self.priced: list[PricedRows] = []

        flows = problem.fast.solve(problem.points(settings[None]), retry=True)
        unit = np.where(
            problem.integer, _STEPS_PER_UNIT, 1 if problem.units is None else problem.units
        )
        if controls is None:
            controls = builder.variable(settings, problem.low, problem.high, unit)
        self.controls, self.settings = controls, settings
        guess = self._base.voltage[0] if problem.start is None else problem.start
        self._voltages(flows.voltage[0] if flows.converged[0] else guess)
        self._elements, self.start = self._network(), flows
        p_rows = self._power_balance(flows)
        if self._shares:
            moved = (flows.batch.output - scheduled.output)[0]
            slack_shares(builder, self.model, self._shares, p_rows, moved)
        self.rating_rows: list[tuple[Ints, Ints]] = []
        """Rows, with the row of `model.rated` that each limits."""
        self._ratings()
        self._exchanges()
        self._objective(flows)

    def fix(self, fixed: Floats) -> None:
        """Make the taps and banks that are not NaN exact at these positions."""
        for data, curves, rows in self._curve_data:
            exact = curves.data(fixed)[rows]
            data[:, : exact.shape[1]] = exact

    @cached_property
    def branch_flows(self) -> Ints:
        """(branches, 4): the quantities P and Q that enter at the from end, then at the to end."""
        flows = np.empty((len(self.model.ends), 4), np.int64)
        for elements in self._elements:
            if elements.branches.size:
                flows[elements.branches] = elements.terms.outputs
        return flows

    def supplied(self, nodes: Ints, *, reactive: bool) -> Ints:
        """New variables: what the voltage sources of these distinct nodes supply, in per unit."""
        builder, per_unit, part = self.builder, self._per_unit, np.imag if reactive else np.real
        start = Equations.of(self.model, self.start.batch).surplus(self.start.voltage[0])
        supplied = builder.variable(np.nan_to_num(part(start))[nodes], unit=1 / per_unit)
        rows, nowhere = np.full((2, self.model.size), -1)
        fixed = part(self._fixed_injection())[nodes] * per_unit
        rows[nodes] = builder.require(len(nodes), fixed, fixed)
        builder.add(rows[nodes], supplied, -per_unit)
        self._balance(*((nowhere, rows) if reactive else (rows, nowhere)))
        return supplied

    def _voltages(self, start: Complexes) -> None:
        builder, given, kind = self.builder, self._base.voltage[0], self._base.kind[0]
        # Angles go on from the present ones, so that none jumps at 180 degrees.
        angle = np.angle(given) + np.angle(start / given)
        reach = np.where(kind <= PV, np.inf, 0)
        self.va = builder.variable(angle, angle - reach, angle + reach)

        held = self.problem.fast.effects.set_points
        own = np.setdiff1d(np.arange(self.model.size), held.node)
        floating = np.isnan(self._held)
        low, high = (np.where(floating, end, self._held)[own] for end in _SANE_VM_PU)
        self.vm = np.empty(self.model.size, np.int64)
        self.vm[own] = builder.variable(np.abs(start[own]), low, high)
        self.vm[held.node] = self.controls[held.control]
        low, high = (end[floating] for end in self.problem.limits.voltage.by_node())
        rows = np.full(self.model.size, -1)
        rows[floating] = builder.limit_variables(self.vm[floating], low, high, PRICE)
        self._price(self.problem.limits.voltage, rows[self.model.bus_node], 1.0)

    def _price(self, limit: Limit, rows: Ints, per_unit: float) -> None:
        """`rows` has one for each place of the limit, or -1."""
        self.priced.append(PricedRows(limit, rows[rows >= 0], np.flatnonzero(rows >= 0), per_unit))

    def _network(self) -> list[_Elements]:
        model, base, effects = self.model, self._base, self.problem.fast.effects
        taps, banks, nothing = effects.branches, effects.shunts, np.empty(0, np.int64)
        fixed = np.setdiff1d(np.arange(len(model.ends)), taps.place)
        drawing = np.flatnonzero((base.shunt[0] != 0) | (base.current[0] != 0))
        drawn = np.column_stack([base.shunt[0, drawing], base.current[0, drawing]])

        def plain(formula: Formula, nodes: Ints, branches: Ints, data: Complexes) -> _Elements:
            variables = self._at(nodes, self.vm, self.va)
            terms = self.builder.evaluate(formula, 2 * nodes.shape[1], variables, data.view(float))
            return _Elements(terms, nodes, branches, None)

        elements = [
            plain(formulas.branch, model.ends[fixed], fixed, model.stamps[fixed]),
            plain(formulas.shunt, drawing[:, None], nothing, drawn),
        ]
        for formula, steps, nodes, branches in (
            (formulas.tapped_branch, taps, model.ends[taps.place], taps.place),
            (formulas.bank, banks, banks.place[:, None], nothing),
        ):
            curves = Curves(steps, self.problem.high)
            variables = [*self._at(nodes, self.vm, self.va), self.controls[steps.control]]
            data = curves.data(np.full(len(self.controls), np.nan))
            self._curve_data.append((data, curves, slice(None)))
            terms = self.builder.evaluate(formula, 2 * nodes.shape[1], variables, data)
            elements.append(_Elements(terms, nodes, branches, curves))
        if (new := effects.new_banks).node.size:
            variables = [self.vm[new.node], self.controls[new.control]]
            terms = self.builder.evaluate(formulas.new_bank, 2, variables, new.per_setting[:, None])
            elements.append(_Elements(terms, new.node[:, None], nothing, None))
        return elements

    @staticmethod
    def _at(nodes: Ints, vm: Ints, va: Ints) -> list[Ints]:
        return [*vm[nodes.T], *va[nodes.T]] if nodes.shape[1] == 2 else [vm[nodes[:, 0]]]

    def _send(self, outputs: Ints, nodes: Ints, p_rows: Ints, *q_rows: Ints) -> None:
        self.builder.add(p_rows[nodes], outputs[:, 0::2], self._per_unit)
        for rows in q_rows:
            self.builder.add(rows[nodes], outputs[:, 1::2], self._per_unit)

    def _equations(self, power: Complexes) -> tuple[Ints, Ints]:
        """By node, the rows that hold its active and its reactive power at these values, or -1."""
        rows = np.full((2, self.model.size), -1)
        for row, nodes, value in zip(
            rows, (self._turning, self._pq), (power.real, power.imag), strict=True
        ):
            row[nodes] = self.builder.require(len(nodes), value[nodes], value[nodes])
        return rows[0], rows[1]

    def _power_balance(self, flows: Flows) -> Ints:
        """Returns each node's row of active power."""
        builder, per_unit, injection = self.builder, self._per_unit, self._fixed_injection()
        p_rows, balances = self._equations(injection * per_unit)
        if self._shares:
            active = injection.real[self._shares.slacks] * per_unit
            p_rows[self._shares.slacks] = builder.require(len(active), active, active)
        q_rows = [
            balances,
            *self._reactive_limits(injection.imag),
            plant_shares(builder, self.model, injection.imag, np.nan_to_num(flows.q[0])),
        ]
        self._balance(p_rows, *q_rows)
        return p_rows

    def _fixed_injection(self) -> Complexes:
        """Each node's, without the power that is a control."""
        effects, injection = self.problem.fast.effects, self._base.injection[0].copy()
        units = effects.injections
        np.subtract.at(injection, units.node, effects.present[units.control] * units.per_setting)
        return injection

    def _balance(self, p_rows: Ints, *q_rows: Ints) -> None:
        """Add to these rows by node what it sends into the network, less what controls inject."""
        for elements in self._elements:
            self._send(elements.terms.outputs, elements.nodes, p_rows, *q_rows)
        units = self.problem.fast.effects.injections
        controls, gains = self.controls[units.control], -units.per_setting * self._per_unit
        self.builder.add(p_rows[units.node], controls, gains.real)
        for rows in q_rows:
            self.builder.add(rows[units.node], controls, gains.imag)

    def _reactive_limits(self, injection: Floats) -> Ints:
        """Three rows by node, or -1: for both limits, and for each alone if they go with V."""
        builder, reactive, per_unit = self.builder, self.problem.limits.reactive, self._per_unit
        nodes, rows = reactive.nodes, np.full((3, self.model.size), -1)
        low, high = (end[0] + injection[nodes] for end in reactive.bounds(self._base))
        law = self._base.q_law[0, nodes] if self._base.q_law.size else np.zeros((len(nodes), 2, 2))
        plain = ~law.any(axis=(1, 2))
        rows[0, nodes[plain]] = builder.limit(
            plain.sum(), low[plain] * per_unit, high[plain] * per_unit, PRICE
        )
        for side, end in enumerate((low, high)):
            if not (own := ~plain & np.isfinite(end)).any():
                continue
            constant = (end[own] - law[own, side].sum(axis=1)) * per_unit
            least, most = (-np.inf, constant) if side else (constant, np.inf)
            rows[1 + side, nodes[own]] = added = builder.limit(own.sum(), least, most, PRICE)
            moving_limits(builder, self.model, added, self.vm[nodes[own]], law[own, side])
        self.reactive_rows = rows[rows >= 0]
        for own in rows:
            self._price(reactive, own[nodes], per_unit / self.model.base_mva)
        return rows

    def _ratings(self) -> None:
        model, builder = self.model, self.builder
        allowed = self.problem.limits.rating.by_branch()
        for elements in self._elements:
            rated = np.flatnonzero(np.isfinite(allowed[elements.branches]))
            terms, branches = elements.terms, elements.branches[rated]
            data = np.column_stack([terms.data[rated], ~model.apparent[branches]])
            variables = list(terms.variables[rated].T)
            squares = builder.evaluate(formulas.loading(terms.formula), 2, variables, data).outputs
            if elements.curves and rated.size:
                self._curve_data.append((data, elements.curves, rated))
            for square, per_rating in zip(squares.T, model.per_rating[branches].T, strict=True):
                own, most = per_rating > 0, allowed[branches]
                # Halved, so that near the limit a breach is measured as the loading's own would be.
                rows = builder.limit(own.sum(), -np.inf, most[own] / 2, PRICE, lazy=True)
                builder.add(rows, square[own], (per_rating**2 / (2 * most))[own])
                self.rating_rows.append((rows, model.branch_rated[branches[own]]))
        self.priced += [
            PricedRows(self.problem.limits.rating, *own, 0.01) for own in self.rating_rows
        ]

    def _exchanges(self) -> None:
        limit, builder, per_unit = self.problem.limits.exchange, self.builder, self._per_unit
        rows = builder.limit(len(limit.high), limit.low * per_unit, limit.high * per_unit, PRICE)
        for row, at in zip(rows, limit.interfaces, strict=True):
            builder.add(row, self.branch_flows[at.branches, 2 * at.ends + 1], per_unit)
            builder.add(row, self.supplied(at.slacks, reactive=True), per_unit)
        self._price(limit, rows, per_unit / self.model.base_mva)

    def _objective(self, flows: Flows) -> None:
        goal, model = self.problem.goal, self.model
        for elements in self._elements:
            counted = np.flatnonzero(model.counted[elements.branches])
            active = elements.terms.outputs[counted, 0::2]
            self.builder.add(OBJECTIVE, active, goal.loss * model.base_mva)
        for term in goal.terms:
            term.formulate(self)
        if goal.needs_deviation:
            self._deviation()
        if goal.needs_eigenvalue and flows.converged[0]:
            self._eigenvalue(flows)

    def _deviation(self) -> None:
        nodes, builder, goal = self.problem.load_nodes, self.builder, self.problem.goal
        gap = builder.variable(np.full(len(nodes), 0.05))
        for sign in (1, -1):
            rows = builder.require(len(nodes), sign, np.inf)
            builder.add(rows, gap)
            builder.add(rows, self.vm[nodes], sign)
        if goal.max_deviation is not None:
            builder.add(builder.limit(1, -np.inf, goal.max_deviation, PRICE), gap)
        builder.add(OBJECTIVE, gap, goal.deviation)

    def _eigenvalue(self, flows: Flows) -> None:
        """A variable below the lowest modes."""
        builder, goal = self.builder, self.problem.goal
        equations = Equations.of(self.model, flows.batch)
        values, vectors = right_modes(equations, flows.voltage[0], _TRACKED_MODES)
        tracked = np.flatnonzero((values.real > 0) & (np.abs(values.imag) < 1e-9))
        if not tracked.size:
            return
        scale = self.model.base_mva / BASE_MVA
        lowest = builder.variable(values[tracked[:1]].real * scale)
        for k in tracked:
            value = self._mode(equations, values[k].real, vectors[:, k].real)
            builder.add(builder.require(1, 0.0, np.inf), [value[0], lowest[0]], [scale, -1])
        if goal.min_eigenvalue is not None:
            builder.add(builder.limit(1, goal.min_eigenvalue, np.inf, PRICE), lowest)
        builder.add(OBJECTIVE, lowest, -goal.stability)

    def _mode(self, equations: Equations, start: float, vector: Floats) -> Ints:
        """An eigenvalue, followed by its own J u = value [0; u_vm]."""
        builder, floating, size = self.builder, equations.vm_nodes, self.model.size
        value = builder.variable([start])
        state = np.full(2 * size, builder.variable([0.0], 0.0, 0.0))
        state[equations.unknowns] = builder.variable(vector)
        va, vm = np.split(state, 2)
        p_rows, q_rows = self._equations(np.zeros(size, complex))
        share_rows = plant_shares(builder, self.model, np.zeros(size), np.zeros(size))
        for elements in self._elements:
            terms, direction = elements.terms, self._at(elements.nodes, vm, va)
            formula = formulas.change(terms.formula, len(direction))
            variables, width = [*terms.variables.T, *direction], terms.outputs.shape[1]
            changes = builder.evaluate(formula, width, variables, terms.data).outputs
            self._send(changes, elements.nodes, p_rows, q_rows, share_rows)
        stretched = builder.evaluate(
            formulas.product, 1, [value.repeat(len(floating)), vm[floating]]
        )
        builder.add(q_rows[floating], stretched.outputs[:, 0], -self._per_unit)
        squares = builder.evaluate(formulas.product, 1, [vm[floating], vm[floating]])
        builder.add(builder.require(1, 1.0, 1.0), squares.outputs)
        return value
