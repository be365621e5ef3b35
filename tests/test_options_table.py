"""Every study takes every shared option, unless a reason stands here."""

import inspect
import re
from pathlib import Path

import pytest
from typer.main import get_command

import rpd
from rpd.cli.main import app
from rpd.core.commands import CARRIED
from rpd.core.options import spelled

COMMANDS = {
    "flow": rpd.power_flow,
    "modal": rpd.modal_analysis,
    "margin": rpd.loading_margin,
    "contingency": rpd.screen_contingencies,
    "contingency --against": rpd.compare_dispatches,
    "dispatch": rpd.reactive_dispatch,
    "support": rpd.reactive_support,
    "verify": rpd.verify,
    "schedule": rpd.reactive_schedule,
    "timeseries": rpd.time_series,
    "scenarios": rpd.scenario_risk,
    "dg site": rpd.site_dg,
    "dg compare": rpd.compare_dg,
    "dg hosting": rpd.hosting_capacity,
    "compare": rpd.compare_methods,
    "econ": rpd.economic_dispatch,
}
OUTAGES = "outages rating area zone kv confirm"
CONTROLS = "fix gang_taps exchange"
RESUMING = "cluster checkpoint resume"
OF_NETWORKS = f"settings {OUTAGES} q_limits slack regulate {CONTROLS}"
SHARED = {*OF_NETWORKS.split(), "ignore", "jobs", *RESUMING.split()}

HOLES = [
    ("econ", OF_NETWORKS, "It has no network."),
    ("compare", OF_NETWORKS, "It ranks optimisers on the problem that a set-up states."),
    (
        "flow, modal",
        OUTAGES,
        "They are of one state. `contingency` gives their figures after each.",
    ),
    ("margin", OUTAGES, "`contingency --margins` gives the margin after an outage."),
    ("schedule, scenarios, dg site, dg compare", OUTAGES, "They study the intact network."),
    ("timeseries", "outages rating area zone kv", "It is intact too; its `confirm` counts steps."),
    ("schedule", "q_limits", "Reactive limits always hold in it, unless they are ignored."),
    ("dispatch, support, schedule", "regulate", "They set the taps and banks themselves."),
    ("verify", "regulate", "It checks the positions that it is given."),
    ("dg compare", "regulate", "Its dispatch sets the taps and banks."),
    ("dg compare", f"slack {CONTROLS}", "Its dispatch has only the options that a set-up states."),
    ("verify", "fix gang_taps", "They narrow a search, and it makes none."),
    ("verify", "exchange", "It checks the [[exchanges]] of a set-up."),
    (
        "flow, modal, margin, contingency, contingency --against, timeseries, scenarios, "
        "dg site, dg hosting",
        CONTROLS,
        "They move no set-point, tap or bank.",
    ),
    (
        "flow, modal, margin, contingency, contingency --against",
        "ignore",
        "They list each kind of violation apart, and choose nothing by them.",
    ),
    ("flow, modal, margin", f"jobs {RESUMING}", "Each of their solves needs the one before."),
    ("support, verify", RESUMING, "Their outages are solved in batches on threads, not as items."),
    ("dg compare", RESUMING, "It has only three variants."),
]


def taken(name):
    return SHARED.intersection(inspect.signature(COMMANDS[name]).parameters)


def flags(name):
    command = get_command(app)
    for word in name.split(" --")[0].split():
        command = command.commands[word]
    return {flag for parameter in command.params for flag in parameter.opts}


def test_every_study_is_in_the_table():
    functions = {getattr(rpd, name) for name in rpd.__all__}
    others = {rpd.load_case, rpd.load_result, rpd.file_encoding}
    assert set(filter(inspect.isfunction, functions)) - others == set(COMMANDS.values())


@pytest.mark.parametrize("name", COMMANDS)
def test_each_hole_has_a_reason_and_each_reason_a_hole(name):
    excused = [options.split() for names, options, _ in HOLES if name in names.split(", ")]
    assert sorted(SHARED - taken(name)) == sorted(option for own in excused for option in own)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_the_options_of_its_function(name):
    offered = flags(name)
    assert ("--outage" in offered) == ("--outages" in offered)
    as_flags = {option for option in SHARED if spelled(option) in offered}
    # A checkpoint is part of --out, and the settings to verify are an argument.
    assert as_flags == taken(name) - {"checkpoint", "settings" if name == "verify" else ""}


@pytest.mark.parametrize("name", CARRIED)
def test_advice_carries_every_shared_option_that_states_the_problem(name):
    assert set(CARRIED[name]) <= set(inspect.signature(COMMANDS[name]).parameters)
    assert taken(name) - set(CARRIED[name]) <= {"confirm", "jobs", *RESUMING.split()}


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    section = text.split("## Shared options")[1].split("\n## ")[0]
    header, _, *rows = (row.split("|")[1:-1] for row in re.findall(r"^\|.*", section, re.MULTILINE))
    columns = [re.findall(r"`(\w+)`", cell) for cell in header[1:]]
    shown = {
        name: {
            option
            for own, cell in zip(columns, cells, strict=True)
            for option in own
            if cell.strip()
        }
        for names, *cells in rows
        for name in re.findall(r"`(.+?)`", names)
    }
    listed = {option for own in columns for option in own}
    assert shown == {name: taken(name) & listed for name in COMMANDS}
