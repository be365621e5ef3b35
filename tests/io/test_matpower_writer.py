import re

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest

from rpd.errors import InputError
from rpd.grid.copies import copy_net
from rpd.io.catalogue import bundled
from rpd.io.matpower.conversion import empty_net, to_net
from rpd.io.matpower.reader import parse_m
from rpd.io.matpower.writer import matpower_text
from rpd.io.networks import read_network
from tests.io.second_opinion import QUIRKS, gap, pandapower_voltages, pypower_voltages, tables


def assert_same_solution(net):
    ours = pandapower_voltages(net)
    text = matpower_text(net)
    theirs = pypower_voltages(tables(text))
    moved = {int(a): int(b) for a, b in re.findall(r"Bus (\d+) is (?:part of )?bus (\d+)", text)}
    for bus, voltage in ours.items():
        assert abs(theirs[moved.get(bus, bus)] - voltage) < 1e-7
    assert len(theirs) <= len(ours) + len(net.trafo3w)
    again = pandapower_voltages(to_net(parse_m(text, "network.m")))
    assert gap(again, theirs) < 1e-7
    return text


@pytest.mark.parametrize("name", ["ieee118", "ieee300", "feeder33"])
def test_a_matpower_case_comes_back_with_its_own_numbers(name):
    before = tables(bundled()[name].read_text())
    after = tables(matpower_text(read_network(bundled()[name])))
    np.testing.assert_allclose(after["bus"], before["bus"], rtol=1e-11)
    columns = [0, 1, 2, 3, 4, 5, 8, 9, 10]
    np.testing.assert_allclose(
        after["branch"][:, columns], before["branch"][:, columns], rtol=1e-9, atol=1e-14
    )
    columns = [0, 3, 4, 5, 7, 8, 9]
    np.testing.assert_allclose(after["gen"][:, columns], before["gen"][:, columns])


def test_present_settings_added_units_and_the_solution_are_written():
    net = to_net(parse_m(QUIRKS, "quirks.m"))
    net.trafo["tap_pos"] += 2
    net.shunt["step"] = [3, 0]
    net.gen.loc[net.gen.bus == 300, "vm_pu"] = 1.03
    net.load["scaling"] = 0.8
    pp.create_sgens(net, [300, 5], p_mw=3, q_mvar=1, scaling=0.5)
    pp.create_gen(net, 40, p_mw=2, vm_pu=1.02)
    written = tables(assert_same_solution(net))
    np.testing.assert_allclose(written["bus"][:, 7], net.res_bus.vm_pu)
    assert written["gen"][1, 1] == pytest.approx(net.res_ext_grid.p_mw[0])


@pytest.fixture(scope="module")
def substation():
    net = empty_net()
    for vn_kv in (110, 110, 20, 10, 20, 20, 20, 0.4, 20):
        pp.create_bus(net, vn_kv)
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=5)
    pp.create_switch(net, 0, 1, "b")
    pp.create_transformer3w(net, 1, 2, 3, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    pp.create_transformer(net, 0, 4, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer(net, 5, 7, "0.4 MVA 20/0.4 kV", tap_side="lv", tap_pos=1)
    net.trafo["shift_degree"] = [0.0, 150.0]
    pp.create_lines(net, [2, 4, 5, 4], [5, 5, 6, 6], 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_switch(net, 6, 3, "l", closed=False)
    pp.create_impedance(net, 6, 8, 0.01, 0.03, 10, gf_pu=0.001, bt_pu=0.02)
    pp.create_loads(net, [1, 3, 6, 7], p_mw=[4, 9, 3, 0.2], q_mvar=0.1)
    pp.create_shunt(net, 6, q_mvar=-0.5, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 8, 0.3, 0.1, 0.2, 0.1)
    pp.create_storage(net, 5, p_mw=-1, max_e_mwh=2, q_mvar=0.2)
    return net


@pytest.mark.parametrize(
    ("table", "index", "column", "value"),
    [
        ("bus", 0, "name", "it's\nmpc.baseMVA = 1;"),
        ("bus", 6, "in_service", False),
        ("bus", 7, "in_service", False),
        ("bus", 3, "in_service", False),
        ("line", 2, "in_service", False),
        ("line", 0, "g_us_per_km", 5.0),
        ("switch", 0, "closed", False),
        ("trafo", 0, "tap_step_degree", 30.0),
        ("trafo3w", 0, "in_service", False),
    ],
)
def test_a_pandapower_net_keeps_its_solution(substation, table, index, column, value):
    net = copy_net(substation)
    net[table].loc[index, column] = value
    assert_same_solution(net)


@pytest.mark.parametrize(("bus", "kind"), [(4, "t"), (0, "t"), (2, "t3"), (1, "t3")])
def test_a_transformer_open_at_one_end_still_draws_its_magnetising_current(substation, bus, kind):
    net = copy_net(substation)
    pp.create_switch(net, bus, 0, kind, closed=False)
    assert_same_solution(net)


def test_one_of_pandapowers_examples_keeps_its_solution():
    assert_same_solution(examples.example_simple())


def test_writing_leaves_the_net_alone(substation):
    before = pp.to_json(substation)
    matpower_text(substation)
    assert pp.to_json(substation) == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_load(net, 5, 1, const_z_p_percent=30), "voltage-dependent"),
        (lambda net: pp.create_dcline(net, 2, 4, 1, 0, 0, 1, 1), "dcline 0"),
        (lambda net: pp.create_switch(net, 2, 4, "b", z_ohm=0.1), "with an impedance"),
        (lambda net: pp.create_impedance(net, 2, 4, 0.1, 0.1, 1, rtf_pu=0.2), "by direction"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "reference bus"),
    ],
)
def test_what_matpower_cannot_hold_is_refused(substation, change, cause):
    net = copy_net(substation)
    change(net)
    with pytest.raises(InputError, match=cause):
        matpower_text(net)


def test_a_spare_branch_without_data_is_dropped_or_refused(substation):
    net = copy_net(substation)
    net.line.loc[3, ["in_service", "r_ohm_per_km"]] = False, np.nan
    assert_same_solution(net)
    net.trafo.loc[1, ["in_service", "vk_percent"]] = False, np.nan
    with pytest.raises(InputError, match="unusable data"):
        matpower_text(net)


def test_a_capability_curve_gives_the_reactive_limits():
    net = examples.case9()
    net.gen[["min_q_mvar", "max_q_mvar"]] = [[np.nan, np.nan], [-7, 8]]
    net.gen["p_mw"] = 50.0
    net.gen["reactive_capability_curve"] = [True, False]
    net.gen["id_q_capability_characteristic"] = [0, np.nan]
    curve = {"p_mw": [0.0, 200], "q_min_mvar": [-40.0, -20], "q_max_mvar": [60.0, 20]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    assert tables(matpower_text(net))["gen"][1:, 3:5].tolist() == [[50, -35], [8, -7]]
