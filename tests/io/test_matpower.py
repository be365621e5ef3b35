import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpd.errors import InputError
from rpd.grid.elements import flags
from rpd.io.catalogue import bundled
from rpd.io.matpower.conversion import to_net
from rpd.io.matpower.reader import parse_m
from rpd.io.networks import read_network
from rpd.io.pandapower.checks import check_network
from tests.io.second_opinion import (
    QUIRKS,
    gap,
    m_text,
    pandapower_voltages,
    pypower_voltages,
    tables,
)

LOSS_MW = {
    "ieee14": 13.3933,
    "ieee30": 17.5569,
    "ieee57": 27.8638,
    "ieee118": 132.8629,
    "ieee300": 408.3156,
    "feeder33": 0.202677,
    "feeder69": 0.224992,
}


def converted(case):
    return to_net(parse_m(m_text(case), "case.m"))


def assert_matches(net, case):
    check_network(net)
    assert gap(pandapower_voltages(net), pypower_voltages(case)) < 1e-7


@pytest.mark.parametrize("name", LOSS_MW)
def test_bundled_networks_match_pypower_also_after_taps_move(name):
    net, case = read_network(bundled()[name]), tables(bundled()[name].read_text())
    assert_matches(net, case)
    loss = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert loss == pytest.approx(LOSS_MW[name], rel=4e-6)
    net.trafo["tap_pos"] += np.random.default_rng(0).integers(-1, 2, len(net.trafo))
    case["branch"][net.trafo.matpower_branch - 1, 8] = 1 + 0.0125 * net.trafo.tap_pos
    assert_matches(net, case)


@pytest.mark.parametrize("position", [-8, 0, 3.5, 8])
def test_every_kind_of_transformer_matches_at_any_tap(position):
    case = tables(QUIRKS)
    net = converted(case)
    net.trafo["tap_pos"] = position
    case["branch"][net.trafo.matpower_branch - 1, 8] = 1 + 0.0125 * position
    assert_matches(net, case)


@pytest.mark.parametrize("row", [1, 2, 3, 4, 5, 6])
def test_a_branch_takes_its_charging_with_it(row):
    case = tables(QUIRKS)
    net = converted(case)
    for table in (net.line, net.trafo):
        table.loc[table.matpower_branch == row, "in_service"] = False
    case["branch"][row - 1, 10] = 0
    assert_matches(net, case)


def test_the_net_survives_pandapowers_json(tmp_path):
    net = converted(tables(QUIRKS))
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_matches(pp.from_json(str(tmp_path / "net.json")), tables(QUIRKS))
    assert read_network(tmp_path / "net.json")["rpd_notes"] == net["rpd_notes"]


def test_elements_keep_their_numbers_ratings_and_ranges():
    net = converted(tables(QUIRKS))
    assert list(net.bus.index) == [40, 7, 300, 12, 5]
    assert net.sn_mva == 50
    assert list(net.ext_grid.matpower_gen) == [2]
    assert list(net.gen.matpower_gen) == [1, 3, 5]
    assert list(net.sgen.bus) == [12]
    assert list(net.line.matpower_branch) == [2, 7]
    assert list(net.line.max_i_ka) == pytest.approx([60 / 3**0.5 / 220, 99999])
    assert list(net.trafo.sn_mva * net.trafo.parallel) == [80, 99999, 99999, 99999, 45]
    assert list(net.trafo.tap_max) == [8, 8, 0, 0, 0]
    assert net.trafo.tap_pos[0] == -2
    assert "no base voltage for bus 5" in net["rpd_notes"][0]


@pytest.mark.parametrize(
    ("table", "rows", "column", "value", "note"),
    [
        ("gen", [0, 2], 7, 0, ""),  # a PV bus without a generator
        ("gen", [1], 7, 0, ""),  # the second generator becomes the slack
        ("gen", [1, 4], 7, -1, "first PV bus, 300, is the reference"),
        ("bus", [2], 1, 3, ""),  # two reference buses
        ("bus", [2], 1, 4, ""),  # an isolated bus, with generators and a charged line
        ("bus", [0, 1, 2, 3], 9, 0, "no base voltage for its buses"),
    ],
)
def test_bus_types_are_treated_as_in_matpower(table, rows, column, value, note):
    case = tables(QUIRKS)
    case[table][rows, column] = value
    net = converted(case)
    assert_matches(net, case)
    assert note in " ".join(net["rpd_notes"])


@pytest.mark.parametrize(("first", "last"), [(0, 2), (1, 4)])
def test_the_last_set_point_on_a_bus_counts(first, last):
    case = tables(QUIRKS)
    case["gen"][last, 5] = 1.04
    net = converted(case)
    case["gen"][first, 5] = 1.04  # PYPOWER's own choice depends on an unstable sort
    assert_matches(net, case)
    assert "different voltage set-points" in net["rpd_notes"][1]


def test_capacitive_charging_survives_a_change_of_format(tmp_path):
    net = converted(tables(QUIRKS))
    net.format_version = "3.1.0"
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_matches(read_network(tmp_path / "net.json"), tables(QUIRKS))
    with pytest.raises(InputError, match="was -1"):
        check_network(pp.from_json(str(tmp_path / "net.json")))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_users_can_add_elements_with_pandapower(tmp_path):
    net = converted(tables(QUIRKS))
    pp.create_lines(net, [40], [300], 9, "490-AL1/64-ST1A 220.0")
    pp.create_line(net, 40, 300, 9, "490-AL1/64-ST1A 220.0")
    pp.create_transformers(net, [40], [12], "100 MVA 220/110 kV")
    pp.create_gens(net, [12], 1.0)
    pp.create_buses(net, 1, 20.0)
    pp.to_json(net, str(tmp_path / "net.json"))
    again = read_network(tmp_path / "net.json")
    assert gap(pandapower_voltages(net), pandapower_voltages(again)) < 1e-9
    assert list(flags(again.line, "rating_is_mva")) == [True, True, False, False]


@given(st.integers(0, 2**32 - 1))
def test_random_networks_match_pypower(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 9)
    numbers = rng.choice(np.arange(1, 900), count, replace=False)
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9], (count, 1))
    bus[:, 0], bus[0, 1], bus[-1, 1] = numbers, 3, 2
    bus[:, 2:6] = rng.uniform(-5, 10, (count, 4))
    bus[:, 9] = rng.choice([0, 0.4, 110, 110], count)
    ends = [(i, rng.integers(i)) for i in range(1, count)] + [(0, count - 1)]
    branch = np.zeros((count, 11))
    branch[:, :2] = rng.permuted(numbers[np.array(ends)], axis=1)
    branch[:, 2:6] = rng.uniform([-0.005, 0.02, -0.1, 0], [0.03, 0.1, 0.1, 99], (count, 4))
    branch[:, 8] = rng.choice([0, 0, 1, 0.96, 1.033], count)
    branch[:, 9], branch[:, 10] = rng.choice([0, 0, 2.5], count), 1
    gen = np.array([[numbers[i], 9, 0, 99, -99, 1.02, 100, 1, 99, 0] for i in (0, -1)])
    case = {"version": "2", "baseMVA": 100.0, "bus": rng.permutation(bus)}
    case |= {"gen": gen, "branch": branch}
    assert_matches(converted(case), case)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12 1 -5", "40 1 -5", r"line 8 \(bus row 4\): BUS_I \(40\) is used by an earlier"),
        ("12 1 -5", "12.5 1 -5", "not a whole number"),
        ("12 1 -5", "2e9 1 -5", "up to 10,000,000"),
        ("12 1 -5", "12 5 -5", "BUS_TYPE"),
        ("12 1 -5", "12 1 NaN", r"PD \(nan\)"),
        ("12 4 2", "13 4 2", r"line 15 \(gen row 4\): GEN_BUS \(13\) is not in the bus table"),
        ("12 5 0 -0.02", "12 5 0 0", "both zero"),
        ("12 5 0 -0.02", "12 5 0 1e-10", "rounding errors"),
        ("12 5 0 -0.02", "12 12 0 1", "also the branch's F_BUS"),
        ("0.975", "-0.975", "TAP"),
        ("= 50", "= 0", "baseMVA"),
        ("100 1", "100 0", "nothing holds the voltage"),
        ("20 -20 1.01", "20 -20 0", "VG"),
    ],
)
def test_meaningless_data_is_refused_with_its_place(old, new, message):
    assert old in QUIRKS
    with pytest.raises(InputError, match=message):
        to_net(parse_m(QUIRKS.replace(old, new), "case.m"))
