"""Small networks, and optima found by brute force with plain runpp."""

from itertools import product

import numpy as np
import pandapower as pp

from rpd.grid.copies import copy_net
from rpd.io.matpower.conversion import empty_net
from tests import reference


def substation(*, free_slack=False, load_mw=14.0, limits=(0.96, 1.04)):
    """A tap changer feeds a meshed pair of lines, with a bank at the far end."""
    net = empty_net()
    span = (0.99, 1.02) if free_slack else (1.0, 1.0)
    hv = pp.create_bus(net, 110, min_vm_pu=span[0], max_vm_pu=span[1])
    a, b, c = pp.create_buses(net, 3, 20, min_vm_pu=limits[0], max_vm_pu=limits[1])
    pp.create_ext_grid(net, hv, vm_pu=1.0)
    pp.create_transformer_from_parameters(
        net, hv, a, 40, 110, 20, 0.3, 12, 20, 0.1, tap_side="hv", tap_neutral=0, tap_min=-3,
        tap_max=1, tap_step_percent=1.5, tap_pos=0, tap_changer_type="Ratio",
    )  # fmt: skip
    for start, end, km in ((a, b, 3), (b, c, 2), (a, c, 4)):
        pp.create_line_from_parameters(net, start, end, km, 0.2, 0.3, 10, 1.0)
    pp.create_load(net, b, load_mw / 2, load_mw / 5)
    pp.create_load(net, c, load_mw / 2, load_mw / 4)
    pp.create_shunt(net, c, q_mvar=-2.5, step=0, max_step=3)
    return net


def loss_of(net, tolerance=1e-6):
    """The loss by runpp, or infinity where a voltage limit is broken."""
    reference.runpp(net)
    vm = net.res_bus.vm_pu
    broken = (vm < net.bus.min_vm_pu - tolerance) | (vm > net.bus.max_vm_pu + tolerance)
    return np.inf if broken.any() else net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def every_setting(net, measure=loss_of):
    """{(tap, step): measure} of a `substation`."""
    net, found = copy_net(net), {}
    for tap, step in product(range(-3, 2), range(4)):
        net.trafo.tap_pos, net.shunt.step = float(tap), float(step)
        found[tap, step] = measure(net)
    return found
