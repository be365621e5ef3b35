"""Outages combine with scaling, settings, added units and regulation, as they do by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points, Units
from rpd.grid.inverters import InverterCurves
from rpd.grid.scaling import Scaling
from rpd.security.outage_list import resolve_outages
from tests.flow import plain
from tests.flow.test_kinds_of_outage import station, switched_off
from tests.stability import nets

SPUR = 620
OUTAGES = [
    *("load 4+motor 0", "gen 0+sgen 0", "gen 2+shunt 1", "line 12+load 0", "dcline 0+load 1"),
    *("switch 1+load 5+gen 0", "bus 601+sgen 0", "trafo 0"),
]


def network(seed):
    """A station with a spur, a transformer, and two gens on one bus that have capability curves."""
    net = station(seed)
    near = net.gen.bus[0]
    nets.line(net, near, pp.create_bus(net, nets.KV, index=SPUR), index=12)
    pp.create_load(net, SPUR, 3, 1)
    low = pp.create_bus(net, 20, index=621)
    for _ in range(2):
        plain.add_trafo(net, 602, low)
    pp.create_load(net, low, 15, 9)
    pp.create_sgen(net, 602, 6, 2)
    pp.create_gen(net, near, 8, net.gen.vm_pu[0], max_p_mw=100)
    curve = {"id_q_capability_curve": 0, "p_mw": [0.0, 20], "q_max_mvar": [4.0, 1]}
    net["q_capability_curve_table"] = pd.DataFrame(curve | {"q_min_mvar": [-3.0, -1]})
    net.gen["reactive_capability_curve"] = [True, False, True]
    net.gen["id_q_capability_characteristic"] = pd.array([0, None, 0], dtype="Int64")
    return net


def drawn_points(evaluator, seed, **more):
    rng, model = np.random.default_rng(seed), evaluator.model
    named, elements = resolve_outages(evaluator, OUTAGES), model.powers.index.tolist()
    scaling = Scaling(elements, rng.uniform(0.3, 1.6, (len(named), len(elements))))
    power = rng.uniform(1, 5, (len(named), 2)) + 0j
    units = Units(model.nodes_of([SPUR, 621])[None], power, **more.pop("units", {}))
    return named, Points(
        outages=[one.outage for one in named], scaling=scaling, units=units, **more
    )


def by_hand(net, one, points, k):
    net = switched_off(net, one.element)
    for (kind, index), factor in zip(
        points.scaling.elements, points.scaling.factors[k], strict=True
    ):
        if kind == "motor":
            net.motor.at[index, "scaling"] *= factor
        else:
            net[kind].loc[index, net[kind].columns.intersection(["p_mw", "q_mvar"])] *= factor
    pp.create_sgens(net, [SPUR, 621], points.units.power[k].real)
    curved = net.gen.reactive_capability_curve
    net.gen.loc[curved, "min_q_mvar"] = -3 + 0.1 * net.gen.p_mw
    net.gen.loc[curved, "max_q_mvar"] = 4 - 0.15 * net.gen.p_mw
    net.gen["reactive_capability_curve"] = False
    for link in one.outage.stranded_links:
        net.dcline.at[int(link.removeprefix("dcline ")), "in_service"] = False
    return net


def test_half_the_load_leaves_no_phantom_where_a_load_goes_out():
    evaluator = plain.compiled("ieee14", controls=False)
    loads = [element for element in evaluator.model.powers.index if element[0] == "load"]
    outage = resolve_outages(evaluator, "load at 14")[0].outage
    points = Points(outages=[outage], scaling=Scaling(loads, np.full((1, len(loads)), 0.5)))
    assert abs(evaluator.fast.batch(points).injection[0, evaluator.model.nodes_of([14])]) < 1e-12


@pytest.mark.parametrize(("seed", "q_limits"), [(0, False), (1, True)])
def test_outages_with_scaling_settings_and_units(seed, q_limits):
    evaluator = plain.compiled(network(seed))
    settings = plain.random_settings(evaluator, len(OUTAGES), seed, reach=0.2)
    settings[:, [control.element == "shunt" for control in evaluator.controls]] = 3
    named, points = drawn_points(evaluator, seed, settings=settings)
    flows, model = evaluator.fast.solve(points, q_limits=q_limits), evaluator.model
    for k, one in enumerate(named):
        net = by_hand(plain.with_settings(evaluator, settings[k]), one, points, k)
        vm = nets.runpp(net, q_limits)[model.buses]
        np.testing.assert_allclose(flows.bus_vm(model)[k], vm, 0, 1e-6, err_msg=one.name)
        if k % 2 == seed:
            theirs = evaluator.reference.solve_one(points, k, q_limits=q_limits)[1]
            np.testing.assert_allclose(theirs.bus_vm(model)[0], vm, 0, 1e-6, err_msg=one.name)
            assert flows.loss_mw[k] == pytest.approx(theirs.loss_mw[0], abs=1e-4)


def test_outages_with_a_shared_slack_regulating_taps_and_inverters():
    stated = network(2)
    stated.ext_grid["max_p_mw"], stated.ext_grid["scheduled_p_mw"] = 100.0, 10.0
    for row in stated.trafo.index:
        pp.control.DiscreteTapControl(stated, row, 0.995, 1.02)
    case = rpd.load_case(stated).regulating("taps", "distributed")
    evaluator = compile_case(case, controls=False, new_inverters=True)
    curves = {"rated_mw": np.array([[6.0, 6]]), "curves": InverterCurves(volt_var="0.9:1,1.1:-1")}
    named, points = drawn_points(evaluator, 2, units=curves)
    flows, model = evaluator.fast.solve(points), evaluator.model
    assert (flows.settings != evaluator.present).any() and not flows.withheld_mw.any()
    for k, one in enumerate(named):
        frozen, theirs = evaluator.reference.solve_one(points, k)
        net = by_hand(stated, one, points, k)
        net.trafo.tap_pos = frozen.trafo.tap_pos
        net.sgen.loc[1:, "q_mvar"] = flows.fed[k].imag
        moves = (frozen.gen.p_mw - net.gen.p_mw)[net.gen.in_service]
        net.gen.p_mw = frozen.gen.p_mw
        vm = nets.runpp(net)
        for solved in (flows[k], theirs):
            np.testing.assert_allclose(solved.bus_vm(model)[0], vm[model.buses], 0, 1e-6)
        on_curve = (60 * (1 - vm[[SPUR, 621]])).fillna(0)
        np.testing.assert_allclose(flows.fed[k].imag, on_curve, 0, 1e-4, err_msg=one.name)
        share = (net.res_ext_grid.p_mw[0] - 10) / 100
        np.testing.assert_allclose(moves / net.gen.max_p_mw[moves.index], share, 0, 1e-5)
