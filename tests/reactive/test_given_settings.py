"""Dispatch, support and schedule start from settings, and their results carry those along."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd

TAP = pd.DataFrame({"control": ["tap_pos"], "element": ["trafo"], "index": [0], "value": [-2]})


def sagging():
    """A cheap generator at bus 1, and two far loads that need banks of different sizes."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 110, 20, 20, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=100)
    pp.create_gen(net, 1, 2, min_p_mw=0, max_p_mw=10, min_q_mvar=-30, max_q_mvar=30)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    pp.create_poly_cost(net, 0, "gen", 10)
    pp.create_line_from_parameters(net, 0, 1, 30, 0.1, 0.4, 0, 1)
    pp.create_transformer(net, 1, 2, "40 MVA 110/20 kV")
    for bus, q_mvar in ((3, 4), (4, 6)):
        pp.create_line_from_parameters(net, 2, bus, 20, 0.1, 0.4, 0, 1)
        pp.create_load(net, bus, 6, q_mvar)
    return net


@pytest.fixture(scope="module")
def plan():
    return rpd.reactive_support(sagging(), settings=TAP, fix="taps", jobs=1)


@pytest.fixture(scope="module")
def cheapest(plan):
    return rpd.reactive_dispatch(
        sagging(), settings=plan, objective="cost", fix="taps", method="nlp", jobs=1
    )


def loss(net):
    pp.runpp(net, enforce_q_lims=True, numba=False)
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def test_before_is_the_state_with_the_settings(plan, cheapest):
    net = sagging()
    net.trafo.tap_pos = -2
    assert plan.operated_loss_mw == pytest.approx(loss(net))
    assert len(plan.banks) == 2 and not plan.base_feasible
    assert cheapest.base_feasible and cheapest.operated_loss_mw == pytest.approx(plan.loss_mw)


def test_a_chain_of_results_loses_no_tap_bank_or_output(plan, cheapest, tmp_path):
    last = rpd.reactive_dispatch(
        sagging(), settings=cheapest, fix="taps,shunts", method="nlp", jobs=1
    )
    assert set(last.controls.control) == {"vm_pu"}
    saved, document = tmp_path / "result.json", last.to_dict() | {"format_version": 1}
    saved.write_text(json.dumps(document))
    net = rpd.load_result(saved).apply(last.apply(sagging()))  # twice builds no bank twice
    assert net.trafo.tap_pos[0] == -2 and net.gen.p_mw[0] == pytest.approx(10)
    assert sorted(-net.shunt.q_mvar) == pytest.approx(sorted(plan.banks.mvar))
    assert loss(net) == pytest.approx(last.loss_mw)
    checked = rpd.verify(sagging(), saved)
    assert checked.feasible and checked.loss_mw == pytest.approx(last.loss_mw)
    assert rpd.power_flow(sagging(), settings=saved).loss_mw == pytest.approx(last.loss_mw)

    for damage in (3, [3], [{}], [{"banks": [], "controls": 3}]):
        saved.write_text(json.dumps(document | {"given_settings": damage}))
        with pytest.raises(rpd.InputError, match="damaged"):
            rpd.power_flow(sagging(), settings=saved)


def test_a_distributed_slack_finds_a_dispatch_of_active_power_in_balance(cheapest):
    shared = rpd.power_flow(sagging(), settings=cheapest, slack="distributed")
    assert shared.net.res_gen.p_mw[0] == pytest.approx(10, abs=1e-4)


def test_a_second_plan_counts_the_first_as_built(plan):
    again = rpd.reactive_support(sagging(), settings=plan, fix="taps")
    assert again.feasible and again.total_mvar == 0 and len(again.apply(sagging()).shunt) == 2


def test_a_schedule_counts_operations_from_the_settings(plan):
    day = pd.DataFrame({"load": [1.0, 0.99]})
    result = rpd.reactive_schedule(
        sagging(), day, step_minutes=60, settings=plan, max_operations=0, jobs=1
    )
    assert result.feasible and np.array_equal(result.operations.before, [-2, 1, 1])
    assert loss(result.apply(sagging())) == pytest.approx(result.steps.loss_mw[0])
