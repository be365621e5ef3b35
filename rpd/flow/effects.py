"""What the controls do to a model, as arrays. The engines and the programs read nothing else."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.extract import Extractor
from rpd.flow.model import Batch, Model
from rpd.grid.controls.base import BranchSteps, Change, Control, Injection, SetPoint, ShuntSteps
from rpd.grid.elements import Element, grouped, rows_of


@dataclass(frozen=True)
class SetPoints:
    """Control `control[k]` is the voltage of node `node[k]`, wherever its sources are."""

    control: Ints
    node: Ints
    phase: Complexes


@dataclass(frozen=True)
class Injections:
    """Node `node[k]` gains `per_setting[k]`, in per unit, as control `control[k]` rises by one."""

    control: Ints
    node: Ints
    per_setting: Complexes


@dataclass(frozen=True)
class NewBanks:
    """Control `control[k]` is the size of a bank at `node[k]` that is still to be built."""

    control: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    node: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    per_setting: Floats = field(default_factory=lambda: np.empty(0))
    """Its susceptance, in per unit, at a setting of one."""


@dataclass(frozen=True)
class Steps:
    """Control `control[k]` chooses a row of `admittances[k]` for the node or branch `place[k]`."""

    control: Ints
    place: Ints
    admittances: Complexes
    """For each position from the lowest on, padded with the highest, then for the present one."""
    low: Floats
    present: Floats

    def at(self, settings: Floats) -> Complexes:
        values = settings[:, self.control]
        position = np.rint(values - self.low).astype(np.int64)
        position[values == self.present] = -1
        return self.admittances[np.arange(len(self.control)), position]


@dataclass(frozen=True)
class Effects:
    present: Floats
    set_points: SetPoints
    injections: Injections
    shunts: Steps
    """What is added to a node's present admittance."""
    branches: Steps
    """A branch's admittances ff, ft, tf and tt."""
    targets: Ints
    """For each of `Model.remote`, the control that is its target, or -1."""
    elements: tuple[Element, ...]
    """What each control is set on: the first, if there are several."""
    buses: Ints
    """The bus at which each control acts."""
    new_banks: NewBanks = field(default_factory=NewBanks)

    def moved_to(self, model: Model, origin: Ints) -> "Effects":
        """The same controls in a model with other nodes. `origin` is that of `Switched`."""
        nodes, held = model.nodes_of(self.buses), self.set_points
        row = pd.Index(held.node).get_indexer(origin)  # all parts of a node keep its set-point
        control_at, node = np.append(held.control, -1)[row], np.flatnonzero(row >= 0)
        return replace(
            self,
            set_points=SetPoints(control_at[node], node, held.phase[row[node]]),
            injections=replace(self.injections, node=nodes[self.injections.control]),
            shunts=replace(self.shunts, place=nodes[self.shunts.control]),
            targets=control_at[model.remote.held],
            new_banks=replace(self.new_banks, node=nodes[self.new_banks.control]),
        )

    @cached_property
    def _power_controls(self) -> dict[Element, list[int]]:
        controls = [*self.injections.control.tolist(), *self.shunts.control.tolist()]
        return grouped((self.elements[control], control) for control in controls)

    def acting_through(self, elements: Collection[Element]) -> Bools:
        """For each control, whether it is the power or the step of one of these units or banks.

        A set-point or a tap may act through other elements too, so it is never marked.
        """
        acting = np.zeros(len(self.elements), bool)
        acting[[k for element in elements for k in self._power_controls.get(element, ())]] = True
        return acting

    def applied(self, batch: Batch, settings: Floats, count: int) -> Batch:
        """`count` points. What no control touches is skipped, as swarms call this very often."""
        held, units, new = self.set_points, self.injections, self.new_banks
        voltage = batch.voltage.repeat(len(settings), axis=0)
        voltage[:, held.node] = settings[:, held.control] * held.phase
        stamps, target = self.branches.at(settings), batch.target
        if self.targets.size and settings.size:
            target = np.where(self.targets >= 0, settings[:, self.targets], target)
        shunt, injection = batch.shunt, batch.injection
        if self.shunts.place.size:
            shunt = _added(shunt, self.shunts.place, self.shunts.at(settings))
        if new.node.size:
            shunt = _added(shunt, new.node, 1j * new.per_setting * settings[:, new.control])
        if units.node.size:
            moved = settings[:, units.control] - self.present[units.control]
            injection = _added(injection, units.node, moved * units.per_setting)
        return replace(
            batch,
            voltage=voltage,
            target=target,
            shunt=shunt,
            injection=injection,
            branches=self.branches.place[None].repeat(count, axis=0),
            stamps=stamps if len(stamps) == count else stamps.repeat(count, axis=0),
        )


def _added(shared: Complexes, nodes: Ints, values: Complexes) -> Complexes:
    total = shared.repeat(len(values) // len(shared), axis=0)
    np.add.at(total.T, nodes, values.T)
    return total


def compile_effects(
    model: Model, extractor: Extractor, controls: Sequence[Control], changes: Sequence[Change]
) -> Effects:
    low, present = np.reshape([(c.low, c.present) for c in controls], (-1, 2)).T
    buses = np.array([control.bus for control in controls], np.int64)
    nodes = model.nodes_of(buses)
    held = np.flatnonzero([isinstance(change, SetPoint) for change in changes])
    powers = {k: c.per_setting for k, c in enumerate(changes) if isinstance(c, Injection)}
    drawn = {k: c.drawn for k, c in enumerate(changes) if isinstance(c, ShuntSteps)}
    tapped = {k: c.elements for k, c in enumerate(changes) if isinstance(c, BranchSteps)}
    units, banks = np.fromiter(powers, np.int64), np.fromiter(drawn, np.int64)

    width = max(map(len, drawn.values()), default=1)
    padded = [[*np.pad(row[:-1], (0, width - len(row)), "edge"), row[-1]] for row in drawn.values()]
    shunts = np.conj(padded).reshape(len(banks), width).astype(complex) / model.base_mva

    owner = {element: k for k, elements in tapped.items() for element in elements}
    elements = rows_of(model.branches, "element", "index")
    pairs = [(owner[element], row) for row, element in enumerate(elements) if element in owner]
    taps, rows = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    moving = [controls[k] for k in tapped]
    stamps = [
        extractor.stamps_at(moving, [min(c.low + step, c.high) for c in moving])[rows]
        for step in range(max((len(c.positions) for c in moving), default=0))
    ]
    stamps.append(model.stamps[rows])

    phase = np.exp(1j * np.angle(model.base.voltage[0, nodes[held]]))
    per_setting = np.fromiter(powers.values(), complex) / model.base_mva
    control_at = np.full(model.size, -1)
    control_at[nodes[held]] = held
    return Effects(
        present=present,
        set_points=SetPoints(held, nodes[held], phase),
        injections=Injections(units, nodes[units], per_setting),
        shunts=Steps(banks, nodes[banks], shunts - shunts[:, -1:], low[banks], present[banks]),
        branches=Steps(taps, rows, np.stack(stamps, axis=1), low[taps], present[taps]),
        elements=tuple((control.element, control.index) for control in controls),
        targets=control_at[model.remote.held],
        buses=buses,
    )
