"""The nodes and switching devices of a PSS/E case's substations, as buses and switches.

Nodes that closed devices without a rating join are one section. One section of each bus keeps the
bus's number, and the others become new buses. The equipment's records are then pointed at them,
so that nothing else need know of nodes.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Ints
from rpd.core.graphs import islands
from rpd.core.notes import Info
from rpd.errors import listed
from rpd.io.matpower.format import ISOLATED, PV, REF
from rpd.io.psse.ratings import is_rated
from rpd.io.psse.records import PsseFile, Records


class _Equipment(NamedTuple):
    """The records of one kind of equipment, as its terminals name them."""

    section: str
    types: str
    id_field: str
    ends: tuple[str, ...]
    """The fields that hold its buses."""
    status: str = "stat"


_BRANCH_TYPES = "B23"  # their terminals name the other buses too
_LINKING = ("acline", "sysswd", "transformer", "twotermdc", "vscdc", "ntermdcconv")
_KINDS = (
    _Equipment("load", "L", "loadid", ("ibus",)),
    _Equipment("fixshunt", "F", "shntid", ("ibus",)),
    _Equipment("swshunt", "S", "shntid", ("ibus",)),
    _Equipment("generator", "M", "machid", ("ibus",)),
    _Equipment("acline", "B", "ckt", ("ibus", "jbus")),
    _Equipment("sysswd", "B", "ckt", ("ibus", "jbus")),
    _Equipment("transformer", "23", "ckt", ("ibus", "jbus", "kbus")),
    _Equipment("twotermdc", "D", "name", ("ipr", "ipi"), "mdc"),
    _Equipment("vscdc", "V", "name", ("ibus1", "ibus2"), "mdc"),
    _Equipment("ntermdcconv", "N", "name", ("ib",)),
    _Equipment("facts", "A", "name", ("ibus", "jbus"), "mode"),
)
# The fields with a regulated bus, with its node, and with the device's own bus.
_REGULATED = (
    ("generator", "ireg", "nreg", "ibus"),
    ("swshunt", "swreg", "nreg", "ibus"),
    ("facts", "fcreg", "nreg", "ibus"),
    *(("vscdc", f"vsreg{end}", f"nreg{end}", f"ibus{end}") for end in "12"),
    *(
        ("transformer", f"cont{k}", f"node{k}", own)
        for k in "123"
        for own in ("ibus", "jbus", "kbus")
    ),
)


class _Connection(NamedTuple):
    """One end of one record, and the node that it is at."""

    section: str
    field: str
    row: int
    node: int
    on: bool


def with_bus_sections(file: PsseFile) -> PsseFile:
    """The file as if it had no substations, but a bus for each section."""
    if not len(file["subnode"]):
        return replace(file, sections={**file.sections, "subswd": file["subswd"].taken([])})
    return _Substations(file).resolved()


class _Substations:
    def __init__(self, file: PsseFile) -> None:
        self._file, self._nodes = file, file["subnode"]
        nodes, devices = self._nodes, file["subswd"]
        self._bus = nodes.whole("ibus")
        self._bus_row = {bus: row for row, bus in enumerate(file["bus"].whole("ibus").tolist())}
        unknown = ~np.isin(self._bus, list(self._bus_row))
        nodes.refuse(unknown, "ibus", "is not in the bus data. Correct it, or add the bus.")
        self._index = pd.MultiIndex.from_arrays([nodes.whole("isub"), nodes.whole("inode")])
        nodes.refuse(self._index.duplicated(), "inode", "is there twice. Renumber or remove one.")
        self._live = nodes.in_service()
        self._ends = np.column_stack([self._named(devices, end) for end in ("inode", "jnode")])
        closed = devices.codes("stat", 1, (0, 1, 2)) != 0  # 2 is stuck closed
        self._closed = closed & self._live[self._ends].all(axis=1)
        one_bus = self._bus[self._ends[:, 0]] == self._bus[self._ends[:, 1]]
        self._merging = self._closed & one_bus & ~is_rated(file, devices)
        self._section = islands(len(nodes), self._ends[self._merging])
        self._joined = islands(len(nodes), self._ends[self._closed])
        self._connections, self._unplaced = self._connect()

    def _named(self, records: Records, field: str) -> Ints:
        """The rows of the nodes that this field names."""
        wanted = pd.MultiIndex.from_arrays([records.whole("isub"), np.abs(records.whole(field))])
        rows = self._index.get_indexer(wanted) if len(records) else np.empty(0, np.int64)
        records.refuse(rows < 0, field, "is no node of its substation. Correct it, or add it.")
        return rows

    def _connect(self) -> tuple[list[_Connection], set[int]]:
        """The equipment that has a terminal, and the buses with equipment that has none."""
        terminals, node_of = self._file["subterm"], {}
        nodes = self._named(terminals, "inode")
        buses = np.abs([terminals.whole(name, 0) for name in ("ibus", "jbus", "kbus")]).T.tolist()
        complaint = "is a node of another bus than the terminal's. Correct one of them."
        terminals.refuse(self._bus[nodes] != terminals.whole("ibus"), "inode", complaint)
        named = zip(terminals.text("type"), terminals.text("eqid", "1"), buses, nodes, strict=True)
        for letter, name, own, node in named:
            node_of[_key(letter.upper(), name, own[0], own)] = int(node)

        connections, unplaced, with_nodes = [], set(), set(self._bus.tolist())
        for kind in _KINDS:
            records = self._file[kind.section]
            ends = np.abs([records.whole(end, 0) for end in kind.ends]).T.tolist()
            names, on = records.text(kind.id_field, "1"), records.whole(kind.status, 1) != 0
            for row, own in enumerate(ends):
                for field, bus in zip(kind.ends, own, strict=True):
                    if bus not in with_nodes:
                        continue
                    keys = (_key(letter, names[row], bus, own) for letter in kind.types)
                    node = next((node_of[key] for key in keys if key in node_of), None)
                    if node is None:
                        unplaced.add(bus)
                    else:
                        connections.append(_Connection(kind.section, field, row, node, on[row]))
        return connections, unplaced

    def resolved(self) -> PsseFile:
        number, added = self._numbers()
        sections = dict(self._file.sections)
        sections["bus"] = self._buses(number, added)
        for section, field in {connection[:2] for connection in self._connections}:
            buses = sections[section].whole(field, 0)
            for own in (c for c in self._connections if c[:2] == (section, field)):
                buses[own.row] = number[own.node]
            sections[section] = sections[section].with_fields(**{field: buses})
        self._point_regulators(sections, number)

        devices, (start, end) = self._file["subswd"], number[self._ends].T
        stated = {"ckt": devices.text("swdid", "1"), "xpu": np.zeros(len(devices))}
        devices = devices.with_fields(ibus=start, jbus=end, stat=self._closed * 1, **stated)
        sections["subswd"] = devices.where((start != end) & (start > 0) & (end > 0))
        notes = self._notes(number, added)
        return replace(self._file, sections=sections, notes=[*self._file.notes, *notes])

    def _numbers(self) -> tuple[Ints, Ints]:
        """The bus number of each node, or 0 for a spare one; and a node of each new bus."""
        section, connections = self._section, self._connections
        nodes = np.array([own.node for own in connections], dtype=np.int64)
        weight = np.bincount(section[nodes], minlength=section.max() + 1)
        needed = weight > 0
        needed[section[self._ends[self._closed & ~self._merging]]] = True
        # A swing bus stays with its machine, and other buses with most of their equipment.
        swinging = np.isin(section, self._swing_sections())
        order = np.lexsort((-weight[section], ~swinging, ~self._live))
        main = order[np.unique(self._bus[order], return_index=True)[1]]

        numbers = np.zeros(len(weight), np.int64)
        numbers[section[main]] = self._bus[main]
        first = np.unique(section, return_index=True)[1]
        added = first[needed & (numbers == 0)]
        numbers[section[added]] = max(self._bus_row) + 1 + np.arange(len(added))
        return numbers[section], added

    def _swing_sections(self) -> list[int]:
        """For each swing bus, that of its first machine that is switched to a branch."""
        kinds, joined = self._file["bus"].whole("ide", 1), self._joined
        running = [own for own in self._connections if own.on]
        linked = {joined[own.node] for own in running if own.section in _LINKING}
        sections: dict[int, int] = {}
        for own in running:
            bus = self._bus[own.node]
            is_swing = own.section == "generator" and kinds[self._bus_row[bus]] == REF
            if is_swing and joined[own.node] in linked:
                sections.setdefault(bus, self._section[own.node])
        return list(sections.values())

    def _buses(self, number: Ints, added: Ints) -> Records:
        buses = self._file["bus"]
        parents = np.array([self._bus_row[bus] for bus in self._bus[added]], dtype=np.int64)
        numbers, kinds, names = buses.whole("ibus"), buses.whole("ide", 1), buses.text("name")
        own_kinds = np.where(kinds[parents] == REF, PV, kinds[parents])
        own_kinds[~self._in_use()[added]] = ISOLATED
        kinds[np.isin(numbers, number[~self._live])] = ISOLATED
        nodes = self._nodes.whole("inode")[added]
        own_names = [
            f"{names[k] or numbers[k]} node {n}" for k, n in zip(parents, nodes, strict=True)
        ]
        return buses.taken([*range(len(buses)), *parents]).with_fields(
            ibus=np.append(numbers, number[added]),
            ide=np.append(kinds, own_kinds),
            name=[*names, *own_names],
            parent=np.append(numbers, numbers[parents]),
        )

    def _in_use(self) -> Bools:
        """Whether each node is in service, and is joined to equipment that is."""
        running = [own.node for own in self._connections if own.on]
        return self._live & np.isin(self._joined, self._joined[running])

    def _point_regulators(self, sections: dict[str, Records], number: Ints) -> None:
        """A device holds the node that it names, or else the part of the bus that it is at."""
        pairs = zip(self._bus.tolist(), self._nodes.whole("inode").tolist(), strict=True)
        of_node = defaultdict(int, zip(pairs, number.tolist(), strict=True))
        for section, field, node_field, own_field in _REGULATED:
            if not len(stated := self._file[section]):
                continue
            records, held = sections[section], np.abs(stated.whole(field, 0))
            nodes = zip(held.tolist(), stated.whole(node_field, 0).tolist(), strict=True)
            named = np.array([of_node[node] for node in nodes])
            at_own = held == np.abs(stated.whole(own_field, 0))
            buses = np.where(at_own, records.whole(own_field, 0), records.whole(field, 0))
            sections[section] = records.with_fields(**{field: np.where(named > 0, named, buses)})

    def _notes(self, number: Ints, added: Ints) -> list[str]:
        if not added.size:
            return []
        nodes = self._nodes.whole("inode")
        parts = [f"{number[k]} (bus {self._bus[k]}, node {nodes[k]})" for k in added]
        notes: list[str] = [
            Info(
                "Where a substation's switching devices are open or have a rating, the parts "
                f"of a bus are buses of their own: {listed(parts, 4)}."
            )
        ]
        if doubtful := sorted(self._unplaced & set(self._bus[added].tolist())):
            notes.append(
                f"Some equipment at bus {listed(doubtful, 4)} has no terminal in its substation, "
                "and stays at the part that keeps the bus's number. Add its terminal."
            )
        return notes


def _key(letter: str, name: str, bus: int, buses: list[int]) -> tuple[object, ...]:
    others = frozenset(buses) - {0} if letter in _BRANCH_TYPES else None
    return letter, name.upper(), bus, others
