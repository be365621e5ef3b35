"""Small networks for the DG tests, and answers worked out with plain pandapower."""

from copy import deepcopy

import numpy as np
import pandapower as pp


def feeder(buses=(0, 1, 2, 3, 4), *, r=1.0, x=0.8, ka=0.4, load=0.8, limits=(0.9, 1.1)):
    """A chain at 20 kV with the slack on its first bus and a load on each of the others."""
    net = pp.create_empty_network()
    pp.create_buses(net, len(buses), 20.0, index=buses, min_vm_pu=limits[0], max_vm_pu=limits[1])
    pp.create_ext_grid(net, buses[0])
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 1.0, r, x, 0.0, ka)
    pp.create_loads(net, buses[1:], load, load / 2)
    return net


def solved(net, *units, **options):
    """A solved copy with sgens given as (bus, MW) or (bus, MW, Mvar)."""
    net = deepcopy(net)
    for unit in units:
        pp.create_sgen(net, *unit)
    pp.runpp(net, numba=False, **options)
    return net


def loss(net):
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def within_limits(net, *units):
    try:
        net = solved(net, *units)
    except pp.LoadflowNotConverged:
        return False
    vm = net.res_bus.vm_pu
    loading = np.append(net.res_line.loading_percent, net.res_trafo.loading_percent)
    outside = (vm < net.bus.min_vm_pu - 1e-9) | (vm > net.bus.max_vm_pu + 1e-9)
    return not outside.any() and not (loading > 100 + 1e-7).any()
