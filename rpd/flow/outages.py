"""What an outage cuts off, found on the graph before any power flow is solved."""

from collections import defaultdict
from collections.abc import Sequence

import networkx as nx
import numpy as np

from rpd.flow.model import PQ, PV, SLACK, Model
from rpd.flow.points import Outage, SourceChange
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
        self._source_node: dict[Element, int] = {}
        for source in model.sources.to_dict("records"):
            self._at_node[source["node"]].append(source)
            if source["element"] != "dcline":
                self._source_node[source["element"], source["index"]] = source["node"]

        powers = model.powers
        drawn = (powers.current + powers.shunt - powers.injection).to_numpy().real * model.base_mva
        kinds = powers.index.get_level_values("element")
        is_load, generators = kinds.isin(LOADS), powers[kinds.isin(["gen", "sgen"])]
        self._output = dict(zip(generators.index, generators.injection.tolist(), strict=True))
        self._source_node |= dict(zip(generators.index, generators.node.tolist(), strict=True))
        self._load = np.bincount(powers.node, np.where(is_load, drawn, 0), model.size)
        self._generation = np.bincount(powers.node, np.where(is_load, 0, -drawn), model.size)
        # Wards and DC lines are the rest of each node's power.
        rest = model.base.injection[0].real - np.bincount(
            powers.node, powers.injection.to_numpy().real, model.size
        )
        rest = (rest * model.base_mva).round(9)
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
        return element in self._branches or element in self._source_node

    def outage(self, elements: Sequence[Element]) -> Outage:
        rows = [row for element in elements for row in self._branches.get(element, ())]
        if len(elements) == len(rows) == 1 and not self._is_bridge(rows[0]):  # most of N-1
            return Outage(tuple(elements), np.array(rows, dtype=np.int64), _NO_NODES)
        touched = {self._source_node[e] for e in elements if e in self._source_node}
        changes = {node: self._remaining(node, elements) for node in sorted(touched)}
        lost_slacks = {node for node in touched & self._slacks if changes[node][1] != SLACK}

        dead = self._cut_off(rows, lost_slacks)
        new_slack = None
        if len(dead) > self._model.size / 2 or lost_slacks:
            island, new_slack = self._survivor(dead, rows, elements)
            dead -= island
            if new_slack is not None:
                node = self._source_node["gen", new_slack]
                changes[node] = (node, SLACK, *self._remaining(node, elements)[2:])

        nodes = np.array(sorted(dead), dtype=np.int64)
        rows += [row for _, _, row in self._graph.edges(dead, keys=True) if row != _ROOT]
        return Outage(
            elements=tuple(elements),
            branches=np.array(sorted(set(rows)), dtype=np.int64),
            dead=nodes,
            sources=tuple(change for node, change in changes.items() if node not in dead),
            new_slack=new_slack,
            islanded=new_slack is not None or bool(self._real[nodes].any()),
            cut_load_mw=float(self._load[nodes].sum()),
            cut_generation_mw=float(self._generation[nodes].sum()),
        )

    def _remaining(self, node: int, out: Sequence[Element]) -> SourceChange:
        left = [s for s in self._at_node[node] if (s["element"], s["index"]) not in out]
        lost = sum(self._output.get(e, 0j) for e in out if self._source_node.get(e) == node)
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
        lost = sum(self._output.get(e, 0j) for e in out if self._source_node.get(e) in island)
        deficit = (self._load - self._generation)[list(island)].sum() + lost.real * base
        if gens.empty or (capacity - output).sum() < deficit:
            return set(), None
        return island, int(capacity.idxmax()[1])
