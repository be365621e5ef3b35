"""A net's elements as planners know them: by their buses and circuit ids."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rpd.grid.dc_links import CONVERTER_TABLES, link_labels
from rpd.grid.elements import BRANCH_BUSES, LOADS, PART_OF, WINDINGS, Element, Net, grouped, numbers

_SECTIONS = {
    **dict.fromkeys(("line", "impedance"), "acline"),
    **dict.fromkeys(("trafo", "trafo3w"), "transformer"),
    **dict.fromkeys(("gen", "sgen", "ext_grid"), "generator"),
    **dict.fromkeys(LOADS, "load"),
    **{"dcline": "twotermdc", "shunt": "fixshunt", "switch": "sysswd"},
}
# A record's main element is its first in this order.
_RECORDED = (*BRANCH_BUSES, "switch", "load", "ext_grid", "gen", "sgen", "ward", "shunt", "bus")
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

    def known_buses(self, element: Element) -> set[int]:
        """Its buses, and for each that is part of a bus, the number that lists know that by."""
        return {own for bus in self.buses(element) for own in (bus, self.whole(bus))}

    def whole(self, bus: int) -> int:
        return self._wholes.get(bus, bus)

    @cached_property
    def _wholes(self) -> dict[int, int]:
        return {bus: int(whole) for bus, whole in self._cells("bus", PART_OF)}

    def at(self, bus: int, kinds: Sequence[str]) -> list[Element]:
        for kind in set(kinds) - set(self._at_bus):
            elements = [(kind, index) for index in self.table(kind)]
            self._at_bus[kind] = grouped((own, e) for e in elements for own in self.known_buses(e))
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

    @cached_property
    def _records(self) -> dict[Element, tuple[str, ...]]:
        """For an element from a RAW file, the section and the number of its record.

        The converters of a DC link from another file count as one such record.
        """
        converters = {
            (kind, index): ("vscdc", label)
            for kind in CONVERTER_TABLES
            for index, label in link_labels(self._net[kind]).to_dict().items()
        }
        return converters | {
            (kind, index): tuple(str(text).split()[:2])
            for kind in _RECORDED
            for index, text in self._cells(kind, "psse_record")
            if index in self.table(kind) and str(text).strip()
        }

    @cached_property
    def _by_record(self) -> dict[tuple[str, ...], list[Element]]:
        return grouped((record, element) for element, record in self._records.items())

    def is_recorded(self, element: Element) -> bool:
        return element in self._records

    def section(self, element: Element) -> str:
        """Of a RAW file, as RAWX names it: where the element is from, or else would be."""
        if element in self._records:
            return self._records[element][0]
        kind, index = element
        table = self._net[kind]
        compensates = kind == "gen" and "compensator" in table
        if compensates and str(table.compensator[index]).lower() == "svc":
            return "swshunt"
        if kind == "shunt" and table.max_step[index] > 1:
            return "swshunt"
        if kind == "switch" and self.circuit(element):
            return "acline"
        return _SECTIONS.get(kind, "")

    def device(self, element: Element) -> list[Element]:
        """All elements that model the same device, the main one first.

        A RAW file's load may be several, a transformer has a magnetising shunt, and a DC line may
        be its two converters. The generation at a load can also go out alone. A bus has its parts.
        """
        if element[0] == "bus" and element not in self._records:
            parts = (bus for bus, whole in self._wholes.items() if whole == element[1])
            return [element, *(("bus", bus) for bus in parts)]
        if element not in self._records or element[0] == "sgen" or self.section(element) == "bus":
            return [element]
        return self._by_record[self._records[element]]

    def in_file_order(self, elements: Sequence[Element]) -> list[Element]:
        """A MATPOWER file has one table for what are several in pandapower."""

        def row(element: Element) -> float:
            table = self._net[element[0]]
            column = "matpower_branch" if "matpower_branch" in table else "matpower_gen"
            return numbers(table, column, np.inf)[table.index.get_loc(element[1])]

        return sorted(elements, key=row) if len(elements) > 1 else list(elements)

    def _cells(self, kind: str, column: str) -> Iterable[tuple[Any, Any]]:
        """The index and the value of each cell that is filled."""
        table = self._net[kind]
        return table[column].dropna().items() if column in table else ()

    def _circuits(self, kind: str) -> dict[int, str]:
        if kind not in self._ids:
            cells = self._cells("trafo3w" if kind in WINDINGS else kind, "circuit")
            # A column of ids with a gap in it holds floats.
            texts = ((index, str(cell).strip().removesuffix(".0")) for index, cell in cells)
            self._ids[kind] = {index: text for index, text in texts if text}
        return self._ids[kind]

    def _by_id(self, kind: str) -> dict[int, str]:
        ids, table = self._circuits(kind), self.table(kind)
        keys = {}
        for index in (i for i in ids if i in table and self.device((kind, i))[0] == (kind, i)):
            switched = self.is_recorded((kind, index)) and self.section((kind, index)) == "swshunt"
            word = "swshunt" if switched else kind
            keys[index] = word, frozenset(table[index]), ids[index].casefold()
        counts, names = Counter(keys.values()), {}
        for index, key in keys.items():
            if counts[key] == 1 and _PLAIN_ID.fullmatch(ids[index]):
                place = "-".join(map(str, table[index]))
                words = f"{place} circuit" if len(table[index]) > 1 else f"at {place} id"
                names[index] = f"{key[0]} {words} {ids[index]}"
        return names
