"""The result of a study of hosting capacity."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches, by_kind
from rpd.dg.capacity_table import NUDGE_PU
from rpd.errors import counted
from rpd.io.tables.profiles import LOAD_CASES

_OUTLIER = 10  # times the median capacity


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HostingResult(Result):
    kind: ClassVar[str] = "dg_hosting"

    buses: pd.DataFrame
    """Each bus's capacity on its own, what limits it, and the `element` and `index` that do."""
    feasible: bool
    """Whether the case meets its voltage limits and ratings without DG."""
    violations: pd.DataFrame
    """The limits that the case violates without DG."""
    steps: int | None = None
    """How many steps of profiles the capacities hold at."""
    total_mw: float | None = None
    """The sum of the capacities, if the units are there together."""

    def verdict(self) -> Verdict:
        names, broken = Names(self.network), self._breaches()
        p = self.buses.set_index("bus").p_mw
        p = p[np.isfinite(p)]
        answer = "no limit of the network applies at these buses"
        if self.total_mw is not None and np.isfinite(self.total_mw):
            answer = f"{counted(len(p), 'unit')} together can have {self.total_mw:.5g} MW"
        elif len(p) == 1:
            answer = f"{names.bus(p.index[0])} can take {p.iloc[0]:.5g} MW"
        elif len(p) and not p.any():
            answer = "no bus can take any power within the limits"
        elif len(p):
            answer = f"one bus at a time can take from {p.min():.5g} MW at {names.bus(p.idxmin())}"
            if _has_outliers(p):
                answer += f", with a median of {p.median():.5g} MW"
            else:
                answer += f" to {p.max():.5g} MW at {names.bus(p.idxmax())}"
        pointed_out = [p.idxmin(), p.idxmax()] if p.any() else []
        if _has_outliers(p):
            del pointed_out[1]
        headline = f"{short_name(self.inputs)}: {answer}{self._conditions()}."
        if broken:
            headline = f"LIMITS VIOLATED without new DG: {broken.counts()}. {headline}"
        zeroed = self.operating_point.warning() if self.operating_point else ""
        return Verdict(
            holds=False if broken else None,
            headline=headline,
            worst=broken.worst(),
            answer=sentences(self._setter(names), self._tolerant(), self._curtailed(), zeroed),
            before=""
            if broken or "existing" in self.inputs.get("ignore", ())
            else broken.before("Without the new DG"),
            advice="`--ignore existing` drops the limits that are broken already."
            if self.buses.limited_by.str.startswith("existing").any()
            else "",
            buses=(*broken.buses(), *map(int, pointed_out)),
        )

    def _breaches(self) -> Breaches:
        """The violations without DG. A limit counts once, however many outages break it."""
        worst = by_kind(self.violations)
        if "outage" in worst:
            worst = worst.drop_duplicates(["limit", "element", "index"])
        return Breaches(worst, self.network, ("at", "time"), ("after", "outage"))

    def _conditions(self) -> str:
        texts = []
        if self.steps is not None:
            noun = "load cases" if self.inputs.get("profiles") == LOAD_CASES else "steps"
            texts.append(f"at all {self.steps:,} {noun}" if self.steps > 1 else "at that step")
        texts += ["after each outage"] if "outage" in self.buses else []
        return f", {' and '.join(texts)}" if texts else ""

    def _setter(self, names: Names) -> str:
        """What sets the smallest capacity above none, if it has a step or an outage to tell."""
        rows = self.buses[(self.buses.p_mw > 0) & self.buses.element.notna()]
        told = {"time", "outage"}.intersection(rows) or self.total_mw is not None
        if rows.empty or not told:
            return ""
        row = rows.loc[rows.p_mw.idxmin()].to_dict()
        what = f"The {row['p_mw']:.5g} MW of bus {row['bus']} are"
        what = what if self.total_mw is None and len(self.buses) > 1 else "The capacity is"
        when = [
            f"{word} {row[key]}"
            for word, key in (("at", "time"), ("after", "outage"))
            if row.get(key)
        ]
        place = names.element({"element": row["element"], "index": row["index"]})
        return ", ".join([f"{what} set by {row['limited_by']} at {place}", *when]) + "."

    def _tolerant(self) -> str:
        if not (size := self._sizes("tolerant_p_mw")):
            return ""
        count = f"{self.buses.tolerant_p_mw.notna().sum()} of the buses"
        return (
            f"Limits that are broken already hold back {count}; if those may pass their present "
            f"worst by {100 * NUDGE_PU:g} %: {size}."
        )

    def _curtailed(self) -> str:
        if not (size := self._sizes("curtailed_p_mw")):
            return ""
        return f"If {self.inputs['curtail_percent']:g} % of the energy may be curtailed: {size}."

    def _sizes(self, column: str) -> str:
        if column not in self.buses or (p := self.buses[column].dropna()).empty:
            return ""
        if self.total_mw is not None or len(p) == 1:
            return f"{p.sum():.5g} MW"
        if _has_outliers(p):
            return f"from {p.min():.5g} MW, with a median of {p.median():.5g} MW"
        return f"{p.min():.5g} to {p.max():.5g} MW"


def _has_outliers(sizes: pd.Series) -> bool:
    """Whether the largest size misleads, as that of an unrated bus beside the slack does."""
    return bool(sizes.max() > _OUTLIER * sizes[sizes > 0].quantile(0.5, interpolation="lower"))
