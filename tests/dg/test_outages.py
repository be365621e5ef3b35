"""Hosting capacity after outages, against a bisection on plain `runpp`."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest

import rpd
from tests.dg.nets import feeder


def ring_with_a_spur():
    """Lines 0 to 3 are the ring 0-1-2-3, and line 4 leads from bus 2 to a large load at bus 4."""
    net = feeder((0, 1, 2, 3), ka=0.2)
    pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_lines_from_parameters(net, [3, 2], [0, 4], 1.0, 1.0, 0.8, 0.0, [0.3, 0.2])
    pp.create_load(net, 4, 3.0, 0.5)
    net.bus["zone"] = ["a", "a", "a", "a", "b"]
    return net


def bisected(net, bus, table=None, index=None):
    """The capacity with one line or switch out. It is infinite if that cuts the bus off."""
    net = deepcopy(net)
    if table:
        net[table].loc[index, "closed" if table == "switch" else "in_service"] = False
    unit, low, high = pp.create_sgen(net, bus, 0.0), 0.0, 32.0
    while high - low > 1e-2:
        net.sgen.loc[unit, "p_mw"] = middle = (low + high) / 2
        pp.runpp(net, numba=False)
        if np.isnan(net.res_bus.vm_pu[bus]):
            return np.inf
        fits = net.res_line.loading_percent.max() <= 100 and net.res_bus.vm_pu.max() <= 1.1
        low, high = (middle, high) if fits else (low, middle)
    return low


@pytest.mark.parametrize(("bus", "lines", "worst"), [(4, [4, 3], 3), (2, [4], 4)])
def test_what_an_outage_leaves_sets_the_capacity(bus, lines, worst):
    net = ring_with_a_spur()
    net.line.loc[4, "max_i_ka"] = 0.4
    result = rpd.hosting_capacity(net, buses=bus, outages=[f"line {k}" for k in lines], jobs=1)
    least = min(bisected(net, bus, "line", line) for line in lines)
    assert result.buses.p_mw[0] == pytest.approx(least, abs=1e-2)
    assert result.buses.outage[0] == f"line {worst}"
    assert not any("does not confirm" in note for note in result.notes)


def test_an_opened_coupler_gives_its_buses_capacities_of_their_own():
    net = feeder((0, 1), ka=0.3)
    pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 2, 1.0, 1.0, 0.8, 0.0, 0.2)
    pp.create_switch(net, 1, 2, "b")
    found = rpd.hosting_capacity(net, buses=[1, 2], outages="switch 0", verify=True, jobs=1)
    expected = [bisected(net, bus, "switch", 0) for bus in (1, 2)]
    assert found.buses.p_mw.tolist() == pytest.approx(expected, abs=1e-2)
    assert any("hold at all 2 capacities" in note for note in found.notes)


def test_the_options_of_every_study_with_outages(cli, tmp_path):
    net = ring_with_a_spur()
    net.line["rate_b_percent"] = 110.0
    pp.to_json(net, str(path := tmp_path / "net.json"))
    words = "dg", "hosting", path, "--buses", "1,2", "--outage", "lines", "--jobs", 1, "--json"
    spur = cli(*words, "--zone", "b", "--kv", 20, "--confirm", 2).json
    assert {bus["outage"] for bus in spur["buses"]} == {"line 4"}
    assert any("at the 2 smallest capacities" in note for note in spur["notes"])
    emergency = cli(*words, "--rating", "B").json
    net.line.max_i_ka *= 1.1
    stronger = rpd.hosting_capacity(net, buses=[1, 2], outages="lines", jobs=1).buses.p_mw
    assert [bus["p_mw"] for bus in emergency["buses"]] == pytest.approx(stronger.tolist(), rel=1e-4)


@pytest.mark.parametrize("option", [{"rating": "B"}, {"area": 1}, {"kv": 20}, {"confirm": 2}])
def test_options_on_outages_are_refused_without_them(option):
    with pytest.raises(rpd.InputError, match=r"concerns outages\. Add --outage"):
        rpd.hosting_capacity(feeder(), **option)
