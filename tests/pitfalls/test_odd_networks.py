"""Networks on which a study must give a right result, or name the cause."""

import pickle
from functools import cache

import numpy as np
import pandapower as pp
import pytest

import rpd
from tests.pitfalls.studies import DAY, FIGURES, run, tidy
from tests.stability import nets

COMMANDS = [
    *("flow", "dispatch", "verify", "modal", "margin", "contingency"),
    *("dg site --count 1", "dg hosting", "schedule", "scenarios"),
]
MOVING = ("dispatch", "swarm", "schedule")


def no_pq_bus():
    net = nets.grid([1, 2])
    nets.line(net, 1, 2, r=0.02)
    pp.create_load(net, 2, 50, 10)
    pp.create_gen(net, 2, 10)
    return net


def two_slacks_and_an_island():
    net = nets.grid([1, 2, 3, 4, 5])
    for a, b in [(1, 2), (2, 3), (4, 5)]:
        nets.line(net, a, b, r=0.02)
    pp.create_ext_grid(net, 3, 1.01, va_degree=-2)
    pp.create_gen(net, 4, 0, slack=True)
    pp.create_loads(net, [2, 5], 30, 10)
    return net


def no_controls():
    net = nets.grid([1, 2])
    nets.line(net, 1, 2, r=0.02)
    pp.create_load(net, 2, 30, 10)
    net.ext_grid["rpd_control"] = False
    return net


@pytest.mark.parametrize("study", FIGURES)
@pytest.mark.parametrize(
    ("make", "refusing", "cause"),
    [
        (no_pq_bus, ["modal"], "no PQ bus"),
        (two_slacks_and_an_island, [], ""),
        (no_controls, MOVING, "nothing to dispatch"),
    ],
)
def test_a_result_or_the_cause(study, make, refusing, cause):
    if study in refusing:
        with pytest.raises(rpd.InputError, match=cause):
            run(study, make())
        return
    result = run(study, make())
    assert result.summary() and "nan" not in result.summary()
    assert not [note for note in result.notes if "slow" in note or "disagrees" in note]
    if hasattr(result, "loss_mw"):
        assert not nets.runpp(result.net).isna().any()
        assert result.loss_mw == pytest.approx(result.net.res_line.pl_mw.sum(), abs=1e-6)


@cache
def faulty():
    """A tap that does nothing, a step above the last, and voltage-dependent load beside DG."""
    net = tidy()
    net.trafo.tap_changer_type = None
    net.shunt.step = 4
    net.load.loc[3, ["const_z_p_percent", "const_i_q_percent"]] = [100.0, 100.0]
    pp.create_load(net, 5, 1, 0)
    return net


@pytest.mark.parametrize("study", FIGURES)
def test_faults_are_named_and_power_balances(study):
    result = run(study, faulty())
    notes = " ".join(result.notes)
    assert "The taps of trafo 0 have no effect" in notes
    assert "outside the allowed range at present: shunt 0" in notes
    assert "slow" not in notes and "disagrees" not in notes
    if study in MOVING:
        table = result.settings if study == "schedule" else result.controls
        assert "tap_pos" not in set(table.control)
        steps = table["value" if "value" in table else "after"][table.control == "shunt_step"]
        assert steps.isin([0, 1, 2, 3]).all()
    if study == "scenarios":
        assert result.checked_error_pu < 1e-7
    elif getattr(result, "net", None) is not None and study != "hosting":
        net = result.net
        vm, arriving = net.res_bus.vm_pu[5], -net.res_line.loc[3, ["p_to_mw", "q_to_mvar"]]
        made = net.sgen.loc[net.sgen.bus == 5, ["p_mw", "q_mvar"]].sum().to_numpy()
        np.testing.assert_allclose(arriving + made, [8 * vm**2 + 1, 4 * vm], atol=1e-5)


def test_a_very_short_line_on_a_small_base_converges():
    net = tidy()
    net.sn_mva, net.load.loc[1, "bus"] = 1, pp.create_bus(net, 100)
    pp.create_line_from_parameters(net, 3, 6, 1e-4, 0.02, 0.1, 0, 1)
    result = rpd.power_flow(net)
    np.testing.assert_allclose(result.buses.vm_pu[:5], nets.runpp(tidy()), 0, 1e-6)
    assert any("raised to 100 MVA" in note for note in result.notes)


def test_a_single_bus_is_dispatched():
    assert run("dispatch", nets.grid([1])).loss_mw == 0


def test_gaps_in_spare_elements_do_no_harm():
    net = tidy()
    pp.create_load(net, 3, np.nan, in_service=False)
    pp.create_shunt(net, 3, np.nan, in_service=False)
    net.load.const_z_p_percent = np.nan
    np.testing.assert_allclose(rpd.power_flow(net).buses.vm_pu, nets.runpp(tidy()), 0, 1e-9)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("gen", "rpd_control", "yes"),
        ("bus", "min_vm_pu", "0,9"),
        ("gen", "vm_pu", 102.0),
        ("shunt", "vn_kv", 0.0),
        ("motor", "cos_phi", 85.0),
        ("motor", "efficiency_percent", np.nan),
    ],
)
def test_a_faulty_number_is_not_taken_for_an_overload(table, column, value):
    net = tidy()
    pp.create_motor(net, 4, 1, 0.85)
    net[table][column] = value
    with pytest.raises(rpd.InputError, match=rf"{table} \d: {column}"):
        rpd.power_flow(net)


@pytest.fixture(scope="module")
def unusable(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unusable")
    net = no_controls()
    foreign = pp.to_json(net).replace('"pandas.core.frame"', '"this"', 1)
    (folder / "foreign.json").write_text(foreign)
    (folder / "net.p").write_bytes(pickle.dumps("a net"))
    net.ext_grid.in_service = False
    pp.to_json(net, str(folder / "dark.json"))
    DAY.to_csv(folder / "table.csv", index=False)
    return folder


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_refuses_what_is_unusable(cli, unusable, command):
    table = [unusable / "table.csv"] * (command in ("verify", "schedule"))
    causes = {"dark.json": "no slack", "foreign.json": "this", "net.p": "pickles are refused"}
    for name, cause in causes.items():
        outcome = cli(*command.split(), unusable / name, *table)
        assert (outcome.status, outcome.out) == (2, "")
        assert cause in " ".join(outcome.err.split())


def test_names_stay_text(cli, tmp_path):
    net = no_pq_bus()
    net.bus["name"] = ["=1+1", "<b>x</b>[red]$x^$"]
    case, outages = tmp_path / "[red]$x^$.json", tmp_path / "outages.csv"
    pp.to_json(net, str(case))
    outages.write_text("name,outage\n=1+1,line 0\n<b>x</b>[red]$x^$,gen 0\n")
    for command, table, *more in [
        ("flow", "buses"),
        ("contingency", "outages", "--outages", outages),
    ]:
        outcome = cli(command, case, *more, "--out", tmp_path / command)
        assert outcome.status == 0 and "<b>x</b>[red]$x^$" in outcome.out
        page = (tmp_path / command / "report.html").read_text(encoding="utf-8")
        assert "<b>x</b>" not in page and "&lt;b&gt;x" in page
        assert "'=1+1" in (tmp_path / command / f"{table}.csv").read_text(encoding="utf-8-sig")
