"""The result of a time series."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from rpd.core.commands import command
from rpd.core.formatting import amount
from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.errors import counted, listed


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TimeSeriesResult(Result):
    """A time series. Its `net` is the worst of the steps that pandapower has solved."""

    kind: ClassVar[str] = "timeseries"

    energy_loss_mwh: float
    """NaN if a step has no solution, and for load cases."""
    step_hours: float | None
    """None for load cases. Where a table counts hours, each of these counts as one."""
    feasible: bool
    """Whether every step has a solution within all limits."""
    violated_steps: int
    diverged_steps: int
    withheld_mwh: float
    """The energy that volt-watt curves hold back."""
    steps: pd.DataFrame
    violations: pd.DataFrame
    """Each limit that is ever violated: for how many `hours`, and its worst `value` and `time`."""
    worst: pd.DataFrame
    """The worst steps, with pandapower's figures."""
    buses: pd.DataFrame
    branches: pd.DataFrame
    """The branches that have a rating, at their highest loading."""
    regulators: pd.DataFrame
    moves: pd.DataFrame
    has_resting_taps: bool
    """Whether a bus leaves a band that its transformer was not asked to keep."""

    @property
    def solved(self) -> bool:
        return not self.diverged_steps

    def verdict(self) -> Verdict:
        broken = Breaches(self.violations, self.network, ("at", "time"))
        of_all = f"{len(self.steps):,} {'load cases' if self.step_hours is None else 'steps'}"
        if len(self.steps) == 1:
            of_all = of_all.removesuffix("s")
        headline = "" if broken else f"All limits hold at the {of_all}."
        if broken:
            hours = "" if self.step_hours is None else f" ({self._hours(self.violated_steps)})"
            headline = (
                f"LIMITS VIOLATED at {self.violated_steps:,} of {of_all}{hours}: {broken.counts()}."
            )
        if self.diverged_steps:
            first = listed(self.steps.time[self.steps.loss_mw.isna()].head(4), 3)
            unsolved = f"NO SOLUTION at {self.diverged_steps:,} of {of_all}: {first}."
            headline = sentences(unsolved, headline if broken else "Limits hold at the others.")
        zeroed = self.operating_point.warning() if self.operating_point else ""
        return Verdict(
            holds=self.feasible,
            headline=headline,
            worst=broken.worst(),
            answer=sentences(self._energy(), self._regulation(), zeroed),
            advice=self._advice(),
            buses=broken.buses(),
        )

    def _hours(self, steps: int) -> str:
        return f"{amount(steps * (self.step_hours or 1))} h"

    def _energy(self) -> str:
        case, loss = short_name(self.inputs), self.steps.loss_mw
        if self.step_hours is None:
            return f"{case} loses from {loss.min():.6g} to {loss.max():.6g} MW."
        solved = "that have a solution" if self.diverged_steps else ""
        span = sentences(self._hours(int(loss.notna().sum())), solved)
        return f"{case} loses {amount(loss.sum() * self.step_hours)} MWh in {span}."

    def _regulation(self) -> str:
        texts = []
        if len(self.regulators):
            made = counted(int(self.regulators.operations.sum()), "operation")
            texts.append(f"Taps and shunts that regulate make {made}.")
        if self.withheld_mwh > 1e-9 and self.step_hours is not None:
            texts.append(f"Volt-watt curves hold back {amount(self.withheld_mwh)} MWh.")
        return sentences(*texts)

    def _advice(self) -> str:
        if self.diverged_steps:
            return "Check the profiles at those steps: the network may be unable to carry them."
        limits, tries = set(self.violations["limit"]), []
        if limits & {"min_vm_pu", "max_vm_pu"}:
            if self.has_resting_taps:
                tries.append("`--regulate taps` lets transformers keep their bands")
            if self.steps.dg_mw.any() and not self.inputs.get("volt_var"):
                tries.append("`--volt-var ieee1547` lets inverters support the voltage")
        if limits & {"min_q_mvar", "max_q_mvar"} and not self.inputs.get("q_limits"):
            tries.append("`--q-limits` holds generators at their reactive limits")
        if limits and not tries:
            schedule = command("schedule", self.inputs)
            tries.append(f"{schedule} finds the best settings; `--period` keeps it to a day")
        return f"{'; '.join(tries)}." if tries else ""

    def positions(self) -> pd.DataFrame:
        """The position of each regulating tap and shunt, at every step."""
        columns = {}
        for element, index, first in self.regulators[["element", "index", "first"]].to_numpy():
            own = self.moves[(self.moves.element == element) & (self.moves["index"] == index)]
            taken = np.append(first, own.after.to_numpy(float))
            passed = np.searchsorted(own.step.to_numpy(), self.steps.index, side="right")
            columns[f"{element} {index}"] = taken[passed]
        return pd.DataFrame(columns, index=pd.Index(self.steps.time))
