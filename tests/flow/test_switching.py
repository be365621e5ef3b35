"""A point with switches opened and closed is what runpp gives for the switched net."""

import pickle

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points
from rpd.flow.switchgear import Switchgear
from rpd.grid.copies import copy_net
from rpd.grid.elements import electrical_buses
from rpd.security.outage_list import resolve_outages
from tests.flow import plain
from tests.stability import nets


def switchyard():
    """Gens on both sides of a ring of switches, open couplers, and switches at every branch."""
    net = nets.quirky()
    nets.line(net, 60, 12)
    pp.create_buses(net, 2, nets.KV, index=[61, 13])
    for first, second in [(60, 61), (61, 31), (12, 13)]:
        pp.create_switch(net, first, second, "b")
    for first, second in [(13, 44), (61, 9), (5, 13)]:
        pp.create_switch(net, first, second, "b", closed=False)
    pp.create_shunt(net, 61, -3)
    pp.create_ward(net, 13, 2, 1, 1, 0.5)
    trafo = plain.add_trafo(net, 13, 81)
    pp.create_switch(net, 81, trafo, "t", closed=False)
    pp.create_switch(net, 13, trafo, "t")
    pp.create_switch(net, 81, 0, "t3")
    for bus, line in [(31, 3), (12, 3), (44, 6), (9, 7)]:
        pp.create_switch(net, bus, line, "l")
    net.line["c_nf_per_km"] = 300.0
    return net


def operated(net, switches):
    net = copy_net(net)
    net.switch.loc[switches, "closed"] = ~net.switch.closed[switches]
    return net


def test_random_positions_of_switches():
    evaluator, rng = plain.compiled(switchyard()), np.random.default_rng(0)
    switchgear, model, closed = Switchgear(evaluator), evaluator.model, switchyard().switch.closed
    chosen = [closed.index[rng.random(len(closed)) < 0.35] for _ in range(16)]
    outages = [
        switchgear.outage([("switch", k) for k in own[closed[own]]], list(own[~closed[own]]))
        for own in chosen
    ]
    settings = plain.random_settings(evaluator, len(chosen), reach=0.1)
    points = pickle.loads(pickle.dumps(Points(settings=settings, outages=outages)))
    flows = evaluator.fast.solve(points, q_limits=True, retry=True)
    for k, switches in enumerate(chosen):
        net = operated(plain.with_settings(evaluator, settings[k]), switches)
        joined = electrical_buses(net)[net.gen.bus].to_numpy()
        net.gen["vm_pu"] = net.gen.vm_pu.groupby(joined).transform("first")
        vm = nets.runpp(net, q_limits=True)[model.buses]
        np.testing.assert_allclose(flows.bus_vm(model)[k], vm, 0, 1e-7, err_msg=str(switches))
        assert 100 * flows.balancing[k, 0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-4)
        if k < 5:
            theirs = evaluator.reference.solve_one(points, k, q_limits=True)[1]
            np.testing.assert_allclose(theirs.bus_vm(model)[0], vm, 0, 1e-7)
            np.testing.assert_allclose(flows.loading[k], theirs.loading[0], 0, 1e-4)


def test_a_tie_feeds_back_what_an_outage_cuts_off():
    net = nets.grid(range(4))
    for near, far in [(0, 1), (1, 2), (0, 3)]:
        nets.line(net, near, far, 0.1, 0.03)
    tie = pp.create_switch(net, 2, nets.line(net, 3, 2, 0.1, 0.03), "l", closed=False)
    pp.create_loads(net, [1, 2, 3], 10, 3)
    evaluator = plain.compiled(net, controls=False)
    switchgear = Switchgear(evaluator)
    outages = [switchgear.outage([("line", 0)], closing) for closing in ([], [tie])]
    assert [(one.islanded, one.cut_load_mw) for one in outages] == [(True, 20), (False, 0)]
    vm = evaluator.fast.solve(Points(outages=outages)).bus_vm(evaluator.model)[1]
    np.testing.assert_allclose(
        vm, nets.runpp(nets.without(operated(net, [tie]), "line 0")), 0, 1e-8
    )
    with pytest.raises(rpd.InputError, match="switch 7 cannot be closed"):
        switchgear.outage([], [7])


def test_a_tap_keeps_its_band_on_its_own_side_of_an_opened_coupler():
    net = nets.grid([0])
    pp.create_buses(net, 2, 20, index=[1, 2])
    for bus, p_mw in [(1, 5), (2, 40)]:
        pp.control.DiscreteTapControl(net, plain.add_trafo(net, 0, bus, tap_min=-9), 0.99, 1.01)
        pp.create_load(net, bus, p_mw, p_mw / 2)
    pp.create_switch(net, 1, 2, "b")
    evaluator = compile_case(rpd.load_case(net).regulating("taps", None), controls=False)
    points = Points(outages=[resolve_outages(evaluator, "switch 0")[0].outage])
    frozen, flows = evaluator.reference.solve_one(points)
    assert frozen.trafo.tap_pos.tolist() == flows.settings[0].tolist()
    assert frozen.trafo.tap_pos[1] < frozen.trafo.tap_pos[0] and not frozen.switch.closed[0]
    assert nets.runpp(frozen).between(0.99, 1.01).all()


def test_a_list_of_switches_and_buses_needs_no_power_flow_to_resolve(monkeypatch):
    evaluator = plain.compiled(switchyard(), controls=False)
    monkeypatch.setattr(pp, "runpp", None)
    outages = [one.outage for one in resolve_outages(evaluator, ["switches", "buses"])]
    assert evaluator.fast.solve(Points(outages=outages), retry=True).converged.all()


def test_support_builds_its_bank_on_the_side_of_the_coupler_that_needs_it():
    net = nets.grid([0, 1, 2])
    for far in (1, 2):
        nets.line(net, 0, far, 0.2, 0.04)
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 2, 40, 30)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1.0, 0.95, 0.95], [1.0, 1.1, 1.1]
    result = rpd.reactive_support(net, outages="switch 0", candidates=[2])
    assert result.feasible and result.banks.bus.tolist() == [2]
    assert nets.runpp(operated(result.apply(net), [0]))[2] == pytest.approx(0.95, abs=1e-3)
