"""The derivatives of limits by the controls, at one solved point, from its adjoint equations."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.effects import Effects, Steps
from rpd.flow.jacobian import Equations, point_stamps
from rpd.flow.limits import Limits
from rpd.flow.limits.kinds import Linearised
from rpd.flow.model import DEAD, PQ, Flows
from rpd.flow.splits import SplitFlows


def limit_slopes(
    limits: Limits, effects: Effects, flows: Flows, settings: Floats, columns: Ints
) -> Floats:
    """(columns, controls), of `limits.excess`. For a tap or bank, over its next step."""
    if flows.splits:
        return _split_slopes(limits, flows.splits[0], settings, columns)
    model, voltage, kind = limits.voltage.model, flows.voltage[0], flows.batch.kind[0]
    size, nodes = model.size, np.arange(model.size)
    equations, stamps = Equations.of(model, flows.batch), point_stamps(model, flows.batch)
    by_state = replace(equations, angle_nodes=nodes, vm_nodes=nodes).jacobian(voltage).tocsr()

    taps, banks, units = effects.branches, effects.shunts, effects.injections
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
        ]
    )
    node = np.concatenate([model.ends[taps.place].ravel(), banks.place, units.node])
    control = np.concatenate([taps.control.repeat(2), banks.control, units.control])
    entries = np.append(power.real, power.imag), (np.append(node, size + node), np.tile(control, 2))
    by_control = sparse.csr_array(entries, (2 * size, len(settings)))
    places = (2 * taps.place[:, None] + [0, 1]).ravel(), taps.control.repeat(2)
    currents = sparse.csr_array((current_steps.ravel(), places), (stamps.size // 2, len(settings)))
    point = Linearised(flows, stamps, by_state, by_control, currents)
    gradient, slopes = limits.derivatives(point, columns)

    unknown = np.append(equations.angle_nodes, size + equations.vm_nodes)
    factor = splu(by_state[unknown][:, unknown].tocsc(), "MMD_AT_PLUS_A", 0.01, 1, 1)
    weights = factor.solve(gradient[:, unknown].T, "T").T
    slopes -= weights @ by_control[unknown]
    held = effects.set_points
    holding = (kind[held.node] != PQ) & (kind[held.node] != DEAD)
    magnitudes = size + held.node[holding]
    through_network = weights @ by_state[unknown][:, magnitudes]
    slopes[:, held.control[holding]] += gradient[:, magnitudes] - through_network
    return slopes


def _split_slopes(limits: Limits, own: SplitFlows, settings: Floats, columns: Ints) -> Floats:
    """Taken on the outage's own model, whose limits have the same columns."""
    split, nodes = own.split, own.standing_for(limits.voltage.model)[limits.reactive.nodes]
    moved = replace(
        limits,
        voltage=replace(limits.voltage, model=own.model),
        reactive=replace(limits.reactive, model=own.model, nodes=nodes),
        rating=replace(limits.rating, model=own.model),
    )
    parted = limit_slopes(moved, split.fast.effects, own.flows, settings[split.controls], columns)
    slopes = np.zeros((len(columns), len(settings)))
    np.add.at(slopes.T, split.controls, parted.T)
    return slopes


def _next_step(steps: Steps, settings: Floats) -> Complexes:
    """The change of admittance over the step above each setting, or at the top the one below."""
    table, rows = steps.admittances[:, :-1], np.arange(len(steps.control))
    if table.shape[1] < 2:
        return np.zeros_like(steps.admittances[:, 0])
    differences = np.diff(table, axis=1)
    changing = np.abs(differences).reshape(*differences.shape[:2], -1).sum(axis=2) > 0
    top = differences.shape[1] - 1 - changing[:, ::-1].argmax(axis=1)  # the rest is padding
    return differences[rows, np.rint(settings[steps.control] - steps.low).clip(0, top).astype(int)]
