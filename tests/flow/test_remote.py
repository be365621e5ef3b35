"""Generators that hold a remote bus, alone or together."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.jacobian import Equations
from rpd.flow.points import Points, Units
from rpd.grid.copies import copy_net
from tests.flow import plain, regulated
from tests.stability import nets


@pytest.mark.parametrize("seed", range(3))
def test_the_flow_is_that_which_a_root_finder_reaches_on_runpp(seed):
    net = regulated.remote_mesh(seed)
    result, expected = rpd.power_flow(net), regulated.by_root_finder(net)
    np.testing.assert_allclose(result.buses.vm_pu, expected.res_bus.vm_pu, atol=1e-7)
    assert set(result.regulators.status) == {"at its target"}
    assert (net.gen.vm_pu[2:] == 1).all()
    regulated.assert_confirmed(result)


@pytest.mark.parametrize("seed", range(5))
def test_with_limits_each_plant_has_its_share_or_stands_at_a_limit_on_the_right_side(seed):
    net = regulated.remote_mesh(seed, reach=np.random.default_rng(seed).uniform(1, 15))
    frozen = regulated.solved(rpd.power_flow(net, q_limits=True).net)
    for bus, group in net.gen.groupby("regulated_bus"):
        q, low, high = frozen.res_gen.q_mvar[group.index], group.min_q_mvar, group.max_q_mvar
        off = frozen.res_bus.vm_pu[int(bus)] - group.regulated_vm_pu.iloc[0]
        if abs(off) > 1e-6:
            np.testing.assert_allclose(q, low if off > 0 else high, atol=1e-4)
        else:
            share = group.regulation_share.fillna(1)
            level = (q / share).loc[(q / share).abs().idxmax()]
            np.testing.assert_allclose(q, (level * share).clip(low, high), atol=1e-4)


def test_a_local_generator_shares_its_bus_with_a_remote_one_by_their_ranges():
    net = nets.two_bus(50, 40)
    pp.create_gen(net, 1, 0, 1.0, min_q_mvar=-20, max_q_mvar=20)
    regulated.plant(net, 1, 1, 1.0, reach=60)
    result = rpd.power_flow(net)
    assert result.buses.vm_pu[1] == pytest.approx(1)
    assert result.generators.q_mvar[2] == pytest.approx(3 * result.generators.q_mvar[1])
    regulated.assert_confirmed(result)


def test_the_kernel_needs_no_retry_where_the_regulated_bus_is_far_away():
    net = nets.star(1, 6)
    regulated.plant(net, 6, 2, 1.001, p_mw=0)
    evaluator = plain.compiled(net)
    flows = evaluator.fast.newton.solve(evaluator.model.base)
    assert flows.vm[0, evaluator.model.nodes_of([2])[0]] == pytest.approx(1.001, abs=1e-12)


def test_the_slow_solver_with_pivoting_finds_the_same_state():
    evaluator = plain.compiled(regulated.remote_mesh(1))
    model, flows = evaluator.model, evaluator.fast.solve(Points())
    start = flows.voltage[0].copy()
    start[model.remote.plants] *= 1.02
    found = Equations.of(model, model.base).solve(start, 1e-10)
    np.testing.assert_allclose(found, flows.voltage[0], atol=1e-8)


def test_outages_of_plants_and_lines_are_regulated_anew():
    net = regulated.remote_mesh(0)
    table = rpd.screen_contingencies(net, confirm=99).outages.set_index("element")
    assert not any("disagrees" in note for note in rpd.screen_contingencies(net).notes)
    for name in (
        "gen 2",
        "gen 4",
        table[table.status == "ok"].filter(like="line", axis=0).index[0],
    ):
        element, index = name.split()
        after = copy_net(net)
        after[element].loc[int(index), "in_service"] = False
        expected = regulated.by_root_finder(after)
        assert table.loss_mw[name] == pytest.approx(expected.res_line.pl_mw.sum(), abs=1e-6)


def test_a_plant_goes_to_its_limit_when_an_outage_leaves_it_no_way_to_its_bus():
    net = nets.grid([0, 1, 2])
    direct = [nets.line(net, *ends) for ends in ((0, 1), (0, 2), (1, 2))][-1]
    pp.create_load(net, 2, 30, 20)
    regulated.plant(net, 1, 2, 0.99, reach=25)
    result = rpd.screen_contingencies(net, outages=[f"line {direct}"], q_limits=True)
    after = nets.without(nets.without(net, f"line {direct}"), "gen 0")
    pp.create_sgen(after, 3, 10, 25)
    assert result.outages.max_vm_pu[0] == pytest.approx(nets.runpp(after).max(), abs=1e-7)


def test_the_modes_are_those_of_the_regulated_network():
    net, step = regulated.remote_mesh(2), 0.01
    buses = [bus for bus in regulated.load_buses(net) if bus not in set(net.gen.regulated_bus)]
    evaluator, response = plain.compiled(net), []
    nodes = evaluator.model.nodes_of(buses)
    for node in nodes:
        units = Units(np.full((2, 1), node), np.array([[1j * step], [-1j * step]]))
        vm = evaluator.fast.solve(Points(units=units)).vm[:, nodes]
        response.append((vm[0] - vm[1]) / (2 * step / 100))
    expected = np.sort(1 / np.linalg.eigvals(response).real)
    result = rpd.modal_analysis(net, modes=3)
    np.testing.assert_allclose([mode.eigenvalue for mode in result.modes], expected[:3], 1e-4)
    sensitivity = result.buses.set_index("bus").percent_per_mvar
    np.testing.assert_allclose(sensitivity[buses], np.diag(response), 1e-4)
    assert sensitivity.drop(buses).isna().all()
    screened = rpd.screen_contingencies(net, outages=["gen 0"]).intact.min_eigenvalue[0]
    assert screened == pytest.approx(expected[0], 1e-4)


def test_the_margin_of_a_load_behind_a_held_bus_has_its_closed_form():
    net = nets.grid([0, 1, 2])
    nets.line(net, 0, 1, 0.01)
    nets.line(net, 1, 2, 0.2)
    pp.create_load(net, 2, 100, 0)
    regulated.plant(net, 1, 1, 1.02, p_mw=0, x=0.01)
    result = rpd.loading_margin(net, qv=[2])
    assert result.max_load_factor == pytest.approx(1.02**2 / (2 * 0.2), abs=1e-5)
    assert (result.collapse, result.critical_bus) == ("nose", 2)
    most_mvar = 100 * (1.02**2 / (4 * 0.2) - 0.2 / 1.02**2)
    assert result.reactive_margins.margin_mvar[0] == pytest.approx(most_mvar, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_raising_the_load_in_steps_finds_the_collapse_that_continuation_finds(seed):
    net = nets.mesh(seed)
    exact = rpd.loading_margin(net, q_limits=True)
    pp.set_user_pf_options(net, distributed_slack=True)  # with all weight on the slack
    stepwise = rpd.loading_margin(net, q_limits=True)
    assert stepwise.max_load_factor == pytest.approx(exact.max_load_factor, rel=1e-5)
    assert (stepwise.collapse, stepwise.critical_bus) == (exact.collapse, exact.critical_bus)
    np.testing.assert_allclose(
        stepwise.limit_events.load_factor, exact.limit_events.load_factor, rtol=0.006
    )


@pytest.mark.parametrize("fault", ["slack", "dead", "shielded"])
def test_a_bus_that_cannot_be_held_is_named_and_the_terminal_is_held_instead(fault):
    net = nets.star(1, 3)
    pp.create_gen(net, 2, 0, 1.0)
    held = {"slack": 0, "dead": pp.create_bus(net, nets.KV), "shielded": 1}[fault]
    gen = regulated.plant(net, 3, held, 1.03)
    result = rpd.power_flow(net)
    assert any(f"Gen {gen} cannot" in note for note in result.notes)
    np.testing.assert_allclose(result.buses.vm_pu, regulated.solved(net).res_bus.vm_pu, atol=1e-8)


def test_a_net_that_only_pandapower_solves_says_that_its_plants_hold_their_terminals():
    net = nets.with_series_capacitor(regulated.remote_mesh(0))
    assert any("not their regulated bus" in note for note in rpd.power_flow(net).notes)
    with pytest.raises(rpd.InputError, match=r"distributed slack needs rpd's own model.*tcsc"):
        rpd.power_flow(net, slack="distributed")


def test_siting_and_hosting_see_the_held_bus():
    net = regulated.remote_mesh(1)
    sited = rpd.site_dg(net, count=1)
    expected = regulated.by_root_finder(sited.apply(copy_net(net)))
    assert sited.loss_mw == pytest.approx(expected.res_line.pl_mw.sum(), abs=1e-6)
    hosted = rpd.hosting_capacity(net, buses=regulated.load_buses(net)[:3], verify=True)
    assert any("confirms that the limits hold" in note for note in hosted.notes)
