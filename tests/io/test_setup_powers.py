import pandapower as pp
import pytest

import rpd
from rpd.errors import InputError
from tests.timeseries.nets import feeder, with_simbench

POWERS = """load_case = "low"
[[loads]]
scaling = 0.5
[[sgens]]
type = "pv"
scale = 2
scaling = 0.8
sn_mva = 9
profile = "PV1"
volt_var = [[1.0, 0], [1.05, -0.3]]
volt_watt = "ieee1547"
[[sgens]]
buses = [3]
cos_phi = "0.5:1, 1:-0.9"
[[storage]]
scale = 3
[[taps]]
type = "Ratio"
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder, net = tmp_path_factory.mktemp("powers"), with_simbench(feeder())
    pp.create_storage(net, 2, 0.1, 1.0)
    net.trafo["tap_changer_type"] = None
    net.trafo[["autoTap", "autoTapSide", "autoTapSetp"]] = 1, "lv", 1.02
    pp.to_json(net, str(folder / "net.json"))

    def run(text):
        (folder / "setup.toml").write_text(f'format_version = 1\nnetwork = "net.json"\n{text}')
        return rpd.load_case(folder / "setup.toml")

    return run


def test_every_key_has_its_effect(load):
    case, given = load(POWERS), feeder()
    net = case.net
    assert net.load.p_mw.tolist() == pytest.approx(0.1 * given.load.p_mw)
    assert net.load.q_mvar.tolist() == pytest.approx(0.12 * given.load.q_mvar)
    assert (net.load.scaling == 0.5).all() and net.ext_grid.vm_pu[0] == 1.015
    solar, wind = net.sgen.loc[0], net.sgen.loc[1]
    assert solar.p_mw == pytest.approx(2 * 0.8 * given.sgen.p_mw[0])
    assert (solar.scaling, solar.sn_mva, solar.volt_var) == (0.8, 9, "1:0,1.05:-0.3")
    assert (wind.p_mw, wind.cos_phi, wind.volt_var) == (given.sgen.p_mw[1], "0.5:1,1:-0.9", None)
    assert net.storage.p_mw[0] == pytest.approx(0.3)
    assert "tap_pos" in [control.quantity for control in case.controls]
    assert "tap_pos" not in [control.quantity for control in load("").controls]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('load_case = "x"', "load_case: there is no load case 'x'. Choose from: high, low"),
        ('[[sgens]]\ntype = "hydro"\nscale = 2', "no sgen there has 'hydro'.*PV_MV, Wind_MV"),
        ("[[sgens]]\nvolt_var = [[1, -0.3], [1.1, 0.3]]", "entry 1: volt_var: the power rises"),
        ("[[sgens]]\nvolt_watt = [[106, 100], [110, 20]]", "106:100 is out of range"),
        ("[[sgens]]\ncos_phi = 0.9", "'0.9' is not a curve"),
        ('[[sgens]]\ncos_phi = "ieee1547"\nvolt_var = "ieee1547"', "both set the reactive"),
        ('[[dg]]\nbus = 2\nvm_pu = 1.0\nvolt_var = "ieee1547"', "takes no vm_pu"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
