"""Active power as a control, against pandapower's OPF, closed forms and brute force."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.errors import InputError
from rpd.grid.generation import generators
from rpd.grid.inventory import Inventory
from rpd.io.matpower.conversion import empty_net

CASE = """function mpc = four
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.06 0.94;
2 2 60 20 0 0 1 1 0 230 1 1.06 0.94;
3 1 190 50 0 0 1 1 0 230 1 1.06 0.94;
4 1 90 30 0 0 1 1 0 230 1 1.06 0.94;
];
mpc.gen = [
1 100 0 150 -150 1.02 100 1 220 10;
1 {p} 0 50 -50 1.02 100 1 60 0;
2 100 0 150 -150 1.02 100 1 300 20;
4 20 5 40 -10 1 100 1 80 0;
3 20 5 40 -10 1 100 0 80 0;
];
mpc.branch = [
1 2 0.01 0.08 0.02 0 0 0 0 0 1 -360 360;
1 3 0.01 0.09 0.02 {rating} 0 0 0 0 1 -{angle} {angle};
2 3 0.02 0.12 0.02 0 0 0 0 0 1 0 0;
3 4 0.002 0.06 0 0 0 0 0.975 0 1 -360 360;
];
mpc.gencost = [
{costs}
];
"""
QUADRATIC = (
    "2 0 0 3 0.01 10 100; 2 0 0 3 0.02 8 0; 2 0 0 3 0.03 20 50; 2 0 0 3 0.1 22 0; 2 0 0 3 0 1 9"
)
PIECEWISE = """1 0 0 3 10 500 100 1400 220 3800; 2 0 0 2 8 0 0 0 0 0;
1 0 0 3 20 400 80 1500 300 7000; 1 0 0 2 0 30 80 2400 0 0; 2 0 0 1 9 0 0 0 0 0"""


@pytest.fixture
def four(tmp_path):
    def write(costs=QUADRATIC, rating=0, angle=360, p=30):
        path = tmp_path / "four.m"
        path.write_text(CASE.format(costs=costs, rating=rating, angle=angle, p=p))
        return path

    return write


def least(case, objective="cost", **options):
    return rpd.reactive_dispatch(case, objective=objective, method="nlp", jobs=1, **options)


def solved(case, result):
    net = result.apply(rpd.load_case(case).net)
    pp.runpp(net, numba=False)
    return net


def outputs(net):
    """In the order of the file."""
    return np.array([net.res_ext_grid.p_mw[0], *net.res_gen.p_mw, net.res_sgen.p_mw[0]])


def pandapower_opf(net):
    net = copy.deepcopy(net)
    net.ext_grid["controllable"] = net.sgen["controllable"] = True
    pp.runopp(net, numba=False, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9)
    return net.res_cost


def two_buses(limit_mw=60.0):
    """A lossless line, rated in MVA, from a cheap slack to a load and two dearer gens."""
    net = empty_net()
    a, b = pp.create_buses(net, 2, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 1, 0, 0.5, 0, limit_mw / 110 / np.sqrt(3))
    net.line["rating_is_mva"] = True
    pp.create_load(net, b, 100, 10)
    pp.create_gen(net, b, 5, min_p_mw=0, max_p_mw=30, name="Near")
    pp.create_gen(net, b, 2.5, min_p_mw=0, max_p_mw=80, scaling=2, name="Peak")
    for element, index, price in (("ext_grid", 0, 10), ("gen", 0, 20), ("gen", 1, 50)):
        pp.create_poly_cost(net, index, element, price)
    return net


@pytest.mark.parametrize("rating", [900, 130])
def test_least_cost_is_that_of_pandapowers_opf(four, rating):
    path = four(rating=rating)
    net = rpd.load_case(path).net
    net.line["rating_is_mva"] = False  # pandapower's OPF limits the current
    result = least(net, fix="taps", bound=True)
    net.line["max_loading_percent"] = np.where(net.line.max_i_ka < 100, 100, 0)
    assert result.feasible
    assert result.cost == pytest.approx(pandapower_opf(net), rel=1e-5)
    assert result.cost * (1 - 1e-3) < result.lower_bound <= result.cost
    p = outputs(solved(path, result))
    by_hand = [0.01, 0.02, 0.03, 0.1] @ p**2 + [10, 8, 20, 22] @ p + 150
    assert result.cost == pytest.approx(by_hand, rel=1e-8)
    assert p[0] <= 220 + 1e-4
    assert "costs" in result.summary()


def test_piecewise_costs_keep_their_level_and_are_bounded(four):
    path = four(PIECEWISE)
    result = least(path, bound=True)
    p = outputs(solved(path, result))
    by_hand = np.interp(p[0], [10, 100, 220], [500, 1400, 3800]) + 8 * p[1]
    by_hand += np.interp(p[2], [20, 80, 300], [400, 1500, 7000]) + 30 + p[3] * 2370 / 80
    assert result.cost == pytest.approx(by_hand, rel=1e-8)
    assert p[1:] == pytest.approx([60, 80, 0], abs=1e-3)
    assert result.cost * (1 - 1e-3) < result.lower_bound <= result.cost


def test_an_angle_limit_binds_only_where_active_power_moves(four):
    path = four(angle=6)
    result = least(path, bound=True)
    angle = solved(path, result).res_bus.va_degree
    assert result.feasible
    assert angle[1] - angle[3] == pytest.approx(6, abs=1e-4)
    price = result.binding.set_index("limit").price["max_angle_degree"]
    wider = least(four(angle=6.01)).cost
    assert price == pytest.approx((result.cost - wider) / 0.01, rel=0.02)
    path = four(angle=6)
    assert not any("ANGMIN" in note for note in result.notes)
    plain = rpd.reactive_dispatch(path, method="nlp")
    assert plain.feasible
    assert plain.cost is None
    assert "p_mw" not in plain.controls.control.tolist()
    assert any("ANGMIN" in note for note in plain.notes)
    assert least(four()).cost < result.lower_bound <= result.cost


def test_a_stored_dispatch_without_a_power_flow_is_no_obstacle(four):
    wanted = least(four(), fix="taps").cost
    path = four()
    path.write_text(path.read_text().replace("2 100 0 150", "2 9000 0 150"))
    result = least(path, fix="taps")
    assert result.base_cost is None
    assert result.cost == pytest.approx(wanted, rel=1e-6)
    assert rpd.verify(path, result).feasible


def test_a_branch_without_reactance_needs_no_dc_flow(four):
    path = four()
    text = path.read_text().replace("2 3 0.02 0.12", "2 3 0.02 0")
    path.write_text(text.replace("2 100 0 150", "2 90000 0 150"))
    assert least(path, fix="taps").feasible


def test_merit_order_behind_a_rating():
    result = least(two_buses(), bound=True)
    assert result.units.p_mw.tolist() == pytest.approx([60, 30, 10], abs=1e-3)
    assert result.cost == pytest.approx(600 + 600 + 500, abs=0.05)
    assert result.lower_bound == pytest.approx(result.cost, rel=1e-4)
    assert result.units.price.tolist() == pytest.approx([np.nan, 30, np.nan], rel=1e-4, nan_ok=True)
    assert result.net.gen.p_mw[1] == pytest.approx(5, abs=1e-3)


def test_a_gen_as_slack_keeps_its_limits():
    net = two_buses(500)
    net.ext_grid["in_service"] = False
    index = pp.create_gen(net, 0, 17, slack=True, min_p_mw=0, max_p_mw=45)
    pp.create_poly_cost(net, index, "gen", 1, cp2_eur_per_mw2=0.01)
    result = least(net, bound=True)
    assert result.net.res_gen.p_mw.tolist() == pytest.approx([30, 25, 45], abs=1e-3)
    assert result.cost == pytest.approx(600 + 1250 + 45 + 20.25, abs=0.05)
    assert result.binding.set_index("limit").price["max_p_mw"] == pytest.approx(50 - 1.9, rel=1e-4)
    assert result.lower_bound == pytest.approx(result.cost, rel=1e-4)


def test_redispatch_moves_the_overload_and_no_more():
    result = least(two_buses(), "redispatch", bound=True)
    assert result.feasible
    assert not result.base_feasible
    assert result.moved_mw == pytest.approx(2 * 30, abs=1e-2)
    assert result.lower_bound == pytest.approx(60, abs=1e-2)
    assert "MW moved" in result.summary()
    calm = least(two_buses(200), "redispatch")
    assert calm.moved_mw == pytest.approx(0, abs=1e-6)
    assert (calm.controls.before == calm.controls.after).all()
    assert "needs no redispatch" in calm.summary()


def test_an_overload_that_no_unit_can_clear_is_reported():
    net = two_buses(20)
    net.gen["max_p_mw"] = 30.0
    result = least(net, "redispatch", bound=True)
    assert not result.solved
    assert result.summary().startswith("NOT FEASIBLE")
    assert result.violations.limit.tolist() == ["max_loading_percent"]
    assert any("proves that no dispatch" in note for note in result.notes)
    assert result.units.price.isna().all()
    assert any("no prices, because the settings break" in note for note in result.notes)
    assert "stronger branches" in result.summary() and "rpd support" not in result.summary()


def test_whole_steps_are_the_best_of_all_positions(four):
    net = rpd.load_case(four(rating=130)).net
    net.trafo["tap_min"], net.trafo["tap_max"] = -3, 0
    found, costs = least(net), []
    for position in range(-3, 1):
        net.trafo["tap_pos"] = float(position)
        costs.append(least(net, fix="taps").cost)
    assert found.cost == pytest.approx(min(costs), rel=1e-6)


def test_results_carry_active_power_to_other_studies(four, tmp_path):
    path = four(PIECEWISE, rating=130, angle=20)
    result = least(path)
    folder = result.save(tmp_path / "out")
    checked = rpd.verify(path, tmp_path / "out")
    assert checked.feasible
    assert checked.cost == pytest.approx(result.cost, rel=1e-8)
    assert rpd.power_flow(path, settings=result).loss_mw == pytest.approx(result.loss_mw)
    shared = rpd.power_flow(result.net, slack="distributed")
    assert shared.loss_mw == pytest.approx(result.loss_mw)
    assert rpd.load_result(folder).cost == result.cost
    assert "Cost per hour" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for name in ("network.m", "network.json"):
        again = least(tmp_path / "out" / name, fix="taps")
        assert again.base_cost == pytest.approx(result.cost, rel=1e-7)
        assert again.net.line.max_angle_degree.max() == 20


def test_verify_holds_outputs_against_their_limits(four):
    settings = pd.DataFrame({"control": "p_mw", "bus": [2, 4], "value": [20.0, 90.0]})
    checked = rpd.verify(four(p=0), settings)
    assert not checked.feasible
    assert checked.off_step.problem.tolist() == ["out of range"]
    assert "max_p_mw" in checked.violations.limit.tolist()


def test_a_table_chooses_the_units_and_their_costs():
    units = pd.DataFrame(
        {"unit": "Peak", "p_min_mw": [0, 20], "p_max_mw": [20, 70], "c0": [0, -800], "c1": [5, 45]}
    )
    result = least(two_buses(200), units=units)
    assert result.units.p_mw.tolist() == pytest.approx([75, 5, 20], abs=1e-3)
    assert result.cost == pytest.approx(750 + 100 + 100, abs=0.01)
    assert rpd.verify(two_buses(200), result, units=units).cost == pytest.approx(result.cost)


def test_runs_for_other_costs_are_not_resumed(tmp_path):
    def run(c1, resume=False):
        units = pd.DataFrame({"unit": ["Peak"], "c1": [c1]})
        options = {"method": "pso", "population": 4, "iterations": 2, "runs": 2, "jobs": 1}
        return rpd.reactive_dispatch(
            two_buses(200),
            objective="cost",
            units=units,
            checkpoint=tmp_path,
            resume=resume,
            **options,
        )

    assert run(5).cost == run(5, resume=True).cost
    with pytest.raises(InputError, match="holds runs with other inputs"):
        run(45, resume=True)


@pytest.mark.parametrize("kind", ["svc", "SVC"])
def test_a_compensator_is_no_unit_and_a_switched_shunt_however_it_is_spelt(kind):
    net = two_buses(200)
    added = pp.create_gen(net, 1, 0, max_p_mw=10, controllable=True, compensator=kind)
    assert not any(unit.moves for unit in generators(net)[0] if unit.element == ("gen", added))
    assert Inventory(net).section(("gen", added)) == "swshunt"


@pytest.mark.parametrize(
    ("units", "words"),
    [
        ({"bus": [1]}, "could be gen 0, gen 1"),
        ({"unit": ["Far"]}, "no such generator"),
        ({"unit": ["Near"], "p_min_mw": [9], "p_max_mw": [3]}, "above p_max_mw"),
        ({"unit": ["Near"], "c0": [3]}, "lacks c1"),
        ({"unit": ["Near"], "valve_e": [3]}, "valve"),
        ({"unit": ["Near", "Near"]}, "another row"),
        ({"unit": "Near", "p_min_mw": [0, 5], "p_max_mw": [5, 9], "c1": [1, 2]}, "jumps"),
    ],
)
def test_a_faulty_table_of_units_is_refused(units, words):
    with pytest.raises(InputError, match=words):
        least(two_buses(), units=pd.DataFrame(units))


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ("", "no generator has a cost"),
        ("2 0 0 2 1 0", "1 rows"),
        (QUADRATIC.replace("2 0 0 3 0.02", "3 0 0 3 0.02"), "gencost row 2.*MODEL"),
        (QUADRATIC.replace("2 0 0 3 0.02", "2 0 0 7 0.02"), "NCOST"),
        (QUADRATIC + "]; mpc.gencost(:, 5) = [0", "not a plain matrix"),
    ],
)
def test_faulty_costs_stop_only_a_study_of_costs(four, costs, words):
    path = four(costs)
    with pytest.raises(InputError, match=words):
        least(path)
    assert rpd.power_flow(path).loss_mw > 0


def test_a_cubic_cost_is_followed_but_not_bounded(four):
    costs = "; ".join(["2 0 0 4 0.001 0 10 0"] * 5)
    result = least(four(costs), bound=True)
    p = result.units.p_mw
    assert result.cost == pytest.approx((0.001 * p**3 + 10 * p).sum())
    assert result.lower_bound is None


def test_a_lost_generator_takes_its_dispatched_output_along():
    net = two_buses(80)
    net.poly_cost["cp1_eur_per_mw"] = [10.0, 2.0, 50.0]
    result = least(net, secure=True, outages="gen 0")
    # Without Near, the line may carry 80 MW, so Peak must run at 20.
    assert result.secure
    assert result.units.p_mw.tolist() == pytest.approx([50, 30, 20], abs=0.05)
    assert result.security_price == pytest.approx(20 * 40, abs=2)
    # One percent of the rating is 0.8 MW, which the slack then supplies in place of Peak.
    (row,) = result.binding.dropna(subset="outage").itertuples()
    assert (row.outage, row.limit) == ("gen 0", "max_loading_percent")
    assert row.price == pytest.approx(0.8 * 40, rel=0.01)
    after = result.apply(copy.deepcopy(net))
    after.gen.loc[0, "in_service"] = False
    pp.runpp(after, numba=False)
    assert after.res_line.p_from_mw[0] == pytest.approx(80, abs=0.05)


def test_a_capability_curve_holds_at_the_dispatched_output():
    net = two_buses()
    net.gen = net.gen.iloc[:1].assign(
        max_p_mw=60.0, reactive_capability_curve=True, id_q_capability_characteristic=0
    )
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 60], "q_min_mvar": -40, "q_max_mvar": [40, 1]}
    )
    result = least(net)
    p, q = result.net.res_gen.p_mw[0], result.net.res_gen.q_mvar[0]
    assert result.feasible
    assert q <= np.interp(p, [0, 60], [40, 1]) + 1e-4
    assert any("capability curve" in note for note in result.notes)


def test_econ_reads_the_units_of_a_matpower_file(four):
    path = four()
    result = rpd.economic_dispatch(path)
    # Units 1 and 2 are at their limits; 3 and 4 share 60 MW at one incremental cost.
    price = (60 + 20 / 0.06 + 22 / 0.2) / (1 / 0.06 + 1 / 0.2)
    assert result.demand_mw == 340
    assert result.units.unit.tolist() == [1, 2, 3, 4]
    assert result.marginal_price == pytest.approx(price, rel=1e-5)
    assert rpd.verify(path, result).cost == pytest.approx(result.cost)
    assert rpd.economic_dispatch(four(PIECEWISE)).marginal_price == pytest.approx(20)


@pytest.mark.parametrize("system", ["valve3", "valve13", "gaing6", "multifuel10"])
def test_the_marginal_price_is_the_slope_of_the_least_cost(system):
    result = rpd.economic_dispatch(system, gap=1e-11)
    more = rpd.economic_dispatch(system, result.demand_mw + 0.01, gap=1e-11)
    price = rpd.economic_dispatch(system).marginal_price
    assert price == pytest.approx((more.cost - result.cost) / 0.01, abs=5e-3)


def test_an_unsecured_outage_says_whether_it_could_be_secured_alone():
    """Without Near, the line and Peak carry only 90 of the 100 MW."""
    net = two_buses(60)
    net.gen["max_p_mw"] = [50.0, 30.0]
    result = least(net, outages="generators")
    assert result.unsecured == ["gen 0"]
    alone = result.outages.set_index("name").securable_alone
    assert not alone["gen 0"] and alone.isna()["gen 1"]
    assert any("even alone: gen 0" in note for note in result.notes)
    assert "stronger branches" in result.summary()
