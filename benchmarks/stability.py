"""N-1 flows beside lightsim2grid's contingency analysis, and the stability studies at scale.

Everything runs on one thread and is timed in CPU seconds. Both sides take out every branch, start
from the intact solution and stop at a mismatch of 1e-8. lightsim2grid skips the outages that
island; rpd solves those too. The memory figure comes from a process of its own.
"""

import logging
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from common import QUICK, installed, matpower_data
from threadpoolctl import threadpool_limits

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.jacobian import Equations
from rpd.flow.points import Points
from rpd.security.outage_list import resolve_outages
from rpd.security.states import State
from rpd.stability.spectrum import ReducedJacobian

DATA = matpower_data()
LARGE, LARGEST = ("case57", "case118") if QUICK else ("case1354pegase", "case9241pegase")


def seconds(function, repeats=1):
    """The best of some runs, and the last one's result."""
    best = np.inf
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        best = min(best, time.process_time() - start)
    return best, result


def compiled(name):
    return compile_case(rpd.load_case(DATA / f"{name}.m"), controls=False)


def our_flows(evaluator, named):
    """The lowest voltage after each outage."""
    state = State(evaluator.fast, Points(), evaluator.base)
    solved = state.sweep([one.outage for one in named], q_limits=False, retry=False)
    return np.concatenate([np.fmin.reduce(flows.vm, axis=1) for _, flows in solved])


def their_flows(name, repeats):
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    grid = init_from_matpower(str(DATA / f"{name}.m"))
    start = grid.ac_pf(grid.dc_pf(np.ones(grid.total_bus(), complex), 1, 1e-8), 20, 1e-8)

    def run():
        analysis = ContingencyAnalysisCPP(grid)
        analysis.change_algorithm("NR_KLU")
        analysis.nb_thread = 1
        analysis.add_all_n1()
        analysis.compute(start, 12, 1e-8)
        return analysis

    taken, analysis = seconds(run, repeats)
    vm = np.abs(analysis.get_voltages()[:, np.abs(start) > 0]).min(axis=1)
    return taken, vm[vm > 0]


def beside_lightsim(name, repeats):
    evaluator = compiled(name)
    finding, named = seconds(lambda: resolve_outages(evaluator, "branches"), repeats)
    ours, vm = seconds(lambda: our_flows(evaluator, named), repeats)
    theirs, their_vm = their_flows(name, repeats)
    whole = np.sort(vm[np.isfinite(vm) & [not one.outage.islanded for one in named]])
    gap = f"{np.abs(whole - np.sort(their_vm)).max():.0e}" if len(whole) == len(their_vm) else "-"
    print(
        f"| {name} | {np.isfinite(vm).sum():,} / {len(their_vm):,} | {1e3 * ours:.1f} "
        f"| {1e3 * theirs:.1f} | {theirs / ours:.1f} | {theirs / (ours + finding):.1f} | {gap} |"
    )


def largest_n_minus_1():
    evaluator = compiled(LARGEST)
    taken, vm = seconds(lambda: our_flows(evaluator, resolve_outages(evaluator)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"| All {len(vm):,} N-1 flows, {LARGEST} | {taken:.1f} s, {peak:.0f} MB at the peak |")


def main():
    rpd.screen_contingencies("ieee14")  # compiles the kernels
    rpd.modal_analysis("ieee14")
    if installed("lightsim2grid", "the N-1 flows beside it"):
        n_minus_1_flows()
    studies()


def n_minus_1_flows():
    print("| Case | Solved, rpd / lightsim2grid | rpd, ms | lightsim2grid, ms | Ratio ", end="")
    print("| Ratio with rpd's search for islands | Largest difference, pu |\n" + "|---" * 7 + "|")
    beside_lightsim("case118", 7)
    beside_lightsim(LARGE, 2)


def studies():
    print("\n| Study | Cost |\n|---|---|")
    case = rpd.load_case(DATA / f"{LARGE}.m")
    for confirm in (0, 3):
        taken, _ = seconds(lambda n=confirm: rpd.screen_contingencies(case, confirm=n, jobs=1))
        print(f"| Full N-1 with eigenvalues, {LARGE}, confirm={confirm} | {taken:.1f} s |")
    taken, _ = seconds(lambda: rpd.loading_margin(case, q_limits=True))
    print(f"| Loading margin with reactive limits, {LARGE} | {taken:.1f} s |")

    evaluator = compiled(LARGEST)
    base = evaluator.model.base

    def modes(negative):
        reduced = ReducedJacobian(Equations.of(evaluator.model, base), base.voltage[0])
        return reduced.modes(10, negative=negative).values

    taken, _ = seconds(lambda: modes(False))
    print(f"| Ten modes with participations, {LARGEST} | {taken:.2f} s |")
    taken, values = seconds(lambda: modes(True))
    print(f"| The same, and its {len(values) - 10} negative modes | {taken:.2f} s |")
    taken, _ = seconds(lambda: rpd.modal_analysis(evaluator.case, modes=10))
    print(f"| `modal_analysis` whole, with pandapower's flows | {taken:.2f} s |", flush=True)
    subprocess.run([sys.executable, __file__, "memory"], check=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        largest_n_minus_1() if sys.argv[1:] == ["memory"] else main()
