"""Placing given units one by one, after Jiao et al. (2015)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Ints
from rpd.dg.network import deviation_percent
from rpd.dg.period.guide import objective_values
from rpd.errors import InputError, NoSolutionError
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.points import Units
from rpd.flow.remote import floating
from rpd.grid.units import DG
from rpd.timeseries.timeline import Timeline


def as_points(units: Sequence[DG], nodes: Ints) -> Units:
    """The units as the engines take them, with a point for each row of `nodes`."""
    power = [complex(unit.p_mw, unit.fixed_q_mvar) for unit in units]
    vm = [np.nan if unit.vm_pu is None else unit.vm_pu for unit in units]
    low, high = np.array([unit.q_range for unit in units]).T
    return Units(nodes, np.array([power]), np.array([vm]), low[None], high[None])


def place_in_turn(
    timeline: Timeline, units: Sequence[DG], candidates: Ints, objective: str, batch_size: int
) -> tuple[Ints, pd.DataFrame]:
    """Each unit's bus, and the ranking of all free buses at each step."""
    model = timeline.model
    chosen: list[int] = []
    steps = []
    for step, unit in enumerate(units, 1):
        progress.report("Placing", step - 1, len(units))
        free = candidates[~np.isin(candidates, chosen)]
        if unit.vm_pu is not None:
            free = free[floating(model.remote, model.base)[0, model.nodes_of(free)]]
        if not free.size:
            raise InputError(
                f"Unit {step} is a PV unit, and conflicts with a generator at every free "
                "candidate. Make it a PQ unit, or add candidates."
            )
        trials = np.column_stack([np.tile(chosen, (len(free), 1)), free]).astype(np.int64)
        chunks = np.split(trials, range(batch_size, len(free), batch_size))
        table = pd.concat(_figures(timeline, units[:step], buses, objective) for buses in chunks)
        table = table.sort_values("value", kind="stable", key=lambda value: value.round(12))
        if np.isnan(table.value.iloc[0]):
            raise NoSolutionError(
                f"The power flow does not converge with unit {step} ({unit.p_mw:g} MW) at any "
                "candidate. Check that its power is in MW and Mvar."
            )
        chosen.append(int(table.bus.iloc[0]))
        table.insert(0, "rank", np.arange(1, len(table) + 1))
        table.insert(0, "step", step)
        steps.append(table.drop(columns="value"))
    return np.array(chosen), pd.concat(steps, ignore_index=True)


def _figures(timeline: Timeline, units: Sequence[DG], buses: Ints, objective: str) -> pd.DataFrame:
    model = timeline.model
    placed = as_points(units, model.nodes_of(buses.ravel()).reshape(buses.shape))
    flows = timeline.solve(np.zeros(1, np.int64), placed, retry=False)
    value = objective_values(objective, model, flows)
    columns = {
        "bus": buses[:, -1],
        "deviation_percent": deviation_percent(model, flows),
        "loss_mw": flows.loss_mw,
        **({"min_eigenvalue": -value} if objective == "stability" else {}),
        "feasible": flows.converged & ~(timeline.limits.excess(flows) > TOLERANCE_PU).any(axis=1),
        "value": value,
    }
    return pd.DataFrame(columns)
