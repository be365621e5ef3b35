import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpd
from rpd.economic.exact import GAP
from rpd.economic.options import ModelOptions
from rpd.economic.problem import formulate
from rpd.economic.reader import load_system
from rpd.optimize.methods import METHODS
from tests.economic.systems import random_sample

UNITS = pd.DataFrame(
    {"unit": ["<b>a</b>", "$x^$"], "p_min_mw": 0, "p_max_mw": [100, 10], "c0": 0, "c1": 8, "c2": 0}
)
ZONE = pd.DataFrame({"unit": ["<b>a</b>"], "zone_low_mw": 20, "zone_high_mw": 80})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["valve13", "gaing15"])
def test_every_method_gives_a_balanced_dispatch_above_the_bound(name, method):
    result = rpd.economic_dispatch(
        name, method=method, population=10, iterations=20, runs=2, jobs=1
    )
    check = rpd.verify(name, result)
    assert result.feasible and check.feasible and check.violation_sum_mw < 1e-6
    assert check.cost == result.cost >= result.lower_bound
    assert result.statistics["best"] == pytest.approx(result.cost, rel=1e-12)


@given(st.integers(0, 2**32))
def test_decoded_candidates_are_allowed_and_say_when_they_do_not_balance(seed):
    sample, demand = random_sample(seed)
    task = formulate(load_system(sample.units, ModelOptions(**sample.options)), demand)
    x = task.problem.sample(np.random.default_rng(seed), 30)
    p, (cost, violation) = task.decode(x), task.score(x)
    assert cost == pytest.approx(sample.total(p))
    assert violation == pytest.approx(np.abs(sample.delivered(p) - demand), abs=1e-8)
    assert len(sample.zones) or not violation.any()


@given(st.integers(0, 2**32))
def test_repaired_candidates_are_allowed_and_balance_unless_zones_forbid_it(seed):
    sample, demand = random_sample(seed)
    task = formulate(load_system(sample.units, ModelOptions(**sample.options)), demand)
    rng = np.random.default_rng(seed)
    p = task.repair(task.problem.sample(rng, 30), rng)
    assert np.isfinite(sample.total(p)).all()
    assert len(sample.zones) or sample.delivered(p) == pytest.approx(demand, abs=1e-8)


def test_a_small_imbalance_is_repaired_by_one_random_unit():
    system = load_system("valve13")
    middle = (system.low + system.high) / 2
    x = np.tile(middle, (200, 1))
    moves = formulate(system, middle.sum() + 5).repair(x, np.random.default_rng(0)) - x
    assert np.sort(moves, axis=1) == pytest.approx(np.tile([0] * 12 + [5], (200, 1)))
    assert moves.any(axis=0).all()


def test_a_run_can_be_repeated_alone():
    settings = {"method": "qpso", "iterations": 10, "jobs": 1}
    several = rpd.economic_dispatch("valve3", runs=3, seed=4, **settings)
    assert rpd.economic_dispatch("valve3", seed=6, **settings).runs.cost[0] == several.runs.cost[2]


class Lowest:
    def run(self, search, rng):
        search.evaluate(search.problem.lower[None])


def test_a_users_method_that_finds_nothing_is_reported_as_such():
    result = rpd.economic_dispatch(UNITS, 82, zones=ZONE.assign(zone_high_mw=82.0), method=Lowest())
    assert result.method == "lowest" and result.feasible
    result = rpd.economic_dispatch(UNITS, 29, zones=ZONE.assign(zone_high_mw=30.0), method=Lowest())
    assert not result.solved and "no dispatch" in result.summary()


@pytest.mark.parametrize("method", ["exact", "qpso"])
def test_a_demand_in_a_gap_names_the_nearest_that_can_be_met(method):
    with pytest.raises(rpd.InputError, match=r"falls in a gap.* 30 and 80 MW"):
        rpd.economic_dispatch(UNITS, 50, zones=ZONE, method=method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand": 5000}, "from 250 to 1200 MW"),
        ({"demand": float("nan")}, "finite"),
        ({"demand": "850"}, "finite"),
        ({"demand": []}, "sweep takes"),
        ({"demand": [850, None]}, "finite"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"runs": 3}, "runs: the exact method"),
        ({"gap": 0}, "gap"),
        ({"time_limit": -1}, "time_limit"),
        ({"ignore": "loss"}, "Did you mean 'losses'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.economic_dispatch("valve3", **arguments)


def test_own_units_need_a_demand():
    with pytest.raises(rpd.InputError, match="demand: none is given"):
        rpd.economic_dispatch(UNITS)


def test_a_sweep_marks_demands_in_a_gap():
    sweep = rpd.economic_dispatch(UNITS, np.array([20, 50, 90]), zones=ZONE, jobs=1)
    assert sweep.points.status.tolist() == ["optimal", "infeasible", "optimal"]
    assert sweep.units.groupby("demand_mw").p_mw.sum().tolist() == pytest.approx([20, 90])


@pytest.mark.parametrize(
    "study",
    [
        lambda: rpd.economic_dispatch(UNITS, 90, zones=ZONE, method="pso", runs=2, jobs=1),
        lambda: rpd.economic_dispatch(UNITS, [20, 50, 90], zones=ZONE, jobs=1),
        lambda: rpd.verify(UNITS, UNITS.assign(p_mw=40), demand=50, zones=ZONE, claim=1),
    ],
)
def test_results_are_drawn_saved_and_read_back(tmp_path, study):
    result = study()
    result.save(tmp_path)
    assert rpd.load_result(tmp_path).summary() == result.summary()
    assert "<b>a" not in (tmp_path / "report.html").read_text()


def test_the_command(cli):
    answer = cli("econ", "multifuel10", "--demand", 2400, "--json").json
    assert answer["lower_bound"] <= answer["cost"] == pytest.approx(481.72262)
    assert [unit["fuel"] for unit in answer["units"]] == [1, 1, 1, 3, 1, 3, 1, 3, 1, 1]
    assert answer["inputs"]["gap"] == GAP
    shown = cli("econ", "gaing6").out
    assert "12.9582 MW" in shown and "Balance error" in shown


def test_the_command_sweeps(cli):
    points = cli("econ", "multifuel10", "--sweep", "2400:2600:100", "--jobs", 1, "--json").json
    assert [p["cost"] for p in points["points"]] == pytest.approx([481.72262, 526.23876, 574.38082])
    for bad in ("1:2", "9:1:1", "1:9:0", "0:inf:1"):
        assert cli("econ", "valve3", "--sweep", bad).status == 2


def test_pandapower_is_not_imported():
    code = (
        "import rpd, sys; rpd.economic_dispatch('valve3'); assert 'pandapower' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
