import pandapower as pp
import pytest
from pandapower.control import ConstControl

from rpd.flow.reference.start import default_start
from rpd.grid.copies import copy_net
from tests.stability import nets


@pytest.mark.parametrize("controlled", [False, True])
def test_a_copy_is_equal_and_shares_nothing(controlled):
    net = nets.quirky()
    net["remarks"] = {"kept": [1]}
    if controlled:
        ConstControl(net, "load", "p_mw", [0])
    nets.runpp(net)
    before, copy = pp.to_json(net), copy_net(net)
    assert pp.to_json(copy) == before
    assert copy.keys() == net.keys()

    copy.load.loc[0, "p_mw"] = 99
    copy.remarks["kept"].append(2)
    copy.std_types["line"]["NAYY 4x50 SE"]["max_i_ka"] = 9
    pp.create_storage(copy, 5, 1, 1)
    if controlled:
        copy.controller.object[0].variable = "q_mvar"
    nets.runpp(copy)
    assert pp.to_json(net) == before


def test_the_default_start_is_pandapowers_own():
    net = nets.quirky()
    net.gen.loc[2, "in_service"] = False
    pp.runpp(net, numba=False, lightsim2grid=False)
    assert default_start(net) == {"init_vm_pu": net._options["init_vm_pu"]}
