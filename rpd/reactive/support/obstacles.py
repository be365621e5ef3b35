"""Why a plan is not feasible, in sentences."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.errors import counted, listed
from rpd.grid.elements import rows_of
from rpd.reactive.support.built import BuiltPlan
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.reasons import place
from rpd.reactive.support.search import SupportSearch

_KEPT = {
    "max_loading_percent": "the rating",
    "min_vm_pu": "the lower voltage limit",
    "max_vm_pu": "the upper voltage limit",
    "min_q_mvar": "the lower reactive limit",
    "max_q_mvar": "the upper reactive limit",
}


def incurable(search: SupportSearch, plan: BuiltPlan) -> Bools:
    """For each of the plan's violations, whether the search had to give that limit up."""
    given_up = {plan.problem.limits.key(k) for k in np.flatnonzero(search.allowed).tolist()}
    keys = rows_of(plan.violations, "limit", "element", "index")
    return np.array([key in given_up or key[0] in search.out_of_reach for key in keys], bool)


@dataclass(frozen=True, kw_only=True)
class Obstacles:
    search: SupportSearch
    options: SupportOptions
    violations: pd.DataFrame
    unsecured: pd.DataFrame
    """Rows of the table of outages. `incurable` marks those of which the search has given up a
    limit, and `dropped` those that it has given up as a whole, for their voltages."""
    at_candidates: bool
    solved: bool
    collapsed: bool
    """Whether the case has no power flow as it stands."""
    stopped: bool

    @property
    def keeps_the_rest(self) -> bool:
        hopeless = self.violations.incurable.all() and self.unsecured.incurable.all()
        # An outage with a limit that is given up may also break one that is not.
        settled = self.search.meets_all or self.unsecured.empty
        return bool(self.solved and hopeless and settled)

    def sentences(self) -> list[str]:
        if not (self.solved or self.stopped):
            if self.search.relaxed is None or self.search.allowed.any():
                return [f"{self._none} was found to give the network a power flow. {self._cause}"]
            return [self._unfinished()]
        found = [*self._intact(), *self._after_outages()]
        if not self.keeps_the_rest:
            found.append(self._unfinished())
        return found

    @property
    def _none(self) -> str:
        largest = self.options.max_mvar
        text = "No reactive support" + (" at the candidates" if self.at_candidates else "")
        return text + (f" of up to {largest:g} Mvar a site" if largest else "")

    @property
    def _cause(self) -> str:
        if self.at_candidates or self.options.max_mvar:
            return "Allow other sites or larger banks, to see whether active power is the cause."
        return (
            "That points to more active power than it can carry: it needs less load, generation "
            "nearer to the load, or new branches."
        )

    def _broken(self, limit: str, where: str) -> str:
        text = f"{_KEPT.get(limit, limit)} {where}"
        if limit == "max_loading_percent":
            text += ": that takes active power, or a stronger branch"
            return f"{self._none} was found to keep {text}."
        return f"{self._none} was found to keep {text}, together with the other limits."

    def _intact(self) -> Iterator[str]:
        hopeless = self.violations[self.violations.incurable]
        if self.collapsed and (hopeless.limit == "max_vm_pu").any():
            yield (
                "The network has no power flow as it stands, and gets one only at voltages above "
                "its limits. That points to more active power than it can carry."
            )
        for limit, rows in hopeless.groupby("limit", sort=False):
            if limit in self.search.out_of_reach:
                yield f"{self._none} reaches {limit} {rows.bound.iloc[0]:g} within the limits."
                continue
            places = (place(*row) for row in rows_of(rows, "element", "index", "bus", "to_bus"))
            yield self._broken(str(limit), f"of {listed(places, 4)}")

    def _after_outages(self) -> Iterator[str]:
        hopeless = self.unsecured[self.unsecured.incurable]
        if islanding := hopeless.name[hopeless.outcome == "blackout"].tolist():
            yield f"No bank brings back what is cut off by {listed(islanding, 5)}."
        if diverged := hopeless.name[hopeless.outcome == "diverged"].tolist():
            after = f"after {listed(diverged, 5)}"
            yield f"{self._none} was found that gives a power flow {after} and keeps the limits."
        violated = hopeless[hopeless.outcome.isin(["violated", "inherited"])]
        # Nothing was spent on a dropped outage, so its worst breach need not be the obstacle.
        by_the_way = violated.dropped & ~violated.limit.isin(["min_vm_pu", "max_vm_pu"])
        if by_the_way.any():
            yield self._broken("the voltages", f"after {listed(violated.name[by_the_way], 5)}")
        for limit, rows in violated[~by_the_way].groupby("limit", sort=False):
            places = [place(*r) for r in rows_of(rows, "element", "index", "bus")]
            where = f"of {listed(dict.fromkeys(places), 3)} after {listed(rows.name, 5)}"
            yield self._broken(str(limit), where)

    def _unfinished(self) -> str:
        if self.stopped:
            return "The search was stopped before it had a plan that keeps the limits."
        if self.search.relaxed is None:
            return "The solver did not converge, so a plan may well exist."
        count, step = self.options.count, self.options.step_mvar
        sites = f"at {counted(count, 'site')} or fewer" if count else ""
        steps = f"in steps of {step:g} Mvar" if step else ""
        if narrowed := " and ".join(filter(None, (sites, steps))):
            return f"No plan was found {narrowed}, though without that there seems to be one."
        return "The search did not find a plan that keeps the rest, though one may exist."
