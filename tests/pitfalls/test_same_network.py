"""One network described in awkward ways: every study must give the tidy description's answer."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from tests.pitfalls.studies import FIGURES, run, tidy
from tests.stability import nets

# Shuffled buses without baseKV, loads in kW, a tap at the from bus of a step-up transformer, a
# phase shift, two generators on a bus, and a branch and a bus out of service.
MATPOWER = """mpc.baseMVA = 100;
mpc.bus = [
    5 1 8000 4000 0 0 1 1 0 0 1 1.1 0.9;
    3 1 80000 25000 0 0 1 1 0 100 1 1.1 0.9;
    77 4 9000 0 0 0 1 1 0 0 1 1.1 0.9;
    1 3 0 0 0 0 1 1 0 0 1 1.1 0.9;
    4 1 6000 3000 0 2 1 1 0 20 1 1.1 0.9;
    2 2 20000 15000 0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 Inf -Inf 1 100 1 900 0;
    2 10 0 9 -1 1.02 100 1 10 0;
    2 20 0 1 -9 1.02 100 1 20 0;
];
mpc.branch = [
    1 2 0.02 0.1 0 0 0 0 0 0 1;
    1 5 0.02 0.1 0 0 0 0 0 0 0;
    4 3 0 0.2 0 0 0 0 1.0125 30 1;
    3 1 0.01 0.05 0 0 0 0 0 0 1;
    2 3 0.1 0.6 0 0 0 0 0 0 1;
    4 5 0.2 0.3 0 0 0 0 0 0 1;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
SETUP = """format_version = 1
network = "case.m"
taps = [{between = [[3, 4]], min_ratio = 0.975, max_ratio = 1.025, step_ratio = 0.0125}]
shunts = [{step_mvar = 2, steps = 3}]
dg = [{bus = 5, p_mw = 2}]
"""


def from_matpower(folder):
    (folder / "case.m").write_text(MATPOWER)
    (folder / "case.toml").write_text(SETUP)
    return rpd.load_case(folder / "case.toml")


def untidy(folder):
    net = tidy()
    # A bank rated at another voltage, and loads with a scaling.
    net.shunt[["vn_kv", "q_mvar"]] = [[30.0, -4.5]]
    net.load[["p_mw", "q_mvar"]] *= 2
    net.load.scaling = 0.5
    # The generator in two parts, joined by a switch, with set-points in conflict.
    net.gen[["p_mw", "min_q_mvar", "max_q_mvar"]] = [[10.0, -9, 1]]
    pp.create_switch(net, 2, pp.create_bus(net, 100, index=900), "b")
    pp.create_gen(net, 900, 20, 0.97, min_q_mvar=-1, max_q_mvar=9)
    # Parts out of service or without supply.
    pp.create_bus(net, 100, index=40, in_service=False)
    pp.create_buses(net, 2, 100, index=[0, 41])
    nets.line(net, 0, 41), nets.line(net, 1, 3, in_service=False)
    pp.create_loads(net, [40, 41], 7)
    pp.create_load(net, 3, 500, in_service=False)
    pp.create_gen(net, 0, 5), pp.create_shunt(net, 41, -1), pp.create_sgen(net, 41, 3)
    net.bus = net.bus.loc[[41, 5, 900, 3, 0, 1, 40, 4, 2]]
    # Results of another state, left from an earlier solve.
    stale = tidy()
    stale.load.p_mw /= 3
    nets.runpp(stale)
    net.update({key: stale[key] for key in stale if key.startswith(("res_", "_ppc", "converged"))})
    return net


@pytest.fixture(scope="module", params=[from_matpower, untidy])
def awkward(request, tmp_path_factory):
    return request.param(tmp_path_factory.mktemp("case"))


@cache
def tidy_result(study):
    return run(study, tidy())


@pytest.mark.parametrize("study", FIGURES)
def test_the_description_changes_no_answer(awkward, study):
    result = run(study, awkward)
    assert not [note for note in result.notes if "slow" in note or "disagrees" in note]
    expected = FIGURES[study](tidy_result(study))
    np.testing.assert_allclose(FIGURES[study](result), expected, 2e-4, 1e-5)
    if isinstance(awkward, pp.pandapowerNet):
        notes = " ".join(result.notes)
        assert "bus 2 (gen 0 at 1.02, gen 1 at 0.97 pu)" in notes
        assert "No slack supplies bus 0, 41. These buses and their 7 MW" in notes


def test_the_tidy_answers_are_pandapowers():
    net = tidy()
    np.testing.assert_allclose(tidy_result("flow").buses.vm_pu, nets.runpp(net, True), 0, 1e-8)
    assert net.res_gen.q_mvar[0] == pytest.approx(10)
    factor = tidy_result("margin").max_load_factor
    assert nets.runpp(nets.scaled(net, 0.999 * factor), True, max_iteration=50) is not None
    assert nets.runpp(nets.scaled(net, 1.001 * factor), True, max_iteration=50) is None
    for study in ("dispatch", "swarm"):
        result = tidy_result(study)
        np.testing.assert_allclose(result.buses.vm_pu, nets.runpp(result.apply(tidy())), 0, 1e-8)


def test_outages_without_a_solution_and_islands_rank_first():
    worst = tidy_result("contingency").outages[["element", "status", "cut_load_mw"]][:3]
    assert worst.to_numpy().tolist() == [
        ["line 1", "diverged", 0],
        ["trafo 0", "islanded", pytest.approx(14)],
        ["line 3", "islanded", pytest.approx(8)],
    ]


def test_a_secure_dispatch_does_not_pass_over_them():
    result = run("swarm", tidy(), outages=["line 1", "line 3"])
    assert result.secure is False
    assert result.outages.status.sort_values().tolist() == ["diverged", "islanded"]


def test_a_result_applies_to_a_net_that_states_no_limits():
    net = tidy()
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    result = tidy_result("dispatch")
    pd.testing.assert_series_equal(result.apply(net).gen.vm_pu, result.net.gen.vm_pu)
