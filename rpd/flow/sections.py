"""The model of a network in any position of its switches, without a further compile.

A switch without impedance cannot be a branch: with a reactance so small that it does not matter,
rounding does, and each bus section would count as a node in eigenvalues and reactive limits. So
the network is read once with all its sections apart, and their arrays are added up into nodes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rpd.core.arrays import Complexes, Ints
from rpd.core.graphs import islands
from rpd.flow.build import build_model, summed_limits
from rpd.flow.extract import Extractor
from rpd.flow.model import PQ, Model
from rpd.flow.regulation.build import with_regulators_at
from rpd.flow.splits import Switched
from rpd.grid.copies import copy_net
from rpd.grid.elements import SWITCH_KINDS, Net, assign, flags, joining_switches, rows_of
from rpd.grid.inventory import Inventory

_KEPT_NODES = 2**17  # in all the models that are kept for the next solve: this bounds the memory


class Sections:
    """The buses, the internal nodes and the switched branch ends of a network, all apart."""

    def __init__(self, net: Net, compiled: Model) -> None:
        net, self._compiled = copy_net(net), compiled
        ties = net.switch[joining_switches(net, compiled.buses)]
        assign(net.switch, ties.index, "z_ohm", 1.0)  # any impedance keeps two buses apart
        self._apart = apart = build_model(net, Extractor(net, False).internal())
        is_tie = (apart.branches.element == "switch") & apart.branches["index"].isin(ties.index)
        ends = apart.ends[~is_tie].ravel()

        # pandapower has a node for a branch's open end. A closed one gets its own here.
        index, end, bus = np.array([*_switched_ends(net, compiled)], np.int64).reshape(-1, 3).T
        at_bus = apart.nodes_of(bus)
        closed_ends = np.unique(end[ends[end] == at_bus])
        ends[closed_ends] = apart.size + np.arange(len(closed_ends))
        self._ends = ends.reshape(-1, 2)
        self._origin = np.empty(apart.size + len(closed_ends), np.int64)
        self._origin[self._ends], self._origin[apart.bus_node] = compiled.ends, compiled.bus_node

        self.switches = np.append(index, ties.index)
        """Those that can be operated, first the ones at branches."""
        self.closed = flags(net.switch.loc[self.switches], "closed")
        self._at_branch = np.arange(len(self.switches)) < len(index)
        first, second = (apart.nodes_of(ties[column].to_numpy()) for column in ("bus", "element"))
        self._joins = np.column_stack([np.append(ends[end], first), np.append(at_bus, second)])
        self._kept: dict[frozenset[int], Switched] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}  # a worker makes the models that it needs

    def switched(self, operated: frozenset[int]) -> Switched:
        """The model with each of these switches in its other position."""
        found = self._kept.get(operated) or self._joined(self._nodes(operated))
        if len(self._kept) * self._compiled.size < _KEPT_NODES:
            self._kept[operated] = found
        return found

    def _nodes(self, operated: frozenset[int]) -> Ints:
        """The node of each section. A branch's end is open if any of its switches is."""
        closed = self.closed ^ np.isin(self.switches, list(operated))
        closed &= ~np.isin(self._joins[:, 0], self._joins[self._at_branch & ~closed, 0])
        return islands(len(self._origin), self._joins[closed]).astype(np.int64)

    def _joined(self, node: Ints) -> Switched:
        compiled, apart, size = self._compiled, self._apart, node.max() + 1

        def summed(values: Complexes) -> Complexes:
            total = np.zeros(size, complex)
            np.add.at(total, node[: apart.size], values[0])
            return total[None]

        # Of the sources that are joined, a slack or else the first one sets the voltage.
        origin, held = np.empty(size, np.int64), apart.sources.node.to_numpy()
        origin[node] = self._origin
        origin[node[held[::-1]]] = self._origin[held[::-1]]
        kind = np.full(size, PQ, apart.base.kind.dtype)
        np.maximum.at(kind, node[: apart.size], apart.base.kind[0])
        sources = compiled.sources.assign(node=node[held])
        q_min, q_max = summed_limits(sources, size) / compiled.base_mva
        base = replace(
            compiled.base,
            kind=kind[None],
            voltage=compiled.base.voltage[:, origin],
            injection=summed(apart.base.injection),
            current=summed(apart.base.current),
            shunt=summed(apart.base.shunt),
            q_min=q_min[None],
            q_max=q_max[None],
        )
        attached = replace(compiled.attached, node=node[apart.attached.node])
        model = replace(
            compiled,
            base=base,
            bus_node=node[apart.bus_node],
            ends=node[self._ends],
            sources=sources,
            powers=compiled.powers.assign(node=attached.node[: len(compiled.powers)]),
            attached=attached,
        )
        return Switched(with_regulators_at(model), origin)


def _switched_ends(net: Net, model: Model) -> Iterator[tuple[int, int, int]]:
    """Each switch at a branch of the model: its index, its place in `ends.ravel()` and its bus."""
    windings = rows_of(model.branches.assign(k=model.windings), "element", "index", "k")
    rows, inventory = {key: row for row, key in enumerate(windings)}, Inventory(net)
    for kind, et in SWITCH_KINDS.items():
        own = net.switch[(net.switch.et == et) & net.switch.bus.isin(model.buses)]
        for index, (bus, branch) in zip(own.index, rows_of(own, "bus", "element"), strict=True):
            end = inventory.buses((kind, branch)).index(bus)
            if (row := rows.get((kind, branch, end if kind == "trafo3w" else 0))) is not None:
                yield index, 2 * row + min(end, 1), bus
