"""A compiled case with its profiles: solves any of its steps, or walks through them in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.lanes import WIDTH
from rpd.flow.limits import Limits
from rpd.flow.model import Flows, Model
from rpd.flow.operating_point import DOUBTFUL_VM_PU
from rpd.flow.points import Outage, Points, Units
from rpd.flow.regulation.bands import Bands
from rpd.flow.study import solve_present
from rpd.grid.elements import Net
from rpd.grid.inverters import InverterCurves
from rpd.grid.profiles import Profiles

_BLOCK_VALUES = 50_000  # steps times nodes in one solve: more falls out of the cache


@dataclass(frozen=True)
class NewUnits:
    """Units that follow one profile. The first two have a row for each point, or one for all."""

    node: Ints
    power: Complexes
    """The MW and Mvar at a factor of one."""
    shape: Floats
    """The factor at every step."""
    curves: InverterCurves

    def at(self, steps: Ints) -> Units:
        return self.giving(self.shape[steps])

    def giving(self, factors: Floats) -> Units:
        """The units with this factor at each point, whatever the profile says."""
        power = self.power * factors[:, None]
        return Units(self.node, power, rated_mw=self.power.real, curves=self.curves)


@dataclass(frozen=True)
class Timeline:
    """The steps of a period, in the intact network or all after one outage."""

    evaluator: Evaluator
    limits: Limits
    profiles: Profiles
    q_limits: bool
    outage: Outage | None = None

    def __len__(self) -> int:
        return len(self.profiles)

    @property
    def model(self) -> Model:
        return self.evaluator.model

    @property
    def is_fast(self) -> bool:
        return self.evaluator.is_fast

    @cached_property
    def is_snapshot(self) -> bool:
        """Whether its only step is the case as it is set, with the regulating devices at rest."""
        return len(self) == 1 and not self.profiles.factors.values.size

    @cached_property
    def as_set(self) -> Flows:
        """The power flow without profiles and new units. The intact network must have one."""
        evaluator, points = self.evaluator, Points(outages=self.outage and [self.outage])
        flows = evaluator.engine.solve(points, q_limits=self.q_limits, retry=True)
        # Compiling has compared this solution with pandapower's, if both have one.
        if self.outage is None and (not flows.converged[0] or evaluator.base is None):
            return solve_present(evaluator, q_limits=self.q_limits)[1]
        return flows

    @property
    def block(self) -> int:
        """How many steps are solved at once."""
        return max(_BLOCK_VALUES // (WIDTH * self.model.size), 1) * WIDTH

    def blocks(self, steps: Ints) -> list[Ints]:
        return [steps[first : first + self.block] for first in range(0, len(steps), self.block)]

    @property
    def bands(self) -> Bands | None:
        return self.evaluator.fast.bands

    @property
    def carries(self) -> bool:
        """Whether a step depends on the ones before it."""
        return self.bands is not None and self.profiles.in_order

    @property
    def first_positions(self) -> Floats:
        """The positions of the taps and shunts that regulate, before the first step."""
        return self.evaluator.present[None]

    def points(self, steps: Ints, units: Units | None, positions: Floats | None) -> Points:
        outages = self.outage and [self.outage]
        if self.is_snapshot:
            return Points(units=units, outages=outages)
        scaling, positions = self.profiles.factors.scaling(steps), positions if self.bands else None
        return Points(scaling=scaling, units=units, outages=outages, positions=positions)

    def solve(
        self,
        steps: Ints,
        units: Units | None = None,
        positions: Floats | None = None,
        *,
        start: Complexes | None = None,
        retry: bool = True,
    ) -> Flows:
        """Each of these steps by itself, with the regulating devices coming from `positions`."""
        if units is None and self.is_snapshot:
            return self.as_set
        engine, points = self.evaluator.engine, self.points(steps, units, positions)
        if start is not None and self.is_fast:
            points = replace(points, start=start)
        flows = engine.solve(points, q_limits=self.q_limits)
        may_retry = retry and self.is_fast
        if may_retry and (not flows.converged.all() or (flows.vm < DOUBTFUL_VM_PU).any()):
            return engine.solve(points, q_limits=self.q_limits, retry=True)
        return flows

    def walk(
        self,
        steps: Ints,
        new: NewUnits | None = None,
        positions: Floats | None = None,
        *,
        retry: bool = True,
    ) -> Iterator[tuple[Ints, Flows, Floats]]:
        """Runs of these steps, each with its flows and the positions that all of it starts from.

        Where positions are carried, a run ends with the step at which a device moves.
        """
        positions = self.first_positions if positions is None else positions
        ahead = self.block
        for block in self.blocks(steps):
            # Devices mostly go back and forth, so what was solved from a position is kept.
            solved: dict[bytes, tuple[int, Flows]] = {}
            done = 0
            while done < len(block):
                first, flows = solved.get(key := positions.tobytes(), (0, None))
                if flows is None or done >= first + len(flows):
                    first, some = done, block[done : done + ahead]
                    flows = self.solve(some, new.at(some) if new else None, positions, retry=retry)
                    solved[key] = first, flows
                moved = self._first_move(flows, done - first, positions)
                end = len(flows) if moved is None else moved + 1
                yield block[done : first + end], flows.rows(done - first, end), positions
                done = first + end
                if moved is not None:
                    assert flows.settings is not None
                    positions = flows.settings[moved : moved + 1]
                unseen = positions.tobytes() not in solved
                ahead = max(ahead // 2, WIDTH) if unseen else min(ahead * 2, self.block)

    def _first_move(self, flows: Flows, start: int, positions: Floats) -> int | None:
        """A step without a solution leaves the devices where they are."""
        if not self.carries:
            return None
        assert flows.settings is not None
        moved = (flows.settings[start:] != positions).any(axis=1) & flows.converged[start:]
        return start + int(moved.argmax()) if moved.any() else None

    def confirmed(self, step: int, new: NewUnits | None, positions: Floats) -> tuple[Net, Flows]:
        """pandapower's net and solution of one step."""
        steps = np.array([step])
        points = self.points(steps, new.at(steps) if new else None, positions)
        return self.evaluator.reference.solve_one(points, q_limits=self.q_limits)
