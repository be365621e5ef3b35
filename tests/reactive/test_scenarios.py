import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import optimize, stats

import rpd
from rpd.reactive.scenarios.statistics import wilson
from tests.reactive.small import loss_of, substation


def test_supplied_scenarios_match_a_runpp_loop():
    net = substation(limits=(0.955, 1.04))
    pp.create_sgen(net, 3, 4.0, 0.5, name="farm")
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(0.5, 1.5, (15, 3)), columns=["load", "load_at_3", "farm"])
    result = rpd.scenario_risk(net, scenarios=table)

    losses, voltages = [], []
    for load, at_3, farm in table.to_numpy():
        net.load.scaling, net.sgen.scaling = [load, at_3], farm
        losses.append(loss_of(net, tolerance=1))
        voltages.append(net.res_bus.vm_pu.to_numpy(copy=True))
    low = np.array(voltages) < 0.955
    assert 0 < result.violation_probability == low.any(axis=1).mean() < 1
    assert dict(zip(result.limits.bus, result.limits.probability, strict=True)) == {
        bus: share for bus, share in enumerate(low.mean(axis=0)) if share
    }
    loss = result.loss.set_index("statistic").value_mw
    expected = [np.mean(losses), np.std(losses, ddof=1), min(losses), max(losses)]
    assert loss[["mean", "standard deviation", "least", "most"]].tolist() == pytest.approx(expected)
    assert result.buses.std_pu.to_numpy() == pytest.approx(
        np.std(voltages, axis=0, ddof=1), abs=1e-7
    )
    assert result.loss_histogram.scenarios.sum() == 15
    assert result.checked_error_pu < 1e-7


def test_a_sampled_probability_and_quantile_match_the_closed_form():
    net = substation(limits=(0.95, 1.04))

    def headroom(factor):
        net.load.scaling = factor
        loss_of(net)
        return net.res_bus.vm_pu.min() - 0.95

    options = {"samples": 20_000, "load_sigma": 0.1, "correlation": 1.0}
    result = rpd.scenario_risk(net, **options, jobs=1)
    assert result.to_dict() == rpd.scenario_risk(net, **options, jobs=2).to_dict()
    exact = stats.norm.sf(optimize.brentq(headroom, 0.5, 2, xtol=1e-5), 1, 0.1)
    assert 0.01 < result.violation_low < exact < result.violation_high < 0.99
    net.load.scaling = stats.norm.ppf(0.95, 1, 0.1)
    quantile = result.loss.set_index("statistic").loc["95% quantile"]
    assert quantile.low_mw < loss_of(net, tolerance=1) < quantile.high_mw


def test_a_scenario_without_a_solution_counts_as_a_violation(cli, tmp_path):
    (tmp_path / "cases.csv").write_text("scenario,load\nusual,1\ncollapse,15\n")
    run = cli(
        "scenarios", "ieee14-orpd", "--scenarios", tmp_path / "cases.csv", "--out", tmp_path / "o"
    )
    saved = rpd.load_result(tmp_path / "o")
    assert run.status == 0
    assert (saved.diverged, saved.violation_probability) == (1, 0.5)


@pytest.mark.parametrize("hits", [0, 3, 50])
def test_the_interval_is_wilsons(hits):
    expected = stats.binomtest(hits, 50).proportion_ci(method="wilson")
    assert wilson(hits, 50)[1:] == pytest.approx(tuple(expected), abs=1e-6)


def test_a_percentage_given_for_a_share_is_refused():
    with pytest.raises(rpd.InputError, match=r"5 % is 0\.05"):
        rpd.scenario_risk("ieee14", load_sigma=5)


def test_dispatched_reactive_power_does_not_scale_with_the_wind():
    unit = rpd.DG(bus=3, p_mw=4, q_mvar=2, min_q_mvar=-2, max_q_mvar=2, control=True)
    case = rpd.load_case(substation(), dg=[unit])
    result = rpd.scenario_risk(case, scenarios=pd.DataFrame({"dg": [0.0]}))
    case.net.sgen.p_mw = 0.0
    assert result.loss.value_mw[0] == pytest.approx(loss_of(case.net, tolerance=1), abs=1e-7)


def test_quantiles_hold_when_the_first_rows_say_little_of_the_rest():
    loads = np.r_[np.linspace(0.98, 1.02, 400), np.linspace(1.02, 1.3, 400)]
    result = rpd.scenario_risk("ieee118", scenarios=pd.DataFrame({"load": loads}), jobs=1)
    net = rpd.load_case("ieee118").net
    net.load.scaling = np.quantile(loads, 0.95)
    quantile = result.loss.set_index("statistic").value_mw["95% quantile"]
    assert quantile == pytest.approx(loss_of(net, tolerance=1), rel=0.005)


def test_the_unscaled_case_need_not_converge():
    net = substation(load_mw=180)
    with pytest.raises(rpd.NoSolutionError):
        rpd.power_flow(net)
    result = rpd.scenario_risk(net, scenarios=pd.DataFrame({"load": [0.05]}))
    assert result.loss.value_mw[0] == pytest.approx(loss_of(substation(load_mw=9), 1), abs=1e-7)
