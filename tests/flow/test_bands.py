"""Tap changers and switched shunts that keep a voltage band."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import rpd
from rpd.grid.copies import copy_net
from tests.flow import plain, regulated
from tests.stability import nets


def by_controllers(net):
    net = copy_net(net)
    for trafo in net.trafo[net.trafo.in_service].itertuples():
        band = trafo.min_regulated_vm_pu, trafo.max_regulated_vm_pu
        DiscreteTapControl(net, trafo.Index, *band, side="lv")
    pp.runpp(net, run_control=True, numba=False)
    return net


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
@pytest.mark.parametrize(("load_mw", "count"), [(30, 1), (-40, 1), (60, 2), (90, 1)])
def test_taps_end_where_pandapowers_controllers_do(tap_side, load_mw, count):
    net = regulated.substation(load_mw, count=count, tap_side=tap_side)
    result, expected = rpd.power_flow(net, regulate="taps"), by_controllers(net)
    assert result.regulators.after.tolist() == expected.trafo.tap_pos.tolist()
    assert set(result.regulators.status) == {"in its band" if load_mw < 90 else "at its last step"}
    np.testing.assert_allclose(result.buses.vm_pu, expected.res_bus.vm_pu, atol=1e-7)
    regulated.assert_confirmed(result)


def test_nothing_regulates_unless_asked_and_the_notes_say_both():
    net = regulated.substation()
    result = rpd.power_flow(net, regulate="shunts")
    assert result.net.trafo.tap_pos[0] == 0
    assert any("--regulate taps" in note for note in result.notes)
    assert any("No shunts regulate" in note for note in result.notes)
    with pytest.raises(rpd.InputError, match="Did you mean 'taps'"):
        rpd.power_flow(net, regulate="tap")


@pytest.mark.parametrize("target", np.linspace(0.985, 1.015, 5))
def test_a_band_narrower_than_a_step_ends_at_the_nearest_position(target):
    net = regulated.substation(band=(target, target + 1e-4))
    (row,) = rpd.power_flow(net, regulate="taps").regulators.itertuples()
    for other in (row.after - 1, row.after + 1):
        net.trafo["tap_pos"] = other
        assert abs(regulated.solved(net).res_bus.vm_pu[2] - target) > abs(row.vm_pu - target)
    assert row.status == "band is between steps"


def test_shunts_on_one_bus_take_turns_and_reach_a_band_that_both_together_would_jump():
    net = nets.two_bus(50, 30)
    for _ in range(2):
        shunt = pp.create_shunt(net, 1, -10, step=0, max_step=3)
        regulated.keep(net, "shunt", shunt, 1, (0.994, 1.004))
    result = rpd.power_flow(net, regulate="taps, shunts")
    assert result.regulators.after.sum() == 3
    assert set(result.regulators.status) == {"in its band"}


@pytest.mark.parametrize("seed", range(4))
def test_no_device_ends_where_a_step_of_its_own_would_reach_its_band(seed):
    net, rng = nets.mesh(seed, 7), np.random.default_rng(seed)
    for bus in regulated.load_buses(net):
        low, middle = pp.create_bus(net, 20), rng.uniform(0.98, 1.02)
        side = rng.choice(["hv", "lv"])
        trafo = plain.add_trafo(net, bus, low, tap_side=side, tap_min=-6, tap_max=6, tap_pos=0.4)
        pp.create_load(net, low, rng.uniform(5, 25), rng.uniform(0, 12))
        regulated.keep(net, "trafo", trafo, low, (middle - 0.01, middle + 0.01))
        shunt = pp.create_shunt(net, bus, rng.choice([-6, 6]), step=1, max_step=4)
        regulated.keep(net, "shunt", shunt, bus, (middle - 0.003, middle + 0.003))
    result = rpd.power_flow(net, regulate=["taps", "shunts"], q_limits=bool(seed % 2))
    regulated.assert_confirmed(result)
    outside = result.regulators[result.regulators.status != "in its band"]
    for row in outside.itertuples():
        column, ends = ("tap_pos", (-6, 6)) if row.element == "trafo" else ("step", (0, 4))
        for position in np.clip([row.after - 1, row.after + 1], *ends):
            other = copy_net(result.net)
            other[row.element].loc[row.index, column] = position
            vm = regulated.solved(other).res_bus.vm_pu[row.regulated_bus]
            assert not row.min_vm_pu <= vm <= row.max_vm_pu


def test_a_tap_does_not_run_away_for_a_bus_that_it_cannot_move():
    net = regulated.substation()
    regulated.keep(net, "trafo", 0, 1, (1.03, 1.05))
    result = rpd.power_flow(net, regulate="taps")
    assert result.regulators[["after", "status"]].to_numpy().tolist() == [[0, "no effect"]]
    regulated.keep(net, "trafo", 0, 2, (1.03, 1.05))
    pp.create_gen(net, 2, 0, 1.0)
    assert rpd.power_flow(net, regulate="taps").regulators.after[0] == 0


def test_a_step_up_transformer_keeps_the_terminal_of_a_plant_that_holds_its_high_side():
    net = regulated.substation(0, band=(1.05, 1.07))
    pp.create_gen(net, 2, 20, 1.0, regulated_bus=1, regulated_vm_pu=1.01)
    result = rpd.power_flow(net, regulate="taps")
    assert result.regulators.status.tolist() == ["at its target", "in its band"]
    regulated.assert_confirmed(result)


def test_after_an_outage_taps_go_on_from_their_intact_positions():
    net = regulated.substation(40, count=2)
    result = rpd.screen_contingencies(net, outages=["trafo 1"], regulate="taps")
    intact = by_controllers(net)
    intact.controller = intact.controller[:0]
    expected = by_controllers(nets.without(intact, "trafo 1"))
    assert result.outages.min_vm_pu[0] == pytest.approx(expected.res_bus.vm_pu.min(), abs=1e-7)
    assert result.outages.confirmed[0] and not any("disagrees" in note for note in result.notes)


def test_taps_regulate_when_a_coupler_opens_and_a_lost_bank_steps_no_more():
    net = regulated.substation(10, count=2)
    other = pp.create_bus(net, 20)
    net.trafo.loc[1, ["lv_bus", "regulated_bus"]] = other
    pp.create_switch(net, 2, other, "b")
    pp.create_load(net, other, 30, 15)
    regulated.keep(net, "shunt", pp.create_shunt(net, 2, -2, step=1, max_step=2), 2, (0.99, 1.01))
    result = rpd.screen_contingencies(net, outages=["switch 0", "shunt 0"], regulate="taps,shunts")
    assert result.outages.confirmed.all() and not any("disagrees" in n for n in result.notes)
    assert (result.outages.max_vm_pu <= 1.01).all() and (result.outages.min_vm_bus == 1).all()


def test_a_bank_that_switches_in_raises_the_margin_to_that_of_its_last_step():
    net = nets.two_bus()
    regulated.keep(net, "shunt", pp.create_shunt(net, 1, -20, step=0, max_step=4), 1, (0.95, 1.05))
    regulating, fixed = rpd.loading_margin(net, regulate="shunts"), rpd.loading_margin(net)
    net.shunt["step"] = 4
    expected = rpd.loading_margin(net).max_load_factor
    assert regulating.max_load_factor == pytest.approx(expected, rel=1e-5)
    assert expected > fixed.max_load_factor


def test_regulating_taps_raise_the_hosting_capacity_and_keep_scenarios_in_band():
    net = regulated.substation(5, band=(0.99, 1.01))
    net.bus["max_vm_pu"], net.trafo["sn_mva"] = [1.2, 1.2, 1.02], 200
    net.line["r_ohm_per_km"] = 10.0
    fixed, kept = (rpd.hosting_capacity(net, buses=[2], regulate=kinds) for kinds in (None, "taps"))
    assert kept.buses.p_mw[0] > 2 * fixed.buses.p_mw[0]
    assert not any("does not confirm" in note for note in kept.notes)
    factors = pd.DataFrame({"load": [0.1, 4, 8]})
    risk = rpd.scenario_risk(net, scenarios=factors, regulate="taps")
    assert risk.checked_error_pu < 1e-7
    assert risk.buses.lowest_vm_pu[2] >= 0.99 and risk.buses.highest_vm_pu[2] <= 1.01


def test_a_crossed_band_is_refused():
    with pytest.raises(rpd.InputError, match=r"trafo 0.*min_regulated_vm_pu"):
        rpd.power_flow(regulated.substation(band=(1.02, 1.0)), regulate="taps")
