"""The views of a contingency screening's map: all outages together, and each of the worst."""

import numpy as np
import pandas as pd

from rpd.core.violations import noun_of, size_text
from rpd.errors import counted
from rpd.report.maps.views import VOLTAGE, Mark, View, records, violation_marks, voltages_of
from rpd.report.network_views import state_view
from rpd.stability.contingency import ContingencyResult

_MOST = 60  # outages of each status; more make the choice unwieldy


def outage_views(result: ContingencyResult, outages: pd.DataFrame) -> list[View]:
    """`outages` is the result's table with each one's label in `outage`, which names its view."""
    stored = (result.network or {}).get("outages", {})
    failing = outages[outages.status != "ok"].groupby("status").head(_MOST)
    chosen = outages[outages.index.isin(failing.index) | outages["name"].isin(stored)]
    broken = result.violations[result.violations.outage.isin(chosen["name"])]
    by_outage = dict(list(broken.groupby("outage")))
    return [
        _overview(result, outages),
        state_view(result, "Intact, with its own violations", violations=result.base_violations),
        *(_after(result, row, by_outage.get(row["name"], broken[:0])) for row in records(chosen)),
    ]


def _overview(result: ContingencyResult, outages: pd.DataFrame) -> View:
    label = dict(zip(outages["name"], outages.outage, strict=True))
    table = worst_violations_first(result.violations)
    marks = []
    for row in records(table.drop_duplicates(["limit", "element", "index"])):
        size = size_text(row["limit"], row["value"], row["bound"])
        text = f"Worst {noun_of(row['limit'])}, after {label[row['outage']]}: {size}"
        marks.append(Mark("violation", row, text))
    for row in records(outages[~outages.converged.astype(bool)]):
        marks.append(Mark("outage", _ends(row), f"No solution after {row['outage']}"))
    intact = state_view(result, "")
    caption = (
        "Colours are of the intact network. Red signs mark the limits that some outage breaks or "
        "worsens, and crosses the outages that leave no solution."
    )
    return View(
        "Intact, with all that outages break",
        intact.values,
        loading=intact.loading,
        marks=marks,
        caption=caption,
    )


def worst_violations_first(violations: pd.DataFrame) -> pd.DataFrame:
    """New ones before those that only grow; each by the share of its limit that it exceeds."""
    share = ((violations["value"] - violations["bound"]) / violations["bound"]).abs()
    keys = -share.to_numpy(float), ~violations["new"].to_numpy(bool)
    return violations.iloc[np.lexsort(keys)]


def _after(result: ContingencyResult, row: dict, broken: pd.DataFrame) -> View:
    state = (result.network or {}).get("outages", {}).get(row["name"], {})
    text = f"Taken out: {row['outage']}"
    places = [{"element": kind, "index": index} for kind, index in state.get("elements", ())]
    if not places or pd.isna(row["to_bus"]):  # otherwise they tell parallel branches apart
        places.append(_ends(row))
    marks = [*(Mark("outage", place, text) for place in places), *violation_marks(broken)]
    voltages = voltages_of(result.network, state)
    said = [f"After {row['outage']}:"]
    if not row["converged"]:
        said.append("the power flow has no solution.")
    else:
        said.append(f"{counted(int(row['violations']), 'limit')} broken,")
        said.append(f"{int(row['new_violations']):,} newly.")
        if len(broken):
            said.append(f"Red signs mark the {len(broken)} that it breaks or worsens most.")
    if row["status"] == "islanded":
        load, generation = row["cut_load_mw"], row["cut_generation_mw"]
        said.append(f"It cuts off {load:.5g} MW of load and {generation:.5g} MW of generation.")
    if row["converged"] and not voltages:
        said.append("Voltages and loadings are kept for the worst outages only.")
    loading = state.get("loading_percent", ())
    caption = " ".join(said)
    return View(row["outage"], voltages, VOLTAGE, loading, marks, caption, focused=True)


def _ends(row: dict) -> dict:
    return {"from_bus": row["from_bus"], "to_bus": row["to_bus"]}
