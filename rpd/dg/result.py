"""The result of siting."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from rpd.core.formatting import amount
from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.errors import listed
from rpd.flow.advice import unchecked
from rpd.grid.elements import Net
from rpd.grid.units import add_units
from rpd.io.tables.units import units_of_rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SitingResult(Result):
    kind: ClassVar[str] = "dg_site"

    units: pd.DataFrame
    loss_mw: float
    base_loss_mw: float
    deviation_percent: float
    base_deviation_percent: float
    min_eigenvalue: float | None
    base_min_eigenvalue: float | None
    """The critical eigenvalues, which only the stability objective works out."""
    feasible: bool
    """Whether every voltage limit and rating holds."""
    violations: pd.DataFrame
    """`inherited` marks those that the case has without DG, and that the units need not cure."""
    base_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    placements: pd.DataFrame
    """The answer and its runners-up. `without` lists the answer's buses that each avoids."""
    steps: pd.DataFrame
    """The greedy method's ranking of all free buses at each of its steps."""
    runs: pd.DataFrame
    buses: pd.DataFrame
    energy_loss_mwh: float | None = None
    base_energy_loss_mwh: float | None = None
    time: str | None = None
    """The step whose voltages are shown, in a study over profiles. Losses in MW are then means."""
    worst: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The worst steps with the units, as pandapower solves them."""

    @property
    def solved(self) -> bool:
        """The greedy method does not look at limits, so it has always done what was asked."""
        return self.inputs["method"] == "greedy" or bool(self.violations.inherited.all())

    def verdict(self) -> Verdict:
        names = Names(self.network)
        units = _units_text(self.units, names)
        change = f"Loss goes from {self.base_loss_mw:.6g} to {self.loss_mw:.6g} MW"
        if self.energy_loss_mwh is not None and self.base_energy_loss_mwh is not None:
            energies = f"{amount(self.base_energy_loss_mwh)} to {amount(self.energy_loss_mwh)}"
            change = f"Energy loss goes from {energies} MWh"
        elif self.time is not None:
            change = f"Mean l{change[1:]}"
        when = None if self.time is None else ("at", "time")
        if self.inputs["objective"] == "deviation":
            before, after = self.base_deviation_percent, self.deviation_percent
            change += f", and voltage deviation from {before:.4f} to {after:.4f} %"
        if self.min_eigenvalue is not None:
            change += (
                f", and the critical eigenvalue from {self.base_min_eigenvalue:.4g} "
                f"to {self.min_eigenvalue:.4g}"
            )
        new = Breaches(self.violations[~self.violations.inherited.astype(bool)], self.network, when)
        broken, advice = new or Breaches(self.violations, self.network, when), ""
        if self.feasible and self.time is not None:
            headline = "All limits hold with the units at every step; pandapower solved the worst."
        elif self.feasible:
            headline = "All limits hold with the units, as verified by pandapower."
        elif new:
            headline = f"NOT FEASIBLE: {new.counts()}."
            advice = "Allow more units, other sizes or `--power-factor optimal`."
            if self.inputs["method"] == "greedy":
                advice = "The greedy method does not look at limits: choose another `--method`."
        else:
            headline = f"LIMITS VIOLATED without DG too, and no worse: {broken.counts()}."
            advice = "`--ignore existing` drops those limits, if they hold the units back."
        earlier = Breaches(self.base_violations, self.network, when).before("Without the units")
        zeroed = self.operating_point.warning() if self.operating_point else ""
        return Verdict(
            holds=self.feasible,
            headline=headline,
            worst=broken.worst(),
            answer=sentences(
                f"{short_name(self.inputs)}: {units}. {change}.", unchecked(self), zeroed
            ),
            before=earlier if "limit" in self.base_violations else "",
            advice=advice,
            buses=(*broken.buses(), *map(int, _sized(self.units).bus[:5])),
        )

    def apply(self, net: Net) -> Net:
        """Add the units to `net`, in place, and return it."""
        add_units(net, units_of_rows(self.units.to_dict("records")))
        return net


def _sized(units: pd.DataFrame) -> pd.DataFrame:
    return units[(units.p_mw != 0) | (units.q_mvar != 0)]


def _units_text(units: pd.DataFrame, names: Names) -> str:
    sized = _sized(units)
    if sized.empty:
        return "no unit was found that does any good"
    text = listed((_described(unit, names) for unit in sized.to_dict("records")), 5)
    return text if len(sized) == len(units) else f"{text}; no use was found for more units"


def _described(unit: dict[str, Any], names: Names) -> str:
    powers = {"MW": unit["p_mw"], "Mvar": unit["q_mvar"]}
    shown = [f"{power:.5g} {name}" for name, power in powers.items() if power]
    return f"{' and '.join(shown)} at {names.bus(unit['bus'])}"
