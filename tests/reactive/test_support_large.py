"""Reactive support by the methods for large networks, against a closed form and plain `runpp`."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.grid.copies import copy_net
from rpd.io.matpower.conversion import empty_net
from rpd.reactive.nlp.program import LARGE_NODES
from tests import reference
from tests.reactive.test_support import mvar_for

X_PU = 0.4
"""The reactance of each line, on a base of 100 MVA."""
LIGHT = 0.1, 0.04
"""Active and reactive load in per unit at most buses. One line alone holds their voltage."""
HEAVY = {7: (1.0, 0.4), 90: (0.8, 0.5), 150: (0.5, 0.1), 201: (0.6, 0.15)}
"""The other loads, by bus. With both lines, only the first two are below 0.95 pu."""


@pytest.fixture(scope="module")
def star():
    """A stiff source at bus 0 feeds each other bus over two lines, one with the same number."""
    net, ends = empty_net(), np.arange(1, LARGE_NODES + 2)
    net.sn_mva = 100.0
    source = pp.create_bus(net, 100, min_vm_pu=1.0, max_vm_pu=1.0)
    pp.create_buses(net, len(ends), 100, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, source, vm_pu=1.0)
    twice = np.tile(ends, 2)
    pp.create_lines_from_parameters(
        net, 0 * twice, twice, 1.0, 0.0, 100 * X_PU, 0.0, 20.0, index=1 + np.arange(len(twice))
    )
    p, q = np.transpose([HEAVY.get(bus, LIGHT) for bus in ends])
    pp.create_loads(net, ends, 100 * p, 100 * q)
    return net


def needed_mvar(lost):
    """By bus, the bank that holds 0.95 pu when each bus in `lost` may lose one of its lines."""
    needs = {b: mvar_for(0.95, *HEAVY[b], X_PU if b in lost else X_PU / 2) for b in HEAVY}
    return {bus: mvar for bus, mvar in needs.items() if mvar > 0}


def assert_keeps_voltages(plan, net, lost):
    net = plan.apply(copy_net(net))
    for line in [None, *lost]:
        net.line.in_service = net.line.index != line
        reference.runpp(net)
        assert net.res_bus.vm_pu.between(0.95 - 1e-6, 1.05 + 1e-6).all()


def built_mvar(plan):
    return dict(zip(plan.banks.bus, plan.banks.mvar, strict=True))


def test_the_intact_plan_meets_the_closed_form(star):
    plan = rpd.reactive_support(star)
    assert plan.feasible and plan.lower_bound_mvar is None
    assert built_mvar(plan) == pytest.approx(needed_mvar(lost=[]), rel=1e-3)
    assert_keeps_voltages(plan, star, lost=[])


@pytest.mark.parametrize("step_mvar", [None, 5.0])
def test_the_plan_with_outages_meets_the_closed_form(star, step_mvar):
    lost = [3, 150, 201]
    plan = rpd.reactive_support(star, outages=[f"line {k}" for k in lost], step_mvar=step_mvar)
    needs = needed_mvar(lost)
    if step_mvar:
        needs = {bus: step_mvar * np.ceil(mvar / step_mvar) for bus, mvar in needs.items()}
    assert plan.feasible and plan.secure and len(needs) == 4
    # The plan aims a little inside the limits after an outage.
    assert built_mvar(plan) == pytest.approx(needs, abs=0.1)
    assert_keeps_voltages(plan, star, lost)


def test_an_outage_whose_voltage_no_candidate_holds_is_given_up_alone(star):
    plan = rpd.reactive_support(star, outages=["line 150", "line 201"], candidates=[7, 90, 150])
    assert not plan.feasible and plan.keeps_the_rest and plan.unsecured == ["line 201"]
    assert built_mvar(plan) == pytest.approx(needed_mvar(lost=[150]), abs=0.1)
    assert_keeps_voltages(plan, star, lost=[150])
