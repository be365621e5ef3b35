"""A network as plain arrays in per unit, with no pandapower in it.

A node is one of pandapower's internal buses. Buses joined by closed switches share a node;
three-winding transformers, extended wards and open switches add nodes of their own.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.flow.devices import CompensatorLaws, InverterUnits, RemoteGroups, SharingUnits
from rpd.flow.pattern import Pattern, analyse
from rpd.grid.capability import Capability
from rpd.grid.dc_links import Terminal, link_loss_mw
from rpd.grid.elements import Element, rows_of

if TYPE_CHECKING:
    from rpd.flow.splits import SplitFlows

PQ, PV, SLACK, DEAD = 1, 2, 3, 4


@dataclass(frozen=True)
class Batch:
    """Operating points as the Newton solvers take them, one row each.

    A node array with a single row is shared by all points. At each node,
    V conj(Y V) = injection - current |V| + what its voltage source supplies.
    """

    kind: Ints
    voltage: Complexes
    """The start, with the set-points in it."""
    injection: Complexes
    current: Complexes
    """Constant-current load, as its power at 1 pu."""
    shunt: Complexes
    """Admittance to earth, constant-impedance load included."""
    q_min: Floats
    q_max: Floats
    """The summed limits of each node's voltage sources."""
    branches: Ints
    """(points, k): the branches whose admittances differ from the model's; -1 is padding."""
    stamps: Complexes
    """(points, k, 4): their admittances ff, ft, tf, tt."""
    target: Floats = field(default_factory=lambda: np.empty((1, 0)))
    """The voltage that each of `Model.remote` holds; NaN where its plants hold their own."""
    output: Floats = field(default_factory=lambda: np.empty((1, 0)))
    """The active power of each of `Model.sharing`; NaN where an outage has taken it."""
    q_law: Floats = field(default_factory=lambda: np.empty((1, 0, 2, 2)))
    """(points, nodes, 2, 2): of `q_min` and `q_max`, the parts that go with V and with V^2.

    It has no nodes unless the model has compensators.
    """
    gives_way: Bools = field(default_factory=lambda: np.ones((1, 1), bool))
    """The nodes that stop at a reactive limit in a solve with those limits. One column is all."""

    def __len__(self) -> int:
        return len(self.branches)

    def __getitem__(self, points: Ints | list[int]) -> "Batch":
        shared = {f.name for f in fields(self) if len(getattr(self, f.name)) < len(self)}
        own = (f.name for f in fields(self) if f.name not in shared)
        return replace(self, **{name: getattr(self, name)[points] for name in own})

    def q_limits_at(self, vm: Floats, nodes: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The reactive limits of these nodes at their voltages `vm`."""
        low, high = self.q_min[:, nodes], self.q_max[:, nodes]
        if not self.q_law.size:
            return low, high
        law, vm = self.q_law[:, nodes], np.nan_to_num(vm, nan=1)[..., None]
        change = law[..., 0] * (vm - 1) + law[..., 1] * (vm * vm - 1)
        return low + change[..., 0], high + change[..., 1]

    def own(self, *names: str) -> "Batch":
        """A batch in which these arrays are new, with a row for each point, free to be changed."""
        rows = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v.repeat(len(self) // len(v), axis=0) for k, v in rows.items()})


@dataclass(frozen=True)
class Attached:
    """The elements that stand at a node and can go out. A DC line has a row for each end."""

    elements: list[Element]
    """Those of `Model.powers` come first, in its order."""
    node: Ints
    power: Complexes
    """(rows, 3): each one's share of its node's injection, current and shunt, as it is set."""


class VoltageSource(NamedTuple):
    """A voltage source, with its reactive limits in per unit."""

    element: Element
    slack: bool
    q_min: float
    q_max: float


@dataclass(frozen=True)
class Model:
    base_mva: float
    base: Batch
    """The network as it stands: one point."""

    buses: Ints
    """The user's numbers of the energised buses."""
    bus_node: Ints

    ends: Ints
    stamps: Complexes
    branches: pd.DataFrame
    """For each branch, the user's `element` and `index`; a three-winding transformer has three."""
    windings: Ints
    """Which of those three a branch is; 0 for other elements."""
    counted: Bools
    """Whether a branch's loss is part of the network's; that inside an equivalent is not."""
    dc_links: dict[str, list[Terminal]]
    """Those that run, by name."""

    rated: pd.DataFrame
    """The rated lines and transformers: element, index, bus, to_bus, max_loading_percent."""
    branch_rated: Ints
    """Each branch's row in `rated`, or -1."""
    per_rating: Floats
    """(branches, 2): one over the rated current at each end, or zero."""
    apparent: Bools
    """Whether the rating limits apparent power rather than current."""

    sources: pd.DataFrame
    """The table of `grid.sources.voltage_sources`, with each one's `node`."""
    powers: pd.DataFrame
    """Loads and generators by (element, index): node, and share of injection, current, shunt."""
    attached: Attached
    capabilities: dict[Element, Capability]
    """Of the gens and sgens whose reactive limits depend on their output."""
    circuits: dict[Element, int]
    """Of the lines and transformers that stand for several in parallel."""

    remote: RemoteGroups = field(default_factory=RemoteGroups)
    sharing: SharingUnits | None = None
    """Those of a distributed slack."""
    compensators: CompensatorLaws | None = None
    inverters: InverterUnits | None = None

    @cached_property
    def power_unit(self) -> float:
        """The base power, or the mean power of a node if that is more, in per unit.

        A converter may give a national grid a base of 1 MVA. In that, a few Mvar would outweigh
        any voltage.
        """
        return max(float(np.abs(self.base.injection).mean()), 1.0)

    @cached_property
    def pattern(self) -> Pattern:
        return analyse(self.size, self.ends, self.remote)

    @cached_property
    def fixed_loss_mw(self) -> float:
        return float(sum(map(link_loss_mw, self.dc_links.values())))

    @cached_property
    def slack_nodes(self) -> Ints:
        return np.flatnonzero(self.base.kind[0] == SLACK)

    @cached_property
    def sources_at(self) -> dict[int, list[VoltageSource]]:
        """The voltage sources of each node that has any."""
        found: dict[int, list[VoltageSource]] = {}
        columns = ("node", "element", "index", "slack", "min_q_mvar", "max_q_mvar")
        for node, kind, index, slack, low, high in rows_of(self.sources, *columns):
            source = VoltageSource((kind, index), slack, low / self.base_mva, high / self.base_mva)
            found.setdefault(node, []).append(source)
        return found

    @property
    def size(self) -> int:
        return self.base.kind.shape[1]

    def nodes_of(self, buses: Ints | list[int]) -> Ints:
        """The node of each bus; -1 where it is not energised."""
        return np.append(self.bus_node, -1)[pd.Index(self.buses).get_indexer(buses)]

    def node_buses(self) -> Ints:
        """The first of the user's buses at each node; -1 at an internal node."""
        first = np.full(self.size, -1)
        first[self.bus_node[::-1]] = self.buses[::-1]
        return first


@dataclass(frozen=True)
class Flows:
    """Solved points, one row each. Where a point did not converge, its numbers are NaN."""

    converged: Bools
    voltage: Complexes
    vm: Floats
    """Magnitudes by node; NaN where a node is dead, or internal and solved by pandapower."""
    loss_mw: Floats
    q: Floats
    """What each node's voltage sources supply, in per unit."""
    loading: Floats
    """In percent, for each row of `Model.rated`."""
    batch: Batch
    """The points, with the node kinds and injections that reactive limits left them with."""
    gap_pu: Floats | None = None
    """For pandapower's solutions, how far the fast engine's are from them; infinite if it has
    none. None where they were not compared."""
    side: Ints | None = None
    """The reactive limit that each node stands at: 1 upper, -1 lower, 0 none."""
    settings: Floats | None = None
    """In a regulated model, the value of each control once taps and shunts have come to rest."""
    balancing: Floats | None = None
    """What each of `Model.slack_nodes` supplies beyond its units' `p_mw`, in per unit."""
    fed: Complexes | None = None
    withheld_mw: Floats | None = None
    """The MW and Mvar of `Model.inverters` and then of the added units with curves, and the MW
    that their volt-watt curves hold back."""
    splits: "dict[int, SplitFlows]" = field(default_factory=dict)
    """The points whose outage parts a node. The arrays above hold one of its parts."""

    def bus_vm(self, model: Model) -> Floats:
        """The voltage of each of `model.buses`."""
        vm = self.vm[:, model.bus_node]
        for point, own in self.splits.items():
            vm[point] = own.flows.bus_vm(own.model)[0]
        return vm

    def __len__(self) -> int:
        return len(self.converged)

    def __getitem__(self, point: int) -> "Flows":
        return self.rows(point, point + 1)

    def rows(self, start: int, stop: int) -> "Flows":
        """Some points in a row, with views of their arrays."""
        rows = slice(start, stop)
        batch = Batch(*(v if len(v) == 1 else v[rows] for v in vars(self.batch).values()))
        arrays = {name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        splits = {k - start: own for k, own in self.splits.items() if start <= k < stop}
        return Flows(**arrays, batch=batch, splits=splits)


@dataclass
class SolverState:
    """A solver's work in progress, a row for each point. Without convergence it means nothing."""

    converged: Bools
    voltage: Complexes
    vm: Floats
    power: Complexes
    """What each node sends into the network."""
    q: Floats
    """What each node's voltage sources supply."""

    def surplus(self, batch: Batch, nodes: Ints | slice) -> Floats:
        """The active power that these nodes send beyond what `batch` gives them."""
        sent = self.power[:, nodes] + batch.current[:, nodes] * self.vm[:, nodes]
        return (sent - batch.injection[:, nodes]).real

    def __getitem__(self, points: Ints | Bools) -> "SolverState":
        return SolverState(*(values[points] for values in vars(self).values()))

    def __setitem__(self, points: Ints, other: "SolverState") -> None:
        for name, values in vars(self).items():
            values[points] = getattr(other, name)
