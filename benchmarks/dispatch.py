"""The default dispatch beside what a user would do without rpd.

The peers are mealpy's PSO and DE around `runpp`, with a quadratic penalty and 1,000 evaluations
each, and pandapower's own OPF, which moves neither taps nor banks. It takes about five minutes.
"""

import logging
import subprocess
import sys
import time
import warnings

import numpy as np
import pandapower as pp
from common import QUICK, installed, sample

import rpd
from rpd import reactive_dispatch
from rpd.grid.controls import set_controls

CASES = sample(("ieee14-orpd", "ieee30-orpd", "ieee57-orpd", "ieee118-orpd"))
POPULATION, GENERATIONS, PENALTY = 20, 1 if QUICK else 49, 1e4


def timed(function, *arguments, **options):
    begin = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - begin


def around_runpp(case, optimiser):
    from mealpy import FloatVar

    net, controls = case.net, case.controls
    integer = np.array([control.integer for control in controls])
    limited = [] if "q-limits" in case.ignore else ["gen", "ext_grid"]

    def penalised(x):
        set_controls(net, controls, np.where(integer, np.rint(x), x))
        try:
            pp.runpp(net, lightsim2grid=False)
        except pp.LoadflowNotConverged:
            return 1e9
        vm = net.res_bus.vm_pu
        excess = ((vm - vm.clip(net.bus.min_vm_pu, net.bus.max_vm_pu)) ** 2).sum()
        for element in limited:
            q, table = net[f"res_{element}"].q_mvar, net[element]
            excess += (((q - q.clip(table.min_q_mvar, table.max_q_mvar)) / 100) ** 2).sum()
        return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() + PENALTY * excess

    bounds = FloatVar(lb=[c.low for c in controls], ub=[c.high for c in controls])
    problem = {"obj_func": penalised, "bounds": bounds, "minmax": "min", "log_to": None}
    penalised(optimiser(epoch=GENERATIONS, pop_size=POPULATION).solve(problem, seed=0).solution)


def optimal_power_flow(case):
    """With the generators' active power fixed, the least slack power is the least loss."""
    net = case.net
    net.gen["min_p_mw"] = net.gen["max_p_mw"] = net.gen.p_mw
    net.gen["controllable"] = net.ext_grid["controllable"] = True
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -1e4, 1e4
    for table in (net.gen, net.ext_grid) if "q-limits" in case.ignore else ():
        table["min_q_mvar"], table["max_q_mvar"] = -1e4, 1e4
    pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", cp1_eur_per_mw=1)
    pp.runopp(net, init="pf")
    for table in (net.gen, net.ext_grid):
        table["vm_pu"] = net.res_bus.vm_pu[table.bus].to_numpy()


def main():
    pp.runpp(rpd.load_case("ieee14").net, lightsim2grid=False)  # compiles pandapower's functions
    reactive_dispatch("ieee14", method="nlp")  # imports, and loads the kernels
    peers = {}
    if installed("mealpy", "mealpy's swarms"):
        from mealpy import DE, PSO

        peers["mealpy PSO"] = lambda case: around_runpp(case, PSO.AIW_PSO)
        peers["mealpy DE"] = lambda case: around_runpp(case, DE.JADE)
    peers["pandapower OPF"] = optimal_power_flow
    print(f"\n| Loss in MW, time | rpd | {' | '.join(peers)} |\n" + "|---" * (len(peers) + 2) + "|")
    for name in CASES:
        ours, seconds = timed(reactive_dispatch, name)
        cells = [f"{ours.loss_mw:.4f}, {seconds:.1f} s"]
        for peer in peers.values():
            case = rpd.load_case(name)
            try:
                seconds = timed(peer, case)[1]
            except pp.OPFNotConverged:
                cells.append("did not converge")
                continue
            flow = rpd.power_flow(case)
            broken = "" if flow.violations.empty else f", {len(flow.violations)} limits violated"
            cells.append(f"{flow.loss_mw:.4f}, {seconds:.1f} s{broken}")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)

    secure, seconds = timed(reactive_dispatch, CASES[-1], secure=True)
    counts = secure.outages.status.value_counts().to_dict()
    print(f"\nSecure `{CASES[-1]}`: {secure.loss_mw:.3f} MW, {counts}, {seconds:.1f} s")
    command = [sys.executable, "-m", "rpd", "--help"]
    seconds = min(timed(subprocess.run, command, capture_output=True)[1] for _ in range(5))
    print(f"`rpd --help`: {seconds:.2f} s")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
