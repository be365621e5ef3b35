"""Load without supply leads every verdict, and warnings stand apart from other notes."""

import io
import json

import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.core.notes import Info
from rpd.parallel.codec import decode, encode
from rpd.report.document import full_document
from rpd.report.html import notebook_html
from rpd.report.terminal import terminal_text
from rpd.report.workbook import workbook_bytes

DAY = pd.DataFrame({"hour": [0, 1], "load": [0.5, 1.0]})


def town(dark_mw=3.0):
    """A ring of three buses that keeps its limits, and bus 3 behind an open switch."""
    net = pp.create_empty_network(name="town")
    pp.create_buses(net, 4, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for ends in [(0, 1), (1, 2), (0, 2), (2, 3)]:
        pp.create_line_from_parameters(net, *ends, 1, 0.2, 0.3, 0, 1)
    pp.create_switch(net, 3, 3, "l", closed=False)
    pp.create_loads(net, [1, 2, 3], [1, 2, dark_mw], [0.2, 0.4, 0])
    return net


SETTINGS = pd.DataFrame({"control": ["vm_pu"], "bus": [0], "value": [1.01]})
STUDIES = {
    "flow": rpd.power_flow,
    "modal": rpd.modal_analysis,
    "margin": rpd.loading_margin,
    "contingency": lambda net: rpd.screen_contingencies(net, jobs=1),
    "two dispatches": lambda net: rpd.compare_dispatches(net, settings=SETTINGS, jobs=1),
    "dispatch": lambda net: rpd.reactive_dispatch(net, jobs=1),
    "verify": lambda net: rpd.verify(net, SETTINGS),
    "support": rpd.reactive_support,
    "schedule": lambda net: rpd.reactive_schedule(net, DAY, jobs=1),
    "scenarios": lambda net: rpd.scenario_risk(net, samples=4, jobs=1),
    "timeseries": lambda net: rpd.time_series(net, DAY, jobs=1),
    "site": lambda net: rpd.site_dg(net, count=1, jobs=1),
    "hosting": lambda net: rpd.hosting_capacity(net, jobs=1),
    "hosting over a day": lambda net: rpd.hosting_capacity(net, profiles=DAY, jobs=1),
    "dg compare": lambda net: rpd.compare_dg(net, count=1),
    "methods": lambda net: rpd.compare_methods(
        net, methods=["pso"], runs=1, evaluations=60, jobs=1
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_load_without_supply_leads_the_verdict_of_every_study(name):
    result = STUDIES[name](town())
    assert result.verdict().holds is False
    assert result.summary().startswith("LOAD WITHOUT SUPPLY: ")
    assert " 3 MW is cut off from every slack, at bus 3." in result.summary()
    assert any("No slack supplies bus 3" in text for text in result.warnings)
    assert all(type(text) is str for text in result.notes)


def test_a_saved_result_keeps_that_verdict(tmp_path):
    result = rpd.power_flow(town())
    path = tmp_path / "result.json"
    path.write_text(json.dumps(full_document(result)))
    opened = rpd.load_result(path)
    assert opened.verdict().headline == result.verdict().headline
    assert opened.warnings == result.warnings


def test_limits_are_not_said_to_hold_when_all_load_is_dark():
    net = town()
    net.line.loc[[0, 2], "in_service"] = False
    assert rpd.power_flow(net).verdict().headline == (
        "LOAD WITHOUT SUPPLY: 6 MW, the whole load, is cut off from every slack, at bus 1, 2, 3."
    )


def test_generation_in_the_dark_does_not_hide_the_load_there():
    net = town()
    pp.create_load(net, 3, -3)
    pp.create_gen(net, 3, 5)
    pp.create_ward(net, 3, 0.5, 0, 0.25, 0)
    assert rpd.power_flow(net).operating_point.unsupplied_mw == 3.75


def test_load_that_only_a_profile_states_counts_at_its_peak():
    profile = pd.DataFrame({"hour": [0, 1], "load_index_2_mw": [4.0, 1.0]})
    result = rpd.time_series(town(dark_mw=0), profile, jobs=1)
    assert result.summary().startswith("LOAD WITHOUT SUPPLY: up to 4 MW")


def test_a_spare_bus_without_supply_only_informs():
    net = town()
    net.load.loc[2, "in_service"] = False
    result = rpd.power_flow(net)
    assert result.verdict().holds is True
    assert result.warnings == ()
    assert any("No slack supplies bus 3" in text for text in result.notes)


def test_load_at_a_bus_out_of_service_is_a_warning():
    net = town()
    net.bus.loc[3, "in_service"] = False
    assert "Bus 3 is out of service" in rpd.power_flow(net).warnings[0]


def test_warnings_come_first_and_stand_apart_everywhere():
    net = town(dark_mw=0)
    net["rpd_notes"] = [Info("For the record."), "Something was left out."]
    result = rpd.power_flow(net)
    assert result.warnings[0] == "Something was left out."
    assert result.notes[: len(result.warnings)] == result.warnings
    assert "For the record." in set(result.notes) - set(result.warnings)
    assert result.to_dict()["warnings"] == list(result.warnings)

    text = terminal_text(result)
    order = ["Warning: Something was left out.", "Load is", "Note: For the record."]
    assert sorted(order, key=text.index) == order
    html = notebook_html(result)
    order = ['class="warnings"', "Something was left", 'class="notes"', "For the record."]
    assert sorted(order, key=html.index) == order
    rows = list(openpyxl.load_workbook(io.BytesIO(workbook_bytes(result)))["Verdict"].values)
    assert rows.index(("Warning", result.warnings[0])) < rows.index(("Note", "For the record."))


def test_a_saved_network_keeps_the_ranks_of_its_notes(tmp_path, monkeypatch):
    monkeypatch.setattr("rpd.report.html.report_html", lambda *_: "")
    net = town()
    net["rpd_notes"] = [Info("For the record."), "Something was left out."]
    first = rpd.power_flow(net)
    again = rpd.power_flow(first.save(tmp_path) / "network.json")
    assert (again.notes, again.warnings) == (first.notes, first.warnings)


def test_the_json_of_a_flow_without_violations_opens(tmp_path, cli):
    (tmp_path / "flow.json").write_text(cli("flow", "feeder33", "--json").out)
    assert rpd.load_result(tmp_path / "flow.json").verdict().holds is True


def test_a_note_keeps_its_rank_in_a_template_and_in_a_checkpoint():
    assert isinstance(decode(encode(Info("Bus {}.").format(4))), Info)


def test_a_matpower_rating_needs_no_note_on_max_loading_percent():
    assert not any("max_loading_percent" in text for text in rpd.power_flow("ieee30").notes)
