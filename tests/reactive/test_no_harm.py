"""A dispatch starts from the network as operated, does no harm, and says what it changes."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.reactive.nlp import program
from rpd.reactive.nlp.interior_point import _Path
from tests import reference
from tests.flow import plain, regulated
from tests.reactive.stressed import excess, harm, loss, state, stressed
from tests.stability import nets

TOLERANCE_PU = 1.1e-6


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Lets a small network take the path of a large one."""
    if request.param == "large":
        monkeypatch.setattr("rpd.reactive.nlp.program.LARGE_NODES", 0)


def is_no_worse(net, free, fixed):
    """It cures more, or else loses no more."""
    ours, theirs = (excess(state(net, result.controls)) for result in (free, fixed))
    voltages = ["low", "high"]
    if (difference := ours[voltages].sum() - theirs[voltages].sum()) > 1e-5:
        return False
    fewer = (ours > TOLERANCE_PU).sum() < (theirs > TOLERANCE_PU).sum()
    return difference < -1e-5 or fewer or free.loss_mw <= fixed.loss_mw * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_no_limit_suffers_and_more_freedom_is_never_worse(size, seed):
    net = stressed(seed)
    free, *others = (
        rpd.reactive_dispatch(net, method="nlp", fix=fix) for fix in (None, "taps", "shunts")
    )
    for result in (free, *others):
        assert harm(net, result) < TOLERANCE_PU
        assert result.violations.inherited.all()
        assert result.loss_mw == pytest.approx(loss(state(net, result.controls)), abs=1e-5)
    assert all(is_no_worse(net, free, fixed) for fixed in others)


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 10},
        {"method": "nlp", "objective": "deviation"},
        {"method": "nlp", "objective": "reserve"},
        {"method": "nlp", "objective": "stability"},
        {"method": "nlp", "min_eigenvalue": 1000},
        {"method": "nlp", "max_moves": 1},
        {"time_limit": 1e-3},
    ],
    ids=str,
)
def test_no_objective_and_no_haste_does_harm(options):
    net = stressed(7)
    assert harm(net, rpd.reactive_dispatch(net, **options)) < TOLERANCE_PU


def conflicting():
    """Bus 2 is too low, and raising it takes bus 1 too high."""
    net = nets.grid([0, 1, 2])
    nets.line(net, 0, 1, 0.01, 0.002)
    nets.line(net, 1, 2, 0.2, 0.05)
    nets.line(net, 2, pp.create_bus(net, nets.KV), 0.01)
    pp.create_load(net, 2, 50, 30)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.97, [1.1, 1.02, 1.1, 1.1]
    return net


def test_a_cure_goes_as_far_as_it_can_without_a_trade_unless_one_is_asked_for(size):
    result = rpd.reactive_dispatch(conflicting(), method="nlp")
    assert result.net.res_bus.vm_pu[1] == pytest.approx(1.02, abs=1e-5)
    assert "inherits 2 undervoltages" in result.summary()
    traded = rpd.reactive_dispatch(conflicting(), method="nlp", overloads="least")
    assert traded.violations.excess_pu.sum() < result.violations.excess_pu.sum() - 0.01
    assert "IT DOES HARM: it adds 1 overvoltage where the limits held." in traded.summary()


def test_a_papers_swarm_trades_and_says_so():
    result = rpd.reactive_dispatch(conflicting(), method="qpso", population=8, iterations=20)
    assert not result.violations.inherited.any()
    assert "IT DOES HARM" in result.verdict().headline


def with_a_weak_generator(control=True, vm_pu=1.04):
    """The generator has 5 Mvar, and would need far more to hold its set-point."""
    net = nets.grid([0, 1, 2])
    nets.line(net, 0, 1, 0.1, 0.03)
    nets.line(net, 1, 2, 0.1, 0.03)
    pp.create_load(net, 2, 60, 25)
    pp.create_gen(net, 2, 10, vm_pu, min_q_mvar=-5, max_q_mvar=5, rpd_control=float(control))
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.05
    return net


def by_runpp(net, **options):
    reference.runpp(net, **options)
    return loss(net)


@pytest.mark.parametrize("control", [True, False])
def test_the_start_is_the_state_as_operated_and_a_generator_may_stay_at_its_limit(size, control):
    net = with_a_weak_generator(control)
    result = rpd.reactive_dispatch(net, method="nlp", bound=True)
    assert result.base_loss_mw == pytest.approx(by_runpp(net), abs=1e-6)
    assert result.operated_loss_mw == pytest.approx(by_runpp(net, enforce_q_lims=True), abs=1e-6)
    assert result.feasible and result.base_feasible
    assert f"{100 - 100 * result.loss_mw / result.operated_loss_mw:.2f} % less" in result.summary()
    moved = result.controls[result.controls.before != result.controls.after]
    assert moved.element.tolist() == ["ext_grid"]
    assert rpd.verify(net, result.controls).feasible

    net.ext_grid["vm_pu"] = 1.05
    assert result.loss_mw == pytest.approx(by_runpp(net, enforce_q_lims=True), abs=1e-6)
    assert result.lower_bound_mw <= result.loss_mw
    assert by_runpp(result.apply(with_a_weak_generator())) == pytest.approx(
        result.loss_mw, abs=1e-6
    )


def test_where_reactive_limits_are_ignored_both_losses_before_are_one():
    result = rpd.reactive_dispatch(with_a_weak_generator(), method="nlp", ignore="q-limits")
    assert result.operated_loss_mw == result.base_loss_mw


def test_a_set_point_that_has_moved_must_be_held():
    settings = pd.DataFrame({"control": ["vm_pu"], "bus": [2], "value": [1.03]})
    checked = rpd.verify(with_a_weak_generator(), settings)
    assert checked.violations["limit"].tolist() == ["max_q_mvar"]


def test_a_network_without_a_flow_within_its_reactive_limits_says_so():
    net = with_a_weak_generator()
    net.load.p_mw = 210
    result = rpd.reactive_dispatch(net, method="nlp")
    assert result.operated_loss_mw is None and result.base_loss_mw is not None
    assert any("has no power flow" in warning for warning in result.warnings)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("vm_pu", [0.95, 0.99])
def test_a_generator_that_is_no_control_reaches_and_leaves_its_limits(size, remote, vm_pu):
    def make():
        net = with_a_weak_generator(False, vm_pu)
        if remote:
            net.gen["in_service"] = False
            regulated.plant(net, 2, 2, vm_pu, 1, reach=2)
            regulated.plant(net, 2, 2, vm_pu, 1, reach=4)
            net.gen["rpd_control"] = 0.0
        return net

    def at(slack_pu):
        net.ext_grid["vm_pu"] = slack_pu
        return rpd.power_flow(net, q_limits=True).loss_mw

    net = make()
    result = rpd.reactive_dispatch(net, method="nlp")
    assert result.feasible
    assert result.loss_mw <= min(map(at, (1.0, 1.025, 1.05))) + 1e-6
    assert result.loss_mw == pytest.approx(at(result.controls.after[0]), abs=1e-6)


def test_support_buys_nothing_for_a_generator_that_stands_at_its_limit(size):
    net = with_a_weak_generator(False)
    result = rpd.reactive_support(net, fix="slack")
    assert result.feasible and result.total_mvar == 0
    assert result.operated_loss_mw == pytest.approx(by_runpp(net, enforce_q_lims=True), abs=1e-6)

    net.bus.loc[2, "min_vm_pu"] = 0.96
    result = rpd.reactive_support(net, fix="slack", candidates=[2])
    pp.create_shunt(net, 2, -result.total_mvar)
    reference.runpp(net, enforce_q_lims=True)
    assert net.res_bus.vm_pu[2] == pytest.approx(0.96, abs=1e-5)
    assert result.lower_bound_mvar <= result.total_mvar


def test_support_does_no_harm_and_says_what_it_moves():
    net = conflicting()
    result = rpd.reactive_support(net, candidates=[2], max_mvar=1)
    assert result.net.res_bus.vm_pu[1] <= 1.02 + 1e-6
    assert result.net.res_bus.vm_pu[2] >= result.buses.base_vm_pu[2] - 1e-6
    net.bus["min_vm_pu"] = 0.91
    assert "It moves 1 of 1 voltage set-point." in rpd.reactive_support(net).summary()


def test_a_schedule_lets_a_generator_that_is_no_control_stand_at_its_limit():
    day = pd.DataFrame({"hour": [0, 1], "load": [1.0, 0.1]})
    result = rpd.reactive_schedule(with_a_weak_generator(False), day, jobs=1)
    assert result.feasible
    for step, factor in enumerate(day.load):
        net = with_a_weak_generator(False)
        net.load["scaling"] = factor
        assert by_runpp(result.apply(net, step)) == pytest.approx(result.steps.loss_mw[step], 1e-6)
        assert abs(net.res_gen.q_mvar[0]) <= 5 + 1e-4


def test_a_control_whose_move_gains_nothing_stays_and_the_verdict_counts_the_rest(size):
    net = with_a_weak_generator()
    idle = pp.create_bus(net, 20, min_vm_pu=0.8, max_vm_pu=1.2)
    plain.add_trafo(net, 1, idle, tap_side="lv", tap_pos=0.5)
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    pp.create_shunt(net, 2, -4, step=0, max_step=3)
    result = rpd.reactive_dispatch(net, method="nlp")
    assert result.net.trafo.tap_pos[0] == 0.5
    text = result.summary()
    assert "It moves 1 of 2 voltage set-points, 0 of 1 tap, 1 of 1 bank." in text
    assert "the voltage set-point at bus 0, from 1.0000 to 1.0500 pu" in text
    assert "from step 0 to 3" in text


@pytest.mark.parametrize(
    ("objective", "words"),
    [("deviation", "deviation"), ("stability", "eigenvalue"), ("reserve", "reserve")],
)
def test_the_answer_leads_with_its_objective(objective, words):
    result = rpd.reactive_dispatch(with_a_weak_generator(), method="nlp", objective=objective)
    answer = result.verdict().answer
    assert 0 < answer.index(words) < answer.index("loses")
    assert np.isfinite(result.loss_mw)


@pytest.mark.parametrize("seed", range(2))
def test_a_cap_on_moves_holds_and_the_search_still_gains(size, seed):
    net = stressed(seed)
    result = rpd.reactive_dispatch(net, method="nlp", max_moves=1)
    stepped = result.controls.query("control != 'vm_pu'")
    assert (stepped.before != stepped.after).sum() <= 1
    assert not result.search_failed
    assert harm(net, result) < TOLERANCE_PU
    assert (result.controls.before != result.controls.after).any()


@pytest.mark.parametrize(("width", "warned"), [(0.002, True), (0.3, False)])
def test_a_dispatch_says_when_it_leaves_the_band_of_an_automatic_tap_changer(width, warned):
    net = regulated.substation()
    bus = net.trafo.lv_bus.iloc[0]
    present = state(net).res_bus.vm_pu[bus]
    regulated.keep(net, "trafo", net.trafo.index[0], bus, (present - width, present + width))
    result = rpd.reactive_dispatch(net, method="nlp")
    assert (abs(result.net.res_bus.vm_pu[bus] - present) > width) == warned
    assert any("leave the voltage bands of 1 " in note for note in result.notes) == warned


def test_a_relaxation_that_never_settles_still_guides_the_steps(monkeypatch):
    net = stressed(0)
    monkeypatch.setattr("rpd.reactive.nlp.program.LARGE_NODES", 0)
    settled = rpd.reactive_dispatch(net, method="nlp")
    monkeypatch.setattr(program, "_ROUGH", replace(program._ROUGH, primal=-1.0, iterations=48))
    meets = _Path.meets
    monkeypatch.setattr(_Path, "meets", lambda path, aim: aim.primal > 0 and meets(path, aim))
    guided = rpd.reactive_dispatch(net, method="nlp")
    assert not guided.search_failed
    assert harm(net, guided) < TOLERANCE_PU
    assert guided.loss_mw == pytest.approx(settled.loss_mw, rel=1e-2)
