"""The pandapower engine: applies each operating point to a copy of the net, and calls `runpp`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.fast import FastEngine
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import DEAD, PV, SLACK, Batch, Flows, Model, SolverState
from rpd.flow.points import Points, Units
from rpd.flow.reactive_limits import at_limits, limit_q, settle, wanted_sides
from rpd.flow.reference import results, runpp
from rpd.flow.reference.freeze import fix_svcs_at_limits, freeze, freeze_inverters, regulators_hold
from rpd.flow.reference.outages import switch_off
from rpd.flow.reference.start import seed_results, store_start
from rpd.flow.splits import SplitFlows, switched_points, with_splits
from rpd.grid.controls import Control, set_controls
from rpd.grid.copies import copy_net
from rpd.grid.elements import Net, assign
from rpd.grid.scaling import write_powers, write_set_points
from rpd.grid.sources import voltage_sources
from rpd.grid.units import DG, add_units


@dataclass(frozen=True, eq=False, repr=False)
class PandapowerEngine:
    name = "pandapower"

    net: Net
    """As it was stated: no regulated state is frozen into it."""
    controls: Sequence[Control]
    fast: FastEngine
    """The engine that numbers the nodes and gives the start."""
    modelled: bool = False
    """Whether that engine agrees with pandapower."""

    @property
    def model(self) -> Model:
        return self.fast.model

    def solve(
        self, points: Points, *, q_limits: bool = False, retry: bool = False, threads: int = 1
    ) -> Flows:
        rows = [self.solve_one(points, i, q_limits=q_limits)[1] for i in range(len(points))]
        names = ("converged", "voltage", "vm", "loss_mw", "q", "loading", "balancing")
        stacked: dict[str, Any] = {
            name: np.concatenate([getattr(row, name) for row in rows]) for name in names
        }
        if self.fast.regulated:
            return replace(self.fast.solve(points, q_limits=q_limits, retry=True), **stacked)
        batch = self.fast.batch(points)
        if self.fast.limited(points, q_limits)[1]:
            kind = np.concatenate([row.batch.kind for row in rows])
            injection = np.concatenate([row.batch.injection for row in rows])
            batch = replace(batch, kind=kind, injection=injection)
        splits = {point: row.splits[0] for point, row in enumerate(rows) if row.splits}
        return with_splits(Flows(**stacked, batch=batch, splits={}), self.model, splits)

    def solve_one(
        self, points: Points, point: int = 0, *, q_limits: bool = False, once: bool = False
    ) -> tuple[Net, Flows]:
        """A new net with the point applied and solved, and its results.

        A generator at a reactive limit has the voltage that it reaches there as its set-point, so
        that plain `runpp` solves the net. `once` is for a point that is thought to have no
        solution: only one start is tried.
        """
        one = points.only(point)
        if one.outages and (split := one.outages[0].split):
            switched = split.switched()
            engine = replace(self, fast=self.fast.switched(switched))
            there = switched_points(one, self.model, switched)
            net, own = engine.solve_one(there, q_limits=q_limits, once=once)
            blank = self._unsolved(self.fast.batch(one))
            blank = replace(blank, gap_pu=own.gap_pu, settings=own.settings)
            blank = replace(blank, fed=own.fed, withheld_mw=own.withheld_mw)
            return net, with_splits(blank, self.model, {0: SplitFlows(switched, own)})
        one, q_limits = self.fast.limited(one, q_limits)
        net, batch = self.applied(one), self.fast.batch(one)
        if one.outages and one.outages[0].closed:  # pandapower refuses two set-points at one node
            held = np.isin(batch.kind[0], (PV, SLACK))
            self._set_points(net, held, np.abs(batch.voltage[0]))
        if q_limits and "psse_record" in net.gen:  # its file keeps the set-points that give way
            net.gen["scheduled_vm_pu"] = net.gen.vm_pu
        if (batch.kind == DEAD).all():
            return net, replace(self._unsolved(batch), converged=np.array([True]))
        ours = self.fast.solve(one, q_limits=q_limits, retry=True)
        if seeded := bool(ours.converged[0]):
            seed_results(net, self.model, ours.voltage[0])
        if self.fast.regulated:
            return self._confirm(net, one, ours)
        if q_limits:
            if (side := self._sides(net, batch, ours, once)) is None:
                return net, self._unsolved(batch)
            batch = at_limits(batch, side)
        elif not runpp.solve(net, seeded=seeded, once=once):
            return net, self._unsolved(batch)
        store_start(net)
        flows = self.read(net, batch)
        return net, replace(flows, gap_pu=self._gap(ours, flows)) if self.modelled else flows

    def _confirm(self, net: Net, point: Points, ours: Flows) -> tuple[Net, Flows]:
        """pandapower cannot regulate, so it solves the net with our regulated state frozen."""
        if not ours.converged[0]:
            return net, ours
        freeze(net, self.model, self.controls, ours)
        if ours.fed is not None:
            freeze_inverters(net, self.model, ours.fed[0], point.units)
        if not runpp.solve(net, seeded=True, once=True):
            return net, self._unsolved(ours.batch)
        free = self.fast.batch(replace(point, settings=ours.settings))
        state = self._state(net)
        # The inverters' powers are those of our voltages, so these have to be pandapower's too.
        off_curves = ours.fed is not None and (np.abs(state.vm - ours.vm) > TOLERANCE_PU).any()
        if off_curves or not regulators_hold(self.model, free, ours, state):
            return net, self._unsolved(ours.batch)
        store_start(net)
        flows = replace(self.read(net, ours.batch), side=ours.side, settings=ours.settings)
        fix_svcs_at_limits(net, self.model, ours)
        flows = replace(flows, fed=ours.fed, withheld_mw=ours.withheld_mw)
        return net, replace(flows, gap_pu=self._gap(ours, flows))

    def read(self, net: Net, batch: Batch) -> Flows:
        """The results of a solved net, of which `batch` is the model."""
        state, loss = self._state(net), np.array([results.loss_mw(net)])
        loading = results.loading_percent(net, self.model)
        voltage = results.with_internal_voltages(net, self.model, state.voltage)
        flows = Flows(state.converged, voltage, state.vm, loss, state.q, loading, batch)
        return replace(flows, balancing=results.balancing(net, self.model))

    def _state(self, net: Net) -> SolverState:
        voltage, vm = results.node_voltages(net, self.model)
        q = np.where(np.isnan(vm), np.nan, results.node_q(net, self.model))
        return SolverState(np.array([net.converged]), voltage, vm, np.full_like(voltage, np.nan), q)

    def _unsolved(self, batch: Batch) -> Flows:
        nodes, rated = (np.full((1, n), np.nan) for n in (self.model.size, len(self.model.rated)))
        flows = Flows(np.array([False]), nodes + 0j, nodes, np.array([np.nan]), nodes, rated, batch)
        return replace(flows, balancing=nodes[:, self.model.slack_nodes])

    def _gap(self, ours: Flows, theirs: Flows) -> Floats:
        if not ours.converged[0]:
            return np.array([np.inf])
        gaps = np.abs(ours.voltage - theirs.voltage)[:, self.model.bus_node]
        return np.fmax.reduce(gaps, axis=1, initial=0)

    def _sides(self, net: Net, batch: Batch, ours: Flows, once: bool) -> Ints | None:
        """The limits that the generators stand at, or None. The net is left solved with them."""
        if self.modelled and ours.converged[0]:
            given_up = ours.batch.kind != batch.kind
            side = np.where(given_up, np.where(ours.q >= batch.q_max, 1, -1), 0)
            set_points = net.gen.copy(), net.dcline.copy()
            if self._holds(net, batch, side, ours.vm[0]):
                return side
            net.gen, net.dcline = set_points

        # pandapower has to solve every round.
        if not runpp.solve(net, seeded=bool(ours.converged[0]), once=once):
            return None
        sources = self._sources(net)

        def solve_at(_: Ints, side: Ints, __: Complexes) -> SolverState:
            each = limit_q(batch, side)[0, sources.node] * self.model.base_mva
            each /= np.bincount(sources.node)[sources.node]
            fixed_q = sources.assign(q_mvar=each)[side[0, sources.node] != 0]
            runpp.solve(net, seeded=True, once=True, fixed_q=fixed_q)
            return self._state(net)

        state = self._state(net)
        side = settle(batch, state, solve_at, TOLERANCE_PU / 2)
        solved = state.converged[0] and self._holds(net, batch, side, state.vm[0])
        return side if solved else None

    def _holds(self, net: Net, batch: Batch, side: Ints, vm: Floats) -> bool:
        """Freeze the state into set-points, and check each generator on `runpp`'s solution."""
        self._set_points(net, side[0] != 0, vm)
        if not runpp.solve(net, seeded=True, once=True):
            return False
        state = self._state(net)
        on_limit = np.abs(state.q - limit_q(batch, side))[side != 0] <= TOLERANCE_PU
        wanted = wanted_sides(batch, state, side, TOLERANCE_PU)[0]
        return bool(on_limit.all() and (wanted == side).all())

    def _set_points(self, net: Net, nodes: Bools, vm: Floats) -> None:
        """Let the sources at these nodes hold the nodes' voltages `vm`."""
        sources = self._sources(net)
        sources = sources[nodes[sources.node]]
        for element, column, rows in results.by_set_point(sources):
            assign(net[element], sources["index"][rows], column, vm[sources.node[rows]])

    def _sources(self, net: Net) -> pd.DataFrame:
        sources = voltage_sources(net)
        sources["node"] = self.model.nodes_of(sources.bus.to_numpy())
        return sources[sources.node >= 0]

    def applied(self, point: Points) -> Net:
        """A new net with one point's changes made."""
        net = copy_net(self.net)
        present = [control.present for control in self.controls]
        if point.scaling is not None:
            write_powers(net, point.scaling)
        set_controls(net, self.controls, present if point.settings is None else point.settings[0])
        if point.scaling is not None:
            write_set_points(net, point.scaling)
        if point.units is not None:
            add_units(net, _as_units(point.units, self.model))
        for outage in point.outages or ():
            switch_off(net, outage)
        return net


def _as_units(units: Units, model: Model) -> list[DG]:
    def optional(values: Floats | None, k: int) -> float | None:
        return None if values is None or not np.isfinite(values[0, k]) else float(values[0, k])

    buses = model.node_buses()
    return [
        DG(
            bus=int(buses[units.node[0, k]]),
            p_mw=float(units.power[0, k].real),
            q_mvar=float(units.power[0, k].imag) if optional(units.vm_pu, k) is None else None,
            vm_pu=optional(units.vm_pu, k),
            min_q_mvar=optional(units.min_q_mvar, k),
            max_q_mvar=optional(units.max_q_mvar, k),
        )
        for k in np.flatnonzero(units.node[0] >= 0).tolist()
    ]
