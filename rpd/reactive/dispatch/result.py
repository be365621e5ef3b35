"""The result of a reactive dispatch."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.errors import counted, listed
from rpd.flow.advice import unchecked
from rpd.io.tables.settings import apply_settings
from rpd.reactive.changes import harm_sentence, moves_sentences
from rpd.reactive.dispatch.options import ACTIVE_OBJECTIVES
from rpd.reactive.dispatch.remedy import remedies
from rpd.reactive.frozen import apply_regulation
from rpd.reactive.start import ControlResult
from rpd.security.findings import breaches_after, secure_sentences

MOVED_MW = 1e-3
"""A unit counts as moved beyond this. Less is what a solver leaves."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DispatchResult(ControlResult):
    """Figures that start with `base_` are those of the case as operated, if that converges.

    There, generators stop at their reactive limits, unless those are ignored. Only `base_loss_mw`
    is without them.
    """

    kind: ClassVar[str] = "dispatch"

    loss_mw: float
    base_loss_mw: float | None
    """The present loss, if every generator holds its voltage whatever Mvar that takes."""
    operated_loss_mw: float | None = None
    """The present loss as operated. The saving is measured from this."""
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
    """The cost per hour, where active power is a control and the units have costs."""
    moved_mw: float | None = None
    """Where active power is a control: the sum of all units' moves, up or down, the slack's too."""
    units: pd.DataFrame = field(default_factory=pd.DataFrame)

    lower_bound: float | None = None
    """A bound on `cost` or `moved_mw`, whichever is the objective."""
    lower_bound_mw: float | None = None
    gap_percent: float | None = None
    bound_method: str | None = None

    secure: bool | None = None
    """Whether the limits also hold in what each outage leaves, if any leaves something."""
    security_price_mw: float | None = None
    security_price: float | None = None
    """The extra `cost` or `moved_mw`, whichever is the objective."""
    unsecured: list[str] = field(default_factory=list)
    violated_outages: int | None = None
    base_violated_outages: int | None = None
    """With `screen` or `secure`, the outages whose status in `rpd contingency` is violated or
    diverged. That leaves out those that island, and takes in those that only inherit."""
    failing_outages: int | None = None
    base_failing_outages: int | None = None
    """The outages that add a violation of a voltage limit or rating, or have no solution."""
    harmed_outages: int | None = None
    """The outages that break such a limit, or have no solution, only with the new settings."""
    less_secure: bool = False
    """Whether `secure` ended with more failing outages than the present settings have."""
    search_failed: bool = False
    """Whether the solver did not converge, so that an infeasible result proves nothing."""

    controls: pd.DataFrame
    violations: pd.DataFrame
    """`inherited` marks a violation that the present settings have too, and that has not grown."""
    base_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    binding: pd.DataFrame
    """`price` is the objective saved if the limit were one pu, Mvar or percent wider."""
    buses: pd.DataFrame
    runs: pd.DataFrame
    statistics: dict[str, Any]
    """Best, mean, worst and deviation of the objective over the feasible runs."""
    convergence: pd.DataFrame
    pareto: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each row's `settings` are in the order of `controls`."""
    outages: pd.DataFrame = field(default_factory=pd.DataFrame)
    outage_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each limit that is not secured, after its worst outage."""
    frozen: pd.DataFrame = field(default_factory=pd.DataFrame)
    """What regulation makes of the settings: terminal voltages, and shares of the slack."""

    @property
    def solved(self) -> bool:
        return self.feasible and self.secure is not False

    def apply(self, net: Any) -> Any:
        """Write the settings into `net`, in place. For a set-up, that is `load_case(...).net`."""
        apply_settings(net, self)
        apply_regulation(net, self.frozen, self.inputs.get("slack"))
        return net

    def verdict(self) -> Verdict:
        broken, after = Breaches(self.violations, self.network), breaches_after(self)
        advice = []
        if not self.solved and self.stop_reason:
            advice = ["The search was cut short: let it finish before changing the network."]
        elif not self.solved and not self.search_failed:
            advice = remedies(self.inputs, self.network, self.violations, self.outages)
        elif self.violated_outages is None and self.secure is None and self.solved:
            advice = ["Outages are not checked: `--screen` counts those that break a limit."]
        elif (self.violated_outages or self.failing_outages) and self.secure is None:
            advice = ["`--secure` looks for a dispatch that keeps the limits after outages too."]
        return Verdict(
            holds=self.solved and not self.less_secure,
            headline=self._headline(),
            worst=sentences(broken.worst(), after.worst()),
            answer=sentences(
                *self._answer(), unchecked(self), moves_sentences(self.controls, self.network)
            ),
            before=before_text(self),
            advice=sentences(*advice),
            buses=(*broken.buses(), *after.buses()),
        )

    def _headline(self) -> str:
        texts = []
        if self.less_secure:
            texts.append(f"LESS SECURE than the present settings: {self._outage_counts()}.")
        if not self.feasible:
            texts += [self._not_feasible(), harm_text(self)]
        if self.secure is False:
            against = f" against {listed(self.unsecured, 5)}" if self.unsecured else ""
            if against or self.feasible:
                texts.append(f"NOT SECURE{against}.")
        if self.feasible:
            where = "in the intact network" if texts else "after the dispatch"
            texts.append(f"All limits hold {where}, as verified by pandapower.")
        if self.secure:
            texts.append(secure_sentences(self.outages))
        return sentences(*texts)

    def _not_feasible(self) -> str:
        case, left = short_name(self.inputs), Breaches(self.violations).counts()
        if self.search_failed:
            return (
                f"THE SEARCH FAILED: the solver did not converge on {case}, so feasible settings "
                "may well exist."
            )
        if self._inherits_all():
            return (
                f"NOT FEASIBLE: the dispatch inherits {left} from the present "
                "settings, none of them grown. All other limits hold."
            )
        return f"NOT FEASIBLE: no settings were found that keep {case} within its limits."

    def _inherits_all(self) -> bool:
        return self.violations.empty or bool(self.violations.get("inherited", pd.Series([0])).all())

    def _answer(self) -> list[str]:
        case, before = short_name(self.inputs), loss_before(self)
        loss = f"loses {self.loss_mw:.7g} MW{_change(before, self.loss_mw)}"
        objective = self._objective_text()
        if self.feasible or (self._inherits_all() and not self.search_failed):
            texts = [f"{case} {objective or loss}."]
            if objective and self.objective not in ACTIVE_OBJECTIVES:
                texts.append(f"It {loss}." if self.area_loss_mw is None else f"In all it {loss}.")
        else:
            least = self.inputs.get("overloads", "least") == "least" and self.stop_reason is None
            which = "least-violating" if least and not self.search_failed else "best"
            left = Breaches(self.violations).counts() or "no limit broken"
            texts = [f"With the {which} settings found it {objective or loss}, with {left}."]
        if self.violated_outages is not None and not (self.secure or self.less_secure):
            texts.append(f"{self._outage_counts()}.")
        if self.harmed_outages:
            texts.append(
                f"After {counted(self.harmed_outages, 'outage')}, a limit breaks that holds with "
                "the present settings."
            )
        return texts

    def _objective_text(self) -> str | None:
        """What the network does or has after the dispatch, if the objective is not its loss."""
        if self.objective == "redispatch" and not self.solved:
            return f"has {self.moved_mw or 0:z.6g} MW moved, which does not clear its limits"
        if self.objective == "redispatch":
            if not self.moved_mw or self.moved_mw < MOVED_MW:
                same = self.base_feasible and not self.moves
                return "needs no redispatch" + ("" if same else ", only other settings")
            moved = counted(int((self.units.moved_mw.abs() > MOVED_MW).sum()), "unit")
            return f"needs {self.moved_mw:.6g} MW moved, up and down, at {moved}"
        if self.objective == "cost" and self.cost is not None:
            return f"costs {self.cost:.8g} per hour{_change(self.base_cost, self.cost)}"
        if self.area_loss_mw is not None:
            change = _change(self.base_area_loss_mw, self.area_loss_mw)
            return f"brings the loss of the chosen areas to {self.area_loss_mw:.6g} MW{change}"
        deviation = "a voltage deviation", " pu", self.base_deviation_pu, self.deviation_pu
        name, unit, before, after = {
            "deviation": deviation,
            "weighted": deviation,
            "stability": (
                "a critical eigenvalue",
                "",
                self.base_min_eigenvalue,
                self.min_eigenvalue,
            ),
            "reserve": ("a reserve", " Mvar", self.base_reserve_mvar, self.reserve_mvar),
        }.get(self.objective, ("", "", None, None))
        if after is None:
            return None
        was = "" if before is None else f", against {before:.6g} before"
        return f"has {name} of {after:.6g}{unit}{was}"

    def _outage_counts(self) -> str:
        after, before = self.failing_outages, self.base_failing_outages
        what = "add a violation or have no solution"
        if after is None:  # stored without those counts
            after, before = self.violated_outages or 0, self.base_violated_outages
            what = "break a voltage limit or a rating"
        text = f"{counted(after, 'outage')} would {what}"
        return text if before is None else f"{text}, against {before:,} before"


def _change(before: float | None, after: float) -> str:
    if before is None or before <= 0:
        return ""
    if abs(percent := 100 * (after / before - 1)) < 0.005:
        return ", as before"
    return f", {abs(percent):.2f} % {'more' if percent > 0 else 'less'} than before"


def loss_before(result: Any) -> float | None:
    """The loss from which a dispatch or a plan of support starts."""
    return result.base_loss_mw if result.operated_loss_mw is None else result.operated_loss_mw


def harm_text(result: Any) -> str:
    """The harm that a dispatch or a plan of support does, if it does any and that is known."""
    if result.base_violations.empty and not result.base_feasible:
        return ""
    return harm_sentence(result.violations, result.base_violations)


def before_text(result: Any) -> str:
    """How the limits stood with the present settings, for a dispatch or a plan of support."""
    if loss_before(result) is None:
        return "Before, the network had no power flow."
    if not result.base_feasible and result.base_violations.empty:  # stored without them
        return "Before, it broke its limits."
    return Breaches(result.base_violations, result.network).before()
