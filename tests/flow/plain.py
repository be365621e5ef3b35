"""Plain `runpp` as a second opinion on the evaluator, and networks to hold them against."""

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points
from rpd.grid.copies import copy_net
from rpd.io.cases import load_case
from tests.stability import nets

TOLERANCE_PU = 1e-7


def compiled(case, **options):
    return compile_case(load_case(case), **options)


def random_settings(evaluator, count, seed=0, reach=1.0):
    """Settings on their steps, at most `reach` of the way from the present ones to a limit."""
    low, high, integer = np.array([(c.low, c.high, c.integer) for c in evaluator.controls]).T
    drawn = np.random.default_rng(seed).uniform(low, high, (count, len(low)))
    drawn = evaluator.present + reach * (drawn - evaluator.present)
    return np.where(integer, drawn.round(), drawn).clip(low, high)


def with_settings(evaluator, row):
    net = copy_net(evaluator.case.net)
    for control, value in zip(evaluator.controls, row, strict=True):
        for element, index, column in control.cells:
            net[element][column] = net[element][column].astype(float)
            net[element].at[index, column] = value
    return net


def assert_same(model, flows, point, net, q_limits=False):
    """One solved point against `runpp` on `net`: voltages, loss and loading."""
    assert nets.runpp(net, q_limits, max_iteration=30) is not None
    results = net.res_bus.loc[model.buses]
    theirs = results.vm_pu * np.exp(1j * np.radians(results.va_degree))
    np.testing.assert_allclose(flows.voltage[point, model.bus_node], theirs, 0, TOLERANCE_PU)
    branches = ("line", "trafo", "trafo3w", "impedance", "dcline")
    loss = sum(net[f"res_{element}"].pl_mw.sum() for element in branches)
    loss += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"].sum()
    np.testing.assert_allclose(flows.loss_mw[point], loss, 1e-6, 1e-6 * net.sn_mva)
    for (element, index, *_), ours in zip(model.rated.values, flows.loading[point], strict=True):
        if "rating_is_mva" not in net[element]:
            percent = np.nan_to_num(net[f"res_{element}"].loading_percent[index])
            np.testing.assert_allclose(ours, percent, 1e-5, 1e-4)


def assert_agrees(evaluator, settings, q_limits=False):
    assert evaluator.engine.name == "fast", evaluator.mismatch
    flows = evaluator.fast.solve(Points(settings=settings), q_limits=q_limits)
    for point, row in enumerate(settings):
        assert_same(evaluator.model, flows, point, with_settings(evaluator, row), q_limits)
    return flows


def add_trafo(net, hv, lv, **tap):
    kv = net.bus.vn_kv
    described = {
        **{"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 1.5},
        **{"tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2},
    }
    return pp.create_transformer_from_parameters(
        net, hv, lv, 60, kv[hv] * 1.01, kv[lv], 0.4, 11, 20, 0.1, **described | tap
    )


def tabulate(net, element, rows, steps=range(-2, 3)):
    """Give these transformers one table of uneven ratios, angles and impedances."""
    step = np.array(steps)
    table = {"id_characteristic": 0, "step": step, "angle_deg": 0.3 * step}
    table["voltage_ratio"] = 1 + 0.012 * step + 0.002 * step**2
    for side in ("", "_hv", "_mv", "_lv"):
        table |= {f"vk{side}_percent": 11 + 0.2 * step, f"vkr{side}_percent": 0.4 + 0.01 * step}
    net["trafo_characteristic_table"] = pd.DataFrame(table)
    net[element].loc[rows, ["tap_dependency_table", "id_characteristic_table"]] = [True, 0]


def random_network(seed):
    """A mesh with a transformer, a bank, a reactive control, and some of the rarer elements."""
    rng, net = np.random.default_rng(seed), nets.mesh(seed, 6)
    net.sn_mva = float(rng.choice([1, 100, 1000]))
    buses = net.bus.index.tolist()
    low = pp.create_bus(net, 20, index=600)
    side, shift = rng.choice(["hv", "lv"]), rng.choice([0, 150])
    add_trafo(net, rng.choice(buses), low, tap_side=side, shift_degree=shift, parallel=2, df=0.9)
    pp.create_load(net, low, 12, 5, scaling=0.8)
    pp.create_shunt(net, low, -1.5, 0.01, vn_kv=22, step=1, max_step=3)
    pp.create_sgen(net, low, 4, 1, scaling=0.5, min_q_mvar=-2, max_q_mvar=2, rpd_control=1.0)
    extras = [
        lambda bus: pp.create_ward(net, bus, 2, 1, 0.5, -1),
        lambda bus: pp.create_xward(net, bus, 2, 1, 0.5, 1, 10, 200, 1.0),
        lambda bus: pp.create_storage(net, bus, -3, 10, q_mvar=1),
        lambda bus: pp.create_motor(net, bus, 3, 0.85, efficiency_percent=92, loading_percent=80),
        lambda bus: pp.create_asymmetric_load(net, bus, 1, 2, 0.5, 0.2),
        lambda bus: pp.create_impedance(net, buses[0], bus, 0.02, 0.3, 100, xtf_pu=0.35),
        lambda bus: pp.create_switch(net, bus, pp.create_bus(net, nets.KV), "b"),
        lambda bus: pp.create_switch(net, buses[0], bus, "b", z_ohm=8),
        lambda bus: pp.create_switch(net, bus, nets.line(net, buses[0], bus), "l", closed=False),
        lambda bus: nets.line(net, bus, pp.create_bus(net, nets.KV, in_service=False)),
    ]
    for k in rng.choice(len(extras), 4, replace=False):
        extras[k](rng.choice(buses[1:]))
    return net
