"""Makes the result of a siting, with the voltages that pandapower finds for its units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.dg.greedy import as_points
from rpd.dg.network import deviation_percent
from rpd.dg.period.base_case import BaseCase
from rpd.dg.period.setting import Period
from rpd.dg.result import SitingResult
from rpd.errors import NoSolutionError
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.flow.points import Points
from rpd.flow.states import solved_sketch
from rpd.flow.study import bus_table, doubts, solution_notes, solve_present
from rpd.grid.elements import Net
from rpd.grid.units import DG, add_units
from rpd.io.tables.units import units_table
from rpd.parallel import Pool
from rpd.stability.eigen import critical_eigenvalues
from rpd.timeseries import tables
from rpd.timeseries.tally import Tally
from rpd.timeseries.timeline import NewUnits


def snapshot_result(
    period: Period,
    base: BaseCase,
    placements: list[list[DG]],
    to_cure: Bools,
    objective: str,
    jobs: int | None = None,
) -> SitingResult:
    """The result for the first placement. pandapower solves it, and its runners-up too."""
    timeline, units, stability = base.timeline, placements[0], objective == "stability"
    evaluator, model, limits = timeline.evaluator, timeline.model, timeline.limits
    before = solve_present(evaluator, q_limits=timeline.q_limits)
    net, flows = evaluator.reference.solve_one(_points(period, units), q_limits=timeline.q_limits)
    if not flows.converged[0]:
        raise NoSolutionError(
            f"{evaluator.case.name}: pandapower does not converge with the units found. "
            "Allow smaller units."
        )
    # The engine knows nodes and powers only. Give its units the user's buses, names and flags.
    reached = net.gen[["vm_pu", "p_mw", "scaling"]]  # at limits, and under regulation
    fed = net.sgen[["p_mw", "q_mvar"]]  # by inverters on their curves
    for element in ("sgen", "gen"):
        net[element] = evaluator.case.net[element].copy()
    add_units(net, units)
    net.gen[reached.columns], net.sgen[fed.columns] = reached, fed

    figures_of = partial(_figures, period, base, stability)
    figures = [figures_of(units, flows)]
    figures += Pool(jobs).map(figures_of, placements[1:], stage="Verifying")
    table = units_table(units)
    supplied = flows.q[0, model.nodes_of(table.bus.to_numpy())] * model.base_mva
    table["q_mvar"] = table.q_mvar.where(table.vm_pu.isna(), supplied)
    result = _result(base, placements, figures, before, (net, flows))
    violations = _marked(base, limits.violations(flows), to_cure | base.harmed(0, flows))
    eigenvalue = float(critical_eigenvalues(model, timeline.as_set)[0]) if stability else None
    return replace(
        result,
        units=table,
        base_min_eigenvalue=eigenvalue,
        violations=violations,
        base_violations=limits.violations(before[1]),
        notes=tuple(solution_notes(evaluator, flows)),
    )


def _points(period: Period, units: Sequence[DG]) -> Points:
    placed = as_points(units, period.timeline.model.nodes_of([u.bus or 0 for u in units])[None])
    return Points(units=replace(placed, rated_mw=placed.power.real, curves=period.curves))


def _figures(
    period: Period, base: BaseCase, stability: bool, units: list[DG], flows: Flows | None = None
) -> dict[str, Any]:
    """A placement's figures at a snapshot. pandapower solves it, unless `flows` has that done."""
    timeline, points = base.timeline, _points(period, units)
    if flows is None:
        flows = timeline.evaluator.reference.solve(points, q_limits=timeline.q_limits)
    row: dict[str, Any] = {
        "loss_mw": float(flows.loss_mw[0]),
        "deviation_percent": float(deviation_percent(timeline.model, flows)[0]),
    }
    if stability:
        fast = timeline.evaluator.fast.solve(points, q_limits=timeline.q_limits)
        row["min_eigenvalue"] = float(critical_eigenvalues(timeline.model, fast)[0])
    broken = timeline.limits.excess(flows) > TOLERANCE_PU
    return row | {"feasible": bool(flows.converged[0] and not broken.any())}


def period_result(
    base: BaseCase, placements: list[list[DG]], totals: list[Tally], new: NewUnits, to_cure: Bools
) -> SitingResult:
    """The result for the first placement, `new`, from the tallies of all steps.

    pandapower solves the worst steps. The voltages shown are of the one that is nearest a limit.
    """
    timeline, total, profiles = base.timeline, totals[0], base.timeline.profiles
    worst, solutions = tables.worst_steps(timeline, total, 1, new)
    solved = [step for step, (_, flows) in solutions.items() if flows.converged[0]]
    if not solved or np.isnan(total.loss_mw[base.solved]).any():
        raise NoSolutionError(
            f"{timeline.evaluator.case.name}: the power flow does not converge at every step with "
            "the units found. Allow smaller units."
        )
    step = max(solved, key=lambda step: (new.shape[step] > 0, total.excess_pu[step]))
    before = timeline.confirmed(step, None, base.total.positions_before(np.array([step])))
    hours = profiles.step_hours * base.solved.sum() if profiles.in_order else None
    base_loss, *losses = (float(own.loss_mw[base.solved].mean()) for own in (base.total, *totals))
    broken = [tables.limit_table(timeline, own) for own in totals]
    figures = [
        {"loss_mw": loss}
        | ({"energy_loss_mwh": loss * hours} if hours else {})
        | {"feasible": bool(np.isfinite(loss) and table.empty)}
        for loss, table in zip(losses, broken, strict=True)
    ]
    breaches = base.curing(to_cure).breaches(new) if len(broken[0]) else []
    faults = np.isin(np.arange(len(to_cure)), [breach.column for breach in breaches])
    return replace(
        _result(base, placements, figures, before, solutions[step]),
        base_loss_mw=base_loss,
        base_energy_loss_mwh=hours and base_loss * hours,
        time=profiles.labels[step],
        violations=_marked(base, broken[0], faults),
        base_violations=base.violations(),
        worst=worst,
        notes=(*doubts(solutions[step][1]), *tables.doubts(worst)),
    )


def _result(
    base: BaseCase,
    placements: list[list[DG]],
    figures: list[dict[str, Any]],
    before: tuple[Net, Flows],
    after: tuple[Net, Flows],
) -> SitingResult:
    """The part of a result that follows from each placement's figures and from one solved step."""
    model, (net, flows) = base.timeline.model, after
    buses = bus_table(net).drop(columns="va_degree")
    buses.insert(2, "base_vm_pu", bus_table(before[0]).vm_pu)
    rows = []
    for units, own in zip(placements, figures, strict=True):
        sites = [unit.bus for unit in units]
        q_mvar = [unit.fixed_q_mvar if unit.vm_pu is None else None for unit in units]
        sizes = {"buses": sites, "p_mw": [unit.p_mw for unit in units], "q_mvar": q_mvar}
        rows.append(sizes | own | {"without": [u.bus for u in placements[0] if u.bus not in sites]})
    return SitingResult(
        units=units_table(placements[0]),
        loss_mw=figures[0]["loss_mw"],
        base_loss_mw=float(before[1].loss_mw[0]),
        energy_loss_mwh=figures[0].get("energy_loss_mwh"),
        deviation_percent=float(deviation_percent(model, flows)[0]),
        base_deviation_percent=float(deviation_percent(model, before[1])[0]),
        min_eigenvalue=figures[0].get("min_eigenvalue"),
        base_min_eigenvalue=None,
        feasible=figures[0]["feasible"],
        violations=pd.DataFrame(),
        placements=pd.DataFrame(rows),
        steps=pd.DataFrame(columns=["step", "rank", "bus"]),
        runs=pd.DataFrame(columns=["seed", "buses", "solved", "evaluations"]),
        buses=buses,
        network=solved_sketch(net, model, solved=flows, before=before[1]),
        net=net,
    )


def _marked(base: BaseCase, violations: pd.DataFrame, faults: Bools) -> pd.DataFrame:
    """The violations, each `inherited` unless it is among the limits that the units answer for."""
    own = {base.timeline.limits.key(column) for column in np.flatnonzero(faults).tolist()}
    keys = zip(violations["limit"], violations.element, violations["index"], strict=True)
    return violations.assign(inherited=np.array([key not in own for key in keys], dtype=bool))
