"""A file's limits are checked at the right end and in the right unit, or counted in a note."""

import math

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import Limits
from rpd.flow.points import Points
from rpd.grid.ratings import with_rating
from rpd.security.outage_list import resolve_outages
from tests.io import cim as cims
from tests.io.psse_grid import saved
from tests.io.test_psse import small
from tests.io.test_ucte import SAMPLE

ROOT3 = math.sqrt(3)


def loading(flow, element, index=0):
    return flow.branches.set_index(["element", "index"]).loading_percent[element, index]


def said(result):
    return " ".join(result.warnings)


def three_windings(tmp_path, xfrrat=0, third="30,30,30", turns=1.0):
    unit = "1,2,3,'{}'\n0.002,0.1,100,0.001,0.2,100,0.004,0.25,100\n1,0,0,150,180\n{},0,0,100,130\n"
    units = "".join(unit.format(k, turns) + f"1,0,0,{third}\n" for k in "12")
    buses = "1,,220,3\n2,,110\n3,,20\n0\n2,,,,,115,10\n3,,,,,2,1\n0\n0\n1,,,,,,1.04\n0\n0"
    return saved(tmp_path, f"0,100,33,{xfrrat}\n\n\n{buses}\n{units}0\nQ\n")


@pytest.mark.parametrize("xfrrat", [0, 1])
def test_a_winding_is_rated_in_the_files_unit(tmp_path, xfrrat):
    flow = rpd.power_flow(three_windings(tmp_path, xfrrat, turns=1.05))
    row = flow.net.res_trafo3w.iloc[0]
    mva = ROOT3 * 110 * row.i_mv_ka if xfrrat else math.hypot(row.p_mv_mw, row.q_mv_mvar)
    assert loading(flow, "trafo3w") == pytest.approx(mva)


def test_a_two_winding_units_current_is_that_of_winding_one(tmp_path):
    path = small(tmp_path, bus="3,,20", load="3,,,,,40", transformer="2,3\n0,0.1\n1.1,0,0,50\n1")
    path.write_text(path.read_text().replace("0,100,33", "0,100,33,1"))
    flow = rpd.power_flow(path)
    assert loading(flow, "trafo") == pytest.approx(2 * ROOT3 * 100 * flow.net.res_trafo.i_hv_ka[0])


@pytest.mark.parametrize(("third", "bound"), [("30,30,30", None), ("2,2.1", 105), ("2", 100)])
@pytest.mark.parametrize("confirm", [0, 1])
def test_each_winding_has_its_own_emergency_rating(tmp_path, third, bound, confirm):
    path = three_windings(tmp_path, third=third)
    result = rpd.screen_contingencies(path, outages="trafo3w 0", rating="B", confirm=confirm)
    assert result.outages.max_loading_percent[0] == pytest.approx(math.hypot(115, 10))
    expected = [pytest.approx([50 * math.hypot(2, 1), bound])] if bound else []
    assert result.violations[["value", "bound"]].to_numpy().tolist() == expected


def test_a_secure_dispatch_relieves_the_winding_that_is_beyond_its_own_limit(tmp_path):
    case = rpd.load_case(three_windings(tmp_path, 1, third="2,2.15"))
    case.net.ext_grid["vm_pu"] = 1.0
    case.net.trafo3w["pfe_kw"] = 0.0
    evaluator = compile_case(with_rating(case.copy(), "B"))
    limits = Limits.of(evaluator.case, evaluator.model, post_outage=True)
    (outage,) = resolve_outages(evaluator, "trafo3w 0")
    assert len(limits.violations(evaluator.fast.solve(Points(outages=[outage.outage])))) == 1
    result = rpd.reactive_dispatch(case, outages="trafo3w 0", rating="B")
    result.net.trafo3w.at[0, "in_service"] = False
    pp.runpp(result.net, numba=False)
    assert result.feasible and ROOT3 * 20 * result.net.res_trafo3w.i_lv_ka[1] <= 2.15 + 1e-5


def tied(tmp_path, ties="2,3,,0,0,0,50,90", **more):
    lines = f"1,2,2,0.01,0.2\n{ties}"
    return small(tmp_path, bus="3,,100", load="3,,,,,60,20\n2,,,,,30", acline=lines, **more)


def test_a_tie_is_checked_in_every_state(tmp_path):
    flow = rpd.power_flow(tied(tmp_path))
    assert loading(flow, "switch") == pytest.approx(2 * math.hypot(60, 20) / flow.buses.vm_pu[2])
    unrated = rpd.power_flow(tied(tmp_path, "2,3,,0,0"))
    assert flow.buses.vm_pu.tolist() == pytest.approx(unrated.buses.vm_pu.tolist(), abs=1e-6)
    assert flow.loss_mw == pytest.approx(unrated.loss_mw, abs=1e-6)
    for rating, count in (("A", 1), ("B", 0)):
        after = rpd.screen_contingencies(tied(tmp_path), outages="line 0", rating=rating)
        assert list(after.violations.element).count("switch") == count
    opened = rpd.screen_contingencies(tied(tmp_path), outages="switch 0").outages.iloc[0]
    assert (opened.cut_load_mw, opened.violations, opened.confirmed) == (60, 0, True)
    # The result's net is a case again, and may be switched otherwise.
    pp.create_switch(flow.net, 2, 3, "b")
    assert "1 switching device are not checked" in said(rpd.power_flow(flow.net))


def test_a_dispatch_keeps_a_ties_rating(tmp_path):
    bank = "3,1,0,1,1.1,0.9,0,100,'',0,4,5"
    result = rpd.reactive_dispatch(tied(tmp_path, "2,3,,0,0,0,56", swshunt=bank))
    bus = result.net.res_bus.loc[3]
    assert result.feasible and math.hypot(bus.p_mw, bus.q_mvar) / bus.vm_pu <= 56 + 1e-4


def test_a_switch_with_an_undefined_current_is_counted(tmp_path):
    parallel = tied(tmp_path, "2,3,1,0,0,0,5\n2,3,2,0,0,0,5")
    assert "2 switching devices are not checked" in said(rpd.power_flow(parallel))
    after = rpd.screen_contingencies(parallel, outages="switch 0 + switch 1").outages.iloc[0]
    assert after.cut_load_mw == 60
    net = rpd.load_case(tied(tmp_path)).net
    pp.create_gens(net, [2, 3], 10)
    assert "1 switching device are not checked" in said(rpd.power_flow(net))


def test_the_switches_and_dc_lines_of_a_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 380)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 50, 0.03, 0.3, 10, 2)
    pp.create_line_from_parameters(net, 0, 3, 50, 0.03, 0.3, 10, 2)
    pp.create_switch(net, 1, 0, "l", in_ka=0.5)
    pp.create_switch(net, 1, 2, "b", in_ka=1)
    pp.create_load(net, 2, 600, 200)
    pp.create_dcline(net, 0, 3, 50, 1, 0, 1, 1, max_p_mw=40)
    flow = rpd.power_flow(net)
    pp.runpp(net, numba=False)
    assert flow.buses.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-5)
    ka = net.res_line.i_to_ka[0]
    assert loading(flow, "line") == pytest.approx(200 * ka, rel=1e-4)
    assert loading(flow, "switch", 1) == pytest.approx(100 * ka, rel=1e-4)
    assert "exceeded on dcline 0" in said(flow)


def test_ucte_rates_a_coupler_and_the_winding_at_node_one(tmp_path):
    text = SAMPLE.replace("0.0000 0.0000 0.000000", "0.0000 0.0000 0.000000     10")
    for tap in ("-9", " 9"):
        (tmp_path / "a.uct").write_text(text.replace("9  -2", f"9  {tap}"), "utf-8")
        flow = rpd.power_flow(tmp_path / "a.uct")
        assert loading(flow, "trafo") == pytest.approx(flow.net.res_trafo.i_hv_ka[0] / 0.004)
        amperes = 1e3 * math.hypot(3, 1) / ROOT3 / (110 * flow.buses.vm_pu[3])
        assert loading(flow, "switch") == pytest.approx(10 * amperes)


def test_cgmes_rates_each_terminal_and_each_kind_of_branch(tmp_path):
    cim = cims.small(3, node_breaker=True)
    cim.tap("Tap", "RatioTapChanger", "T-end1", 9, stepVoltageIncrement=2)
    cim.limit("T-1", 250)
    cim.equipment("EquivalentBranch", "Rest", "AB", r=9, x=90)
    cim.limit("Rest-2", 20, quantity="ApparentPowerLimit")
    cim.limit("AB-1", 1000)
    cim.limit("AB-2", 300)
    for name, fields in (("D", {}), ("E", {"ratedCurrent": 40})):
        cim.bus(name, 110)
        cim.equipment("Breaker", f"To{name}", ("C", name), {"open": False}, **fields)
        cim.load(f"At{name}", name, 8, 6)
    cim.limit("ToD-1", 25)
    flow = rpd.power_flow(cim.save(tmp_path))
    net, amperes = flow.net, 1e4 / ROOT3 / 110 / flow.buses.vm_pu[3]
    assert loading(flow, "trafo") == pytest.approx(net.res_trafo.i_hv_ka[0] / 0.0025)
    assert loading(flow, "line") == pytest.approx(net.res_line.i_to_ka[0] / 0.003)
    mva = np.hypot(net.res_impedance.p_to_mw, net.res_impedance.q_to_mvar)[0]
    assert loading(flow, "impedance") == pytest.approx(5 * mva)
    assert [loading(flow, "switch", k) for k in (0, 1)] == pytest.approx(
        [4 * amperes, 2.5 * amperes]
    )
    assert "Not checked" not in " ".join(flow.notes)


def test_cgmes_holds_each_end_to_its_own_temporary_limit(tmp_path):
    cim = cims.small()
    cim.line("Twin", "A", "B", bch=0)
    cim.limit("AB-1", 100)
    cim.limit("AB-1", 400, "tatl", 600)
    cim.limit("AB-2", 200)
    result = rpd.screen_contingencies(cim.save(tmp_path), outages="line 1", rating="B")
    cim.set("Twin-1", "SSH", connected=False)
    ka = rpd.power_flow(cim.save(tmp_path)).net.res_line.i_to_ka[0]
    broken = result.violations.query("element == 'line'")
    assert broken[["value", "bound"]].to_numpy().tolist() == [pytest.approx([ka / 0.002, 100])]


def test_cgmes_counts_every_limit_that_it_does_not_check(tmp_path):
    cim = cims.small()
    cim.limit("AB-1", 90, quantity="ActivePowerLimit")
    cim.limit("Town-1", 10)
    cim.limit("G-1", 10)
    cim.limit("AB-2", 10, "odd")
    cim.limit("T-1", 500, "tc")
    for seconds in (60, 600, 1200):
        cim.limit("T-2", 900, "tatl", seconds)
    flow = rpd.power_flow(cim.save(tmp_path))
    for words in ("1 limit on active power", "2 limits on what is no", "1 limit of an unknown"):
        assert words in said(flow)
    for words in ("1 limit for warnings or tripping", "1 limit for durations between"):
        assert words in " ".join(flow.notes)


def two_buses_and_a_spare(tmp_path, p_max=500, spare_mw=0):
    buses = [(1, 3, 0), (2, 1, 80), (3, 4, spare_mw)]
    rows = ";".join(f"{bus} {kind} {mw} 0 0 0 1 1 0 110 1 1.1 0.9" for bus, kind, mw in buses)
    (path := tmp_path / "spare.m").write_text(
        f"function mpc = spare\nmpc.baseMVA = 100;\nmpc.bus = [{rows}];\n"
        f"mpc.gen = [1 0 0 99 -99 1 100 1 {p_max} 0];\nmpc.branch = [1 2 0 0.1 0 200 0 0 0 0 1];\n"
    )
    return rpd.power_flow(path)


def test_load_at_an_isolated_bus_gets_a_warning(tmp_path):
    assert "its 12 MW of load are left out" in said(two_buses_and_a_spare(tmp_path, spare_mw=12))


def test_a_unit_beyond_its_active_limit_gets_a_warning(tmp_path):
    assert "at bus 1 (80 MW against 50)" in said(two_buses_and_a_spare(tmp_path, p_max=50))
    assert not said(two_buses_and_a_spare(tmp_path, p_max=80))
    assert not said(two_buses_and_a_spare(tmp_path, p_max=0))
