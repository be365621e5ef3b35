"""Reactive support for stressed networks, on one thread. Each plan is checked by plain `runpp`.

Name parts of the rows' titles on the command line to run only those.
"""

import sys
import time

import pandapower as pp
from common import matpower_data, sample

import rpd

DATA = matpower_data()


def banded(name):
    case = rpd.load_case(DATA / f"{name}.m")
    case.net.bus["min_vm_pu"], case.net.bus["max_vm_pu"] = 0.97, 1.05
    return case


def case39(factor=1.25):
    case = banded("case39").ignoring("ratings")
    loads = case.net.load
    loads.loc[loads.bus.isin([3, 4, 7, 8, 12, 15]), ["p_mw", "q_mvar"]] *= factor
    return case


def texas(reactive):
    case = banded("case_ACTIVSg2000")
    case.net.load.q_mvar *= reactive
    case.net.load.p_mw *= 1.05
    case.net.gen.p_mw *= 1.05
    return case


def feeder():
    case = rpd.load_case("feeder33")
    case.net.bus["min_vm_pu"] = 0.95
    return case


ROWS = {
    "39 buses, any size": (case39, {}),
    "39 buses, steps of 1": (case39, {"step_mvar": 1}),
    "39 buses, steps of 1, two sites": (case39, {"step_mvar": 1, "count": 2}),
    "33-bus feeder": (feeder, {}),
    "30 buses, N-1": (lambda: rpd.load_case("ieee30"), {"secure": True, "q_limits": True}),
    "2,000 buses, Mvar times 1.5": (lambda: texas(1.5), {"step_mvar": 5}),
    "2,000 buses, Mvar times 2": (lambda: texas(2), {"step_mvar": 5}),
}


def main(wanted):
    rpd.reactive_support(feeder())  # imports, and compiles the kernels
    print("| Case | Mvar | Sites | Feasible | Lower bound, Mvar | CPU s |")
    print("|---|---|---|---|---|---|")
    for title, (make, options) in sample(ROWS).items():
        if wanted and not any(part in title for part in wanted):
            continue
        case, begin = make(), time.process_time()
        plan = rpd.reactive_support(case, jobs=1, **options)
        seconds, net = time.process_time() - begin, plan.apply(case.net)
        pp.runpp(net, numba=False)
        assert (net.res_bus.vm_pu - plan.buses.vm_pu.to_numpy()).abs().max() < 1e-6
        bound = "" if plan.lower_bound_mvar is None else f"{plan.lower_bound_mvar:.4g}"
        cells = title, f"{plan.total_mvar:.4g}", len(plan.banks), plan.feasible, bound
        print("|", " | ".join(map(str, cells)), f"| {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
