from itertools import product

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.model import SolverState
from rpd.flow.points import Points
from rpd.flow.reactive_limits import at_limits, settle
from tests.flow import plain
from tests.stability import nets


def rivals(load_mw=60):
    """Two generators almost on one bus. At their set-points, each is far past a limit."""
    net = nets.grid([0, 1, 2, 3])
    for a, b, x in [(0, 1, 0.35), (1, 2, 0.02), (2, 3, 0.03)]:
        nets.line(net, a, b, x, x / 10)
    pp.create_gen(net, 1, 10, 1.04, min_q_mvar=-8, max_q_mvar=8)
    pp.create_gen(net, 2, 10, 1.0, min_q_mvar=-35, max_q_mvar=70)
    pp.create_load(net, 3, load_mw, load_mw / 2)
    return net


def with_the_first_at_its_limit(net):
    net = nets.without(net, "gen 0")
    pp.create_sgen(net, 1, 10, 8)
    return net


@pytest.mark.parametrize("load_mw", [45, 90])  # with both at a limit: a low voltage, and collapse
@pytest.mark.parametrize("variant", ["plain", "distributed", "unmodelled"])
def test_a_generator_leaves_a_limit_when_its_voltage_says_so(load_mw, variant):
    net = rivals(load_mw)
    pp.set_user_pf_options(net, distributed_slack=variant == "distributed")
    if variant == "unmodelled":  # pandapower solves every round
        nets.with_series_capacitor(net)
    result = rpd.power_flow(net, q_limits=True)
    expected = nets.runpp(with_the_first_at_its_limit(net))
    np.testing.assert_allclose(result.buses.vm_pu, expected, atol=1e-6)
    assert result.generators.q_mvar[1] == pytest.approx(8, abs=1e-4)
    assert any("bus 1 stand at a reactive limit" in note for note in result.notes)
    # The result's net is a plain one, which gives this state without any limits.
    np.testing.assert_allclose(nets.runpp(result.net), expected, atol=1e-6)


def test_the_margin_starts_from_the_consistent_state():
    result = rpd.loading_margin(rivals(90), q_limits=True)
    assert result.max_load_factor > 1.3
    assert result.limit_events.event.tolist() == ["starts at max_q_mvar", "reaches max_q_mvar"]


@pytest.mark.parametrize("seed", range(4))
def test_the_state_is_the_only_consistent_one_of_all_combinations(seed):
    net = nets.mesh(seed, 7)
    rng = np.random.default_rng(seed)
    for bus in net.bus.index.difference([*net.gen.bus, *net.ext_grid.bus])[:3]:
        pp.create_gen(net, bus, 3, min_q_mvar=-rng.uniform(1, 20), max_q_mvar=rng.uniform(1, 20))
    evaluator = plain.compiled(net)
    nodes = evaluator.model.nodes_of(net.gen.bus.to_numpy())
    sides = np.zeros((3 ** len(nodes), evaluator.model.size), int)
    sides[:, nodes] = list(product((-1, 0, 1), repeat=len(nodes)))
    settings = plain.random_settings(evaluator, 12, seed, 0.5)
    ours = evaluator.fast.solve(Points(settings=settings), q_limits=True)
    for row, vm in zip(settings, ours.vm, strict=True):
        batch = evaluator.fast.batch(Points(settings=row[None].repeat(len(sides), axis=0)))
        flows = evaluator.fast.newton.solve(at_limits(batch, sides))
        within = (batch.q_min <= flows.q) & (flows.q <= batch.q_max)
        right_side = sides * (flows.vm - np.abs(batch.voltage)) < 0
        consistent = np.where(sides == 0, within, right_side)[:, nodes].all(axis=1)
        (expected,) = flows.vm[consistent]
        np.testing.assert_allclose(vm, expected, atol=1e-7)


def test_a_generator_that_has_no_consistent_state_ends_unconverged():
    """Past its limit while it holds the voltage, and above its set-point once it does not."""
    batch = plain.compiled(rivals(), controls=False).model.base

    def state(side):
        vm = np.abs(batch.voltage) + 0.01 * side
        return SolverState(
            np.array([True]), vm + 0j, vm, 0 * vm, np.where([0, 1, 0, 0], 1.0, 0 * vm)
        )

    found = state(np.zeros((1, 4)))
    settle(batch, found, lambda _, side, __: state(side), 1e-8)
    assert not found.converged[0]


@pytest.mark.parametrize("low", [-np.inf, -1e20, np.nan])
def test_a_limit_that_is_open_on_one_side_holds_on_the_other(low):
    net = nets.two_bus(50, 80)
    pp.create_gen(net, 1, 10, 1.0, min_q_mvar=low, max_q_mvar=20)
    pp.create_gen(net, 1, 0, 1.0, min_q_mvar=-5, max_q_mvar=5)
    result = rpd.power_flow(net)
    (violation,) = result.violations.itertuples()
    supplied = 80 + (0.1 * 0.4**2 / 2) * 100  # the load's, and half of the line's
    assert (violation.value, violation.bound) == pytest.approx((supplied, 25), rel=1e-4)
    assert result.generators.q_mvar[1:].sum() == pytest.approx(supplied, rel=1e-4)
    limited = rpd.power_flow(net, q_limits=True).generators.q_mvar[1:]
    assert limited.tolist() == pytest.approx([20, 5])
