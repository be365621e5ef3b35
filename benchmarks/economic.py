"""Economic dispatch: the exact method and our DQPSO against mealpy and scipy.

The population methods get the same decoder, cost function and number of evaluations. mealpy
calls it one candidate at a time, as its interface requires. Times are CPU seconds for one run.
"""

import time

import numpy as np
import pandas as pd
from common import QUICK, installed, sample
from scipy.optimize import differential_evolution

import rpd
from rpd.economic.catalogue import bundled_file, usual_demands
from rpd.economic.problem import formulate
from rpd.economic.reader import load_system
from rpd.optimize import DQPSO, minimize

POPULATION, GENERATIONS = 40, 10 if QUICK else 400
SEEDS = range(3)
COMPARED = ("valve13", "valve40", "multifuel10-valve")


def ours(problem, seed):
    budget = POPULATION * (GENERATIONS + 1)
    return minimize(problem, DQPSO(population=POPULATION), seed=seed, evaluations=budget).objective


def scipy_de(problem, seed):
    rng = np.random.default_rng(seed)
    return differential_evolution(
        lambda x: problem.function(x.T)[0],
        np.column_stack([problem.lower, problem.upper]),
        init=problem.sample(rng, POPULATION),
        maxiter=GENERATIONS,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    ).fun


def mealpy_de(problem, seed):
    from mealpy import DE, FloatVar

    task = {
        "obj_func": lambda x: float(problem.function(x)[0]),
        "bounds": FloatVar(lb=problem.lower, ub=problem.upper),
        "minmax": "min",
        "log_to": None,
    }
    return DE.JADE(epoch=GENERATIONS, pop_size=POPULATION).solve(task, seed=seed).target.fitness


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def exact_table():
    units = pd.read_csv(bundled_file("valve40"))
    many = pd.concat(units.assign(unit=units.unit + 40 * k) for k in range(10))
    cases = {name: (name, demand) for name, demand in usual_demands().items()}
    cases["valve40 ten times"] = (many, 105_000)
    print("| System | Cost | Gap | Boxes | Seconds |\n|---|---|---|---|---|")
    for name, case in cases.items():
        result, seconds = timed(rpd.economic_dispatch, *case)
        print(f"| {name} | {result.cost:.5f} | {result.gap:.0e} | {result.nodes} | {seconds:.2f} |")


def comparison_table():
    methods = {"rpd DQPSO": ours, "scipy differential evolution": scipy_de}
    if installed("mealpy", "mealpy's JADE"):
        methods["mealpy JADE"] = mealpy_de
    print(f"| System | Method | Best of {len(SEEDS)} | Mean gap | Seconds | Time / exact |")
    print("|---|---|---|---|---|---|")
    for name in sample(COMPARED):
        optimum, base = timed(rpd.economic_dispatch, name)
        print(f"| {name} | rpd exact | {optimum.cost:.4f} | {optimum.gap:.0e} | {base:.2f} | 1 |")
        problem = formulate(load_system(name)).problem
        for label, method in methods.items():
            costs, times = np.transpose([timed(method, problem, seed) for seed in SEEDS])
            gap, seconds = 1 - optimum.lower_bound / costs.mean(), np.median(times)
            figures = f"{costs.min():.4f} | {gap:.0e} | {seconds:.2f} | {seconds / base:.1f}"
            print(f"| {name} | {label} | {figures} |")


if __name__ == "__main__":
    rpd.economic_dispatch("valve3")  # Imports are not part of the timings.
    exact_table()
    print()
    comparison_table()
