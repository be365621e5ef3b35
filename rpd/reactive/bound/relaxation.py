"""The convex relaxation of reactive dispatch, one method for each family of constraints."""

from itertools import combinations

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.model import SLACK
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.balance import balance, chord, limit_voltages, matches
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import ConicProgram
from rpd.reactive.bound.products import Pairs, Products


class ConicRelaxation:
    """Every feasible dispatch is a point of `program`, with its loss in MW as `loss_mw`."""

    def __init__(self, circuit: Circuit, cliques: list[list[int]]) -> None:
        self.circuit, self.program, model = circuit, ConicProgram(), circuit.model
        self.w = self._products(cliques)
        self.positions = self._positions()
        self._slack_angles()

        power, current_squared = self._flows()
        nodes, one = np.arange(model.size), Affine.constant(1.0, model.size)
        # What each node sends into its branches.
        self.sent = power.summed(model.ends.T.ravel(), model.size)
        limit_voltages(self.program, circuit, nodes, one, self.w.squares)
        balance(self.program, circuit, nodes, one, self.w.squares, self.sent)
        self._ratings(power, current_squared)
        self._dead_ends(current_squared)
        counted = power.real[np.tile(model.counted, 2)]
        total = counted.summed(np.zeros(len(counted), np.int64), 1)
        self.loss_mw = total * model.base_mva + model.fixed_loss_mw

    def _products(self, cliques: list[list[int]]) -> Products:
        """W is semidefinite on each clique; that it has rank one is what is relaxed."""
        program, low, high = self.program, self.circuit.low, self.circuit.high
        pairs = sorted({pair for clique in cliques for pair in combinations(clique, 2)})
        edges = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        w = Products(program, program.variables(low**2, high**2), edges, high)
        for size in sorted(set(map(len, cliques))):
            members = np.array([clique for clique in cliques if len(clique) == size])
            if size == 2:
                # The same cone, written in V[f] and a magnified V[f] - V[t]. Across a short
                # line the plain form differs from singular by less than the solver resolves.
                block, k = w.pairs(members), self._magnification(members)
                drop = block.ff + block.tt - 2 * block.ft.real
                program.square_at_most(k * (block.ff - block.ft), block.ff, k**2 * drop)
            else:
                program.semidefinite(w(members.repeat(size), np.tile(members, size).ravel()), size)
        return w

    def _magnification(self, pairs: Ints) -> Floats:
        """Grows with the admittance between two nodes. Any positive values would be valid."""
        model = self.circuit.model
        key = np.array([model.size, 1], dtype=np.int64)
        pair, branch = matches(pairs @ key, np.sort(model.ends) @ key)
        admittance = np.bincount(pair, np.abs(model.stamps[branch, 1]), len(pairs))
        flow = np.abs(model.base.injection).sum() / np.sqrt(model.size) or 1.0
        return np.clip(admittance / flow, 1, 1e6) ** 0.25

    def _positions(self) -> Pairs:
        """For each tap position, the transformer's block of W if it is chosen, or else zero."""
        taps = self.circuit.taps
        ends = self.circuit.model.ends[taps.place]
        positions = Pairs.new(self.program, self.circuit.high[ends[taps.owner]])
        positions.require_semidefinite(self.program)
        (positions.summed(taps.owner, len(ends)) - self.w.pairs(ends)).require_zero(self.program)
        return positions

    def _slack_angles(self) -> None:
        """Turned by the known angle between two slacks, W is the product of their magnitudes."""
        circuit = self.circuit
        i, j = circuit.slack_pairs().T
        angle = np.angle(circuit.model.base.voltage[0])
        turned = self.w(i, j) * np.exp(1j * (angle[j] - angle[i]))
        self.program.zero(turned.imag)
        one = Affine.constant(1.0, len(i))
        v_i, v_j = (chord(circuit, nodes, one, self.w.squares[nodes]) for nodes in (i, j))
        for corner in (circuit.low, circuit.high):  # McCormick's envelope
            plane = corner[j] * v_i + corner[i] * v_j - corner[i] * corner[j]
            self.program.nonnegative(turned.real - plane)

    def _flows(self) -> tuple[Affine, Affine]:
        """The power and the squared current at all the from ends, then all the to ends."""
        circuit, taps, count = self.circuit, self.circuit.taps, len(self.circuit.stamps)
        fixed = np.setdiff1d(np.arange(count), taps.place)
        blocks, tapped = self.w.pairs(circuit.model.ends[fixed]), taps.place[taps.owner]
        parts = ((blocks, circuit.stamps[fixed]), (self.positions, taps.values))
        power = Affine.stack([pairs.power(stamps) for pairs, stamps in parts])
        current = Affine.stack([pairs.current_squared(stamps) for pairs, stamps in parts])
        end = np.concatenate([fixed, fixed + count, tapped, tapped + count])
        return power.summed(end, 2 * count), current.summed(end, 2 * count)

    def _ratings(self, power: Affine, current_squared: Affine) -> None:
        circuit, model = self.circuit, self.circuit.model
        scale, apparent = circuit.per_limit.T.ravel(), np.tile(model.apparent, 2)
        share = (power * scale)[apparent & (scale > 0)]
        self.program.norm_at_most(Affine.constant(1.0, len(share)), share.real, share.imag)
        # A limit on power implies one on current, which the relaxation would not see by itself.
        scale = scale * np.where(apparent, circuit.low[model.ends.T.ravel()], 1)
        self.program.nonnegative((1 - current_squared * scale**2)[scale > 0])

    def _dead_ends(self, current_squared: Affine) -> None:
        """A branch to a dead end carries no more current than that node can draw.

        Stated only for negative resistances, in which the relaxation would overstate the current.
        """
        circuit, model, base = self.circuit, self.circuit.model, self.circuit.model.base
        q = base.injection[0].imag + np.array([circuit.q_low, circuit.q_high])
        p = base.injection[0].real + np.array([circuit.p_low, circuit.p_high])
        power = np.hypot(np.abs(p).max(axis=0), q).max(axis=0)
        banks = circuit.banks
        shunt = np.abs(base.shunt[0])
        np.add.at(shunt, banks.place[banks.owner], np.abs(banks.values))
        with np.errstate(divide="ignore"):
            most = np.divide(power, circuit.low, out=np.zeros(model.size), where=power > 0)
        most += np.abs(base.current[0]) + shunt * circuit.high

        node, own = model.ends.T.ravel(), circuit.stamps[:, [0, 3]].T.ravel()
        at = (own.real < 0) & (np.bincount(node)[node] == 1) & (base.kind[0, node] != SLACK)
        # A limit of zero would leave the cone no interior.
        limit = np.maximum(most[node], 1e-3 * np.abs(own))
        at &= np.isfinite(limit)
        self.program.nonnegative(limit[at] ** 2 - current_squared[at])
