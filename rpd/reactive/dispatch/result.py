"""The result of a reactive dispatch."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from rpd.core.result import Result
from rpd.errors import counted, listed
from rpd.io.tables.settings import apply_settings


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
    moves: int
    """The taps and banks that change."""

    lower_bound_mw: float | None = None
    gap_percent: float | None = None
    bound_method: str | None = None

    secure: bool | None = None
    """Whether the limits also hold after each outage that does not island, if there is any."""
    security_price_mw: float | None = None
    unsecured: list[str] = field(default_factory=list)

    controls: pd.DataFrame
    violations: pd.DataFrame
    binding: pd.DataFrame
    buses: pd.DataFrame
    runs: pd.DataFrame
    statistics: dict[str, Any]
    """Best, mean, worst and deviation of the objective over the feasible runs."""
    convergence: pd.DataFrame
    pareto: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each row's `settings` are in the order of `controls`."""
    outages: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def solved(self) -> bool:
        return self.feasible and self.secure is not False

    def apply(self, net: Any) -> Any:
        """Write the settings into `net`, in place. For a set-up, that is `load_case(...).net`."""
        apply_settings(net, self.controls)
        return net

    def summary(self) -> str:
        case = self.inputs.get("case", "the case")
        if not self.feasible:
            return (
                f"NOT FEASIBLE: no settings were found that keep {case} within its limits. The "
                f"least-violating ones break {len(self.violations)} and lose {self.loss_mw:.6g} MW."
            )
        text = f"{case} loses {self.loss_mw:.7g} MW"
        if self.base_loss_mw is not None and self.base_loss_mw > 0:
            change = 100 * (self.loss_mw / self.base_loss_mw - 1)
            text += f", {abs(change):.2f} % {'more' if change > 0 else 'less'} than before"
            if not self.base_feasible:
                text += ", when it broke its limits"
        text += ". The dispatch is feasible, as verified by pandapower."
        if self.secure is False:
            text += f" NOT SECURE against {listed(self.unsecured, 5)}."
        elif self.secure:
            kept = int((self.outages.status != "islanded").sum())
            text += f" It is secure against {kept} of {counted(len(self.outages), 'outage')}."
        return text
