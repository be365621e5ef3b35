"""Inverters on their curves, for a whole batch at once.

Near a voltage, a unit's power is a constant plus a multiple of that voltage, which Newton's method
has as a constant-current load. Between solves, the voltage at which the curve is taken moves to
the solved one, but past one knee only: a steep curve would else swing between its flat ends.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.model import Batch, Flows, Model
from rpd.flow.regulation.loop import Regulator, Round
from rpd.grid.inverters import InverterCurves

_ON_CURVE_PU = 1e-8  # of power: the flow's own tolerance
_DIFFERENCE_PU = 1e-7
_PAST_KNEE_PU = 3e-7  # so that the difference is taken on one side
_FREE_ROUNDS = 12
"""Rounds after which moves are halved. Fewer slow the usual case; more let units swing longer."""


@dataclass(frozen=True)
class Inverters:
    """The inverters of some points, as arrays of shape (points, units), in per unit."""

    curves: tuple[InverterCurves, ...]
    node: Ints
    stated: Complexes
    """What each would feed in without its curves. The batch holds this power."""
    rating: Floats


class CurveFollowing(Regulator):
    """The straight pieces that stand for the curves in one batch."""

    def __init__(self, model: Model, units: Inverters, start: Complexes | None) -> None:
        self._units, self._base_mva = units, model.base_mva
        self._groups = [
            (curves, np.flatnonzero([own == curves for own in units.curves]))
            for curves in set(units.curves)
        ]
        rows, start = np.arange(len(units.node)), model.base.voltage if start is None else start
        vm = np.broadcast_to(np.atleast_2d(np.abs(start)), (len(rows), start.shape[-1]))
        self._at: Floats = np.take_along_axis(vm, units.node, axis=1)
        self._power, self._slope = np.empty((2, *units.node.shape), complex)
        self._rounds = np.zeros(len(rows), np.int64)
        self._straighten(rows)

    def applied(self, batch: Batch, rows: Ints) -> Batch:
        """These points of the batch, with each unit's piece in place of its stated power."""
        batch, slope = batch.own("injection", "current"), self._slope[rows]
        cells = (
            self._units.node[rows] + batch.current.shape[1] * np.arange(len(rows))[:, None]
        ).ravel()
        change = self._power[rows] - slope * self._at[rows] - self._units.stated[rows]
        np.add.at(batch.injection.reshape(-1), cells, change.ravel())
        np.subtract.at(batch.current.reshape(-1), cells, slope.ravel())
        return batch

    def advance(self, solved: Round) -> Bools:
        """Take new straight pieces at the points where a unit is off its curve."""
        vm, rows = solved.state.vm, solved.rows
        vm, at = np.take_along_axis(vm, self._units.node[rows], axis=1), self._at[rows]
        vm = np.where(vm > 0, vm, at)  # without supply
        fed = self._power[rows] + self._slope[rows] * (vm - at)
        off = (np.abs(self._on_curves(vm, rows) - fed) > _ON_CURVE_PU).any(axis=1)
        rows, vm, at = rows[off], vm[off], at[off]
        self._rounds[rows] += 1
        vm = np.where(self._rounds[rows, None] > _FREE_ROUNDS, (vm + at) / 2, vm)
        for curves, units in self._groups:
            knees = np.concatenate([[-np.inf], curves.knees, [np.inf]])
            above = np.searchsorted(knees, at[:, units])
            low, high = knees[above - 1] - _PAST_KNEE_PU, knees[above] + _PAST_KNEE_PU
            vm[:, units] = vm[:, units].clip(low, high)
        self._at[rows] = vm
        self._straighten(rows)
        solved.unsettled[off] = True
        return np.asarray(off)

    def finished(self, flows: Flows) -> Flows:
        """The flows, with what each unit feeds in and withholds. One without supply feeds none."""
        vm = np.take_along_axis(flows.vm, self._units.node, axis=1)
        on_curves = self._on_curves(np.nan_to_num(vm), np.arange(len(vm)))
        fed = np.where(vm > 0, on_curves * self._base_mva, 0)
        withheld = self._units.stated.real * self._base_mva - fed.real
        return replace(flows, fed=fed, withheld_mw=withheld)

    def _straighten(self, rows: Ints) -> None:
        at = self._at[rows]
        self._power[rows] = power = self._on_curves(at, rows)
        self._slope[rows] = (self._on_curves(at + _DIFFERENCE_PU, rows) - power) / _DIFFERENCE_PU

    def _on_curves(self, vm: Floats, rows: Ints) -> Complexes:
        stated, rating = self._units.stated[rows], self._units.rating[rows]
        if len(self._groups) == 1:
            return self._groups[0][0].power(stated, rating, vm)
        power = np.empty(vm.shape, complex)
        for curves, units in self._groups:
            power[:, units] = curves.power(stated[:, units], rating[:, units], vm[:, units])
        return power
