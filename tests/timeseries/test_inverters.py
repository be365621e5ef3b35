import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points
from rpd.grid.scaling import Scaling
from tests.timeseries.nets import feeder, solved, table


def standard_mvar(vm):
    return np.interp(vm, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])


def standard_mw(vm):
    return np.interp(vm, [1.06, 1.1], [1, 0])


def sunny(mw=12.0):
    net = feeder()
    net.sgen.loc[0, "p_mw"] = mw
    return net


@pytest.mark.parametrize(
    ("curves", "law"),
    [
        ({"volt_var": "ieee1547"}, lambda vm: 1 + 1j * standard_mvar(vm)),
        ({"volt_watt": "ieee1547"}, lambda vm: standard_mw(vm) + 0j),
        ({"cos_phi": "ieee1547"}, lambda vm: 1 - 0.44j),
        ({"cos_phi": "0.5:1,1.5:-0.8"}, lambda vm: 1 - 1j * np.tan(np.arccos(0.9))),
        # So steep that Newton's method alone would swing between its ends.
        (
            {"volt_var": [(1.06, 0), (1.061, -0.5)]},
            lambda vm: 1 + 1j * np.interp(vm, [1.06, 1.061], [0, -0.5]),
        ),
    ],
)
def test_a_unit_stands_where_a_root_finder_on_runpp_puts_it(curves, law):
    net = feeder()
    case = rpd.load_case(net, dg=[rpd.DG(bus=4, p_mw=10, **curves)])
    result, unit = rpd.power_flow(case), pp.create_sgen(net, 4, 10)
    vm = result.buses.vm_pu[4]

    def gap(vm):
        net.sgen.loc[unit, ["p_mw", "q_mvar"]] = 10 * law(vm).real, 10 * law(vm).imag
        return solved(net).res_bus.vm_pu[4] - vm

    assert vm == pytest.approx(brentq(gap, vm - 1e-4, vm + 1e-4, xtol=1e-9), abs=1e-7)
    fed = result.net.res_sgen.loc[unit]
    assert complex(fed.p_mw, fed.q_mvar) == pytest.approx(10 * law(vm), abs=1e-4)


@pytest.fixture(scope="module")
def crowded():
    net = sunny()
    pp.create_sgens(net, [4, 2, 5], [3.0, 6.0, 15.0])
    net.sgen["volt_var"] = [
        "ieee1547",
        "1.03:0.3,1.035:-0.5",
        None,
        "1.0:0.5,1.01:-0.5",
        "ieee1547",
    ]
    net.sgen["volt_watt"] = ["ieee1547", None, "1.04:1,1.045:0", "1.02:1,1.03:0.3", None]
    return compile_case(rpd.load_case(net), controls=False)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_units_that_pull_at_each_other_all_end_on_their_curves(crowded, seed):
    model, rng = crowded.model, np.random.default_rng(seed)
    elements = tuple(model.powers.index)
    factors = rng.uniform(0, 1.2, (40, len(elements)))
    flows = crowded.fast.solve(Points(scaling=Scaling(elements, factors)))
    assert flows.converged.all()
    # Each node sends into the network what its loads and its units on their curves leave.
    power = np.zeros(flows.voltage.shape, complex)
    for k, (element, index) in enumerate(elements):
        node, own = model.powers.node.iloc[k], model.powers.own.iloc[k]
        power[:, node] += flows.fed[:, index] if element == "sgen" else -own * factors[:, k]
    current = np.zeros_like(power)
    for (a, b), (ff, ft, tf, tt) in zip(model.ends, model.stamps, strict=True):
        current[:, a] += ff * flows.voltage[:, a] + ft * flows.voltage[:, b]
        current[:, b] += tf * flows.voltage[:, a] + tt * flows.voltage[:, b]
    sent = flows.voltage * current.conj() * model.base_mva
    assert np.abs(sent - power)[:, model.bus_node[1:]].max() < 1e-6
    vm, offered = flows.vm[:, model.bus_node[4]], 12 * factors[:, elements.index(("sgen", 0))]
    expected = np.minimum(offered, 12 * standard_mw(vm)) + 12j * standard_mvar(vm)
    assert flows.fed[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(("least_mw", "at_end"), [(np.nan, 0), (0.1, 0.1), (0.5, 0.2), (-1, 0)])
def test_volt_watt_ends_at_the_least_output_or_a_fifth(least_mw, at_end):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0, vm_pu=1.08)
    pp.create_line_from_parameters(net, 0, 1, 1, 1e-4, 1e-3, 0, 1)
    pp.create_sgen(net, 1, 1, min_p_mw=least_mw)
    fed = rpd.power_flow(net, volt_watt="ieee1547").net.res_sgen.p_mw[0]
    assert fed == pytest.approx((1 + at_end) / 2, abs=1e-4)


def test_a_time_series_counts_what_volt_watt_holds_back():
    profiles = table(12)
    result = rpd.time_series(sunny(20), profiles, volt_watt="ieee1547", buses=[4])
    offered = 20 * profiles.solar.to_numpy()
    withheld = (offered - 20 * standard_mw(result.steps.vm_pu_4.to_numpy())).clip(0)
    assert result.withheld_mwh == pytest.approx(2 * withheld.sum(), rel=1e-3) and withheld.any()
    assert "Inverters follow their curves: volt_watt at 2 sgens." in result.notes
    assert result.worst.error_pu.max() < 1e-7


def test_an_outage_takes_a_units_curve_with_it_and_a_dispatch_says_it_follows_none():
    net = sunny()
    net.sgen["volt_var"] = "ieee1547"
    after = rpd.screen_contingencies(net, outages="sgen 0").outages.iloc[0]
    assert any("not their curves" in note for note in compile_case(rpd.load_case(net)).case.notes)
    net.sgen.loc[0, "in_service"] = False
    assert after.min_vm_pu == pytest.approx(rpd.power_flow(net).buses.vm_pu.min(), abs=1e-7)
