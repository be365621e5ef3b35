"""Generators that either hold their voltage or stand at a reactive limit: PV-PQ switching.

A program is solved with each of them on one side: 0 while it holds, 1 at its upper limit and -1 at
its lower one. Where the multipliers show that the optimum would gain from another side, the
generator is switched, and the program is solved again. That can only lower the cost.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.builder import MARGIN, PRICE
from rpd.reactive.nlp.whole import Iterate, Whole
from rpd.reactive.problem import held_voltages, regulated_nodes

if TYPE_CHECKING:
    from rpd.reactive.nlp.formulation import Formulation

FAR_PU = 100.0
"""The distance to a row's open end, which must be finite for Ipopt to give it a slack variable."""


def set_point_rows(
    point: "Formulation", nodes: Ints, fall: float = 0.0, price: float = PRICE
) -> tuple[Ints, Floats]:
    """Rows that keep the voltages which these nodes hold at their set-points, or up to `fall` less.

    Returns the row or -1, and its value at the set-point, by regulated node.
    """
    builder, controlled, rows = point.builder, point.effects.set_points, np.full(len(point.vm), -1)
    held = np.unique(regulated_nodes(point.model, point.base)[nodes])
    held = held[~np.isin(point.vm[held], point.controls)]
    values = held_voltages(point.model, point.base)
    values[controlled.node] = 0  # the row is then the voltage less its control
    rows[held] = builder.limit(len(held), values[held] - fall, values[held], price)
    builder.add(rows, point.vm)
    builder.add(rows[controlled.node], point.controls[controlled.control], -1.0)
    return rows, values


@dataclass(frozen=True)
class SideRows:
    """The rows of these generators' nodes. A row of -1 is none."""

    limit_rows: Ints
    """(2, nodes): the rows of the lower and the upper reactive limit, which may be the same."""
    limits: Floats
    """(2, nodes): the values of those rows at the limits."""
    share_rows: Ints
    """Where several plants hold one bus, the row that keeps each to its share."""
    shares: Floats
    voltage_rows: Ints
    """The row of the voltage that each node holds, if that may float. Plants may share one."""
    set_points: Floats
    group: Ints
    """A number that the nodes which hold one bus have in common."""
    start: Ints
    """The sides at the start of the program."""

    @classmethod
    def of(cls, point: "Formulation", nodes: Ints, shares: Ints) -> "SideRows":
        """Add the rows of these nodes. `shares` has the row of each plant's share, by node."""
        builder, model = point.builder, point.model
        voltage_rows, set_points = set_point_rows(point, nodes)
        limit_rows = point.reactive_rows[:, nodes]
        low, high = builder.rows["low"], builder.rows["high"]
        limits = np.array([low[limit_rows[0]], high[limit_rows[1]]])
        limit_rows[np.isinf(limits)] = -1
        # A source stands exactly on its limit, so the builder's margin is taken out.
        margin = MARGIN * ((limits[0] < limits[1]) | (limit_rows[0] != limit_rows[1]))
        limits = np.where(limit_rows >= 0, limits + margin * [[-1], [1]], [[-FAR_PU], [FAR_PU]])
        side = point.start.side
        start = np.zeros(len(nodes), np.int8) if side is None else side[0, nodes]
        held_by = regulated_nodes(model, point.base)[nodes]
        voltages = (
            voltage_rows[held_by],
            set_points[held_by],
            held_by + model.size * builder.quantities,
        )
        return cls(limit_rows, limits, shares[nodes], low[shares[nodes]], *voltages, start)

    @classmethod
    def joined(cls, parts: list["SideRows"]) -> "SideRows":
        each = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in each))

    def apply(self, whole: Whole, sides: Ints) -> None:
        """Give the rows the bounds that go with these sides."""
        (lower, upper), (low, high) = self.limit_rows, self.limits
        whole.high[lower[lower >= 0]] = (low + FAR_PU)[lower >= 0]
        whole.low[upper[upper >= 0]] = (high - FAR_PU)[upper >= 0]
        margin = MARGIN * ((low < high) | (lower != upper)) * (sides == 0)
        whole.low[lower[lower >= 0]] = (low + margin)[lower >= 0]
        whole.high[upper[upper >= 0]] = (high - margin)[upper >= 0]
        whole.high[lower[sides < 0]], whole.low[upper[sides > 0]] = low[sides < 0], high[sides > 0]

        held = self.share_rows, self.shares, sides
        for rows, value, side in (held, (self.voltage_rows, self.set_points, self._common(sides))):
            whole.low[rows[rows >= 0]] = (value - FAR_PU * (side > 0))[rows >= 0]
            whole.high[rows[rows >= 0]] = (value + FAR_PU * (side < 0))[rows >= 0]

    def wanted(self, whole: Whole, at: Iterate, sides: Ints) -> Ints:
        """The sides to switch to, by the multipliers of the optimum `at` that `sides` gave."""
        forces = np.where(np.abs(at.multipliers) > whole.headroom(at.rows), at.multipliers, 0)
        forces = np.append(forces, 0)  # for the rows of -1
        lower, upper = forces[self.limit_rows]
        # The voltage is a plant's to give up only when no other one of its group holds it.
        last = self._in_group(sides == 0) - (sides == 0) == 0
        holding = forces[self.share_rows] + np.where(last, forces[self.voltage_rows], 0)
        wanted = sides.copy()
        wanted[(sides == 0) & (upper > 0) & (holding < 0)] = 1
        wanted[(sides == 0) & (lower < 0) & (holding > 0)] = -1
        wanted[(sides > 0) & (upper < 0) & (holding > 0)] = 0
        wanted[(sides < 0) & (lower > 0) & (holding < 0)] = 0
        return wanted

    def _in_group(self, values: np.ndarray) -> Floats:
        """For each node, the sum over those that hold the same voltage."""
        group = np.unique_inverse(self.group)[1]
        return np.bincount(group, values)[group].astype(float)

    def _common(self, sides: Ints) -> Ints:
        """For each node, the side at which its whole group stands, or else 0."""
        return sides * (np.abs(self._in_group(sides)) == self._in_group(np.ones(len(sides))))
