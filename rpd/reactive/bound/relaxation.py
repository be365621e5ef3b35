"""The convex relaxation of reactive dispatch, one function for each family of constraints."""

from dataclasses import dataclass

import numpy as np

from rpd.arrays import Complexes, Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, SLACK
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import Program
from rpd.reactive.bound.products import Products

_STRAIGHT = 1e-13


@dataclass(frozen=True)
class Ends:
    """What enters the branches: all the from ends, then all the to ends."""

    power: Affine
    current_squared: Affine


class Relaxation:
    """Every feasible dispatch is a point of `program`, with its loss in MW as `loss`."""

    def __init__(
        self, evaluator: Evaluator, limits: Limits, circuit: Circuit, cliques: list[list[int]]
    ) -> None:
        self.evaluator, self.limits, self.circuit = evaluator, limits, circuit
        self.model = model = evaluator.model
        self.program = Program()
        self.w = Products(self.program, circuit, cliques)
        self._ideal_transformers()
        self._slack_angles()
        self.ends = ends = self._branches()
        self._balance(ends)
        self._ratings(ends)
        counted = ends.power.real[np.tile(model.counted, 2)]
        total = counted.summed(np.zeros(len(counted), np.int64), 1)
        self.loss = total * model.base_mva + model.fixed_loss_mw

    def _shares(self, nodes: Ints, tables: list[Complexes]) -> tuple[Affine, Ints]:
        """For each row of each table, its node's |V|^2 if that row is chosen, or else zero.

        Returns these variables, and the number of the table that each belongs to.
        """
        owner = np.arange(len(tables)).repeat([len(table) for table in tables])
        shares = self.program.variables(np.zeros(len(owner)), self.circuit.high[nodes[owner]] ** 2)
        self.program.nonnegative(shares)
        self.program.zero(shares.summed(owner, len(nodes)) - self.w.square(nodes))
        return shares, owner

    def _ideal_transformers(self) -> None:
        if not (ratios := self.circuit.ratios):
            return
        outer, inner = np.array([(r.outer, r.inner) for r in ratios]).T
        shares, owner = self._shares(outer, [r.values for r in ratios])
        a = np.concatenate([r.values for r in ratios])
        mixed = (a * shares).summed(owner, len(ratios)) - self.w(inner, outer)
        square = (np.abs(a) ** 2 * shares).summed(owner, len(ratios)) - self.w.square(inner)
        self.program.zero(Affine.stack([mixed.real, mixed.imag, square]))

    def _slack_angles(self) -> None:
        """Turned by the slacks' known angle, W is the product of their magnitudes."""
        others = self.circuit.slacks[1:]
        first = self.circuit.slacks[:1].repeat(len(others))
        angle = np.angle(self.model.base.voltage[0])
        turned = self.w(first, others) * np.exp(1j * (angle[others] - angle[first]))
        self.program.zero(turned.imag)
        m, n = self._chord(first), self._chord(others)
        for corner in (self.circuit.low, self.circuit.high):
            a, b = corner[first], corner[others]
            self.program.nonnegative(turned.real - (b * m + a * n - a * b))

    def _chord(self, nodes: Ints) -> Affine:
        """The closest lower estimate of |V| that is linear in |V|^2."""
        low, high = self.circuit.low[nodes], self.circuit.high[nodes]
        return (self.w.square(nodes) + low * high) * (1 / (low + high))

    def _branches(self) -> Ends:
        circuit, count = self.circuit, len(self.circuit.ends)
        branch = np.setdiff1d(np.arange(count), list(circuit.tables))
        f, t = circuit.ends[branch].T
        terms = [(branch, circuit.stamps[branch], self.w.square(f), self.w.square(t), self.w(f, t))]
        if circuit.tables:
            terms.append(self._tabulated_taps())
        branches, stamps, *entries = zip(*terms, strict=True)
        w_ff, w_tt, w_ft = map(Affine.stack, entries)
        y_ff, y_ft, y_tf, y_tt = np.concatenate(stamps).T
        near, far = Affine.stack([w_ff, w_tt]), Affine.stack([w_tt, w_ff])
        mixed = Affine.stack([w_ft, w_ft.conj()])
        own, mutual = np.append(y_ff, y_tt), np.append(y_ft, y_tf)
        power = own.conj() * near + mutual.conj() * mixed
        current = abs(own) ** 2 * near + abs(mutual) ** 2 * far + 2 * own * mutual.conj() * mixed
        end = np.concatenate([*branches, *(count + part for part in branches)])
        return Ends(power.summed(end, 2 * count), current.real.summed(end, 2 * count))

    def _tabulated_taps(self) -> tuple[Ints, Complexes, Affine, Affine, Affine]:
        """The convex hull over positions: each has its own part of the branch's 2 by 2 block."""
        branches, tables = np.array(list(self.circuit.tables)), list(self.circuit.tables.values())
        f, t = self.circuit.ends[branches].T
        (w_ff, owner), (w_tt, _) = self._shares(f, tables), self._shares(t, tables)
        reach = (self.circuit.high[f] * self.circuit.high[t])[owner]
        w_ft = self.program.variables(-reach, reach) + 1j * self.program.variables(-reach, reach)
        self.program.square_at_most(w_ft, w_ff, w_tt)
        rest = w_ft.summed(owner, len(tables)) - self.w(f, t)
        self.program.zero(Affine.stack([rest.real, rest.imag]))
        return branches[owner], np.concatenate(tables), w_ff, w_tt, w_ft

    def _balance(self, ends: Ends) -> None:
        model, base = self.model, self.model.base
        supplied = ends.power.summed(model.ends.T.ravel(), model.size) - base.injection[0]
        supplied += base.shunt[0].conj() * self.w.square(np.arange(model.size))
        supplied += self._constant_currents()
        if self.circuit.banks:
            supplied += self._banks()
        self.program.zero(supplied.real[base.kind[0] != SLACK])
        low, high = self._reactive_range()
        self.program.between(low, supplied.imag, high)

    def _constant_currents(self) -> Affine:
        current = self.model.base.current[0]
        nodes = np.flatnonzero(current)
        vm = self.program.variables(self.circuit.low[nodes], self.circuit.high[nodes])
        square = self.w.square(nodes)
        self.program.norm_at_most(square + 1, square - 1, 2 * vm)
        self.program.nonnegative(vm - self._chord(nodes))
        return (current[nodes] * vm).summed(nodes, self.model.size)

    def _banks(self) -> Affine:
        nodes = np.array([node for node, _ in self.circuit.banks])
        tables = [_extremes(table) for _, table in self.circuit.banks]
        shares, owner = self._shares(nodes, tables)
        return (np.concatenate(tables).conj() * shares).summed(nodes[owner], self.model.size)

    def _reactive_range(self) -> tuple[Floats, Floats]:
        """What each node's voltage sources and reactive controls can add to its injection."""
        base, limited = self.model.base, self.limits.q_nodes
        high = np.where(base.kind[0] == PQ, 0.0, np.inf)
        low = -high
        low[limited] = base.q_min[0, limited] - TOLERANCE_PU
        high[limited] = base.q_max[0, limited] + TOLERANCE_PU
        effect = self.evaluator.fast.effects.reactive
        for k, node, per_mvar in zip(effect.control, effect.place, effect.table.imag, strict=True):
            control = self.evaluator.controls[k]
            moves = (np.array([control.low, control.high]) - control.present) * per_mvar
            low[node] += moves.min()
            high[node] += moves.max()
        return low, high

    def _ratings(self, ends: Ends) -> None:
        model, circuit = self.model, self.circuit
        percent = np.append(self.limits.loading_max, np.inf)[model.branch_rated]
        # One over each end's limit, or zero.
        scale = (model.per_rating / (percent[:, None] / 100 + TOLERANCE_PU)).T.ravel()
        node, inner = model.ends.T.ravel(), circuit.ends.T.ravel()
        apparent, rated = np.tile(model.apparent, 2), scale > 0
        power = ends.power * scale

        at = rated & apparent
        self.program.norm_at_most(Affine.constant(1.0, at.sum()), power.real[at], power.imag[at])
        at = rated & ~apparent & (node != inner)
        one = Affine.constant(1.0, at.sum())
        self.program.square_at_most(power[at], self.w.square(node[at]), one)

        # The limit on the current behind any ideal transformer, which a limit on power implies.
        least_ratio = np.append(np.ones(model.size), [abs(r.values).min() for r in circuit.ratios])
        scale = scale * np.where(apparent, circuit.low[inner], least_ratio[inner])
        self.program.nonnegative((1 - ends.current_squared * scale**2)[scale > 0])


def _extremes(points: Complexes) -> Complexes:
    """The two ends of points that lie on a line; otherwise all of them."""
    start = points[np.abs(points - points[0]).argmax()]
    end = points[np.abs(points - start).argmax()]
    aside = np.abs(((points - start) * np.conj(end - start)).imag).max()
    return np.array([start, end]) if aside <= _STRAIGHT * abs(end - start) ** 2 else points
