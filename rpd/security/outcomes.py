"""What an outage comes to, in every study's table and verdict.

Cutting something off, having no solution and breaking a limit are separate facts. `status` tells
the first that applies. `outcome` judges what the outage leaves, even if it cuts something off.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.errors import counted, listed
from rpd.flow.evaluator import Evaluator
from rpd.grid.elements import in_service, numbers
from rpd.security.outage_list import NamedOutage

OUTCOMES = ("diverged", "violated", "blackout", "inherited", "ok")
"""No solution; a new violation; no load is left; only the intact network's violations; none."""
FAILING = OUTCOMES[:2]
BEYOND_CAPACITY = 1.1  # a slack is often left a little past its maximum, to no harm


def outage_rows(
    outages: Sequence[NamedOutage], converged: Bools, broken: Bools, new: Bools
) -> pd.DataFrame:
    """The columns that all tables of outages have. The arrays mark outages."""
    islanded = np.array([named.outage.islanded for named in outages], bool)
    blackout = np.array([named.blackout for named in outages], bool)
    status = np.select([islanded, ~converged, broken], ["islanded", "diverged", "violated"], "ok")
    return pd.DataFrame(
        {
            "name": [named.name for named in outages],
            "from_bus": pd.array([named.from_bus for named in outages], dtype="Int64"),
            "to_bus": pd.array([named.to_bus for named in outages], dtype="Int64"),
            "status": status.tolist(),
            "outcome": np.select([~converged, new, blackout, broken], OUTCOMES[:4], "ok").tolist(),
            "cut_load_mw": [named.outage.cut_load_mw for named in outages],
            "cut_generation_mw": [named.outage.cut_generation_mw for named in outages],
        }
    )


def outcomes_of(outages: pd.DataFrame) -> pd.Series:
    """The outcome of each row, also of a table that was stored without that column."""
    if "outcome" in outages:
        return outages.outcome
    if "new_violations" not in outages:  # of a dispatch, which did not judge what islands
        return outages.get("status", pd.Series(dtype=str)).replace("binding", "ok")
    facts = outages.converged == 0, outages.new_violations > 0, outages.violations > 0
    marks = [fact.fillna(False).to_numpy(bool) for fact in facts]
    return pd.Series(np.select(marks, ["diverged", "violated", "inherited"], "ok"), outages.index)


def islanding_sentence(outages: pd.DataFrame) -> str:
    """How many outages cut something off, and how what they leave fares."""
    islanded, outcomes = outages.status == "islanded", outcomes_of(outages)
    if not (count := int(islanded.sum())):
        return ""
    text = f"{counted(count, 'outage')} cut{'s' if count == 1 else ''} off part of the network"
    if failing := int(outcomes[islanded].isin(FAILING).sum()):
        text += ", and fails too" if count == 1 else f", and {failing:,} of these fail too"
    if dark := outages["name"][outcomes == "blackout"].tolist():
        return f"{text}. ALL LOAD IS LOST after {listed(dark, 3)}."
    return f"{text}."


def swing_notes(
    evaluator: Evaluator, outages: Sequence[NamedOutage], balancing: Floats
) -> list[str]:
    """A warning if outages take a single slack far past its maximum. See `Assessment.balancing`."""
    model, net = evaluator.model, evaluator.case.net
    if model.sharing:
        return []
    overloads = []
    for node, balanced in zip(model.slack_nodes, balancing.T * model.base_mva, strict=True):
        units = {}
        for element in ("ext_grid", "gen"):
            table = in_service(net, element)
            table = table[model.nodes_of(table.bus.to_numpy()) == node]
            scheduled = numbers(table, "p_mw", 0) * numbers(table, "scaling", 1)
            for index, *powers in zip(
                table.index, scheduled, numbers(table, "max_p_mw"), strict=True
            ):
                units[element, index] = powers
        for named, extra in zip(outages, balanced.tolist(), strict=True):
            running = [own for unit, own in units.items() if unit not in named.outage.elements]
            supplied, most = extra + sum(p for p, _ in running), sum(most for _, most in running)
            if most > 0 and supplied > BEYOND_CAPACITY * most:
                overloads.append((supplied, most, named.name, model.node_buses()[node]))
    if not overloads:
        return []
    supplied, most, name, bus = max(overloads, key=lambda one: one[0] - one[1])
    others = f" It is so after {counted(len(overloads), 'outage')}." if len(overloads) > 1 else ""
    return [
        f"After {name}, the slack at bus {bus} supplies {supplied:,.0f} MW, far above its "
        f"max_p_mw of {most:,.0f}.{others} --slack distributed shares that among the units."
    ]
