import pandas as pd
import pytest

import rpd
from rpd.flow.evaluator import compile_case
from rpd.security.outage_list import resolve_outages
from tests.stability import nets


@pytest.fixture(scope="module")
def evaluator():
    return compile_case(rpd.load_case(nets.quirky()), controls=False)


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ("31-5", ["line 2"]),
        ((5, 31), ["line 2"]),
        (
            [(5, 31), ("gen", 2), "Line 4", " gen at 60", "gen@31"],
            ["line 2", "gen 2", "line 4", "gen 1", "gen 0"],
        ),
        (["5-31 + 12-44", [(5, 31), "sgen 0"]], ["line 2 + line 5", "line 2 + sgen 0"]),
        (["5-80", "transformers", "trafo3w 0"], ["trafo3w 0"]),
        (pd.DataFrame({"From bus": [5, 12], "To bus": [31, 44]}), ["line 2", "line 5"]),
        (pd.DataFrame({"element": ["line", "gen"], "index": [3, 1]}), ["line 3", "gen 1"]),
        (pd.DataFrame({"element": ["gen"], "bus": [9]}), ["gen 2"]),
    ],
)
def test_ways_to_name_outages(evaluator, given, names):
    assert [one.name for one in resolve_outages(evaluator, given)] == names


def test_buses_are_in_the_branchs_own_order(evaluator):
    named = resolve_outages(evaluator, ["70-12", "gen 2", "gen 2+gen 1"])
    assert [(one.from_bus, one.to_bus) for one in named] == [(12, 70), (9, None), (None, None)]


def test_rows_with_one_name_go_out_together(evaluator, tmp_path):
    path = tmp_path / "outages.csv"
    path.write_text("name;outage\ntower;line 0\n;gen 2\ntower;line 1\n")
    named = resolve_outages(evaluator, str(path))
    assert [(one.name, one.element) for one in named] == [
        ("tower", "line 0 + line 1"),
        ("gen 2", "gen 2"),
    ]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("70-5", "could be line 0, line 1"),
        ("70-9", "At bus 70 it has: line 0"),
        ("5-5", "has no such element"),
        ("line 99", "no line with index 99"),
        ("line 8", "already out of service"),
        ("line 2+5-31", "twice"),
        ("lien 2", "Did you mean 'line'"),
        ("branch 2", "numbered separately"),
        ("12", "not understood"),
        ("5-31+", "not understood"),
        ([], "empty"),
        ([3.5], "no outage"),
        ("missing.csv", "missing.csv"),
        (pd.DataFrame({"from_bus": [5]}), "row 0: give from_bus and to_bus"),
        (pd.DataFrame({"element": ["line 2"], "from_bus": [70]}), "with index 2 at bus 70"),
        (pd.DataFrame({"lines": [5]}), "no column names the outages"),
    ],
)
def test_bad_outages(evaluator, given, message):
    with pytest.raises(rpd.InputError, match=message):
        resolve_outages(evaluator, given)
