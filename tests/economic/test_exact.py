import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.core.clock import Clock
from rpd.economic import exact
from rpd.economic.incumbent import BestDispatch
from rpd.economic.ordering import output_order
from rpd.economic.pieces import Pieces
from rpd.economic.problem import formulate
from rpd.economic.reader import load_system
from tests.economic.systems import copies, random_sample

BEST_KNOWN = [
    ("valve3", 850, 8234.0717),
    ("valve13", 1800, 17963.8292),
    ("valve13", 2520, 24169.9177),
    ("valve40", 10500, 121412.5355),
    ("multifuel10", 2400, 481.72262),
    ("multifuel10", 2500, 526.23876),
    ("multifuel10", 2600, 574.38082),
    ("multifuel10", 2700, 623.80915),
    ("multifuel10-valve", 2700, 623.82656),
    ("gaing6", 1263, 15449.8995),
    ("gaing15", 2630, 32704.4501),
]


def units(*rows):
    return pd.DataFrame(rows, columns=["unit", "p_min_mw", "p_max_mw", "c0", "c1", "c2"])


@pytest.mark.parametrize(("name", "demand", "cost"), BEST_KNOWN)
def test_best_known_costs_are_reached_and_proved(name, demand, cost):
    result = rpd.economic_dispatch(name, demand)
    assert result.cost == pytest.approx(cost, rel=2e-8)
    assert result.optimal and 0 <= result.cost - result.lower_bound <= 1.1e-8 * cost
    assert abs(result.units.p_mw.sum() - result.loss_mw - demand) < 1e-8


def test_valve_terms_may_start_at_the_units_minimum():
    result = rpd.economic_dispatch("multifuel10-valve", valve_origin="unit")
    assert result.cost == pytest.approx(623.82232, abs=1e-5)


def check_against_brute_force(seed):
    sample, demand = random_sample(seed)
    brute = sample.brute_force(demand)
    try:
        result = rpd.economic_dispatch(sample.units, demand, **sample.options)
    except rpd.InputError as error:
        assert "falls in a gap" in str(error) and brute == np.inf
        return
    p = result.units.p_mw.to_numpy()[None]
    assert sample.total(p)[0] == pytest.approx(result.cost, abs=1e-8)
    assert sample.delivered(p)[0] == pytest.approx(demand, abs=1e-8)
    assert result.optimal and result.lower_bound <= brute + 1e-7


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_agrees_with_brute_force(seed):
    check_against_brute_force(seed)


@given(st.integers(0, 2**32))
def test_pieces_never_overestimate(seed):
    sample, _ = random_sample(seed)
    system = load_system(sample.units)
    cut = Pieces(system).cut(system.low[None], system.high[None])
    sample.zones = sample.zones[:0]
    t = np.linspace(0, 1, 21)[:, None] * (cut.end - cut.start)
    estimate = cut.base + cut.slope * t + cut.curvature * t**2
    for unit in range(len(system.units)):
        own = cut.slot == unit
        cost = sample.cost(unit, np.minimum(cut.start + t, cut.end)[:, own])
        assert (estimate[:, own] <= cost + 1e-9).all()
        assert estimate[[0, -1]][:, own] == pytest.approx(cost[[0, -1]])


def test_convex_units_share_one_incremental_cost():
    c1, c2 = np.array([7.92, 7.85, 7.97]), np.array([0.001562, 0.00194, 0.00482])
    price = (850 + (c1 / (2 * c2)).sum()) / (1 / (2 * c2)).sum()
    result = rpd.economic_dispatch(units(*[(i, 50, 600, 0, c1[i], c2[i]) for i in range(3)]), 850)
    assert result.units.p_mw.to_numpy() == pytest.approx((price - c1) / (2 * c2), abs=1e-6)


def test_a_breakpoint_belongs_to_the_lower_segment():
    table = units(("a", 0, 50, 100, 9, 0), ("a", 50, 100, 0, 9, 0), ("b", 0, 100, 0, 8, 0))
    assert rpd.economic_dispatch(table[:2], 50).cost == 550
    result = rpd.economic_dispatch(table, 80)
    assert result.cost == pytest.approx(9 * 50 + 8 * 30)
    assert result.units.p_mw[0] > 50 and "above a breakpoint" in result.notes[0]


@pytest.mark.parametrize("name", ["valve13", "multifuel10", "gaing6"])
def test_both_ends_of_the_range_are_solved(name):
    system = load_system(name)
    for p in (system.low, system.high):
        result = rpd.economic_dispatch(name, float(system.delivered(p)))
        assert result.optimal and result.units.p_mw.to_numpy() == pytest.approx(p)


def test_units_that_differ_by_a_constant_or_a_tilt_are_ordered():
    above = output_order(load_system("valve40"))
    assert above[18, 19] and above[19, 39] and not above[39, 18]  # Equal but for c0.
    assert above[17, 16] and not above[16, 17]  # Unit 18's c1 is lower.
    assert not above[0, 2] and not above[2, 0]


def test_four_hundred_units():
    result = rpd.economic_dispatch(copies("valve40", 10), 105_000)
    assert result.optimal and result.cost < 10 * 121412.5355


@pytest.mark.parametrize("limit", [{"clock": Clock(0)}, {"effort": 1}, {"gap": 1e-2}])
def test_stopping_early_leaves_a_dispatch_and_a_valid_bound(limit):
    found = exact.solve_exact(load_system("valve13"), 1800, **limit)
    assert found.lower_bound < 17963.8 and found.cost > 17963.8
    assert found.p.sum() == pytest.approx(1800, abs=1e-8)


def test_a_time_limit_is_reported():
    result = rpd.economic_dispatch("valve13", time_limit=1e-9)
    assert result.feasible and not result.optimal and "time limit" in result.notes[0]
    assert result.stop_reason == "time_limit"


def test_a_full_queue_changes_only_the_order_of_the_search(monkeypatch):
    monkeypatch.setattr(exact, "_QUEUE_BYTES", 2000)
    result = rpd.economic_dispatch("valve13")
    assert result.optimal and result.cost == pytest.approx(17963.8292, abs=1e-4)


def test_exchanges_improve_a_dispatch_and_keep_it_feasible():
    system = load_system("valve40")
    best = BestDispatch(system, 10500)
    best.offer(formulate(system).decode(system.high)[None])
    start = best.cost
    best.exchange(Pieces(system), 14.0, Clock())
    assert 121412.5 < best.cost < start - 5000 and best.p.sum() == pytest.approx(10500, abs=1e-8)


def test_a_gap_is_proved_with_losses_too():
    zones = pd.DataFrame({"unit": [1], "zone_low_mw": 20, "zone_high_mw": 80})
    losses = pd.DataFrame({"unit": [1, 2], "b1": [1e-4, 0], "b2": [0, 1e-4]})
    table = units((1, 0, 100, 0, 8, 0), (2, 0, 10, 0, 9, 0))
    with pytest.raises(rpd.InputError, match="falls in a gap"):
        rpd.economic_dispatch(table, 29.96, zones=zones, losses=losses)
    assert rpd.economic_dispatch(table, 29.95, zones=zones, losses=losses).optimal


def test_many_units_on_convex_valve_arches_need_little_branching():
    result = rpd.economic_dispatch(copies("multifuel10-valve", 8), 8 * 2700, gap=1e-7)
    assert result.optimal and result.nodes < 200
    assert result.cost == pytest.approx(8 * 623.82656, rel=1e-7)
