"""What a result says of a dispatch's security."""

from typing import Any

import pandas as pd

from rpd.errors import counted, listed
from rpd.reactive.dispatch.screening import violated_outages
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch
from rpd.security.outage_list import NamedOutage

_FAILED = ["violated", "diverged"]


def security_figures(table: pd.DataFrame, alone: dict[str, bool], feasible: bool) -> dict[str, Any]:
    """From the table of outages, and what is known of securing each alone."""
    failed, islanding = table.status.isin(_FAILED), table.status == "islanded"
    can = table.name.map(alone).where(failed).astype("boolean")
    return {
        "secure": bool(feasible and not failed.any() and not islanding.all()),
        "unsecured": table.name[islanding if islanding.all() else failed].tolist(),
        "outages": table.assign(securable_alone=can),
    }


def security_notes(table: pd.DataFrame) -> list[str]:
    def names(rows: pd.Series) -> str:
        return listed(table.name[rows].tolist(), 4)

    notes, can = [], table.securable_alone
    if islanding := table.name[table.status == "islanded"].tolist():
        notes.append(
            f"No settings can secure an outage that islands the network: {listed(islanding)}."
        )
    if (hopeless := ~can.fillna(True)).any():
        notes.append(f"No settings were found to secure these even alone: {names(hopeless)}.")
    if (rivals := can.fillna(False)).any():
        notes.append(
            f"These can be secured alone, but were not together with the others: {names(rivals)}."
        )
    if can.notna().any() and (unknown := table.status.isin(_FAILED) & can.isna()).any():
        notes.append(
            f"For {counted(int(unknown.sum()), 'more outage')}, it is not known whether settings "
            "can secure it alone. Name it by --outage to try."
        )
    reactive = (table.status == "violated") & table.limit.isin(["min_q_mvar", "max_q_mvar"])
    if reactive.any():
        notes.append(
            f"After {names(reactive)}, the worst breach is a reactive limit, as generators are "
            "taken to hold their voltage. With --q-limits they stop at the limit and let it go, "
            "and only voltages and ratings count."
        )
    return notes


def outage_counts(
    problem: DispatchProblem,
    outages: list[NamedOutage],
    best: VerifiedDispatch,
    *,
    has_base: bool,
    secure: bool,
) -> dict[str, Any]:
    after = violated_outages(problem, outages, best.settings)
    figures: dict[str, Any] = {"violated_outages": int(after[0].sum())}
    if has_base:
        before = violated_outages(problem, outages, problem.present)
        worse = after[0].sum() > before[0].sum() or after[1].sum() > before[1].sum()
        figures["base_violated_outages"] = int(before[0].sum())
        figures["less_secure"] = bool(secure and worse)
    return figures
