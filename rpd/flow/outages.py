"""What an outage cuts off, found on the graph before any power flow is solved."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.graphs import bridges, islands
from rpd.flow.model import PQ, PV, SLACK, Model
from rpd.flow.points import CircuitOutage, Outage, SourceChange
from rpd.grid.elements import LOADS, Element, rows_of

_NO_NODES = np.empty(0, np.int64)


class _Source(NamedTuple):
    element: Element
    slack: bool
    min_q_mvar: float
    max_q_mvar: float


class Topology:
    """Resolves outages of lines, transformers, impedances and generators on one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._branches: dict[Element, list[int]] = defaultdict(list)
        for row, element in enumerate(rows_of(model.branches, "element", "index")):
            self._branches[element].append(row)

        self._at_node: dict[int, list[_Source]] = defaultdict(list)
        self._feeds: dict[Element, dict[int, complex]] = defaultdict(dict)
        """What each generator and DC line injects, by node."""
        columns = ("element", "index", "node", *_Source._fields[1:])
        for kind, index, node, *rest in rows_of(model.sources, *columns):
            self._at_node[node].append(_Source((kind, index), *rest))
            self._feeds[kind, index][node] = 0j
        for element, (node, power) in zip(
            model.powers.index, rows_of(model.powers, "node", "injection"), strict=True
        ):
            if element[0] in ("gen", "sgen"):
                self._feeds[element][node] = power
        self._dc_lines = [("dcline", index) for index in model.dc_lines.index.tolist()]
        dc_power = np.zeros(model.size)
        for end in ("from", "to"):
            terminals = rows_of(model.dc_lines, f"{end}_node", f"{end}_mw")
            for line, (node, mw) in zip(self._dc_lines, terminals, strict=True):
                self._feeds[line][node] += mw / model.base_mva
                dc_power[node] += mw / model.base_mva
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

    def knows(self, element: Element) -> bool:
        """Whether the element is in service, energised, and of a kind that can be taken out."""
        return element in self._branches or element in self._feeds

    def single(self, element: Element) -> Outage:
        """`outage` of one element. Most of N-1 is a branch that cuts nothing off."""
        rows = self._branches.get(element, ())
        if len(rows) != 1 or rows[0] in self._beyond or element in self._model.circuits:
            return self.outage([element])
        return Outage((element,), np.array(rows, np.int64), _NO_NODES)

    def outage(self, named: Sequence[Element]) -> Outage:
        """Each mention of an element takes out one of its parallel circuits."""
        elements, thinned = self._split(named)
        rows = [row for element in elements for row in self._branches.get(element, ())]
        fed = {node for element in elements for node in self._feeds.get(element, ())}
        lost_slacks = {
            node for node in fed & self._slacks if self._remaining(node, elements)[1] != SLACK
        }

        dead = self._cut_off(rows, lost_slacks)
        new_slack = None
        if len(dead) > self._model.size / 2 or lost_slacks:
            island, new_slack = self._largest_island(dead, rows, elements)
            dead -= island
        stopped = self._stopped(dead)
        fed |= {node for line in stopped for node in self._feeds[line]}
        changes = {node: self._remaining(node, [*elements, *stopped]) for node in sorted(fed)}
        if new_slack is not None:
            (node,) = self._feeds["gen", new_slack]
            changes[node] = (node, SLACK, *self._remaining(node, [*elements, *stopped])[2:])

        nodes = np.array(sorted(dead), dtype=np.int64)
        root = self._model.size
        rows += [row for node in dead for other, row in self._links[node] if other != root]
        return Outage(
            elements=elements,
            branches=np.array(sorted(set(rows)), dtype=np.int64),
            dead=nodes,
            sources=tuple(change for node, change in changes.items() if node not in dead),
            new_slack=new_slack,
            islanded=new_slack is not None or bool(self._real[nodes].any()),
            cut_load_mw=float(self._load[nodes].sum()),
            cut_generation_mw=float(self._generation[nodes].sum()),
            thinned=thinned,
            dc_lines=tuple(index for _, index in stopped),
        )

    def _split(
        self, named: Sequence[Element]
    ) -> tuple[tuple[Element, ...], tuple[CircuitOutage, ...]]:
        """The elements that go out whole, and those that keep some circuits."""
        whole, thinned = [], []
        for element, count in Counter(named).items():
            circuits = self._model.circuits.get(element, 1)
            if (left := circuits - count) > 0:
                thinned.append(
                    CircuitOutage(element, self._branches[element][0], left, left / circuits)
                )
            else:
                whole.append(element)
        return tuple(whole), tuple(thinned)

    def _stopped(self, dead: set[int]) -> list[Element]:
        """A DC line needs a supply at both ends."""
        return [line for line in self._dc_lines if not dead.isdisjoint(self._feeds[line])]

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
        self, dead: set[int], rows: list[int], out: Sequence[Element]
    ) -> tuple[set[int], int | None]:
        """The largest island and its largest generator, if its generators can carry its load."""
        if not dead:
            return set(), None
        labels = self._islands(rows)
        largest = np.bincount(labels[list(dead)]).argmax()
        island = set(np.flatnonzero(labels == largest).tolist())
        powers = self._model.powers
        gens = powers[powers.index.get_level_values("element") == "gen"]
        gens = gens[gens.node.isin(island) & ~gens.dg & ~gens.index.isin(out)]
        base = self._model.base_mva
        output = gens.injection.to_numpy().real * base
        capacity = np.fmax(gens.max_p_mw, output)
        running = [line for line in self._dc_lines if line not in self._stopped(dead - island)]
        lost = self._fed(out, island) - self._fed(running, island)
        deficit = (self._load - self._generation)[list(island)].sum() + lost.real * base
        if gens.empty or (capacity - output).sum() < deficit:
            return set(), None
        return island, int(capacity.idxmax()[1])


def _load_and_generation(model: Model, dc_power: Floats) -> tuple[Floats, Floats]:
    """The MW of each node, at 1 pu."""
    node, injection, current, shunt = (
        model.powers[name].to_numpy() for name in ("node", "injection", "current", "shunt")
    )
    drawn = (current + shunt - injection).real * model.base_mva
    is_load = np.array([kind in LOADS for kind, _ in model.powers.index], dtype=bool)
    load = np.bincount(node, np.where(is_load, drawn, 0), model.size)
    generation = np.bincount(node, np.where(is_load, 0, -drawn), model.size)
    # Wards are the rest of each node's power.
    rest = model.base.injection[0].real - np.bincount(node, injection.real, model.size)
    rest = ((rest - dc_power) * model.base_mva).round(9)
    return load + np.maximum(-rest, 0), generation + np.maximum(rest, 0)
