import signal

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.core import progress
from rpd.grid.copies import copy_net
from rpd.optimize import QPSO
from rpd.reactive.dispatch.methods import NAMES
from tests.reactive.small import every_setting, loss_of, substation

QUICK = {"population": 16, "iterations": 25}


@pytest.fixture(scope="module")
def losses():
    return every_setting(substation())


@pytest.fixture(scope="module")
def ieee30():
    return rpd.reactive_dispatch("ieee30-orpd", method="nlp")


def chosen(result):
    return tuple(result.controls.after[result.controls.control != "vm_pu"])


@pytest.mark.parametrize("method", NAMES)
def test_every_method_finds_the_brute_force_optimum(losses, method):
    options = {} if method == "nlp" else QUICK
    result = rpd.reactive_dispatch(substation(), method=method, **options)
    assert result.feasible
    assert chosen(result) == min(losses, key=losses.get)
    assert result.loss_mw == pytest.approx(min(losses.values()), abs=1e-7)


@pytest.mark.parametrize(
    ("case", "most_mw", "gap_percent"),
    [
        ("ieee14-orpd", 12.2645, 0.1),
        ("ieee30-orpd", 4.8425, 0.6),
        ("ieee57-orpd", 22.170, 0.7),
        ("ieee118-orpd", 105.63, 1.0),
    ],
)
def test_the_default_reaches_the_best_known_loss_and_runpp_agrees(case, most_mw, gap_percent):
    result = rpd.reactive_dispatch(case, bound=True, seed=7)
    assert result.feasible
    assert result.lower_bound_mw <= result.loss_mw <= most_mw
    assert result.gap_percent <= gap_percent
    assert loss_of(result.apply(rpd.load_case(case).net)) == pytest.approx(result.loss_mw, abs=1e-5)
    controls = result.controls
    assert controls.after.between(controls["min"], controls["max"]).all()
    assert all(value == round(value) for value in chosen(result))


def test_a_seed_gives_the_same_result_on_any_number_of_workers():
    one, two = (
        rpd.reactive_dispatch("ieee14-orpd", method="dqpso", runs=3, seed=5, jobs=jobs, **QUICK)
        for jobs in (1, 2)
    )
    assert one.to_dict() == two.to_dict()
    assert one.runs.seed.tolist() == [5, 6, 7]
    assert one.loss_mw == one.statistics["best"] < one.statistics["worst"]
    alone = rpd.reactive_dispatch("ieee14-orpd", method="dqpso", seed=6, **QUICK)
    assert alone.loss_mw == one.runs.loss_mw[1]


def test_both_engines_take_the_same_path():
    swarm = QPSO(population=4, iterations=3)
    fast, slow = (
        rpd.reactive_dispatch(substation(free_slack=True), method=swarm, engine=engine)
        for engine in ("fast", "pandapower")
    )
    assert (fast.engine, slow.engine) == ("fast", "pandapower")
    assert fast.controls.equals(slow.controls)


def test_the_users_net_is_not_changed():
    net = substation(free_slack=True)
    before = pp.to_json(net)
    rpd.reactive_dispatch(net, method="nlp")
    assert pp.to_json(net) == before


def test_reactive_limits_and_ratings_hold_unless_ignored():
    net = rpd.load_case("ieee14").net
    free = rpd.reactive_dispatch(net, method="nlp", ignore="q-limits").net
    assert free.res_ext_grid.q_mvar[0] < net.ext_grid.min_q_mvar[0] - 1
    kept = rpd.reactive_dispatch(net, method="nlp").net
    assert kept.res_ext_grid.q_mvar[0] >= net.ext_grid.min_q_mvar[0] - 1e-4

    net = substation()
    best = rpd.reactive_dispatch(net, method="nlp")
    loadings = every_setting(net, lambda n: (loss_of(n), n.res_line.loading_percent[1]))
    limit = best.net.res_line.loading_percent[1] - 0.01
    allowed = [loss for loss, loading in loadings.values() if loading <= limit]
    net.line["max_loading_percent"] = [100, limit, 100]
    assert rpd.reactive_dispatch(net, method="nlp").loss_mw == pytest.approx(min(allowed), abs=1e-7)
    assert rpd.reactive_dispatch(net, method="nlp", ignore=["ratings"]).loss_mw == best.loss_mw


def test_dg_reactive_power_and_set_point_are_controls():
    units = [
        rpd.DG(bus=2, p_mw=2, min_q_mvar=-1, max_q_mvar=1, control=True),
        rpd.DG(bus=3, p_mw=1, vm_pu=1.0, min_q_mvar=-3, max_q_mvar=3, control=True),
    ]
    case = rpd.load_case(substation(), dg=units)
    result = rpd.reactive_dispatch(case, method="nlp")
    assert result.feasible
    assert {("sgen", "q_mvar"), ("gen", "vm_pu")} <= set(
        zip(result.controls.element, result.controls.control, strict=True)
    )
    assert result.net.sgen.q_mvar[0] == pytest.approx(1, abs=1e-3)
    assert loss_of(result.apply(case.net)) == pytest.approx(result.loss_mw, abs=1e-7)


@pytest.mark.parametrize(("objective", "weight"), [("deviation", None), ("weighted", 0.5)])
def test_other_objectives_match_brute_force(objective, weight):
    def measure(net):
        loss, deviation = loss_of(net), (net.res_bus.vm_pu[1:] - 1).abs().sum()
        return loss * (1 if weight else 1e-12) + (weight or 1) * deviation

    values = every_setting(substation(), measure)
    result = rpd.reactive_dispatch(substation(), method="nlp", objective=objective, weight=weight)
    assert result.runs.objective[0] == pytest.approx(min(values.values()), abs=1e-7)


@pytest.mark.parametrize("method", ["nlp", "dqpso"])
def test_a_cap_on_moves_matches_brute_force(losses, method):
    options = {} if method == "nlp" else QUICK
    result = rpd.reactive_dispatch(substation(), method=method, max_moves=1, **options)
    assert result.moves == 1
    best = min(loss for setting, loss in losses.items() if 0 in setting)
    assert result.loss_mw == pytest.approx(best, abs=1e-7)


def test_controls_that_do_not_move_keep_a_setting_between_steps():
    losses = []
    for moves in (0, 2):
        result = rpd.reactive_dispatch("ieee14-orpd", method="nlp", max_moves=moves)
        stepped = result.controls[result.controls.control != "vm_pu"]
        assert (stepped.before != stepped.after).sum() == moves
        assert rpd.verify("ieee14-orpd", result).feasible
        losses.append(result.loss_mw)
    assert losses[0] > losses[1] > 12.2643


def test_stability_as_objective_and_as_limit_agrees_with_modal_analysis(ieee30):
    def eigenvalue(result):
        return rpd.modal_analysis("ieee30-orpd", settings=result).modes[0].eigenvalue

    stable = rpd.reactive_dispatch("ieee30-orpd", method="nlp", objective="stability")
    assert stable.feasible
    assert stable.min_eigenvalue == pytest.approx(eigenvalue(stable), abs=1e-6)
    assert stable.min_eigenvalue > eigenvalue(ieee30) + 0.004

    least = (stable.min_eigenvalue + eigenvalue(ieee30)) / 2
    bounded = rpd.reactive_dispatch("ieee30-orpd", method="nlp", min_eigenvalue=least)
    assert bounded.feasible
    assert eigenvalue(bounded) >= least - 1e-6
    assert ieee30.loss_mw < bounded.loss_mw < stable.loss_mw


def test_an_eigenvalue_out_of_reach_is_the_violated_limit():
    result = rpd.reactive_dispatch(substation(), method="nlp", min_eigenvalue=1000)
    assert not result.feasible
    assert "min_eigenvalue" in result.violations.limit.tolist()


@pytest.mark.parametrize(
    ("objective", "column", "sign"),
    [("loss", "deviation_pu", -1), ("stability", "min_eigenvalue", 1)],
)
def test_the_front_is_non_dominated_and_its_points_can_be_applied(objective, column, sign):
    case = substation(free_slack=True)
    result = rpd.reactive_dispatch(case, method="nlp", objective=objective, pareto=True)
    front = result.pareto
    assert len(front) >= 2
    assert (np.diff(front.loss_mw) > 0).all()
    assert (sign * np.diff(front[column]) > 0).all()
    settings = result.controls[["control", "element", "index"]].assign(value=front.settings[1])
    check = rpd.verify(case, settings)
    assert check.feasible
    assert check.loss_mw == pytest.approx(front.loss_mw[1], abs=1e-7)
    assert result.plot().axes[0].get_ylabel() == "Loss (MW)"


def test_with_no_feasible_point_the_least_violating_one_is_marked(cli, tmp_path):
    def violation(net):
        loss_of(net)
        return ((net.res_bus.vm_pu[1:] - 1).abs() - 0.001).clip(lower=0).sum()

    net = substation(limits=(0.999, 1.001))
    pp.to_json(net, str(tmp_path / "tight.json"))
    least = "--overloads", "least"
    run = cli("dispatch", tmp_path / "tight.json", *least, "--iterations", 5, "--bound", "--json")
    assert run.status == 3
    assert not run.json["feasible"]
    total = sum(row["excess_pu"] for row in run.json["violations"])
    assert total == pytest.approx(min(every_setting(net, violation).values()), abs=1e-6)
    assert "NOT FEASIBLE" in cli("dispatch", tmp_path / "tight.json", "--method", "nlp").out


def test_a_network_that_never_converges_is_no_solution():
    with pytest.raises(rpd.NoSolutionError, match="did not converge"):
        rpd.reactive_dispatch(substation(load_mw=900), population=4, iterations=2)


def test_the_swarm_runs_alone_where_the_program_has_no_model():
    net = substation(limits=(0.9, 1.1))
    far = pp.create_bus(net, 20)
    pp.create_tcsc(net, 3, far, 1, -10, 0, 160, controllable=False)
    pp.create_load(net, far, 0.1)
    result = rpd.reactive_dispatch(net, population=4, iterations=1)
    assert (result.method, result.engine) == ("dqpso-aligned", "pandapower")
    assert any("cannot represent" in note for note in result.notes)
    assert result.loss_mw <= result.base_loss_mw


def test_the_default_is_never_worse_than_a_feasible_start(ieee30):
    result = rpd.reactive_dispatch(copy_net(ieee30.net), time_limit=1e-3)
    assert result.feasible
    assert result.loss_mw <= ieee30.loss_mw + 1e-7
    assert any("time limit" in note for note in result.notes)
    assert result.stop_reason == "time_limit"


def test_ctrl_c_returns_the_best_so_far():
    def interrupt(stage, done, total):
        if stage == "Fixing steps":
            signal.raise_signal(signal.SIGINT)

    with progress.listening(interrupt):
        result = rpd.reactive_dispatch("ieee57-orpd")
    assert result.feasible
    assert 22.17 < result.loss_mw < 23
    assert any("interrupted" in note for note in result.notes)
    assert result.stop_reason == "interrupt"


def test_a_bank_without_effect_is_named_and_left_alone():
    net = substation()
    pp.create_shunt(net, 0, q_mvar=-5, step=2, max_step=4)
    result = rpd.reactive_dispatch(net, method="nlp")
    assert result.net.shunt.step[1] == 2
    assert any("shunt 1 (bus 0)" in note for note in result.notes)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ieee13"], "Did you mean"),
        (["feeder33"], "nothing to dispatch"),
        (["ieee14", "--method", "dqspo"], "Did you mean 'dqpso'"),
        (["ieee14", "--objective", "profit"], "Choose from"),
        (["ieee14", "--weight", "2"], "only the objective 'weighted'"),
        (["ieee14", "--ignore", "voltages"], "q-limits, ratings"),
        (["ieee14", "--runs", "0"], "runs"),
        (["ieee14", "--population", "1000000"], "10,000"),
        (["ieee14", "--max-moves", "-1"], "max_moves"),
        (["ieee14", "--time-limit", "0"], "time_limit"),
        (["ieee14", "--method", "nlp", "--iterations", "5"], "no swarm"),
        (["ieee14", "--secure", "--pareto"], "cannot be combined"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, arguments, words):
    run = cli("dispatch", *arguments)
    assert (run.status, run.out) == (2, "")
    assert words in run.err


def test_a_saved_dispatch_verifies_from_each_of_its_files(cli, tmp_path):
    arguments = ("--method", "dqpso", "--runs", 2, "--iterations", 20, "--out", tmp_path)
    run = cli("dispatch", "ieee14-orpd", *arguments)
    assert run.status == 0
    for words in ("13.39327 before", "tap position", "Binding limits", "mean"):
        assert words in run.out
    saved = rpd.load_result(tmp_path / "result.json")
    for name in ("result.json", "controls.csv"):
        check = cli("verify", "ieee14-orpd", tmp_path / name, "--json").json
        assert check["feasible"]
        assert check["loss_mw"] == pytest.approx(saved.loss_mw, abs=1e-6)
    for name in ("network.json", "network.m"):
        assert rpd.power_flow(tmp_path / name).loss_mw == pytest.approx(saved.loss_mw, abs=1e-6)


def test_a_bank_that_stays_out_of_range_does_not_use_up_a_move(losses):
    net = substation()
    pp.create_shunt(net, 1, q_mvar=-1e-6, step=-9, max_step=2)
    result = rpd.reactive_dispatch(net, method="nlp", max_moves=1)
    best = min(loss for setting, loss in losses.items() if 0 in setting)
    assert result.loss_mw == pytest.approx(best, abs=1e-6)
    assert result.net.shunt.step[1] == -9


@pytest.mark.parametrize("method", ["hybrid", "dqpso"])
def test_runs_that_had_no_time_are_not_counted(method):
    result = rpd.reactive_dispatch("ieee14-orpd", method=method, runs=6, time_limit=1e-3)
    assert result.runs.seed.tolist() == [0]


def test_a_dispatch_interrupted_before_its_first_run_can_be_resumed(cli, tmp_path, monkeypatch):
    arguments = ("dispatch", "ieee14-orpd", "--iterations", 5, "--json")

    def interrupt(stage, *_):
        if stage == "Solving the relaxation":
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(progress, "report", interrupt)
        assert cli(*arguments, "--out", tmp_path).status == 130
    assert (tmp_path / "result.json").exists()
    assert cli(*arguments, "--out", tmp_path, "--resume").json == cli(*arguments).json
