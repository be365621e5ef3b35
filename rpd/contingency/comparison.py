"""Two dispatches under the same outages, as in Table 3 of Lenin and Reddy (2014)."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from rpd.contingency.study import Screening, screen_case
from rpd.core.result import Result, source_name
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, short_name
from rpd.errors import InputError, NoSolutionError
from rpd.grid.regions import Choice
from rpd.io.cases import CaseLike, load_case
from rpd.io.tables.outages import OutagesLike
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.parallel import Pool
from rpd.security.outage_list import choose_outages
from rpd.security.outcomes import FAILING

_KEYS = ["name", "element", "from_bus", "to_bus"]
_COMPARED = (
    "status",
    "min_eigenvalue",
    "outcome",
    "min_vm_pu",
    "max_loading_percent",
    "violations",
    "loss_mw",
)
_EQUAL = 1e-6  # eigenvalues this close are tied; less would count rounding as a gain


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DispatchComparison(Result):
    """A column's plain name is for `settings`; with `_against` it is for the other dispatch."""

    kind: ClassVar[str] = "dispatch_comparison"

    order: str
    dispatches: pd.DataFrame
    """For each of the two, the intact network's figures and the count of each status."""
    outages: pd.DataFrame
    """Worst first for `settings`. `eigenvalue_gain` is positive where `settings` does better."""

    def verdict(self) -> Verdict:
        gain, case = self.outages.eigenvalue_gain, short_name(self.inputs)
        first, second = self.dispatches.settings
        ours, theirs = failing(self.outages).sum(), failing(self.outages, "_against").sum()
        what = "add a violation" if "outcome" in self.outages else "break a limit"
        headline = (
            f"Of {len(gain):,} outages of {case}, {ours:,} {what} or leave no solution "
            f"with {first}, and {theirs:,} with {second}."
        )
        answer = (
            f"The critical eigenvalue is higher with {first} in {(gain > _EQUAL).sum():,}, "
            f"and with {second} in {(gain < -_EQUAL).sum():,}."
        )
        names = self.outages["name"][failing(self.outages)]
        worst = f"The worst with {first} is {names.iloc[0]}." if len(names) else ""
        holds = not (ours or self.outages.violations.any())
        return Verdict(holds=holds, headline=headline, worst=worst, answer=answer)


def failing(outages: pd.DataFrame, suffix: str = "") -> pd.Series:
    """Marks the outages that add a violation or have no solution, with one of the dispatches."""
    return outages.get(f"outcome{suffix}", outages[f"status{suffix}"]).isin(FAILING)


@study
def compare_dispatches(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    against: "SettingsLike | None" = None,
    outages: "OutagesLike | None" = None,
    area: Choice = None,
    zone: Choice = None,
    kv: Choice = None,
    rating: str | None = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    order: str = "severity",
    confirm: int = 3,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> DispatchComparison:
    """Screen the same outages with `settings` and with `against`. None is the case as it is set."""
    if settings is None and against is None:
        raise InputError("against: there is nothing to compare. Give settings, against, or both.")
    arguments = Arguments(locals())
    screening, choice = arguments.group(Screening), choose_outages(arguments)
    loaded = load_case(case).regulating(regulate, slack)
    roles = {"settings": settings, "against": against}
    cases = {role: load_with_settings(loaded, given) for role, given in roles.items()}
    inputs = arguments.inputs(case=loaded.name, **choice.inputs())
    pool = Pool.of(arguments, inputs, network=cases["settings"], other_network=cases["against"])
    results, rows = [], []
    for role, given in roles.items():
        try:
            result = screen_case(cases[role], choice, screening, pool)
        except NoSolutionError as error:
            raise NoSolutionError(f"{role}: {error}") from None
        name = source_name(given) or "the case's own settings"
        intact = result.intact.iloc[0][["loss_mw", "min_eigenvalue", "min_vm_pu"]].to_dict()
        name = f"'{role}'" if name.startswith("<") else name
        rows.append({"role": role, "settings": name, **intact, **result.counts})
        results.append(result)

    ours, theirs = results
    both = ours.outages.merge(theirs.outages, "left", _KEYS, suffixes=("", "_against"))
    both["eigenvalue_gain"] = both.min_eigenvalue - both.min_eigenvalue_against
    pairs = [name + suffix for name in _COMPARED for suffix in ("", "_against")]
    notes = [
        note if note in ours.notes and note in theirs.notes else f"With {row['settings']}: {note}"
        for row, result in zip(rows, results, strict=True)
        for note in result.notes
    ]
    return DispatchComparison(
        order=ours.order,
        dispatches=pd.DataFrame(rows),
        outages=both[[*_KEYS, *pairs[:4], "eigenvalue_gain", *pairs[4:]]],
        inputs=inputs,
        notes=tuple(dict.fromkeys(notes)),
        network=_both(ours.network or {}, theirs.network or {}),
    )


def _both(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """One sketch, with the intact state of each dispatch."""
    states = ours["states"] | {"against": theirs["states"]["solved"]}
    return {key: value for key, value in ours.items() if key != "outages"} | {"states": states}
