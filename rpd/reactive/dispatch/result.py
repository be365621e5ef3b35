"""The result of a reactive dispatch."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.errors import counted, listed
from rpd.flow.advice import unchecked
from rpd.io.tables.settings import apply_settings
from rpd.reactive.dispatch.remedy import remedies
from rpd.reactive.frozen import apply_regulation
from rpd.reactive.slack_voltage import slack_sentence

MOVED_MW = 1e-3
"""A unit counts as moved beyond this. Less is what a solver leaves."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DispatchResult(Result):
    """Figures that start with `base_` are those of the unchanged case, if that converges."""

    kind: ClassVar[str] = "dispatch"

    loss_mw: float
    base_loss_mw: float | None
    feasible: bool
    """Whether the intact network keeps every limit."""
    base_feasible: bool
    method: str
    engine: str
    objective: str
    deviation_pu: float
    base_deviation_pu: float | None
    min_eigenvalue: float | None = None
    base_min_eigenvalue: float | None = None
    area_loss_mw: float | None = None
    base_area_loss_mw: float | None = None
    reserve_mvar: float | None = None
    base_reserve_mvar: float | None = None
    moves: int
    """The taps and banks that change."""

    cost: float | None = None
    base_cost: float | None = None
    """Per hour, where active power is a control and the units have costs."""
    moved_mw: float | None = None
    """Where active power is a control: the sum of all units' moves, up or down, the slack's too."""
    units: pd.DataFrame = field(default_factory=pd.DataFrame)

    lower_bound: float | None = None
    """On `cost` or `moved_mw`, whichever is the objective."""
    lower_bound_mw: float | None = None
    gap_percent: float | None = None
    bound_method: str | None = None

    secure: bool | None = None
    """Whether the limits also hold after each outage that does not island, if there is any."""
    security_price_mw: float | None = None
    security_price: float | None = None
    """The extra `cost` or `moved_mw`, whichever is the objective."""
    unsecured: list[str] = field(default_factory=list)
    violated_outages: int | None = None
    base_violated_outages: int | None = None
    """With `screen` or `secure`: those that break a voltage limit or a rating, or diverge."""
    less_secure: bool = False
    """Whether `secure` ended with more violated outages than the present settings have."""
    search_failed: bool = False
    """Whether Ipopt did not converge, so that an infeasible result proves nothing."""

    controls: pd.DataFrame
    violations: pd.DataFrame
    """`inherited` marks an overload that the present settings have too, and that has not grown."""
    base_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    binding: pd.DataFrame
    """`price` is the objective that one more pu, Mvar or percent of room would save."""
    buses: pd.DataFrame
    runs: pd.DataFrame
    statistics: dict[str, Any]
    """Best, mean, worst and deviation of the objective over the feasible runs."""
    convergence: pd.DataFrame
    pareto: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each row's `settings` are in the order of `controls`."""
    outages: pd.DataFrame = field(default_factory=pd.DataFrame)
    frozen: pd.DataFrame = field(default_factory=pd.DataFrame)
    """What regulation makes of the settings: terminal voltages, and shares of the slack."""

    @property
    def solved(self) -> bool:
        return self.feasible and self.secure is not False

    def apply(self, net: Any) -> Any:
        """Write the settings into `net`, in place. For a set-up, that is `load_case(...).net`."""
        apply_settings(net, self.controls)
        apply_regulation(net, self.frozen, self.inputs.get("slack"))
        return net

    def verdict(self) -> Verdict:
        broken = Breaches(self.violations, self.network)
        if not broken and self.secure is False:
            after = self.outages[self.outages.status == "violated"]
            after = after.drop(columns=["from_bus", "to_bus"])  # they are the outage's
            broken = Breaches(after, self.network, ("after", "name"))
        advice = []
        if not self.solved and self.stop_reason:
            advice = ["The search was cut short: let it finish before changing the network."]
        elif not self.solved and not self.search_failed:
            advice = remedies(self.inputs, self.violations, self.outages)
        elif self.violated_outages is None and self.secure is None and self.solved:
            advice = ["Outages are not checked: `--screen` counts those that break a limit."]
        elif self.violated_outages and self.secure is None:
            advice = ["`--secure` looks for a dispatch that keeps the limits after outages too."]
        return Verdict(
            holds=self.solved and not self.less_secure,
            headline=self._headline(),
            worst=broken.worst(),
            answer=sentences(
                *self._answer(), unchecked(self), slack_sentence(self.controls, "after")
            ),
            before=before_text(self),
            advice=sentences(*advice),
            buses=broken.buses(),
        )

    def _headline(self) -> str:
        texts = []
        if self.less_secure:
            texts.append(f"LESS SECURE than the present settings: {self._outage_counts()}.")
        if not self.feasible:
            texts.append(self._not_feasible())
        if self.secure is False:
            against = f" against {listed(self.unsecured, 5)}" if self.unsecured else ""
            if against or self.feasible:
                texts.append(f"NOT SECURE{against}.")
        if self.feasible:
            where = "in the intact network" if texts else "after the dispatch"
            texts.append(f"All limits hold {where}, as verified by pandapower.")
        if self.secure:
            kept, total = int((self.outages.status != "islanded").sum()), len(self.outages)
            texts.append(f"It is secure against {kept} of {counted(total, 'outage')}.")
        return sentences(*texts)

    def _not_feasible(self) -> str:
        case, count = short_name(self.inputs), len(self.violations)
        if self.search_failed:
            return (
                f"THE SEARCH FAILED: Ipopt did not converge on {case}, so feasible settings may "
                "well exist."
            )
        if self._inherits_all():
            return (
                f"NOT FEASIBLE: the dispatch inherits {counted(count, 'overload')} from the "
                "present settings, none of them grown. All other limits hold."
            )
        return f"NOT FEASIBLE: no settings were found that keep {case} within its limits."

    def _inherits_all(self) -> bool:
        return self.violations.empty or bool(self.violations.get("inherited", pd.Series([0])).all())

    def _answer(self) -> list[str]:
        case = short_name(self.inputs)
        loss = f"{case} loses {self.loss_mw:.7g} MW"
        if self.base_loss_mw is not None and self.base_loss_mw > 0:
            change = 100 * (self.loss_mw / self.base_loss_mw - 1)
            loss += f", {abs(change):.2f} % {'more' if change > 0 else 'less'} than before"
        if self.feasible:
            texts = [f"{self._active_text(case) or loss}."]
        elif self._inherits_all() and not self.search_failed:
            texts = [f"{loss}."]
        else:
            least = self.inputs.get("overloads", "least") == "least" and self.stop_reason is None
            which = "least-violating" if least and not self.search_failed else "best"
            left = Breaches(self.violations).counts() or "no limit broken"
            texts = [f"The {which} settings found {self._spend()}, with {left}."]
        for name, unit, before, after in (
            ("loss of the chosen areas", "MW", self.base_area_loss_mw, self.area_loss_mw),
            ("generators' reserve", "Mvar", self.base_reserve_mvar, self.reserve_mvar),
        ):
            if after is not None:
                was = "" if before is None else f", against {before:.6g} before"
                texts.append(f"The {name} is {after:.6g} {unit}{was}.")
        if self.violated_outages is not None and not (self.secure or self.less_secure):
            texts.append(f"{self._outage_counts()}.")
        return texts

    def _active_text(self, case: str) -> str | None:
        if self.objective == "redispatch":
            if not self.moved_mw or self.moved_mw < MOVED_MW:
                same = self.base_feasible and not self.moves
                return f"{case} needs no redispatch" + ("" if same else ", only other settings")
            moved = counted(int((self.units.moved_mw.abs() > MOVED_MW).sum()), "unit")
            return f"{case} needs {self.moved_mw:.6g} MW moved, up and down, at {moved}"
        if self.objective != "cost" or self.cost is None:
            return None
        text = f"{case} costs {self.cost:.8g} per hour"
        if self.base_cost is not None and self.base_cost > 0:
            change = 100 * (self.cost / self.base_cost - 1)
            text += f", {abs(change):.2f} % {'more' if change > 0 else 'less'} than before"
        return text

    def _spend(self) -> str:
        if self.objective == "cost":
            return f"cost {self.cost:.8g} per hour"
        if self.objective == "redispatch":
            return f"move {self.moved_mw:.6g} MW"
        return f"lose {self.loss_mw:.6g} MW"

    def _outage_counts(self) -> str:
        outages = counted(self.violated_outages or 0, "outage")
        text = f"{outages} would break a voltage limit or a rating"
        if self.base_violated_outages is None:
            return text
        return f"{text}, against {self.base_violated_outages:,} before"


def before_text(result: Any) -> str:
    """How the limits stood with the present settings, for a dispatch or a plan of support."""
    if result.base_loss_mw is None:
        return "Before, the network had no power flow."
    if not result.base_feasible and result.base_violations.empty:  # stored without them
        return "Before, it broke its limits."
    return Breaches(result.base_violations, result.network).before()
