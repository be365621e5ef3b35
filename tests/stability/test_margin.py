import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from tests.stability import nets


def nose(p_mw, q_mvar, x):
    """The largest factor on a load behind a reactance, from a source at 1 pu."""
    return 100 / (2 * x * (q_mvar + np.hypot(p_mw, q_mvar)))


@pytest.mark.parametrize(
    ("case", "free", "limited"),
    [("ieee14", 4.0603, 1.7780), ("ieee30", 2.9588, 1.5468), ("ieee57", 1.8921, 1.6168)],
)
def test_reference_load_factors(case, free, limited, cli):
    for flags, expected in (([], free), (["--q-limits"], limited)):
        answer = cli("margin", case, *flags, "--json").json
        assert answer["max_load_factor"] == pytest.approx(expected, abs=1e-4)
        assert answer["margin_mw"] == pytest.approx((expected - 1) * answer["load_mw"], rel=1e-3)


@settings(max_examples=5)
@given(st.floats(1, 100), st.floats(-0.3, 1), st.floats(0.01, 0.2), st.sampled_from([1, 100]))
def test_the_two_bus_nose_has_its_closed_form(p_mw, ratio, x, sn_mva):
    result = rpd.loading_margin(nets.two_bus(p_mw, ratio * p_mw, x, sn_mva))
    assert result.max_load_factor == pytest.approx(nose(p_mw, ratio * p_mw, x), rel=1e-7)
    curve = result.pv_curves[result.pv_curves.bus == 1]
    p = curve.load_factor * p_mw / 100 * x
    assert (
        (p**2 + (ratio * p + curve.vm_pu**2) ** 2) / curve.vm_pu**2
    ).to_numpy() == pytest.approx(1)
    assert set(curve.part) == {"upper", "lower"}


def test_the_two_bus_reactive_margin_has_its_closed_form():
    result = rpd.loading_margin(nets.two_bus(100, 30, 0.1), qv=1)
    assert result.reactive_margins.margin_mvar[0] == pytest.approx(100 * (1 / 0.4 - 0.1) - 30)
    v = result.qv_curves.vm_pu.to_numpy()
    expected = 30 + 100 * (v**2 - np.sqrt(v**2 - 0.01)) / 0.1
    assert result.qv_curves.q_mvar.to_numpy() == pytest.approx(expected, abs=1e-4)
    assert v.max() > 1.1


def test_the_first_low_voltage():
    factor = rpd.loading_margin(nets.two_bus()).min_vm_load_factor
    assert nets.runpp(nets.two_bus(100 * factor, 30 * factor))[1] == pytest.approx(0.9, abs=1e-3)


def test_a_limit_induced_collapse_has_its_closed_form():
    net = nets.two_bus(100, 0, 0.1)
    pp.create_gen(net, 1, 0, min_q_mvar=-100, max_q_mvar=600)
    result = rpd.loading_margin(net, q_limits=True)
    assert result.collapse == "limit-induced"
    assert result.max_load_factor == pytest.approx(np.sqrt(1 - 0.4**2) / 0.1)
    assert result.limit_events.event.tolist() == ["reaches max_q_mvar"]
    assert rpd.loading_margin(net).max_load_factor == pytest.approx(10)


def test_a_generator_that_starts_at_a_limit_leaves_it():
    net = nets.two_bus(100, 30, 0.1)
    pp.create_gens(net, [1, 1], 0, 0.9, min_q_mvar=[-5, -15], max_q_mvar=[10, 30])
    result = rpd.loading_margin(net, q_limits=True)
    events = ["starts at min_q_mvar", "holds its voltage again", "reaches max_q_mvar"]
    assert result.limit_events.event.tolist() == events
    assert result.limit_events.q_mvar.dropna().tolist() == [-20, 40]
    k = result.max_load_factor
    assert nose(100 * k, 30 * k - 40, 0.1) == pytest.approx(1)


def test_twin_generators_and_one_without_range():
    net = nets.grid([0, 1, 2, 3])
    for bus in (1, 2, 3):
        nets.line(net, 0, bus)
    pp.create_loads(net, [1, 2, 3], [100, 100, 10], [30, 30, 0])
    pp.create_gens(net, [1, 2, 3], 0, min_q_mvar=[0, 0, 5], max_q_mvar=[60, 60, 5])
    result = rpd.loading_margin(net, q_limits=True)
    assert sorted(result.limit_events.bus) == [1, 2, 3]
    k = result.max_load_factor
    assert nose(100 * k, 30 * k - 60, 0.1) == pytest.approx(1)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.booleans())
def test_pandapower_solves_just_below_the_collapse_and_not_above(seed, q_limits):
    net = nets.mesh(seed)
    result = rpd.loading_margin(net, q_limits=q_limits)
    factor = result.max_load_factor
    assert nets.runpp(nets.scaled(net, 0.999 * factor), q_limits, max_iteration=30) is not None
    if result.collapse == "nose":
        assert nets.runpp(nets.scaled(net, 1.001 * factor), q_limits, max_iteration=30) is None


def test_pv_curves_are_power_flows_with_voltage_dependent_load_too():
    net = nets.quirky()
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 40.0, 50.0
    curves = rpd.loading_margin(net).pv_curves
    point = curves[curves.load_factor == curves.load_factor[8]]
    vm = rpd.power_flow(nets.scaled(net, curves.load_factor[8])).buses.set_index("bus").vm_pu
    assert point.vm_pu.to_numpy() == pytest.approx(vm[point.bus].to_numpy(), abs=1e-6)


def test_directions_of_growth():
    net = nets.grid([0, 1, 2])
    nets.line(net, 0, 1, 0.1)
    nets.line(net, 0, 2, 0.2)
    pp.create_loads(net, [1, 2], 100, 0)
    assert rpd.loading_margin(net).critical_bus == 2
    assert rpd.loading_margin(net, grow_at=1).margin_mw == pytest.approx(400)
    table = pd.DataFrame({"bus": [2], "p_mw": [10]})
    assert rpd.loading_margin(net, direction=table).max_load_factor == pytest.approx(16)
    pp.create_sgen(net, 2, 20)
    assert rpd.loading_margin(net).max_load_factor == pytest.approx(250 / 80)
    assert rpd.loading_margin(net, pickup="slack").max_load_factor == pytest.approx(2.7)


def test_an_overloaded_network_is_told_what_it_can_carry(cli, tmp_path):
    pp.to_json(nets.two_bus(800, 0), tmp_path / "heavy.json")
    outcome = cli("margin", tmp_path / "heavy.json", "--json", "--out", tmp_path / "out")
    assert outcome.status == 3
    assert outcome.json["max_load_factor"] == pytest.approx(500 / 800)


def test_an_impedance_never_collapses():
    net = nets.two_bus()
    net.load.const_z_p_percent = net.load.const_z_q_percent = 100.0
    assert rpd.loading_margin(net).collapse == "none"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grow_at": [99]}, "no energised bus 99"),
        ({"grow_at": [7]}, "nothing grows"),
        ({"grow_at": "14"}, "Give bus numbers"),
        ({"qv": 2}, "Add --q-limits"),
        ({"pickup": "slak"}, "Did you mean 'slack'"),
        ({"direction": pd.DataFrame({"bus": [14, 77], "p_mw": 1})}, "row 1: .* bus 77"),
        ({"direction": "a.csv", "grow_at": 14}, "Give one of them"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.loading_margin("ieee14", **options)


def test_buses_are_listed_as_in_other_commands(cli):
    words = ("--grow-at", "9-10", "--grow-at", 14, "--qv", "13,14", "--json")
    inputs = cli("margin", "ieee14", *words).json["inputs"]
    assert (inputs["grow_at"], inputs["qv"]) == ([9, 10, 14], [13, 14])
