"""Active power in the relaxation: the units' outputs and their costs, and limits on angles."""

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.limits.active import AngleLimit
from rpd.reactive.active.outputs import OutputCost
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.relaxation import ConicRelaxation


def output_cost(term: OutputCost, angles: AngleLimit, relaxation: ConicRelaxation) -> Affine:
    """Add the outputs to the relaxation. Returns their cost, in MW at the term's usual price.

    No curve may be of a higher degree than two.
    """
    program, model, pieces = relaxation.program, relaxation.circuit.model, term.segments
    units, base = [term.outputs.units[k] for k in pieces.units], model.base_mva
    nodes = model.nodes_of([unit.bus for unit in units])
    stated = np.array([0 if u.element[0] == "ext_grid" else u.p_mw for u in units]) / base
    low, high = np.array([(unit.low, unit.high) for unit in units]).T / base
    slack = np.array([unit.slack for unit in units])
    own = np.where(slack, 0, np.maximum(np.abs(low), np.abs(high))) + np.abs(stated)
    reach = _most_sent(relaxation.circuit, nodes) + np.bincount(nodes, own)[nodes]
    low = np.maximum(low - slack * TOLERANCE_PU, -reach)
    high = np.maximum(np.minimum(high + slack * TOLERANCE_PU, reach), low)

    least, most = pieces.low / base, pieces.high / base
    first, last = (np.searchsorted(pieces.owner, range(len(units)), s) for s in ("left", "right"))
    least[first], most[last - 1] = -np.inf, np.inf
    least[first] = np.minimum(low, most[first])
    most[last - 1] = np.maximum(high, least[last - 1])
    x = program.variables(least, most)
    program.between(least, x, most, Affine.constant(1.0, len(x)))
    output = x.summed(pieces.owner, len(units)) + pieces.offset / base
    several = last - first > 1
    program.between(low[several], output[several], high[several], _ones(several.sum()))
    places, place = np.unique(nodes, return_inverse=True)
    program.zero((output - stated).summed(place, len(places)) - relaxation.supplied.real[places])
    _limit_angles(angles, relaxation)

    c0, c1, c2 = (pieces.coefficients[:, :3] * base ** np.arange(3)).T
    convex = c2 > 0
    squares = program.variables(np.zeros(convex.sum()), np.maximum(least**2, most**2)[convex])
    program.square_at_most(x[convex], squares, _ones(len(squares)))
    chord = x * (least + most) - least * most
    cost = Affine.stack([x * c1 + c0 + chord * np.minimum(c2, 0), squares * c2[convex]])
    total = cost.summed(np.zeros(len(cost), np.int64), 1) + pieces.constant
    return total * (1 / term.price)


def _ones(count: int) -> Affine:
    return Affine.constant(1.0, count)


def _most_sent(circuit: Circuit, nodes: Ints) -> Floats:
    """An upper bound on what these nodes can send into their branches, shunts and loads."""
    model, base, taps = circuit.model, circuit.model.base, circuit.taps
    stamps = np.abs(circuit.stamps)
    np.maximum.at(stamps, taps.place[taps.owner], np.abs(taps.values))
    high = circuit.high[model.ends]
    sent = high * (stamps.reshape(-1, 2, 2) @ high[:, :, None])[:, :, 0]
    shunt = np.abs(base.shunt[0])
    np.add.at(shunt, circuit.banks.place[circuit.banks.owner], np.abs(circuit.banks.values))
    drawn = shunt * circuit.high**2 + np.abs(base.current[0]) * circuit.high
    total = np.bincount(model.ends.ravel(), sent.ravel(), model.size) + drawn
    return (total + np.abs(base.injection[0]))[nodes]


def _limit_angles(limit: AngleLimit, relaxation: ConicRelaxation) -> None:
    """Add the limits on angles. A range of up to 180 degrees is a convex wedge for W."""
    wedge = limit.high - limit.low < 179
    if wedge.any():
        w = relaxation.w(*limit.model.ends[limit.branches[wedge]].T)
        for sign, end in ((1.0, limit.low), (-1.0, limit.high)):
            edge = np.radians(end[wedge]) - sign * TOLERANCE_PU
            relaxation.program.nonnegative((w * np.exp(-1j * edge)).imag * sign)
