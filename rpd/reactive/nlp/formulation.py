"""Reactive dispatch as a nonlinear program in polar voltages, with taps and steps as reals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.jacobian import Equations
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.limits.kinds import Limit
from rpd.flow.model import PQ, PV, Flows
from rpd.flow.points import Points
from rpd.reactive.nlp import formulas
from rpd.reactive.nlp.builder import PRICE, Builder, Formula, Terms
from rpd.reactive.nlp.curves import Curves
from rpd.reactive.nlp.limit_rows import limit_exchanges, limit_loadings, limit_reactive_power
from rpd.reactive.nlp.objective import add_objective
from rpd.reactive.nlp.prices import PricedRows
from rpd.reactive.nlp.regulation import plant_shares, slack_shares
from rpd.reactive.nlp.sides import SideRows
from rpd.reactive.problem import DispatchProblem, fixed_voltages
from rpd.reactive.shares import shared_slack

_STEPS_PER_UNIT = 8.0
"""Where the loss is not convex, a solver damps all variables alike. Less makes taps crawl; more
lets them overshoot."""
_SANE_VM_PU = (0.3, 2.0)


@dataclass(frozen=True)
class ElementTerms:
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
        *,
        reach_present: bool = False,
    ) -> None:
        """Given `controls` are variables that it shares with another point.

        With `reach_present`, the range of a tap or bank takes in a present setting outside it.
        """
        self._reach_present = reach_present
        self.builder, self.problem, self.model = builder, problem, problem.model
        scheduled = problem.fast.batch(Points(scaling=problem.scaling))
        self.base, self._shares = shared_slack(self.model, scheduled)
        self._held = fixed_voltages(problem.fast, self.base)
        self.per_unit = 1 / self.model.power_unit
        """The weight of a power in its rows."""
        self.curve_data: list[tuple[Floats, Curves, Ints | slice]] = []
        self.priced: list[PricedRows] = []

        flows = problem.fast.solve(problem.points(settings[None]), retry=True)
        unit = np.where(
            problem.integer, _STEPS_PER_UNIT, 1 if problem.units is None else problem.units
        )
        if flows.converged[0] and (giving_way := problem.fast.giving_way) is not None:
            # A generator at a reactive limit starts from the voltage that it reaches there.
            held, settings = problem.fast.effects.set_points, settings.copy()
            settings[held.control] = flows.vm[0, held.node]
            if problem.goal.needs_eigenvalue:  # its modes are those in which it holds that voltage
                holding = problem.fast.with_giving_way(giving_way.holding_all_set_points())
                points = replace(problem.points(settings[None]), start=flows.voltage[0])
                flows = holding.solve(points, retry=True)
        if controls is None:
            inside = np.where(problem.integer & reach_present, problem.present, problem.low)
            low, high = np.minimum(problem.low, inside), np.maximum(problem.high, inside)
            controls = builder.variable(settings, low, high, unit)
        self.controls, self.settings = controls, settings
        guess = self.base.voltage[0] if problem.start is None else problem.start
        self._voltages(flows.voltage[0] if flows.converged[0] else guess)
        self.elements, self.start = self._network(), flows
        p_rows = self._power_balance(flows)
        if self._shares:
            moved = (flows.batch.output - scheduled.output)[0]
            slack_shares(builder, self.model, self._shares, p_rows, moved)
        self.rating_rows: list[tuple[Ints, Ints]] = []
        """Rows, with the row of `model.rated` that each limits."""
        limit_loadings(self)
        limit_exchanges(self)
        self.eigenvalue_rows = np.empty(0, np.int64)
        """Of a least eigenvalue that is missed at present."""
        add_objective(self, flows)

    def fix(self, fixed: Floats) -> None:
        """Make the taps and banks that are not NaN exact at these positions."""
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
        """New variables: what the voltage sources of these distinct nodes supply, in per unit."""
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
        builder, given, kind = self.builder, self.base.voltage[0], self.base.kind[0]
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
        low, high = self.problem.limits.voltage.by_node()
        # A set-point needs a row only where its range goes beyond the limits of its bus.
        limited, problem = floating.copy(), self.problem
        limited[held.node] |= problem.low[held.control] < low[held.node] - TOLERANCE_PU / 10
        limited[held.node] |= problem.high[held.control] > high[held.node] + TOLERANCE_PU / 10
        rows = np.full(self.model.size, -1)
        rows[limited] = builder.limit_variables(
            self.vm[limited], low[limited], high[limited], PRICE
        )
        self.price(self.problem.limits.voltage, rows[self.model.bus_node], 1.0)

    def price(self, limit: Limit, rows: Ints, per_unit: float) -> None:
        """`rows` has one for each place of the limit, or -1."""
        self.priced.append(PricedRows(limit, rows[rows >= 0], np.flatnonzero(rows >= 0), per_unit))

    def _network(self) -> list[ElementTerms]:
        model, base, effects = self.model, self.base, self.problem.fast.effects
        taps, banks, nothing = effects.branches, effects.shunts, np.empty(0, np.int64)
        fixed = np.setdiff1d(np.arange(len(model.ends)), taps.place)
        drawing = np.flatnonzero((base.shunt[0] != 0) | (base.current[0] != 0))
        drawn = np.column_stack([base.shunt[0, drawing], base.current[0, drawing]])

        def plain(formula: Formula, nodes: Ints, branches: Ints, data: Complexes) -> ElementTerms:
            variables = self.at(nodes, self.vm, self.va)
            terms = self.builder.evaluate(formula, 2 * nodes.shape[1], variables, data.view(float))
            return ElementTerms(terms, nodes, branches, None)

        elements = [
            plain(formulas.branch, model.ends[fixed], fixed, model.stamps[fixed]),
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
        return elements

    @staticmethod
    def at(nodes: Ints, vm: Ints, va: Ints) -> list[Ints]:
        return [*vm[nodes.T], *va[nodes.T]] if nodes.shape[1] == 2 else [vm[nodes[:, 0]]]

    def send(self, outputs: Ints, nodes: Ints, p_rows: Ints, *q_rows: Ints) -> None:
        self.builder.add(p_rows[nodes], outputs[:, 0::2], self.per_unit)
        for rows in q_rows:
            self.builder.add(rows[nodes], outputs[:, 1::2], self.per_unit)

    def equations(self, power: Complexes, kind: Ints) -> tuple[Ints, Ints]:
        """By node, the rows that hold its active and its reactive power at these values, or -1."""
        rows = np.full((2, self.model.size), -1)
        for row, held, value in zip(
            rows, (kind <= PV, kind == PQ), (power.real, power.imag), strict=True
        ):
            row[held] = self.builder.require(held.sum(), value[held], value[held])
        return rows[0], rows[1]

    def _power_balance(self, flows: Flows) -> Ints:
        """Returns each node's row of active power."""
        builder, per_unit, injection = self.builder, self.per_unit, self._fixed_injection()
        p_rows, balances = self.equations(injection * per_unit, self.base.kind[0])
        if self._shares:
            active = injection.real[self._shares.slacks] * per_unit
            p_rows[self._shares.slacks] = builder.require(len(active), active, active)
        limited = limit_reactive_power(self, injection.imag)
        self.reactive_rows = np.maximum(limited[0], limited[1:])
        """(2, nodes): the rows of the lower and upper reactive limit, which may be one; or -1."""
        giving_way, start = self._giving_way(), np.nan_to_num(flows.q[0])
        shares = plant_shares(builder, self.model, injection.imag, start, giving_way)
        q_rows = [balances, *limited, shares]
        self._balance(p_rows, *q_rows)
        self.side_rows = SideRows.of(self, np.flatnonzero(giving_way), shares)
        builder.pair(p_rows, self.va)
        builder.pair(np.max([balances, *limited], axis=0), self.vm)
        return p_rows

    def _giving_way(self) -> Bools:
        """The nodes that may stand at a reactive limit which no set-point has brought them to."""
        giving_way, groups = self.problem.fast.giving_way, self.model.remote
        if giving_way is None:
            return np.zeros(self.model.size, bool)
        uncontrolled = giving_way.control < 0
        uncontrolled[groups.plants[np.bincount(groups.group)[groups.group] > 1]] = True
        return giving_way.always & uncontrolled

    def _fixed_injection(self) -> Complexes:
        """Each node's, without the power that is a control."""
        effects, injection = self.problem.fast.effects, self.base.injection[0].copy()
        units = effects.injections
        np.subtract.at(injection, units.node, effects.present[units.control] * units.per_setting)
        return injection

    def _balance(self, p_rows: Ints, *q_rows: Ints) -> None:
        """Add to these rows by node what it sends into the network, less what controls inject."""
        for elements in self.elements:
            self.send(elements.terms.outputs, elements.nodes, p_rows, *q_rows)
        units = self.problem.fast.effects.injections
        controls, gains = self.controls[units.control], -units.per_setting * self.per_unit
        self.builder.add(p_rows[units.node], controls, gains.real)
        for rows in q_rows:
            self.builder.add(rows[units.node], controls, gains.imag)
