"""Power balance and voltage limits at nodes, each multiplied by a weight between 0 and 1."""

import numpy as np

from rpd.core.arrays import Ints
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import ConicProgram


def matches(wanted: Ints, among: Ints) -> tuple[Ints, Ints]:
    """All i and j with wanted[i] == among[j], in order of i."""
    order = np.argsort(among, kind="stable")
    first, last = (np.searchsorted(among[order], wanted, side) for side in ("left", "right"))
    i = np.arange(len(wanted)).repeat(last - first)
    return i, order[first[i] + np.arange(len(i)) - np.searchsorted(i, i)]


def limit_voltages(
    program: ConicProgram, circuit: Circuit, nodes: Ints, weight: Affine, square: Affine
) -> None:
    program.between(circuit.low[nodes] ** 2, square, circuit.high[nodes] ** 2, weight)


def chord(circuit: Circuit, nodes: Ints, weight: Affine, square: Affine) -> Affine:
    """The closest lower estimate of |V| that is linear in |V|^2."""
    low, high = circuit.low[nodes], circuit.high[nodes]
    return (square + low * high * weight) * (1 / (low + high))


def balance(
    program: ConicProgram,
    circuit: Circuit,
    nodes: Ints,
    weight: Affine,
    square: Affine,
    sent: Affine,
) -> Affine:
    """Add the nodes' power balances, and return what their sources and controls supply.

    `square` is the weighted |V|^2, and `sent` the weighted power into the node's branches.
    """
    base = circuit.model.base
    supplied = sent + base.shunt[0, nodes].conj() * square - base.injection[0, nodes] * weight
    supplied += _banks(program, circuit, nodes, square)
    vm = _magnitudes(program, circuit, nodes, weight, square)
    supplied += base.current[0, nodes] * vm
    program.between(circuit.p_low[nodes], supplied.real, circuit.p_high[nodes], weight)
    law, low, high = circuit.q_law[nodes], circuit.q_low[nodes], circuit.q_high[nodes]
    plain = np.abs(law).sum(axis=(1, 2)) == 0
    program.between(low[plain], supplied.imag[plain], high[plain], weight[plain])
    for side, (sign, end) in enumerate(((-1.0, low), (1.0, high))):
        own = ~plain & np.isfinite(end)
        limit = np.where(own, end, 0) * weight + law[:, side, 0] * vm + law[:, side, 1] * square
        program.nonnegative((sign * (limit - supplied.imag))[own])
    return supplied


def _banks(program: ConicProgram, circuit: Circuit, nodes: Ints, square: Affine) -> Affine:
    """The power that the banks draw, as each shares its node's |V|^2 out among its steps."""
    row, bank = matches(nodes, circuit.banks.place)
    owner, step = matches(bank, circuit.banks.owner)
    shares = program.variables(np.zeros(len(step)), circuit.high[nodes[row[owner]]] ** 2)
    program.nonnegative(shares)
    program.zero(shares.summed(owner, len(row)) - square[row])
    return (circuit.banks.values[step].conj() * shares).summed(row[owner], len(nodes))


def _magnitudes(
    program: ConicProgram, circuit: Circuit, nodes: Ints, weight: Affine, square: Affine
) -> Affine:
    """The weighted |V|, where a constant current or a STATCOM needs it; elsewhere zero."""
    statcom = circuit.q_law[nodes, :, 0].any(axis=1)
    row = np.flatnonzero((circuit.model.base.current[0, nodes] != 0) | statcom)
    vm = program.variables(np.zeros(len(row)), circuit.high[nodes[row]])
    program.square_at_most(vm, square[row], weight[row])
    program.nonnegative(vm - chord(circuit, nodes[row], weight[row], square[row]))
    return vm.summed(row, len(nodes))
