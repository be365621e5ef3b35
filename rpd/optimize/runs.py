"""Repeated runs of one algorithm, and their statistics."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from rpd.core.clock import Clock, StopReason
from rpd.optimize.search import Solution
from rpd.parallel import Pool


class _Run(Protocol):
    @property
    def rank(self) -> Any: ...
    @property
    def stop_reason(self) -> StopReason | None: ...


R = TypeVar("R", bound=_Run)


def repeat(
    run: Callable[..., R], run_seeds: Sequence[int], pool: Pool, clock: Clock, stage: str = "Runs"
) -> list[R]:
    """`run(seed=, time_limit=)` for each seed. The clock covers them all, and records any stop.

    Runs that Ctrl-C or the time limit cut short would distort any statistics. They are left out,
    unless one is the best of all.
    """

    def begin(seed: int) -> R | None:
        left = clock.left
        if left is not None and left <= 0 and seed != run_seeds[0]:
            return None
        return run(seed=seed, time_limit=left)

    with clock.watching():
        outcomes = pool.map(begin, run_seeds, stage=stage, keep_partial=True)
    for outcome in outcomes:
        clock.record("time_limit" if outcome is None else outcome.stop_reason)
    begun = [outcome for outcome in outcomes if outcome is not None]
    if not begun:  # Ctrl-C in the first run, and no time for the others
        raise KeyboardInterrupt
    best = best_run(begun)
    return [one for one in begun if one is best or one.stop_reason is None]


def best_run(runs: Sequence[R]) -> R:
    return min(runs, key=lambda run: run.rank)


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
