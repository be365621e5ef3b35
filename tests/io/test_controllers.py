import json
from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from pandapower import control

import rpd
from rpd.errors import InputError
from rpd.grid.bands import BAND_COLUMNS
from tests.io.substation import substation


@pytest.fixture(params=["memory", "file"])
def given(request, tmp_path):
    """Hands a net over as it is, or as a JSON file."""

    def hand_over(net):
        if request.param == "memory":
            return net
        pp.to_json(net, str(tmp_path / "net.json"))
        return tmp_path / "net.json"

    return hand_over


def radial():
    net = substation()
    net.trafo.loc[[1, 2], "in_service"] = False
    return net


def controlled(net):
    net = deepcopy(net)
    pp.runpp(net, run_control=True, numba=False)
    return net


def station(net, element, variable, rows, shares, bus, vm_pu, mode="V_ctrl"):
    on = [True] * len(rows)
    measured = "res_bus", "vm_pu", [bus]
    return control.BinarySearchControl(
        net, True, element, variable, rows, on, shares, *measured, vm_pu, mode, tol=1e-8
    )


def test_a_tap_ends_where_its_controller_does(given):
    net = radial()
    control.DiscreteTapControl(net, 0, 1.03, 1.05)
    before = pp.to_json(net)
    flow = rpd.power_flow(given(net), regulate="taps")
    assert pp.to_json(net) == before
    assert flow.net.trafo.tap_pos[0] == controlled(net).trafo.tap_pos[0] != net.trafo.tap_pos[0]
    assert not [note for note in flow.notes if "controller" in note]


def test_a_shunt_ends_where_its_controller_does(given):
    net = radial()
    net.shunt["max_step"] = 30
    control.DiscreteShuntController(net, 0, 1.02, tol=0.004)
    flow = rpd.power_flow(given(net), regulate="shunts")
    assert flow.net.shunt.step[0] == controlled(net).shunt.step[0] != net.shunt.step[0]


def test_bands_of_other_controllers(given):
    net = radial()
    net.trafo3w[["tap_side", "tap_step_percent", "tap_pos"]] = [["hv", 2.0, 0]]
    control.ContinuousTapControl(net, 0, 1.01, element="trafo3w", side="mv")
    control.DiscreteTapControl(net, [0, 1], np.array([0.9, 0.95]), 1.0, side="hv")
    control.DiscreteTapControl(net, 0, 0.8, 0.9)
    control.DiscreteShuntController(net, 0, 1.0, in_service=False)
    control.ConstControl(net, "load", "p_mw", 0)
    case = rpd.load_case(given(net))
    assert case.net.trafo3w.loc[0, list(BAND_COLUMNS)].tolist() == pytest.approx([5, 0.999, 1.021])
    bands = case.net.trafo.loc[[0, 1], list(BAND_COLUMNS)]
    assert bands.to_numpy().tolist() == [[3, 0.9, 1.0], [3, 0.95, 1.0]]
    assert "regulated_bus" not in case.net.shunt
    notes = " ".join(case.notes)
    assert "one step round their set-point: ContinuousTapControl 0." in notes
    assert "further controller: trafo 0." in notes
    assert "are not run: ConstControl 4." in notes
    assert rpd.load_case(case).notes == case.notes


@pytest.mark.parametrize("by_gen", [True, False])
def test_a_station_controller_holds_its_bus(given, by_gen):
    net = radial()
    if by_gen:
        station(net, "gen", "vm_pu", [0], [1], 4, 0.99)
    else:
        pp.create_sgen(net, 6, 1.0, 0.5)
        station(net, "sgen", "q_mvar", [0, 1], [0.75, 0.25], 2, 1.004)
    flow = rpd.power_flow(given(net))
    np.testing.assert_allclose(flow.buses.vm_pu, controlled(net).res_bus.vm_pu, 0, 1e-6)
    np.testing.assert_allclose(rpd.power_flow(flow.net).buses.vm_pu, flow.buses.vm_pu, 0, 1e-6)


def test_a_station_with_droop_is_not_followed(given):
    net = radial()
    held = station(net, "sgen", "q_mvar", [0], [1], 2, 1.0)
    control.DroopControl(net, 40, held.index, "V_ctrl_Q_droop", 2, vm_set_pu_bsc=1.0)
    case = rpd.load_case(given(net))
    assert len(case.net.gen) == 1
    assert "not run: BinarySearchControl 0, DroopControl 1." in " ".join(case.notes)


def test_a_class_of_the_users_own_is_not_followed():
    class DiscreteTapControl(control.DiscreteTapControl):
        pass

    net = radial()
    DiscreteTapControl(net, 0, 1.0, 1.02)
    assert "not run: DiscreteTapControl 0." in " ".join(rpd.load_case(net).notes)


@pytest.mark.parametrize("value", [None, "x", 99, [[1], 2], {"a": 1}, 1e300, -1])
@pytest.mark.parametrize("key", ["element", "element_index", "side", "vm_lower_pu"])
def test_a_damaged_controller_is_named(key, value):
    net = radial()
    setattr(control.DiscreteTapControl(net, 0, 1.0, 1.02), key, value)
    assert "not followed" in " ".join(rpd.load_case(net).notes)


def test_a_controller_in_a_file_cannot_name_foreign_code(tmp_path):
    net = radial()
    foreign = {"_module": "webbrowser", "_class": "get", "_object": "none"}
    control.DiscreteTapControl(net, 0, 1.0, 1.02).vm_lower_pu = "HERE"
    nested = json.dumps(json.dumps(json.dumps(foreign))[1:-1])[1:-1]
    mark = json.dumps(json.dumps('"HERE"')[1:-1])[1:-1]
    (tmp_path / "net.json").write_text(pp.to_json(net).replace(mark, nested))
    with pytest.raises(InputError, match=r"webbrowser\.get"):
        rpd.load_case(tmp_path / "net.json")


def test_auto_taps_regulate_and_change_nothing_else(given):
    net = radial()
    net.trafo["tap_changer_type"] = None
    net.trafo[["autoTap", "autoTapSide", "autoTapSetp"]] = [
        [1, "lv", 1.02],
        [0, None, np.nan],
        [1, "lv", np.nan],
    ]
    case = rpd.load_case(given(net))
    assert "autoTapSetp in per unit: trafo 2." in " ".join(case.notes)
    assert "tap_pos" not in [one.quantity for one in case.controls]
    np.testing.assert_allclose(rpd.power_flow(case).buses.vm_pu, controlled(net).res_bus.vm_pu)
    held = rpd.power_flow(case, regulate="taps").net.res_bus.vm_pu[4]
    assert held == pytest.approx(1.02, abs=net.trafo.tap_step_percent[0] / 200)


@pytest.mark.parametrize(
    ("table", "cells", "message"),
    [
        ("gen", {"regulated_bus": 9}, "gen 0: regulated_bus .9.* not in the bus table"),
        ("gen", {"regulated_bus": "two"}, "is not a number"),
        ("gen", {"regulated_bus": 2, "regulated_vm_pu": 400}, "Give it in per unit"),
        ("gen", {"regulated_vm_pu": 1.0}, "Give regulated_bus too"),
        ("gen", {"regulation_share": -1}, "is negative"),
        ("gen", {"compensator": "tcsc"}, "Give svc or statcom"),
        ("sgen", {"regulated_bus": 2}, "is only for a gen"),
        ("ext_grid", {"scheduled_p_mw": "5"}, "is not a number"),
        ("line", {"rate_b_percent": "120"}, "is not a number"),
        ("trafo", {"regulated_bus": 4}, "has no band"),
        ("shunt", dict(zip(BAND_COLUMNS, (4, 1.05, 0.95), strict=True)), "Swap or correct"),
    ],
)
def test_bad_columns_of_regulation_are_refused(table, cells, message):
    net = substation()
    net[table] = net[table].assign(**cells)
    with pytest.raises(InputError, match=message):
        rpd.load_case(net)
