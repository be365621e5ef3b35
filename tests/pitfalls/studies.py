"""Every study of a network, cut down to figures that two descriptions of it must share."""

import numpy as np
import pandapower as pp
import pandas as pd

import rpd
from tests.stability import nets

DAY = pd.DataFrame({"hour": [0, 1], "load": [0.8, 1.0]})
SMALL = {"population": 8, "iterations": 4, "jobs": 1}


def tidy():
    """A meshed grid with a generator at its limit, and a feeder that one outage cuts off.

    The network has no solution without the line from 1 to 3.
    """
    net = nets.grid([1, 2, 3])
    pp.create_buses(net, 2, 20, index=[4, 5])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    for a, b, r, x in [(1, 2, 2, 10), (1, 3, 1, 5), (2, 3, 10, 60), (4, 5, 0.8, 1.2)]:
        pp.create_line_from_parameters(net, a, b, 1, r, x, 0, np.nan)
    tap = {"tap_side": "lv", "tap_changer_type": "Ratio", "tap_step_percent": 1.25}
    tap |= {"tap_neutral": 0, "tap_pos": 1, "tap_min": -2, "tap_max": 2}
    pp.create_transformer_from_parameters(net, 3, 4, 1000, 100, 20, 0, 200, 0, 0, **tap)
    pp.create_loads(net, [2, 3, 4, 5], [20, 80, 6, 8], [15, 25, 3, 4])
    pp.create_gen(net, 2, 30, 1.02, min_q_mvar=-10, max_q_mvar=10)
    pp.create_sgen(net, 5, 2, 0)
    pp.create_shunt(net, 4, -2, step=1, max_step=3)
    return net


def run(study, case, **options):
    settings = pd.DataFrame({"control": ["vm_pu"], "bus": 1, "value": 1.03})
    function, arguments, usual = {
        "flow": (rpd.power_flow, (), {"q_limits": True}),
        "dispatch": (rpd.reactive_dispatch, (), SMALL),
        "swarm": (rpd.reactive_dispatch, (), {"method": "qpso", **SMALL}),
        "verify": (rpd.verify, (settings,), {}),
        "modal": (rpd.modal_analysis, (), {"q_limits": True}),
        "margin": (rpd.loading_margin, (), {"q_limits": True}),
        "contingency": (rpd.screen_contingencies, (), {"q_limits": True, "confirm": 1, "jobs": 1}),
        "site": (rpd.site_dg, (), {"count": 1, "runners_up": 0, "q_limits": True, "jobs": 1}),
        "hosting": (rpd.hosting_capacity, (), {"q_limits": True, "jobs": 1}),
        "schedule": (rpd.reactive_schedule, (DAY,), {"jobs": 1}),
        "scenarios": (rpd.scenario_risk, (), {"scenarios": DAY, "q_limits": True, "jobs": 1}),
    }[study]
    return function(case, *arguments, **usual | options)


def _at(result, column, buses=(1, 2, 3, 4, 5)):
    return result.buses.set_index("bus")[column][list(buses)].tolist()


def _dispatch(result):
    return [result.loss_mw, result.feasible, *_at(result, "vm_pu")]


def _outages(result):
    branches = result.outages[result.outages.element.str.match("line|trafo")]
    columns = branches[["min_eigenvalue", "min_vm_pu", "cut_load_mw", "cut_generation_mw"]]
    return [*columns.to_numpy().ravel(), *(branches.from_bus + branches.to_bus)]


FIGURES = {
    "flow": lambda r: [r.loss_mw, *_at(r, "vm_pu")],
    "dispatch": _dispatch,
    "swarm": _dispatch,
    "verify": _dispatch,
    "modal": lambda r: [mode["eigenvalue"] for mode in r.to_dict()["modes"]],
    "margin": lambda r: [r.max_load_factor, r.critical_bus],
    "contingency": _outages,
    "site": lambda r: [r.loss_mw, *r.units.bus, *r.units.p_mw],
    "hosting": lambda r: _at(r, "p_mw", (3, 4, 5)),
    "schedule": lambda r: [r.energy_loss_mwh, r.feasible, r.total_operations],
    "scenarios": lambda r: [r.violation_probability, r.loss.value_mw[0]],
}
