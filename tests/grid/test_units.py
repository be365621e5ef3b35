import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpd
from rpd import DG, InputError
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points, Units
from rpd.grid.units import take_units
from rpd.io.tables.units import parse_unit, read_units, units_table
from tests.dg.nets import feeder, loss, solved


@given(st.floats(0.01, 100), st.floats(0.05, 0.999), st.sampled_from([1, -1]))
def test_a_power_factor_gives_its_reactive_power(p, factor, sign):
    q = DG(p_mw=p, power_factor=sign * factor).fixed_q_mvar
    assert p / math.hypot(p, q) == pytest.approx(factor)
    assert np.sign(q) == sign


def test_pq_units_are_sgens():
    net = feeder()
    units = [DG(bus=4, p_mw=1, power_factor=-0.8), DG(bus=2, q_mvar=0.5)]
    flow = rpd.power_flow(rpd.load_case(net, dg=units))
    assert flow.loss_mw == pytest.approx(loss(solved(net, (4, 1, -0.75), (2, 0, 0.5))))
    assert net.sgen.empty


def test_a_pv_unit_holds_its_voltage_until_its_limit():
    case = rpd.load_case(feeder(), dg=[DG(bus=4, p_mw=0.5, vm_pu=1.0, max_q_mvar=0.3)])
    free, limited = rpd.power_flow(case), rpd.power_flow(case, q_limits=True)
    assert free.buses.vm_pu.iloc[4] == pytest.approx(1)
    assert free.violations["limit"].tolist() == ["max_q_mvar"]
    assert limited.loss_mw == pytest.approx(loss(solved(feeder(), (4, 0.5, 0.3))))


def test_a_set_up_declares_units_and_controls(tmp_path):
    path = tmp_path / "dg.toml"
    path.write_text(
        'format_version = 1\nnetwork = "feeder33"\n'
        "[[dg]]\nbus = 6\np_mw = 2.5753\nmin_q_mvar = -1\nmax_q_mvar = 1\ncontrol = true\n"
    )
    assert rpd.power_flow(path).loss_mw == pytest.approx(0.103966, abs=1e-6)
    (control,) = rpd.load_case(path).controls
    assert (control.quantity, control.bus, control.low, control.high) == ("q_mvar", 6, -1, 1)


def test_a_set_point_is_a_control_only_when_asked():
    units = [DG(bus=18, vm_pu=1.0), DG(bus=33, vm_pu=1.0, control=True)]
    assert [control.bus for control in rpd.load_case("feeder33", dg=units).controls] == [33]


def test_units_can_be_taken_out_again():
    net = feeder()
    pp.create_sgen(net, 1, 0.1)
    units = [
        DG(bus=2, p_mw=1, q_mvar=0.2, min_q_mvar=0, max_q_mvar=1, control=True, name="a"),
        DG(bus=4, p_mw=0.5, vm_pu=1.01, name="b"),
    ]
    net = rpd.load_case(net, dg=units).net
    assert take_units(net) == units
    assert (net.sgen.bus.tolist(), len(net.gen)) == ([1], 0)


@pytest.mark.parametrize("engine", ["fast", "pandapower"])
@pytest.mark.parametrize("q_limits", [False, True])
def test_both_engines_add_units_as_runpp_does(engine, q_limits):
    net = feeder((7, 3, 9, 1, 5))
    evaluator = compile_case(rpd.load_case(net), engine=engine, controls=False)
    model = evaluator.model
    units = Units(
        np.array([model.nodes_of([9, 5]), [-1, *model.nodes_of([1])]]),
        np.array([[1 - 0.2j, 0.4]]),
        *np.array([[[np.nan, 1.0]], [[-np.inf, -0.5]], [[np.inf, 0.5]]]),
    )
    flows = evaluator.engine.solve(Points(units=units), q_limits=q_limits)
    for point, (bus, sgens) in enumerate([(5, [(9, 1, -0.2)]), (1, [])]):
        expected = solved(net)
        pp.create_gen(expected, bus, 0.4, 1.0, min_q_mvar=-0.5, max_q_mvar=0.5)
        expected = solved(expected, *sgens, enforce_q_lims=q_limits)
        assert flows.vm[point, model.bus_node] == pytest.approx(expected.res_bus.vm_pu[model.buses])
        assert flows.loss_mw[point] == pytest.approx(loss(expected))
        assert flows.q[point, model.nodes_of([bus])] == pytest.approx(expected.res_gen.q_mvar)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"q_mvar": 1, "vm_pu": 1}, "exclude each other"),
        ({"power_factor": 0}, "power_factor is 0"),
        ({"power_factor": 1.2}, "up to 1"),
        ({"vm_pu": 20}, "per unit"),
        ({"p_mw": math.nan}, "finite"),
        ({"p_mw": "1"}, "p_mw"),
        ({"bus": 1.5}, "whole number"),
        ({"min_q_mvar": 1, "max_q_mvar": 0}, "Swap"),
        ({"control": True}, "needs a range"),
    ],
)
def test_a_unit_that_makes_no_sense_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        DG(**fields)


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ([DG(p_mw=1)], "has no bus"),
        ([DG(bus=99)], "no such bus"),
        ([DG(bus=6)], "out of service"),
        ([DG(bus=0, vm_pu=1)], "conflicts with ext_grid 0"),
        ([DG(bus=5, vm_pu=1)], "conflicts with gen 0 at bus 4"),
        ([DG(bus=2, vm_pu=1)] * 2, "conflicts with gen 1"),
    ],
)
def test_a_site_that_cannot_be_is_refused(units, message):
    net = feeder()
    pp.create_gen(net, 4, 0.1)
    pp.create_switch(net, 4, pp.create_bus(net, 20.0), "b")
    pp.create_bus(net, 20.0, in_service=False)
    with pytest.raises(InputError, match=message):
        rpd.load_case(net, dg=units)


def test_units_in_words():
    assert parse_unit("10, -2") == DG(p_mw=10, q_mvar=-2)
    assert parse_unit("10,vm_pu=1.02,bus=14,control=yes") == DG(
        bus=14, p_mw=10, vm_pu=1.02, control=True
    )
    for text in ("", "1,2,3", "ten", "1,p_mw=2", "1,vm=1", "1,bus=1.5", "nan"):
        with pytest.raises(InputError, match="--unit"):
            parse_unit(text)


def test_units_in_a_table(tmp_path):
    units = [DG(bus=0, p_mw=1, q_mvar=-0.5, name="Hill"), DG(bus=3, p_mw=2, vm_pu=1, control=True)]
    units_table(units).to_csv(tmp_path / "units.csv", index=False)
    assert read_units(tmp_path / "units.csv") == units
    assert read_units(pd.DataFrame({"p_mw": [1.5]})) == [DG(p_mw=1.5)]
    (tmp_path / "bad.csv").write_text("p_mw,q_mvar,vm_pu\n1,0,\n1,0,1\n")
    with pytest.raises(InputError, match=r"bad.csv, row 3: .*exclude each other"):
        read_units(tmp_path / "bad.csv")
