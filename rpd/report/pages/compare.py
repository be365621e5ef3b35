"""Optimisers side by side."""

from functools import partial

import pandas as pd

from rpd.general.comparison import MethodComparison
from rpd.general.methods_table import QUANTITIES, methods_table, p_text
from rpd.report import plots
from rpd.report.page import Axes, Page, Picture, Table


def page(result: MethodComparison) -> Page:
    quantity = QUANTITIES[result.objective]
    methods = methods_table(result.objective, result.methods, result.pairs)
    facts = [("Budget", f"{result.evaluations:,} evaluations a run")]
    if result.lower_bound is not None:
        facts.append(("Lower bound", f"{result.lower_bound:.{methods.decimals['Best']}f}"))
    pairs = result.pairs.assign(**{p: result.pairs[p].map(p_text) for p in ("p_value", "p_holm")})
    tests = "Two-sided rank-sum tests. Wins is how often a run of the first beats one of "
    tests += "the second; Holm's correction allows for the number of pairs."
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
            Table("Rank tests", pairs, tests if len(pairs) else "", decimals={"wins_percent": 0}),
            Table(
                "Runs",
                result.runs,
                terminal_rows=0,
                decimals={"objective": methods.decimals["Best"], "rank": 1},
            ),
        ],
    )


def files(result: MethodComparison) -> dict[str, str]:
    return {"methods.tex": result.to_latex()}


def _spread(result: MethodComparison, ax: Axes) -> None:
    ranked = result.runs.dropna(subset="rank")
    values = {
        label: own["objective"][own["feasible"]]
        for label, own in ranked.groupby("method", sort=False)
    }
    plots.spread(ax, values, QUANTITIES[result.objective])
    references = result.methods[result.methods["reference"]]
    levels = [
        (f"{label} (reference)", best, plots.GREY, style)
        for label, best, style in zip(
            references["method"], references["best"], ("-", ":"), strict=False
        )
    ]
    levels.append(("Lower bound", result.lower_bound, "black", "--"))
    known = [level for level in levels if pd.notna(level[1]) and ranked["feasible"].any()]
    lines = [ax.axhline(value, c=color, ls=style, lw=1) for _, value, color, style in known]
    if lines:
        ax.legend(lines, [level[0] for level in known], **plots.BESIDE)
