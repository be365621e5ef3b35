"""Small networks that regulate, and their states found by plain `runpp` and a root finder."""

import numpy as np
import pandapower as pp
from scipy.optimize import fsolve

from rpd.grid.copies import copy_net
from tests import reference
from tests.flow import plain
from tests.stability import nets


def plant(net, bus, held, vm_pu, share=np.nan, reach=200.0, x=0.08, p_mw=10):
    """A generator behind a branch of its own from `bus`, which holds the bus `held`."""
    terminal = pp.create_bus(net, nets.KV)
    nets.line(net, terminal, bus, x, x / 30)
    stated = {"regulated_bus": held, "regulated_vm_pu": vm_pu, "regulation_share": share}
    limits = {"min_q_mvar": -reach, "max_q_mvar": reach, "max_p_mw": 4.0 * p_mw}
    return pp.create_gen(net, terminal, p_mw, 1.0, **limits, **stated)


def load_buses(net):
    return [bus for bus in net.load.bus if bus not in {*net.gen.bus, *net.ext_grid.bus}]


def remote_mesh(seed, reach=200.0):
    """One plant that holds a bus alone, and two that share another as 1 to 3."""
    net, rng = nets.mesh(seed, 9), np.random.default_rng(seed)
    alone, shared = load_buses(net)[:2]
    plant(net, alone, alone, rng.uniform(0.99, 1.02), reach=reach)
    target = rng.uniform(0.99, 1.02)
    plant(net, shared, shared, target, 25, reach)
    plant(net, shared, shared, target, 75, reach, x=0.12)
    return net


def solved(net, **options):
    net = copy_net(net)
    reference.runpp(net, tolerance_mva=1e-10, max_iteration=30, **options)
    return net


def by_root_finder(net):
    """The net with the terminal voltages at which its plants keep their targets and shares."""
    net = copy_net(net)
    gens = net.gen[net.gen.regulated_bus.notna() & net.gen.in_service]

    def misses(terminals):
        net.gen.loc[gens.index, "vm_pu"] = terminals
        reference.runpp(net, tolerance_mva=1e-11)
        found = []
        for bus, group in gens.groupby("regulated_bus"):
            found.append(net.res_bus.vm_pu[int(bus)] - group.regulated_vm_pu.iloc[0])
            level = net.res_gen.q_mvar[group.index] / group.regulation_share.fillna(1)
            found += np.diff(level).tolist()
        return found

    misses(fsolve(misses, np.ones(len(gens)), xtol=1e-10))
    return net


def substation(load_mw=30.0, band=(0.99, 1.01), count=1, **tap):
    """A weak grid, and transformers whose taps keep the low side in a band."""
    net = nets.grid([0, 1])
    nets.line(net, 0, 1, 0.1, 0.02)
    low = pp.create_bus(net, 20, index=2)
    for _ in range(count):
        trafo = plain.add_trafo(net, 1, low, tap_min=-9, tap_max=9, **tap)
        keep(net, "trafo", trafo, low, band)
    pp.create_load(net, low, load_mw, load_mw / 2)
    return net


def keep(net, element, index, bus, band):
    columns = ["regulated_bus", "min_regulated_vm_pu", "max_regulated_vm_pu"]
    net[element].loc[index, columns] = [bus, *band]


def assert_confirmed(result):
    """Plain runpp on the result's net, from its own start, gives the result."""
    np.testing.assert_allclose(solved(result.net).res_bus.vm_pu, result.buses.vm_pu, atol=1e-7)
    assert not any("slow" in note for note in result.notes)
