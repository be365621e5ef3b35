"""The result of siting, with every figure taken from pandapower's own solution."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.formatting import amount
from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.dg.baseline import Baseline, deviation_percent
from rpd.dg.greedy import as_points
from rpd.errors import NoSolutionError, listed
from rpd.flow.advice import unchecked
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.flow.points import Points
from rpd.flow.states import solved_sketch
from rpd.flow.study import bus_table, solution_notes, solve_present
from rpd.grid.elements import Net
from rpd.grid.units import DG, add_units
from rpd.io.tables.units import units_of_rows, units_table
from rpd.parallel import Pool
from rpd.stability.eigen import critical_eigenvalues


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
    """Only for the stability objective."""
    feasible: bool
    """Whether every voltage limit and rating holds."""
    violations: pd.DataFrame
    """`inherited` marks those that the case has without DG, and that the units need not cure."""
    base_violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    placements: pd.DataFrame
    """The answer and its runners-up. `without` lists the answer's buses that each avoids."""
    steps: pd.DataFrame
    """For the greedy method, all free buses ranked at each step."""
    runs: pd.DataFrame
    buses: pd.DataFrame
    energy_loss_mwh: float | None = None
    base_energy_loss_mwh: float | None = None
    time: str | None = None
    """Over profiles, the losses in MW are means, and voltages are those of this step."""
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


def verified_siting(
    baseline: Baseline,
    placements: Sequence[Sequence[DG]],
    allowed: Floats,
    *,
    inputs: dict[str, Any],
    notes: Sequence[str],
    steps: pd.DataFrame,
    runs: pd.DataFrame,
    jobs: int | None = None,
) -> SitingResult:
    """Solve the first placement and its runners-up with pandapower.

    `allowed` is how far each limit may stay violated without counting against the units.
    """
    evaluator, model, units = baseline.evaluator, baseline.model, placements[0]
    base_net, base = solve_present(evaluator, q_limits=baseline.q_limits)
    stability = inputs["objective"] == "stability"
    net, flows = _solved(baseline, units)
    if not flows.converged[0]:
        raise NoSolutionError(
            f"{evaluator.case.name}: pandapower does not converge with the units found. "
            "Allow smaller units."
        )

    def runner_up(placement: Sequence[DG]) -> dict[str, Any]:
        solution = evaluator.reference.solve(
            _points(baseline, placement), q_limits=baseline.q_limits
        )
        return _row(baseline, placement, solution, units, stability)

    rows = [_row(baseline, units, flows, units, stability)]
    rows += Pool(jobs).map(runner_up, placements[1:], stage="Verifying")
    violations = _violations(baseline, flows, allowed)
    buses = bus_table(net).drop(columns="va_degree")
    buses.insert(2, "base_vm_pu", bus_table(base_net).vm_pu)
    table = units_table(units)
    supplied = flows.q[0, model.nodes_of(table.bus.to_numpy())] * model.base_mva
    table["q_mvar"] = table.q_mvar.where(table.vm_pu.isna(), supplied)
    return SitingResult(
        units=table,
        loss_mw=rows[0]["loss_mw"],
        base_loss_mw=float(base.loss_mw[0]),
        deviation_percent=rows[0]["deviation_percent"],
        base_deviation_percent=float(deviation_percent(model, base)[0]),
        min_eigenvalue=rows[0].get("min_eigenvalue"),
        base_min_eigenvalue=(
            float(critical_eigenvalues(model, baseline.flows)[0]) if stability else None
        ),
        feasible=violations.empty,
        violations=violations,
        placements=pd.DataFrame(rows),
        steps=steps,
        runs=runs,
        buses=buses,
        inputs=inputs,
        notes=(*evaluator.case.notes, *notes, *solution_notes(evaluator, flows)),
        base_violations=baseline.limits.violations(base),
        network=solved_sketch(net, model, solved=flows, before=base),
        net=net,
    )


def _points(baseline: Baseline, units: Sequence[DG]) -> Points:
    nodes = baseline.model.nodes_of([unit.bus or 0 for unit in units])
    return Points(units=as_points(units, nodes[None]))


def _solved(baseline: Baseline, units: Sequence[DG]) -> tuple[Net, Flows]:
    points = _points(baseline, units)
    net, flows = baseline.evaluator.reference.solve_one(points, q_limits=baseline.q_limits)
    # The engine knows nodes and powers only. Give its units the user's buses, names and flags.
    reached = net.gen[["vm_pu", "p_mw", "scaling"]]  # at limits, and under regulation
    fed = net.sgen[["p_mw", "q_mvar"]]  # by inverters on their curves
    for element in ("sgen", "gen"):
        net[element] = baseline.evaluator.case.net[element].copy()
    add_units(net, units)
    net.gen[reached.columns], net.sgen[fed.columns] = reached, fed
    return net, flows


def _row(
    baseline: Baseline, units: Sequence[DG], flows: Flows, best: Sequence[DG], stability: bool
) -> dict[str, Any]:
    buses = [unit.bus for unit in units]
    row = {
        "buses": buses,
        "p_mw": [unit.p_mw for unit in units],
        "q_mvar": [unit.fixed_q_mvar if unit.vm_pu is None else None for unit in units],
        "loss_mw": float(flows.loss_mw[0]),
        "deviation_percent": float(deviation_percent(baseline.model, flows)[0]),
    }
    if stability:
        fast = baseline.evaluator.fast.solve(_points(baseline, units), q_limits=baseline.q_limits)
        row["min_eigenvalue"] = float(critical_eigenvalues(baseline.model, fast)[0])
    row["feasible"] = bool(flows.converged[0]) and baseline.limits.violations(flows).empty
    row["without"] = [unit.bus for unit in best if unit.bus not in buses]
    return row


def _violations(baseline: Baseline, flows: Flows, allowed: Floats) -> pd.DataFrame:
    limits = baseline.limits
    excess = limits.excess(flows)[0]
    kept = np.flatnonzero((allowed > TOLERANCE_PU) & (excess <= allowed + TOLERANCE_PU))
    inherited = {limits.key(column) for column in kept.tolist()}
    table = limits.violations(flows)
    keys = zip(table["limit"], table["element"], table["index"], strict=True)
    return table.assign(inherited=np.array([key in inherited for key in keys], dtype=bool))
