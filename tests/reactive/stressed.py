"""Random networks that break some of their limits, and a judge of settings on them by `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd

import rpd
from tests import reference
from tests.flow import plain
from tests.stability import nets


def stressed(seed, count=7):
    """Coarse taps between their steps, parallel transformers, and generators at their limits."""
    rng, net = np.random.default_rng(seed), nets.mesh(seed, count)
    buses = net.bus.index.tolist()
    for bus in rng.choice(buses[1:], 2, replace=False):
        low = pp.create_bus(net, 20)
        for _ in range(rng.integers(1, 3)):
            step, position = rng.choice([1.0, 2.5]), rng.choice([-2, -0.4, 0, 1.3, 3])
            plain.add_trafo(net, bus, low, tap_step_percent=step, tap_pos=float(position))
        pp.create_load(net, low, rng.uniform(10, 35), rng.uniform(0, 15))
        pp.create_shunt(net, low, -rng.uniform(2, 9), step=rng.integers(2), max_step=2)
    net.bus["min_vm_pu"] = rng.choice([0.93, 0.96, 0.98], len(net.bus))
    net.bus["max_vm_pu"] = rng.choice([1.01, 1.03, 1.05], len(net.bus))
    net.gen["rpd_control"] = rng.choice([0.0, 1.0], len(net.gen))
    loading = state(net).res_line.loading_percent
    net.line["max_loading_percent"] = loading * rng.choice([0.7, 0.99, 1.02, 3, 3], len(loading))
    return net


def state(net, settings=None):
    """Solved by plain `runpp`, from the set-points that generators reach within their limits."""
    solved = rpd.power_flow(net, settings=settings, q_limits=True).net
    reference.runpp(solved)
    return solved


def loss(solved):
    return solved.res_line.pl_mw.sum() + solved.res_trafo.pl_mw.sum()


def excess(solved):
    """How far each limit is broken, in per unit; zero where it holds."""
    vm, q = solved.res_bus.vm_pu, solved.res_gen.q_mvar
    parts = {
        "low": solved.bus.min_vm_pu - vm,
        "high": vm - solved.bus.max_vm_pu,
        "q": np.maximum(q - solved.gen.max_q_mvar, solved.gen.min_q_mvar - q) / solved.sn_mva,
        "line": (solved.res_line.loading_percent - solved.line.max_loading_percent) / 100,
        "trafo": solved.res_trafo.loading_percent / 100 - 1,
    }
    return pd.concat(parts).clip(lower=0)


def harm(net, result):
    """The most by which the result's settings break any limit further than the present ones."""
    return (excess(state(net, result.controls)) - excess(state(net))).max()
