"""Repeated runs of one algorithm, and their statistics."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rpd.errors import MAX_RUNS, check_count
from rpd.optimize.problem import Problem
from rpd.optimize.search import Algorithm, Solution, minimize
from rpd.parallel import Pool


def seeds(seed: int, runs: int) -> range:
    """Run k has seed `seed + k`, so that any run can be repeated alone."""
    check_count("seed", seed, 0)
    check_count("runs", runs, 1, MAX_RUNS)
    return range(seed, seed + runs)


def repeat(
    problem: Problem,
    algorithm: Algorithm,
    run_seeds: Sequence[int],
    pool: Pool,
    *,
    time_limit: float | None = None,
) -> list[Solution]:
    """One solution for each seed. `time_limit` covers all the runs.

    Runs that Ctrl-C or the time limit cut short would distort any statistics. They are left out,
    unless one is the best of all.
    """
    deadline = None if time_limit is None else time.time() + time_limit

    def run(seed: int) -> Solution | None:
        left = None if deadline is None else deadline - time.time()
        if left is not None and left <= 0 and seed != run_seeds[0]:
            return None
        return minimize(problem, algorithm, seed=seed, time_limit=left)

    begun = [s for s in pool.map(run, run_seeds, stage="Runs", keep_partial=True) if s is not None]
    best = best_run(begun)
    return [s for s in begun if s is best or not (s.interrupted or s.timed_out)]


def best_run(solutions: Sequence[Solution]) -> Solution:
    return min(solutions, key=lambda solution: solution.rank)


def spread(values: Sequence[float] | pd.Series) -> dict[str, float | None]:
    """Best, mean, worst and sample standard deviation; None where there is no value."""
    if not len(values):
        return dict.fromkeys(("best", "mean", "worst", "deviation"))
    deviation = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
    best, mean, worst = (float(f(values)) for f in (np.min, np.mean, np.max))
    return {"best": best, "mean": mean, "worst": worst, "deviation": deviation}


def convergence(solutions: Sequence[Solution], most: int = 60) -> pd.DataFrame:
    """Each run's best feasible objective against evaluations, in at most `most` rows a run."""
    rows = []
    for solution in solutions:
        feasible = solution.history[solution.history[:, 2] == 0]
        kept = np.unique(np.linspace(0, len(feasible) - 1, min(most, len(feasible))).astype(int))
        rows += [(solution.seed, int(spent), value) for spent, value, _ in feasible[kept]]
    return pd.DataFrame(rows, columns=["seed", "evaluations", "objective"])
