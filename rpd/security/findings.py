"""What a result says of the security of its settings: in a dispatch, a plan or a verification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Bools
from rpd.core.verdict import sentences
from rpd.core.violations import Breaches
from rpd.errors import counted, listed
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import BINDING_PU, COLUMNS
from rpd.security.allowance import is_new
from rpd.security.assessment import Assessment, assess, confirmations
from rpd.security.criteria import Criteria
from rpd.security.outage_list import NamedOutage
from rpd.security.outcomes import (
    FAILING,
    OUTCOMES,
    islanding_sentence,
    outage_rows,
    outcomes_of,
    swing_notes,
)
from rpd.security.states import State

CONFIRMED = 40
"""How many outages of each kind pandapower solves again, unless the user says otherwise."""


@dataclass(frozen=True)
class SecurityFindings:
    assessment: Assessment
    table: pd.DataFrame
    """A row for each outage, with its worst or tightest limit. The worst outages come first."""
    violations: pd.DataFrame
    """A row for each limit that any outage breaks, after its worst outage."""
    notes: list[str]

    @classmethod
    def of(
        cls,
        evaluator: Evaluator,
        state: State,
        outages: Sequence[NamedOutage],
        criteria: Criteria,
        confirm: int | None = None,
        *,
        confirm_ok: bool = False,
    ) -> "SecurityFindings":
        """pandapower confirms the worst of the outages that fail or bind, and on request others."""
        progress.report("Screening the result")
        assessment = assess(state, [named.outage for named in outages], criteria)
        table = _table(assessment, outages)
        kind = table.outcome.mask((table.outcome == "ok") & _binds(table), "binding")
        wanted = table[confirm_ok | kind.isin([*FAILING, "binding"])]
        rows = wanted.groupby(kind).head(CONFIRMED if confirm is None else confirm).index.tolist()
        if rows and evaluator.is_fast:
            chosen, limits = [outages[k].outage for k in rows], criteria.limits
            solved = confirmations(evaluator, state, chosen, criteria.q_limits)
            theirs = [Assessment.of(limits, assessment.parent, flows) for flows, _ in solved]
            assessment = assessment.replaced(rows, Assessment.joined(theirs))
            table = _table(assessment, outages)
        table["confirmed"] = table.index.isin(rows) | (not evaluator.is_fast)
        notes = swing_notes(evaluator, outages, assessment.balancing) + _notes(table)
        return cls(assessment, table.reset_index(drop=True), _by_limit(assessment, outages), notes)

    def fields(self, feasible: bool) -> dict[str, Any]:
        """The result's fields on security, given whether the intact network is feasible."""
        table = self.table
        # A feasible network has nothing to inherit, even if its post-outage limits are tighter.
        failing = table.outcome.isin([*FAILING, "inherited"] if feasible else FAILING)
        failing |= (table.outcome == "blackout").all()
        unsecured = table.name[failing].tolist()
        violations = self.violations if feasible else self.violations[self.violations.new]
        return {
            "secure": feasible and not unsecured,
            "unsecured": unsecured,
            "outages": table,
            "outage_violations": violations.drop(columns="new").reset_index(drop=True),
        }


def _table(assessment: Assessment, outages: Sequence[NamedOutage]) -> pd.DataFrame:
    """The table of `SecurityFindings`, indexed by each outage's place in the list."""
    broken, new = (assessment.total(marks) > 0 for marks in (assessment.broken, assessment.new))
    table = outage_rows(outages, assessment.converged, broken, new)
    order = np.lexsort((-assessment.excess, ~assessment.new))
    rows, first = np.unique(assessment.outage[order], return_index=True)
    tightest = [(*assessment.row(entry), assessment.excess[entry]) for entry in order[first]]
    table = table.join(pd.DataFrame(tightest, rows, COLUMNS).drop(columns="to_bus"))
    table = table.astype({"index": "Int64", "bus": "Int64", "excess_pu": float})
    table.loc[(table.status == "ok") & _binds(table), "status"] = "binding"
    rank = table.outcome.map(OUTCOMES.index)
    return table.iloc[np.lexsort((-table.excess_pu.fillna(-np.inf), rank))]


def _by_limit(assessment: Assessment, outages: Sequence[NamedOutage]) -> pd.DataFrame:
    entries = np.flatnonzero(assessment.broken)
    entries = entries[np.argsort(-assessment.excess[entries], kind="stable")]
    worst = entries[np.sort(np.unique(assessment.column[entries], return_index=True)[1])]
    rows = [(outages[assessment.outage[k]].name, *assessment.row(k)) for k in worst]
    table = pd.DataFrame(rows, columns=["outage", *COLUMNS[:-1]]).astype({"to_bus": "Int64"})
    return table.assign(new=assessment.new[worst])


def _binds(table: pd.DataFrame) -> pd.Series:
    return table.excess_pu > -BINDING_PU


def _notes(table: pd.DataFrame) -> list[str]:
    notes = []
    if islanding := table.name[table.status == "islanded"].tolist():
        notes.append(
            f"These outages cut off part of the network: {listed(islanding)}. No setting or bank "
            "brings that back, so only what is left is judged."
        )
    reactive = (table.outcome == "violated") & table.limit.isin(["min_q_mvar", "max_q_mvar"])
    if reactive.any():
        notes.append(
            f"After {listed(table.name[reactive], 4)}, the worst breach is a reactive limit, as "
            "generators are taken to hold their voltage. With --q-limits they stop at the limit "
            "and let it go, and only voltages and ratings count."
        )
    return notes


def outage_counts(
    outages: Sequence[NamedOutage], after: Assessment, before: Assessment | None
) -> dict[str, Any]:
    """The counts of a dispatch's result, which leave reactive limits out, as screening does.

    `before` is of the present settings, if those have a power flow.
    """
    whole = np.array([not named.outage.islanded for named in outages], bool)
    counts: dict[str, Any] = {}
    for prefix, own in (("", after), ("base_", before)):
        if own is not None:
            violated = own.failing(own.broken & ~own.reactive) & whole
            counts[f"{prefix}violated_outages"] = int(violated.sum())
            counts[f"{prefix}failing_outages"] = int(own.failing(own.new & ~own.reactive).sum())
    if before is not None:
        counts["harmed_outages"] = int(harmed(after, before).sum())
    return counts


def harmed(after: Assessment, before: Assessment) -> Bools:
    """Marks the outages that lose their solution, or break a voltage limit or rating that held."""
    newly = is_new(after.excess, before.excess_at(after.outage, after.column))
    return after.failing(newly & ~after.reactive) & before.converged


def is_less_secure(after: Assessment, before: Assessment) -> bool:
    """Whether more outages fail than before, with or without generators' reactive limits."""
    counts = []
    for own in (after, before):
        # A limit that the new settings cure in the intact network counts against the old ones.
        broken = is_new(own.excess, after.parent[own.column])
        counts.append([own.failing(marks).sum() for marks in (broken, broken & ~own.reactive)])
    return bool(np.greater(counts[0], counts[1]).any())


def secure_sentences(outages: pd.DataFrame) -> str:
    """For the verdict on settings that are secure."""
    kept, total = int((outcomes_of(outages) == "ok").sum()), len(outages)
    text = f"It is secure against {kept:,} of {counted(total, 'outage')}."
    return sentences(text, islanding_sentence(outages))


def breaches_after(result: Any) -> Breaches:
    """What the outages break that a dispatch, plan or verification is not secure against."""
    rows = result.outage_violations
    if result.unsecured and "outcome" not in result.outages:  # as an earlier release stored it
        rows = result.outages[result.outages.status == "violated"]
        rows = rows.drop(columns=["from_bus", "to_bus"]).rename(columns={"name": "outage"})
    return Breaches(rows, result.network, ("after", "outage"))


def partial_list_notes(inputs: Mapping[str, Any]) -> list[str]:
    """A warning for new settings that were secured against only some of N-1."""
    if not (inputs.get("secure") and any(map(inputs.get, ("outages", "area", "zone", "kv")))):
        return []
    return [
        "Only the chosen outages were considered. After others, the new settings may break limits "
        "that hold at present: screen them with `rpd contingency --settings`."
    ]
