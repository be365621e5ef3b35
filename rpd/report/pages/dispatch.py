import math
from dataclasses import replace

import numpy as np
import pandas as pd

from rpd.core.verdict import short_name
from rpd.errors import counted
from rpd.reactive.changes import move_counts
from rpd.reactive.dispatch.result import MOVED_MW, DispatchResult, loss_before
from rpd.report import plots
from rpd.report.maps.views import moved_marks
from rpd.report.network_views import (
    before_and_after,
    before_and_after_tables,
    branch_loadings,
    loading_pictures,
    network_map,
    profile_picture,
    violations_table,
)
from rpd.report.outage_views import unsecured_views
from rpd.report.page import Axes, Page, Picture, Table
from rpd.security.outcomes import FAILING, outcomes_of

_OBJECTIVES = {
    "loss": "Loss (MW)",
    "deviation": "Deviation (pu)",
    "weighted": "Loss plus weighted deviation (MW)",
    "stability": "Minus the critical eigenvalue",
    "reserve": "Minus the reserve (Mvar)",
    "cost": "Cost per hour",
    "redispatch": "Active power moved (MW)",
}


def page(result: DispatchResult) -> Page:
    kind = {"cost": "Least-cost dispatch", "redispatch": "Redispatch"}.get(result.objective)
    title = f"{kind or 'Reactive dispatch'} of {short_name(result.inputs)}"
    return Page(title, _facts(result), _pictures(result), _tables(result))


def change(before: float | None, after: float, digits: int = 7) -> str:
    start = "no solution" if before is None or math.isnan(before) else f"{before:.{digits}g}"
    return f"{start} before, {after:.{digits}g} after"


def _active_facts(result: DispatchResult) -> list[tuple[str, str]]:
    facts = []
    if result.cost is not None:
        facts.append(("Cost per hour", change(result.base_cost, result.cost)))
    if result.moved_mw is not None:
        up, down = result.units.moved_mw.clip(0).sum(), -result.units.moved_mw.clip(None, 0).sum()
        facts.append(("Moved (MW)", f"{result.moved_mw:.3f}: {up:.3f} up, {down:z.3f} down"))
    return facts[::-1] if result.objective == "redispatch" else facts


def _facts(result: DispatchResult) -> list[tuple[str, str]]:
    figures = {
        "areas": (
            "Loss of the chosen areas (MW)",
            result.base_area_loss_mw,
            result.area_loss_mw,
            7,
        ),
        "loss": ("Loss (MW)", loss_before(result), result.loss_mw, 7),
        "deviation": ("Deviation (pu)", result.base_deviation_pu, result.deviation_pu, 4),
        "stability": ("Critical eigenvalue", result.base_min_eigenvalue, result.min_eigenvalue, 5),
        "reserve": ("Reserve (Mvar)", result.base_reserve_mvar, result.reserve_mvar, 6),
    }
    facts = _active_facts(result)
    for key in sorted(figures, key=lambda key: key not in ("areas", result.objective)):
        name, before, after, digits = figures[key]
        if after is not None:
            facts.append((name, change(before, after, digits)))
    unit = "per hour" if result.objective == "cost" else "MW"
    bound = result.lower_bound_mw if result.lower_bound is None else result.lower_bound
    if bound is not None:
        gap = "" if result.gap_percent is None else f", gap {result.gap_percent:.3f} %"
        facts.append(("Lower bound", f"{bound:.7g} {unit} ({result.bound_method}){gap}"))
    if result.security_price_mw is not None:
        kept = int((outcomes_of(result.outages) == "ok").sum())
        facts.append(("Outages secured", f"{kept} of {len(result.outages)}"))
        price = result.security_price_mw if result.security_price is None else result.security_price
        facts.append(("Price of security", f"{price:.4f} {unit} over the dispatch without outages"))
    if result.failing_outages is not None:
        text = change(result.base_failing_outages, result.failing_outages)
        facts.append(("Outages that add a violation or diverge", text))
    elif result.violated_outages is not None:
        text = change(result.base_violated_outages, result.violated_outages)
        facts.append(("Outages violated", text))
    facts.append(("Controls moved", ", ".join(move_counts(result.controls))))
    evaluations = f"{counted(round(result.runs.evaluations.mean()), 'evaluation')} a run"
    facts.append(("Search", f"{result.method} on the {result.engine} engine, {evaluations}"))
    if len(result.runs) > 1:
        facts.append(("Feasible runs", f"{result.runs.feasible.sum()} of {len(result.runs)}"))
        known = {name: value for name, value in result.statistics.items() if value is not None}
        if known:
            text = ", ".join(f"{name} {round(value, 7):.7g}" for name, value in known.items())
            facts.append((f"Over the runs ({result.objective})", text))
    return facts


def _pictures(result: DispatchResult) -> list[Picture]:
    label, runs = _OBJECTIVES[result.objective], result.runs
    views = before_and_after(result, moved_marks(result.controls))
    views += unsecured_views(result.outages, views[0])
    pictures = [
        network_map(result, "Voltages and loading", views),
        profile_picture(result.buses),
        *loading_pictures(branch_loadings(result.network), result.network),
    ]
    if not result.pareto.empty:
        pictures.insert(0, Picture("Pareto front", lambda ax: _front(ax, result)))
    if len(result.convergence) > len(runs) and np.ptp(result.convergence.objective) > 1e-6:
        pictures.append(
            Picture("Convergence", lambda ax: plots.convergence(ax, result.convergence, label))
        )
    if runs.feasible.sum() > 1:
        values = {result.method: runs.objective[runs.feasible]}
        pictures.append(Picture("Spread over the runs", lambda ax: plots.spread(ax, values, label)))
    return pictures


def _front(ax: Axes, result: DispatchResult) -> None:
    stability, front = result.objective == "stability", result.pareto
    column = "min_eigenvalue" if stability else "deviation_pu"
    ax.plot(front[column], front.loss_mw, "o-", color=plots.BLUE, label="Non-dominated")
    chosen = (getattr(result, column), result.loss_mw)
    ax.plot(*chosen, "o", color=plots.RED, fillstyle="none", markersize=13, label="This dispatch")
    ax.set(xlabel="Critical eigenvalue" if stability else "Deviation (pu)", ylabel="Loss (MW)")
    ax.legend()


def _tables(result: DispatchResult) -> list[Table]:
    tables = [violations_table(result.violations)]
    if not result.pareto.empty:
        front = result.pareto.drop(columns="settings")
        note = "Each point's settings are in the JSON, in the order of the controls."
        tables.append(Table("Pareto front", front, note, decimals={"loss_mw": 4}))
    if not result.outages.empty:
        shown = int(outcomes_of(result.outages).isin(FAILING).sum())
        rows = min(max(shown, 5), 25)
        tables[0] = replace(tables[0], title="Violated limits of the intact network")
        first = result.feasible and not result.solved  # then the outages are the news
        tables.insert(0 if first else len(tables), outages_table(result.outages, rows))
    if not result.units.empty:
        units = result.units.sort_values("moved_mw", key=lambda mw: -mw.abs(), kind="stable")
        rows = min(max(int((units.moved_mw.abs() > MOVED_MW).sum()), 5), 30)
        tables.append(Table("Units, by their move", units, terminal_rows=rows))
    binding = result.binding.drop(columns="excess_pu")
    note = "No limit binds." if binding.empty else ""
    if "price" in binding and binding.price.notna().any():
        binding = binding.sort_values("price", ascending=False, kind="stable")
        note = (
            "The price is the objective that one more unit of the limit would save, at the margin."
        )
    return [
        *tables,
        controls_table(result.controls),
        Table("Binding limits", binding, note, terminal_rows=15),
        Table("Runs", result.runs, terminal_rows=30 if len(result.runs) > 1 else 0),
        *before_and_after_tables(result),
    ]


def outages_table(outages: pd.DataFrame, terminal_rows: int) -> Table:
    """Each outage with its tightest limit."""
    headings = {"name": "Outage", "limit": "Tightest limit"}
    ends = outages[["from_bus", "to_bus"]].assign(view=outages["name"])
    return Table("Outages, worst first", outages, "", terminal_rows, headings=headings, places=ends)


def controls_table(controls: pd.DataFrame) -> Table:
    """Those that move furthest within their range come first."""
    share = (controls.after - controls.before).abs() / (controls["max"] - controls["min"])
    ranked = controls.loc[
        share.astype(float).round(4).sort_values(ascending=False, kind="stable").index
    ]
    rows = len(controls) if len(controls) <= 40 else 20
    return Table("Controls, largest move first", _readable(ranked), terminal_rows=rows)


def _readable(controls: pd.DataFrame) -> pd.DataFrame:
    """Steps as whole numbers and voltages with four decimals, though they share columns."""
    stepped = controls.control.isin(["tap_pos", "shunt_step"])
    texts = {
        name: [
            f"{value:.4g}" if whole else f"{value:.4f}"
            for value, whole in zip(controls[name], stepped, strict=True)
        ]
        for name in ("before", "after", "min", "max")
    }
    return controls.assign(**texts).dropna(axis="columns", how="all")
