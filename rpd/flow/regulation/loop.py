"""Finds the regulated state of a batch: solves, lets the slow regulators act, and solves again.

Remote voltages are part of Newton's method, and reactive limits settle inside each round. Then
the slack is shared out and inverters find their curves, and after that, taps and shunts step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.model import PV, Batch, Flows
from rpd.flow.newton import Newton
from rpd.flow.reactive_limits import at_limits
from rpd.flow.regulation.bands import Bands, Stepping
from rpd.flow.regulation.inverters import CurveFollowing, Inverters
from rpd.flow.regulation.slack import SlackSharing

_MOST_ROUNDS = 1000  # only ends what never settles; a tap changer needs a round for each step


@dataclass(frozen=True)
class Start:
    """Where the regulators stand before the points' changes come. One row, or one for each."""

    settings: Floats
    side: Ints | None
    voltage: Complexes | None
    loss_pu: float


@dataclass(frozen=True)
class RegulatedPoints:
    """Points whose batch depends on the positions of taps and shunts."""

    count: int
    batch_at: Callable[[Ints, Floats], Batch]
    """Of these points, with a row of settings for each."""
    working: Bools
    """(points, devices): the taps and shunts that no outage has taken."""
    inverters: Inverters | None


def solve_regulated(
    newton: Newton,
    bands: Bands | None,
    points: RegulatedPoints,
    start: Start,
    *,
    q_limits: bool,
    retry: bool,
    threads: int,
) -> Flows:
    """The flows' batch is frozen: it has the steps, outputs and limits that were reached."""
    model, rows = newton.model, np.arange(points.count)
    settings = start.settings.repeat(points.count // len(start.settings), axis=0)
    whole = points.batch_at(rows, settings)
    stepping = Stepping(model, bands, settings, points.working) if bands else None
    sharing = SlackSharing(model, model.sharing, whole, start.loss_pu) if model.sharing else None
    first = model.base.voltage if start.voltage is None else start.voltage
    following = CurveFollowing(points.inverters, first) if points.inverters else None

    def acted_on(batch: Batch, rows: Ints) -> Batch:
        batch = sharing.applied(batch, rows) if sharing else batch
        return following.applied(batch, rows) if following else batch

    batch = acted_on(whole, rows)
    side = np.zeros((points.count, model.size), np.int8)
    if q_limits and start.side is not None:
        side[:] = np.where((batch.kind == PV) & batch.gives_way, start.side, 0)
    state = latest = newton.settled(batch, side, start.voltage, q_limits, retry, threads)
    for _ in range(_MOST_ROUNDS):
        if not latest.converged.all():
            solved = np.flatnonzero(latest.converged)
            batch, latest, rows = batch[solved], latest[solved], rows[solved]
        going = unsettled = np.zeros(len(rows), bool)
        if sharing and rows.size:
            going, unsettled = sharing.advance(batch, latest, rows)
        if following:
            off_curves = following.advance(latest.vm, rows)
            going, unsettled = going | off_curves, unsettled | off_curves
        if stepping and (ready := np.flatnonzero(~unsettled & stepping.wanted(latest.vm))).size:
            limited = at_limits(batch[ready], side[rows[ready]])
            going = going.copy()
            going[ready] |= stepping.advance(limited, latest.vm[ready], rows[ready])
        if not (rows := rows[going]).size:
            break
        batch = acted_on(points.batch_at(rows, settings[rows]) if stepping else whole[rows], rows)
        sides = side[rows]
        latest = newton.settled(batch, sides, state.voltage[rows], q_limits, retry, threads)
        state[rows], side[rows] = latest, sides
    state.converged[rows] = False

    rows = np.arange(points.count)
    whole = points.batch_at(rows, settings) if (settings != start.settings).any() else whole
    whole = sharing.finished(whole) if sharing else whole
    flows = newton.flows(following.applied(whole, rows) if following else whole, state, side)
    if not (following and points.inverters):
        return replace(flows, settings=settings)
    fed = following.fed(flows.vm) * model.base_mva
    withheld = points.inverters.stated.real * model.base_mva - fed.real
    return replace(flows, settings=settings, fed=fed, withheld_mw=withheld)
