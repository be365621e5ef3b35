"""What an outage cuts off, found on the graph before any power flow is solved."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.graphs import bridges, islands
from rpd.flow.model import Model
from rpd.flow.points import CircuitOutage, Outage
from rpd.grid.dc_links import Terminal, link_loss_mw
from rpd.grid.elements import LOADS, WINDINGS, Element, grouped, rows_of

_NO_NODES = np.empty(0, np.int64)


class Topology:
    """Resolves outages on one model. A bus stands for its whole node: see `flow.switchgear`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._branches: dict[Element, list[int]] = defaultdict(list)
        for row, element in enumerate(rows_of(model.branches, "element", "index")):
            self._branches[element].append(row)
            if element[0] == "trafo3w":
                self._branches[WINDINGS[model.windings[row]], element[1]].append(row)

        self._attached = grouped((own, row) for row, own in enumerate(model.attached.elements))
        self._node: list[int] = model.attached.node.tolist()
        self._load, self._generation = _load_and_generation(model, self._converters(model.dc_links))
        self._real = model.node_buses() >= 0
        self._slacks = set(model.slack_nodes.tolist())

        # One more node is joined to every slack, so that "energised" means "connected to it".
        root = model.size
        self._links: list[list[tuple[int, int]]] = [[] for _ in range(root + 1)]
        for row, (a, b) in enumerate([*model.ends.tolist(), *([root, k] for k in self._slacks)]):
            self._links[a].append((b, row))
            self._links[b].append((a, row))
        self._order, self._beyond = bridges(self._links, root)

    @cached_property
    def _bus_node(self) -> dict[int, int]:
        return dict(zip(self._model.buses.tolist(), self._model.bus_node.tolist(), strict=True))

    @cached_property
    def _hanging(self) -> dict[int, list[Element]]:
        """What goes out with each node. A three-winding transformer only loses that winding."""
        hanging = defaultdict(list)
        for element, rows in self._branches.items():
            if element[0] not in ("trafo3w", *WINDINGS):
                for node in set(self._model.ends[rows[0]].tolist()):
                    hanging[node].append(element)
        for element, node in zip(self._model.attached.elements, self._node, strict=True):
            hanging[node].append(element)
        return hanging

    def knows(self, element: Element) -> bool:
        """Whether the element is in service, energised, and of a kind that can be taken out."""
        if element[0] == "bus":
            return element[1] in self._bus_node
        return element in self._branches or element in self._attached

    def single(self, element: Element) -> Outage:
        """`outage` of one element. Most of N-1 is a branch that cuts nothing off."""
        rows = self._branches.get(element, ())
        if len(rows) != 1 or rows[0] in self._beyond or element in self._model.circuits:
            return self.outage([element])
        return Outage((element,), np.array(rows, np.int64), _NO_NODES)

    def outage(self, named: Sequence[Element]) -> Outage:
        """Each mention of an element takes out one of its parallel circuits."""
        removed = {self._bus_node[index] for kind, index in named if kind == "bus"}
        elements, thinned = self._split(named, removed)
        rows = [row for element in elements for row in self._branches.get(element, ())]
        rows += self._rows_at(removed)
        lost_slacks = {
            node
            for node in self._slacks.intersection(self._node[k] for k in self._rows(elements))
            if all(s.element in elements for s in self._model.sources_at[node] if s.slack)
        }

        dead, heirs = self._cut_off(rows, lost_slacks), []
        for node in sorted(lost_slacks):
            if node in dead and (heir := self._largest_gen({node}, elements)) is not None:
                heirs.append(heir)
                lost_slacks.remove(node)
                dead = self._cut_off(rows, lost_slacks)
        moved = False  # whether the slack goes to another bus
        if len(dead) > self._model.size / 2 or lost_slacks:
            island = self._largest_island(dead, removed, rows, elements)
            if (heir := self._largest_gen(island, elements)) is not None:
                dead, heirs, moved = dead - island, [*heirs, heir], True
        stopped = self._stopped(dead, elements)
        stranded = tuple(link for link in stopped if link not in self._stopped(set(), elements))
        converters = dict.fromkeys(end.element for ends in stopped.values() for end in ends)
        others = [converter for converter in converters if converter not in elements]
        if any(kind == "ext_grid" for kind, _ in others):  # its island goes dark in turn
            outage = self.outage([*named, *others])
            return outage._replace(stranded_links=stranded + outage.stranded_links)
        elements = (*elements, *others)

        # Where all units share the slack, its machine is lost like any other.
        shared = bool(self._model.sharing) and lost_slacks == self._slacks
        cuts_buses = bool(self._real[list(dead - removed)].any())
        nodes = np.array(sorted(dead), dtype=np.int64)
        rows += self._rows_at(dead)
        return Outage(
            elements=elements,
            branches=np.array(sorted(set(rows)), dtype=np.int64),
            dead=nodes,
            lost=tuple(row for row in self._rows(elements) if self._node[row] not in dead),
            new_slacks=tuple(heirs),
            islanded=(moved and not shared) or cuts_buses,
            cut_load_mw=float(self._load[nodes].sum()),
            cut_generation_mw=float(self._generation[nodes].sum()),
            thinned=thinned,
            dc_loss_mw=sum(map(link_loss_mw, stopped.values())),
            stranded_links=stranded,
        )

    def _rows_at(self, nodes: set[int]) -> list[int]:
        root = self._model.size
        return [row for node in nodes for other, row in self._links[node] if other != root]

    def _rows(self, elements: Collection[Element]) -> list[int]:
        """The rows of `Model.attached` that these elements have."""
        return [row for element in elements for row in self._attached.get(element, ())]

    def _converters(self, links: Collection[str]) -> list[int]:
        """The rows of `Model.attached` that the converters of these DC links have."""
        return self._rows({end.element for link in links for end in self._model.dc_links[link]})

    def _split(
        self, named: Sequence[Element], removed: set[int]
    ) -> tuple[tuple[Element, ...], tuple[CircuitOutage, ...]]:
        """The elements that go out whole, and those that keep some circuits."""
        whole, thinned = [], []
        hanging = [element for node in sorted(removed) for element in self._hanging[node]]
        for element, count in Counter(named).items():
            circuits = self._model.circuits.get(element, 1)
            if (left := circuits - count) > 0 and element not in hanging:
                branch = self._branches[element][0]
                thinned.append(CircuitOutage(element, branch, left, left / circuits))
            else:
                whole.append(element)
        return tuple(dict.fromkeys(whole + hanging)), tuple(thinned)

    def _stopped(self, dead: set[int], out: Sequence[Element]) -> dict[str, list[Terminal]]:
        """A DC link needs all its converters, and a supply at each."""
        return {
            link: ends
            for link, ends in self._model.dc_links.items()
            if any(end.element in out or self._bus_node[end.bus] in dead for end in ends)
        }

    def _cut_off(self, rows: list[int], lost_slacks: set[int]) -> set[int]:
        is_connected = len(self._order) > self._model.size  # open switches may have parted it
        if is_connected and not lost_slacks and len(rows) <= 1:
            bridged = [self._beyond[row] for row in rows if row in self._beyond]
            return set(self._order[bridged[0]]) if bridged else set()
        labels = self._islands(rows)
        supplied = np.isin(labels, labels[list(self._slacks - lost_slacks)])
        return set(np.flatnonzero(~supplied).tolist())

    def _islands(self, rows: list[int]) -> Ints:
        return islands(self._model.size, np.delete(self._model.ends, rows, axis=0))

    @cached_property
    def _machines(self) -> dict[Element, tuple[int, float, float]]:
        """The node, the MW and the capacity in MW of each gen that could be a slack."""
        powers, shared, base = self._model.powers, self._model.sharing, self._model.base_mva
        # A unit that shares the slack and states no maximum takes any share.
        highest = dict(zip(shared.units, shared.high * base, strict=True)) if shared else {}
        rows = zip(
            powers.index, rows_of(powers, "node", "own", "max_p_mw", "dg", "converter"), strict=True
        )
        return {
            element: (node, own.real, np.fmax(highest.get(element, most), own.real))
            for element, (node, own, most, dg, converter) in rows
            if element[0] == "gen" and not (dg or converter)
        }

    def _running(self, nodes: set[int], out: Sequence[Element]) -> list[Element]:
        return [gen for gen, own in self._machines.items() if own[0] in nodes and gen not in out]

    def _largest_gen(self, nodes: set[int], out: Sequence[Element]) -> int | None:
        # A shared slack is only the reference for angles, and a slack could hold no remote bus.
        local = nodes.difference(self._model.remote.plants) if self._model.sharing else nodes
        gens = self._running(local, out) or self._running(nodes, out)
        return max(gens, key=lambda gen: self._machines[gen][2])[1] if gens else None

    def _largest_island(
        self, dead: set[int], removed: set[int], rows: list[int], out: Sequence[Element]
    ) -> set[int]:
        """The largest island without a slack, if its generators can carry its load."""
        if not dead - removed:
            return set()
        labels = self._islands(rows)
        largest = np.bincount(labels[list(dead - removed)]).argmax()
        island = set(np.flatnonzero(labels == largest).tolist())
        gens = [self._machines[gen] for gen in self._running(island, out)]
        base = self._model.base_mva
        links, attached = self._model.dc_links.keys(), self._model.attached
        fed = (attached.power.real @ [base, -base, -base]) * np.isin(attached.node, list(island))
        lost = set(self._rows([e for e in out if e[0] != "shunt"])) - set(self._converters(links))
        imported = fed[self._converters(links - self._stopped(dead - island, out))].sum()
        deficit = (self._load - self._generation)[list(island)].sum()
        deficit += fed[list(lost)].sum() - imported
        return island if sum(capacity - mw for _, mw, capacity in gens) >= deficit else set()


def _load_and_generation(model: Model, converters: list[int]) -> tuple[Floats, Floats]:
    """The MW of each node, at 1 pu, without what these rows of `Model.attached` feed in."""
    node, power = model.attached.node, model.attached.power.real * model.base_mva
    drawn, kinds = power @ [-1, 1, 1], np.array([kind for kind, _ in model.attached.elements])
    drawn[converters] = 0
    load = np.bincount(node, drawn * np.isin(kinds, LOADS), model.size)
    generation = np.bincount(node, -drawn * np.isin(kinds, ["gen", "sgen", "storage"]), model.size)
    # Wards are the rest of each node's power.
    is_ward = kinds == "ward"
    is_ward[converters] = False
    known = np.bincount(node, power[:, 0] * ~is_ward, model.size)
    rest = (model.base.injection[0].real * model.base_mva - known).round(9)
    return load + np.maximum(-rest, 0), generation + np.maximum(rest, 0)
