"""The table of a comparison of optimisers, as reports and papers show it."""

import math

import pandas as pd

from rpd.core.formatting import Table

QUANTITIES = {"loss_mw": "Loss (MW)", "cost": "Cost per hour"}
_HEADINGS = {
    "method": "Method",
    "best": "Best",
    "mean": "Mean",
    "worst": "Worst",
    "deviation": "Deviation",
    "feasible_percent": "Feasible %",
    "seconds": "CPU s",
    "best_gap_percent": "Gap %",
    "mean_rank": "Rank",
}


def methods_table(objective: str, methods: pd.DataFrame, pairs: pd.DataFrame) -> Table:
    first = methods["method"].iloc[0]
    with_first = pairs[(pairs["method"] == first) | (pairs["against"] == first)]
    other = with_first["against"].where(with_first["method"] == first, with_first["method"])
    p_values = methods["method"].map(
        dict(zip(other, with_first["p_holm"].map(p_text), strict=True))
    )
    frame = methods[list(_HEADINGS)].rename(columns=_HEADINGS).assign(p=p_values)
    frame["Method"] += methods["reference"].map({True: " (reference)", False: ""})
    note = "Statistics are of the feasible runs, and the gap is the best run's to the lower bound."
    if len(pairs):
        note += " Rank is the mean among all runs; p is that of the rank-sum test against the "
        note += "first row, with Holm's correction."
    if methods["reference"].any():
        note += " A reference method runs once, without a budget, and is not ranked."
    size = methods["best"].abs().max()
    places = min(max(7 - math.floor(math.log10(size)), 2), 6) if size > 0 else 4
    decimals = dict.fromkeys(("Best", "Mean", "Worst", "Deviation"), places)
    decimals |= {"Feasible %": 0, "CPU s": 2, "Gap %": 4, "Rank": 1}
    return Table(QUANTITIES[objective], frame, note, len(frame), decimals)


def p_text(value: float) -> str:
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}"
