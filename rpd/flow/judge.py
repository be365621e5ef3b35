"""The pandapower engine: applies each operating point to a copy of the net, and calls `runpp`."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.arrays import Complexes, Floats
from rpd.flow import reference
from rpd.flow.fast import FastEngine
from rpd.flow.model import DEAD, PQ, PV, Batch, Flows, Model
from rpd.flow.points import Points, Scaling, Units
from rpd.grid.controls import Control, set_controls
from rpd.grid.elements import Net, flags, numbers, scale_power
from rpd.grid.units import DG, add_units


class PandapowerEngine:
    name = "pandapower"

    def __init__(self, net: Net, controls: Sequence[Control], fast: FastEngine) -> None:
        """`fast` only numbers the nodes, and suggests a start where pandapower's own fail."""
        self._net = net
        self._controls = controls
        self._fast = fast
        self.model = fast.model

    def solve(
        self, points: Points, *, q_limits: bool = False, retry: bool = False, threads: int = 1
    ) -> Flows:
        rows = [self.solve_one(points, i, q_limits=q_limits)[1] for i in range(len(points))]
        names = ("converged", "voltage", "vm", "loss_mw", "q", "loading")
        stacked = {name: np.concatenate([getattr(row, name) for row in rows]) for name in names}
        batch = self._fast.batch(points)
        if q_limits:
            kind = np.concatenate([row.batch.kind for row in rows])
            injection = np.concatenate([row.batch.injection for row in rows])
            batch = replace(batch, kind=kind, injection=injection)
        return Flows(**stacked, batch=batch)

    def solve_one(
        self, points: Points, point: int = 0, *, q_limits: bool = False, once: bool = False
    ) -> tuple[Net, Flows]:
        """A new net with the point applied and solved, and its results.

        `once` is for a point that is thought to have no solution: only one start is tried.
        """
        one = points.only(point)
        net = self.applied(one)
        batch = self._fast.batch(one)

        def start() -> Complexes:
            hint = self._fast.newton.solve(batch, q_limits=q_limits, retry=True).voltage[0]
            by_bus = pd.Series(hint[self.model.bus_node], index=self.model.buses)
            return by_bus.reindex(net.bus.index).to_numpy()

        supplied = bool((batch.kind != DEAD).any())
        if not (supplied and reference.solve(net, q_limits=q_limits, start=start, once=once)):
            nodes, rated = (
                np.full((1, n), np.nan) for n in (self.model.size, len(self.model.rated))
            )
            nothing = (np.array([not supplied]), nodes + 0j, nodes, np.array([np.nan]))
            return net, Flows(*nothing, nodes, rated, batch)

        return net, self.read(net, batch, q_limits=q_limits)

    def read(self, net: Net, batch: Batch, *, q_limits: bool = False) -> Flows:
        """The results of a solved net, of which `batch` is the model."""
        voltage, vm = _voltages(net, self.model)
        q = np.where(np.isnan(vm), np.nan, _source_q(net, self.model))
        if q_limits:
            hit = (batch.kind == PV) & (np.abs(vm - np.abs(batch.voltage)) > 1e-9)
            injection = batch.injection + 1j * np.where(hit, q, 0)
            batch = replace(batch, kind=np.where(hit, PQ, batch.kind), injection=injection)
        loss, loading = np.array([reference.loss_mw(net)]), _loading(net, self.model)
        return Flows(np.array([True]), voltage, vm, loss, q, loading, batch)

    def applied(self, point: Points) -> Net:
        """A new net with one point's changes made."""
        net = deepcopy(self._net)
        present = [control.present for control in self._controls]
        if point.scaling is not None:
            _scale(net, point.scaling)
        set_controls(net, self._controls, present if point.settings is None else point.settings[0])
        if point.units is not None:
            add_units(net, _as_units(point.units, self.model))
        for outage in point.outages or ():
            for element, index in outage.elements:
                net[element].at[index, "in_service"] = False
            if outage.new_slack is not None:
                net.gen.at[outage.new_slack, "slack"] = True
                # pandapower cannot share the slack in a network that has fallen apart.
                (net.get("user_pf_options") or {}).pop("distributed_slack", None)
        return net


def _scale(net: Net, scaling: Scaling) -> None:
    factors = pd.Series(scaling.factors[0], index=pd.MultiIndex.from_tuples(scaling.elements))
    for element in factors.index.unique(0):
        scale_power(net, element, factors[element].index, factors[element])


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


def _voltages(net: Net, model: Model) -> tuple[Complexes, Floats]:
    vm, va = np.full((2, 1, model.size), np.nan)
    results = net.res_bus.loc[model.buses]
    vm[0, model.bus_node], va[0, model.bus_node] = results.vm_pu, results.va_degree
    return vm * np.exp(1j * np.radians(va)), vm


def _source_q(net: Net, model: Model) -> Floats:
    q = np.zeros(model.size + 1)
    ends = [("ext_grid", "bus", "q_mvar", 1), ("gen", "bus", "q_mvar", 1)]
    ends += [("dcline", f"{end}_bus", f"q_{end}_mvar", -1) for end in ("from", "to")]
    for element, bus, column, sign in ends:
        results = net[f"res_{element}"].reindex(net[element].index)
        nodes = model.nodes_of(net[element][bus].to_numpy(dtype=int))
        np.add.at(q, nodes, sign * numbers(results, column, 0))
    return q[None, :-1] / model.base_mva


def _loading(net: Net, model: Model) -> Floats:
    loading = np.zeros((1, len(model.rated)))
    for element, rows in model.rated.groupby("element").indices.items():
        index = model.rated["index"].to_numpy()[rows]
        table, results = net[element].loc[index], net[f"res_{element}"].loc[index]
        percent = numbers(results, "loading_percent", 0)
        if (apparent := flags(table, "rating_is_mva")).any():
            percent = np.where(apparent, _apparent_percent(net, element, table, results), percent)
        loading[0, rows] = percent
    return loading


def _apparent_percent(net: Net, element: str, table: Any, results: Any) -> Floats:
    if element == "line":
        ends = ("from", "to")
        rating = np.sqrt(3) * numbers(table, "max_i_ka") * net.bus.vn_kv[table.from_bus].to_numpy()
    else:
        ends, rating = ("hv", "lv"), numbers(table, "sn_mva")
    flows = [
        np.hypot(numbers(results, f"p_{end}_mw", 0), numbers(results, f"q_{end}_mvar", 0))
        for end in ends
    ]
    share = numbers(table, "parallel", 1) * numbers(table, "df", 1)
    return 100 * np.maximum(*flows) / (rating * share)
