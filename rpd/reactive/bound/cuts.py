"""Tap cuts: valid inequalities, from the constraints around a transformer times its tap position.

Left alone, the relaxation mixes a low tap at a large angle with a high tap at the opposite angle,
and so gains a phase shifter for nothing. Let s in [0, 1] be the tap's place in its range. Then
s W and (1 - s) W obey the network's constraints too, with the constants scaled. Requiring that at
the transformer's two nodes makes the branches nearby carry those large flows, and pay their loss.
"""

import numpy as np

from rpd.core.arrays import Ints
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.balance import balance, limit_voltages, matches
from rpd.reactive.bound.chordal import Cliques
from rpd.reactive.bound.circuit import Circuit, along_line
from rpd.reactive.bound.conic import ConicProgram
from rpd.reactive.bound.products import Pairs, Products
from rpd.reactive.bound.relaxation import ConicRelaxation


def affordable_taps(circuit: Circuit, cliques: Cliques, blocks: int) -> Ints:
    """As many taps as add at most this many 2 by 2 blocks, cheapest first.

    Those in loops go ahead of the others, as a phase shift steers no flow outside a loop.
    """
    taps = circuit.taps
    each = np.ones(len(circuit.stamps))
    each[taps.place] = np.bincount(taps.owner)
    tap, branch = _branches_around(circuit, np.arange(len(taps.place)))
    cost = np.bincount(tap, np.where(branch == taps.place[tap], 1, each[branch]))
    bridges = {tuple(clique) for clique in cliques.members if len(clique) == 2}
    on_bridge = [tuple(ends) in bridges for ends in np.sort(circuit.model.ends[taps.place])]
    order = np.lexsort((cost, np.array(on_bridge)))
    return order[np.cumsum(cost[order]) <= blocks]


def add_tap_cuts(relaxation: ConicRelaxation, chosen: Ints) -> None:
    """Each chosen tap gets its own copy of the nodes and branches around it, holding s W."""
    circuit, program, model = relaxation.circuit, relaxation.program, relaxation.circuit.model
    tap, branch = _branches_around(circuit, chosen)
    copies, ends = np.unique(tap[:, None] * model.size + model.ends[branch], return_inverse=True)
    owner, node = np.divmod(copies, model.size)
    high = circuit.high[node]
    edges = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0)
    w = Products(program, program.variables(np.zeros(len(node)), high**2), edges, high)
    _require_part(program, w.pairs(edges), relaxation.w.pairs(node[edges]))
    sent = _sent(relaxation, w, tap, branch, ends)

    tap_number = np.searchsorted(np.sort(chosen), owner)
    s = program.variables(np.zeros(len(chosen)), np.ones(len(chosen)))[tap_number]
    rest = (1 - s, relaxation.w.squares[node] - w.squares, relaxation.sent[node] - sent)
    # Only the transformer's own nodes have all their branches in the copy.
    own = (node[:, None] == model.ends[circuit.taps.place[owner]]).any(axis=1)
    for weight, square, power in ((s, w.squares, sent), rest):
        limit_voltages(program, circuit, node, weight, square)
        balance(program, circuit, node[own], weight[own], square[own], power[own])


def _branches_around(circuit: Circuit, chosen: Ints) -> tuple[Ints, Ints]:
    """Pairs of a tap and a branch that shares a node with its transformer, or is that."""
    ends = circuit.model.ends
    own_end, end = matches(ends[circuit.taps.place[chosen]].ravel(), ends.ravel())
    tap, branch = np.unique(np.column_stack([chosen[own_end // 2], end // 2]), axis=0).T
    return tap, branch


def _require_part(program: ConicProgram, part: Pairs, whole: Pairs) -> None:
    part.require_semidefinite(program)
    (whole - part).require_semidefinite(program)


def _sent(relaxation: ConicRelaxation, w: Products, tap: Ints, branch: Ints, ends: Ints) -> Affine:
    """What each copied node sends into the copied branches, which join the copies `ends`."""
    circuit, program, taps = relaxation.circuit, relaxation.program, relaxation.circuit.taps

    def at_nodes(power: Affine, rows: Ints) -> Affine:
        return power.summed(ends[rows].T.ravel(), len(w.squares))

    fixed = np.flatnonzero(~np.isin(branch, taps.place))
    sent = at_nodes(w.pairs(ends[fixed]).power(circuit.stamps[branch[fixed]]), fixed)

    tables = np.split(taps.values, np.flatnonzero(np.diff(taps.owner)) + 1)
    s = np.concatenate([along_line(table).clip(0, 1) for table in tables])
    tapped, table = matches(branch, taps.place)
    for own in (True, False):
        these = (table == tap[tapped]) == own
        rows = tapped[these]
        row, position = matches(table[these], taps.owner)
        whole = relaxation.positions[position]
        if own:  # s is a known number at each of the tap's own positions
            part = whole * s[position]
        else:
            part = Pairs.new(program, circuit.high[circuit.model.ends[branch[rows[row]]]])
            _require_part(program, part, whole)
        (part.summed(row, len(rows)) - w.pairs(ends[rows])).require_zero(program)
        sent += at_nodes(part.power(taps.values[position]), rows[row])
    return sent
