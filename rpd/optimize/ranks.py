"""Rank tests: which methods' runs differ by more than chance."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu, rankdata

from rpd.core.arrays import Bools, Floats

LEVEL = 0.05  # of significance; more finds more differences, and more false ones
_SAME = 1e-9
"""Runs this close, relatively, are tied: rounding must not make a method the winner."""


def rank_runs(objective: Floats, feasible: Bools, violation: Floats) -> Floats:
    """1 for the best run. Infeasible runs come last, by violation. Ties share their mean rank."""
    value = np.nan_to_num(np.where(feasible, objective, violation), nan=np.inf, posinf=np.inf)
    order = np.lexsort((value, ~feasible))
    value, feasible = value[order], feasible[order]
    tied = np.isclose(value[1:], value[:-1], rtol=_SAME, atol=0) & (feasible[1:] == feasible[:-1])
    level = np.empty(len(order))
    level[order] = np.concatenate([[0], np.cumsum(~tied)])
    return rankdata(level)


def holm(p_values: Sequence[float]) -> Floats:
    """Holm's adjustment, which bounds the chance of even one false finding among all the tests."""
    order = np.argsort(p_values)
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted


def pairwise_tests(ranks: dict[str, Floats]) -> pd.DataFrame:
    """A two-sided rank-sum test of each pair of methods, with the one that wins more first."""
    rows = []
    for first, second in combinations(ranks, 2):
        a, b = ranks[first], ranks[second]
        test = mannwhitneyu(a, b)
        losses = float(test.statistic) / (len(a) * len(b))
        names = (first, second) if losses <= 0.5 else (second, first)
        p_value = 1.0 if losses == 0.5 else float(test.pvalue)  # undefined if all are tied
        rows.append((*names, 100 * max(losses, 1 - losses), p_value))
    pairs = pd.DataFrame(rows, columns=["method", "against", "wins_percent", "p_value"])
    adjusted = holm(pairs["p_value"].tolist())
    return pairs.assign(p_holm=adjusted, significant=adjusted < LEVEL)


def can_differ(runs: int, methods: int) -> bool:
    """Whether methods with no overlap between their runs would be found to differ."""
    ranks = np.arange(2 * runs)
    return mannwhitneyu(ranks[:runs], ranks[runs:]).pvalue * methods * (methods - 1) / 2 < LEVEL
