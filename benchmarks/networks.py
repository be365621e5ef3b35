"""Every network study on pandapower's and SimBench's networks, with answers checked by `runpp`.

Name some networks on the command line to run only those, or say `all`. With `--files`, each goes
through a JSON file, the command line, `--out` and `rpd report`, which takes several times longer.
"""

import contextlib
import io
import logging
import sys
import tempfile
import warnings
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import needed, sample

import rpd
from rpd.cli.main import main as command_line
from rpd.flow.evaluator import compile_case

TOLERANCE_PU = 1e-6
DAY = pd.DataFrame({"hour": [0, 1], "load": [0.9, 1.0]})


def case9_with(change):
    net = pn.case9()
    change(net)
    return net


def equipment(net):
    pp.create_ward(net, 4, 5, 2, 1, -3)
    pp.create_xward(net, 6, 4, 1, 1, 1, 20, 900, 1.0)
    pp.create_storage(net, 8, -10, 40, q_mvar=2)
    pp.create_motor(net, 4, 8, 0.85, efficiency_percent=95)
    pp.create_asymmetric_load(net, 6, 1, 2, 3)
    pp.create_load(net, 8, 20, 5, const_z_p_percent=40, const_i_q_percent=50)
    pp.create_sgen(net, 8, 15, 1)


def dc_lines(net):
    pp.create_dcline(net, 4, 7, 20, 1.5, 0.2, 1.0, 1.01, min_q_to_mvar=-30, max_q_to_mvar=30)
    pp.create_dcline(net, 8, 2, -10, 1, 0.1, 0.99, 1.0)
    pp.create_dcline(net, 3, 5, 10, 1, 0.1, 1.0, 1.0, in_service=False)


def leftovers(net):
    dead, alone, far, other, fed = pp.create_buses(net, 5, 345)
    net.bus.loc[dead, "in_service"] = False
    for a, b in ((4, dead), (alone, far), (other, fed)):
        pp.create_line_from_parameters(net, a, b, 10, 0.05, 0.3, 10, 1)
    pp.create_loads(net, [dead, alone, fed], 5, 1)
    pp.create_gen(net, far, 5)
    pp.create_shunt(net, alone, -5)
    pp.create_ext_grid(net, other, 1.02, va_degree=20)


def converters(net):
    a, b = (pp.create_bus_dc(net, 320) for _ in range(2))
    pp.create_line_dc_from_parameters(net, a, b, 100, 0.02, 1)
    link = partial(pp.create_vsc, net, r_ohm=0.1, x_ohm=10, r_dc_ohm=0.1, control_mode_ac="q_mvar")
    link(4, a, control_value_ac=0, control_mode_dc="vm_pu", control_value_dc=1)
    link(7, b, control_value_ac=0, control_mode_dc="p_mw", control_value_dc=10)


def simbench(code):
    return needed("simbench").get_simbench_net(code)


CHANGES = {
    "equipment": equipment,
    "dc-lines": dc_lines,
    "leftovers": leftovers,
    "svc": lambda net: pp.create_svc(net, 4, 100, -1000, 1.0, 145),
}
MORE_CHANGES = {
    "ssc": lambda net: pp.create_ssc(net, 4, 0, 50, 1.0),
    "tcsc": lambda net: pp.create_tcsc(net, 4, 6, 10, -100, -5, 160, controllable=False),
    "vsc": converters,
    "shared-slack": lambda net: pp.set_user_pf_options(net, distributed_slack=True),
}
USUAL = {
    "example_simple": pn.example_simple,
    "example_multivoltage": pn.example_multivoltage,
    "cigre_mv": partial(pn.create_cigre_network_mv, with_der="all"),
    "mv_oberrhein": pn.mv_oberrhein,
    **{f"case9+{name}": partial(case9_with, change) for name, change in CHANGES.items()},
}
_PLAIN = "case4gs case5 case11_iwamoto case24_ieee_rts case39 case89pegase case145 iceland"
NETWORKS = {
    **USUAL,
    **{f"case9+{name}": partial(case9_with, change) for name, change in MORE_CHANGES.items()},
    "cigre_hv": pn.create_cigre_network_hv,
    "cigre_lv": pn.create_cigre_network_lv,
    "open_ring": pn.simple_mv_open_ring_net,
    "kerber": pn.create_kerber_landnetz_kabel_1,
    "european_lv": pn.ieee_european_lv_asymmetric,
    **{name: getattr(pn, name) for name in _PLAIN.split()},
    **{
        code: partial(simbench, code)
        for code in ("1-LV-rural1--2-sw", "1-MV-urban--1-sw", "1-HV-mixed--0-sw")
    },
}

# Each column's command, function and options. `verify` gets the result of the dispatch.
STUDIES = {
    "flow": ("flow", "power_flow", {}),
    "dispatch": ("dispatch", "reactive_dispatch", {"population": 8, "iterations": 3, "jobs": 1}),
    "verify": ("verify", "verify", {}),
    "modal": ("modal", "modal_analysis", {}),
    "margin": ("margin", "loading_margin", {}),
    "outages": ("contingency", "screen_contingencies", {"confirm": 2, "jobs": 1}),
    "site": ("dg site", "site_dg", {"count": 1, "jobs": 1}),
    "hosting": ("dg hosting", "hosting_capacity", {"jobs": 1}),
    "schedule": ("schedule", "reactive_schedule", {"time_limit": 2, "jobs": 1}),
    "scenarios": ("scenarios", "scenario_risk", {"samples": 16, "jobs": 1}),
}


def in_memory(net, column, done):
    _, function, options = STUDIES[column]
    extra = {"verify": [done.get("dispatch")], "schedule": [DAY]}.get(column, [])
    return getattr(rpd, function)(net, *extra, **options)


def through_files(folder, column, done):
    words, _, options = STUDIES[column]
    extra = {"verify": [folder / "dispatch"], "schedule": [folder / "day.csv"]}.get(column, [])
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    run(*words.split(), folder / "net.json", *extra, *flags, "--out", folder / column)
    run("report", folder / column / "result.json")
    return rpd.load_result(folder / column / "result.json")


def run(*words):
    said = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
        try:
            command_line([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code or 0
    if status in (2, 3) and "Error: " in said.getvalue():
        raise rpd.RpdError(" ".join(said.getvalue().partition("Error: ")[2].split()))
    if status not in (0, 3):
        raise RuntimeError(said.getvalue())


def is_right(net, column, result, done):
    """Whether a result agrees with a plain `runpp`, or with the check that it carries."""
    if column in ("flow", "dispatch") and not net.load.filter(like="const_").to_numpy().any():
        net = result.apply(deepcopy(net)) if column == "dispatch" else deepcopy(net)
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
        theirs = net.res_bus.vm_pu[result.buses.bus]
        return np.allclose(result.buses.vm_pu.astype(float), theirs, 0, TOLERANCE_PU, True)
    if column == "verify":
        return abs(result.loss_mw - done["dispatch"].loss_mw) < 1e-6
    if column == "scenarios":
        return result.checked_error_pu < TOLERANCE_PU
    return not any("disagrees" in note for note in result.notes)


def outcomes(net, study, causes):
    done = {}
    for column in STUDIES:
        if column == "verify" and "dispatch" not in done:
            yield "-"
            continue
        try:
            done[column] = result = study(column, done)
            right = is_right(net, column, result, done)
            yield "WRONG" if not right else "ok" if result.solved else "infeasible"
        except Exception as error:
            ours = isinstance(error, rpd.RpdError)
            cause = str(error).split(": ", 1)[-1].split(". ")[0] if ours else repr(error)
            yield f"{'' if ours else 'FAILED '}({causes.setdefault(cause, len(causes) + 1)})"


def main():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    names = [word for word in sys.argv[1:] if word != "--files"] or sample(USUAL)
    causes = {}
    print(f"| Network | Buses | Engine | {' | '.join(STUDIES)} |\n{'|---' * (3 + len(STUDIES))}|")
    for name in NETWORKS if names == ["all"] else names:
        net = NETWORKS[name]()
        with tempfile.TemporaryDirectory() as folder:
            study = partial(in_memory, net)
            if "--files" in sys.argv:
                pp.to_json(net, f"{folder}/net.json")
                DAY.to_csv(f"{folder}/day.csv", index=False)
                study = partial(through_files, Path(folder))
            cells = list(outcomes(net, study, causes))
        engine = compile_case(rpd.load_case(net)).engine.name
        print(f"| {name} | {len(net.bus)} | {engine} | {' | '.join(cells)} |", flush=True)
    print("", *(f"{number}. {cause}" for cause, number in causes.items()), sep="\n")


if __name__ == "__main__":
    main()
