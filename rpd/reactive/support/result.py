"""The result of planning reactive support."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from rpd.core.labels import Names
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.errors import counted, listed
from rpd.flow.advice import unchecked
from rpd.grid.elements import rows_of
from rpd.io.tables.settings import apply_settings
from rpd.reactive.changes import moves_sentences
from rpd.reactive.dispatch.result import before_text, harm_text
from rpd.reactive.frozen import apply_regulation
from rpd.reactive.start import ControlResult
from rpd.security.findings import breaches_after, secure_sentences


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SupportResult(ControlResult):
    """Figures that start with `base_` and `operated_` are those before, as for a dispatch."""

    kind: ClassVar[str] = "support"

    total_mvar: float | None
    """The sum of capacitors and reactors alike. None if no plan has a power flow."""
    cost: float | None
    feasible: bool
    """Whether all that was asked for holds: limits, stability, and security."""
    base_feasible: bool
    """Whether the intact network keeps its limits and stability targets as it is set."""
    obstacles: list[str]
    """Why the plan is not feasible."""
    keeps_the_rest: bool
    """Whether it keeps everything that was not given up as beyond any banks."""
    banks: pd.DataFrame
    """`mvar` is at 1 pu, and negative for a reactor. Without it, `limit` breaks `at` a place."""
    lower_bound_mvar: float | None = None
    bound_method: str | None = None

    loss_mw: float | None
    base_loss_mw: float | None
    operated_loss_mw: float | None = None
    min_eigenvalue: float | None = None
    base_min_eigenvalue: float | None = None
    max_load_factor: float | None = None
    base_max_load_factor: float | None = None
    secure: bool | None = None
    unsecured: list[str] = field(default_factory=list)

    controls: pd.DataFrame
    violations: pd.DataFrame
    """`incurable` marks the limits that no banks could keep."""
    base_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    binding: pd.DataFrame
    buses: pd.DataFrame
    outages: pd.DataFrame = field(default_factory=pd.DataFrame)
    outage_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each limit that is not secured, after its worst outage."""
    frozen: pd.DataFrame = field(default_factory=pd.DataFrame)
    """What regulation makes of the settings: terminal voltages, and shares of the slack."""

    @property
    def solved(self) -> bool:
        return self.feasible

    def apply(self, net: Any) -> Any:
        """Set the controls of `net` and add the banks, in place."""
        apply_settings(net, self)
        apply_regulation(net, self.frozen, self.inputs.get("slack"))
        return net

    def verdict(self) -> Verdict:
        broken = Breaches(self.violations, self.network)
        headline = self._headline(broken)
        if not broken and self.unsecured:
            broken = breaches_after(self)
        return Verdict(
            holds=self.feasible,
            headline=headline,
            worst=broken.worst(),
            answer=sentences(
                self._answer(), unchecked(self), moves_sentences(self.controls, self.network)
            ),
            before=self._before(),
            advice=sentences(*self.obstacles),
            buses=(*broken.buses(), *map(int, self.banks.get("bus", [])[:5])),
        )

    def _headline(self, broken: Breaches) -> str:
        if not self.feasible:
            against = f"not secure against {listed(self.unsecured, 5)}" if self.unsecured else ""
            why = "; ".join(filter(None, (broken.counts() if broken else "", against)))
            return sentences(f"NOT FEASIBLE: {why}." if why else "NOT FEASIBLE.", harm_text(self))
        holds = "All limits hold with the plan, as verified by pandapower."
        return sentences(holds, secure_sentences(self.outages)) if self.secure else holds

    def _before(self) -> str:
        if self.base_feasible and self.secure is not None:
            return "Before, all limits held in the intact network."
        return before_text(self)

    def _answer(self) -> str:
        case = short_name(self.inputs)
        if self.feasible and self.banks.empty:
            moved = (self.controls.before != self.controls.after).any()
            why = "new settings of its controls are enough" if moved else "it is fine as it is"
            return f"{case} needs no new bank: {why}."
        if self.feasible:
            return f"{case} needs {self._plan()}."
        if self.total_mvar is None:
            return ""
        cured = self.keeps_the_rest and self.stop_reason is None
        rest = "The other limits need" if cured else "The nearest plan has"
        return f"{rest} {'no new bank' if self.banks.empty else self._plan()}."

    def _plan(self) -> str:
        names = Names(self.network)
        banks = [
            f"{abs(mvar):.5g}{' as a reactor' if mvar < 0 else ''} at {names.bus(bus)}"
            for bus, mvar in rows_of(self.banks, "bus", "mvar")
        ]
        sites = counted(len(banks), "site")
        return f"{self.total_mvar:.6g} Mvar at {sites}: {listed(banks, 5)}"
