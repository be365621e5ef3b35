"""The page that sets two dispatches side by side under the same outages."""

import pandas as pd

from rpd.contingency.comparison import DispatchComparison, failing
from rpd.contingency.result import labels
from rpd.core.verdict import short_name
from rpd.report import plots
from rpd.report.maps.views import Mark, records
from rpd.report.network_views import network_map, state_view
from rpd.report.page import Axes, Page, Picture, Table

_SHOWN = 15  # outages; more labels would overlap


def page(result: DispatchComparison) -> Page:
    table = result.outages.drop(columns=["name", "element", "from_bus", "to_bus"])
    table.insert(0, "outage", labels(result.outages))
    main = ["outage", "status", "status_against", "min_eigenvalue", "min_eigenvalue_against"]
    rest = table.drop(columns=[*main[1:], "eigenvalue_gain"]).dropna(axis=1, how="all")
    # The result keeps no state after an outage, which the map says of a row that asks for one.
    ends = result.outages[["from_bus", "to_bus"]].assign(view="the outage of " + table.outage)
    return Page(
        f"Two dispatches of {short_name(result.inputs)} under outages",
        [("Order", result.order)],
        [
            *([_map(result, table)] if result.network else []),
            Picture(
                "The critical eigenvalue after each outage", lambda ax: _pairs(ax, result, table)
            ),
        ],
        [
            Table("Intact, and the number of outages by status", result.dispatches),
            Table("Outages", table[[*main, "eigenvalue_gain"]], terminal_rows=20, places=ends),
            Table("Voltages, loading and loss", rest, terminal_rows=0, places=ends),
        ],
    )


def _map(result: DispatchComparison, table: pd.DataFrame) -> Picture:
    views, ends = [], result.outages[["from_bus", "to_bus"]].assign(outage=table.outage)
    columns = (("solved", ""), ("against", "_against"))
    for name, (state, suffix) in zip(result.dispatches.settings, columns, strict=True):
        rows = records(ends[failing(table, suffix)])
        marks = [Mark("outage", row, f"Not secure against {row['outage']}") for row in rows]
        views.append(state_view(result, f"With {name}", state, marks=marks))
    caption = "Crosses mark the outages that add a violation or leave no solution."
    return network_map(result, "The intact network with each dispatch", views, caption)


def _pairs(ax: Axes, result: DispatchComparison, table: pd.DataFrame) -> None:
    values = table[["min_eigenvalue", "min_eigenvalue_against"]].astype(float)
    worst = values.min(axis=1).dropna().sort_values(kind="stable").index[:_SHOWN]
    rows, (ours, theirs) = range(len(worst)), values.loc[worst].to_numpy().T
    first, second = (
        name if len(name) <= 30 else f"…{name[-29:]}" for name in result.dispatches.settings
    )
    ax.hlines(rows, ours, theirs, color=plots.GREY, lw=1)
    handles = ax.plot(theirs, rows, "s", c=plots.ORANGE, ms=7)
    handles += ax.plot(ours, rows, "o", c=plots.BLUE, ms=5)
    ax.set_yticks(rows, [text[:40] for text in table.outage[worst]], fontsize="small")
    ax.set_ylim(max(len(worst), 4) - 0.4, -0.6)
    ax.set_xlabel(f"Critical eigenvalue; the worst {len(worst)} of {len(table):,}")
    ax.legend(handles[::-1], [first, second], **plots.BESIDE)
