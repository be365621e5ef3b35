import pandas as pd
import pytest

import rpd

# Table II of Chiang's paper on multiple fuels with valve points.
CHIANG = [218.2328, 211.8571, 280.7009, 239.6262, 278.4674]
CHIANG += [239.6262, 288.5558, 239.6262, 428.4696, 274.8378]


def outputs(values):
    return pd.DataFrame({"unit": range(1, len(values) + 1), "p_mw": values})


def test_a_published_cost_that_omits_the_valve_term_is_below_the_bound():
    check = rpd.verify("multifuel10-valve", outputs(CHIANG)[::-1], claim=623.80932)
    assert check.feasible and check.cost == pytest.approx(624.24661, abs=1e-5)
    assert check.claim_below_bound and not check.claim_matches
    check = rpd.verify("multifuel10", outputs(CHIANG), claim=623.80932)
    assert check.claim_matches and not check.claim_below_bound


@pytest.mark.parametrize(("claim", "below"), [(8234, False), (8234.07, False), (8234.06, True)])
def test_a_claim_is_allowed_its_rounding(claim, below):
    assert rpd.verify("valve3", outputs([300, 400, 150]), claim=claim).claim_below_bound is below


def test_each_kind_of_violation_is_listed_and_summed():
    p = [360, 70, 270, 155, 165, 45]
    check = rpd.verify("gaing6", outputs(p), demand=1000, ignore="losses")
    found = check.violations[["limit", "unit", "excess_mw"]].to_numpy().tolist()
    assert found == [
        ["balance", None, 65],
        ["zone", 1, 10],
        ["ramp_down", 2, 10],
        ["ramp_up", 3, 5],
        ["p_max", 4, 5],
        ["p_min", 6, 5],
    ]
    assert check.violation_sum_mw == 100 and not check.feasible


def test_a_saved_result_brings_its_demand_and_options(tmp_path):
    zones = pd.DataFrame({"unit": [1], "zone_low_mw": 380, "zone_high_mw": 420})
    result = rpd.economic_dispatch("gaing6", 1100, zones=zones, ignore=["losses"])
    result.save(tmp_path)
    check = rpd.verify("gaing6", tmp_path / "result.json")
    assert check.feasible and check.cost == result.cost and len(check.zones) == 1
    assert not rpd.verify("gaing6", tmp_path / "units.csv").feasible


@pytest.mark.parametrize(
    ("units", "message"),
    [([1, 2], "no row for unit 3"), ([1, 2, 2], "appears twice"), ([0, 1, 2], "no unit '0'")],
)
def test_a_dispatch_must_name_each_unit_once(units, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.verify("valve3", pd.DataFrame({"unit": units, "p_mw": 100}))


def test_a_sweep_is_not_a_dispatch():
    with pytest.raises(rpd.InputError, match="kind 'econ_sweep'"):
        rpd.verify("valve3", rpd.economic_dispatch("valve3", [850]))


def test_parts_to_ignore_may_be_joined_by_commas():
    check = rpd.verify("gaing6", outputs([200] * 6), ignore="zones, losses")
    assert check.inputs["ignore"] == ["losses", "zones"]
    assert check.loss_mw == 0 and check.zones.empty
