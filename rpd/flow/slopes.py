"""The derivatives of limits by the controls, at one solved point, from its adjoint equations."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.core.graphs import islands
from rpd.flow.effects import Effects, Steps
from rpd.flow.jacobian import Equations, point_stamps
from rpd.flow.limits import Limits
from rpd.flow.limits.kinds import Linearised
from rpd.flow.model import DEAD, SLACK, Batch, Flows, Model
from rpd.flow.points import Outage
from rpd.flow.splits import SplitFlows

_AT_LIMIT_PU = 1e-10  # more than the rounding in a schedule plus its move


def limit_slopes(
    limits: Limits,
    effects: Effects,
    flows: Flows,
    settings: Floats,
    columns: Ints,
    outage: Outage | None = None,
) -> Floats:
    """(columns, controls), of `limits.excess`. For a tap or bank, over its next step.

    `outage` is the one that the point was solved with: a bank or unit that it takes has no slope.
    """
    if outage is not None:
        slopes = limit_slopes(limits, effects, flows, settings, columns)
        return np.where(effects.acting_through(outage.elements), 0, slopes)
    if flows.splits:
        return _split_slopes(limits, effects, flows.splits[0], settings, columns)
    model, voltage, kind = limits.voltage.model, flows.voltage[0], flows.batch.kind[0]
    size = model.size
    equations, stamps = Equations.of(model, flows.batch), point_stamps(model, flows.batch)
    by_state = equations.full_jacobian(voltage).tocsr()

    taps, banks, units = effects.branches, effects.shunts, effects.injections
    new = effects.new_banks
    # An outage leaves a share of a branch's admittance, and of what its tap does.
    share = np.abs(stamps[taps.place, 0] / taps.at(settings[None])[0, :, 0])
    stamp_steps = _next_step(taps, settings) * share[:, None]
    ends = voltage[model.ends[taps.place]]
    current_steps = (stamp_steps.reshape(-1, 2, 2) @ ends[:, :, None])[:, :, 0]
    power = np.concatenate(
        [
            (ends * current_steps.conj()).ravel(),
            _next_step(banks, settings).conj() * np.abs(voltage[banks.place]) ** 2,
            -units.per_setting,
            -1j * new.per_setting * np.abs(voltage[new.node]) ** 2,
        ]
    )
    node = np.concatenate([model.ends[taps.place].ravel(), banks.place, units.node, new.node])
    control = np.concatenate([taps.control.repeat(2), banks.control, units.control, new.control])
    entries = np.append(power.real, power.imag), (np.append(node, size + node), np.tile(control, 2))
    by_control = sparse.csr_array(entries, (2 * size, len(settings)))
    places = (2 * taps.place[:, None] + [0, 1]).ravel(), taps.control.repeat(2)
    currents = sparse.csr_array((current_steps.ravel(), places), (stamps.size // 2, len(settings)))
    point = Linearised(flows, stamps, by_state, by_control, currents)
    gradient, slopes = limits.derivatives(point, columns)
    if flows.batch.q_law.size:
        gradient[:, size:] -= _moving_limits(limits, flows, columns)

    # Each island that shares its slack adds an unknown, its level, and its slack's balance.
    unknown, (slacks, by_level) = equations.unknowns, _levels(model, flows.batch, stamps)
    if equations.plant_rows is None and not slacks.size:  # the same, sooner
        solved_by_state, solved_by_control = by_state[unknown], by_control[unknown]
        jacobian = solved_by_state[:, unknown]
    else:
        own_rows = sparse.eye_array(2 * size, format="csr")[slacks]
        selection = sparse.vstack([equations.selection(), own_rows], format="csr")
        solved_by_state, solved_by_control = selection @ by_state, selection @ by_control
        jacobian = sparse.hstack([solved_by_state[:, unknown], selection @ by_level])
    factor = splu(jacobian.tocsc(), "MMD_AT_PLUS_A", 0.01, 1, 1)
    pushes = np.pad(gradient[:, unknown], ((0, 0), (0, len(slacks))))
    weights = factor.solve(pushes.T, "T").T
    slopes -= weights @ solved_by_control
    held = effects.set_points
    holding = ~np.isin(size + held.node, unknown) & (kind[held.node] != DEAD)
    magnitudes = size + held.node[holding]
    through_network = weights @ solved_by_state[:, magnitudes]
    np.add.at(slopes.T, held.control[holding], (gradient[:, magnitudes] - through_network).T)
    return slopes


def _moving_limits(limits: Limits, flows: Flows, columns: Ints) -> Floats:
    """(columns, nodes): the room that a compensator's limit gains with its voltage."""
    slopes, nodes = np.zeros((len(columns), flows.vm.shape[1])), limits.reactive.nodes
    for side, name in enumerate(limits.reactive.names):
        rows = np.flatnonzero(limits.names[columns] == name)
        at = nodes[columns[rows] - np.argmax(limits.names == name)]
        by_vm, by_square = flows.batch.q_law[0, at, side].T
        slopes[rows, at] = (1 if side else -1) * (by_vm + 2 * by_square * flows.vm[0, at])
    return slopes


def _levels(model: Model, batch: Batch, stamps: Complexes) -> tuple[Ints, sparse.csr_array]:
    """The slacks whose islands have units free to move, and each node's surplus by their levels."""
    if (units := model.sharing) is None:
        return np.empty(0, np.int64), sparse.csr_array((2 * model.size, 0))
    schedule, output = model.base.output[0], batch.output[0]
    low, high = np.minimum(units.low, schedule), np.maximum(units.high, schedule)
    free = (units.weight > 0) & (output > low + _AT_LIMIT_PU) & (output < high - _AT_LIMIT_PU)
    labels = islands(model.size, model.ends[stamps[:, 1] != 0])
    slacks = np.flatnonzero(batch.kind[0] == SLACK)
    slacks = slacks[np.isin(labels[slacks], labels[units.node[free]])]
    unit, island = np.nonzero(free[:, None] & (labels[units.node, None] == labels[slacks]))
    weight = units.weight[unit] / np.bincount(island, units.weight[unit])[island]
    return slacks, sparse.csr_array(
        (-weight, (units.node[unit], island)), (2 * model.size, len(slacks))
    )


def _split_slopes(
    limits: Limits, effects: Effects, own: SplitFlows, settings: Floats, columns: Ints
) -> Floats:
    """Taken on the outage's own model, whose limits have the same columns."""
    nodes = own.standing_for(limits.voltage.model)[limits.reactive.nodes]
    kinds: list[Any] = [replace(kind, model=own.model) for kind in limits.kinds]
    moved = Limits(*kinds)
    moved = replace(moved, reactive=replace(moved.reactive, nodes=nodes))
    effects = effects.moved_to(own.model, own.switched.origin)
    return limit_slopes(moved, effects, own.flows, settings, columns)


def _next_step(steps: Steps, settings: Floats) -> Complexes:
    """The change of admittance over the step above each setting, or at the top the one below."""
    table, rows = steps.admittances[:, :-1], np.arange(len(steps.control))
    if table.shape[1] < 2:
        return np.zeros_like(steps.admittances[:, 0])
    differences = np.diff(table, axis=1)
    changing = np.abs(differences).reshape(*differences.shape[:2], -1).sum(axis=2) > 0
    top = differences.shape[1] - 1 - changing[:, ::-1].argmax(axis=1)  # the rest is padding
    return differences[rows, np.rint(settings[steps.control] - steps.low).clip(0, top).astype(int)]
