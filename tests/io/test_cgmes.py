"""What a CGMES model becomes."""

import cmath
import math
from itertools import product

import pandapower as pp
import pytest

import rpd
from rpd.grid.bands import BAND_COLUMNS
from tests.io.cim import small, with_border
from tests.io.circuit import Circuit

LEG = (0.8 + 30j) / 2  # of the small model's transformer
FORMS = [(2, False), (3, True)]


def circuit_of_small(flow, siemens=0):
    circuit = Circuit(flow)
    circuit.line("A", "B")
    circuit.transformer(("B", 1, LEG), ("C", 115 / 225, LEG), siemens=siemens)
    return circuit


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("form", FORMS)
def test_a_model_keeps_its_physics_and_names(tmp_path, form, capfd, caplog):
    cim = with_border(small(*form))
    if cim.node_breaker:
        cim.set("BX", ConductingEquipment_BaseVoltage="kv230")
    cim.set("T-end1", b=-2e-5, g=3e-6)
    cim.line("Capacitor", "A", "B", r=0, x=-200, bch=0)
    cim.equipment("EquivalentBranch", "Rest", "AB", r=9, x=90)
    bank = {"maximumSections": 4, "nomU": 100, "bPerSection": 5e-4, "gPerSection": 1e-6}
    cim.equipment("LinearShuntCompensator", "Bank", "C", {"sections": 3}, **bank)
    cim.equipment("EquivalentShunt", "Cables", "B", g=1e-6, b=2e-4)
    cim.equipment("AsynchronousMachine", "Pump", "C", {"p": 5, "q": 2})
    flow = rpd.power_flow(cim.save(tmp_path))
    circuit = circuit_of_small(flow, siemens=3e-6 - 2e-5j)
    circuit.line("B", "X")
    circuit.line("A", "B", -200j, 0)
    circuit.line("A", "B", 9 + 90j, 0)
    circuit.shunt("B", 1e-6 + 2e-4j)
    circuit.shunt("C", 3 * (1e-6 + 5e-4j))
    circuit.supplies(B=0, C=85 + 32j, X=20 + 5j)
    assert abs(circuit.kv["A"]) == pytest.approx(226)
    bus = flow.net.bus.set_index("name")
    assert list(bus.index) == ["A", "B", "C", "X"]
    assert bus.loc["C", ["area", "zone", "substation"]].tolist() == ["Land", "Süd", "Works"]
    assert bus.loc["C", ["min_vm_pu", "max_vm_pu"]].tolist() == [0.95, 1.1]
    slack = rpd.load_case(tmp_path / "model.zip").net.ext_grid.iloc[0]
    assert slack[["name", "scheduled_p_mw", "max_p_mw", "max_q_mvar"]].tolist() == [
        "G",
        80,
        400,
        200,
    ]
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def turned(degrees):
    return cmath.rect(1, math.radians(degrees))


BOOST = 1 + 0.06 * turned(60)
GROWTH = (math.sin(math.atan(0.03)) / math.sin(math.atan(0.04))) ** 2
TAPS = [
    ("RatioTapChanger", {"stepVoltageIncrement": 2}, 1.06, 30),
    ("PhaseTapChangerLinear", {"stepPhaseShiftIncrement": 2}, turned(6), 30),
    (
        "PhaseTapChangerAsymmetrical",
        {"voltageStepIncrement": 2, "windingConnectionAngle": 60},
        BOOST,
        30,
    ),
    (
        "PhaseTapChangerSymmetrical",
        {"voltageStepIncrement": 2, "xMin": 30, "xMax": 40},
        (1 + 0.03j) / (1 - 0.03j),
        30 + 10 * GROWTH,
    ),
    ("PhaseTapChangerTabular", {"PhaseTapChangerTable": "Angles"}, 1.03 * turned(-9), 30 * 1.15),
    ("RatioTapChanger", {"RatioTapChangerTable": "Ratios"}, 1.03, 30 * 1.15),
]


def add_tap(cim, kind, end, fields):
    for table in {"PhaseTapChangerTable", "RatioTapChangerTable"} & set(fields):
        cim.add(table, fields[table])
        for step in range(1, 10):
            point = {"step": step, "ratio": 1 + (step - 5) / 100, "x": 5 * (step - 5)}
            point = {f"TapChangerTablePoint_{key}": value for key, value in point.items()}
            angle = {"angle": 3 * (5 - step)} if table.startswith("Phase") else {}
            cim.add(f"{table}Point", f"{fields[table]}{step}", **fields, **point, **angle)
    cim.tap(f"{kind}-{end}", kind, end, 8, **fields)


def test_every_kind_of_tap_changer(tmp_path):
    cim, windings = small(), []
    for end, (kind, fields, ratio, x) in product((1, 2), TAPS):
        bus = f"Bus{len(windings)}"
        cim.bus(bus, 220)
        cim.load(f"At{bus}", bus, 8, 3)
        cim.transformer(f"To{bus}", ("B", 225, 0.8, 30), (bus, 225, 0, 0))
        add_tap(cim, kind, f"To{bus}-end{end}", fields)
        turns, leg = (ratio, 1) if end == 1 else (1, ratio), (0.8 + 1j * x) / 2
        windings.append([("B", turns[0], leg), (bus, turns[1], leg)])
    case = rpd.load_case(cim.save(tmp_path))
    circuit = circuit_of_small(rpd.power_flow(case))
    for pair in windings:
        circuit.transformer(*pair)
    circuit.supplies(B=0, **{low[0]: 8 + 3j for _, low in windings})
    taps = [(c.low, c.high, c.present) for c in case.controls if c.quantity == "tap_pos"]
    assert taps == [(1, 9, 8)] * 4  # phase shifters are not controls


def test_three_windings_with_two_tap_changers(tmp_path):
    cim, stars = small(), []
    cim.bus("D", 20)
    cim.load("Mill", "D", 10, 3)
    ends = [("B", 220, 0.5, 40), ("C", 112, 0.1, -0.5), ("D", 21, 0.004, 0.3)]
    for name, tapped in {"U": (1, 2), "V": (2, 3), "W": (3, 1)}.items():
        cim.transformer(name, *ends)
        add_tap(cim, TAPS[5][0], f"{name}-end{tapped[0]}", TAPS[5][1])
        add_tap(cim, TAPS[2][0], f"{name}-end{tapped[1]}", TAPS[2][1])
        cim.limit(f"{name}-3", 1000)
        ratios, growth = dict(zip(tapped, (1.03, BOOST), strict=True)), {tapped[0]: 1.15}
        star = [
            (bus, kv * ratios.get(k, 1), complex(r, x * growth.get(k, 1)) / kv**2)
            for k, (bus, kv, r, x) in enumerate(ends, 1)
        ]
        stars.append(star)
    flow = rpd.power_flow(cim.save(tmp_path))
    circuit = circuit_of_small(flow)
    for star in stars:
        circuit.transformer(*star)
    circuit.supplies(B=0, C=80 + 30j, D=10 + 3j)
    assert "the others of 'U', 'V', 'W' stay" in notes(flow)
    rated = flow.net.trafo3w
    assert list(rated.sn_lv_mva / rated.vn_lv_kv / math.sqrt(3)) == pytest.approx([1, 1, 1])


def test_what_is_switched_off(tmp_path):
    cim = small(3, node_breaker=True)
    for name in ("Half", "Off"):
        cim.line(name, "B", "A", r=0.001, x=0.001)
    cim.set("Half-2", "SSH", connected=False)
    cim.set("Off", "SSH", inService=False)
    for name, is_open in (("D", True), ("E", False)):
        cim.bus(name, 110)
        cim.equipment("Fuse", f"C{name}", ("C", name), {"open": is_open})
        cim.load(f"At{name}", name, 7, 1)
    cim.equipment("Flywheel", "Odd", "B")
    flow = rpd.power_flow(cim.save(tmp_path))
    circuit = circuit_of_small(flow)
    circuit.shunt("B", 1e-4j)
    circuit.supplies(B=0, C=87 + 31j)
    assert "no model for its kind: Flywheel 'Odd'" in notes(flow)


@pytest.mark.parametrize("form", FORMS)
def test_ratings_are_the_permanent_limits(tmp_path, form):
    cim = small(*form)
    for terminal, amperes, *kind in [
        ("AB-1", 500, "patl"),
        ("AB-2", 400, "patl"),
        ("AB-2", 300, "patlt"),
        ("AB-2", 600, "tatl", 900),
        ("AB-2", 700, "tatl", 60),
        ("AB-1", 650, "tatl", 60),
        ("T-2", 800, "patl"),
    ]:
        cim.limit(terminal, amperes, *kind)
    cim.limit("AB-2", 240, "highVoltage", quantity="VoltageLimit")
    flow = rpd.power_flow(cim.save(tmp_path))
    net = flow.net
    rates = net.line.loc[0, ["max_i_ka", "rate_b_percent", "rate_c_percent"]].tolist()
    assert rates == pytest.approx([0.4, 125, 162.5])
    assert flow.branches.set_index("element").loading_percent["trafo"] == pytest.approx(
        100 * net.res_trafo.i_lv_ka[0] / 0.8
    )
    assert net.bus.max_vm_pu[1] == pytest.approx(240 / 220)


def test_machines_share_a_remote_bus_and_the_slack(tmp_path):
    cim = small()
    for name, share, weight in (("D", 75, 0.3), ("E", 25, 0.1)):
        cim.bus(name, 20)
        cim.transformer(f"T{name}", ("C", 110, 0.1, 6), (name, 20, 0, 0))
        cim.machine(f"G{name}", name, 10, 116, terminal="Town-1", qPercent=share)
        cim.set(f"G{name}-unit", "SSH", normalPF=weight)
    cim.set("Town", "SSH", p=120)
    cim.machine("Idle", "B", 5, 250)
    cim.set("Idle", "SSH", controlEnabled=False)
    net = rpd.power_flow(cim.save(tmp_path), slack="distributed").net
    assert net.res_bus.vm_pu[2] * 110 == pytest.approx(116)
    assert net.res_gen.q_mvar[0] == pytest.approx(3 * net.res_gen.q_mvar[1], 1e-5)
    assert net.res_gen.p_mw[0] - 10 == pytest.approx(3 * (net.res_gen.p_mw[1] - 10), 1e-5)
    assert net.res_sgen.to_numpy().tolist() == [[5, 4]]


def test_capability_curves_and_svcs_limit_the_mvar(tmp_path):
    cim = small()
    cim.machine("Small", "C", 30, 125, InitialReactiveCapabilityCurve="Curve")
    cim.add("ReactiveCapabilityCurve", "Curve")
    for p, q in ((60, 10), (0, 20)):
        cim.add("CurveData", f"At{p}", Curve="Curve", xvalue=p, y1value=-q, y2value=q)
    ratings = {"capacitiveRating": 4840, "inductiveRating": -2420}
    cim.equipment("StaticVarCompensator", "SVC", "B", {"q": 0}, **ratings)
    cim.control("SVC", "SVC-1", 240)
    flow = rpd.power_flow(cim.save(tmp_path), q_limits=True)
    circuit = circuit_of_small(flow)
    circuit.shunt("B", 1j / 4840)
    circuit.supplies(B=0, C=50 + 15j)
    flow.save(tmp_path / "out")
    saved = pp.from_json(str(tmp_path / "out" / "network.json"))
    pp.runpp(saved, numba=False)
    assert saved.res_bus.vm_pu.tolist() == pytest.approx(flow.buses.vm_pu.tolist())


def test_limits_of_zero_on_every_machine_are_not_limits(tmp_path):
    cim = small()
    cim.machine("Other", "C", 30, 112, minQ=0, maxQ=0)
    assert rpd.load_case(cim.save(tmp_path)).net.gen.max_q_mvar[0] == 0
    cim.set("G", minQ=0, maxQ=0)
    case = rpd.load_case(cim.save(tmp_path))
    assert math.isnan(case.net.gen.max_q_mvar[0])
    assert "without reactive limits: SynchronousMachine 'G'" in notes(case)


def test_taps_and_uneven_shunts_keep_their_bands(tmp_path):
    cim = small()
    cim.tap("Tap", "RatioTapChanger", "T-end1", 5, stepVoltageIncrement=1.5)
    cim.control("Tap", "T-2", 116, 2.2, "TapChangerControl")
    cim.equipment("NonlinearShuntCompensator", "Bank", "C", {"sections": 0}, maximumSections=3)
    for section, b in enumerate((1e-3, 2e-3, 4e-3), 1):
        point = {"NonlinearShuntCompensator": "Bank", "sectionNumber": section, "b": b}
        cim.add("NonlinearShuntCompensatorPoint", f"Section{section}", **point)
    cim.control("Bank", "Bank-1", 116, 3)
    case = rpd.load_case(cim.save(tmp_path))
    band = case.net.trafo.loc[0, list(BAND_COLUMNS)].tolist()
    assert band == pytest.approx([2, 114.9 / 110, 117.1 / 110])
    assert abs(Circuit(rpd.power_flow(case, regulate="taps")).kv["C"]) == pytest.approx(
        116, abs=1.1
    )
    circuit = circuit_of_small(rpd.power_flow(case, regulate="shunts"))
    circuit.shunt("C", 3e-3j)
    circuit.supplies(B=0, C=80 + 30j)


def test_a_load_follows_its_characteristic(tmp_path):
    cim = small()
    shares = {"pConstantPower": 0.6, "pConstantCurrent": 0.4, "qConstantImpedance": 1}
    cim.set("Town", LoadResponse=cim.add("LoadResponseCharacteristic", "Response", **shares))
    circuit = circuit_of_small(rpd.power_flow(cim.save(tmp_path)))
    vm = abs(circuit.kv["C"]) / 110
    circuit.supplies(B=0, C=80 * (0.6 + 0.4 * vm) + 30j * vm**2)


def test_the_solved_state_gives_the_start_and_the_vector_group(tmp_path):
    cim = small()
    cim.set("T-end2", phaseAngleClock=5)
    cim.tap("Tap", "RatioTapChanger", "T-end1", 5, stepVoltageIncrement=1.5)
    assert rpd.load_case(cim.save(tmp_path)).net.trafo.shift_degree[0] == 0
    for bus, kv, angle in (("A", 226, 10), ("B", 222, 8), ("C", 111, -145)):
        cim.add("SvVoltage", f"At{bus}", "SV", TopologicalNode=bus, v=kv, angle=angle)
    cim.add("SvTapStep", "Solved", "SV", TapChanger="Tap", position=6)
    case = rpd.load_case(cim.save(tmp_path))
    assert case.net.bus.start_vm_pu[2] == pytest.approx(111 / 110)
    assert rpd.power_flow(case).buses.va_degree.tolist() == pytest.approx([10, 8, -145], abs=0.5)
    assert "other positions or Mvar for RatioTapChanger 'Tap'" in notes(case)


def test_islands_borders_and_dc_links(tmp_path):
    cim = with_border(small())
    for name in "DE":
        cim.bus(name, 230)
    cim.line("XD", "X", "D")
    cim.equipment("EquivalentInjection", "Home", "X", {"p": -19, "q": 0})
    for name, p in (("D", 11), ("E", -10)):
        cim.equipment("CsConverter", f"Pole{name}", name, {"p": p, "q": 4})
    cim.machine("Isle", "E", 30, 230)
    cim.load("Village", "E", 35, 0)
    flow = rpd.power_flow(cim.save(tmp_path))
    circuit = circuit_of_small(flow)
    circuit.line("B", "X")
    circuit.line("X", "D")
    circuit.supplies(B=0, X=0, D=11 + 4j)
    assert flow.net.res_ext_grid.p_mw[1] == pytest.approx(25)
    for words in ("generator is taken: 'Isle'", "switched off: 'X'", "link is not in the model"):
        assert words in notes(flow)


def test_a_regulating_equivalent_is_off_where_its_neighbour_is_in_the_model(tmp_path):
    cim = with_border(small())
    cim.line("XA", "X", "A")
    state = {"p": -19, "q": 0, "regulationStatus": True, "regulationTarget": 240}
    cim.equipment("EquivalentInjection", "Home", "X", state, regulationCapability=True)
    flow = rpd.power_flow(cim.save(tmp_path))
    circuit = circuit_of_small(flow)
    circuit.line("B", "X")
    circuit.line("X", "A")
    circuit.supplies(X=0)


@pytest.mark.parametrize(
    ("version", "sizes", "mvar", "words"),
    [(3, (1, 2, 3), 3, "as totals"), (2, (1, 2, 3), 6, "added up"), (3, (2, 2, 1), 5, "added up")],
)
def test_a_note_says_how_the_points_of_a_shunt_are_taken(tmp_path, version, sizes, mvar, words):
    cim = small(version)
    cim.equipment(
        "NonlinearShuntCompensator", "C1", "C", {"sections": 3}, maximumSections=3, nomU=100
    )
    for k, size in enumerate(sizes, 1):
        point = {"NonlinearShuntCompensator": "C1", "sectionNumber": k, "b": size * 1e-4}
        cim.add("NonlinearShuntCompensatorPoint", f"p{k}", **point)
    flow = rpd.power_flow(cim.save(tmp_path))
    circuit = circuit_of_small(flow)
    circuit.shunt("C", mvar * 1e-4j)
    circuit.supplies(C=80 + 30j)
    assert words in " ".join(flow.warnings)
