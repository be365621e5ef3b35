"""A small feeder with profiles, and pandapower's own way through them."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl


@cache
def _feeder():
    net = pp.create_empty_network()
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 5, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100)
    lines = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.35, "c_nf_per_km": 10, "max_i_ka": 0.3}
    pp.create_lines_from_parameters(net, [1, 2, 3, 1, 1], [2, 3, 4, 5, 5], [4, 4, 5, 9, 9], **lines)
    pp.create_loads(net, [2, 3, 4, 5], [1.5, 1.0, 0.8, 3.0], [0.5, 0.3, 0.3, 1.2])
    pp.create_sgen(net, 4, 2.0, name="Roofs", type="PV_MV")
    pp.create_sgen(net, 3, 1.0, 0.1, name="Hill", type="Wind_MV")
    return net


def feeder():
    return deepcopy(_feeder())


def regulated():
    net = feeder()
    net.trafo["vk_percent"] = 50.0
    DiscreteTapControl(net, 0, 0.995, 1.015)
    return net


def shapes(count, per_day=12, seed=0):
    """Factors on load, on its Mvar, on solar and on wind."""
    rng, hour = np.random.default_rng(seed), np.arange(count) * 24 / per_day % 24
    load = 0.6 + 0.35 * np.sin((hour - 12) * np.pi / 12) + rng.uniform(-0.1, 0.1, count)
    solar = np.sin((hour - 6) * np.pi / 12).clip(0).round(12) * rng.uniform(0.3, 1, count)
    return load, load * rng.uniform(0.7, 1.3, count), solar, rng.uniform(0, 1, count)


def table(count=24, per_day=12, seed=0):
    columns = dict(
        zip(("load", "load_q", "solar", "wind"), shapes(count, per_day, seed), strict=True)
    )
    times = pd.date_range("2024-02-28", periods=count, freq=pd.Timedelta(days=1) / per_day)
    return pd.DataFrame(columns, times)


def with_simbench(net, count=24):
    load, mvar, solar, wind = shapes(count)
    time = table(count).index.strftime("%d.%m.%Y %H:%M")
    net.load["profile"], net.sgen["profile"] = "H0", ["PV1", "WP2"]
    net["profiles"] = {
        "load": pd.DataFrame({"time": time, "H0_qload": mvar, "H0_pload": load}),
        "renewables": pd.DataFrame({"time": time, "PV1": solar, "WP2": wind}),
        "powerplants": pd.DataFrame({"time": time}),
        "storage": pd.DataFrame({"time": []}),
    }
    names = ["pload", "qload", "Wind_p", "PV_p", "RES_p", "Slack_vm"]
    cases = [[1, 1, 0, 0, 0, 1.035], [0.1, 0.12, 1, 0.8, 1, 1.015]]
    net["loadcases"] = pd.DataFrame(cases, ["high", "low"], names)
    return net


def at_step(net, row):
    """The feeder's powers at one row of `table`, written into `net`."""
    given = _feeder()
    net.load["p_mw"], net.load["q_mvar"] = (
        given.load.p_mw * row.load,
        given.load.q_mvar * row.load_q,
    )
    powers = ["p_mw", "q_mvar"]
    net.sgen.loc[[0, 1], powers] = given.sgen[powers].mul([row.solar, row.wind], axis=0)
    return net


def solved(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, **options)
    return net


def loss_mw(net):
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
