"""What an outage cuts off, found on the graph before any power flow is solved."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import networkx as nx
import numpy as np

from rpd.flow.model import PQ, PV, SLACK, Model
from rpd.flow.points import Outage, SourceChange, Thinned
from rpd.grid.elements import LOADS, Element

_ROOT = -1  # joined to every slack, so that "energised" means "connected to the root"
_NO_NODES = np.empty(0, np.int64)


class Topology:
    """Resolves outages of lines, transformers, impedances and generators on one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._ends = model.ends.tolist()
        self._branches: dict[Element, list[int]] = defaultdict(list)
        for row, (element, index) in enumerate(model.branches.to_numpy().tolist()):
            self._branches[element, index].append(row)

        self._at_node: dict[int, list[dict]] = defaultdict(list)
        self._feeds: dict[Element, dict[int, complex]] = defaultdict(dict)
        """What each generator and DC line injects, by node."""
        for source in model.sources.to_dict("records"):
            self._at_node[source["node"]].append(source)
            self._feeds[source["element"], source["index"]][source["node"]] = 0j
        self._dc_lines = [("dcline", index) for index in model.dc_lines.index.tolist()]
        dc_power = np.zeros(model.size)
        for element, line in zip(self._dc_lines, model.dc_lines.to_dict("records"), strict=True):
            for end in ("from", "to"):
                node, power = line[f"{end}_node"], line[f"{end}_mw"] / model.base_mva
                self._feeds[element][node] += power
                dc_power[node] += power

        powers = model.powers
        drawn = (powers.current + powers.shunt - powers.injection).to_numpy().real * model.base_mva
        kinds = powers.index.get_level_values("element")
        is_load, generators = kinds.isin(LOADS), powers[kinds.isin(["gen", "sgen"])]
        for element, node, power in zip(
            generators.index, generators.node.tolist(), generators.injection.tolist(), strict=True
        ):
            self._feeds[element][node] = power
        self._load = np.bincount(powers.node, np.where(is_load, drawn, 0), model.size)
        self._generation = np.bincount(powers.node, np.where(is_load, 0, -drawn), model.size)
        # Wards are the rest of each node's power.
        rest = model.base.injection[0].real - np.bincount(
            powers.node, powers.injection.to_numpy().real, model.size
        )
        rest = ((rest - dc_power) * model.base_mva).round(9)
        self._load, self._generation = self._load + (-rest).clip(0), self._generation + rest.clip(0)
        self._real = model.node_buses() >= 0
        self._slacks = set(np.flatnonzero(model.base.kind[0] == SLACK).tolist())

        self._graph = nx.MultiGraph()
        self._graph.add_nodes_from(range(model.size))
        self._graph.add_edges_from((a, b, row) for row, (a, b) in enumerate(self._ends))
        self._graph.add_edges_from((_ROOT, node, _ROOT) for node in self._slacks)
        self._bridges = {frozenset(edge) for edge in nx.bridges(self._graph)}
        self._tree = nx.bfs_tree(self._graph, _ROOT)

    def knows(self, element: Element) -> bool:
        """Whether the element is in service, energised, and of a kind that can be taken out."""
        return element in self._branches or element in self._feeds

    def outage(self, named: Sequence[Element]) -> Outage:
        """Each mention of an element takes out one of its parallel circuits."""
        elements, thinned = self._split(named)
        rows = [row for element in elements for row in self._branches.get(element, ())]
        if len(elements) == len(rows) <= 1 and not any(map(self._is_bridge, rows)):  # most of N-1
            return Outage(elements, np.array(rows, dtype=np.int64), _NO_NODES, thinned=thinned)
        fed = {node for element in elements for node in self._feeds.get(element, ())}
        lost_slacks = {
            node for node in fed & self._slacks if self._remaining(node, elements)[1] != SLACK
        }

        dead = self._cut_off(rows, lost_slacks)
        new_slack = None
        if len(dead) > self._model.size / 2 or lost_slacks:
            island, new_slack = self._survivor(dead, rows, elements)
            dead -= island
        stopped = self._stopped(dead)
        fed |= {node for line in stopped for node in self._feeds[line]}
        changes = {node: self._remaining(node, [*elements, *stopped]) for node in sorted(fed)}
        if new_slack is not None:
            (node,) = self._feeds["gen", new_slack]
            changes[node] = (node, SLACK, *self._remaining(node, [*elements, *stopped])[2:])

        nodes = np.array(sorted(dead), dtype=np.int64)
        rows += [row for _, _, row in self._graph.edges(dead, keys=True) if row != _ROOT]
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

    def _split(self, named: Sequence[Element]) -> tuple[tuple[Element, ...], tuple[Thinned, ...]]:
        """The elements that go out whole, and those that keep some circuits."""
        whole, thinned = [], []
        for element, count in Counter(named).items():
            circuits = self._model.circuits.get(element, 1)
            if (left := circuits - count) > 0:
                thinned.append(Thinned(element, self._branches[element][0], left, left / circuits))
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
        left = [s for s in self._at_node[node] if (s["element"], s["index"]) not in out]
        lost = self._fed(out, {node})
        if not left:
            return node, PQ, lost, -np.inf, np.inf
        base = self._model.base_mva
        low, high = (sum(s[limit] for s in left) / base for limit in ("min_q_mvar", "max_q_mvar"))
        return node, SLACK if any(s["slack"] for s in left) else PV, lost, low, high

    def _is_bridge(self, row: int) -> bool:
        return frozenset(self._ends[row]) in self._bridges

    def _cut_off(self, rows: list[int], lost_slacks: set[int]) -> set[int]:
        if not lost_slacks and len(rows) <= 1:
            if not rows or not self._is_bridge(rows[0]):
                return set()
            a, b = self._ends[rows[0]]
            far = b if self._tree.has_edge(a, b) else a
            return nx.descendants(self._tree, far) | {far}
        removed = [*self._edges(rows), *((_ROOT, node, _ROOT) for node in lost_slacks)]
        self._graph.remove_edges_from(removed)
        try:
            return set(self._graph) - nx.node_connected_component(self._graph, _ROOT)
        finally:
            self._graph.add_edges_from(removed)

    def _edges(self, rows: list[int]) -> list[tuple[int, int, int]]:
        return [(self._ends[row][0], self._ends[row][1], row) for row in set(rows)]

    def _survivor(
        self, dead: set[int], rows: list[int], out: Sequence[Element]
    ) -> tuple[set[int], int | None]:
        """The largest island and its largest generator, if its generators can carry its load."""
        if not dead:
            return set(), None
        cut = nx.MultiGraph(self._graph.subgraph(dead))
        cut.remove_edges_from(self._edges(rows))
        island = max(nx.connected_components(cut), key=len)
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
