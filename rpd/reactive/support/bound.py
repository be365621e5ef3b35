"""A proved lower bound on the new Mvar, from the dispatch's conic relaxation."""

from dataclasses import replace
from functools import partial

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.flow.effects import Injections
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import SLACK
from rpd.flow.operated import as_operated
from rpd.flow.points import Outage, Points
from rpd.grid.controls.reactive import ReactiveControl
from rpd.grid.elements import CONTROL_FLAG, assign
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.relaxation import ConicRelaxation
from rpd.reactive.bound.solve import Bound, loss_bound

_SET_POINT = ("gen", "vm_pu")
_HIGHEST_VM_PU = 2.0
"""Stands in where a bus has no upper limit. There is then no bound anyway."""


def mvar_bound(
    evaluator: Evaluator, limits: Limits, buses: Ints, largest_mvar: float, clock: Clock
) -> Bound:
    """A bound on plans with banks of up to `largest_mvar` at these buses. `loss_mw` is Mvar."""
    model, effects = evaluator.model, evaluator.fast.effects
    nodes, largest = model.nodes_of(buses), largest_mvar / model.base_mva
    highest = np.minimum(limits.voltage.by_node()[1][nodes], _HIGHEST_VM_PU) + 2 * TOLERANCE_PU
    reach = largest * highest**2

    # The relaxation first takes each bank for a free source of all that it could supply.
    sources = [
        ReactiveControl((("sgen", -1, "q_mvar"),), bus, None, -most, most, 0.0)
        for bus, most in zip(buses.tolist(), reach.tolist(), strict=True)
    ]
    units = effects.injections
    injections = Injections(
        np.append(units.control, len(evaluator.controls) + np.arange(len(nodes))),
        np.append(units.node, nodes),
        np.append(units.per_setting, np.full(len(nodes), 1j)),
    )
    supported = replace(
        evaluator,
        controls=(*evaluator.controls, *sources),
        fast=evaluator.fast.with_effects(replace(effects, injections=injections)),
    )
    total = partial(_total_mvar, nodes=nodes, largest=largest, reach=reach)
    return loss_bound(supported, limits, may_stay=True, clock=clock, objective=total)


def after_outage(
    evaluator: Evaluator, outage: Outage, *, q_limits: bool
) -> tuple[Evaluator, Limits] | None:
    """The network after an outage, with limits that every secure plan keeps there.

    None where what regulates, or a change of slack or nodes, would make that uncertain.
    """
    if evaluator.fast.regulated or outage.split or outage.new_slack is not None:
        return None
    net = evaluator.reference.applied(Points(outages=[outage]))
    if q_limits and any(len(net[element]) for element in ("dcline", "xward")):
        return None
    # A generator may follow the set-point of one that is out, or let its voltage go.
    followers = [cell[1] for c in evaluator.controls for cell in c.cells if cell[::2] == _SET_POINT]
    assign(net.gen, net.gen.index if q_limits else followers, CONTROL_FLAG, 1)
    case = replace(evaluator.case, net=net)
    own = as_operated(compile_case(case)).evaluator
    limits = Limits.of(own.case, own.model, post_outage=True)
    if q_limits:  # they never stop a slack
        unlimited = np.where(own.model.base.kind[0, limits.reactive.nodes] == SLACK, np.inf, 0)
        limits = replace(limits, reactive=limits.reactive.widened(np.tile(unlimited, (2, 1))))
    return own, limits


def _total_mvar(relaxation: ConicRelaxation, nodes: Ints, largest: float, reach: Floats) -> Affine:
    """Ties those sources to the banks' sizes, and returns the sum of the sizes."""
    program, circuit, count = relaxation.program, relaxation.circuit, len(nodes)
    low, high = circuit.low[nodes], circuit.high[nodes]
    own, total = relaxation.supplied.imag[nodes], Affine.constant(0.0, 1)
    for sign in (1.0, -1.0):
        size = program.variables(np.zeros(count), np.full(count, largest))
        power = program.variables(np.zeros(count), reach)
        # McCormick's envelope of power = size |V|^2.
        program.nonnegative(size)
        program.nonnegative(power - size * low**2)
        program.nonnegative(size * high**2 - power)
        above_lowest = relaxation.w.squares[nodes] - low**2
        program.nonnegative(size * low**2 + above_lowest * largest - power)
        own -= power * sign
        total += size.summed(np.zeros(count, np.int64), 1)

    # What a compensator's limits gain or lose with the voltage is taken at its most.
    powers = np.array([[low, low**2], [high, high**2]]).transpose(0, 2, 1)
    moving = circuit.q_law[nodes] * powers[:, :, None]
    least = circuit.q_low[nodes] + reach + moving[:, :, 0].min(axis=0).sum(axis=1)
    most = circuit.q_high[nodes] - reach + moving[:, :, 1].max(axis=0).sum(axis=1)
    program.between(least, own, most, Affine.constant(1.0, count))
    return total * circuit.model.base_mva
