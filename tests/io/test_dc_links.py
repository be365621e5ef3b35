"""DC links balance, follow their targets and stop with a dark end, whatever their file."""

import math

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.io.converted.dc_grid import EARTH, Converter, DcLine, solve_dc_grid
from tests.io.cim import Cim
from tests.io.circuit import Circuit
from tests.io.test_psse import small

BRIDGES = "1,25,15,0,6,220,0.92,1.0,1.5,{},0.00625"
RAW_LINKS = {
    "twotermdc": f"'L',1,8,60,250\n3,{BRIDGES}\n2,{BRIDGES}".format(0.5, 0.5),
    "vscdc": "'L',1,8\n3,1,1,250,1.0,500\n2,2,2,60,1.0,500",
    "ntermdc": f"'L',2,2,1,1,2\n3,{BRIDGES},60\n2,{BRIDGES},250\n1,3\n2,2\n1,2,,,8".format(
        0.5, 0.5
    ),
    "facts": "'L',3,2,1,60,0,1,0",
}


def raw(tmp_path, section, link=None, feeder=1):
    """Bus 1 feeds a load at bus 2, and bus 3, from which the link goes to bus 2."""
    more = {"bus": "3,,100", "load": "2,,,,,90,10", "acline": f"1,3,,0.01,0.1,,,,,,,,,{feeder}"}
    return small(tmp_path, **more, **{section: RAW_LINKS[section] if link is None else link})


def model(first=None, second=None, kind="VsConverter", ohm=8):
    """The same in CGMES, with a link from C to B."""
    cim = Cim()
    for bus in "ABC":
        cim.bus(bus, 220)
    cim.machine("G", "A", 90, 224, priority=1)
    cim.line("AB", "A", "B")
    cim.line("AC", "A", "C")
    cim.load("Town", "B", 90, 10)
    first = {"p": 0, "q": 0, "pPccControl": "udc", "targetUdc": 250} | (first or {})
    second = {"p": 0, "q": 0, "pPccControl": "pPcc", "targetPpcc": -60} | (second or {})
    for name, bus, state in (("R", "C", first), ("I", "B", second)):
        cim.equipment(kind, name, bus, state, idleLoss=0.5, switchingLoss=0.001, resistiveLoss=2)
        dc_terminal(cim, name, name)
    cim.add("DCLineSegment", "Cable", resistance=ohm)
    for node in "RI":
        dc_terminal(cim, "Cable", node)
    return cim


def dc_terminal(cim, owner, node):
    cim.add("DCNode", f"dc{node}")
    cim.add("DCTerminal", f"{owner}-dc{node}", DCConductingEquipment=owner, DCNode=f"dc{node}")


def said(result):
    return " ".join(result.warnings)


def test_a_bipole_with_a_metallic_return_loses_what_ohms_law_says():
    held = [Converter(0, EARTH, "kv", 400), Converter(EARTH, 1, "kv", 400)]
    inverters = [Converter(2, 4, "ka", -1.0), Converter(4, 3, "ka", -0.4)]
    lines = [DcLine(0, 2, 5), DcLine(1, 3, 5), DcLine(4, EARTH, 10)]
    drawn = [state.drawn_mw for state in solve_dc_grid(held + inverters, lines)]
    assert drawn == pytest.approx([400, 160, -(400 - 5 - 6), -0.4 * (400 - 2 + 6)])
    too_much = [held[0], Converter(2, EARTH, "mw", -(400**2) / 4 / 5 - 1)]
    assert solve_dc_grid(too_much, lines[:1]) is None


@pytest.mark.parametrize("section", [*RAW_LINKS, "cgmes"])
def test_a_link_balances_and_stops_with_a_dark_end(tmp_path, section):
    if section == "cgmes":
        cim, feeder = model(), "line 1"
        running = rpd.load_case(cim.save(tmp_path))
        cim.set("AC-1", "SSH", connected=False)
        dark = rpd.power_flow(cim.save(tmp_path))
    else:
        running, feeder = rpd.load_case(raw(tmp_path, section)), "line 1-3"
        dark = rpd.power_flow(raw(tmp_path, section, feeder=0))
    flow = rpd.power_flow(running)
    assert flow.net.res_ext_grid.p_mw[0] == pytest.approx(90 + flow.loss_mw)
    assert 29 < flow.branches.p_from_mw[0] < 32
    assert dark.net.res_ext_grid.p_mw[0] == pytest.approx(90 + dark.loss_mw)
    assert dark.branches.p_from_mw[0] > 89.999 and "does not run" in said(dark)
    for confirm in (0, 1):
        row = rpd.screen_contingencies(running, outages=feeder, confirm=confirm).outages.iloc[0]
        assert row.loss_mw == pytest.approx(dark.loss_mw, abs=1e-6)
        assert (row.cut_load_mw, row.cut_generation_mw) == (0, 0)
        assert row.min_vm_pu == pytest.approx(dark.buses.vm_pu.min())


def test_each_link_is_one_outage_under_its_own_name(tmp_path):
    for path, name in ((raw(tmp_path, "ntermdc"), "L"), (model().save(tmp_path), "R - I")):
        outages = rpd.screen_contingencies(path, outages="dclines").outages
        assert outages.name.tolist() == [f"dcline {name}"]


def test_three_terminals_in_a_raw_file_share_one_dc_grid(tmp_path):
    converters = "\n".join(
        f"{bus},{BRIDGES.format(0.5)},{setting}"
        for bus, setting in ((1, 250), (2, -200), (3, -100))
    )
    link = f"'MT',3,3,2,2,1\n{converters}\n1,1\n2,2\n3,3\n1,2,,,10\n2,3,,,20"
    wards = rpd.load_case(raw(tmp_path, "ntermdc", link)).net.ward
    assert wards.ps_mw.tolist() == pytest.approx([250 * 0.3, -247 * 0.2, -245 * 0.1])


def test_a_rectifier_that_cannot_reach_its_voltage_gets_a_warning(tmp_path):
    assert "too low" not in said(rpd.power_flow(raw(tmp_path, "twotermdc")))
    weak = f"'L',1,8,60,280\n3,{BRIDGES}\n2,{BRIDGES}".format(1.0, 0.5)
    ka = (math.sqrt(280**2 + 4 * 8 * 60) - 280) / 16
    needed = (60 / ka + 3 / math.pi * 6 * ka) / (1.3505 * 220 * 0.92 * math.cos(math.radians(15)))
    assert f"of {needed:.3f} pu)" in said(rpd.power_flow(raw(tmp_path, "twotermdc", weak)))


def test_converters_follow_their_targets_and_not_their_start(tmp_path):
    targets = {"qPccControl": "reactivePcc", "targetQpcc": 25, "p": -5, "q": 3}
    factor = {"qPccControl": "powerFactorPcc", "targetPowerFactor": 0.8, "q": -1}
    cim = model(factor, targets)
    cim.add("SvPowerFlow", "old", "SV", Terminal="I-1", p=-20, q=0)
    flow = rpd.power_flow(cim.save(tmp_path))
    # The inverter gives (250 - 8 I) I - (0.5 + I + 2 I^2) = 60.
    ka = min(np.roots([-10, 249, -60.5]))
    drawn = 250 * ka + 0.5 + ka + 2 * ka**2
    circuit = Circuit(flow)
    circuit.line("A", "B")
    circuit.line("A", "C")
    circuit.supplies(B=30 + 35j, C=drawn * (1 - 0.75j))


def test_a_line_commutated_link_follows_its_current_and_draws_mvar(tmp_path):
    inverter = {"pPccControl": "dcCurrent", "targetIdc": 200, "operatingMode": "inverter"}
    cim = model({"pPccControl": "dcVoltage", "targetAlpha": 15}, inverter, "CsConverter")
    wards = rpd.load_case(cim.save(tmp_path)).net.ward
    loss = 0.5 + 0.2 + 2 * 0.2**2
    assert wards.ps_mw.tolist() == pytest.approx([50 + loss, -(250 - 1.6) * 0.2 + loss])
    assert wards.qs_mvar[0] == pytest.approx(wards.ps_mw[0] * math.tan(math.radians(15)))
    assert "has no Mvar" in said(rpd.power_flow(cim.save(tmp_path)))


@pytest.mark.parametrize(
    ("first", "words"),
    [
        ({"pPccControl": "pPcc", "targetPpcc": 0}, "No converter of their DC link is set to hold"),
        ({"targetUdc": 0}, "with idle losses only"),
        ({"p": 20}, "MW for 20"),
    ],
)
def test_a_link_with_doubtful_data_still_balances(tmp_path, first, words):
    flow = rpd.power_flow(model(first).save(tmp_path))
    assert 0.999 < flow.net.ward.ps_mw.sum() < 3 and words in said(flow)


@pytest.mark.parametrize("terminal", ["R-1", "Cable-dcR"])
def test_a_link_that_is_disconnected_carries_nothing(tmp_path, terminal):
    cim = model()
    cim.set(terminal, "SSH", connected=False)
    flow = rpd.power_flow(cim.save(tmp_path))
    assert flow.branches.p_from_mw[0] > 90 and "carry no active power" in said(flow)


def test_a_converters_rating_is_named_as_unchecked(tmp_path):
    cim = model(second={"qPccControl": "voltagePcc", "targetUpcc": 222})
    assert "converters" not in said(rpd.power_flow(cim.save(tmp_path)))
    cim.set("I", maxP=10)
    assert "are not checked: VsConverter 'I'" in said(rpd.power_flow(cim.save(tmp_path)))


def with_transformer(state):
    cim = model(second=state)
    cim.bus("V", 150)
    cim.transformer("T", ("B", 220, 1, 40), ("V", 150, 0, 0))
    cim.set("I-1", "TP", TopologicalNode="V")
    cim.set("I", PccTerminal="T-1")
    return cim


def test_targets_hold_at_the_pcc(tmp_path):
    held = with_transformer({"qPccControl": "voltagePcc", "targetUpcc": 226}).save(tmp_path)
    assert rpd.power_flow(held).buses.vm_pu[1] == pytest.approx(226 / 220)
    fixed = with_transformer({"qPccControl": "reactivePcc", "targetQpcc": -30}).save(tmp_path)
    at_pcc = rpd.power_flow(fixed).net.res_trafo.iloc[0]
    assert (at_pcc.p_hv_mw, at_pcc.q_hv_mvar) == pytest.approx((-60, -30), abs=0.2)


@pytest.mark.parametrize(("solved_kv", "held"), [((226, 240), 1), ((220, 226), 3), (None, 3)])
def test_without_a_pcc_the_voltage_is_held_where_sv_has_the_target(tmp_path, solved_kv, held):
    cim = model(second={"qPccControl": "voltagePcc", "targetUpcc": 226})
    cim.bus("V", 220)
    cim.line("Reactor", "B", "V", r=0, x=40, bch=0)
    cim.set("I-1", "TP", TopologicalNode="V")
    for bus, kv in zip("BV", solved_kv or (), strict=False):
        cim.add("SvVoltage", f"v{bus}", "SV", TopologicalNode=bus, v=kv, angle=0)
    flow = rpd.power_flow(cim.save(tmp_path))
    assert flow.buses.vm_pu[held] == pytest.approx(226 / 220)
    assert ("no PccTerminal" in said(flow)) == (solved_kv is None)


def test_a_converter_neither_grows_nor_shares_like_a_generator(tmp_path):
    cim = model(second={"qPccControl": "voltagePcc", "targetUpcc": 222})
    cim.machine("Other", "C", 10, 224)
    case = rpd.load_case(cim.save(tmp_path))
    (converter,) = case.net.gen.index[case.net.gen.name == "I"]
    shared = rpd.power_flow(case, slack="distributed")
    assert shared.net.res_gen.p_mw[converter] == pytest.approx(60)
    case.net.gen.loc[case.net.gen.name == "Other", "p_mw"] = 0.0
    by_slack, by_units = (rpd.loading_margin(case, pickup=p) for p in ("slack", "generators"))
    assert by_units.max_load_factor == pytest.approx(by_slack.max_load_factor)
    case.net.gen.at[converter, "p_mw"] = 70.0
    assert "delivers more power than it takes" in said(rpd.power_flow(case))
    case.net.gen.at[converter, "in_service"] = False
    assert not rpd.power_flow(case).net.ward.in_service.any()


def test_an_island_behind_a_link_is_fed_from_its_other_end(tmp_path):
    cim = model(second={"qPccControl": "voltagePcc", "targetUpcc": 222})
    for end in ("AB-1", "AB-2"):
        cim.set(end, "SSH", connected=False)
    flow = rpd.power_flow(cim.save(tmp_path))
    assert flow.net.res_ext_grid.p_mw[0] == pytest.approx(90 + flow.loss_mw)
    assert "slack of its island" in said(flow)
    row = rpd.screen_contingencies(cim.save(tmp_path), outages="line 1").outages.iloc[0]
    assert row.cut_load_mw == pytest.approx(90)


def test_a_written_file_keeps_a_stopped_link_as_it_was(tmp_path):
    rpd.power_flow(raw(tmp_path, "vscdc", feeder=0)).save(tmp_path / "out")
    assert RAW_LINKS["vscdc"] in (tmp_path / "out" / "network.raw").read_text()
    net = pp.from_json(str(tmp_path / "out" / "network.json"))
    assert not net.ward.in_service.any() and not net.gen.in_service.any()


@pytest.mark.parametrize("buses", [(2, 1), (1, 2)])
def test_pandapowers_own_converters_stop_with_a_dark_end(buses):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 30, 0.05, 0.3, 10, 0.6)
    pp.create_load(net, 1, 90, 10)
    without = rpd.power_flow(net)
    for bus, (mode, value) in zip(buses, (("vm_pu", 1), ("p_mw", 60)), strict=True):
        held = {"control_mode_dc": mode, "control_value_dc": value, "control_value_ac": 0}
        node = pp.create_bus_dc(net, 150)
        pp.create_vsc(net, bus, node, 0.1, 5, 0.15, control_mode_ac="q_mvar", **held)
    pp.create_line_dc_from_parameters(net, 0, 1, 100, 0.03, 1)
    flow = rpd.power_flow(net)
    assert flow.loss_mw == pytest.approx(without.loss_mw) and "vsc 0, vsc 1 stop" in said(flow)
