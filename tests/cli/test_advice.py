"""A command that a verdict advises solves the problem that the verdict is about."""

import re
import shlex

import pandapower as pp
import pandas as pd
import pytest

import rpd

SAME = "case settings ignore slack q_limits area zone kv rating fix gang_taps exchange"


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Three lines feed a load. Two of them are overloaded, unless the generator there helps."""
    monkeypatch.chdir(tmp_path)
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.95, max_vm_pu=1.05, zone="north")
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=300, slack_weight=1)
    net.ext_grid["scheduled_p_mw"] = 90.0
    pp.create_gen(net, 1, 10, min_p_mw=0, max_p_mw=80, min_q_mvar=-50, max_q_mvar=50)
    pp.create_load(net, 1, 100, 10)
    for _ in range(3):
        pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 0, 0.2)
    pp.to_json(net, "my grid.json")
    pd.DataFrame({"outage": ["line 0"]}).to_csv("list.csv", index=False)
    pd.DataFrame({"control": ["vm_pu"], "bus": [1], "value": [0.99]}).to_csv("s.csv", index=False)
    return net


def advised(result):
    return shlex.split(re.search(r"`rpd (.*?)`", result.verdict().advice)[1])


def assert_same_problem(result, inputs):
    shared = [name for name in SAME.split() if name in result.inputs]
    assert {name: inputs[name] for name in shared} == {n: result.inputs[n] for n in shared}


def test_advice_keeps_the_outages_and_every_option(files, cli):
    options = {"q_limits": True, "slack": "distributed", "rating": "B", "zone": "north", "kv": 110}
    screened = rpd.screen_contingencies(
        "my grid.json", settings="s.csv", outages=["list.csv", ("line", 1)], jobs=1, **options
    )
    answer = cli(*advised(screened), "--method", "nlp", "--jobs", 1, "--json").json
    assert answer["secure"] and answer["inputs"]["outages"] == ["line 0", "line 1"]
    # A dispatch of active power gives every unit its output, so it has no slack to share.
    assert_same_problem(screened, answer["inputs"] | {"slack": "distributed"})
    assert "--slack distributed" in screened.verdict().advice


def test_the_remedy_of_a_dispatch_names_a_group_of_outages_as_it_was_given(files, cli):
    options = {"fix": "slack", "slack": "single", "ignore": "q-limits", "exchange": "slack=-40:40"}
    result = rpd.reactive_dispatch("my grid.json", outages="lines", method="nlp", jobs=1, **options)
    words = advised(result)
    assert words[words.index("--outage") + 1] == "lines"
    inputs = cli(*words, "--method", "nlp", "--jobs", 1, "--json").json["inputs"]
    assert inputs["objective"] == "redispatch" and inputs["outages"] == result.inputs["outages"]
    assert_same_problem(result, inputs | {"exchange": inputs["exchange"][0]})


def test_advice_says_what_a_command_cannot_take(files):
    table = pd.DataFrame({"outage": ["line 0"]})
    result = rpd.screen_contingencies("my grid.json", outages=table, regulate="taps", jobs=1)
    assert (
        "`rpd dispatch 'my grid.json' --secure --outages OUTAGES --objective redispatch` "
        "(with OUTAGES for the same outages; it has no --regulate)"
    ) in result.verdict().advice


def test_a_margin_is_advised_at_the_same_point(cli):
    result = rpd.modal_analysis("ieee14", q_limits=True, slack="single")
    assert_same_problem(result, cli(*advised(result), "--json").json["inputs"])


def test_an_economic_dispatch_is_advised_for_the_same_demand(cli):
    outputs = pd.DataFrame({"unit": [1, 2, 3], "p_mw": [300, 300, 100]})
    result = rpd.verify("valve3", outputs, demand=812.5)
    assert cli(*advised(result), "--json").json["inputs"]["demand"] == 812.5
