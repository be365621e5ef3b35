"""The result of contingency screening."""

import re
from dataclasses import dataclass, field
from typing import ClassVar

import pandas as pd

from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches, size_text
from rpd.errors import counted, listed
from rpd.flow.advice import next_step
from rpd.security.outcomes import FAILING, islanding_sentence, outcomes_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ContingencyResult(Result):
    kind: ClassVar[str] = "contingency"

    counts: dict[str, int]
    """The number of outages with each status."""
    outcomes: dict[str, int] = field(default_factory=dict)
    """The number with each outcome, which judges what is left after one that islands too."""
    order: str
    """How the outages are ranked, in words."""
    intact: pd.DataFrame
    """One row with the same figures for the network without an outage."""
    outages: pd.DataFrame
    violations: pd.DataFrame
    """For each outage, every limit that it breaks or worsens."""
    base_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The post-outage limits that the intact network breaks already."""

    def verdict(self) -> Verdict:
        name, table = short_name(self.inputs), self.outages
        if table.empty:
            return Verdict(holds=None, headline=f"{name} has nothing that can be taken out.")
        unsolved = table[~table.converged.astype(bool)]
        holds: bool | None = unsolved.empty and not table.violations.any()
        if holds and self.counts.get("islanded"):
            holds = None

        label = dict(zip(table["name"], labels(table), strict=True))
        rows = self.violations.assign(outage=self.violations.outage.map(label))
        new, grown = rows[rows["new"].astype(bool)], rows[~rows["new"].astype(bool)]
        broken = Breaches(new, self.network, ("after", "outage"))
        lost = f"There is no solution after {listed(labels(unsolved), 3)}." if len(unsolved) else ""
        answer = []
        if (cut := table.cut_load_mw).max() > 0:
            most = label[table["name"][cut.idxmax()]]
            answer.append(f"The most load, {cut.max():.5g} MW, is cut off by {most}.")
        if (value := table.min_eigenvalue).notna().any():
            weakest = label[table["name"][value.idxmin()]]
            answer.append(f"The critical eigenvalue, {value.min():.4f}, follows {weakest}.")
        before = Breaches(self.base_violations, self.network).before("Without any outage")
        if self.base_violations.empty and (count := self.intact.violations[0]):
            before = f"Without any outage, it broke {counted(count, 'limit')}."  # stored so
        # A secure dispatch also cures what it can in the intact network.
        causes = new if len(new) else self.base_violations
        return Verdict(
            holds=holds,
            headline=sentences(self._headline(name), islanding_sentence(table)),
            worst=sentences(lost, broken.worst(), self._growth_sentence(grown)),
            answer=sentences(*answer),
            before=before,
            advice=next_step(self.inputs, self.network, causes, secure=True),
            buses=broken.buses(),
        )

    def _growth_sentence(self, grown: pd.DataFrame) -> str:
        """Names the existing violation that an outage worsens most, by the share of its limit."""
        if grown.empty or self.base_violations.empty:
            return Breaches(grown, self.network, ("after", "outage")).worst()
        keys = ["limit", "element", "index"]
        rows = grown.merge(
            self.base_violations[[*keys, "value"]], on=keys, suffixes=("", "_intact")
        )
        growth = ((rows["value"] - rows.value_intact) / rows["bound"]).abs()
        row = rows.iloc[int(growth.to_numpy(float).argmax())].to_dict()
        return (
            f"Of the violations that are there already, that at {Names(self.network).element(row)} "
            f"grows most, after {row['outage']}: from {row['value_intact']:.5g} to "
            f"{size_text(row)}."
        )

    def _headline(self, case: str) -> str:
        outcomes = outcomes_of(self.outages)
        every = f"{counted(len(outcomes), 'outage')} of {case}"
        if not (failing := outcomes.isin(FAILING)).any():
            if self.outages.violations.any():
                return f"NOT SECURE: limits are broken already. Of {every}, none adds a violation."
            where = "in what is left " if self.counts.get("islanded") else ""
            return f"All limits hold {where}after {'each of ' if len(outcomes) > 1 else ''}{every}."
        parts = []
        for marks, one, several in (
            (outcomes == "violated", "adds a violation", "add a violation"),
            (outcomes == "diverged", "has no solution", "have no solution"),
            (~failing, "adds no violation", "add no violation"),
        ):
            if count := int(marks.sum()):
                parts.append(f"{count:,} {one if count == 1 else several}")
        return f"NOT SECURE. Of {every}, {', '.join(parts)}."


def labels(outages: pd.DataFrame) -> list[str]:
    """Each outage as in 'line 3 (2-4)', or by the user's name for it."""
    texts = []
    for name, element, *ends in outages[["name", "element", "from_bus", "to_bus"]].to_numpy():
        buses = [str(int(bus)) for bus in ends if not pd.isna(bus)]
        place = "-".join(buses) if len(buses) == 2 else f"bus {''.join(buses)}"
        by_index = name == element and re.fullmatch(r"(?!bus)\w+ \d+( all| \+ .*)?", name)
        texts.append(f"{name} ({place})" if buses and by_index else name)
    return texts
