"""Reactive dispatch as a nonlinear program in polar voltages, with taps and steps as reals."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from rpd.core.arrays import Floats
from rpd.flow.jacobian import Equations
from rpd.flow.model import PQ, PV, Flows
from rpd.flow.points import Points
from rpd.reactive.nlp.builder import Builder, Expression, pick, scatter, times
from rpd.reactive.nlp.curves import Curves
from rpd.reactive.nlp.cuts import outage_cuts
from rpd.reactive.problem import DispatchProblem
from rpd.stability.eigen import BASE_MVA, right_modes

# Prices of a breach, against multipliers that are near one.
PRICE, _OUTAGE_PRICE = 1e4, 1e3
_TRACKED_MODES = 3
_SANE_VM_PU = (0.3, 2.0)


@dataclass(frozen=True)
class _End:
    """Power into the branches at one of their ends."""

    p: Expression
    q: Expression
    vm: Expression


class Formulation:
    """Adds one operating point to a program, started at `settings`."""

    def __init__(self, builder: Builder, problem: DispatchProblem, settings: Floats) -> None:
        self.builder, self.problem, self.model = builder, problem, problem.model
        self._base = problem.fast.batch(Points(scaling=problem.scaling))
        effects = problem.fast.effects
        self.curves = [Curves(steps, problem.high) for steps in (effects.branches, effects.shunts)]

        flows = problem.fast.solve(problem.points(settings[None]), retry=True)
        self.columns = builder.size + np.arange(len(settings))
        """Where the controls are among the program's variables."""
        self.controls = self.builder.variable(settings, problem.low, problem.high)
        self._voltages(flows.voltage[0] if flows.converged[0] else self._base.voltage[0])
        self._ends = self._branch_flows()
        self._balance = self._power_balance()
        self._ratings()
        if problem.outages:
            slopes, most = outage_cuts(problem, settings)
            self.builder.limit(times(slopes, self.controls), -np.inf, most, _OUTAGE_PRICE)
        self.objective = self._objective(flows)

    def _voltages(self, start: np.ndarray) -> None:
        builder, base, size = self.builder, self._base, self.model.size
        turning, floating = np.flatnonzero(base.kind[0] <= PV), np.flatnonzero(base.kind[0] == PQ)
        low, high = (bound[floating] for bound in self.problem.limits.voltage.by_node())
        angles = builder.variable(np.angle(start[turning]))
        magnitudes = builder.variable(np.abs(start[floating]), *_SANE_VM_PU)
        builder.limit(magnitudes, low, high, PRICE)
        self._turning, self._floating = turning, floating
        self._unknowns = ca.vertcat(angles, magnitudes)

        held = self.problem.fast.effects.set_points
        va, vm = np.angle(base.voltage[0]), np.abs(base.voltage[0])
        va[turning] = vm[floating] = vm[held.node] = 0
        self._va = va + scatter(angles, turning, size)
        self._vm = vm + scatter(magnitudes, floating, size)
        self._vm += scatter(pick(self.controls, held.control), held.node, size)

    def _branch_flows(self) -> tuple[_End, _End]:
        taps, count = self.problem.fast.effects.branches, len(self.model.ends)
        fixed = self.model.stamps.copy()
        fixed[taps.place] = 0
        moving = self.curves[0].expressions(self.controls)
        g_ff, b_ff, g_ft, b_ft, g_tf, b_tf, g_tt, b_tt = (
            part + scatter(curve, taps.place, count)
            for part, curve in zip(fixed.view(float).T, moving, strict=True)
        )
        f, t = self.model.ends.T
        vf, vt = pick(self._vm, f), pick(self._vm, t)
        angle = pick(self._va, f) - pick(self._va, t)
        cos, sin = vf * vt * ca.cos(angle), vf * vt * ca.sin(angle)
        return (
            _End(
                g_ff * vf**2 + g_ft * cos + b_ft * sin, g_ft * sin - b_ft * cos - b_ff * vf**2, vf
            ),
            _End(
                g_tt * vt**2 + g_tf * cos - b_tf * sin, -g_tf * sin - b_tf * cos - b_tt * vt**2, vt
            ),
        )

    def _power_balance(self) -> Expression:
        base, size, vm = self._base, self.model.size, self._vm
        effects = self.problem.fast.effects
        g, b = (
            part + scatter(curve, effects.shunts.place, size)
            for part, curve in zip(
                (base.shunt[0].real, base.shunt[0].imag),
                self.curves[1].expressions(self.controls),
                strict=True,
            )
        )
        p = g * vm**2 + base.current[0].real * vm - base.injection[0].real
        q = base.current[0].imag * vm - b * vm**2 - base.injection[0].imag
        for end, nodes in zip(self._ends, self.model.ends.T, strict=True):
            p += scatter(end.p, nodes, size)
            q += scatter(end.q, nodes, size)
        units = effects.injections
        moved = pick(self.controls, units.control) - effects.present[units.control]
        p -= scatter(moved * units.per_setting.real, units.node, size)
        q -= scatter(moved * units.per_setting.imag, units.node, size)

        balance = ca.vertcat(pick(p, self._turning), pick(q, self._floating))
        self.builder.require(balance)
        reactive = self.problem.limits.reactive
        low, high = reactive.bounds(base)
        self.builder.limit(pick(q, reactive.nodes), low[0], high[0], PRICE)
        return balance

    def _ratings(self) -> None:
        model = self.model
        most = self.problem.limits.rating.by_branch()
        for end, per_rating in zip(self._ends, model.per_rating.T, strict=True):
            rows = np.flatnonzero(np.isfinite(most) & (per_rating > 0))
            squared = (pick(end.p, rows) ** 2 + pick(end.q, rows) ** 2) * per_rating[rows] ** 2
            current = (~model.apparent[rows]).astype(float)
            squared /= current * pick(end.vm, rows) ** 2 + (1 - current)
            # Halved, so that near the limit a breach is measured as the loading's own would be.
            self.builder.limit(squared / (2 * most[rows]), -np.inf, most[rows] / 2, PRICE)

    def _objective(self, flows: Flows) -> Expression:
        goal, model = self.problem.goal, self.model
        losses = pick(self._ends[0].p + self._ends[1].p, np.flatnonzero(model.counted))
        objective = goal.loss * model.base_mva * ca.sum1(losses)
        if goal.needs_deviation:
            objective += goal.deviation * self._deviation()
        if goal.needs_eigenvalue and flows.converged[0]:
            objective -= goal.stability * self._eigenvalue(flows)
        return objective

    def _deviation(self) -> Expression:
        nodes, builder = self.problem.load_nodes, self.builder
        gap = builder.variable(np.full(len(nodes), 0.05))
        for sign in (1, -1):
            builder.require(gap + sign * (pick(self._vm, nodes) - 1), 0.0, np.inf)
        if (most := self.problem.goal.max_deviation) is not None:
            builder.limit(ca.sum1(gap), -np.inf, most, PRICE)
        return ca.sum1(gap)

    def _eigenvalue(self, flows: Flows) -> Expression:
        """A variable below the lowest modes, each followed by its own J u = value [0; u_vm]."""
        builder, angles = self.builder, len(self._turning)
        equations = Equations.of(self.model, flows.batch)
        values, vectors = right_modes(equations, flows.voltage[0], _TRACKED_MODES)
        tracked = np.flatnonzero((values.real > 0) & (np.abs(values.imag) < 1e-9))
        if not tracked.size:
            return 0
        scale = self.model.base_mva / BASE_MVA
        lowest = builder.variable(values[tracked[0]].real * scale)
        for k in tracked:
            value, vector = builder.variable(values[k].real), builder.variable(vectors[:, k].real)
            magnitudes = vector[angles:]
            image = ca.jtimes(self._balance, self._unknowns, vector)
            builder.require(image - ca.vertcat(ca.SX.zeros(angles), value * magnitudes))
            builder.require(ca.sumsqr(magnitudes) - 1)
            builder.require(value * scale - lowest, 0.0, np.inf)
        if (least := self.problem.goal.min_eigenvalue) is not None:
            builder.limit(lowest, least, np.inf, PRICE)
        return lowest
