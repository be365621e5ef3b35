import cmath
import math
import random
from contextlib import suppress

import pytest

import rpd
from rpd.errors import InputError
from tests.io.circuit import Circuit

RATIO = "XB____2  XC____5  1 1.500  9  -2 116.0"
SAMPLE = f"""##C 2007.05.01
A comment
##N
##ZAT
XA____2  Süd          0 3 226.00 0.00000 0.00000 -80.000 0.00000 0.00000 -400.00 150.000 -200.00
XB____2               0 0        5.00000
##ZCH
XC____5  Town         0 0        80.0000 30.0000 -10.000 -4.0000
XD____5               0 0        3.00000 1.00000
##L
XA____2  XB____2  1 0 2.0000 20.000 100.0000    400 Main
XA____2  XB____2  2 1 0.0000 -200.0 10.00000
XA____2  XB____2  3 8 2.0000 20.000 100.0000    400
XC____5  XD____5  1 2 0.0000 0.0000 0.000000
##T
XB____2  XC____5  1 0 225.0 115.0 200.0 0.8000 30.000 -20.0000 3.0000    400 Big
##R
{RATIO}
"""


@pytest.fixture
def write(tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "a.uct").write_bytes(text.encode(encoding))
        return tmp_path / "a.uct"

    return run


def check(flow, ratio, ohm=0.8 + 30j):
    circuit = Circuit(flow)
    circuit.line("XA____2", "XB____2")
    circuit.line("XA____2", "XB____2", -200j, 1e-5j)
    turns = ratio * 115 / 225
    circuit.transformer(("XB____2", 1, ohm / 2), ("XC____5", turns, ohm / 2), siemens=3e-6 - 2e-5j)
    circuit.supplies(XB____2=5, XC____5=73 + 27j)


def test_a_file_keeps_its_physics_names_and_limits(write, capfd, caplog):
    case = rpd.load_case(write(SAMPLE.replace("\n", "\r\n"), "cp1252"))
    flow = rpd.power_flow(case)
    check(flow, 0.97)
    net = case.net
    assert (net.bus.substation[0], net.bus.area.tolist()) == ("Süd", ["AT", "AT", "CH", "CH"])
    assert (net.line.name[0], net.line.circuit.tolist()) == ("Main", ["1", "2", "3"])
    limits = ["scheduled_p_mw", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    assert net.ext_grid.loc[0, limits].tolist() == [80, 0, 400, -150, 200]
    loading = flow.branches.set_index("element").loading_percent["trafo"]
    assert loading == pytest.approx(100 * flow.net.res_trafo.i_hv_ka[0] / 0.4, 0.04)
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_a_tap_keeps_its_target(write):
    flow = rpd.power_flow(write(SAMPLE.rstrip()), regulate="taps")
    assert "line 18 has no line end" in " ".join(flow.notes)
    assert abs(Circuit(flow).kv["XC____5"]) == pytest.approx(116, abs=0.75 * 1.1)


BOOST = 1 + 0.06 * cmath.rect(1, math.radians(60))
TABLE = "".join(
    f"XB____2  XC____5  1   {tap:3} 0.8000 {30 + tap:6.3f} {tap:5.2f} {2 * tap:5.1f}\n"
    for tap in range(-3, 4)
)


@pytest.mark.parametrize(
    ("regulation", "ratio", "x"),
    [
        (f"{RATIO[:19]:38} 2.000 60.00  3   3       ASYM", BOOST, 30),
        (f"{RATIO[:19]:38} 2.000 90.00  3   3       SYMM", (1 + 0.03j) / (1 - 0.03j), 30),
        (f"{RATIO} 2.000 60.00  3   3       ASYM", 0.97 * BOOST, 30),
        (
            f"{RATIO[:19]:38} 2.000 60.00  3   3       ASYM\n##TT\n{TABLE}",
            cmath.rect(1.03, math.radians(6)),
            33,
        ),
    ],
)
def test_phase_shifters(write, regulation, ratio, x):
    check(rpd.power_flow(write(SAMPLE.replace(RATIO, regulation))), ratio, 0.8 + 1j * x)


def test_a_file_without_a_slack_gets_one(write):
    flow = rpd.power_flow(write(SAMPLE.replace("0 3 226", "0 2 226") + "##E\nAT CH 80.0000"))
    check(flow, 0.97)
    assert "generator is taken: 'XA____2'" in " ".join(flow.notes)
    assert "(##E) are not enforced: AT CH" in " ".join(flow.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Hello", "line 1: a UCTE-DEF file starts with ##C"),
        (SAMPLE[: SAMPLE.index("##L")], "has no branches"),
        (SAMPLE[: SAMPLE.index(" 30.000 -20")], "line 16: X .columns 48 to 53. is blank"),
        (SAMPLE.replace("20.000", "20,000"), "line 11: X .* is '20,000', which is no number"),
        (SAMPLE.replace("1 0 2.0000", "1 0  2.0000"), "line 11: R .* runs over its columns"),
        (SAMPLE.replace("2 1 0.0", "2 5 0.0"), "line 12: status"),
        (SAMPLE.replace("2 1 0.0", "1 1 0.0"), "line 12: .* is given twice"),
        (SAMPLE.replace("XD____5  1", "XE____5  1"), "line 14: there is no node 'XE____5'"),
        (SAMPLE.replace("1 1.500", "2 1.500"), "line 18: there is no transformer"),
        (SAMPLE.replace("  9  -2", "  9 -12"), "line 18: the tap is at -12"),
        (SAMPLE.replace("##R", "##Q"), "line 17: '##Q' is no block"),
    ],
)
def test_a_fault_is_refused_with_its_line(write, text, message):
    with pytest.raises(InputError, match=message):
        rpd.load_case(write(text))


def test_damage_gives_a_case_or_a_clear_error(write):
    rng, read = random.Random(0), 0
    for _ in range(8):
        place = rng.randrange(len(SAMPLE))
        with suppress(InputError):
            rpd.load_case(write(SAMPLE[:place] + rng.choice("0 -9x\n") + SAMPLE[place + 1 :]))
            read += 1
    assert 0 < read < 8
