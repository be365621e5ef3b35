"""A distributed slack."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.grid.copies import copy_net
from tests.flow import regulated
from tests.stability import nets


def weighted(seed):
    net = nets.mesh(seed)
    net.gen["slack_weight"] = np.random.default_rng(seed).uniform(0.5, 2, len(net.gen))
    return net


def outputs(result):
    return result.generators.p_mw.to_numpy()


@pytest.mark.parametrize("extra", ["none", "second slack"])
@pytest.mark.parametrize("stored", [False, True])
def test_given_weights_agree_with_pandapower(extra, stored):
    net = weighted(1)
    bus = regulated.load_buses(net)[0]
    if extra == "second slack":
        pp.create_ext_grid(net, bus, 1.01, slack_weight=0.5)
    expected = regulated.solved(net, distributed_slack=True)
    pp.set_user_pf_options(net, distributed_slack=stored)
    result = rpd.power_flow(net, slack=None if stored else "distributed")
    np.testing.assert_allclose(result.buses.vm_pu, expected.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(outputs(result)[-2:], expected.res_gen.p_mw, atol=1e-4)
    regulated.assert_confirmed(result)


def test_an_extended_ward_takes_its_share():
    net = nets.two_bus(90, 0)
    pp.create_xward(net, 1, 0, 0, 0, 0, 1, 50, 1.0, slack_weight=2)
    result = rpd.power_flow(net, slack="distributed")
    assert result.net.xward.ps_mw[0] == pytest.approx(-2 * outputs(result)[0], abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_capacity_decides_and_a_unit_stops_at_its_limit(seed):
    net, rng = nets.mesh(seed), np.random.default_rng(seed)
    net.gen["max_p_mw"] = [rng.uniform(10.5, 30), rng.uniform(20, 80)]
    net.ext_grid[["max_p_mw", "scheduled_p_mw"]] = [100.0, 5.0]
    capacity, schedule = np.array([100, *net.gen.max_p_mw]), np.array([5, 10, 10])
    result = rpd.power_flow(net, slack="distributed")
    level = ((outputs(result) - schedule) / capacity).max()
    expected = np.minimum(schedule + level * capacity, capacity)
    np.testing.assert_allclose(outputs(result), expected, atol=1e-4)
    regulated.assert_confirmed(result)


def test_what_no_unit_can_take_falls_to_the_slack_and_is_said():
    net = nets.mesh(0)
    net.gen["max_p_mw"] = 11.0
    result = rpd.power_flow(net, slack="distributed")
    np.testing.assert_allclose(outputs(result)[1:], 11)
    assert any("stands at an active limit" in note for note in result.notes)


def test_a_case_without_a_dispatch_is_solved_though_one_slack_cannot_carry_it():
    net = nets.two_bus(900, 0)
    pp.create_gen(net, 1, 0, 1.0, max_p_mw=1500)
    net.line["x_ohm_per_km"], net.ext_grid["max_p_mw"] = 20.0, 300.0
    with pytest.raises(rpd.NoSolutionError):
        rpd.power_flow(net)
    np.testing.assert_allclose(outputs(rpd.power_flow(net, slack="distributed")), [150, 750])


def test_lost_generation_is_shared_after_an_outage():
    net = weighted(3)
    result = rpd.screen_contingencies(net, slack="distributed", confirm=99)
    assert not any("disagrees" in note for note in result.notes)
    assert result.outages.set_index("element").status["ext_grid 0"] != "islanded"
    for row in result.outages[result.outages.status != "islanded"].itertuples():
        after = nets.without(net, row.element)
        after.gen.loc[0, "slack"] = row.element == "ext_grid 0"
        after = regulated.solved(after, distributed_slack=True)
        assert row.loss_mw == pytest.approx(after.res_line.pl_mw.sum(), abs=1e-5)


def test_each_island_shares_its_own_imbalance():
    first, second = weighted(1), weighted(4)
    both = pp.toolbox.merge_nets(first, second, validate=False, net2_reindex_log_level=None)
    alone = [rpd.power_flow(net, slack="distributed").loss_mw for net in (first, second)]
    assert rpd.power_flow(both, slack="distributed").loss_mw == pytest.approx(sum(alone), abs=1e-6)


def test_scenarios_share_their_imbalance():
    net = weighted(2)
    result = rpd.scenario_risk(net, scenarios=pd.DataFrame({"load": [1.5]}), slack="distributed")
    heavier = copy_net(net)
    heavier.load["scaling"] = 1.5
    expected = regulated.solved(heavier, distributed_slack=True).res_line.pl_mw.sum()
    assert result.loss.value_mw[0] == pytest.approx(expected, abs=1e-5)


def test_a_matpower_case_shares_from_its_stored_outputs():
    single, shared = (rpd.power_flow("ieee14", slack=slack) for slack in ("single", "distributed"))
    assert shared.loss_mw == pytest.approx(single.loss_mw, abs=1e-3)


def test_a_slack_that_nobody_can_share_is_refused():
    with pytest.raises(rpd.InputError, match="slack_weight or a max_p_mw"):
        rpd.power_flow(nets.mesh(0), slack="distributed")
    with pytest.raises(rpd.InputError, match="Did you mean 'distributed'"):
        rpd.power_flow("ieee14", slack="distribute")
