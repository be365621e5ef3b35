"""Limits that hold only where active power is dispatched, and not after an outage."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError
from rpd.flow.limits.kinds import IntactLimit, Place, intact_ends
from rpd.flow.model import Flows, Model
from rpd.grid.case import Case
from rpd.grid.elements import BRANCH_BUSES, numbers
from rpd.grid.generation import ANGLE_COLUMNS, Generator


@dataclass(frozen=True)
class SlackLimit(IntactLimit):
    """The output of each slack in `units`, in per unit: `stated + share * balancing`."""

    names = ("min_p_mw", "max_p_mw")

    units: tuple[Generator, ...]
    column: Ints
    """Each one's place in `model.slack_nodes`."""
    share: Floats
    stated: Floats

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        slacks = [unit for unit in case.generation if unit.slack]
        units = tuple(unit for unit in slacks if model.nodes_of([unit.bus])[0] >= 0)
        nodes = [model.nodes_of([unit.bus])[0] for unit in units]
        column = np.searchsorted(model.slack_nodes, nodes)
        # pandapower gives the slacks of one bus equal parts of what they supply together.
        share = 1 / np.bincount(column)[column]
        own = [unit.p_mw / model.base_mva if unit.element[0] == "gen" else 0.0 for unit in units]
        stated = share * np.bincount(column, own)[column]
        ranges = np.array([(unit.low, unit.high) for unit in units]) / model.base_mva
        places = tuple((*unit.element, unit.bus, None) for unit in units)
        low, high = intact_ends(ranges, post_outage)
        return cls(model, low, high, places, units, column, share, stated)

    def values(self, flows: Flows) -> Floats:
        if not self.units:
            return np.empty((len(flows.converged), 0))
        assert flows.balancing is not None
        return self.stated + self.share * flows.balancing[:, self.column]

    def shown(self, value: float) -> float:
        return value * self.model.base_mva


@dataclass(frozen=True)
class AngleLimit(IntactLimit):
    """The angle across each of `branches`, in degrees. Its unit of excess is the radian."""

    names = ANGLE_COLUMNS
    one_pu = float(np.degrees(1))

    branches: Ints

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        branches, ranges = [], []
        places: list[Place] = []
        for element in ("line", "trafo") if case.generation else ():
            rows = np.flatnonzero(model.branches.element == element)
            table = case.net[element].loc[model.branches["index"].to_numpy()[rows]]
            low, high = numbers(table, cls.names[0], -np.inf), numbers(table, cls.names[1], np.inf)
            for index in table.index[low > high]:
                raise InputError(
                    f"{element} {index}: min_angle_degree is above max_angle_degree. Swap them."
                )
            low[low <= -180], high[high >= 180] = -np.inf, np.inf
            limited = np.isfinite(low) | np.isfinite(high)
            branches += rows[limited].tolist()
            ranges += np.column_stack([low, high])[limited].tolist()
            buses = table.loc[limited, list(BRANCH_BUSES[element])]
            places += [(element, int(i), int(a), int(b)) for i, a, b in buses.itertuples()]
        low, high = intact_ends(np.array(ranges), post_outage)
        return cls(model, low, high, tuple(places), np.array(branches, dtype=np.int64))

    def values(self, flows: Flows) -> Floats:
        if not self.places:
            return np.empty((len(flows.converged), 0))
        first, second = self.model.ends[self.branches].T
        with np.errstate(invalid="ignore"):
            return np.angle(flows.voltage[:, first] * flows.voltage[:, second].conj(), deg=True)
