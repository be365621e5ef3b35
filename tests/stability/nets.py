"""Small networks, and pandapower used directly as a second opinion on them."""

import numpy as np
import pandapower as pp

from rpd.grid.copies import copy_net
from tests import reference

KV = 100.0  # with 100 MVA, one per unit is 100 ohms
_EMPTY = pp.create_empty_network()  # copying is quicker than creating


def line(net, a, b, x=0.1, r=0.0, **more):
    return pp.create_line_from_parameters(net, a, b, 1, 100 * r, 100 * x, 0, 1, **more)


def grid(buses, sn_mva=100):
    """Buses with these numbers, and a slack at the first."""
    net = copy_net(_EMPTY)
    net.sn_mva = sn_mva
    pp.create_buses(net, len(buses), KV, index=list(buses))
    pp.create_ext_grid(net, buses[0])
    return net


def two_bus(p_mw=100.0, q_mvar=30.0, x=0.1, sn_mva=100):
    net = grid([0, 1], sn_mva)
    line(net, 0, 1, x)
    pp.create_load(net, 1, p_mw, q_mvar)
    return net


def star(arms, length):
    """Identical feeders from one slack, so that every eigenvalue is repeated."""
    net = grid(range(1 + arms * length))
    far = np.arange(1, 1 + arms * length)
    near = np.where(far % length == 1, 0, far - 1)
    pp.create_lines_from_parameters(net, near, far, 1, 0.1, 0.3, 0, 1)
    pp.create_loads(net, far, 0.1, 0.05)
    return net


def mesh(seed, count=8):
    """A random network with shuffled bus numbers, some loops and some spurs."""
    rng = np.random.default_rng(seed)
    buses = rng.choice(500, count, replace=False).tolist()
    net = grid(buses)
    pairs = [(buses[rng.integers(k)], buses[k]) for k in range(1, count)]
    pairs += [rng.choice(buses, 2, replace=False) for _ in range(count // 2)]
    a, b = np.array(pairs).T
    r, x = rng.uniform(1, 5, len(a)), rng.uniform(5, 20, len(a))
    pp.create_lines_from_parameters(net, a, b, 1, r, x, 50, 1)
    pp.create_loads(net, buses[1:], rng.uniform(2, 15, count - 1), rng.uniform(0, 6, count - 1))
    for bus in rng.choice(buses[1:], 2, replace=False):
        limit = rng.uniform(3, 30)
        pp.create_gen(net, bus, 10, rng.uniform(0.98, 1.03), min_q_mvar=-limit, max_q_mvar=limit)
    return net


def with_series_capacitor(net):
    """A tcsc to a new bus with a little load: a device that only pandapower can solve."""
    far = pp.create_bus(net, net.bus.vn_kv[net.ext_grid.bus.iloc[0]])
    pp.create_tcsc(net, net.ext_grid.bus.iloc[0], far, 1, -10, 0, 160, controllable=False)
    pp.create_load(net, far, 0.1)
    return net


def quirky():
    """One of everything that makes nodes differ from buses."""
    net = grid([70, 5, 31, 12, 44, 9, 60, 2])
    for a, b in [(70, 5), (70, 5), (5, 31), (31, 12), (12, 70), (12, 44), (44, 9)]:
        line(net, a, b, 0.08, 0.02)
    pp.create_switch(net, 31, 60, "b")
    pp.create_switch(net, 9, line(net, 5, 9, 0.3, 0.05), "l", closed=False)
    line(net, 5, 12, in_service=False)
    pp.create_impedance(net, 70, 31, 0.02, 0.2, 100)
    pp.create_bus(net, 20, index=81)
    pp.create_bus(net, 10, index=80)
    pp.create_transformer3w_from_parameters(
        net, 5, 81, 80, KV, 20, 10, 60, 30, 30, 10, 10, 10, 0.3, 0.3, 0.3, 0, 0
    )
    for bus, p_mw in [(5, 30), (60, 25), (12, 20), (44, 7), (9, 4), (81, 10), (80, 5), (2, 3)]:
        pp.create_load(net, bus, p_mw, p_mw / 3)
    pp.create_gen(net, 31, 20, 1.01, min_q_mvar=-8, max_q_mvar=8, max_p_mw=200)
    pp.create_gen(net, 60, 15, 1.01, min_q_mvar=-8, max_q_mvar=8)
    pp.create_gen(net, 9, 6, 1.0, min_q_mvar=-2, max_q_mvar=2)
    pp.create_sgen(net, 12, 5, 2)
    pp.create_sgen(net, 31, 3, 1)
    pp.create_xward(net, 44, 1, 0.5, 0.2, 0.1, 5, 50, 1.0)
    return net


def runpp(net, q_limits=False, **options):
    """Bus voltages, or None. A gen that pandapower leaves at the wrong limit loses that limit."""
    gens = net.gen.copy()
    try:
        while True:
            reference.runpp(net, enforce_q_lims=q_limits, **options)
            if not q_limits or net.gen.empty:
                return net.res_bus.vm_pu
            above, q = net.res_gen.vm_pu - net.gen.vm_pu, net.res_gen.q_mvar
            live = net.res_gen.vm_pu > 0
            at_max, at_min = live & (q > net.gen.max_q_mvar - 1e-6), live & (above < -1e-7)
            at_min &= q < net.gen.min_q_mvar + 1e-6
            wrong = above.abs()[(at_max & (above > 1e-7)) | at_min]
            if wrong.empty:
                return net.res_bus.vm_pu
            worst = wrong.idxmax()
            net.gen.at[worst, "min_q_mvar" if at_min[worst] else "max_q_mvar"] = np.nan
    except pp.LoadflowNotConverged:
        return None
    finally:
        net.gen = gens


def without(net, element):
    """A copy in which 'line 3 + gen 0' is out of service."""
    net = copy_net(net)
    for kind, index in map(str.split, element.split("+")):
        net[kind].at[int(index), "in_service"] = False
    return net


def scaled(net, factor):
    net = copy_net(net)
    net.load[["p_mw", "q_mvar"]] *= factor
    net.gen.p_mw *= factor
    net.sgen.p_mw *= factor
    return net
