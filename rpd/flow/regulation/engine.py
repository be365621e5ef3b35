"""The fast engine for a model in which something regulates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow import remote
from rpd.flow.effects import Effects
from rpd.flow.fast import FastEngine
from rpd.flow.model import DEAD, SLACK, Batch, Flows
from rpd.flow.newton import Newton
from rpd.flow.operating_point import no_load_voltages
from rpd.flow.points import Points
from rpd.flow.regulation.bands import Bands, Stepping
from rpd.flow.regulation.inverters import CurveFollowing, Inverters
from rpd.flow.regulation.loop import Regulator, Start, solve_regulated
from rpd.flow.regulation.slack import SlackSharing
from rpd.flow.splits import Switched
from rpd.flow.take_out import each
from rpd.grid.elements import Element

_USUAL_LOSS = 0.02  # of the load: the first guess where the stated outputs give no flow


class RegulatedEngine(FastEngine):
    """Every point starts from the state that the network's regulators rest in, as it is set."""

    regulated = True

    def __init__(
        self, newton: Newton, effects: Effects, powers: pd.DataFrame, bands: Bands | None
    ) -> None:
        super().__init__(newton, effects, powers)
        self.bands = bands
        self._rest: dict[bool, Start] = {}
        self._unswitched: tuple[RegulatedEngine, Ints] | None = None
        """The engine that this one was switched from, and its node for each of this one's."""

    def with_effects(self, effects: Effects) -> "RegulatedEngine":
        other = RegulatedEngine(self.newton, effects, self._powers, self.bands)
        other.giving_way = self.giving_way
        return other

    def switched(self, switched: Switched) -> Self:
        other = super().switched(switched)
        other._unswitched = self, switched.origin
        if self.bands:
            other.bands = replace(self.bands, node=switched.model.nodes_of(self.bands.bus))
        return other

    def batch(self, points: Points) -> Batch:
        batch, model = super().batch(points), self.model
        if model.sharing and points.scaling is not None:
            own = model.base.output[0] * model.base_mva + 0j
            output = points.scaling.powers(points.scaling.places(model.sharing.units), own).real
            batch = replace(batch, output=batch.output + (output - own.real) / model.base_mva)
        if model.sharing and (gone := _taken_out(points, model.sharing.units)).any():
            batch = replace(batch, output=np.where(gone, np.nan, batch.output))
        if model.compensators and (gone := _taken_out(points, model.compensators.units)).any():
            batch, devices = batch.own("q_law"), model.compensators
            point, unit = np.nonzero(np.broadcast_to(gone, (len(batch), gone.shape[1])))
            np.subtract.at(batch.q_law, (point, devices.node[unit]), devices.law[unit])
        return batch

    def _flows(self, points: Points, q_limits: bool, retry: bool, threads: int) -> Flows:
        start = self.rest(q_limits)
        if points.start is not None:
            start = replace(start, voltage=points.start)
        if points.positions is not None:
            start = replace(start, settings=points.positions)
        elif points.settings is not None:
            settings = points.settings.copy()
            if self.bands:
                # A device that is left at its present position has come to rest elsewhere.
                own = self.bands.control
                left = settings[:, own] == self.effects.present[own]
                settings[:, own] = np.where(left, start.settings[:, own], settings[:, own])
            start = replace(start, settings=settings, side=points.side)
        return self.solve_from(points, start, q_limits=q_limits, retry=retry, threads=threads)

    def solve_from(
        self,
        points: Points,
        start: Start,
        *,
        q_limits: bool,
        retry: bool = False,
        threads: int = 1,
        changed: Callable[[Batch, Ints], Batch] | None = None,
    ) -> Flows:
        """`changed` makes a further change to the batch of the points with these numbers."""
        count = max(len(points), len(start.settings))
        if start.voltage is not None and any(o.new_slacks for o in points.outages or ()):
            points = replace(points, start=start.voltage[0])  # or it would keep another angle

        def batch_at(rows: Ints, settings: Floats) -> Batch:
            some = points if len(rows) == count else points.some(rows)
            batch = self.batch(replace(some, settings=settings))
            return changed(batch, rows) if changed else batch

        def regulators_of(batch: Batch) -> list[Regulator]:
            model, regulators = self.model, list[Regulator]()
            if model.sharing and (batch.kind == SLACK).any():  # else all of it is dark
                regulators.append(SlackSharing(model, model.sharing, batch, start.loss_pu))
            if inverters := self._inverters(points, count):
                regulators.append(CurveFollowing(model, inverters, start.voltage))
            if self.bands:
                regulators.append(Stepping(model, self.bands, self._working(points), count))
            return regulators

        task = self.newton, count, batch_at, regulators_of, start
        return solve_regulated(*task, q_limits=q_limits, retry=retry, threads=threads)

    def start_at(self, flows: Flows) -> Start:
        """The first of these solved points as a start."""
        assert flows.settings is not None and flows.side is not None
        voltage = np.where(flows.batch.kind[0] == DEAD, self.model.base.voltage, flows.voltage[:1])
        loss_pu = (flows.loss_mw[0] - self.model.fixed_loss_mw) / self.model.base_mva
        return Start(flows.settings[:1], flows.side[:1], voltage, float(loss_pu))

    def rest(self, q_limits: bool) -> Start:
        """The regulated state of the network as it is set, or the best start for it."""
        if self._unswitched:  # the regulators were at rest before the switches moved
            start, origin = self._unswitched[0].rest(q_limits), self._unswitched[1]
            voltage = None if start.voltage is None else start.voltage[:, origin]
            return replace(start, side=None, voltage=voltage)
        if q_limits not in self._rest:
            starts = self._first_starts()
            self._rest[q_limits] = starts[0]
            for start in starts:
                flows = self.solve_from(Points(), start, q_limits=q_limits, retry=True)
                if flows.converged[0]:
                    self._rest[q_limits] = self.start_at(flows)
                    break
        return self._rest[q_limits]

    def _first_starts(self) -> list[Start]:
        """From the flow in which each plant holds its stored terminal voltage, if there is one."""
        model, present = self.model, self.effects.present[None]
        load = float((-model.base.injection.real).clip(0).sum())
        cold = Start(present, None, no_load_voltages(model)[None], _USUAL_LOSS * load)
        plain = self.newton.solve(remote.without_targets(model.base))
        if not plain.converged[0]:
            return [cold]
        loss_pu = float(plain.loss_mw[0] - model.fixed_loss_mw) / model.base_mva
        return [Start(present, None, plain.voltage, loss_pu), cold]

    def _inverters(self, points: Points, count: int) -> Inverters | None:
        """The network's own, then the added units if they have curves."""
        own, new = self.model.inverters, points.units
        parts: list[Any] = []
        if own is not None:
            stated, running = own.stated, ~_taken_out(points, own.units)
            if points.scaling is not None:
                stated = points.scaling.powers(points.scaling.places(own.units), stated)
            parts.append((own.curves, own.node, stated * running, own.rated_mw * running))
        if new is not None and new.curves:
            assert new.rated_mw is not None
            curves, placed = (new.curves,) * new.node.shape[1], new.node >= 0
            parts.append((curves, new.node.clip(0), new.power * placed, new.rated_mw * placed))
        if not parts:
            return None
        node, stated, rating = (
            np.hstack([np.broadcast_to(part[k], (count, len(part[0]))) for part in parts])
            for k in (1, 2, 3)
        )
        for point, outage in enumerate(each(points.outages or (), count)):
            if outage.dead.size:  # what is cut off is not held back by its curve
                stated[point, np.isin(node[point], outage.dead)] = 0
        curves, base = tuple(c for part in parts for c in part[0]), self.model.base_mva
        return Inverters(curves, node, stated / base, rating / base)

    def _working(self, points: Points) -> Bools:
        """Not those that an outage names, or whose own branches or node it takes."""
        assert self.bands is not None
        working, own = ~_taken_out(points, self.bands.devices), pd.Index(self.bands.control)
        taps, banks = self.effects.branches, self.effects.shunts
        for point, outage in enumerate(points.outages or ()):
            if outage.dead.size:
                staying = taps.control[~np.isin(taps.place, outage.branches)]
                staying = np.append(staying, banks.control[~np.isin(banks.place, outage.dead)])
                working[point] &= own.isin(staying)
        return working


def _taken_out(points: Points, elements: pd.MultiIndex | list[Element]) -> Bools:
    """(outages or 1, elements)."""
    gone = np.zeros((len(points.outages or [None]), len(elements)), bool)
    place = {element: k for k, element in enumerate(elements)} if points.outages else {}
    for point, outage in enumerate(points.outages or ()):
        gone[point, [place[element] for element in outage.elements if element in place]] = True
    return gone
