import inspect

import pytest

import rpd
from rpd.cli import run

STUDIES = {
    "flow": "power_flow",
    "dispatch": "reactive_dispatch",
    "support": "reactive_support",
    "verify": "verify",
    "modal": "modal_analysis",
    "margin": "loading_margin",
    "contingency": "screen_contingencies",
    "dg site": "site_dg",
    "dg compare": "compare_dg",
    "dg hosting": "hosting_capacity",
    "econ": "economic_dispatch",
    "schedule day.csv": "reactive_schedule",
    "scenarios": "scenario_risk",
    "compare": "compare_methods",
}


@pytest.fixture
def called(cli, monkeypatch):
    """The study that a command calls, and its keyword arguments."""

    class Reached(BaseException):
        pass

    def stop(study, arguments, options):
        raise Reached(study, options)

    def call(*words):
        with pytest.raises(Reached) as reached:
            cli(*words)
        return reached.value.args

    monkeypatch.setattr(run, "_run", stop)
    return call


@pytest.mark.parametrize("command", STUDIES)
def test_every_parameter_has_a_flag_with_the_same_default(command, called):
    study, options = called(*command.split(), "case")
    assert study == STUDIES[command]
    parameters = inspect.signature(getattr(rpd, study)).parameters.values()
    expected = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    expected.pop("checkpoint", None)
    if command == "econ":
        expected |= {"demand": None, "valve_origin": None}  # None stands for "segment"
    assert options == expected


def test_flags_are_read_into_the_studys_arguments(called, tmp_path):
    words = ["--candidates", "3,6-8", "--power-factor", "-0.9", "--unit", "2,1", "--out", tmp_path]
    options = called("dg", "site", "case", *words)[1]
    assert options["candidates"] == [3, 6, 7, 8] and options["power_factor"] == -0.9
    assert options["units"] == [rpd.DG(p_mw=2, q_mvar=1)]
    assert options["checkpoint"] == tmp_path / "runs"
    options = called("dispatch", "case", "--outages", "list.csv", "--outage", "1-2")[1]
    assert list(map(str, options["outages"])) == ["list.csv", "1-2"]
