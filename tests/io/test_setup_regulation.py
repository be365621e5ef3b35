import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.errors import InputError
from rpd.grid.bands import BAND_COLUMNS
from rpd.io import cases
from tests.io.substation import substation

REGULATION = """boundary = []
regulate = ["taps", "shunts"]
slack = "distributed"
[[generators]]
buses = [3]
regulated_bus = 2
vm_pu = 0.995
regulation_share = 40
slack_weight = 3
min_p_mw = 0
max_p_mw = 100
[[generators]]
buses = [1]
scheduled_p_mw = 5
slack_weight = 1
[[taps]]
trafos = [0]
min_regulated_vm_pu = 0.9
max_regulated_vm_pu = 1.1
[[shunts]]
regulated_bus = 3
min_regulated_vm_pu = 0.92
max_regulated_vm_pu = 1.08
regulate = true
[[banks]]
buses = [6]
step_mvar = 2
steps = 20
min_regulated_vm_pu = 1.03
max_regulated_vm_pu = 1.05
[[compensators]]
name = "North"
bus = 5
kind = "statcom"
vm_pu = 1.0
min_q_mvar = -50
max_q_mvar = 50
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    def run(text, net=None):
        (tmp_path / "a.toml").write_text(f'format_version = 1\nnetwork = "net.json"\n{text}')
        monkeypatch.setattr(cases, "read_network", lambda *paths: net or substation())
        return rpd.load_case(tmp_path / "a.toml")

    return run


def test_every_key_of_regulation_has_its_effect(load):
    case = load(REGULATION)
    assert (case.regulate, case.slack) == ({"taps", "shunts"}, "distributed")
    assert not [note for note in case.notes if "no effect" in note]
    assert case.net.trafo.loc[0, list(BAND_COLUMNS)].tolist() == [4, 0.9, 1.1]
    assert case.net.shunt[list(BAND_COLUMNS)].to_numpy().tolist() == [
        [3, 0.92, 1.08],
        [6, 1.03, 1.05],
    ]
    assert case.net.gen.compensator[1] == "statcom"
    solved = rpd.power_flow(case).net
    pp.runpp(solved, init="results", numba=False)
    assert solved.res_bus.vm_pu[[2, 5]].tolist() == pytest.approx([0.995, 1.0], abs=1e-6)
    assert 1.03 <= solved.res_bus.vm_pu[6] <= 1.05
    assert solved.res_gen.p_mw[0] - 15 == pytest.approx(3 * (solved.res_ext_grid.p_mw[0] - 5), 1e-5)


def test_a_set_point_is_for_the_bus_that_is_held(load):
    net = substation()
    net.gen[["regulated_bus", "regulated_vm_pu"]] = [[2, 1.0]]
    flow = rpd.power_flow(load("generators = [{buses = [3], vm_pu = 0.99}]", net))
    assert flow.net.res_bus.vm_pu[2] == pytest.approx(0.99)
    flow = rpd.power_flow(load("generators = [{buses = [3], regulated_bus = 3}]", net))
    assert flow.net.res_bus.vm_pu[3] == pytest.approx(0.99)


def test_a_band_can_be_changed_in_part_or_removed(load):
    def net():
        given = substation()
        given.trafo[["autoTap", "autoTapSide", "autoTapSetp"]] = [[1, "hv", 1.0]] * 3
        return given

    trafos = load("taps = [{trafos = [0], max_regulated_vm_pu = 1.07}]", net()).net.trafo
    assert (trafos.regulated_bus[0], trafos.max_regulated_vm_pu[0]) == (3, 1.07)
    again = rpd.load_case(load("taps = [{trafos = [0], regulate = false}]", net()))
    assert np.isnan(again.net.trafo.regulated_bus[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('regulate = ["gens"]', "'taps' or 'shunts'"),
        ("regulate = 3", "regulate: '3' is not allowed"),
        ('slack = "shared"', "'single' or 'distributed'"),
        ("boundary = 3", "boundary: '3' is not allowed"),
        ("generators = [{buses = [1], regulated_bus = 2}]", "a slack holds its own bus"),
        ("generators = [{buses = [3], regulated_bus = 9}]", "there is no bus 9"),
        ("generators = [{buses = [3], scheduled_p_mw = 9}]", "is for an external grid"),
        ("taps = [{trafos = [0], regulated_bus = 4}]", "entry 1: trafo 0 has no band"),
        ("shunts = [{regulate = true}]", "shunt 0 has no band"),
        ("shunts = [{regulate = false, regulated_bus = 4}]", "removes the band"),
        ("shunts = [{min_regulated_vm_pu = 1.1, max_regulated_vm_pu = 1.0}]", "is above"),
        ('compensators = [{bus = 5, kind = "svc", vm_pu = 1.0}]', "'min_q_mvar' is missing"),
    ],
)
def test_bad_regulation_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
