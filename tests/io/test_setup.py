import random
import re
from contextlib import suppress
from dataclasses import astuple

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.errors import InputError
from rpd.flow.limits import Limits
from rpd.flow.points import Points
from rpd.io import cases
from rpd.io.catalogue import bundled
from rpd.io.setups.schema import Setup
from tests.flow import plain
from tests.io.substation import substation
from tests.io.test_setup_powers import POWERS
from tests.io.test_setup_regulation import REGULATION
from tests.reactive.test_operators import OPERATORS
from tests.stability import nets

HEAD = 'format_version = 1\nnetwork = "net.json"\n'
EVERY_KEY = """description = "Süd"
[limits]
min_vm_pu = 0.92
max_vm_pu = 1.08
max_loading_percent = 90
ignore = ["q-limits"]
[post_outage]
rating = "B"
min_vm_pu = 0.85
max_vm_pu = 1.15
max_loading_percent = 120
[[loads]]
scale = 2
[[loads]]
buses = [4]
scale = 0.25
[[generators]]
buses = [3]
p_mw = 12
scale = 2
vm_pu = 1.02
min_q_mvar = -5
max_q_mvar = 7
min_vm_pu = 0.97
max_vm_pu = 1.03
in_service = true
[[generators]]
buses = [1]
control = false
[[buses]]
buses = [3, 6]
min_vm_pu = 0.95
max_vm_pu = 1.06
[[branches]]
lines = [1]
in_service = false
[[branches]]
between = [[3, 2]]
trafos = [0]
rating_mva = 25
[[branches]]
trafos3w = [0]
max_loading_percent = 70
[[taps]]
between = [[4, 2]]
trafos3w = [0]
min_ratio = 0.96
max_ratio = 1.04
step_ratio = 0.02
ratio = 0.98
[[taps]]
trafos = [0]
min_position = 0
max_position = 3
position = 2
[[taps]]
trafos = [1]
control = false
[[shunts]]
buses = [4]
step_mvar = 1
steps = 5
position = 4
control = true
in_service = true
[[banks]]
buses = [5]
step_mvar = -0.5
steps = 2
position = 1
[[dg]]
name = "Wind"
bus = 5
p_mw = 3
q_mvar = 1
min_q_mvar = -1
max_q_mvar = 2
control = true
[[dg]]
bus = 6
p_mw = 0.8
power_factor = -0.8
[[dg]]
bus = 2
vm_pu = 1.0
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Loads a set-up of the substation. The network's own reader is tested elsewhere."""
    folder = tmp_path_factory.mktemp("setups")

    def run(text, head=HEAD, name="setup.toml", encoding="utf-8", net=None):
        (folder / name).write_bytes((head + text).encode(encoding))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cases, "read_network", lambda *paths: net or substation())
            return rpd.load_case(folder / name)

    return run


def test_the_sample_has_every_key():
    schema = Setup.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert keys == set(
        re.findall(r"(?m)^\[*(\w+)", HEAD + REGULATION + OPERATORS + POWERS + EVERY_KEY)
    )


def test_every_key_has_its_effect(load):
    case = load(EVERY_KEY)
    assert (case.ignore, astuple(case.post_outage)) == ({"q-limits"}, (0.85, 1.15, 120, "B"))
    assert [(c.name, c.low, c.high, c.present) for c in case.controls] == [
        ("gen 0 (bus 3)", 0.95, 1.06, 1.02),
        ("trafo 0 (3-4)", 0, 3, 2),
        ("trafo 2 (2-4)", -2, 2, -1),
        ("trafo3w 0 (2-6)", -2, 2, -1),
        ("shunt 0 (bus 4)", 0, 5, 4),
        ("shunt 2 (bus 5)", 0, 2, 1),
        ("sgen 1 (bus 5)", -1, 2, 1),
    ]
    assert case.net.bus.min_vm_pu.tolist() == [0.92, 0.92, 0.95, 0.92, 0.92, 0.95]
    assert case.net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]].tolist() == [-5, 7]

    net = substation()
    net.load[["p_mw", "q_mvar"]] = [[40.0, 10], [5, 2]]
    net.motor.pn_mech_mw = 4.0
    net.gen[["p_mw", "scaling", "vm_pu"]] = [[24, 1, 1.02]]
    net.line.loc[1, "in_service"] = False
    net.trafo.loc[0, "tap_pos"] = 2
    net.trafo.loc[2, "vn_hv_kv"] = net.trafo3w.loc[0, "vn_hv_kv"] = 98.0
    net.shunt[["vn_kv", "p_mw", "q_mvar", "step"]] = [[20.0, 0.05, -4, 1]]
    pp.create_shunt(net, 5, 0.5)
    pp.create_sgens(net, [5, 6], [3, 0.8], [1, -0.6])
    pp.create_gen(net, 2, 0)
    result = rpd.power_flow(case)
    np.testing.assert_allclose(result.buses.vm_pu, nets.runpp(net), 0, 1e-8)

    # A rating in MVA limits apparent power, at the end that has more.
    line, trafo = net.res_line.loc[2], net.res_trafo.loc[0]
    mva = [
        max(np.hypot(row[f"p_{end}_mw"], row[f"q_{end}_mvar"]) for end in ends)
        for row, ends in ((line, ("from", "to")), (trafo, ("hv", "lv")))
    ]
    loading = result.branches.set_index(["element", "index"]).loading_percent
    assert [loading["line", 2], loading["trafo", 0]] == pytest.approx(np.array(mva) * 4)
    evaluator = plain.compiled(case)
    assert evaluator.engine.name == "fast"
    assert Limits.of(case, evaluator.model).rating.high.tolist() == [90] * 5 + [70]


def test_a_rating_in_mva_does_not_depend_on_the_rated_voltages(load):
    evaluator = plain.compiled(load("branches = [{trafos = [0, 1], rating_mva = 20}]"))
    ours = evaluator.fast.solve(Points()).loading
    np.testing.assert_allclose(ours, evaluator.base.loading, 1e-7)


def test_a_bank_is_added_to_an_older_net(load):
    net = substation()
    net.shunt = net.shunt.drop(columns=["step_dependency_table", "id_characteristic_table"])
    case = load("banks = [{buses = [5], step_mvar = 1, steps = 2}]", net=net)
    np.testing.assert_allclose(nets.runpp(case.net), nets.runpp(substation()), 0, 1e-9)


def test_new_steps_keep_the_present_ratio_and_mvar(load):
    taps = "taps = [{trafos = [0], min_ratio = 0.905, max_ratio = 1.105, step_ratio = 0.02}]\n"
    case = load(taps + "shunts = [{step_mvar = 2, steps = 4}]")
    present = {control.name: control.present for control in case.controls}
    assert present["shunt 0 (bus 4)"] == 1.5 and present["trafo 0 (3-4)"] % 1 == 0.5
    np.testing.assert_allclose(nets.runpp(case.net), nets.runpp(substation()), 0, 1e-9)


def test_a_set_up_keeps_what_the_one_it_builds_on_states(load):
    load(EVERY_KEY, name="base.toml")
    head = HEAD.replace("net.json", "base.toml")
    case = load('limits.ignore = ["ratings"]\npost_outage.max_vm_pu = 1.2', head)
    assert (len(case.ignore), astuple(case.post_outage)) == (2, (0.85, 1.2, 120, "B"))
    with pytest.raises(InputError, match=r"min_vm_pu \(1.16\) is above"):
        load("post_outage.min_vm_pu = 1.16", head)


def test_assumed_ranges_are_stated_until_the_set_up_replaces_them(tmp_path):
    def assumed(text):
        (tmp_path / "a.toml").write_text(HEAD.replace("net.json", "ieee14") + text)
        return " ".join(rpd.load_case(tmp_path / "a.toml").control_notes)

    assert "no tap ranges" in assumed("banks = [{buses = [4], step_mvar = 1, steps = 2}]")
    assert assumed("taps = [{control = false}]").startswith("MATPOWER data has no shunt steps")


def test_stated_reactive_limits_replace_a_capability_curve(load):
    def curved():
        net = substation()
        net.gen[["reactive_capability_curve", "id_q_capability_characteristic"]] = [[True, 0]]
        curve = {"p_mw": [0.0, 60], "q_min_mvar": [-4.0, -2], "q_max_mvar": [3.0, 1]}
        net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
        net.gen.vm_pu = 1.1
        return net

    def output(text):
        return rpd.power_flow(load(text, net=curved()), q_limits=True).net.res_gen.q_mvar[0]

    assert output("") == pytest.approx(2.5)  # at its scaled output of 15 MW
    assert output("generators = [{min_q_mvar = 0, max_q_mvar = 9}]") == pytest.approx(9)
    with pytest.raises(InputError, match="capability curve"):
        output("generators = [{max_q_mvar = 9}]")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_windows_line_ends(load, encoding):
    text = '[[dg]]\r\nbus = 4\r\nname = "Süd"\r\n'
    assert load(text, encoding=encoding).net.sgen.name[1] == "Süd"


GRID = "min_ratio = 0.9, max_ratio = 1.1"
ERRORS = {
    "limit = {}": "'limit' is not a known key. Did you mean 'limits'",
    "loads = [{scale = 1}, {scal = 2}]": r"\[\[loads\]\] entry 2: 'scal' .* mean 'scale'",
    "limits.colour = 1": "The keys here are: min_vm_pu",
    "loads = [{}]": "'scale' is missing",
    "[loads]": r"header \[\[loads\]\]",
    "[[limits]]": r"header \[limits\]",
    "limits.min_vm_pu = 0,95": "not valid TOML.*line 3.*decimal point",
    "limits.min_vm_pu = 95": "limits, min_vm_pu: '95' is not allowed.*less than 2",
    "limits.min_vm_pu = nan": "finite",
    'limits.min_vm_pu = "0.9"': "without quotes",
    'limits.ignore = ["voltage"]': "'q-limits' or 'ratings'",
    "limits = {min_vm_pu = 1.1, max_vm_pu = 1}": r"min_vm_pu \(1.1\) is above max_vm_pu \(1\)",
    "limits.min_vm_pu = 1.2": r"bus 1: min_vm_pu \(1.2\) is above",
    "loads = [{buses = 3, scale = 1}]": "list in brackets",
    "loads = [{buses = [], scale = 1}]": "at least 1",
    "loads = [{scale = -1}]": "greater than or equal to 0",
    "loads = [{buses = [2], scale = 1}]": "entry 1: bus 2 has no load",
    "buses = [{buses = [9]}]": "no bus 9. Bus numbers run from 1 to 6",
    "generators = [{p_mw = 5}]": "bus 1, a slack",
    "generators = [{in_service = false}]": "no slack in service",
    "generators = [{min_q_mvar = 5}, {max_q_mvar = 2}]": r"min_q_mvar \(5\) is above",
    "branches = [{lines = [7]}]": "no line 7",
    "branches = [{between = [[1, 3]]}]": "joins buses 1 and 3",
    "branches = [{between = [[2, 2]]}]": "joins buses 2 and 2",
    "branches = [{rating_mva = 5}]": "three ratings",
    f"taps = [{{{GRID}}}]": "together",
    f"taps = [{{trafos = [0], {GRID}, step_ratio = 0.03}}]": "whole number of steps",
    f"taps = [{{trafos = [0], {GRID}, step_ratio = 0.0001}}]": "more than 1000 positions",
    f"taps = [{{{GRID}, step_ratio = 0.1, min_position = 1}}]": "not as both",
    f"taps = [{{{GRID}, step_ratio = 0.1}}]": "transformer 1 has no plain ratio tap",
    "taps = [{ratio = 1, position = 0}]": "exclude each other",
    "taps = [{trafos = [2], ratio = 1}]": "transformer 2 has no plain ratio tap",
    "taps = [{trafos = [2], position = 1}]": "transformer 2 has no effect",
    "taps = [{trafos = [0], min_position = 3}]": "transformer 0 has no range",
    f"taps = [{{position = {10**400}}}]": "less than 10000",
    "shunts = [{buses = [3]}]": r"Use \[\[banks\]\]",
    "shunts = [{step_mvar = 1}]": "needs steps",
    "shunts = [{position = 4}]": r"position \(4\) is above steps \(3\)",
    "banks = [{buses = [4], step_mvar = 0, steps = 1}]": "step_mvar is 0",
    "banks = [{buses = [4], step_mvar = 1, steps = 1, position = 2}]": "above steps",
    "dg = [{bus = 3, vm_pu = 1}]": r"\[\[dg\]\] entry 1: .*conflicts with gen 0",
    "dg = [{bus = 4, control = true}]": "needs a range",
}


@pytest.mark.parametrize(("text", "message"), ERRORS.items(), ids=range(len(ERRORS)))
def test_errors_name_the_place_and_cause(load, text, message):
    with pytest.raises(InputError, match=f"setup.toml.*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("", "'format_version' is missing. Add format_version = 1"),
        ("format_version = 1", "'network' is missing"),
        ("format_version = 2\nnovelty = 1", "Upgrade rpd"),
        (HEAD.replace("net.json", "ieee15"), "Did you mean 'ieee"),
        (HEAD.replace("net.json", "setup.toml"), "leads back to itself"),
        (HEAD.replace("net.json", "lost.toml"), "network: .*lost.toml"),
        (HEAD.replace("net.json", r"a\u0000.toml"), "network"),
        (HEAD.replace("net.json", r"C:\Users\net.json"), "forward slashes"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
    ids=range(9),
)
def test_errors_in_the_head(load, head, message):
    with pytest.raises(InputError, match=message):
        load("", head)


@pytest.mark.parametrize(("section", "table"), [("taps", "trafo"), ("shunts", "shunt")])
def test_an_entry_that_matches_nothing_is_refused(load, section, table):
    net = substation()
    net[table] = net[table][:0]
    with pytest.raises(InputError, match=r"no (transformer has a tap range|shunt)"):
        load(f"[[{section}]]\ncontrol = false", net=net)


VALUES = ["0", "-1", "1", "3", "1e-300", "1e300", "9" * 40, "inf", "true", '""', "[]", "[0]", "{}"]


@settings(max_examples=40)
@given(st.integers(0, 10**9))
def test_damage_gives_our_own_error(load, seed):
    rng, lines = random.Random(seed), EVERY_KEY.splitlines()
    k, other = rng.randrange(len(lines)), rng.choice(lines)
    valued = f"{lines[k].partition('=')[0]}= {rng.choice(VALUES)}"
    lines[k] = rng.choice([valued, valued, valued, "", other, lines[k][:-1]])
    with suppress(InputError):
        assert load("\n".join(lines)).controls


def idle_notes(case):
    return [note for note in case.notes if ".toml, " in note]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("generators = [{buses = [1], scale = 2}]", "no effect on a slack.*ext_grid 0"),
        ("generators = [{scale = 2}]", "no effect on sgen 0"),
        ("generators = [{buses = [3]}]", "states no value"),
        ("taps = [{trafos = [0]}]", "states no value"),
        ("loads = [{buses = [6], scale = 2}]", "out of service: motor 0"),
        ("buses = [{buses = [5, 6], max_vm_pu = 1.2}]", "out of service: bus 6"),
        ("banks = [{buses = [6], step_mvar = 1, steps = 2}]", "out of service: shunt 1"),
        ("dg = [{bus = 5, max_q_mvar = 1}]", "its range has no effect"),
        ("shunts = [{position = 1}, {in_service = false}]", "out of service: shunt 0"),
        ("branches = [{lines = [0, 1], max_loading_percent = 80}]", "without a rating: line 1\\."),
        ("branches = [{lines = [0], rating_mva = 9}]\n[limits]\nignore = ['ratings']", "ignored"),
        (
            "buses = [{buses = [3], max_vm_pu = 1.2}]\n"
            "generators = [{buses = [3], max_vm_pu = 1.1}]",
            r"generators\]\] entry 1: max_vm_pu has no effect",
        ),
    ],
)
def test_an_entry_without_effect_gets_a_note(load, text, note):
    net = substation()
    net.bus.loc[6, "in_service"] = False
    net.line["max_i_ka"] = [0.5, 99999, 0.5]
    (found,) = idle_notes(load(text, net=net))
    assert re.search(note, found)


def test_entries_with_an_effect_get_no_note(load):
    text = """loads = [{scale = 2}, {scale = 0.5}]
generators = [{buses = [3], scale = 2, max_vm_pu = 1.1}]
branches = [{lines = [0], in_service = false}, {rating_mva = 70, lines = [1]}]
limits = {max_vm_pu = 1.05, max_loading_percent = 90}
post_outage = {max_vm_pu = 1.2}"""
    assert [note for note in idle_notes(load(text)) if "after an outage" not in note] == []
    for name, path in bundled().items():
        if path.suffix == ".toml":
            assert idle_notes(rpd.load_case(name)) == []


@pytest.mark.parametrize(
    ("entry", "after", "replaced"),
    [
        ("buses = [{buses = [1], min_vm_pu = 0.98}]", "min_vm_pu = 0.9", "min_vm_pu (0.98) by 0.9"),
        ("generators = [{max_vm_pu = 1.15}]", "max_vm_pu = 1.1", "max_vm_pu (1.15) by 1.1"),
        (
            "branches = [{max_loading_percent = 80}]",
            "max_loading_percent = 120",
            "max_loading_percent (80) by 120",
        ),
        ("branches = [{rating_mva = 50}]", "rating = 'B'", "rating_mva by rating B"),
        ("branches = [{rating_mva = 50}]", "rating = 'C'", None),
        ("buses = [{buses = [1], min_vm_pu = 0.98}]", "max_vm_pu = 1.1", None),
        ("[limits]\nmin_vm_pu = 0.95", "min_vm_pu = 0.9", None),
    ],
)
def test_a_limit_that_post_outage_overrules_gets_a_note(tmp_path, entry, after, replaced):
    """Also where one set-up builds on the other."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, 1, rate_b_percent=130.0)
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "first.toml").write_text(f"format_version = 1\nnetwork = 'net.json'\n{entry}")
    second = tmp_path / "second.toml"
    second.write_text(f"format_version = 1\nnetwork = 'first.toml'\n[post_outage]\n{after}")
    notes = [note for note in rpd.load_case(second).notes if "post_outage" in note]
    ending = f"entry 1: after an outage, [post_outage] replaces its {replaced}."
    assert [note.endswith(ending) for note in notes] == ([True] if replaced else [])
