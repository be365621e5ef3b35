"""A net's elements as planners know them: by their buses and circuit ids."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rpd.grid.elements import BRANCH_BUSES, WINDINGS, Element, Net, numbers

_BUS_COLUMNS = BRANCH_BUSES | {"switch": ("bus", "element")}
_PLAIN_ID = re.compile(r"[^\s+.]+")  # others could not be typed in a list of outages


class Inventory:
    """Tables are read when they are first needed. Of switches, only those between buses count."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._buses: dict[str, dict[int, tuple[int, ...]]] = {}
        self._at_bus: dict[str, dict[int, list[Element]]] = {}
        self._ids: dict[str, dict[int, str]] = {}
        self._names: dict[str, dict[int, str]] = {}

    def table(self, kind: str) -> dict[int, tuple[int, ...]]:
        """The buses of each element of a kind, by its index."""
        if kind not in self._buses:
            rows = self._net[kind]
            if kind == "switch":
                rows = rows[rows.et == "b"]
            if kind == "bus" or rows.empty:
                ends = [rows.index.tolist()]
            else:
                ends = [rows[end].to_numpy(int).tolist() for end in _BUS_COLUMNS.get(kind, ["bus"])]
            self._buses[kind] = dict(zip(rows.index.tolist(), zip(*ends, strict=True), strict=True))
        return self._buses[kind]

    def buses(self, element: Element) -> tuple[int, ...]:
        kind, index = element
        if kind in WINDINGS:
            return (self.table("trafo3w")[index][WINDINGS.index(kind)],)
        return self.table(kind)[index]

    def at(self, bus: int, kinds: Sequence[str]) -> list[Element]:
        for kind in set(kinds) - set(self._at_bus):
            self._at_bus[kind] = defaultdict(list)
            for index, buses in self.table(kind).items():
                for own in set(buses):
                    self._at_bus[kind][own].append((kind, index))
        return [element for kind in kinds for element in self._at_bus[kind].get(bus, ())]

    def circuit(self, element: Element) -> str | None:
        """The user's circuit, machine, load or shunt id."""
        return self._circuits(element[0]).get(element[1])

    def name(self, element: Element) -> str:
        """Words that name it again: its buses and id if it has one, or else its index."""
        kind, index = element
        if kind in WINDINGS:
            return f"{self.name(('trafo3w', index))} winding {self.buses(element)[0]}"
        if kind not in self._names:
            self._names[kind] = self._by_id(kind)
        return self._names[kind].get(index) or f"{kind} {index}"

    def in_file_order(self, elements: Sequence[Element]) -> list[Element]:
        """A MATPOWER file has one table for what are several in pandapower."""

        def row(element: Element) -> float:
            table = self._net[element[0]]
            column = "matpower_branch" if "matpower_branch" in table else "matpower_gen"
            return numbers(table, column, np.inf)[table.index.get_loc(element[1])]

        return sorted(elements, key=row) if len(elements) > 1 else list(elements)

    def _circuits(self, kind: str) -> dict[int, str]:
        kind = "trafo3w" if kind in WINDINGS else kind
        if kind not in self._ids:
            cells = self._net[kind].get("circuit", pd.Series()).dropna().items()
            # A column of ids with a gap in it holds floats.
            texts = ((index, str(cell).strip().removesuffix(".0")) for index, cell in cells)
            self._ids[kind] = {index: text for index, text in texts if text}
        return self._ids[kind]

    def _by_id(self, kind: str) -> dict[int, str]:
        ids, table = self._circuits(kind), self.table(kind)
        keys = {i: (frozenset(table[i]), ids[i].casefold()) for i in ids if i in table}
        counts, names = Counter(keys.values()), {}
        for index, key in keys.items():
            if counts[key] == 1 and _PLAIN_ID.fullmatch(ids[index]):
                place = "-".join(map(str, table[index]))
                words = f"{place} circuit" if len(table[index]) > 1 else f"at {place} id"
                names[index] = f"{kind} {words} {ids[index]}"
        return names
