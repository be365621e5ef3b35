"""The power flow at every step of a period, with the grid regulating."""

import os
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Ints
from rpd.core.options import InverterOptions
from rpd.core.study import Arguments, study
from rpd.errors import InputError, bus_list, check_count, listed
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.grid.bands import outside_bands
from rpd.grid.inverters import InverterCurves
from rpd.grid.notes import scaling_notes
from rpd.grid.sketch import sketch
from rpd.grid.totals import totals_over
from rpd.io.cases import CaseLike
from rpd.io.tables.profiles import OWN, drop_profiles, read_profiles
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.io.tables.table import TableSource
from rpd.parallel import Pool
from rpd.timeseries import tables
from rpd.timeseries.parts import require_solution, tally_all
from rpd.timeseries.result import TimeSeriesResult
from rpd.timeseries.timeline import Timeline


@study
def time_series(
    case: CaseLike,
    profiles: TableSource | None = None,
    *,
    period: str | None = None,
    step_minutes: float | None = None,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    volt_var: Any = None,
    cos_phi: Any = None,
    volt_watt: Any = None,
    ignore: str | Collection[str] | None = None,
    engine: str = "auto",
    buses: int | Iterable[int] | None = None,
    confirm: int = 1,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> TimeSeriesResult:
    """Solve every step of `profiles`: a table, 'load-cases', or by default the net's own.

    Taps and shunts that `regulate` start each step where the last one left them. The three curves
    are for every sgen. pandapower solves the `confirm` worst steps by each figure again. The
    voltages of `buses` are kept for every step.
    """
    arguments = Arguments(locals())
    check_count("confirm", confirm, 0, 1000)
    curves = InverterCurves.of(arguments.group(InverterOptions))
    loaded = load_with_settings(case, settings, regulate, slack).ignoring(ignore)
    loaded = loaded.with_curves(curves)
    read = read_profiles(profiles, loaded.net, period=period, step_minutes=step_minutes)
    drop_profiles(loaded.net)
    point, totals = totals_over(loaded.net, read.factors.scaling(slice(None)))
    evaluator = compile_case(loaded, engine=engine, controls=False)
    timeline = Timeline(evaluator, Limits.of(loaded, evaluator.model), read, q_limits)
    kept = bus_list("buses", buses) or []
    named = {} if profiles is not None else {"profiles": OWN}
    inputs = arguments.inputs(
        case=loaded.name, ignore=sorted(loaded.ignore), buses=kept or None, **named, **vars(curves)
    )
    pool = Pool.of(arguments, inputs, network=loaded, values=read.factors.values)

    total = tally_all(timeline, pool, _nodes(timeline, kept))
    require_solution(loaded.name, total)
    solved = np.isfinite(total.loss_mw)
    worst, solutions = tables.worst_steps(timeline, total, confirm)
    regulators, moves = tables.regulator_tables(timeline, total)
    violated = total.excess_pu > TOLERANCE_PU
    figures = ("loss_mw", "min_vm_pu", "max_vm_pu", "max_loading_percent")
    steps = pd.DataFrame(
        {"time": read.labels}
        | {name: getattr(total, name) for name in figures}
        | {
            "load_mw": totals["load_mw"],
            "dg_mw": totals["dg_mw"] - np.nan_to_num(total.withheld_mw),
        }
        | {"feasible": solved & ~violated}
    )
    voltages = pd.DataFrame(total.watched_vm_pu, columns=[f"vm_pu_{bus}" for bus in kept])
    shown = max(
        solutions, key=lambda step: np.nan_to_num(total.excess_pu[step], nan=-np.inf), default=None
    )
    extremes = tables.bus_table(timeline, total)
    by_bus = extremes.set_index("bus")
    outside = (outside_bands(loaded.net, vm) for vm in (by_bus.lowest_vm_pu, by_bus.highest_vm_pu))
    leaves_band = any(element != "shunt" for element, _ in set().union(*outside))
    notes = [*evaluator.case.notes, *read.factors.notes, *scaling_notes(loaded.net, ())]
    return TimeSeriesResult(
        energy_loss_mwh=float(total.loss_mw.sum() * read.step_hours) if read.in_order else np.nan,
        step_hours=read.step_hours if read.in_order else None,
        feasible=bool(steps.feasible.all()),
        violated_steps=int(violated.sum()),
        diverged_steps=int((~solved).sum()),
        withheld_mwh=float(np.nansum(total.withheld_mw) * read.step_hours),
        steps=steps.join(voltages) if kept else steps,
        violations=tables.limit_table(timeline, total),
        worst=worst,
        buses=extremes,
        branches=tables.branch_table(timeline, total),
        regulators=regulators,
        moves=moves,
        has_resting_taps="taps" not in loaded.regulate and leaves_band,
        inputs=inputs,
        notes=(*notes, *tables.doubts(worst)),
        operating_point=point,
        network=sketch(loaded.net),
        net=None if shown is None else solutions[shown][0],
    )


def _nodes(timeline: Timeline, buses: list[int]) -> Ints:
    nodes = timeline.model.nodes_of(buses)
    if (nodes < 0).any():
        raise InputError(
            f"buses: bus {listed(np.array(buses)[nodes < 0])} is not there, or has no supply. "
            "Leave it out."
        )
    return nodes
