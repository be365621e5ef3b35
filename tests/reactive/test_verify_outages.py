"""`verify` says of settings what a secure dispatch says, and what runpp finds after each outage."""

import json
import re
import shlex

import pandapower as pp
import pandas as pd
import pytest

import rpd


def ring():
    """The loss of line 0 leaves a far load too low. The gen is no control, and has few Mvar."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 2, 10, min_q_mvar=-5, max_q_mvar=5, rpd_control=False)
    pp.create_load(net, 1, 50, 25)
    pp.create_load(net, 3, 5, 1)
    for ends, km in (((0, 1), 20), ((0, 2), 60), ((2, 1), 60), ((2, 3), 5)):
        pp.create_line_from_parameters(net, *ends, km, 0.1, 0.4, 0, 1)
    return net


@pytest.fixture(scope="module")
def dispatch():
    return rpd.reactive_dispatch(ring(), outages="lines", rating="B", method="nlp", jobs=1)


def test_it_says_what_the_dispatch_says_and_what_runpp_finds(dispatch):
    checked = rpd.verify(ring(), dispatch, outages="lines", rating="B", jobs=1)
    assert checked.feasible and checked.secure is False and checked.verdict().holds is False
    assert checked.unsecured == dispatch.unsecured == ["line 0"]
    pd.testing.assert_frame_equal(checked.outages, dispatch.outages[checked.outages.columns])
    assert checked.summary().startswith("NOT SECURE against line 0. The settings are feasible.")
    assert not any("other options" in note for note in checked.notes)

    net = dispatch.apply(ring())
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert checked.outages.value[0] == pytest.approx(net.res_bus.vm_pu.min())


def test_a_secure_result_that_is_checked_without_its_options_names_them(dispatch, tmp_path, cli):
    case, saved = tmp_path / "ring.json", tmp_path / "result.json"
    pp.to_json(ring(), str(case))
    saved.write_text(json.dumps(dispatch.to_dict() | {"format_version": 1}))
    plain = rpd.verify(case, saved)
    assert plain.feasible and plain.secure is None
    words = shlex.split(re.search(r"`rpd (.*?)`", " ".join(plain.warnings))[1])
    shown = cli(*words)
    assert "NOT SECURE against line 0" in shown.out and "Outages, worst first" in shown.out
    assert "other options" not in shown.out + shown.err


def test_the_case_as_it_stands_can_be_checked():
    checked = rpd.verify(ring(), outages=["line 2"], confirm=0)
    assert checked.secure and "secure against 1 of 1 outage" in checked.summary()


@pytest.mark.parametrize("option", [{"secure": True}, {"outages": "lines"}, {"kv": 110}])
def test_an_economic_system_has_no_outages(option):
    with pytest.raises(rpd.InputError, match=f"{next(iter(option))}: it concerns outages"):
        rpd.verify("valve3", pd.DataFrame(), **option)
