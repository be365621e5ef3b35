import pandapower as pp
import pytest

import rpd
from tests.dg.nets import feeder, loss, solved


@pytest.fixture
def case(tmp_path):
    net = feeder()
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 1.0
    net.bus.loc[4, "name"] = "<b>x</b>"
    pp.to_json(net, str(tmp_path / "net.json"))
    return tmp_path / "net.json"


def test_a_siting_is_saved_and_then_compared(cli, case, tmp_path):
    out = tmp_path / "out"
    words = ("--count", 2, "--candidates", "1,3-4", "--runners-up", 1, "--json", "--out", out)
    answer = cli("dg", "site", case, *words).json
    assert [unit["bus"] for unit in answer["units"]] == [1, 3]
    assert loss(solved(pp.from_json(str(out / "network.json")))) == pytest.approx(answer["loss_mw"])
    assert loss(solved(rpd.load_result(out).apply(feeder()))) == pytest.approx(answer["loss_mw"])
    compared = cli(
        "dg", "compare", case, "--units", out / "units.csv", "--json", "--out", out / "c"
    )
    assert compared.json["variants"][1]["loss_mw"] == pytest.approx(answer["loss_mw"])
    assert rpd.load_result(out / "c").to_dict()["variants"] == compared.json["variants"]


def test_names_stay_text(cli, case, tmp_path):
    outcome = cli("dg", "site", case, "--unit", "1,vm_pu=1,name==[red]$x$", "--out", tmp_path / "o")
    assert (outcome.status, "=[red]$x$" in outcome.out) == (0, True)
    assert "<b>x</b>" not in (tmp_path / "o" / "report.html").read_text()
    assert "'=[red]$x$" in (tmp_path / "o" / "units.csv").read_text()
    assert rpd.compare_dg(case, units=tmp_path / "o").units.name[0] == "=[red]$x$"


def test_hosting(cli, case, tmp_path):
    answer = cli("dg", "hosting", case, "--json", "--out", tmp_path / "out").json
    assert [bus["limited_by"] for bus in answer["buses"]][:2] == ["slack", "loading"]
    assert rpd.load_result(tmp_path / "out").to_dict()["buses"] == answer["buses"]


def test_no_feasible_placement_exits_with_3(cli, tmp_path):
    pp.to_json(feeder(limits=(0.99, 1.1)), str(tmp_path / "net.json"))
    outcome = cli("dg", "site", tmp_path / "net.json", "--count", 1, "--max-mw", 0.1)
    assert (outcome.status, "NOT FEASIBLE" in outcome.out) == (3, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("site", "--count", 1, "--candidates", "4-2"), "no bus or range"),
        (("site", "--unit", "1", "--units", "a.csv"), "exclude each other"),
        (("site", "--units", "2"), "--count 2"),
        (("compare", "--unit", "one"), "--unit 'one'"),
        (("hosting", "--power-factor", "best"), "'optimal'"),
    ],
)
def test_bad_input_exits_with_2(cli, case, words, message):
    outcome = cli("dg", words[0], case, *words[1:])
    assert (outcome.status, message in outcome.err) == (2, True)


def test_a_list_of_buses_may_be_repeated(cli, case):
    answer = cli("dg", "hosting", case, "--buses", "1", "--buses", "3-4", "--json").json
    assert answer["inputs"]["buses"] == [1, 3, 4]
