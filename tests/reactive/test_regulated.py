"""Dispatch of networks that regulate, against scipy on plain `runpp` and finite differences."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import minimize

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.model import Flows
from rpd.flow.operated import as_operated
from rpd.flow.regulation.slack import SlackSharing
from rpd.flow.slopes import limit_slopes
from rpd.grid.copies import copy_net
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.shares import shared_slack
from rpd.security.outage_list import resolve_outages
from tests.flow import regulated
from tests.stability import nets


def ring():
    """A grid, two loads, and a generator that holds its own bus."""
    net = nets.grid([0, 1, 2, 3])
    for start, end, x in ((0, 1, 0.1), (1, 2, 0.12), (2, 3, 0.1), (3, 0, 0.15), (0, 2, 0.2)):
        nets.line(net, start, end, x, x / 4)
    pp.create_load(net, 1, 60, 30)
    pp.create_load(net, 2, 70, 35)
    pp.create_gen(net, 3, 40, 1.0, min_q_mvar=-40, max_q_mvar=40, min_p_mw=0, max_p_mw=160)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.05
    return net


def with_plants():
    net = ring()
    regulated.plant(net, 2, 2, 1.0, 25, reach=20)
    regulated.plant(net, 2, 2, 1.0, 75, reach=10, x=0.12)
    regulated.plant(net, 1, 1, 1.0, reach=60)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.05
    return net


def with_compensators():
    net = ring()
    pp.create_gen(net, 1, 0, 1.0, min_q_mvar=-15, max_q_mvar=15, compensator="svc")
    pp.create_gen(net, 2, 0, 1.0, min_q_mvar=-15, max_q_mvar=15, compensator="statcom")
    return net


def with_svc_and_ssc(**limits):
    net = ring()
    pp.create_svc(net, 1, 300, -800, 1.0, 140)
    pp.create_ssc(net, 2, 0.5, 15, 1.0, **limits)
    return net


def with_shares():
    """One unit reaches its limit on the way to the least loss."""
    net = ring()
    net.ext_grid[["scheduled_p_mw", "min_p_mw", "max_p_mw"]] = [60.0, 0.0, 100.0]
    pp.create_gen(net, 1, 10, 1.0, min_q_mvar=-20, max_q_mvar=20, min_p_mw=0, max_p_mw=11)
    return net


def with_two_grids():
    net = with_shares()
    pp.create_ext_grid(net, 2, 1.0, scheduled_p_mw=15.0, min_p_mw=0.0, max_p_mw=50.0)
    return net


def with_pandapowers_shares():
    net = ring()
    net.ext_grid["slack_weight"], net.gen["slack_weight"] = 1.0, 2.0
    pp.set_user_pf_options(net, distributed_slack=True)
    return net


CASES = {
    "compensators": (with_compensators, None),
    "svc and ssc": (with_svc_and_ssc, None),
    "limited ssc": (lambda: with_svc_and_ssc(min_q_mvar=-10.0, max_q_mvar=10.0), None),
    "two grids": (with_two_grids, "distributed"),
    "pandapower's shares": (with_pandapowers_shares, None),
    "plants and shares": (with_plants, "distributed"),
}


@cache
def problem_of(name):
    make, slack = CASES[name]
    evaluator = compile_case(rpd.load_case(make()).regulating(slack=slack))
    return evaluator, DispatchProblem.of(evaluator)


def least_loss_by_scipy(problem):
    """On power flows alone, so that nothing of the program or its derivatives is used."""

    def flows(x):
        return problem.fast.solve(problem.points(x[None]))

    room = {"type": "ineq", "fun": lambda x: -problem.limits.excess(flows(x))[0].clip(-9)}
    found = minimize(
        lambda x: flows(x).loss_mw[0],
        problem.present,
        method="SLSQP",
        bounds=np.column_stack([problem.low, problem.high]),
        constraints=room,
        options={"ftol": 1e-8, "eps": 1e-5},
    )
    assert room["fun"](found.x).min() > -1e-6
    return found.fun


@pytest.mark.parametrize("name", CASES)
def test_the_least_loss_is_scipys_is_bounded_closely_and_holds_in_plain_runpp(name):
    make, slack = CASES[name]
    result = rpd.reactive_dispatch(make(), method="nlp", slack=slack, bound=True)
    assert (result.feasible, result.engine, result.search_failed) == (True, "fast", False)
    evaluator = as_operated(problem_of(name)[0], sets_all=True).evaluator
    best = least_loss_by_scipy(DispatchProblem.of(evaluator))
    assert result.loss_mw == pytest.approx(best, rel=1e-4)
    assert 0.995 * best < result.lower_bound_mw < min(best + 1e-5, result.loss_mw)
    plain = regulated.solved(result.apply(make()))
    np.testing.assert_allclose(plain.res_bus.vm_pu, result.buses.vm_pu, atol=1e-6)
    assert plain.res_line.pl_mw.sum() == pytest.approx(result.loss_mw, abs=1e-5)
    np.testing.assert_allclose(regulated.solved(result.net).res_bus.vm_pu, result.buses.vm_pu)
    checked = rpd.verify(make(), result.controls, slack=slack)
    assert checked.feasible
    assert checked.loss_mw == pytest.approx(result.loss_mw, abs=1e-5)


@pytest.mark.parametrize("name", ["plants and shares", "compensators", "two grids"])
def test_slopes_after_outages_are_finite_differences(name):
    evaluator, problem = problem_of(name)
    steps = 1e-4 * np.eye(len(problem.low))
    settings = np.random.default_rng(0).uniform(1.0, 1.01, len(steps))
    outages = resolve_outages(evaluator, ["line 0", "generators"])
    for named, q_limits in product(outages, (False, True)):
        limits = (problem.with_q_limits() if q_limits else problem).criteria.limits
        points = problem.points(np.vstack([settings, settings + steps, settings - steps]))
        flows = problem.fast.solve(replace(points, outages=[named.outage]), q_limits=q_limits)
        columns = np.flatnonzero(np.isfinite(limits.excess(flows)[0]))
        up, down = np.split(limits.excess(flows)[1:, columns], 2)
        slopes = limit_slopes(limits, problem.fast.effects, flows[0], settings, columns)
        np.testing.assert_allclose(slopes, (up - down).T / 2e-4, atol=3e-3)


def test_a_set_point_is_reported_at_the_regulated_bus_and_the_plants_keep_their_shares(tmp_path):
    def make():
        net = with_plants()
        net.gen.loc[1:2, "regulated_vm_pu"] = 0.98  # at which neither stands at a limit
        return net

    result = rpd.reactive_dispatch(make(), method="nlp")
    assert sorted(result.controls.bus) == [0, 1, 2, 3]
    assert any("hold bus 2 keep their shares" in note for note in result.notes)
    result.save(tmp_path)
    net = rpd.load_result(tmp_path).apply(make())
    found = regulated.by_root_finder(net)
    np.testing.assert_allclose(found.gen.vm_pu, net.gen.vm_pu, atol=1e-6)
    np.testing.assert_allclose(found.res_bus.vm_pu, result.buses.vm_pu, atol=1e-6)


def test_a_set_point_at_a_remote_generators_own_bus_is_refused_with_the_right_one():
    table = pd.DataFrame({"control": ["vm_pu"], "bus": [6], "value": [1.02]})
    with pytest.raises(rpd.InputError, match="holds bus 1, not its own"):
        rpd.verify(with_plants(), table)


def test_a_generator_that_cannot_reach_its_bus_is_dispatched_at_its_own():
    net = ring()
    regulated.plant(net, 3, 2, 1.0)  # behind the generator that holds bus 3
    result = rpd.reactive_dispatch(net, method="nlp")
    assert 4 in set(result.controls.bus)
    checked = rpd.verify(net, result)
    assert checked.feasible
    assert checked.loss_mw == pytest.approx(result.loss_mw, abs=1e-6)


def test_the_eigenvalue_is_raised_as_far_as_a_swarm_can():
    net = with_plants()
    nets.line(net, 1, pp.create_bus(net, nets.KV, min_vm_pu=0.9, max_vm_pu=1.1), 0.3, 0.05)
    pp.create_load(net, 7, 20, 10)
    net.gen.loc[3, "in_service"] = False
    ours = rpd.reactive_dispatch(net, method="nlp", objective="stability")
    swarm = rpd.reactive_dispatch(net, method="qpso", objective="stability", iterations=60)
    assert ours.feasible
    assert ours.min_eigenvalue >= swarm.min_eigenvalue - 1e-5


def test_a_secure_dispatch_agrees_with_screening():
    net = with_plants()
    net.bus["min_vm_pu"] = 0.9
    options = {"outages": "lines", "q_limits": True, "slack": "distributed"}
    result = rpd.reactive_dispatch(net, method="nlp", **options)
    assert result.secure
    counts = rpd.screen_contingencies(net, settings=result, confirm=0, **options).counts
    assert counts["violated"] == counts["diverged"] == 0


def test_each_step_of_a_schedule_is_that_steps_dispatch():
    day = pd.DataFrame({"hour": [0, 1], "load": [1.0, 0.6]})
    result = rpd.reactive_schedule(with_plants(), day, slack="distributed", jobs=1)
    assert result.feasible
    light = with_plants()
    light.load["scaling"] = 0.6
    alone = rpd.reactive_dispatch(copy_net(light), method="nlp", slack="distributed")
    assert result.steps.loss_mw[1] == pytest.approx(alone.loss_mw, abs=1e-5)
    np.testing.assert_allclose(result.apply(light, 1).gen.vm_pu, alone.net.gen.vm_pu, atol=1e-4)


def test_a_slack_far_beyond_its_capacity_is_met_with_advice():
    net = ring()
    net.ext_grid["max_p_mw"] = 50.0
    assert "--slack distributed" in " ".join(rpd.reactive_dispatch(net, method="nlp").notes)


@pytest.mark.parametrize("seed", range(8))
def test_the_shares_at_the_flows_total_are_the_flows(seed):
    rng, model = np.random.default_rng(seed), problem_of("two grids")[0].model
    low, high = model.base.output[0] + rng.uniform(-0.1, 0.3, (2, 4)) * [[-1], [1]]
    units = replace(model.sharing, weight=rng.uniform(0, 1, 4), low=np.fmin(low, high), high=high)
    batch = replace(model.base, injection=model.base.injection * rng.uniform(0.5, 1.5))
    flows = SlackSharing(model, units, batch, 0.0).finished(Flows(*[None] * 6, batch))
    found = flows.batch.output[0] - batch.output[0]
    shares = shared_slack(replace(model, sharing=units), batch)[1]
    moves = shares.moves(shares.levels(found.sum(keepdims=True))[0])
    np.testing.assert_allclose(moves[:4], found, atol=1e-9)
