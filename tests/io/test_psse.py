"""PSS/E files give the flow of an independent Y-bus solution, and their data reaches the net."""

import itertools

import numpy as np
import pandas as pd
import pytest

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points
from rpd.io.networks import read_network
from tests.io.psse_grid import KV, grid, order, raw, rawx, saved, solve, voltages

# Every pair of unit codes, and every revision; None is RAWX.
FORMS = [
    (revision, cw, cz, 1 + (cw + cz) % 2)
    for revision, (cw, cz) in zip(
        itertools.cycle([30, 31, 32, 33, 34, 35, None]), itertools.product((1, 2, 3), repeat=2)
    )
]


def notes(thing):
    return " ".join(thing.notes)


@pytest.mark.parametrize(("seed", "form"), list(enumerate(FORMS)))
def test_every_revision_and_unit_code_has_the_same_flow(tmp_path, seed, form):
    g, comma = grid(seed, zip_loads=seed == 3), (", ", "  ", ",")[seed % 3]
    text = raw(g, *form, comma=comma) if form[0] else rawx(g, *form[1:])
    assert voltages(rpd.power_flow(saved(tmp_path, text))) == pytest.approx(solve(g), abs=1e-8)


def test_every_tap_position_has_its_correction_and_the_same_magnetising_branch(tmp_path):
    g = grid()
    case = rpd.load_case(saved(tmp_path, raw(g, 35, 3, 2, 2)))
    case.net.trafo.loc[1, "rpd_control"] = 1.0
    evaluator = compile_case(case, engine="fast")
    taps = {(c.element, c.index): k for k, c in enumerate(evaluator.controls) if c.integer}
    windings = {("trafo", 0): 0, ("trafo", 3): 3, ("trafo3w", 0): 4}
    for position in range(-8, 9, 2):
        settings = np.array([[control.present for control in evaluator.controls]])
        for element, unit in windings.items():
            settings[0, taps[element]] = position
            g.units[unit].windings[unit == 4].ratio = 1 + position * 0.0125
        settings[0, taps["trafo", 1]] = position // 2
        g.units[1].windings[0].angle = position // 2 * 2.0
        flows = evaluator.fast.solve(Points(settings=settings))
        found = flows.voltage[0, evaluator.model.nodes_of(list(KV))]
        assert found == pytest.approx(list(solve(g).values()), abs=1e-7)


@pytest.mark.parametrize("status", [2, 3, 4])
def test_windings_out_of_service(tmp_path, status):
    g = grid()
    g.units[4].stat, g.units[1].stat = status, status % 2
    assert voltages(rpd.power_flow(saved(tmp_path, raw(g)))) == pytest.approx(solve(g), abs=1e-8)


def test_line_shunts_and_magnetising_go_out_with_their_branch(tmp_path):
    outages = ["impedance 20-30 circuit 1", "trafo3w 20-42-53 circuit 1"]
    table = rpd.screen_contingencies(saved(tmp_path, raw(grid())), outages=outages).outages
    without_line, without_unit = grid(), grid()
    without_line.lines[4].on, without_unit.units[4].stat = 0, 0
    for name, g in zip(outages, (without_line, without_unit), strict=True):
        row, vm = table.set_index("element").loc[name], np.abs(list(solve(g).values()))
        assert (row.min_vm_pu, row.max_vm_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-7)


def test_limits_ranges_and_bands_reach_the_net(tmp_path):
    case = rpd.load_case(saved(tmp_path, raw(grid(), 33, 2)))
    net = case.net
    assert net.f_hz == 50
    bus = net.bus.loc[20, ["name", "area", "area_name", "zone", "min_vm_pu", "max_vm_pu"]]
    assert bus.tolist() == ["BUS 20", 1, "NORTH", 7, 0.91, 1.09]
    assert net.line.circuit.tolist() == ["1", "B", "1", "1"]
    for table, rates in (("line", (120, 140)), ("impedance", (120, 140)), ("trafo3w", (110, 120))):
        assert net[table].loc[0, ["rate_b_percent", "rate_c_percent"]].tolist() == pytest.approx(
            rates
        )
    band = ["regulated_bus", "min_regulated_vm_pu", "max_regulated_vm_pu"]
    assert net.trafo.loc[0, band].tolist() == [41, 1.0, 1.02]
    assert net.trafo.regulated_bus[1:].isna().all()
    assert net.shunt.loc[1, band].tolist() == [75, 0.98, 1.02]
    assert (
        net.gen[["regulated_bus", "regulated_vm_pu", "regulation_share"]].values.tolist()
        == [[30, 1.01, 50]] * 2
    )
    stepped = {(c.element, c.index): c for c in case.controls if c.integer}
    assert list(stepped) == [("trafo", 0), ("trafo", 3), ("trafo3w", 0), ("shunt", 1)]
    tap, bank = stepped["trafo", 0], stepped["shunt", 1]
    assert [tap.physical_value(net, end) for end in (tap.low, tap.high)] == pytest.approx(
        [0.9, 1.1]
    )
    assert [bank.physical_value(net, step) for step in bank.positions] == [-4, 0, 3, 6]


def test_a_line_with_unequal_shunts_keeps_its_rating(tmp_path):
    g = grid()
    v, line = solve(g), g.lines[4]
    mva = [
        100 * abs(v[i] * ((v[i] - v[j]) / line.z + v[i] * (y + 0.5j * line.b)))
        for i, j, y in ((20, 30, line.yi), (30, 20, line.yj))
    ]
    branches = rpd.power_flow(saved(tmp_path, raw(g))).branches.set_index("element")
    assert branches.loading_percent["impedance"] == pytest.approx(max(mva) / 1.5)
    setup = 'format_version = 1\nnetwork = "grid.raw"\n'
    setup += "[[branches]]\nbetween = [[20, 30]]\nrating_mva = 5"
    violations = rpd.power_flow(saved(tmp_path, setup, "tight.toml")).violations
    assert violations.set_index("element").value["impedance"] == pytest.approx(20 * max(mva))


def small(tmp_path, revision=33, **more):
    """A swing bus that feeds bus 2 through a reactance of 0.1, with every default left out."""
    parts = {"bus": "1,,100,3\n2,,100", "generator": "1", "acline": "1,2,,,0.1"}
    lines = [f"0,100,{revision}", "", ""]
    for section in order(revision):
        lines += [*parts.get(section, "").splitlines(), *more.get(section, "").splitlines(), "0"]
    return saved(tmp_path, "\n".join(lines))


def test_defaults_quotes_comments_and_separators(tmp_path):
    buses = "3 'O'NEIL/A, B' 100 / it's bus 3\n\n@! note\n4,\"X 'Y\"\t,1.0D2,,,,,,,\n/ more\n5,Z/5"
    net = read_network(small(tmp_path, bus=buses, acline="2 -3 A 0 .1\n2,4,' 2',0,1e-1"))
    assert net.bus.name.tolist() == ["", "", "O'NEIL/A, B", "X 'Y", "Z"]
    assert net.line[["to_bus", "circuit", "x_ohm_per_km"]].values.tolist() == [
        [2, "1", 10], [3, "A", 10], [4, "2", 10],
    ]  # fmt: skip
    assert "no base voltage for bus 5" in " ".join(net.rpd_notes)


@pytest.mark.parametrize(
    ("record", "steps"),
    [
        ("0,1,1,1,0,,,7, 2,-5, 1,-3, 1,4, 1,10", [-13, -10, -5, 0, 4, 14]),
        ("1,1,1,1,0,,,99, 1,-5, 1,4, 1,10", [-5, -1, 0, 4, 5, 9, 10, 14]),
        ("0,1,1,1,0,,,-99, 1,2, 1,4, 0,9, 1,9", [0, 2, 6]),
        ("0,1,1,1,0,,,-7, 2,-5, 1,-5", [0, -5, -10, -15]),
    ],
)
def test_blocks_of_switched_shunts(tmp_path, record, steps):
    case = rpd.load_case(small(tmp_path, swshunt=f"2,1,{record}"))
    bank, binit = case.controls[-1], float(record.split(",")[7])
    assert [bank.physical_value(case.net, step) for step in bank.positions] == steps
    assert rpd.power_flow(case).buses.vm_pu[1] == pytest.approx(1 / (1 - 0.1 * binit / 100))


def test_a_continuous_shunt_is_an_svc(tmp_path):
    path = small(tmp_path, swshunt="2,2,0,1,1.05,1.05,0,,,0, 1,-10, 2,10")
    assert rpd.power_flow(path).buses.vm_pu[1] == pytest.approx(1.05)
    assert rpd.power_flow(path, q_limits=True).buses.vm_pu[1] == pytest.approx(1 / 0.98)


def test_a_continuous_shunt_that_is_stored_off_its_band_keeps_it_when_asked(tmp_path):
    more = {"bus": "3,,100,1,1,1,1,1.01,-1", "acline": "2,3,,,0.1"}
    path = small(tmp_path, swshunt="3,2,0,1,1.03,1.02,0,,,5, 1,40", **more)
    stored = rpd.power_flow(path)
    assert stored.buses.vm_pu[2] == pytest.approx(1.01)
    assert "stored outside its band" in notes(stored)
    assert rpd.power_flow(path, regulate="shunts").buses.vm_pu[2] == pytest.approx(1.02)


def test_modes_of_machines_and_generation_on_loads(tmp_path):
    middle = "1.02,0,100,0,1,0,0,1,1,100,50,0,1,1,,,,,,"
    machines = f"3,A,40,0,9,-9,{middle},2,0.8\n3,B,40,0,9,-9,{middle},3,-0.8"
    loads = "2,1,1,1,1,10,0,0,0,0,0,1,1,0,4,1,1\n2,2,1,1,1,10,0,0,0,0,0,1,1,0,7,1,0"
    more = {"bus": "3,,100,2", "acline": "2,3,,,0.1", "generator": machines, "load": loads}
    net = read_network(small(tmp_path, 34, **more))
    assert net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]].tolist() == pytest.approx([-30, 30])
    running = net.sgen[net.sgen.in_service]
    assert running[["p_mw", "q_mvar"]].to_numpy() == pytest.approx(np.array([[40, -30], [4, 1]]))


def test_ties_and_switching_devices(tmp_path):
    device = "2,{},@1,{},0,0,0,0,0,0,0,0,0,0,0,0,{}"
    more = {
        "bus": "3,,100\n4,,100\n5,,100\n6,,100\n7,,50",
        "acline": "2,3,Z,0,0.0001,0.2\n2,7,Z,0,0",
        "sysswd": "\n".join(
            device.format(*row) for row in ((4, "", 2), (5, 1e-4, 0), (6, 0.01, 1))
        ),
    }
    result = rpd.power_flow(small(tmp_path, 35, **more))
    assert result.net.switch.closed.tolist() == [True, True, False]
    high = 1 / (1 - 0.1 * 0.2)
    assert result.buses.vm_pu.tolist() == pytest.approx(
        [1, high, high, high, np.nan, high, high], nan_ok=True
    )


def test_a_two_terminal_dc_line_draws_what_its_bridges_need(tmp_path):
    line = "'DC',1,10,{},500\n1,2,20,15,0,{x},200\n2,2,18,18,0,{x},200"
    ideal = read_network(small(tmp_path, twotermdc=line.format(102 * 2, x=0))).ward
    assert ideal.ps_mw.tolist() == pytest.approx([204, -500 * 0.40472], rel=1e-4)
    assert (ideal.qs_mvar / ideal.ps_mw).tolist() == pytest.approx(np.tan(np.radians([20, -18])))
    real = read_network(small(tmp_path, twotermdc=line.format(-200, x=20))).ward
    assert real.ps_mw.tolist() == pytest.approx([201.6, -200])
    # The textbook's approximation: the power factor is the DC voltage over its no-load value.
    no_load = (500 + 2 * 3 / np.pi * 20 * 0.4) / np.cos(np.radians(18))
    assert real.qs_mvar[1] == pytest.approx(200 * np.tan(np.arccos(500 / no_load)), rel=0.02)


@pytest.mark.parametrize(("mode", "element"), [("1,-99,1.01", "dcline"), ("2,-99,1.0", "ward")])
def test_a_vsc_line_delivers_its_power_less_its_losses(tmp_path, mode, element):
    line = f"'V',1,10\n2,1,1,200,1.0,1000,0\n3,2,{mode},1000,0"
    more = {"bus": "3,,100", "acline": "1,3,,,0.1"}
    result = rpd.power_flow(small(tmp_path, vscdc=line, **more))
    ka = (np.sqrt(200**2 + 4 * 10 * 98) - 200) / 20
    assert result.generators.p_mw[0] == pytest.approx(2 + 10 * ka**2)
    assert len(result.net[element]) == 1


def test_facts_devices(tmp_path):
    statcom = rpd.power_flow(small(tmp_path, facts="'S',2,0,1,0,0,1.05,20"), q_limits=True)
    assert statcom.buses.vm_pu[1] == pytest.approx(1 + 0.1 * 0.2)
    series = "'F',1,2,1,30,0,1,0\n'Z',1,2,3,0,0,1,0,,,,,,,,,0,0.1\n'U',1,2,4"
    result = rpd.power_flow(small(tmp_path, facts=series))
    assert result.branches.p_from_mw.tolist() == pytest.approx([-15, -15])
    assert "FACTS device 'U' is left out" in notes(result)


def test_no_section_is_skipped_silently(tmp_path):
    more = {
        "area": "1,1,50",
        "msline": "1,2,'&1',1,3",
        "iatrans": "1,2,'A',5",
        "owner": "1,'US'",
        "gne": "'GN','MODEL',1,2,11,1,0\n0,1,2\n0,0,0,0,0,0,0,0,0,0\n0\n0",
        "indmach": "2,'1',1",
    }
    said = notes(rpd.load_case(small(tmp_path, 35, **more)))
    for words in ("area 1", "multi-section", "inter-area", "owner", "'GN'", "induction"):
        assert words in said


def test_an_emergency_rating_alone_holds_only_after_an_outage(tmp_path):
    lines = "1,2,L,0,0.1,0,0,0,5\n1,2,Z,0,0.1,0,0,0,5,0,0.001"
    path = small(tmp_path, acline=lines, load="2,1,1,1,1,50")
    assert rpd.power_flow(path).violations.empty
    after = rpd.screen_contingencies(path, outages=["line 0"], rating="C").violations
    assert after.value.tolist() == pytest.approx([500, 500], rel=0.01)
    assert sorted(after.circuit) == ["L", "Z"]


def test_a_missing_revision_is_told_from_the_data(tmp_path):
    for revision in (30, 33):
        text = raw(grid(), revision).replace(f", {revision}, 0, 0, 50.0", "", 1)
        assert f"revision {revision}" in notes(rpd.load_case(saved(tmp_path, text)))


def test_results_show_names_and_circuits_and_can_be_read_back(tmp_path):
    path = saved(tmp_path, raw(grid()))
    flow = rpd.power_flow(path)
    row = flow.to_dict()["branches"][1]
    assert (row["circuit"], row["from_bus_name"], row["to_bus_name"]) == ("B", "BUS 10", "BUS 20")
    assert flow.generators.circuit.tolist() == ["1", "G1", "G2"]
    assert "bus_name" not in flow.buses
    hosting = rpd.hosting_capacity(path, buses=[53])  # a result without a net
    assert hosting.buses.bus_name.tolist() == ["BUS 53"]
    assert not {"circuit", "from_bus_name"} & set(rpd.power_flow("ieee14").branches)

    settings = pd.DataFrame([{"control": "tap_ratio", "bus": 30, "to_bus": 64, "value": 1.0}])
    assert rpd.power_flow(path, settings=settings.assign(circuit="1")).net.trafo.tap_pos[2] == 0
    with pytest.raises(rpd.InputError, match="circuit 2"):
        rpd.power_flow(path, settings=settings.assign(circuit="2"))


def test_an_isolated_tertiary_and_a_regulated_bus_that_is_gone(tmp_path):
    g = grid()
    g.units[0].windings[0].cont = 999
    text = raw(g).replace("'BUS 53', 13.8, 1", "'BUS 53', 13.8, 4")
    result = rpd.power_flow(saved(tmp_path, text))
    g.units[4].stat = 3
    assert voltages(result) == pytest.approx(solve(g), abs=1e-8)
    assert "41-20 '1' is set to hold a voltage, but its CONT" in notes(result)


def test_revision_36_has_names_rating_sets_and_further_sections(tmp_path):
    more = {
        "bus": "3,,100",
        "load": "3,'1',1,1,1,30,0,0,0,0,0,1,1,0,0,0,0,'HOMES','THE TOWN'",
        "voltagedroop": "'D',1,0,10,-50,100,0.97,1.03,0.95,1.05",
        "swdratset": "'SET','BREAKERS',60,70,80,90",
        "sysswd": "2,3,'@1',0.0001,'SET',1,1,1,2,'CB'\n2,3,'@2',0.0001,'LOST',0",
        "swshunt": "3,'1',0,0,1,1.05,0.95,3,0,100,' ',8,'BANK',1,2,4",
        "loadtype": "'HOMES','TEXT'",
        "interface": "'CUT',1,1,500",
        "interfaceelement": "'CUT',1,1,2,0,'1',1,1,1.0",
    }
    result = rpd.power_flow(small(tmp_path, 36, **more))
    assert result.net.shunt[["q_mvar", "step", "max_step"]].values.tolist() == [[-4, 2, 2]]
    vm = result.buses.vm_pu[2]
    assert result.branches.loading_percent[1] == pytest.approx(abs(30 - 8j * vm**2) / vm / 0.6)
    for words in ("1 interface are not", "1 further rating", "lacks the rating set", "load type"):
        assert words in notes(result)


def test_a_comment_may_follow_a_record(tmp_path):
    more = {"bus": "3,'A @! B',100@! it's new", "load": "2,@1,,,,40,15 @! was 12\n2,'2'@! none"}
    net = read_network(small(tmp_path, **more))
    assert (net.bus.name[3], net.bus.vn_kv[3]) == ("A @! B", 100)
    assert net.load[["circuit", "q_mvar"]].values.tolist() == [["@1", 15], ["2", 0]]


def test_a_repeated_id_gets_a_warning(tmp_path):
    twice = dict.fromkeys(("load", "fixshunt", "generator"), "2,'A'\n2,'B'\n2,'A '")
    said = " ".join(rpd.power_flow(small(tmp_path, **twice)).warnings)
    for what in ("Load", "Fixed shunt", "Machine"):
        assert f"{what} 'A' at bus 2 is in the file more than once" in said


@pytest.mark.parametrize("tapped", range(3))
def test_a_correction_may_make_the_reactance_between_two_windings_negative(tmp_path, tapped):
    windings = ["1", "1.02", "0.98,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,17,1"]
    windings[tapped] = windings[tapped].split(",")[0] + ",0,0,0,0,0,-1,0,1.1,0.9,1.1,0.9,17,"
    windings[tapped] += str(int(tapped == 2))
    unit = "\n".join(["2,3,4", "0.002,0.10,100,0.002,0.24,100,0.002,0.12,100", *windings])
    more = {"bus": "3,,100\n4,,100", "load": "3,,,,,50,20\n4,,,,,10,5", "transformer": unit}
    path = small(tmp_path, impcor="1,-30,1.0,0,0.02,30,1.0", **more)
    v = voltages(rpd.power_flow(path))
    inner = np.array([v[2], v[3] / 1.02, v[4] / 0.98])
    legs = np.array([0.001 - 0.01j, 0.001 + 0.11j, 0.02 * (0.001 + 0.13j)])
    star = (inner / legs).sum() / (1 / legs).sum()
    assert (inner * ((star - inner) / legs).conj())[1:] == pytest.approx([0.5 + 0.2j, 0.1 + 0.05j])
    rows = rpd.screen_contingencies(path, outages=["branches", "trafo3w 2-3-4 winding 4"]).outages
    assert sorted(rows.cut_load_mw) == pytest.approx([10, 60, 60])
