"""The page of a contingency screening."""

from functools import partial

import pandas as pd

from rpd.contingency.result import ContingencyResult, labels
from rpd.core.verdict import short_name
from rpd.core.violations import by_kind
from rpd.report import plots
from rpd.report.network_views import network_map
from rpd.report.outage_views import INTACT, outage_views, worst_violations_first
from rpd.report.page import Axes, Page, Picture, Table
from rpd.security.outcomes import FAILING, outcomes_of

_COLORS = {"violated": plots.RED, "islanded": plots.ORANGE, "ok": plots.BLUE}
_MARKERS = {"violated": "^", "islanded": "s", "ok": "o"}
_MEASURES = {
    "min_eigenvalue": "Critical eigenvalue",
    "min_vm_pu": "Lowest voltage (pu)",
    "max_loading_percent": "Highest loading (%)",
}
_BARS = 15  # outages in a ranking; more labels would overlap


def page(result: ContingencyResult) -> Page:
    table, intact = result.outages.assign(outage=labels(result.outages)), result.intact.iloc[0]
    table["outcome"] = outcomes_of(table)
    facts = [
        (f"{text}, intact", f"{intact[name]:.5g}")
        for name, text in (_MEASURES | {"max_load_factor": "Largest load factor"}).items()
        if pd.notna(intact[name])
    ]
    counts = ", ".join(f"{count:,} {status}" for status, count in result.counts.items() if count)
    facts.append(("By status, with inherited violations", counts))
    facts.append(("Solved again by pandapower", f"{table.confirmed.sum():,} of {len(table):,}"))
    facts.append(("Order", result.order))

    unsolved = table.min_vm_pu.isna()
    adding = ~unsolved & table.outcome.isin(FAILING)
    islanded = ~unsolved & ~adding & (table.status == "islanded")
    severe = table[adding]
    if result.inputs.get("order", "severity") == "severity":  # those that island among the rest
        severe = severe.sort_values("severity", ascending=False, kind="stable")
    # A picture shows an outage that islands and adds a violation as violated.
    solved = table[~unsolved].assign(status=table.status.mask(adding, "violated"))
    cut = ["cut_load_mw", "cut_generation_mw"]
    state = ["min_eigenvalue", "weakest_bus", "min_vm_pu", "max_vm_pu", "max_loading_percent"]
    standing = by_kind(result.base_violations)
    tables = [
        _violations(result, table),
        _table("Outages that leave no solution", table[unsolved], ["status", *cut], 10),
        _table("Outages that add a violation", severe, ["status", *state, "new_violations"], 15),
        _table(
            f"{'Other outages' if adding.any() else 'Outages'} that cut off part of the network",
            table[islanded],
            [*cut, *state],
            5,
        ),
        _table(
            "Other outages" if (unsolved | adding | islanded).any() else "Outages",
            table[~unsolved & ~adding & ~islanded],
            ["outcome", *state],
            5 if adding.any() else 15,
        ),
        Table(
            "Limits that the intact network breaks",
            standing,
            terminal_rows=0,
            places=standing.assign(view=INTACT),
        ),
    ]
    left_out = f"Not shown: {unsolved.sum():,} without a solution." if unsolved.any() else ""
    pictures = [network_map(result, "What the outages break", outage_views(result, table))]
    for name, text in _MEASURES.items():
        worse = (solved[name] - intact[name]) * (-1 if name.startswith("min") else 1)
        if (worse > 1e-4 * abs(intact[name])).any():
            title = f"Outages by {text.lower().split(' (')[0]}"
            pictures.append(Picture(title, partial(_ranking, solved, name, intact[name]), left_out))
    if solved.min_eigenvalue.count() > _BARS:
        pictures.append(Picture("All solved outages", lambda ax: _scatter(ax, solved, intact)))
    return Page(f"Contingencies of {short_name(result.inputs)}", facts, pictures, tables)


def _table(title: str, rows: pd.DataFrame, columns: list[str], terminal_rows: int) -> Table:
    wanted = ["outage", "from_bus_name", "to_bus_name"]
    for column in (*columns, "max_load_factor"):
        wanted += [column, f"{column}_name"]
    shown = rows[[name for name in wanted if name in rows]].dropna(axis=1, how="all")
    places = rows[["from_bus", "to_bus"]].assign(view=rows.outage)
    return Table(title, shown, terminal_rows=terminal_rows, places=places)


def _violations(result: ContingencyResult, outages: pd.DataFrame) -> Table:
    rows = worst_violations_first(result.violations)
    label = dict(zip(outages["name"], outages.outage, strict=True))
    rows = rows.assign(outage=rows.outage.map(label))
    places = rows[["element", "index", "bus", "to_bus"]].assign(view=rows.outage)
    return Table("Limits that outages break or worsen", rows, terminal_rows=5, places=places)


def _ranking(table: pd.DataFrame, name: str, intact: float, ax: Axes) -> None:
    rows = table.dropna(subset=name)
    rows = rows.sort_values(name, ascending=name.startswith("min"), kind="stable")[:_BARS]
    rows = rows.reset_index(drop=True)
    ax.hlines(rows.index, rows[name], intact, color=plots.GREY, lw=1)
    for status, part in rows.groupby("status"):
        ax.plot(part[name], part.index, _MARKERS[status], c=_COLORS[status], label=status)
    ax.axvline(intact, c="#444444", lw=1, ls="--", label="intact")
    ax.set_yticks(rows.index, [text[:40] for text in rows.outage], fontsize="small")
    ax.set_ylim(max(len(rows), 4) - 0.4, -0.6)
    ax.set_xlabel(f"{_MEASURES[name]}; the worst {len(rows)} of {len(table):,}")
    ax.grid(False, axis="y")
    ax.legend(**plots.BESIDE)


def _scatter(ax: Axes, table: pd.DataFrame, intact: pd.Series) -> None:
    size = 6 if len(table) < 300 else 4
    for status, part in table.groupby("status"):
        label = f"{status} ({len(part):,})"
        x, y = part.min_vm_pu, part.min_eigenvalue
        ax.plot(x, y, _MARKERS[status], c=_COLORS[status], ms=size, mew=0, alpha=0.7, label=label)
    ax.plot(intact.min_vm_pu, intact.min_eigenvalue, "+", c="black", ms=14, label="intact")
    ax.set(xlabel=_MEASURES["min_vm_pu"], ylabel=_MEASURES["min_eigenvalue"])
    ax.legend(**plots.BESIDE)
