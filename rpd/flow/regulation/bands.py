"""Tap changers and switched shunts that keep a voltage in its band, a step at a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow import remote
from rpd.flow.effects import Effects
from rpd.flow.model import PQ, Batch, Model
from rpd.flow.reactive_limits import at_limits
from rpd.flow.regulation.loop import Regulator, Round

_IN_BAND_PU = 1e-7
"""The tolerance of a band. With less, devices would step on a flow's own tolerance."""
_LEAST_EFFECT = 0.05
"""The share of a change of ratio that must reach the regulated bus. With less, a tap would run to
its end for nothing; with more, one in a tight mesh would stand still."""
_TRUST = 0.7
"""The share of a step's estimated effect that is counted on. More skips steps that would have
helped; less tries more that have to be taken back."""
_FREE_TURNS, _MOST_TURNS = 3, 5
"""The reversals after which a device only returns to a better position, and those after which it
stays. More untangle more neighbours that react to each other, and take longer."""


@dataclass(frozen=True)
class Bands:
    """Control `control[k]` keeps the voltage of `node[k]` between `low_vm[k]` and `high_vm[k]`."""

    control: Ints
    bus: Ints
    node: Ints
    low_vm: Floats
    high_vm: Floats
    lowest: Floats
    highest: Floats
    """The ends of each device's range of positions."""
    rise: Floats
    """(devices, positions): the estimated rise of voltage from the lowest position to each."""
    is_shunt: Bools
    devices: pd.MultiIndex
    """The element and index of each device."""

    @property
    def direction(self) -> Ints:
        """The sign of the steps that raise each device's voltage; zero if they have no effect."""
        return np.sign(self.rise[:, -1]).astype(np.int64)

    def unheld(self, model: Model, batch: Batch) -> Bools:
        """(points, devices): whether the device can move its voltage, as no source holds that."""
        free, groups = remote.floating(model.remote, batch), model.remote
        if not groups:
            return free[:, self.node]
        terminal = np.zeros(free.shape, bool)  # a tap can move the terminal of a remote plant
        terminal[:, groups.plants] = remote.regulating(groups, batch)
        terminal[:, groups.held] = False
        return free[:, self.node] | (terminal[:, self.node] & ~self.is_shunt)

    def error(self, vm: Floats, tolerance: float = _IN_BAND_PU) -> Floats:
        """(points, devices): how far the voltage has to rise to reach its band."""
        vm = vm[:, self.node]
        error = vm.clip(self.low_vm, self.high_vm) - vm
        return np.where(np.abs(error) > tolerance, error, 0)


def estimate_rises(model: Model, effects: Effects, control: Ints, node: Ints) -> Floats:
    """`Bands.rise`, from the reactances alone, with the voltages of all other sources held."""
    ff, _, _, tt = model.stamps.T
    with np.errstate(all="ignore"):
        reactance = np.nan_to_num((1 / tt).imag, nan=np.inf)
    weight = 1 / np.where(np.abs(reactance) < 1e-7, 1e-7, reactance)
    nodes = sparse.eye_array(model.size, format="csr")
    across = nodes[model.ends[:, 1]] - nodes[model.ends[:, 0]]
    free = model.base.kind[0] == PQ
    free[model.remote.plants], free[model.remote.held] = True, False
    free[node] = True
    # The small tie to earth keeps the matrix regular where no source is left.
    matrix = across.T @ sparse.diags_array(weight) @ across + 1e-9 * nodes
    factors = splu(matrix.tocsr()[free][:, free].tocsc(), "MMD_AT_PLUS_A")

    taps, banks = effects.branches, effects.shunts
    width = max(taps.admittances.shape[1], banks.admittances.shape[1], 2) - 1
    rise, response = np.zeros((len(control), width)), np.zeros(model.size)
    for k, (own, at) in enumerate(zip(control.tolist(), node.tolist(), strict=True)):
        response[free] = factors.solve((np.arange(model.size) == at)[free].astype(float))
        change = np.zeros(1)
        for row in np.flatnonzero(banks.control == own):
            change = banks.admittances[row, :-1].imag * response[banks.place[row]]
        if (rows := np.flatnonzero(taps.control == own)).size:
            stamps, branches = taps.admittances[rows, :-1], taps.place[rows]
            ratios = np.sqrt(np.abs(stamps[..., 0] / stamps[..., 3]))
            ratios = ratios / np.sqrt(np.abs(ff / tt))[branches, None]
            change = (weight[branches] * (across[branches] @ response)) @ ratios
            if np.ptp(change) <= _LEAST_EFFECT * np.ptp(ratios, axis=1).max() + 1e-12:
                continue
        rise[k] = np.pad(change - change[0], (0, width - len(change)), "edge")
    return np.where(np.abs(rise[:, -1:]) > 1e-9, rise, 0)


class Stepping(Regulator):
    """Steps the taps and shunts towards their bands, and keeps them from hunting."""

    def __init__(self, model: Model, bands: Bands, working: Bools, count: int) -> None:
        """`working` marks the devices that no outage took, for each of `count` points or all."""
        shape = count, len(bands.node)
        self._model, self._bands, self._working = model, bands, np.broadcast_to(working, shape)
        self._last_step, self._turns = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        self._last_error = np.full(shape, np.inf)

    def advance(self, solved: Round) -> Bools:
        """Step at the points where faster regulators rest, and a voltage is outside its band."""
        error = self._bands.error(solved.state.vm)
        going = ~solved.unsettled & error.any(axis=1)
        if (ready := np.flatnonzero(going)).size:
            batch = at_limits(solved.batch[ready], solved.side[rows := solved.rows[ready]])
            going[ready] = self._step(batch, error[ready], rows, solved.settings)
        return np.asarray(going)

    def _step(self, batch: Batch, error: Floats, rows: Ints, settings: Floats) -> Bools:
        """Move these points' devices in `settings`, and say at which points any has moved."""
        bands, at = self._bands, np.ix_(rows, self._bands.control)
        position = settings[at]
        step = np.sign(error).astype(np.int64) * bands.direction
        after = np.where(step > 0, np.floor(position) + 1, np.ceil(position) - 1)
        after = after.clip(bands.lowest, bands.highest)
        moving = (step * (after - position) > 0) & self._working[rows]
        moving &= bands.unheld(self._model, batch)

        # A step that would overshoot the band by more than is missing now is no gain.
        size, width = np.abs(error), bands.high_vm - bands.low_vm
        effect = np.abs(self._rise_at(after) - self._rise_at(position))
        moving &= _TRUST * effect < 2 * size + width
        turning, turns = step == -self._last_step[rows], self._turns[rows]
        better_before = (self._last_error[rows] < size) & (turns < _MOST_TURNS)
        moving &= ~turning | (turns < _FREE_TURNS) | better_before

        # Shunts that keep one bus take turns, and so do all devices that have begun to hunt.
        nodes, shunts = np.unique(bands.node[bands.is_shunt], return_counts=True)
        for node in nodes[shunts > 1]:
            _one_at_a_time(moving, bands.is_shunt & (bands.node == node), 1 / (effect + 1e-12))
        _one_at_a_time(moving, turning & (turns > 0), size)

        settings[at] = np.where(moving, after, position)
        self._turns[rows] += moving & turning
        self._last_step[rows] = np.where(moving, step, self._last_step[rows])
        self._last_error[rows] = np.where(moving, size, self._last_error[rows])
        return np.asarray(moving.any(axis=1))

    def _rise_at(self, position: Floats) -> Floats:
        rise, devices = self._bands.rise, np.arange(position.shape[1])
        column = (position - self._bands.lowest).clip(0, rise.shape[1] - 1)
        below, above = np.floor(column).astype(np.int64), np.ceil(column).astype(np.int64)
        low, high = rise[devices, below], rise[devices, above]
        return low + (column - below) * (high - low)


def _one_at_a_time(moving: Bools, rivals: Bools, priority: Floats) -> None:
    """Of the rivals that would move at a point, leave only the first by `priority`."""
    first = np.where(moving & rivals, priority, -1).argmax(axis=1)
    moving &= ~rivals | (np.arange(moving.shape[1]) == first[:, None])
