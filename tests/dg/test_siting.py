from copy import deepcopy
from itertools import combinations, product

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.toolbox import merge_nets
from scipy.optimize import minimize_scalar

import rpd
from rpd import DG, InputError
from rpd.core.study import Arguments
from rpd.dg.loss_model import LossModel
from rpd.dg.period.guide import Guide, objective_values
from rpd.dg.period.setting import Period
from rpd.dg.scoring import Scorer
from rpd.dg.sizes import Sizes
from rpd.dg.sizing import size_units
from rpd.flow.points import Units
from tests.dg.nets import feeder, loss, solved, within_limits

SMALL = feeder()


def guide_of(case):
    period = Period.of(case, Arguments({}))
    return Guide.of(period, *period.base_cases(jobs=1)[0])


def brute_force(net, objective, powers):
    """The least objective of two units within the limits, over all buses and a grid of sizes."""
    timeline = guide_of(net).base.timeline
    grid, least = np.array(list(product(powers, repeat=2)), dtype=complex), np.inf
    for nodes in combinations(timeline.model.bus_node[1:], 2):
        flows = timeline.solve([0], Units(np.tile(nodes, (len(grid), 1)), grid))
        values = objective_values(objective, timeline.model, flows)
        least = min(least, values[timeline.limits.violation(flows) == 0].min(initial=np.inf))
    return least


def meshed(**options):
    net = feeder(tuple(range(7)), **options)
    net.load.p_mw *= [0.3, 1.5, 0.2, 1, 2, 0.6]
    pp.create_line_from_parameters(net, 1, 5, 4.0, 1.0, 0.8, 0.0, 0.4)
    return net


@pytest.mark.parametrize(
    ("case", "power_factor", "buses", "loss_kw"),
    [
        ("feeder33", 1, [6], 103.966),
        ("feeder33", 1, [14, 24, 30], 71.457),
        ("feeder33", "optimal", [13, 30], 28.492),
        ("feeder69", 1, [11, 18, 61], 69.426),
        ("feeder69", "optimal", [11, 18, 61], 4.268),
    ],
)
def test_the_best_known_placements(case, power_factor, buses, loss_kw):
    result = rpd.site_dg(case, count=len(buses), power_factor=power_factor, seed=3, runners_up=0)
    assert result.units.bus.tolist() == buses
    assert result.loss_mw * 1000 == pytest.approx(loss_kw, abs=0.001)
    assert loss(solved(result.apply(rpd.load_case(case).net))) == pytest.approx(result.loss_mw)
    assert result.feasible


def test_one_unit_against_a_line_search_on_runpp():
    net = feeder((40, 10, 30, 20))
    result = rpd.site_dg(net, count=1, power_factor=0.8)
    (unit,) = result.units.itertuples()
    best = minimize_scalar(lambda p: loss(solved(net, (unit.bus, p, 0.75 * p))), (1, 2), tol=1e-5)
    assert (unit.bus, unit.q_mvar) == (30, pytest.approx(0.75 * unit.p_mw))
    assert unit.p_mw == pytest.approx(best.x, rel=1e-3)
    assert net.sgen.empty


@pytest.mark.parametrize(
    ("objective", "limits"),
    [
        ("loss", (0.9, 1.1)),
        ("loss", (0.995, 1.1)),
        ("deviation", (0.9, 1.1)),
        ("stability", (0.9, 1.01)),
    ],
)
def test_no_grid_of_sizes_does_better(objective, limits):
    net = meshed(limits=limits)
    result = rpd.site_dg(net, count=2, objective=objective, max_mw=5, runners_up=0)
    found = {"loss": result.loss_mw, "deviation": result.deviation_percent}.get(objective)
    found = found or -result.min_eigenvalue
    assert found <= brute_force(net, objective, np.linspace(0, 5, 41)) + 1e-6
    assert within_limits(result.apply(net))


def test_capacitors_come_in_whole_steps():
    result = rpd.site_dg(meshed(), count=2, step_mvar=0.3, max_mvar=1, runners_up=0)
    assert set(result.units.q_mvar.round(9)) <= {0.3, 0.6, 0.9}
    assert not result.units.p_mw.any()
    assert result.loss_mw == pytest.approx(brute_force(meshed(), "loss", 0.3j * np.arange(4)))


def test_a_rating_holds_a_unit_back():
    net = feeder()
    net.line.loc[3, "max_i_ka"] = 0.03
    result = rpd.site_dg(net, count=1, candidates=[4])
    assert solved(result.apply(net)).res_line.loading_percent[3] == pytest.approx(100, abs=1e-3)
    assert result.feasible


def test_limits_on_sizes():
    options = {"min_mw": 0.3, "max_mw": 0.7, "penetration_percent": 50, "min_power_factor": 0.95}
    units = rpd.site_dg(feeder(), count=3, power_factor="optimal", runners_up=0, **options).units
    assert units.p_mw.sum() == pytest.approx(1.6)
    assert units.p_mw.between(0.3, 0.7).all()
    assert (units.p_mw / np.hypot(units.p_mw, units.q_mvar)).tolist() == pytest.approx([0.95] * 3)


@given(st.lists(st.floats(-9, 9), min_size=6, max_size=6))
def test_repaired_sizes_are_allowed(values):
    sizes = Sizes(np.array([1, 1j]), np.array([0.5, -2]), np.array([3.0, 2]), 5, 4, 0.75)
    x = sizes.repair(np.reshape(values, (3, 2)))
    a, b = sizes.inequalities(3)
    assert (a @ x.ravel() <= b + 1e-12).all()
    assert ((sizes.low <= x) & (x <= sizes.high)).all()
    assert sizes.repair(x) == pytest.approx(x)


def test_the_loss_gradient_against_finite_differences():
    guide = guide_of("ieee14")
    timeline = guide.base.timeline
    nodes = timeline.model.bus_node[1:]
    sizes = Sizes(np.array([1, 1j]), np.full(2, -99.0), np.full(2, 99.0), 99)
    gradient = LossModel(Scorer.of(guide, "loss", sizes, nodes)).linear_term(
        np.empty(0, int), np.empty((0, 2))
    )
    for axis, power in enumerate(sizes.axes):
        up, down = (
            timeline.solve([0], Units(nodes[:, None], np.array([[h * power]]))).loss_mw
            for h in (0.1, -0.1)
        )
        assert gradient[:, axis] == pytest.approx((up - down) / 0.2, abs=1e-6)


def test_runners_up_are_the_next_best_and_one_avoids_each_site():
    net = meshed()
    placements = rpd.site_dg(net, count=2, runners_up=2).placements
    guide = guide_of(net)
    sizes = Sizes(np.array([1 + 0j]), np.zeros(1), np.full(1, 9.0), 5)
    scorer = Scorer.of(guide, "loss", sizes, guide.base.timeline.model.nodes_of(range(7)))
    every = sorted(
        map(list, combinations(range(1, 7), 2)),
        key=lambda buses: size_units(scorer, np.array(buses), np.ones((2, 1)))[0].rank,
    )
    assert placements.buses[:3].tolist() == every[:3]
    for bus in every[0]:
        avoiding = next(row for row in placements.itertuples() if bus in row.without)
        assert avoiding.buses == next(buses for buses in every if bus not in buses)


@pytest.mark.parametrize("method", ["qpso", "dqpso", "qpso-aligned", "dqpso-aligned"])
def test_swarms(method):
    options = {"count": 1, "method": method, "iterations": 40, "runs": 2, "runners_up": 0}
    result = rpd.site_dg("feeder33", jobs=1, **options)
    assert result.loss_mw == pytest.approx(0.103966, abs=1e-5)
    assert result.runs.seed.tolist() == [0, 1]


def test_workers_and_checkpoints_change_nothing(tmp_path):
    options = {"count": 2, "runs": 2, "runners_up": 1, "checkpoint": tmp_path}
    first = rpd.site_dg(meshed(), jobs=2, **options).to_dict()
    assert rpd.site_dg(meshed(), resume=True, **options).to_dict() == first
    assert rpd.site_dg(meshed(), jobs=1, **options | {"checkpoint": None}).to_dict() == first


def test_a_time_limit_returns_the_best_so_far():
    result = rpd.site_dg(meshed(), count=2, runs=3, jobs=1, time_limit=1e-9)
    assert len(result.units) == 2
    assert result.runs.seed.tolist() == [0] and result.stop_reason == "time_limit"
    assert "time limit" in result.warnings[-1]


def test_limits_that_cannot_be_met():
    result = rpd.site_dg(feeder(limits=(0.99, 1.1)), count=1, max_mw=0.1, runners_up=0)
    assert (result.feasible, result.solved) == (False, False)
    assert (result.units.bus[0], result.units.p_mw[0]) == (4, pytest.approx(0.1))
    assert "undervoltage is at bus 4" in result.summary()


def test_an_overload_is_cured_if_it_can_be_and_else_not_made_worse():
    net = feeder()
    net.line.loc[3, "max_i_ka"] = 0.02
    assert rpd.site_dg(net, count=1, runners_up=0).units.bus[0] == 4
    net.line.loc[3, "max_i_ka"] = 0.01  # the reactive load alone is more
    result = rpd.site_dg(net, count=1, runners_up=0)
    assert (result.units.bus[0], result.solved) == (3, False)
    assert "overloads no worse" in " ".join(result.notes)


def test_violations_that_dg_cannot_cure_are_inherited():
    net = feeder()
    pp.create_gen(net, pp.create_bus(net, 20.0, max_vm_pu=1.0, min_vm_pu=0.9), 1.0, 1.01)
    pp.create_line_from_parameters(net, 0, 5, 1.0, 1.0, 4.0, 0.0, 0.01)
    result = rpd.site_dg(net, count=1, runners_up=0)
    assert (result.feasible, result.solved) == (False, True)
    assert set(result.violations["limit"]) == {"max_vm_pu", "max_loading_percent"}
    assert "without DG too" in result.summary()
    free = rpd.site_dg(feeder(), count=1, runners_up=0)
    assert result.units.p_mw[0] == pytest.approx(free.units.p_mw[0], rel=1e-3)


def test_an_overvoltage_may_not_grow_unless_it_is_ignored():
    net = feeder()
    net.bus.loc[1, "max_vm_pu"] = 0.98
    assert rpd.site_dg(net, count=1, runners_up=0).units.p_mw[0] < 1e-3
    assert rpd.site_dg(net, count=1, runners_up=0, ignore=["existing"]).units.p_mw[0] > 1


def test_a_unit_beside_a_voltage_dependent_load_balances():
    net = feeder()
    net.load.const_z_p_percent = 100.0
    net = (result := rpd.site_dg(net, count=1, runners_up=0)).net
    drawn = (net.load.p_mw * net.res_bus.vm_pu[net.load.bus].to_numpy() ** 2).sum()
    supplied = net.res_ext_grid.p_mw.sum() + result.units.p_mw.sum()
    assert supplied == pytest.approx(drawn + result.loss_mw, abs=1e-6)


def test_islands_switches_and_dead_buses():
    net = merge_nets(
        feeder((0, 1)), feeder((10, 11), load=2), validate=False, std_prio_on_net1=True
    )
    pp.create_switch(net, 11, pp.create_bus(net, 20.0, index=12), "b")
    pp.create_bus(net, 20.0, index=20)
    result = rpd.site_dg(net, count=2, candidates=[0, 12, 11, 1])
    assert result.units.bus.tolist() == result.net.sgen.bus.tolist() == [1, 12]
    assert result.units.p_mw.tolist() == pytest.approx([0.8, 2], rel=0.01)
    assert any("bus 0, 11" in note for note in result.notes)
    with pytest.raises(InputError, match="bus 20 is out of service or cut off"):
        rpd.site_dg(net, count=1, candidates=[20])


def test_pandapower_sizes_the_units_where_the_model_differs(monkeypatch):
    monkeypatch.setattr("rpd.flow.evaluator._NOT_MODELLED", ("svc",))
    net = feeder((0, 1, 2), x=3.0)
    pp.create_svc(net, 2, 100.0, -200.0, 0.99, 140.0)
    result = rpd.site_dg(net, count=1, runners_up=0)
    (unit,) = result.units.itertuples()
    assert any("pandapower solves every candidate" in note for note in result.notes)
    assert all(loss(solved(net, (unit.bus, unit.p_mw * k))) > result.loss_mw for k in (0.98, 1.02))


def test_no_pq_bus_has_no_stability_to_raise():
    net = feeder((0, 1))
    pp.create_gen(net, 1, 0.0)
    assert rpd.site_dg(net, count=1).loss_mw < 1e-8
    with pytest.raises(InputError, match="no bus's voltage is free"):
        rpd.site_dg(net, count=1, objective="stability")
    with pytest.raises(InputError, match="conflicts with a generator"):
        rpd.site_dg(net, units=[DG(vm_pu=1)])


def test_greedy_reproduces_jiao():
    weak = rpd.load_case("ieee14")
    weak.net.gen.in_service = False
    unit = DG(p_mw=10, q_mvar=2)
    for case, units, buses, deviations in [
        (weak, [unit], [14, 13, 10], (6.1359, 2.3505)),
        ("ieee57", [unit, unit, DG(q_mvar=-10)], [33, 56, 50], (2.3835, 1.7527)),
    ]:
        result = rpd.site_dg(case, units=units, count=3, method="greedy")
        assert result.units.bus.tolist() == buses
        found = result.base_deviation_percent, result.deviation_percent
        assert found == pytest.approx(deviations, abs=5e-5)
        assert result.steps.groupby("step").size().diff()[1:].tolist() == [-1, -1]
    assert (result.solved, result.feasible) == (True, False)
    assert "overvoltage is at bus 46" in result.summary()


def test_greedy_ranks_a_limited_pv_unit_as_runpp_does():
    net, unit = feeder(), DG(p_mw=0.5, vm_pu=1.0, max_q_mvar=3, name="Mill")
    result = rpd.site_dg(net, units=[unit], q_limits=True)
    for row in result.steps.itertuples():
        expected = deepcopy(net)
        pp.create_gen(expected, row.bus, 0.5, 1.0, min_q_mvar=-99, max_q_mvar=3)
        expected = solved(expected, enforce_q_lims=True)
        deviation = 100 * (expected.res_bus.vm_pu - 1).abs().mean()
        assert row.deviation_percent == pytest.approx(deviation)
    assert result.steps.deviation_percent.is_monotonic_increasing
    assert result.units.q_mvar[0] == pytest.approx(result.net.res_gen.q_mvar[0])
    assert result.apply(net).gen[["name", "max_q_mvar"]].to_numpy().tolist() == [["Mill", 3]]


def test_a_unit_too_large_for_any_bus():
    with pytest.raises(rpd.NoSolutionError, match="at any candidate"):
        rpd.site_dg(feeder(), units=[DG(p_mw=1e5)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--count"),
        ({"count": 0}, "whole number"),
        ({"count": 5}, "there are 4 candidates"),
        ({"count": 1, "candidates": [99]}, "no bus 99"),
        ({"count": 1, "method": "gready"}, "Did you mean 'greedy'"),
        ({"count": 1, "method": "greedy"}, "--unit"),
        ({"count": 1, "objective": "cost"}, "Choose from"),
        ({"count": 1, "power_factor": "best"}, "'optimal'"),
        ({"count": 1, "min_power_factor": 0.9}, "--power-factor optimal"),
        ({"count": 1, "max_mw": -1}, "above 0"),
        ({"count": 2, "min_mw": 1, "max_total_mw": 1.5}, "allowed in total"),
        ({"count": 1, "step_mvar": 1, "max_mw": 1}, "no active power"),
        ({"count": 1, "population": 10}, "no swarm"),
        ({"units": [DG(p_mw=1)], "method": "qpso"}, "only greedy"),
        ({"units": [DG(p_mw=1)], "max_mw": 1}, "as they are given"),
        ({"units": [DG(bus=1)]}, "has a bus already"),
        ({"units": [DG(), DG()], "count": 3}, "2 units are given"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        rpd.site_dg(SMALL, **options)
