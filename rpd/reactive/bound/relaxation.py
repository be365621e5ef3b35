"""The convex relaxation of reactive dispatch, one method for each family of constraints."""

import numpy as np

from rpd.flow.model import SLACK
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.balance import balance, chord, limit_voltages
from rpd.reactive.bound.chordal import Cliques
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import ConicProgram
from rpd.reactive.bound.products import Pairs, Products
from rpd.reactive.bound.sharing import share_slack

_MAGNIFICATION = 0.25
"""The power of a pair's admittance by which the voltage drop between them is magnified.

More resolves shorter lines, but leaves a larger residual for the proof to pay. Any value is valid.
"""
_LEAST_DROP = 1e-3
"""The drop, in pu, that a dead end's branch may always have. Less is tighter, but starves its cone
of the interior that the solver needs."""


class ConicRelaxation:
    """Every feasible dispatch is a point of `program`, with its loss in MW as `loss_mw`."""

    def __init__(self, circuit: Circuit, cliques: Cliques) -> None:
        self.circuit, self.program, model = circuit, ConicProgram(), circuit.model
        self.cliques = cliques
        self.w = self._products(cliques)
        self.positions = self._positions()
        self._slack_angles()

        power, current_squared = self._flows()
        nodes, one = np.arange(model.size), Affine.constant(1.0, model.size)
        # What each node sends into its branches.
        self.sent = power.summed(model.ends.T.ravel(), model.size)
        limit_voltages(self.program, circuit, nodes, one, self.w.squares)
        supplied = balance(self.program, circuit, nodes, one, self.w.squares, self.sent)
        self.supplied = supplied
        """By node, what its sources and controls add to its injection."""
        self._plant_shares(supplied.imag)
        self.moved = share_slack(self.program, circuit, supplied.real) if circuit.shares else None
        """For each island that shares its slack, how far its units move in all."""
        self._ratings(power, current_squared)
        self._dead_ends(current_squared)
        counted = power.real[np.tile(model.counted, 2)]
        total = counted.summed(np.zeros(len(counted), np.int64), 1)
        self.loss_mw = total * model.base_mva + model.fixed_loss_mw

    def _products(self, cliques: Cliques) -> Products:
        """W is semidefinite on each clique; that it has rank one is what is relaxed."""
        program, low, high = self.program, self.circuit.low, self.circuit.high
        edges = np.array(sorted(cliques.coupling), dtype=np.int64).reshape(-1, 2)
        drop = cliques.distances(self.circuit.largest_drops(), edges)
        least_real = ((low[edges] ** 2).sum(axis=1) - drop**2) / 2  # the law of cosines
        w = Products(program, program.variables(low**2, high**2), edges, high, least_real)
        model = self.circuit.model
        flow = np.abs(model.base.injection).sum() / np.sqrt(model.size) or 1.0
        for size in sorted(set(map(len, cliques.members))):
            members = np.array([clique for clique in cliques.members if len(clique) == size])
            parent, admittance = cliques.trees(members)
            # Across a short line, W itself differs from singular by less than the solver resolves.
            k = np.clip(admittance / flow, 1, 1e6) ** _MAGNIFICATION
            entries = w.of_drops(members, parent, k)
            if size == 2:
                ff, ft, _, tt = (entries[np.arange(at, len(entries), 4)] for at in range(4))
                program.square_at_most(ft, ff.real, tt.real)
            else:
                program.semidefinite(entries, size)
        return w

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

    def _plant_shares(self, supplied: Affine) -> None:
        """Plants that hold one bus keep their proportion. That is left out beside a DG unit,
        and for a plant that may stand at a limit."""
        groups = self.circuit.model.remote
        if not groups:
            return
        largest = np.lexsort((-groups.share, groups.group))[groups.first][groups.group]
        alone = ~np.isin(groups.plants, [*self.circuit.controlled, *self.circuit.giving_way])
        others = (largest != np.arange(len(largest))) & alone & alone[largest]
        q, ratio = supplied[groups.plants], groups.share / groups.share[largest]
        self.program.zero((q - ratio * q[largest])[others])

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
        scale = circuit.per_current_limit().T.ravel()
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
        by_vm, by_square = np.abs(circuit.q_law).max(axis=1).T
        most += np.abs(base.current[0]) + by_vm + (shunt + by_square) * circuit.high

        node, own = model.ends.T.ravel(), circuit.stamps[:, [0, 3]].T.ravel()
        at = (own.real < 0) & (np.bincount(node)[node] == 1) & (base.kind[0, node] != SLACK)
        limit = np.maximum(most[node], _LEAST_DROP * np.abs(own))
        at &= np.isfinite(limit)
        self.program.nonnegative(limit[at] ** 2 - current_squared[at])
