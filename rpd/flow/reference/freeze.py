"""Writes a regulated state into a net as plain settings, and checks it on pandapower's result."""

from collections.abc import Sequence

import numpy as np

from rpd.core.arrays import Complexes
from rpd.flow import remote
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import PV, Batch, Flows, Model, SolverState
from rpd.flow.points import Units
from rpd.flow.reactive_limits import limit_q, wanted_sides
from rpd.flow.reference.results import by_set_point
from rpd.grid.compensators import firing_angle
from rpd.grid.controls import Control, set_controls
from rpd.grid.elements import Net, assign, numbers


def freeze(net: Net, model: Model, controls: Sequence[Control], ours: Flows) -> None:
    """The steps, outputs and terminal voltages of one solved point."""
    assert ours.settings is not None and ours.side is not None
    stepped = [k for k, control in enumerate(controls) if control.integer]
    set_controls(net, [controls[k] for k in stepped], ours.settings[0, stepped])

    sources = model.sources[np.isfinite(ours.vm[0, model.sources.node])]
    floating = (ours.side[0, sources.node] != 0) | sources.node.isin(model.remote.plants)
    terminal = ours.vm[0, model.nodes_of(sources.bus.to_numpy())]
    for element, column, rows in by_set_point(sources):
        rows = rows & floating.to_numpy()
        assign(net[element], sources["index"][rows], column, terminal[rows])
    svcs = sources[sources.element == "svc"]
    for index, node in zip(svcs["index"], svcs.node, strict=True):
        mvar = ours.q[0, node] * model.base_mva / ours.vm[0, node] ** 2
        assign(net.svc, [index], "thyristor_firing_angle_degree", firing_angle(net, index, mvar))
    if model.sharing:
        _freeze_outputs(net, model, ours)


def freeze_inverters(net: Net, model: Model, fed: Complexes, added: Units | None) -> None:
    """`fed` is one row of `Flows.fed`. The added units are the net's last sgens."""
    rows = [index for _, index in model.inverters.units] if model.inverters else []
    kept = np.ones(len(fed), bool)
    if added is not None and added.curves:
        kept[len(rows) :] = added.node[0] >= 0
        rows += net.sgen.index[len(net.sgen) - kept[len(rows) :].sum() :].tolist()
    scaling = numbers(net.sgen.loc[rows], "scaling", 1)
    on = scaling != 0
    power = fed[kept][on] / scaling[on]
    assign(net.sgen, np.array(rows)[on], "p_mw", power.real)
    assign(net.sgen, np.array(rows)[on], "q_mvar", power.imag)


def _freeze_outputs(net: Net, model: Model, ours: Flows) -> None:
    assert model.sharing is not None
    units, output = model.sharing.units, ours.batch.output[0] * model.base_mva
    for element in units.unique(0):
        own = (units.get_level_values(0) == element) & np.isfinite(output)
        table, index, mw = net[element], units.get_level_values(1)[own], output[own]
        nodes = model.sharing.node[own]
        following = ours.batch.kind[0, nodes] <= PV  # the slacks that another one leads
        if element == "gen":
            scaling = numbers(table.loc[index], "scaling", 1)
            assign(table, index[scaling == 0], "scaling", 1)
            assign(table, index, "p_mw", mw / np.where(scaling == 0, 1, scaling))
            table.loc[index[following], "slack"] = False
        elif element == "ext_grid":
            assign(table, index, "scheduled_p_mw", mw)
            angle = np.angle(ours.voltage[0, nodes], deg=True)
            assign(table, index[following], "va_degree", angle[following])
        else:
            assign(table, index, "ps_mw", -mw)


def regulators_hold(model: Model, batch: Batch, ours: Flows, state: SolverState) -> bool:
    """Whether each source of `state` meets its target, or stands at a limit on the right side.

    `batch` is the point before any limit was reached.
    """
    assert ours.side is not None
    side, groups = ours.side, model.remote
    misses = [np.abs(state.q - limit_q(batch, side, state.vm))[side != 0]]
    if groups:
        off_target = state.vm[:, groups.held] - batch.target
        misses.append(np.abs(off_target)[remote.held_groups(groups, ours.batch)])
    if not (np.concatenate(misses) <= TOLERANCE_PU).all():
        return False
    wanted = wanted_sides(batch, state, side, TOLERANCE_PU, groups)[0]
    return bool((wanted == side)[side != 0].all())


def fix_svcs_at_limits(net: Net, model: Model, ours: Flows) -> None:
    """pandapower's own SVC cannot be solved at the end of its range, so it keeps that angle."""
    assert ours.side is not None
    svcs = model.sources[model.sources.element == "svc"]
    net.svc.loc[svcs["index"][ours.side[0, svcs.node] != 0], "controllable"] = False
    # For the others the angle is only a start, and near 180 degrees it is one without a slope.
    flat = net.svc.controllable & (net.svc.thyristor_firing_angle_degree > 160)
    net.svc.loc[flat, "thyristor_firing_angle_degree"] = 140.0
