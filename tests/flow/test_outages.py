"""Outages on the fast engine against a plain loop of runpp."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.outages import Topology
from rpd.flow.points import Points
from rpd.security.outage_list import resolve_outages
from tests.stability import nets


def compiled(case):
    return compile_case(rpd.load_case(case), controls=False)


def check(evaluator, outages=None, q_limits=False):
    """Returns the outages by name."""
    model, named = evaluator.model, resolve_outages(evaluator, outages)
    assert evaluator.mismatch is None
    points = Points(outages=[one.outage for one in named])
    flows = evaluator.fast.solve(points, q_limits=q_limits, retry=True)
    for one, ours in zip(named, flows.vm[:, model.bus_node], strict=True):
        net = nets.without(evaluator.case.net, one.element)
        if one.outage.new_slack is not None:
            net.gen.at[one.outage.new_slack, "slack"] = True
        if (theirs := nets.runpp(net, q_limits)) is None:
            assert np.isnan(ours).all()
            continue
        theirs = theirs[model.buses]
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6, err_msg=one.name)
        dark = theirs.index[theirs.isna()]
        assert one.outage.islanded == (len(dark) > 0 or one.outage.new_slack is not None)
        cut = [*net.load.p_mw[net.load.bus.isin(dark)], *net.xward.ps_mw[net.xward.bus.isin(dark)]]
        assert one.outage.cut_load_mw == pytest.approx(sum(cut))
    return {one.name: one.outage for one in named}


@pytest.mark.parametrize("q_limits", [False, True])
def test_n_minus_1_of_ieee14(q_limits):
    assert len(check(compiled("ieee14"), q_limits=q_limits)) == 20 + 4


@pytest.mark.parametrize("q_limits", [False, True])
def test_every_kind_of_element(q_limits):
    outages = check(compiled(nets.quirky()), q_limits=q_limits)
    islanding = {name for name, outage in outages.items() if outage.islanded}
    assert islanding == {"line 5", "line 6", "trafo3w 0"}
    assert outages["line 5"].cut_generation_mw == pytest.approx(6)
    assert {"impedance 0", "sgen 1", "gen 1"} < set(outages)
    assert "line 8" not in outages


def test_multiple_outages():
    listed = ["line 0+line 1", "gen 0+gen 1+sgen 1", "line 3+line 4", "line 5+gen 2"]
    outages = check(compiled(nets.quirky()), listed)
    assert [outage.islanded for outage in outages.values()] == [False, False, True, True]


@settings(max_examples=2)
@given(st.integers(0, 10_000), st.booleans())
def test_random_networks(seed, q_limits):
    check(compiled(nets.mesh(seed)), ["all", "line 1+line 7", "gen 0+line 8"], q_limits)


def test_a_generator_takes_over_from_a_lost_slack():
    outages = check(compiled(nets.quirky()), ["line 0+line 1+line 4+impedance 0"])
    assert [outage.new_slack for outage in outages.values()] == [0]
    evaluator = compiled(nets.quirky())
    points = Points(outages=[Topology(evaluator.model).outage([("ext_grid", 0)])])
    ours, theirs = (engine.solve(points) for engine in (evaluator.fast, evaluator.reference))
    assert ours.loss_mw == pytest.approx(theirs.loss_mw, abs=1e-6)


def test_generators_too_small_for_the_island_leave_it_dark():
    net = nets.quirky()
    net.gen.max_p_mw = 25.0
    outage = Topology(compiled(net).model).outage([("ext_grid", 0)])
    assert (outage.islanded, outage.new_slack) == (True, None)
    assert outage.cut_load_mw == pytest.approx(102)  # the ward's 1 MW too


def test_losing_one_of_two_slacks_is_no_island():
    net = nets.quirky()
    pp.create_ext_grid(net, 44)
    outages = check(compiled(net), ["ext_grid 0", "ext_grid 1", "line 5", "line 5+ext_grid 1"])
    assert [outage.islanded for outage in outages.values()] == [False, False, False, True]


def test_two_islands_with_a_slack_each():
    net = nets.grid([0, 1, 2, 3])
    pp.create_gen(net, 2, 5, slack=True)
    for a, b in [(0, 1), (2, 3), (2, 3)]:
        nets.line(net, a, b)
    pp.create_loads(net, [1, 3], [10, 20])
    outages = check(compiled(net))
    assert [outage.cut_load_mw for outage in outages.values()] == [10, 0, 0, 20, 10]
