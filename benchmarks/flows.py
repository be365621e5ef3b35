"""Flows per second at perturbed controls: rpd, lightsim2grid with KLU, and a loop over runpp.

All start from the solved base case with the new set-points, stop at a mismatch of 1e-8 pu and
use one thread. rpd's time covers everything from settings to losses and loadings, in populations
of 40. The peers' times leave out the writing of the settings. Each figure is the best of several
repeats, taken in turns.
"""

import logging
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pandapower as pp
from common import QUICK, matpower_data, needed, sample
from threadpoolctl import threadpool_limits

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points
from rpd.grid.controls import set_controls

DATA = matpower_data()
init_from_matpower = needed("lightsim2grid.network").init_from_matpower
POPULATION, REPEATS = 40, 1 if QUICK else 25


def perturbed(controls, count):
    """Each tap within a step, and each voltage within 0.005 pu, of its present setting."""
    rng = np.random.default_rng(0)
    columns = [
        np.rint(c.present + rng.integers(-1, 2, count))
        if c.integer
        else c.present + rng.uniform(-0.005, 0.005, count)
        for c in controls
    ]
    return np.column_stack(columns).clip([c.low for c in controls], [c.high for c in controls])


def seconds(function, *arguments, **options):
    begin = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - begin, result


def lightsim_runner(path, evaluator, settings):
    net, controls = evaluator.case.net, evaluator.controls
    grid = init_from_matpower(str(path))
    grid.change_algorithm("NR_KLU")
    size = len(net.bus)
    base = np.ones(grid.total_bus(), complex)
    base[:size] = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    row_of = {bus: row for row, bus in enumerate(net.bus.index)}
    trafos = {}
    for trafo in grid.get_trafos():
        trafos.setdefault((trafo.bus1_id, trafo.bus2_id), []).append(trafo.id)
    gens = {}
    for gen in grid.get_generators():
        gens.setdefault(gen.bus_id, []).append(gen.id)

    def their_trafo(control):
        twins = net.trafo[(net.trafo.hv_bus == control.bus) & (net.trafo.lv_bus == control.to_bus)]
        return trafos[row_of[control.bus], row_of[control.to_bus]][
            twins.index.get_loc(control.index)
        ]

    targets = [their_trafo(c) if c.integer else gens[row_of[c.bus]] for c in controls]

    def run():
        total, voltages = 0.0, []
        for row in settings:
            for control, target, value in zip(controls, targets, row.tolist(), strict=True):
                if control.integer:
                    grid.change_ratio_trafo(target, 1 + 0.0125 * value)
                else:
                    for gen in target:
                        grid.change_v_gen(gen, value)
            taken, voltage = seconds(grid.ac_pf, base.copy(), 12, 1e-8)
            total += taken
            voltages.append(voltage[:size])
        return total, np.array(voltages)

    return run


def runpp_seconds(evaluator, settings):
    net, times = deepcopy(evaluator.case.net), []
    start = {"init_vm_pu": net.res_bus.vm_pu.copy(), "init_va_degree": net.res_bus.va_degree.copy()}
    for row in settings:
        set_controls(net, evaluator.controls, row)
        times.append(seconds(pp.runpp, net, lightsim2grid=False, **start)[0])
    return min(times)


def main():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print(
        "| Buses | rpd | rpd, 2 threads | lightsim2grid | Ratio | runpp | Ratio | Agreement, pu |"
    )
    print("|---" * 8 + "|")
    for name in sample(("case57", "case118", "case300", "case1354pegase")):
        path = DATA / f"{name}.m"
        evaluator = compile_case(rpd.load_case(path), engine="fast")
        settings = perturbed(evaluator.controls, POPULATION)
        batch = np.tile(settings, (max(1, 1200 // evaluator.model.size), 1))
        theirs = lightsim_runner(path, evaluator, settings)
        ours, peer = [], []
        for _ in range(REPEATS):
            taken, voltages = theirs()
            peer.append(taken / POPULATION)
            for _ in range(3):
                taken, flows = seconds(evaluator.fast.solve, Points(settings=settings))
                ours.append(taken / POPULATION)
        batches = [Points(settings=batch)] * 200
        with ThreadPoolExecutor(2) as pool:
            begin = time.perf_counter()
            list(pool.map(lambda points, e=evaluator: e.fast.solve(points).loss_mw, batches))
            threaded = [(time.perf_counter() - begin) / (len(batch) * len(batches))]
        gap = np.abs(flows.voltage[:, evaluator.model.bus_node] - voltages).max()
        one, two, klu = (1 / min(times) for times in (ours, threaded, peer))
        loop = 1 / runpp_seconds(evaluator, settings[:15])
        print(
            f"| {len(evaluator.model.buses):,} | {one:,.0f} | {two:,.0f} | {klu:,.0f} "
            f"| {one / klu:.1f} | {loop:,.0f} | {one / loop:,.0f} | {gap:.0e} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
