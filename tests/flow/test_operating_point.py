from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.points import Points
from rpd.flow.study import doubts
from tests.flow import plain
from tests.stability import nets


def two_solutions(p, q=0.0, x=0.1):
    """The upper and the lower voltage at the end of a lossless line, in per unit."""
    middle = 0.5 - q * x
    vm = np.sqrt(middle + np.array([1, -1]) * np.sqrt(middle**2 - x**2 * (p**2 + q**2)))
    return vm, -np.degrees(np.arcsin(p * x / vm))


@pytest.mark.parametrize("p_mw", [50, 300, 480])
def test_a_stored_low_voltage_solution_is_not_believed(p_mw):
    net, (vm, va) = nets.two_bus(p_mw, 0), two_solutions(p_mw / 100)
    net.bus["start_vm_pu"], net.bus["start_va_degree"] = [1, vm[1]], [0, va[1]]
    assert rpd.power_flow(net).buses.vm_pu[1] == pytest.approx(vm[0])


@pytest.mark.parametrize("shift", [90, 150, 180, -150])
def test_a_flat_start_behind_a_phase_shift(tmp_path, shift):
    text = """function mpc = shifted
    mpc.baseMVA = 10;
    mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 3 1 0 0 1 1 0 20 1 1.1 0.9];
    mpc.gen = [1 0 0 50 -50 1.01 10 1 50 0];
    mpc.branch = [1 2 0.01 0.08 0 0 0 0 1 SHIFT 1];
    """
    (tmp_path / "a.m").write_text(text.replace("SHIFT", str(shift)))
    (tmp_path / "b.m").write_text(text.replace("SHIFT", "0"))
    shifted, unshifted = (rpd.power_flow(tmp_path / name) for name in ("a.m", "b.m"))
    assert shifted.loss_mw == pytest.approx(unshifted.loss_mw)
    assert shifted.buses.vm_pu.tolist() == pytest.approx(unshifted.buses.vm_pu.tolist())


def test_angles_that_wind_round_a_loop_are_not_believed():
    net = nets.grid(range(8))
    for bus in range(8):
        nets.line(net, bus, (bus + 1) % 8, 0.1, 0.001)
        if bus:
            pp.create_gen(net, bus, 1)
    expected = rpd.power_flow(net).loss_mw
    net.bus["start_vm_pu"], net.bus["start_va_degree"] = 1.0, 45.0 * np.arange(8)
    pp.runpp(net, init_vm_pu=1.0, init_va_degree=45.0 * np.arange(8), numba=False)
    assert net.res_line.pl_mw.sum() > 1000 * expected
    assert rpd.power_flow(net).loss_mw == pytest.approx(expected)


def test_a_batch_that_starts_near_the_lower_solution_ends_on_the_upper_one():
    evaluator, (vm, va) = plain.compiled(nets.two_bus(300, 0)), two_solutions(3)
    batch = evaluator.model.base.own("voltage")
    batch.voltage[0, 1] = vm[1] * np.exp(1j * np.radians(va[1] + 1))
    assert evaluator.fast.newton.solve(batch).vm[0, 1] == pytest.approx(vm[1])
    assert evaluator.fast.newton.solve(batch, retry=True).vm[0, 1] == pytest.approx(vm[0])


def test_a_low_voltage_that_is_the_only_solution_is_given_and_named():
    net = nets.two_bus(0, 0)
    pp.create_shunt(net, 1, 1500)
    result = rpd.power_flow(net)
    assert result.buses.vm_pu[1] == pytest.approx(1 / (1 + 0.1 * 15))
    assert any("below 0.5 pu" in note for note in result.notes)


def test_pandapower_starts_from_the_state_that_the_search_found(monkeypatch):
    net = nets.quirky()
    net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0
    cable = pp.create_line(net, 81, pp.create_bus(net, 20, in_service=False), 3, "NAYY 4x50 SE")
    evaluator, runpp = plain.compiled(net), pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda net, **k: runpp(net, **k | {"max_iteration": 1}))
    settings = plain.random_settings(evaluator, 1, reach=0.3)
    solved, flows = evaluator.reference.solve_one(Points(settings=settings))
    assert flows.converged[0] and flows.gap_pu[0] < 1e-8
    assert solved.res_line.vm_to_pu[cable] > 0.9
    assert solved.res_bus.index.equals(net.bus.index)
    assert doubts(flows) == []
    assert "another solution, 0.3 pu away" in doubts(replace(flows, gap_pu=np.array([0.3])))[0]


def test_a_dispatch_says_so_when_the_engines_end_in_different_states(monkeypatch):
    calls, (vm, va) = [], two_solutions(4.5)

    def lower_solution(net, *_):
        if calls:  # the first call is the engines' check of each other
            net.res_bus["vm_pu"], net.res_bus["va_degree"] = [1, vm[1]], [0, va[1]]
        calls.append(net)

    monkeypatch.setattr("rpd.flow.reference.engine.seed_results", lower_solution)
    net = nets.two_bus(450, 0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.999, 0.5], [1.001, 1.1]
    assert any("another solution" in note for note in rpd.reactive_dispatch(net).notes)


def test_settings_far_from_the_present_ones_start_from_their_own_ratios():
    net = nets.grid([0])
    for stage in range(6):
        bus = pp.create_bus(net, nets.KV)
        plain.add_trafo(net, stage, bus, tap_min=-12, tap_max=12, tap_pos=12 if stage < 3 else -12)
        pp.create_load(net, bus, 1, 0.5)
    evaluator = plain.compiled(net)
    settings = np.append(1, -evaluator.present[1:])
    flows = evaluator.reference.solve_one(Points(settings=settings[None]))[1]
    ratios = 1.01 * (1 + 0.015 * settings[1:])
    assert flows.gap_pu[0] < 1e-7
    np.testing.assert_allclose(flows.vm[0, 1:], 1 / np.cumprod(ratios), rtol=0.03)
