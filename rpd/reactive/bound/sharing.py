"""A distributed slack in the relaxation.

Active limits put kinks into the units' shares. Over a range of levels, each node's share lies in a
parallelogram, which is the share itself where it has no kink. So the range is narrowed first.
"""

from dataclasses import replace

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import ConicProgram
from rpd.reactive.shares import Shares

_SPARE_PU = 1e-5
"""The margin on a range of totals, for a flow's tolerance and the solver's need of an interior."""


def within_totals(circuit: Circuit, least: Floats, most: Floats) -> Circuit:
    """The same circuit, in which each island's units are known to move by this much in all."""
    shares, size = circuit.shares, circuit.model.size
    assert shares is not None
    levels = shares.levels(least - _SPARE_PU)[0], shares.levels(most + _SPARE_PU)[1]
    p_low, p_high = circuit.p_low.copy(), circuit.p_high.copy()
    nodes = np.append(shares.node, shares.slacks)
    for end, level in zip((p_low, p_high), levels, strict=True):
        end[nodes] = np.bincount(shares.node, shares.moves(level), size)[nodes]
    return replace(circuit, p_low=p_low, p_high=p_high, levels=levels)


def largest_totals(circuit: Circuit) -> Floats:
    """An upper bound on how far each island's units can move: all that any element could carry."""
    base, high = circuit.model.base, circuit.high.max()
    admittances = (circuit.stamps, circuit.taps.values, circuit.banks.values, base.shunt)
    total = sum(np.abs(values).sum() for values in admittances) * high**2
    total += np.abs(base.current).sum() * high + np.abs(base.injection).sum()
    assert circuit.shares is not None
    return np.full(len(circuit.shares.slacks), total)


def kinked_islands(circuit: Circuit) -> list[int]:
    """The islands in which a unit reaches or leaves a limit within the range of levels."""
    assert circuit.shares is not None and circuit.levels is not None
    return np.unique(circuit.shares.island[_kinked(circuit.shares, *circuit.levels)]).tolist()


def _kinked(shares: Shares, low: Floats, high: Floats) -> Bools:
    first, last = shares.moves(low), shares.moves(high)
    return (first < last) & ((first == shares.down) | (last == shares.up))


def _by_node(place: Ints, values: Floats) -> Floats:
    return np.bincount(place, values).astype(float)


def share_slack(program: ConicProgram, circuit: Circuit, supplied: Affine) -> Affine:
    """Ties each node's active power `supplied` to its island's level. Returns the islands' sums."""
    assert circuit.shares is not None and circuit.levels is not None
    shares, (low, high) = circuit.shares, circuit.levels
    nodes, first, place = np.unique(shares.node, return_index=True, return_inverse=True)
    island, moving = shares.island[first], shares.moves(low) < shares.moves(high)
    steepest = _by_node(place, shares.weight * moving)
    kinked = np.bincount(place, _kinked(shares, low, high)) > 0

    levels = program.variables(low, high)
    program.between(low, levels, high, Affine.constant(1.0, len(low)))
    off_line = supplied[nodes] - levels[island] * steepest
    at_zero = _by_node(place, np.where(moving, -shares.weight * shares.origin, shares.moves(low)))
    program.zero((off_line - at_zero)[~kinked & (steepest > 0)])
    program.nonnegative((circuit.p_low[nodes] - steepest * low[island] - off_line)[kinked])
    program.nonnegative((off_line - (circuit.p_high[nodes] - steepest * high[island]))[kinked])
    return supplied[nodes].summed(island, len(low))
