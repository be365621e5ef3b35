"""Optimisers side by side."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from rpd.general.comparison import MethodComparison
from rpd.report import plots
from rpd.report.latex import latex_table
from rpd.report.page import Page, Picture, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESULT = MethodComparison

_QUANTITIES = {"loss_mw": "Loss (MW)", "cost": "Cost per hour"}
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


def page(result: MethodComparison) -> Page:
    quantity, methods = _QUANTITIES[result.objective], _methods(result)
    facts = [("Budget", f"{result.evaluations:,} evaluations a run")]
    if result.lower_bound is not None:
        facts.append(("Lower bound", f"{result.lower_bound:.{methods.decimals['Best']}f}"))
    pairs = result.pairs.assign(**{p: result.pairs[p].map(_p) for p in ("p_value", "p_holm")})
    tests = "Two-sided rank-sum tests. wins_percent is how often a run of the first beats one of "
    tests += "the second; p_holm allows for the number of pairs."
    curves = partial(plots.convergence, frame=result.convergence, ylabel=quantity)
    return Page(
        title=f"Optimisers compared on {result.case_name}",
        facts=facts,
        pictures=[
            Picture("Where the runs end", partial(_spread, result), "Feasible runs only."),
            Picture("Convergence", curves, "The best feasible point so far."),
        ],
        tables=[
            methods,
            Table("Rank tests", pairs, tests * bool(len(pairs)), decimals={"wins_percent": 0}),
            Table(
                "Runs",
                result.runs,
                terminal_rows=0,
                decimals={"objective": methods.decimals["Best"], "rank": 1},
            ),
        ],
    )


def files(result: MethodComparison) -> dict[str, str]:
    return {"methods.tex": latex(result)}


def latex(result: MethodComparison) -> str:
    table = _methods(result)
    effort = f"{result.methods['runs'].iloc[0]} runs of {result.evaluations:,} evaluations"
    return latex_table(replace(table, title=f"{table.title} on {result.case_name}, {effort}"))


def _methods(result: MethodComparison) -> Table:
    methods, pairs = result.methods, result.pairs
    first = methods["method"].iloc[0]
    with_first = pairs[(pairs["method"] == first) | (pairs["against"] == first)]
    other = with_first["against"].where(with_first["method"] == first, with_first["method"])
    p_values = methods["method"].map(dict(zip(other, with_first["p_holm"].map(_p), strict=True)))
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
    return Table(_QUANTITIES[result.objective], frame, note, len(frame), decimals)


def _p(value: float) -> str:
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}"


def _spread(result: MethodComparison, ax: "Axes") -> None:
    raced = result.runs.dropna(subset="rank")
    values = {
        label: own["objective"][own["feasible"]]
        for label, own in raced.groupby("method", sort=False)
    }
    plots.spread(ax, values, _QUANTITIES[result.objective])
    references = result.methods[result.methods["reference"]]
    levels = [
        (f"{label} (reference)", best, plots.GREY, style)
        for label, best, style in zip(
            references["method"], references["best"], ("-", ":"), strict=False
        )
    ]
    levels.append(("Lower bound", result.lower_bound, "black", "--"))
    known = [level for level in levels if pd.notna(level[1]) and raced["feasible"].any()]
    lines = [ax.axhline(value, c=color, ls=style, lw=1) for _, value, color, style in known]
    if lines:
        ax.legend(lines, [level[0] for level in known], loc="upper left", bbox_to_anchor=(1, 1))
