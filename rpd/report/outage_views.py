"""The views of outages on a map: all together, and each with what it breaks."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.contingency.result import ContingencyResult
from rpd.core.violations import by_kind, noun_of, size_text
from rpd.errors import counted
from rpd.report.maps.views import VOLTAGE, Mark, View, records, violation_mark, voltages_of
from rpd.report.network_views import state_view
from rpd.security.outcomes import FAILING, outcomes_of

INTACT = "Intact, with its own violations"
_BRANCH = re.compile(r"(line|trafo|trafo3w|impedance|dcline|switch) (\d+)")


def outage_views(result: ContingencyResult, outages: pd.DataFrame) -> list[View]:
    """`outages` is the result's table with each one's label in `outage`, which names its view."""
    broken = defaultdict(list)
    for row in records(by_kind(result.violations)):
        broken[row.pop("outage")].append(violation_mark(row))
    return [
        _overview(result, outages),
        state_view(result, INTACT, violations=result.base_violations),
        *(_after(result, row, broken[row["name"]]) for row in records(outages)),
    ]


def unsecured_views(outages: pd.DataFrame, intact: View) -> list[View]:
    """One view of what the outages break, if they break anything, and then one of each."""
    rows, marks = records(outages.assign(outcome=outcomes_of(outages))), []
    for row in rows:
        if row["outcome"] in FAILING:
            marks.append(Mark("outage", _ends(row), f"Not secure against {row['name']}"))
        if row["outcome"] == "violated":
            text = f"{noun_of(row['limit']).capitalize()} after {row['name']}: {size_text(row)}"
            marks.append(Mark("violation", {key: row[key] for key in ("element", "index")}, text))
    caption = (
        "Colours are of the intact network with the new settings. Crosses mark the outages that it "
        "is not secure against, and red signs the limit that each breaks most."
    )
    overview = replace(intact, name="Intact, with outages", marks=marks, caption=caption)
    return ([overview] if marks else []) + list(map(_tightest_limit, rows))


def _tightest_limit(row: dict[str, Any]) -> View:
    """The view of an outage of a secure dispatch or plan, which keeps one limit of each."""
    marks = [Mark("outage", _ends(row), f"Taken out: {row['name']}")]
    if row["outcome"] == "diverged":
        said = "the power flow has no solution."
    elif row["outcome"] == "ok":
        said = "the limits hold."
    elif row["outcome"] in ("violated", "inherited"):
        # The row's two ends are the outage's, and `bus` is the limit's.
        marks.append(violation_mark(row | {"from_bus": None, "to_bus": None}))
        said = f"the red sign marks the limit that it breaks most. {marks[-1].text}."
    else:
        said = "a part of the network is cut off."
    if row["status"] == "islanded" and row["outcome"] in ("ok", "violated", "inherited"):
        said = f"a part of the network is cut off. In what is left, {said}"
    caption = f"After {row['name']}: {said} Its voltages and loadings are not kept."
    return View(row["name"], {}, marks=marks, caption=caption, focused=True)


def _overview(result: ContingencyResult, outages: pd.DataFrame) -> View:
    label = dict(zip(outages["name"], outages.outage, strict=True))
    table = worst_violations_first(result.violations)
    marks = []
    for row in records(table.drop_duplicates(["limit", "element", "index"])):
        text = f"Worst {noun_of(row['limit'])}, after {label[row['outage']]}: {size_text(row)}"
        marks.append(Mark("violation", row, text))
    for row in records(outages[~outages.converged.astype(bool)]):
        marks.append(Mark("outage", _ends(row), f"No solution after {row['outage']}"))
    intact = state_view(result, "Intact, with all that outages break", marks=marks)
    caption = (
        "Colours are of the intact network. Red signs mark the limits that some outage breaks or "
        "worsens, and crosses the outages that leave no solution."
    )
    return replace(intact, caption=caption)


def worst_violations_first(violations: pd.DataFrame) -> pd.DataFrame:
    """New ones before those that only grow; each by the share of its limit that it exceeds."""
    share = ((violations["value"] - violations["bound"]) / violations["bound"]).abs()
    keys = -share.to_numpy(float), ~violations["new"].to_numpy(bool)
    return violations.iloc[np.lexsort(keys)]


def _after(result: ContingencyResult, row: dict[str, Any], broken: list[Mark]) -> View:
    state = (result.network or {}).get("outages", {}).get(row["name"], {})
    text = f"Taken out: {row['outage']}"
    named = filter(None, map(_BRANCH.fullmatch, str(row["element"]).split(" + ")))
    elements = state.get("elements") or [(found[1], int(found[2])) for found in named]
    places = [{"element": kind, "index": index} for kind, index in elements]
    if not places or pd.isna(row["to_bus"]):  # otherwise they tell parallel branches apart
        places.append(_ends(row))
    marks = [*(Mark("outage", place, text) for place in places), *broken]
    voltages = voltages_of(result.network, state)
    said = [f"After {row['outage']}:"]
    if not row["converged"]:
        said.append("the power flow has no solution.")
    elif not row["violations"]:
        said.append("no limit is broken.")
    else:
        said.append(f"{counted(int(row['violations']), 'limit')} broken,")
        said.append(f"{int(row['new_violations']):,} newly.")
        if broken:
            said.append(f"Red signs mark the {len(broken)} that it breaks or worsens.")
        else:
            said.append(f"It worsens none: the view '{INTACT}' has them.")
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
