"""What is kept of solved steps: a few figures for each step, and a few for each limit."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.jit import compiled
from rpd.flow.limits import TOLERANCE_PU
from rpd.timeseries.timeline import NewUnits, Timeline

LOWEST, HIGHEST = 0, 1


@dataclass(frozen=True)
class Tally:
    """The figures of consecutive steps. A step without a solution has NaN."""

    loss_mw: Floats
    min_vm_pu: Floats
    max_vm_pu: Floats
    max_loading_percent: Floats
    excess_pu: Floats
    """How far each step is beyond the limit that it violates most."""
    withheld_mw: Floats
    watched_vm_pu: Floats
    """(steps, buses)."""
    moves: Floats
    """Rows of step, control and new position."""

    outside: Ints
    """(2, places): the steps below and above the bounds of each place of each kind of limit."""
    extreme: Floats
    extreme_step: Ints
    """(2, places): its lowest and highest value, and their first steps."""

    positions: Floats
    """(2, controls): of the regulating devices, before the first step and after the last."""

    @classmethod
    def joined(cls, parts: list["Tally"]) -> "Tally":
        stacked = {f.name: [getattr(part, f.name) for part in parts] for f in fields(cls)}
        outside, extreme, step, ends = (np.array(stacked.pop(f.name)) for f in fields(cls)[-4:])
        first = np.array([extreme[:, LOWEST].argmin(axis=0), extreme[:, HIGHEST].argmax(axis=0)])
        return cls(
            **{name: np.concatenate(own) for name, own in stacked.items()},
            outside=outside.sum(axis=0),
            extreme=np.take_along_axis(extreme, first[None], axis=0)[0],
            extreme_step=np.take_along_axis(step, first[None], axis=0)[0],
            positions=np.array([ends[0, 0], ends[-1, 1]]),
        )

    def positions_before(self, steps: Ints) -> Floats:
        """(steps, controls)."""
        positions = np.tile(self.positions[0], (len(steps), 1))
        when, control, position = self.moves.T
        for k in np.unique(control).astype(np.int64):
            own = control == k
            taken = np.append(self.positions[0, k], position[own])
            positions[:, k] = taken[np.searchsorted(when[own], steps)]
        return positions


def tally(
    timeline: Timeline,
    steps: range,
    positions: Floats | None = None,
    new: NewUnits | None = None,
    watched: Ints | None = None,
) -> Tally:
    """Solve these steps. `watched` are nodes whose voltage is kept."""
    limits, count = timeline.limits, len(steps)
    nodes = np.empty(0, np.int64) if watched is None else watched
    places = np.cumsum([0, *(len(kind.high) for kind in limits.kinds)])
    outside, extreme_step = np.zeros((2, 2, places[-1]), np.int64)
    extreme = np.tile([[np.inf], [-np.inf]], places[-1])
    loss, withheld, vm = np.zeros(count), np.zeros(count), np.empty((count, len(nodes)))
    excess, ranges = np.full(count, -np.inf), np.full((len(limits.kinds), count, 2), np.nan)
    first = last = timeline.first_positions if positions is None else positions
    moves = [np.empty((0, 3))]

    for run, flows, before in timeline.walk(np.arange(steps.start, steps.stop), new, first):
        rows = slice(run[0] - steps.start, run[-1] + 1 - steps.start)
        loss[rows], vm[rows] = flows.loss_mw, flows.vm[:, nodes]
        if flows.withheld_mw is not None:
            withheld[rows] = flows.withheld_mw.sum(axis=1)
        for k, kind in enumerate(limits.kinds):
            if len(kind.high):
                given = tuple(map(np.ascontiguousarray, kind.measured(flows)))
                by_place = outside, extreme, extreme_step, places[k]
                rule = kind.one_pu, len(kind.names) == 2
                _count(*given, *rule, run[0], *by_place, ranges[k, rows], excess[rows])
        if timeline.carries and flows.converged[-1]:
            assert flows.settings is not None
            last = flows.settings[-1:]
            moved = np.flatnonzero(last != before)
            moves.append(np.column_stack([np.full(len(moved), run[-1]), moved, last[0, moved]]))

    excess[np.isnan(loss)] = withheld[np.isnan(loss)] = np.nan
    kinds = [id(kind) for kind in limits.kinds]
    voltage, loading = (ranges[kinds.index(id(kind))] for kind in (limits.voltage, limits.rating))
    return Tally(
        loss_mw=loss,
        min_vm_pu=voltage[:, LOWEST],
        max_vm_pu=voltage[:, HIGHEST],
        max_loading_percent=loading[:, HIGHEST],
        excess_pu=excess,
        withheld_mw=withheld,
        watched_vm_pu=vm,
        moves=np.vstack(moves),
        outside=outside,
        extreme=extreme,
        extreme_step=extreme_step,
        positions=np.vstack([first, last]),
    )


@compiled
def _count(
    values: Any,
    low: Any,
    high: Any,
    one_pu: float,
    has_low: bool,
    first_step: int,
    outside: Any,
    extreme: Any,
    extreme_step: Any,
    first_place: int,
    ranges: Any,
    excess: Any,
) -> None:
    """Add the values of one kind of limit, of shape (steps, places). NaN counts for nothing."""
    tolerance, count = TOLERANCE_PU * one_pu, values.shape[1]
    own = slice(first_place, first_place + count)
    lowest, highest = extreme[LOWEST, own], extreme[HIGHEST, own]
    for row in range(len(values)):
        at, lows, highs = values[row], low[min(row, len(low) - 1)], high[min(row, len(high) - 1)]
        least, most, beyond = np.inf, -np.inf, -np.inf
        for k in range(count):
            value = at[k]
            below, above = lows[k] - value if has_low else -np.inf, value - highs[k]
            least, most = value if value < least else least, value if value > most else most
            over = below if below > above else above
            beyond = over if over > beyond else beyond
            if over > tolerance:
                outside[int(above > below), first_place + k] += 1
            if value < lowest[k]:
                lowest[k], extreme_step[LOWEST, first_place + k] = value, first_step + row
            if value > highest[k]:
                highest[k], extreme_step[HIGHEST, first_place + k] = value, first_step + row
        if least <= most:
            ranges[row, LOWEST], ranges[row, HIGHEST] = least, most
            excess[row] = max(excess[row], beyond / one_pu)
