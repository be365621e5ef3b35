"""SVCs and STATCOMs."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from tests.flow import plain, regulated
from tests.stability import nets

DEVICES = {
    "svc": lambda net, bus: pp.create_svc(net, bus, 100, -200, 1.01, 140),
    "fixed svc": lambda net, bus: pp.create_svc(net, bus, 100, -200, 1.01, 130, controllable=False),
    "ssc": lambda net, bus: pp.create_ssc(net, bus, 1, 15, 1.01),
    "fixed ssc": lambda net, bus: pp.create_ssc(net, bus, 1, 15, 1, 1.02, controllable=False),
}


@pytest.mark.parametrize("device", DEVICES)
def test_pandapowers_devices_run_on_the_fast_engine_and_agree_with_it(device):
    net = nets.mesh(2)
    pp.toolbox.create_continuous_bus_index(net)  # pandapower's fixed ssc needs that
    DEVICES[device](net, regulated.load_buses(net)[0])
    evaluator = plain.compiled(net)
    plain.assert_agrees(evaluator, plain.random_settings(evaluator, 2, reach=0.1))
    element = device.split()[-1]
    assert any(c.element == element for c in evaluator.controls) == ("fixed" not in device)
    result = rpd.power_flow(net)
    expected = -regulated.solved(net)[f"res_{element}"].q_mvar[0]
    assert result.generators.q_mvar.iloc[-1] == pytest.approx(expected, abs=1e-4)
    screened = rpd.screen_contingencies(net, confirm=2)
    assert screened.outages.min_eigenvalue.notna().any()
    assert not any("disagrees" in note for note in screened.notes)


@pytest.mark.parametrize("load_mvar", [120, -120])
@pytest.mark.parametrize("device", ["svc", "ssc", "gen as svc", "gen as statcom"])
def test_at_its_limit_an_svc_is_a_susceptance_and_a_statcom_a_current(device, load_mvar):
    net, limits = nets.two_bus(20, load_mvar), {"min_q_mvar": -50.0, "max_q_mvar": 50.0}
    if device == "svc":
        pp.create_svc(net, 1, 100, -200, 1.0, 140)  # 100 Mvar of reactor, and 50 of capacitor
    elif device == "ssc":
        pp.create_ssc(net, 1, 0, 15, 1.0, **limits)
    else:
        pp.create_gen(net, 1, 0, 1.0, **limits, compensator=device.split()[-1])
    assert "past a reactive limit" in " ".join(rpd.power_flow(net).notes)
    result = rpd.power_flow(net, q_limits=True)
    vm, exponent = result.buses.vm_pu[1], 2 if "svc" in device else 1
    assert (vm - 1) * load_mvar < -1
    expected = np.copysign(50, load_mvar) * vm**exponent
    assert result.generators.q_mvar[1] == pytest.approx(expected, abs=1e-4)
    assert "q_mvar" not in " ".join(result.violations.limit)
    regulated.assert_confirmed(result)


def test_a_generator_keeps_its_own_limit_when_the_svc_beside_it_goes_out():
    net = nets.two_bus(20, 120)
    pp.create_gen(net, 1, 0, 1.0, min_q_mvar=-30, max_q_mvar=30)
    pp.create_gen(net, 1, 0, 1.0, min_q_mvar=-50, max_q_mvar=50, compensator="svc")
    result = rpd.screen_contingencies(net, outages=["gen 1"], q_limits=True)
    expected = regulated.solved(nets.two_bus(20, 90)).res_bus.vm_pu[1]
    assert result.outages.min_vm_pu[0] == pytest.approx(expected, abs=1e-7)
