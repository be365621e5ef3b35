from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpd
from rpd.reactive.schedule import search
from rpd.reactive.schedule.switching import Switching
from tests.reactive.small import every_setting, loss_of, substation

LOADS = [0.3, 1.3, 0.4, 1.2]
DAY = pd.DataFrame({"hour": [0, 6, 12, 18], "load": LOADS})


@pytest.fixture(scope="module")
def tables():
    return [every_setting(substation(load_mw=14 * load)) for load in LOADS]


def brute_force(tables, cap, price):
    options = [[(*key, loss) for key, loss in t.items() if np.isfinite(loss)] for t in tables]
    paths = np.array(list(product(*options)))
    moves = np.abs(np.diff(paths[:, :, :2], axis=1, prepend=0)).sum(axis=1)
    costs = 6 * paths[:, :, 2].sum(axis=1) + price * moves.sum(axis=1)
    return costs[(moves <= cap).all(axis=1)].min()


@pytest.mark.parametrize("exhaustive", [True, False])
@pytest.mark.parametrize(("cap", "price"), [(2, 0), (4, 0), (20, 0.02)])
def test_the_schedule_equals_brute_force(tables, monkeypatch, exhaustive, cap, price):
    if not exhaustive:
        monkeypatch.setattr(search, "_EXHAUSTIVE_NODES", 0)
    result = rpd.reactive_schedule(
        substation(), DAY, max_operations=cap, operation_cost=price, jobs=1
    )
    assert result.feasible
    assert result.exhaustive is exhaustive
    cost = result.energy_loss_mwh + price * result.total_operations
    assert cost == pytest.approx(brute_force(tables, cap, price), abs=1e-6)
    assert result.operations.most_in_a_day.max() <= cap
    alone = result.plans.set_index("plan").energy_loss_mwh["alone"]
    assert alone == pytest.approx(brute_force(tables, 99, 0), abs=1e-6)
    assert alone < result.energy_loss_mwh - 1e-4


@given(st.integers(0, 2**32), st.integers(0, 4), st.sampled_from([0, 0.1]), st.booleans())
def test_the_cheapest_path_equals_brute_force(seed, cap, price, two_days):
    present, day = np.array([2.0, 1.0]), np.array([0, 0, two_days, two_days], dtype=int)
    rules = Switching(present, np.zeros(2), np.full(2, 2.0), cap, price, day)
    positions = [np.arange(3.0)] * 2
    cost = np.random.default_rng(seed).random((4, 3, 3))

    index = np.array(list(product(product(range(3), repeat=2), repeat=4)))
    paths = np.stack([positions[k][index[:, :, k]] for k in range(2)], axis=2)
    before = np.concatenate([np.tile(present, (len(paths), 1, 1)), paths[:, :-1]], axis=1)
    moves = np.abs(paths - before)
    allowed = np.ones(len(paths), bool)
    for number in set(day):
        allowed &= (moves[:, day == number].sum(axis=1) <= cap).all(axis=1)
    totals = cost[range(4), index[:, :, 0], index[:, :, 1]].sum(axis=1) + price * moves.sum((1, 2))

    (found,) = np.flatnonzero((paths == rules.cheapest([0, 1], positions, cost)).all(axis=(1, 2)))
    assert allowed[found]
    assert totals[found] == pytest.approx(totals[allowed].min())


def test_a_day_with_dg_beats_holding_and_runpp_agrees_at_each_step():
    units = [rpd.DG(name="solar", bus=14, p_mw=30, min_q_mvar=-5, max_q_mvar=5, control=True)]
    case = rpd.load_case("ieee14-orpd", dg=units)
    day = pd.DataFrame({"time": ["06:00", "12:00", "18:00"], "load": [0.7, 0.9, 1.1]})
    day["solar"] = [0.1, 1.0, 0.2]
    result = rpd.reactive_schedule(case, day, max_operations=2, jobs=1)
    schedule, held, alone = result.plans.energy_loss_mwh
    assert result.feasible
    assert alone <= schedule < held
    assert result.operations.operations.max() == 2
    stepped = result.settings.value[result.settings.control.isin(["tap_pos", "shunt_step"])]
    assert (stepped == stepped.round()).all()
    for step, row in day.iterrows():
        net = result.apply(rpd.load_case(case).net, step)
        net.load.scaling, net.sgen.p_mw = row.load, 30 * row.solar
        assert loss_of(net) == pytest.approx(result.steps.loss_mw[step], abs=1e-6)
    assert len(result.plot().axes) >= 3


def test_infeasible_steps_are_named(cli, tmp_path):
    pp.to_json(substation(), str(tmp_path / "net.json"))
    (tmp_path / "day.csv").write_text("time,load\n10:00,1\n10:15,5\n10:30,1\n")
    run = cli("schedule", tmp_path / "net.json", tmp_path / "day.csv", "--out", tmp_path / "out")
    assert run.status == 3
    assert "NOT FEASIBLE at 10:15." in run.out
    saved = rpd.load_result(tmp_path / "out")
    assert saved.step_hours == 0.25
    assert set(saved.violations.time) == {"10:15"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hour,load\n0,1\n1,1\n3,1\n4,1\n", "row 4: there is a gap of 2 h"),
        ("hour,load\n0,1\n1,1\n1,1\n", "row 4: 1 comes twice"),
        ("time,load\n23:00,1\n01:00,1\n", "Sort the rows"),
        ("hour,load\n0,1\n1,\n", "row 3"),
        ("hour,laod\n0,1\n", "'load'"),
        ("hour,load_at_1\n0,1\n", "names nothing in service"),
        ("hour,load\n0,80\n", "80 % is 0.8"),
        ("load\n1\n", "one column 'time'"),
    ],
)
def test_faulty_profiles_get_a_clear_error(cli, tmp_path, text, words):
    (tmp_path / "day.csv").write_text(text)
    run = cli("schedule", "ieee14-orpd", tmp_path / "day.csv")
    assert run.status == 2
    assert words in run.err


def test_a_step_without_a_solution_does_not_spoil_the_others(tables, monkeypatch):
    monkeypatch.setattr(search, "_EXHAUSTIVE_NODES", 0)
    day = pd.DataFrame({"hour": [0, 6, 12, 18], "load": [*LOADS[:3], 20]})
    result = rpd.reactive_schedule(substation(), day, max_operations=4, jobs=1)
    assert result.infeasible_steps == ["18"]
    assert result.energy_loss_mwh == pytest.approx(brute_force(tables[:3], 4, 0), abs=1e-6)
