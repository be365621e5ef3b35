"""Whatever a net states is followed, or named in a note."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.errors import InputError
from tests.stability import nets

CURVE = {"p_mw": [0, 20, 40.0], "q_min_mvar": [-30, -25, -5], "q_max_mvar": [30, 25, 5]}


def with_curve(element, style="straightLineYValues", **unit):
    """A unit whose reactive power is wanted in full, and whose curve narrows with its output."""
    net = nets.grid([0, 1])
    nets.line(net, 0, 1, 0.1, 0.03)
    pp.create_load(net, 1, 60, 45)
    getattr(pp, f"create_{element}")(net, 1, **{"p_mw": 30.0} | unit)
    net[element]["reactive_capability_curve"], net[element]["curve_style"] = True, style
    net[element]["id_q_capability_characteristic"] = 0
    net[element]["rpd_control"] = True
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **CURVE})
    return net


def supplied(net, element):
    return net[f"res_{element}"].q_mvar[0]


@pytest.mark.parametrize("element", ["gen", "sgen"])
@pytest.mark.parametrize(
    ("unit", "most"),
    [({}, 15), ({"scaling": 0.5}, 26.25), ({"style": "constantYValue"}, 25)],
)
def test_a_dispatch_keeps_to_the_curve_at_the_units_output(element, unit, most):
    result = rpd.reactive_dispatch(with_curve(element, **unit))
    assert result.feasible
    assert supplied(result.net, element) == pytest.approx(most, abs=1e-3)


@pytest.mark.parametrize(("element", "column"), [("gen", "gen"), ("sgen", "dg")])
def test_a_schedule_keeps_to_the_curve_at_each_step(element, column):
    net, factors = with_curve(element), [0, 1, 4 / 3]
    result = rpd.reactive_schedule(net, pd.DataFrame({"hour": [0, 1, 2], column: factors}))
    assert result.feasible
    for step, (factor, most) in enumerate(zip(factors, [30, 15, 5], strict=True)):
        solved = result.apply(with_curve(element, p_mw=30 * factor), step)
        nets.runpp(solved)
        assert supplied(solved, element) == pytest.approx(most, abs=1e-3)


@pytest.mark.parametrize("engine", ["fast", "pandapower"])
@pytest.mark.parametrize(("element", "column"), [("gen", "gen"), ("sgen", "dg")])
def test_a_scenario_keeps_to_the_curve(element, column, engine):
    net = with_curve(element, **({"q_mvar": 15.0} if element == "sgen" else {}))
    table = pd.DataFrame({column: [4 / 3, 4 / 3]})
    result = rpd.scenario_risk(net, scenarios=table, q_limits=True, engine=engine)
    same = nets.without(net, f"{element} 0")
    pp.create_sgen(same, 1, 40, 5)
    assert result.buses.mean_vm_pu[1] == pytest.approx(nets.runpp(same)[1])


def test_curves_that_are_not_followed_are_named():
    net = with_curve("sgen", q_mvar=20.0, max_q_mvar=3.0)
    net.sgen["rpd_control"] = False
    notes = " ".join(rpd.scenario_risk(net, samples=8).notes)
    assert "sgen 0 is set beyond its limits or its capability curve" in notes
    assert "sgen 0 is scaled with its output" in notes
    assert "curves of sgen 0 hold in place of their narrower" in notes
    notes = " ".join(rpd.loading_margin(with_curve("gen"), q_limits=True).notes)
    assert "They do not narrow as the output grows" in notes


def test_a_gap_in_a_curve_is_refused():
    net = with_curve("gen")
    net.q_capability_curve_table.loc[1, "q_max_mvar"] = np.nan
    with pytest.raises(InputError, match=r"gen 0: a row of curve 0 .* lacks a finite number"):
        rpd.power_flow(net)


def test_a_generators_own_voltage_range_holds():
    net = nets.two_bus()
    net.line.r_ohm_per_km = 3.0
    pp.create_gen(net, 1, 10, 1.04, min_vm_pu=0.97, max_vm_pu=1.03)
    assert rpd.power_flow(net).violations.bound.tolist() == [1.03]
    result = rpd.reactive_dispatch(net, bound=True)
    assert result.net.res_bus.vm_pu[1] == pytest.approx(1.03, abs=1e-5)
    assert result.gap_percent < 0.1
    assert "The own voltage range of gen 0 narrows its bus's limits." in result.notes

    net.gen[["min_vm_pu", "max_vm_pu"]] = [[1.12, 1.15]]
    assert any("range of gen 0 is not used" in note for note in rpd.power_flow(net).notes)


def test_wishes_about_controls_that_are_not_met_are_named():
    net = nets.two_bus()
    pp.create_gen(net, 1, 5, controllable=False)
    pp.create_gen(net, 1, 5, rpd_control=False)
    pp.create_sgen(net, 1, 5, controllable=True)
    net.load["rpd_control"] = True
    pp.create_switch(net, 0, 0, "l", in_ka=0.1)
    notes = " ".join(rpd.reactive_dispatch(net, method="nlp").notes)
    assert "'controllable' is false for ext_grid 0, gen 0, but" in notes
    assert "'controllable' is true for sgen 0, but" in notes
    assert "rpd_control has no effect on load 0" in notes
    assert "gen 1 moves although rpd_control is false" in notes
    assert "that of line 0 is the switch's" in notes


def test_feasible_settings_are_never_said_to_be_out_of_reach():
    """The unit's reactive power is beyond its range, which `verify` lets it keep."""
    net = with_curve("sgen", q_mvar=45.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1, 0.9], [1, 1.1]
    result = rpd.verify(net, claim=rpd.power_flow(net).loss_mw)
    assert result.feasible and not result.claim_below_bound
