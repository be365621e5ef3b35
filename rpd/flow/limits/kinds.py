"""The kinds of limit: each says where it holds, and how a solved point is measured against it."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeAlias

import numpy as np
from scipy import sparse

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.model import Batch, Flows, Model
from rpd.grid.case import Case
from rpd.grid.sources import voltage_limits

Place: TypeAlias = tuple[str, int, int, int | None]
"""Element, index, bus and to_bus."""


@dataclass(frozen=True)
class Linearised:
    """One solved point. Its state is all angles, then all magnitudes."""

    flows: Flows
    stamps: Complexes
    surplus_by_state: sparse.csr_array
    surplus_by_control: sparse.csr_array
    """Of the active, then the reactive power that each node's sources would have to supply."""
    currents_by_control: sparse.csr_array
    """At both ends of each branch in turn, while the state stays."""


@dataclass(frozen=True)
class Limit:
    """A quantity that is held between bounds at several places."""

    names: ClassVar[tuple[str, ...]]
    """What reports call its lower and its upper side, or the upper side alone."""
    one_pu: ClassVar[float] = 1.0
    """In the unit of `values`."""

    model: Model
    low: Floats
    high: Floats

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        raise NotImplementedError

    def values(self, flows: Flows) -> Floats:
        """(points, places)."""
        raise NotImplementedError

    def place(self, k: int) -> Place:
        raise NotImplementedError

    def derivatives(self, point: Linearised, places: Ints) -> tuple[Floats, Floats]:
        """Of `values`: by the state, and by the controls while the state stays."""
        raise NotImplementedError

    def bounds(self, batch: Batch, vm: Floats | None = None) -> tuple[Floats, Floats]:
        """At the voltages `vm`, or at 1 pu; with a row for each point, or one for all."""
        return self.low[None], self.high[None]

    def shown(self, value: float) -> float:
        """In the unit that `names` say."""
        return value

    def measured(self, flows: Flows) -> tuple[Floats, Floats, Floats]:
        """The values of solved points, and the lower and upper bounds that they are held to."""
        return self.values(flows), *self.bounds(flows.batch, flows.vm)

    def excess(self, flows: Flows) -> list[Floats]:
        """For each of `names`, in per unit."""
        values, low, high = self.measured(flows)
        sides: list[Floats] = [values - high]
        if len(self.names) == 2:
            sides.insert(0, low - values)
        if self.one_pu == 1:  # a division would slow every swarm
            return sides
        return [np.divide(side, self.one_pu) for side in sides]

    def widened(self, by_pu: Floats) -> Self:
        """`by_pu` has a row for each of `names`."""
        low = self.low - by_pu[0] * self.one_pu if len(self.names) == 2 else self.low
        return replace(self, low=low, high=self.high + by_pu[-1] * self.one_pu)


class VoltageLimit(Limit):
    """At each of `model.buses`."""

    names = ("min_vm_pu", "max_vm_pu")

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        rows, after = case.net.bus.index.get_indexer(model.buses), case.post_outage
        low, high = (bound[rows] for bound in voltage_limits(case.net))
        for bound, stated in ((low, after.min_vm_pu), (high, after.max_vm_pu)):
            if post_outage and stated is not None:
                bound[:] = stated
        return cls(model, low, high)

    def values(self, flows: Flows) -> Floats:
        return flows.bus_vm(self.model)

    def place(self, k: int) -> Place:
        bus = int(self.model.buses[k])
        return "bus", bus, bus, None

    def derivatives(self, point: Linearised, places: Ints) -> tuple[Floats, Floats]:
        by_state = np.zeros((len(places), 2 * self.model.size))
        by_state[np.arange(len(places)), self.model.size + self.model.bus_node[places]] = 1
        return by_state, np.zeros((len(places), point.surplus_by_control.shape[1]))

    def by_node(self) -> tuple[Floats, Floats]:
        """The tightest limits of each node's buses, or none."""
        low, high = np.zeros(self.model.size), np.full(self.model.size, np.inf)
        np.maximum.at(low, self.model.bus_node, self.low)
        np.minimum.at(high, self.model.bus_node, self.high)
        return low, high


@dataclass(frozen=True)
class ReactiveLimit(Limit):
    """Of the voltage sources at `nodes`. `low` and `high` are added to each point's own limits."""

    names = ("min_q_mvar", "max_q_mvar")

    nodes: Ints

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        limited = np.isfinite(model.base.q_min[0]) | np.isfinite(model.base.q_max[0])
        nodes = np.flatnonzero(limited & ("q-limits" not in case.ignore))
        return cls(model, np.zeros(len(nodes)), np.zeros(len(nodes)), nodes)

    def values(self, flows: Flows) -> Floats:
        return flows.q[:, self.nodes]

    def bounds(self, batch: Batch, vm: Floats | None = None) -> tuple[Floats, Floats]:
        low, high = batch.q_min[:, self.nodes], batch.q_max[:, self.nodes]
        if vm is not None and batch.q_law.size:
            low, high = batch.q_limits_at(vm[:, self.nodes], self.nodes)
        return low + self.low, high + self.high

    def place(self, k: int) -> Place:
        sources = self.model.sources
        first = sources.iloc[int(np.argmax(sources.node.to_numpy() == self.nodes[k]))]
        return first["element"], int(first["index"]), int(first["bus"]), None

    def derivatives(self, point: Linearised, places: Ints) -> tuple[Floats, Floats]:
        rows = self.model.size + self.nodes[places]
        return point.surplus_by_state[rows].toarray(), point.surplus_by_control[rows].toarray()

    def shown(self, value: float) -> float:
        return value * self.model.base_mva


@dataclass(frozen=True)
class IntactLimit(Limit):
    """One that does not hold after an outage."""

    places: tuple[Place, ...]

    def place(self, k: int) -> Place:
        return self.places[k]

    def derivatives(self, point: Linearised, places: Ints) -> tuple[Floats, Floats]:
        assert not places.size, "only limits after an outage are linearised"
        return np.zeros((0, 2 * self.model.size)), np.zeros((0, point.surplus_by_control.shape[1]))


def intact_ends(ranges: Floats, post_outage: bool) -> Floats:
    """After an outage they are open, but keep their columns."""
    ends = np.reshape(ranges, (-1, 2)).T
    return np.where(post_outage, [[-np.inf], [np.inf]], ends)
