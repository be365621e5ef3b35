from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.contingency import screening
from rpd.flow.fast import FastEngine
from rpd.flow.points import Points
from rpd.grid.case import OutageLimits
from tests.stability import nets


def by_ends(table):
    return table.set_index(table.from_bus.astype(str) + "-" + table.to_bus.astype(str))


def test_reference_ranking_of_ieee30(cli):
    rows = cli("contingency", "ieee30", "--outage", "branches", "--order", "eigenvalue", "--json")
    table = by_ends(pd.DataFrame(rows.json["outages"]))
    assert len(table) == 41
    assert set(table.index[:3]) == {"9-11", "12-13", "25-26"}
    assert set(table.status[:3]) == {"islanded"}
    assert table.cut_load_mw["25-26"] == pytest.approx(3.5)
    expected = {"28-27": 0.1976, "24-25": 0.3425, "27-29": 0.3703, "9-10": 0.4038, "27-30": 0.4127}
    assert table.index[3:8].tolist() == list(expected)
    assert table.min_eigenvalue[3:8].to_dict() == pytest.approx(expected, abs=1e-4)


def test_an_outage_without_a_solution_ranks_first_and_gets_a_margin():
    result = rpd.screen_contingencies("ieee57", margins=1, confirm=1)
    table = by_ends(result.outages)
    assert table.status[:2].to_dict() == {"35-36": "diverged", "32-33": "islanded"}
    assert table.confirmed.tolist()[:4] == [True, True, True, False]
    assert table.min_eigenvalue["34-35"] == pytest.approx(0.0387, abs=1e-4)
    assert result.intact.max_load_factor[0] == pytest.approx(1.8921, abs=1e-4)
    worst, factor = nets.without(result.net, table.element["35-36"]), table.max_load_factor["35-36"]
    assert factor < 1
    assert nets.runpp(nets.scaled(worst, 0.99 * factor)) is not None


@pytest.mark.parametrize("q_limits", [False, True])
def test_rows_against_studies_of_the_network_without_the_element(q_limits):
    net = nets.quirky()
    net.line.max_i_ka = 0.2
    listed = ["line 0", "line 5", "gen 0+gen 1"]
    result = rpd.screen_contingencies(net, outages=listed, q_limits=q_limits, margins=2)
    assert not any("disagrees" in note for note in result.notes)
    for row in result.outages.itertuples():
        rest = nets.without(net, row.element)
        modal = rpd.modal_analysis(rest, q_limits=q_limits)
        assert (row.min_eigenvalue, row.weakest_bus) == pytest.approx(
            (modal.min_eigenvalue, modal.weakest_bus)
        )
        margin = rpd.loading_margin(rest, q_limits=q_limits)
        assert row.max_load_factor == pytest.approx(margin.max_load_factor)
        vm, loading = nets.runpp(rest, q_limits), rest.res_line.loading_percent
        assert (row.min_vm_pu, row.max_vm_pu) == pytest.approx((vm.min(), vm.max()))
        assert row.min_vm_bus == vm.idxmin()
        assert row.max_loading_percent == pytest.approx(loading.max())
        assert row.most_loaded == f"line {loading.idxmax()}"
        assert row.violations == (loading > 100).sum()


def parallel_lines():
    net = nets.two_bus(150, 60, 0.1)
    nets.line(net, 0, 1, 0.2)
    net.line.max_i_ka = 5.0
    return net


def test_post_outage_limits_decide_the_status():
    case = rpd.load_case(parallel_lines())
    result = rpd.screen_contingencies(case)
    assert result.outages.status.tolist() == ["violated", "ok"]
    assert result.violations[["outage", "limit", "bus", "new"]].to_numpy().tolist() == [
        ["line 0", "min_vm_pu", 1, True]
    ]
    relaxed = replace(case, post_outage=OutageLimits(min_vm_pu=0.7))
    assert rpd.screen_contingencies(relaxed).counts["ok"] == 2


@pytest.mark.parametrize(
    ("order", "column", "sign"),
    [
        ("severity", "severity", -1),
        ("voltage", "min_vm_pu", 1),
        ("loading", "max_loading_percent", -1),
    ],
)
def test_orders(order, column, sign):
    table = rpd.screen_contingencies("ieee30-orpd", order=order, confirm=0).outages
    assert (sign * np.diff(table[column][table.status != "islanded"]) > -1e-6).all()


def test_a_blackout_is_not_harmless():
    result = rpd.screen_contingencies(parallel_lines(), outages=["line 0", "ext_grid 0"], margins=1)
    first = result.outages.iloc[0]
    assert (first.element, first.status, first.cut_load_mw) == ("ext_grid 0", "islanded", 150)


def test_an_island_whose_rest_has_no_solution_ranks_first():
    net = nets.two_bus(700, 0)
    pp.create_buses(net, 2, nets.KV)
    nets.line(net, 1, 2, 0.01)
    nets.line(net, 0, 3)
    pp.create_gen(net, 2, 500)
    pp.create_load(net, 3, 50)
    result = rpd.screen_contingencies(net, outages=["0-3", "1-2"])
    first = result.outages.iloc[0]
    assert (first.element, first.status, first.converged) == ("line 1", "islanded", False)
    assert first.cut_generation_mw == 500
    assert any("line 1 has no solution" in note for note in result.notes)


def test_pandapower_overrules_a_wrong_solution(monkeypatch):
    right = rpd.screen_contingencies(parallel_lines()).outages
    solve = FastEngine.solve

    def wrong(self, points: Points, **options):
        flows = solve(self, points, **options)
        return replace(flows, vm=flows.vm + 0.01) if points.outages else flows

    monkeypatch.setattr(FastEngine, "solve", wrong)
    result = rpd.screen_contingencies(parallel_lines())
    assert result.outages.min_vm_pu.tolist() == pytest.approx(right.min_vm_pu.tolist())
    assert any("pandapower disagrees" in note for note in result.notes)


def test_what_rpd_does_not_model_is_screened_by_pandapower(monkeypatch):
    monkeypatch.setattr("rpd.flow.evaluator._NOT_MODELLED", ("svc",))
    net = parallel_lines()
    net.load.p_mw = 50.0
    pp.create_svc(net, 1, 20, -60, 0.98, 140)
    result = rpd.screen_contingencies(net)
    assert result.outages.min_vm_pu.tolist() == pytest.approx([0.98, 0.98], abs=1e-5)
    assert result.outages.min_eigenvalue.isna().all()
    with pytest.raises(rpd.InputError, match="svc"):
        rpd.modal_analysis(net)


def test_no_pq_bus_and_nothing_to_take_out():
    net = parallel_lines()
    pp.create_gen(net, 1, 0)
    table = rpd.screen_contingencies(net).outages.set_index("element")
    assert table.min_eigenvalue.isna().to_dict() == {"gen 0": False, "line 0": True, "line 1": True}
    assert "nothing" in rpd.screen_contingencies(nets.grid([0])).summary()


def test_threads_do_not_change_the_answer():
    one, two = (rpd.screen_contingencies("ieee300", confirm=0, jobs=jobs) for jobs in (1, 2))
    assert one.to_dict() == two.to_dict()


def test_a_cluster_does_not_change_the_answer(cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    words = ["contingency", "ieee14", "--q-limits", "--confirm", 0, "--json"]
    with distributed.LocalCluster(
        n_workers=1, processes=False, local_directory=str(tmp_path), **where
    ) as cluster:
        remote = cli(*words, "--cluster", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count > 0
    assert remote.json == cli(*words).json


def test_an_outage_without_a_solution_is_confirmed_in_one_try(monkeypatch):
    net, starts, runpp = nets.two_bus(600, 0), [], pp.runpp
    nets.line(net, 0, 1)

    def counted(net, **options):
        starts.append(options.get("init"))
        runpp(net, **options)

    monkeypatch.setattr(pp, "runpp", counted)
    (row,) = rpd.screen_contingencies(net, outages=["line 0"]).outages.itertuples()
    assert (row.status, row.confirmed, len(starts)) == ("diverged", True, 2)


def test_two_dispatches_under_the_same_outages(cli, tmp_path):
    raised = tmp_path / "raised.csv"
    raised.write_text("control,bus,value\nvm_pu,8,1.05\n")
    flags = ["--against", raised, "--outage", "28-27", "--outage", "4-12+1-3", "--confirm", 0]
    table = pd.DataFrame(cli("contingency", "ieee30", *flags, "--json").json["outages"])
    alone = rpd.screen_contingencies("ieee30", settings=raised, outages=table.element, confirm=0)
    theirs = alone.outages.set_index("element").min_eigenvalue[table.element]
    assert table.min_eigenvalue[0] == pytest.approx(0.1976, abs=1e-4)
    assert table.min_eigenvalue_against.tolist() == pytest.approx(theirs.tolist())
    assert (table.eigenvalue_gain < 0).all()
    assert cli("contingency", "ieee30", *flags, "--margins", 1).status == 2
    with pytest.raises(rpd.InputError, match="nothing to compare"):
        rpd.compare_dispatches("ieee30")


@pytest.mark.parametrize("against", [False, True])
def test_an_interrupted_screening_resumes(against, cli, tmp_path, monkeypatch):
    words = ["contingency", "ieee30-orpd", "--jobs", "1", "--confirm", "0", "--json"]
    if against:
        (tmp_path / "other.csv").write_text("control,bus,value\nvm_pu,2,1.03\n")
        words += ["--against", tmp_path / "other.csv"]
    solve, calls, stop_at = screening.Screen._solve, [], None

    def counting(self, outages):
        calls.append(len(outages))
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return solve(self, outages)

    monkeypatch.setattr("rpd.security.states._BATCH_VALUES", 1)
    monkeypatch.setattr(screening.Screen, "_solve", counting)
    whole, batches = cli(*words).json, len(calls)
    words += ["--out", tmp_path / "out"]
    stop_at = 2 * batches
    assert cli(*words).status == 130
    assert cli(*words, "--resume", "--q-limits").status == 2
    assert cli(*words, "--resume").json == whole
    assert len(calls) == 2 * batches + 1
