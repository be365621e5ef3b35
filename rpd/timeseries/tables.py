"""A tally as the tables of a result."""

from itertools import takewhile

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.core.notes import note_on
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.limits.kinds import Limit
from rpd.flow.model import Flows
from rpd.flow.operating_point import SAME_STATE_PU
from rpd.grid.elements import Net
from rpd.timeseries.tally import HIGHEST, LOWEST, Tally
from rpd.timeseries.timeline import NewUnits, Timeline

_LIMIT_COLUMNS = "limit element index bus to_bus bound hours value excess_pu time"
_REGULATOR_COLUMNS = "element index regulated_bus first lowest highest operations busiest_day"
_WORST_COLUMNS = (
    "reason step time loss_mw min_vm_pu max_vm_pu max_loading_percent violations error_pu"
)
_REASONS = {
    "lowest voltage": ("min_vm_pu", -1),
    "highest voltage": ("max_vm_pu", 1),
    "highest loading": ("max_loading_percent", 1),
    "highest loss": ("loss_mw", 1),
}


def limit_table(timeline: Timeline, total: Tally) -> pd.DataFrame:
    """Each limit that some step violates, with its worst `value` and when; the worst first."""
    rows, profiles = [], timeline.profiles
    for kind in timeline.limits.kinds:
        own = _places(timeline, kind)
        for side, k in np.argwhere(total.outside[:, own]).tolist():
            step, value = total.extreme_step[side, own][k], total.extreme[side, own][k]
            batch = timeline.model.base
            if kind is timeline.limits.reactive:  # its bounds may go with the output
                batch = timeline.evaluator.fast.batch(timeline.points(np.array([step]), None, None))
            if np.isinf(bound := kind.bounds(batch)[side][0, k]):
                continue  # it was dropped after these steps were counted
            hours = total.outside[side, own][k] * profiles.step_hours
            figures = kind.shown(bound), hours, kind.shown(value), abs(value - bound) / kind.one_pu
            rows.append((kind.names[side - 2], *kind.place(k), *figures, profiles.labels[step]))
    table = pd.DataFrame(rows, columns=_LIMIT_COLUMNS.split()).astype({"to_bus": "Int64"})
    return table.sort_values("excess_pu", ascending=False, kind="stable", ignore_index=True)


def bus_table(timeline: Timeline, total: Tally) -> pd.DataFrame:
    voltage, net = timeline.limits.voltage, timeline.evaluator.case.net
    own, buses = _places(timeline, voltage), timeline.model.buses
    hours = total.outside[:, own] * timeline.profiles.step_hours
    columns = {
        "bus": buses,
        "name": net.bus.name[buses].fillna("").astype(str).to_numpy(),
        "lowest_vm_pu": total.extreme[LOWEST, own],
        "highest_vm_pu": total.extreme[HIGHEST, own],
        "min_vm_pu": voltage.low,
        "max_vm_pu": voltage.high,
        "hours_below": hours[LOWEST],
        "hours_above": hours[HIGHEST],
        "lowest_time": _times(timeline, total.extreme_step[LOWEST, own]),
        "highest_time": _times(timeline, total.extreme_step[HIGHEST, own]),
    }
    return pd.DataFrame(columns)


def branch_table(timeline: Timeline, total: Tally) -> pd.DataFrame:
    """The highest loading of each branch that has a rating, and when."""
    own, rated = _places(timeline, timeline.limits.rating), timeline.model.rated
    return rated.rename(columns={"bus": "from_bus"}).assign(
        loading_percent=total.extreme[HIGHEST, own],
        hours_above=total.outside[HIGHEST, own] * timeline.profiles.step_hours,
        time=_times(timeline, total.extreme_step[HIGHEST, own]),
    )


def regulator_tables(timeline: Timeline, total: Tally) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each device with its operations, and each move. What the first step needs counts as none."""
    devices, moves, bands, days = [], [], timeline.bands, timeline.profiles.days
    if bands is not None and timeline.carries:
        buses = timeline.model.node_buses()[bands.node]
        first = total.positions_before(np.array([1]))[0]
        for device, control, bus in zip(bands.devices, bands.control, buses.tolist(), strict=True):
            when, _, to = total.moves[(total.moves[:, 1] == control) & (total.moves[:, 0] > 0)].T
            steps, taken = when.astype(np.int64), np.append(first[control], to)
            made = np.ceil(np.abs(np.diff(taken)) - 1e-9)
            busiest = np.bincount(days[steps], made).max(initial=0)
            extent = taken[0], taken.min(), taken.max()
            devices.append((*device, bus, *extent, int(made.sum()), int(busiest)))
            ends = zip(steps.tolist(), _times(timeline, steps), taken[:-1], to, strict=True)
            moves += [(step, time, *device, before, after) for step, time, before, after in ends]
    names = ["step", "time", "element", "index", "before", "after"]
    table = pd.DataFrame(devices, columns=_REGULATOR_COLUMNS.split())
    return table, pd.DataFrame(sorted(moves), columns=names)


def worst_steps(
    timeline: Timeline, total: Tally, count: int, new: NewUnits | None = None
) -> tuple[pd.DataFrame, dict[int, tuple[Net, Flows]]]:
    """The worst `count` steps by each figure, as pandapower solves them; and its solutions.

    `error_pu` is how far its voltages are from ours. Steps without a solution come first.
    """
    chosen = [("no solution", int(k)) for k in np.flatnonzero(np.isnan(total.loss_mw))[:count]]
    for reason, (figure, sign) in _REASONS.items():
        values = np.nan_to_num(sign * getattr(total, figure), nan=-np.inf)
        order = np.argsort(-values, kind="stable")[:count] if count > 1 else [values.argmax()]
        chosen += [(reason, int(step)) for step in order[:count] if np.isfinite(values[step])]
    solved: dict[int, tuple[Net, Flows]] = {}
    rows = []
    for reason, step in chosen:
        if step not in solved:
            solved[step] = timeline.confirmed(step, new, total.positions_before(np.array([step])))
        flows, limits = solved[step][1], timeline.limits
        vm = limits.voltage.values(flows)[0]
        loading = flows.loading.max() if flows.loading.size else np.nan
        figures = flows.loss_mw[0], vm.min(), vm.max(), loading
        violations = (limits.excess(flows) > TOLERANCE_PU).sum() if flows.converged[0] else None
        ours = np.array([total.min_vm_pu[step], total.max_vm_pu[step]])
        gaps: Floats = np.abs(ours - [vm.min(), vm.max()])
        error = np.append(gaps, [] if flows.gap_pu is None else flows.gap_pu).max()
        rows.append((reason, step, timeline.profiles.labels[step], *figures, violations, error))
    table = pd.DataFrame(rows, columns=_WORST_COLUMNS.split())
    return table.astype({"violations": "Int64"}), solved


def doubts(worst: pd.DataFrame) -> list[str]:
    """Where pandapower does not agree with the table of `worst_steps`."""
    unsolved = worst.reason == "no solution"
    unconfirmed = worst.time[~(worst.error_pu <= SAME_STATE_PU) & ~unsolved].unique().tolist()
    found = worst.time[unsolved & worst.loss_mw.notna()].tolist()
    notes = note_on(unconfirmed, "pandapower does not confirm the state at {}.", most=8)
    return notes + note_on(found, "pandapower has a solution at {}, where rpd finds none.", most=8)


def _places(timeline: Timeline, kind: Limit) -> slice:
    earlier = takewhile(lambda other: other is not kind, timeline.limits.kinds)
    first = sum(len(other.high) for other in earlier)
    return slice(first, first + len(kind.high))


def _times(timeline: Timeline, steps: Ints) -> list[str]:
    labels = timeline.profiles.labels
    return [labels[step] for step in steps.tolist()]
