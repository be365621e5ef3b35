"""What a dispatch does on grids that are large, overloaded or short of reactive range."""

from itertools import product

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.core.clock import Clock
from rpd.errors import InputError
from rpd.flow.evaluator import compile_case
from rpd.reactive.nlp import ipopt, program
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.schedule.steps import Step
from tests.flow import plain
from tests.stability import nets


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Lets a small network take the path of a large one."""
    if request.param == "large":
        monkeypatch.setattr("rpd.reactive.nlp.program.LARGE_NODES", 0)
        monkeypatch.setattr("rpd.reactive.dispatch.after_outages.LARGE_NODES", 0)
    return request.param


def overloaded(max_i_ka):
    """Two paths to a load. A tap can push Mvar, but no MW, from the weak path to the other."""
    net = nets.grid([0, 1, 2])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    pp.create_line_from_parameters(net, 0, 1, 1, 3, 10, 0, max_i_ka)
    nets.line(net, 2, 1, 0.04, 0.03)
    plain.add_trafo(net, 0, 2, tap_min=-8, tap_max=8, tap_step_percent=0.5)
    net.trafo["sn_mva"] = 150.0
    pp.create_load(net, 1, 90, 45)
    pp.create_gen(net, 1, 0, 0.99, min_q_mvar=0, max_q_mvar=25)
    return net


def loading(net):
    assert nets.runpp(net) is not None
    return net.res_line.loading_percent[0]


def test_an_overload_that_no_setting_cures_stays_but_does_not_grow(size):
    net = overloaded(0.2)
    result, least = (rpd.reactive_dispatch(net, overloads=o) for o in ("inherit", "least"))
    assert not result.feasible and not result.solved
    assert result.violations[["element", "inherited"]].values.tolist() == [["line", True]]
    assert 100 < loading(least.net) < loading(result.net) <= loading(net)
    assert result.summary().startswith("NOT FEASIBLE: the dispatch inherits 1 overload")
    unrated = rpd.reactive_dispatch(net, ignore="ratings")
    assert result.loss_mw == pytest.approx(unrated.loss_mw, rel=1e-6)
    assert result.loss_mw < 0.95 * least.loss_mw


def test_an_overload_that_can_be_cured_is_cured_at_any_cost(size):
    free = rpd.reactive_dispatch(overloaded(1.0))
    net = overloaded(0.995 * loading(free.net) / 100)
    result = rpd.reactive_dispatch(net)
    assert result.feasible and not result.base_feasible
    assert result.loss_mw > 1.001 * free.loss_mw


def with_a_stubborn_spur(max_i_ka):
    net = overloaded(max_i_ka)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, nets.KV), 1, 0.1, 1, 0, 0.01)
    pp.create_load(net, 3, 5)
    net.trafo[["tap_min", "tap_max", "tap_step_percent"]] = [[-100, 5, 0.02]]
    return net


@pytest.fixture(scope="module")
def free():
    """The dispatch beside the spur, where the weak path's rating does not bind."""
    return rpd.reactive_dispatch(with_a_stubborn_spur(1.0), method="nlp")


@pytest.mark.parametrize(("share", "cured"), [(0.9999, True), (0.97, False)])
def test_beside_one_that_stays_an_overload_is_cured_only_if_that_is_cheap(size, free, share, cured):
    net = with_a_stubborn_spur(share * loading(free.net) / 100)
    result = rpd.reactive_dispatch(net, method="nlp")
    assert result.violations.inherited.all()
    assert sorted(result.violations["index"]) == ([2] if cured else [0, 2])
    assert result.loss_mw <= 1.0006 * free.loss_mw


def test_a_swarm_inherits_overloads_too_and_the_bound_is_of_those_dispatches():
    result = rpd.reactive_dispatch(overloaded(0.2), method="dqpso", iterations=40, bound=True)
    assert result.violations.inherited.tolist() == [True]
    assert 0 <= result.gap_percent < 1


def test_the_search_on_the_model_is_near_brute_force(monkeypatch):
    monkeypatch.setattr(program, "LARGE_NODES", 0)
    for seed in range(2):
        net = nets.mesh(seed, 6)
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.97, 1.03
        low = pp.create_bus(net, 20, min_vm_pu=0.99, max_vm_pu=1.02)
        for bus in net.bus.index[:2]:
            plain.add_trafo(net, bus, low, tap_min=-2, tap_max=1)
        pp.create_load(net, low, 40, 15)
        result = rpd.reactive_dispatch(net, method="nlp")
        # Every pair of positions, each with its best voltages.
        problem = DispatchProblem.of(compile_case(rpd.load_case(net)))
        step = Step(problem, Clock())
        tried = [step.solve(np.array(taps))[1] for taps in product(range(-2, 2), repeat=2)]
        losses, violations = problem.score(np.array(tried))
        assert result.feasible
        assert result.loss_mw == pytest.approx(losses[violations == 0].min(), rel=1e-4)


def test_the_base_power_does_not_change_the_answer(size):
    net, losses = nets.mesh(3, 12), []
    for net.sn_mva in (100, 0.1):
        losses.append(rpd.reactive_dispatch(net, method="nlp").loss_mw)
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


def test_reactive_limits_that_are_hopeless_are_broken_at_few_generators(monkeypatch):
    monkeypatch.setattr(program, "LARGE_NODES", 0)
    net = nets.grid(range(8))
    for bus in range(1, 8):
        nets.line(net, 0, bus, 0.01, 0.002)
        pp.create_load(net, bus, 60, 40)
        pp.create_gen(net, bus, 50)
    for table in (net.gen, net.ext_grid):
        table["min_q_mvar"] = table["max_q_mvar"] = 0.0
    result = rpd.reactive_dispatch(net, method="nlp")
    assert set(result.violations["limit"]) == {"max_q_mvar"}
    assert result.violations.value.sum() == pytest.approx(280, abs=3)
    assert not result.search_failed
    assert any("No voltage source has any reactive range" in note for note in result.notes)


def test_a_solver_that_fails_says_so(monkeypatch):
    monkeypatch.setitem(ipopt._COLD, "max_iter", 1)
    monkeypatch.setitem(ipopt._WARM, "max_iter", 1)
    result = rpd.reactive_dispatch("ieee30-orpd", method="nlp")
    assert result.search_failed and not result.feasible
    assert result.summary().startswith("THE SEARCH FAILED")


def test_a_voltage_margin_leaves_room_and_screening_counts_as_contingency_does():
    tight = rpd.reactive_dispatch("ieee14-orpd", method="nlp", screen=True)
    roomy = rpd.reactive_dispatch("ieee14-orpd", method="nlp", screen=True, voltage_margin=0.02)
    assert any("--voltage-margin" in note for note in tight.notes)
    assert roomy.buses.vm_pu.max() == pytest.approx(1.08, abs=1e-5)
    assert roomy.loss_mw > tight.loss_mw
    for result in (tight, roomy):
        before, after = (
            rpd.screen_contingencies("ieee14-orpd", settings=settings, confirm=0).counts
            for settings in (None, result)
        )
        assert result.violated_outages == after["violated"] + after["diverged"]
        assert result.base_violated_outages == before["violated"] + before["diverged"]
    assert roomy.violated_outages < tight.violated_outages


def test_a_margin_that_cannot_be_kept_is_named_and_one_in_percent_is_refused():
    result = rpd.reactive_dispatch("ieee14", method="nlp", voltage_margin=0.058)
    assert any("margin is not kept" in note for note in result.notes)
    with pytest.raises(InputError, match=r"1 % is 0\.01"):
        rpd.reactive_dispatch("ieee14", voltage_margin=2)


def two_feeders():
    """Losing one line overloads its twin whatever is set, and lowers a voltage that can be kept."""
    net = nets.grid([0, 1])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.9, 0.985], [1.0, 1.05]
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 1, 3, 20, 0, 0.3)
    pp.create_load(net, 1, 70, 12)
    pp.create_shunt(net, 1, -3, 0.08, step=0, max_step=12)
    return net


def test_what_an_outage_breaks_anyway_is_inherited_and_the_rest_is_secured(size):
    net = two_feeders()
    unsecured = rpd.reactive_dispatch(net, method="nlp")
    assert nets.runpp(nets.without(unsecured.net, "line 0"))[1] < 0.985
    result = rpd.reactive_dispatch(net, method="nlp", secure=True)
    assert result.feasible and result.unsecured == ["line 0", "line 1"]
    after, before = (nets.without(one, "line 0") for one in (result.net, net))
    assert nets.runpp(after)[1] >= 0.985
    nets.runpp(before)
    assert 100 < after.res_line.loading_percent[1] <= before.res_line.loading_percent[1]


def test_a_secure_dispatch_that_is_cut_short_says_first_that_it_is_less_secure(monkeypatch):
    net = two_feeders()
    net.line.max_i_ka, net.shunt.step = 1.0, 9
    monkeypatch.setattr("rpd.reactive.dispatch.after_outages.SecureDispatch.run", lambda _: None)
    result = rpd.reactive_dispatch(net, method="nlp", secure=True)
    assert (result.base_violated_outages, result.violated_outages) == (0, 2)
    assert result.summary().startswith("LESS SECURE than the present settings: 2 outages")


def test_a_large_network_is_dispatched_on_its_model():
    result = rpd.reactive_dispatch("ieee300", method="nlp")
    assert result.feasible and result.loss_mw < 383
    steps = result.controls.query("control == 'tap_pos' and before != after").after
    assert np.array_equal(steps, steps.round())
