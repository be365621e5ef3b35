from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.errors import InputError
from rpd.flow.points import Points, Scaling
from rpd.grid.controls import banks
from rpd.grid.copies import copy_net
from tests.flow import plain
from tests.stability import nets

BUNDLED = ["ieee14-orpd", "ieee30-orpd", "ieee57-dg", "ieee118-orpd", "ieee300"]
EXAMPLES = {
    "mv_oberrhein": pn.mv_oberrhein,
    "cigre_mv": partial(pn.create_cigre_network_mv, with_der="all"),
    "cigre_hv": pn.create_cigre_network_hv,
    "multivoltage": pn.example_multivoltage,
}


@pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")
@pytest.mark.parametrize("case", [*BUNDLED, *EXAMPLES])
def test_random_controls_agree_with_runpp(case, monkeypatch):
    # It solves itself when loaded, for which pandapower would compile its own Newton method.
    monkeypatch.setitem(pn.mv_oberrhein.__globals__, "runpp", lambda *_, **__: None)
    evaluator = plain.compiled(EXAMPLES[case]() if case in EXAMPLES else case)
    # These two have no solution at most of their settings.
    reach = 0.2 if case in ("ieee300", "cigre_hv") else 1
    plain.assert_agrees(evaluator, plain.random_settings(evaluator, 2, reach=reach))


@pytest.mark.parametrize("case", ["feeder33", "feeder69"])
def test_the_feeders_agree_with_runpp(case):
    evaluator = plain.compiled(case)
    plain.assert_agrees(evaluator, evaluator.present[None])


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_random_networks_agree_with_runpp(seed, q_limits):
    evaluator = plain.compiled(plain.random_network(seed))
    plain.assert_agrees(evaluator, plain.random_settings(evaluator, 1, seed, 0.4), q_limits)


def test_reactive_limits_switch_each_candidate_by_itself():
    evaluator = plain.compiled("ieee14")
    flows = plain.assert_agrees(evaluator, plain.random_settings(evaluator, 4, reach=0.5), True)
    assert len({tuple(kinds) for kinds in flows.batch.kind}) > 1
    held = flows.batch.kind != evaluator.model.base.kind
    at_limit = (flows.q == flows.batch.q_min) | (flows.q == flows.batch.q_max)
    assert held.any() and at_limit[held].all()


def test_a_dc_line_and_a_generator_on_one_bus_share_their_limits():
    net = nets.grid([0, 1, 2])
    nets.line(net, 0, 1), nets.line(net, 0, 2)
    pp.create_load(net, 1, 50, 40)
    pp.create_gen(net, 1, 0, min_q_mvar=0, max_q_mvar=1)
    pp.create_dcline(net, 2, 1, 20, 2, 0.1, 1.0, 1.0, min_q_to_mvar=-60, max_q_to_mvar=60)
    assert rpd.power_flow(net, q_limits=True).buses.vm_pu[1] == pytest.approx(1)
    net.dcline.max_q_to_mvar = 9.0
    result = rpd.power_flow(net, q_limits=True)
    assert result.net.res_gen.q_mvar[0] - result.net.res_dcline.q_to_mvar[0] == pytest.approx(10)
    evaluator = plain.compiled(net)
    ours = evaluator.fast.solve(Points(), q_limits=True)
    np.testing.assert_allclose(ours.vm[0, evaluator.model.bus_node], result.buses.vm_pu, atol=1e-7)
    assert result.loss_mw == pytest.approx(0.5) == ours.loss_mw[0]


@pytest.mark.parametrize("in_service", [True, False])
def test_a_dc_line_with_a_dark_end_stops(in_service):
    net = nets.two_bus()
    pp.create_dcline(net, pp.create_bus(net, nets.KV, in_service=in_service), 1, 20, 0, 0, 1, 1)
    evaluator = plain.compiled(net)
    assert evaluator.engine.name == "fast"
    assert evaluator.base.loss_mw[0] == pytest.approx(0, abs=1e-6)
    assert evaluator.case.net.res_ext_grid.p_mw[0] == pytest.approx(net.load.p_mw.sum())
    assert any("An end of dcline 0 has no supply" in note for note in evaluator.case.notes)


def test_adding_gens_to_an_older_net_gives_it_no_capability_curves():
    net = nets.quirky()
    net.gen = net.gen.drop(columns=["reactive_capability_curve", "id_q_capability_characteristic"])
    pp.create_dcline(net, 70, 12, 5, 0, 0, 1.0, 1.0)
    evaluator = plain.compiled(net)
    assert evaluator.case.net.gen.columns.tolist() == net.gen.columns.tolist()
    with_unit = rpd.load_case(net, dg=[rpd.DG(bus=5, vm_pu=1.0)])
    assert plain.compiled(with_unit).model.sources.max_q_mvar[1] == 8


def test_scaling_agrees_with_runpp_on_both_engines():
    net = nets.quirky()
    pp.create_storage(net, 12, -4, 10, q_mvar=1)
    pp.create_motor(net, 44, 3, 0.8, efficiency_percent=90)
    pp.create_asymmetric_load(net, 5, 1, 2, 3, 1)
    net.sgen[["rpd_control", "min_q_mvar", "max_q_mvar"]] = [[1, -3, 3], [0, 0, 0]]
    evaluator = plain.compiled(net)
    tables = ("load", "sgen", "gen", "storage", "motor", "asymmetric_load")
    elements = [(table, index) for table in tables for index in net[table].index]
    factors = np.random.default_rng(0).uniform(0, 1.5, (2, len(elements)))
    rows = plain.random_settings(evaluator, 2, reach=0.3)
    points = Points(settings=rows, scaling=Scaling(elements, factors))
    solved = [engine.solve(points) for engine in (evaluator.fast, evaluator.reference)]
    for point, row in enumerate(rows):
        changed = plain.with_settings(evaluator, row)
        for (table, index), factor in zip(elements, factors[point], strict=True):
            # The first sgen's reactive power is a control, which is not scaled.
            changed[table].at[index, "p_mw" if (table, index) == ("sgen", 0) else "scaling"] *= (
                factor
            )
        for flows in solved:
            plain.assert_same(evaluator.model, flows, point, changed)


def test_a_diverging_candidate_leaves_its_neighbours_alone():
    evaluator = plain.compiled("ieee30-orpd")
    rows = plain.random_settings(evaluator, 21, reach=0.5)
    loads = [("load", index) for index in evaluator.case.net.load.index]
    factors = np.ones((len(rows), len(loads)))
    factors[[0, 9, 20]] = [[40], [1e200], [np.nan]]

    def solve(chosen, **options):
        points = Points(settings=rows[chosen], scaling=Scaling(loads, factors[chosen]))
        flows = evaluator.fast.solve(points, q_limits=True, **options)
        return np.column_stack([flows.converged, flows.loss_mw, flows.vm, flows.q, flows.loading])

    every = np.arange(len(rows))
    together = solve(every)
    assert np.flatnonzero(together[:, 0] == 0).tolist() == [0, 9, 20]
    assert np.isnan(together[[0, 9, 20], 1:]).all()
    np.testing.assert_array_equal(np.vstack([solve([k]) for k in every]), together)
    np.testing.assert_array_equal(solve(every[::-1]), together[::-1])
    np.testing.assert_array_equal(solve(every, threads=3), together)
    np.testing.assert_array_equal(solve(every, retry=True), together)


def test_a_zero_pivot_is_retried_with_pivoting():
    """A series capacitor cancels the reactance on either side of it: both diagonals are zero."""
    net = nets.grid([0, 1, 2])
    for a, b, x in [(0, 1, 0.125), (1, 2, -0.125), (2, 0, 0.125)]:
        nets.line(net, a, b, x)
    pp.create_loads(net, [1, 2], [10, 20], [3, 5])
    evaluator = plain.compiled(net, controls=False)
    batch = evaluator.model.base.own("voltage")
    batch.voltage[:] = 1
    assert not evaluator.fast.newton.solve(batch).converged[0]
    plain.assert_same(evaluator.model, evaluator.fast.newton.solve(batch, retry=True), 0, net)


def test_the_fallback_to_pandapower_says_why():
    net, cause = nets.with_series_capacitor(nets.mesh(1, 5)), "tcsc"
    evaluator = plain.compiled(net)
    assert evaluator.engine.name == "pandapower"
    assert any("which is slow" in note and cause in note for note in evaluator.case.notes)
    rows = plain.random_settings(evaluator, 1, reach=0.1)
    flows = evaluator.engine.solve(Points(settings=rows))
    plain.assert_same(evaluator.model, flows, 0, plain.with_settings(evaluator, rows[0]))
    with pytest.raises(InputError, match=f"'fast' cannot be used.*{cause}"):
        plain.compiled(net, engine="fast")


def test_a_generator_takes_over_from_a_distributed_slack_that_is_cut_off():
    net = nets.quirky()
    net.xward = net.xward[:0]
    net.ext_grid.bus = pp.create_bus(net, nets.KV)
    link = nets.line(net, 70, net.ext_grid.bus[0])
    pp.set_user_pf_options(net, distributed_slack=True)
    (row,) = rpd.screen_contingencies(net, outages=[f"line {link}"]).outages.itertuples()
    assert (row.status, row.converged) == ("islanded", True)


def test_a_wrong_model_of_a_control_is_caught_when_compiling(monkeypatch):
    right = banks.shunt_power
    monkeypatch.setattr(banks, "shunt_power", lambda *given: 1.01 * right(*given))
    evaluator = plain.compiled(plain.random_network(0))
    assert evaluator.engine.name == "pandapower"
    assert "differs from pandapower" in " ".join(evaluator.case.notes)


def test_defaults_for_missing_limits_are_stated():
    net = nets.two_bus()
    nets.line(net, 0, 1, max_loading_percent=80.0)
    net.line.loc[nets.line(net, 0, 1), "max_i_ka"] = np.nan
    assert rpd.power_flow(net).notes == (
        "2 of 2 buses lack voltage limits: 0.9 to 1.1 pu is assumed.",
        "1 of 3 branches lack a rating: no limit is assumed.",
        "1 of 3 branches lack max_loading_percent: 100 is assumed.",
        "1 of 1 voltage sources lack reactive limits: none is assumed.",
    )
    assert len(rpd.power_flow(rpd.load_case(net).ignoring("q-limits,ratings")).notes) == 1


def test_stored_options_describe_the_model_but_not_the_solver():
    net = plain.random_network(3)
    pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="star")
    expected = nets.runpp(copy_net(net))
    pp.set_user_pf_options(net, enforce_q_lims=True, max_iteration=1, algorithm="gs")
    result = rpd.power_flow(net)
    np.testing.assert_allclose(result.buses.vm_pu, expected[result.buses.bus], 0, 1e-7)
    assert "These options stored in the net are not used: enforce_q_lims." in result.notes
