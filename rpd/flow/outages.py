"""What an outage cuts off, found on the graph before any power flow is solved."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.graphs import bridges, islands
from rpd.flow.model import PQ, PV, SLACK, Model
from rpd.flow.points import CircuitOutage, Drawn, Outage, SourceChange
from rpd.grid.dc_links import Terminal, link_loss_mw
from rpd.grid.elements import LOADS, WINDINGS, Element, rows_of

_DRAWING = (*LOADS, "ward")
_NO_NODES = np.empty(0, np.int64)


class _Source(NamedTuple):
    element: Element
    slack: bool
    min_q_mvar: float
    max_q_mvar: float


class Topology:
    """Resolves outages on one model. A bus stands for its whole node: see `flow.switchgear`."""

    def __init__(self, model: Model, wards: Mapping[Element, Drawn] | None = None) -> None:
        self._model, self._wards = model, wards or {}
        self._branches: dict[Element, list[int]] = defaultdict(list)
        for row, element in enumerate(rows_of(model.branches, "element", "index")):
            self._branches[element].append(row)
            if element[0] == "trafo3w":
                self._branches[WINDINGS[model.windings[row]], element[1]].append(row)

        self._at_node: dict[int, list[_Source]] = defaultdict(list)
        self._feeds: dict[Element, dict[int, complex]] = defaultdict(dict)
        """What each generator and converter injects, by node."""
        columns = ("element", "index", "node", *_Source._fields[1:])
        for kind, index, node, *rest in rows_of(model.sources, *columns):
            self._at_node[node].append(_Source((kind, index), *rest))
            self._feeds[kind, index][node] = 0j
        for element, (node, power) in zip(
            model.powers.index, rows_of(model.powers, "node", "injection"), strict=True
        ):
            if element[0] in ("gen", "sgen"):
                self._feeds[element][node] = power
        self._converters = {end.element for ends in model.dc_links.values() for end in ends}
        dc_power = np.zeros(model.size)
        for end in (end for ends in model.dc_links.values() for end in ends):
            if end.element[0] in ("dcline", "ward"):  # the others are generators too
                feeds, node = self._feeds[end.element], self._bus_node[end.bus]
                feeds[node] = feeds.get(node, 0j) + end.fed / model.base_mva
                dc_power[node] += end.fed.real / model.base_mva
        self._load, self._generation = _load_and_generation(model, dc_power)
        self._real = model.node_buses() >= 0
        self._slacks = set(np.flatnonzero(model.base.kind[0] == SLACK).tolist())

        # One more node is joined to every slack, so that "energised" means "connected to it".
        root = model.size
        self._links: list[list[tuple[int, int]]] = [[] for _ in range(root + 1)]
        for row, (a, b) in enumerate([*model.ends.tolist(), *([root, k] for k in self._slacks)]):
            self._links[a].append((b, row))
            self._links[b].append((a, row))
        self._order, self._beyond = bridges(self._links, root)

    @cached_property
    def _drawn(self) -> dict[Element, Drawn]:
        powers = self._model.powers
        rows = rows_of(powers, "node", "injection", "current", "shunt")
        drawn = {e: row for e, row in zip(powers.index, rows, strict=True) if e[0] in LOADS}
        drawn |= {e: (node, 0j, 0j, y) for e, (node, y) in self._model.shunts.items()}
        return {**drawn, **self._wards}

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
        for element, feeds in self._feeds.items():
            for node in feeds:
                hanging[node].append(element)
        for element, (node, *_) in self._drawn.items():
            hanging[node].append(element)
        return hanging

    def knows(self, element: Element) -> bool:
        """Whether the element is in service, energised, and of a kind that can be taken out."""
        if element[0] == "bus":
            return element[1] in self._bus_node
        return element in self._branches or element in self._feeds or element in self._drawn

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
        fed = {node for element in elements for node in self._feeds.get(element, ())}
        lost_slacks = {
            node for node in fed & self._slacks if self._remaining(node, elements)[1] != SLACK
        }

        dead = self._cut_off(rows, lost_slacks)
        new_slack = None
        if len(dead) > self._model.size / 2 or lost_slacks:
            island, new_slack = self._largest_island(dead, removed, rows, elements)
            dead -= island
        stopped = self._stopped(dead, elements)
        stranded = tuple(link for link in stopped if link not in self._stopped(set(), elements))
        converters = dict.fromkeys(end.element for ends in stopped.values() for end in ends)
        others = [converter for converter in converters if converter not in elements]
        if any(kind == "ext_grid" for kind, _ in others):  # its island goes dark in turn
            outage = self.outage([*named, *others])
            return outage._replace(stranded_links=stranded + outage.stranded_links)
        fed |= {node for converter in others for node in self._feeds[converter]}
        elements = (*elements, *others)
        changes = {node: self._remaining(node, elements) for node in sorted(fed)}
        if new_slack is not None:
            (node,) = self._feeds["gen", new_slack]
            changes[node] = (node, SLACK, *self._remaining(node, elements)[2:])

        # Where all units share the slack, its machine is lost like any other.
        shared = bool(self._model.sharing) and lost_slacks == self._slacks
        cuts_buses = bool(self._real[list(dead - removed)].any())
        nodes = np.array(sorted(dead), dtype=np.int64)
        rows += self._rows_at(dead)
        return Outage(
            elements=elements,
            branches=np.array(sorted(set(rows)), dtype=np.int64),
            dead=nodes,
            sources=tuple(change for node, change in changes.items() if node not in dead),
            new_slack=new_slack,
            islanded=(new_slack is not None and not shared) or cuts_buses,
            cut_load_mw=float(self._load[nodes].sum()),
            cut_generation_mw=float(self._generation[nodes].sum()),
            thinned=thinned,
            dc_loss_mw=sum(map(link_loss_mw, stopped.values())),
            stranded_links=stranded,
            drawn=tuple(drawn for drawn in self._drawn_by(elements) if drawn[0] not in dead),
        )

    def _rows_at(self, nodes: set[int]) -> list[int]:
        root = self._model.size
        return [row for node in nodes for other, row in self._links[node] if other != root]

    def _drawn_by(self, elements: Sequence[Element]) -> list[Drawn]:
        elements = [element for element in elements if element[0] in (*_DRAWING, "shunt")]
        return [self._drawn[element] for element in elements if element in self._drawn]

    def _split(
        self, named: Sequence[Element], removed: set[int]
    ) -> tuple[tuple[Element, ...], tuple[CircuitOutage, ...]]:
        """The elements that go out whole, and those that keep some circuits."""
        whole, thinned = [], []
        hanging = [element for node in sorted(removed) for element in self._hanging[node]]
        for element, count in Counter(named).items():
            circuits = self._model.circuits.get(element, 1)
            if (left := circuits - count) > 0 and element not in hanging:
                thinned.append(
                    CircuitOutage(element, self._branches[element][0], left, left / circuits)
                )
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

    def _fed(self, elements: Sequence[Element], nodes: set[int]) -> complex:
        feeds = (self._feeds.get(element, {}).items() for element in elements)
        return sum((power for feed in feeds for node, power in feed if node in nodes), 0j)

    def _remaining(self, node: int, out: Sequence[Element]) -> SourceChange:
        left = [s for s in self._at_node[node] if s.element not in out]
        lost = self._fed(out, {node})
        if not left:
            return node, PQ, lost, -np.inf, np.inf
        base = self._model.base_mva
        low, high = sum(s.min_q_mvar for s in left) / base, sum(s.max_q_mvar for s in left) / base
        return node, SLACK if any(s.slack for s in left) else PV, lost, low, high

    def _cut_off(self, rows: list[int], lost_slacks: set[int]) -> set[int]:
        if not lost_slacks and len(rows) <= 1:
            bridged = [self._beyond[row] for row in rows if row in self._beyond]
            return set(self._order[bridged[0]]) if bridged else set()
        labels = self._islands(rows)
        supplied = np.isin(labels, labels[list(self._slacks - lost_slacks)])
        return set(np.flatnonzero(~supplied).tolist())

    def _islands(self, rows: list[int]) -> Ints:
        return islands(self._model.size, np.delete(self._model.ends, rows, axis=0))

    def _largest_island(
        self, dead: set[int], removed: set[int], rows: list[int], out: Sequence[Element]
    ) -> tuple[set[int], int | None]:
        """The largest island and its largest generator, if its generators can carry its load."""
        if not dead - removed:
            return set(), None
        labels = self._islands(rows)
        largest = np.bincount(labels[list(dead - removed)]).argmax()
        island = set(np.flatnonzero(labels == largest).tolist())
        powers = self._model.powers
        gens = powers[powers.index.get_level_values("element") == "gen"]
        gens = gens[gens.node.isin(island) & ~gens.dg & ~gens.converter & ~gens.index.isin(out)]
        base = self._model.base_mva
        output = gens.injection.to_numpy().real * base
        capacity = np.fmax(gens.max_p_mw, output)
        stopped = self._stopped(dead - island, out)
        running = (ends for link, ends in self._model.dc_links.items() if link not in stopped)
        out = [element for element in out if element not in self._converters]
        lost = self._fed(out, island)
        lost -= self._fed(list({end.element for ends in running for end in ends}), island)
        for element in out:
            if element[0] in _DRAWING and self._drawn[element][0] in island:
                _, injection, current, shunt = self._drawn[element]
                lost += injection - current - shunt
        deficit = (self._load - self._generation)[list(island)].sum() + lost.real * base
        if gens.empty or (capacity - output).sum() < deficit:
            return set(), None
        if self._model.sharing:
            # It is then only the reference for angles, and a slack could hold no remote bus.
            local = ~gens.node.isin(self._model.remote.plants)
            capacity = capacity[local] if local.any() else capacity
        return island, int(capacity.idxmax()[1])


def _load_and_generation(model: Model, dc_power: Floats) -> tuple[Floats, Floats]:
    """The MW of each node, at 1 pu."""
    node, injection, current, shunt = (
        model.powers[name].to_numpy() for name in ("node", "injection", "current", "shunt")
    )
    drawn = (current + shunt - injection).real * model.base_mva
    is_load = np.array([kind in LOADS for kind, _ in model.powers.index], dtype=bool)
    load = np.bincount(node, np.where(is_load, drawn, 0), model.size)
    is_plant = ~is_load & ~model.powers.converter.to_numpy(bool)
    generation = np.bincount(node, np.where(is_plant, -drawn, 0), model.size)
    # Wards are the rest of each node's power.
    rest = model.base.injection[0].real - np.bincount(node, injection.real, model.size)
    rest = ((rest - dc_power) * model.base_mva).round(9)
    return load + np.maximum(-rest, 0), generation + np.maximum(rest, 0)
