import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd import InputError
from tests.dg.nets import feeder, solved, within_limits


def is_the_edge(net, row, share=1e-4):
    at, beyond = ((row.bus, k * row.p_mw, k * row.q_mvar) for k in (1, 1 + share))
    return within_limits(net, at) and not within_limits(net, beyond)


def last(result):
    return next(result.buses[::-1].itertuples())


@settings(max_examples=4)
@given(st.floats(0.3, 3), st.floats(0.3, 3), st.floats(0.1, 2), st.sampled_from([1, 0.9, -0.9]))
def test_a_capacity_is_the_edge_of_what_runpp_allows(r, x, ka, power_factor):
    net = feeder((8, 2, 5), r=r, x=x, ka=ka)
    assert is_the_edge(net, last(rpd.hosting_capacity(net, buses=[5], power_factor=power_factor)))


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_mv_oberrhein():
    net = rpd.load_case(pn.mv_oberrhein()).net
    result = rpd.hosting_capacity(net, jobs=2)
    assert result.buses.bus.tolist() == net.bus.index.tolist()
    assert result.buses.limited_by.eq("slack").sum() == 2
    for cause in ("loading", "overvoltage"):
        assert is_the_edge(net, next(result.buses[result.buses.limited_by == cause].itertuples()))
    assert not any("does not confirm" in note for note in result.notes)


def two_buses(r, x, limits):
    """In per unit of 1 MVA, with no load and no rating."""
    return feeder((0, 1), r=400 * r, x=400 * x, ka=1e6, load=0, limits=limits)


def test_a_narrow_hump_of_the_voltage_is_not_stepped_over():
    r, x = 0.02, 0.1
    z2 = r * r + x * x
    v = np.sqrt(z2) / x - 1e-5  # just under the highest voltage that any power gives
    first = min(np.roots([z2, -2 * r * v * v, v**4 - v * v]))
    row = last(rpd.hosting_capacity(two_buses(r, x, (0.9, v))))
    assert (row.limited_by, row.element, row.index) == ("overvoltage", "bus", 1)
    assert row.p_mw == pytest.approx(first, rel=1e-4)
    assert last(rpd.hosting_capacity(two_buses(r, x, (0.9, v + 1e-4)))).limited_by == "undervoltage"


def test_the_nose_of_the_curve():
    r, x = 0.02, 0.1
    result = rpd.hosting_capacity(two_buses(r, x, (0.1, 1.5)))
    assert last(result).limited_by == "convergence"
    assert last(result).p_mw == pytest.approx(1 / (2 * (np.hypot(r, x) - r)), rel=1e-4)
    assert "edge of collapse" in result.warnings[-1]


def test_a_network_that_takes_any_power():
    net = two_buses(0.01, 0, (0.1, 1.5))
    net.line.x_ohm_per_km = 1e-9
    net.line.r_ohm_per_km = 1e-5
    assert last(rpd.hosting_capacity(net, max_mw=5))[2:5] == (5, 0, "max_mw")


def test_reactive_support_beats_any_fixed_power_factor():
    net = feeder(ka=0.5, limits=(0.9, 1.03))
    best = last(rpd.hosting_capacity(net, buses=[4], power_factor="optimal", min_power_factor=0.8))
    assert is_the_edge(net, best)
    assert -0.75 * best.p_mw - 1e-9 <= best.q_mvar < 0
    for factor in (1, -0.9, -0.8):
        fixed = last(rpd.hosting_capacity(net, buses=[4], power_factor=factor))
        assert fixed.p_mw <= best.p_mw * (1 + 1e-4)


def test_an_existing_violation_stops_only_the_units_that_worsen_it():
    net = feeder((0, 1, 2))
    net.bus.loc[2, "max_vm_pu"] = 0.95
    pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 3, 1.0, 1.0, 0.8, 0.0, 0.4)
    result = rpd.hosting_capacity(net)
    assert result.buses.limited_by.tolist() == ["slack", *["existing overvoltage"] * 2, "loading"]
    assert result.buses.p_mw[1:3].tolist() == [0, 0]
    assert not result.feasible
    assert "no bus can take any" in rpd.hosting_capacity(net, buses=[1, 2]).summary()
    assert "without new DG: 1 overvoltage" in result.summary()
    assert rpd.hosting_capacity(net, ignore=["existing"]).buses.p_mw.min() > 1


@pytest.mark.parametrize("ka", [0.1, 0.02])
def test_an_overload_that_the_unit_cures_holds_in_full_afterwards(ka):
    net = feeder((0, 1), ka=ka, load=4)
    net.load.q_mvar = 0.0
    row = last(rpd.hosting_capacity(net))
    assert (row.limited_by, row.p_mw > 4) == ("loading", True)
    assert is_the_edge(net, row)


def test_generators_at_their_reactive_limits():
    net = feeder(ka=9, limits=(0.9, 1.02))
    pp.create_gen(net, 3, 0.0, 1.0, min_q_mvar=-1, max_q_mvar=9)
    row = last(rpd.hosting_capacity(net, buses=[4], q_limits=True))
    highest = solved(net, (4, row.p_mw), enforce_q_lims=True).res_bus.vm_pu.max()
    assert highest == pytest.approx(1.02, abs=1e-5)


def test_engines_and_resuming_agree(tmp_path):
    net = feeder((0, 1, 2))
    pp.create_switch(net, 2, pp.create_bus(net, 20.0), "b")
    fast = rpd.hosting_capacity(net, verify=True, checkpoint=tmp_path, jobs=1)
    slow = rpd.hosting_capacity(net, engine="pandapower", jobs=1)
    assert slow.buses.p_mw[1:].tolist() == pytest.approx(fast.buses.p_mw[1:].tolist(), rel=1e-4)
    assert fast.buses.p_mw[2] == fast.buses.p_mw[3]
    assert "all 3 capacities" in fast.notes[-1]
    again = rpd.hosting_capacity(net, verify=True, checkpoint=tmp_path, resume=True)
    assert again.to_dict() == fast.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buses": [9]}, "no bus 9"),
        ({"buses": [0]}, "is a slack"),
        ({"buses": "1"}, "list of bus numbers"),
        ({"power_factor": 2}, "up to 1"),
        ({"max_mw": 0}, "above 0"),
        ({"ignore": ["exist"]}, "Did you mean 'existing'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        rpd.hosting_capacity(feeder(), **options)


def test_a_case_without_a_solution():
    with pytest.raises(rpd.NoSolutionError, match="does not converge"):
        rpd.hosting_capacity(feeder(load=500))
