"""Finds the outages that a user lists, or all of N-1, in a compiled case."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.flow.evaluator import Evaluator
from rpd.flow.outages import Topology
from rpd.flow.points import Outage
from rpd.grid.elements import BRANCH_BUSES, Element, rows_of
from rpd.io.tables.outages import GROUPS, ElementSpec, OutagesLike, OutageSpec, read_outages


class NamedOutage(NamedTuple):
    name: str
    """The user's name for it, or else `element`."""
    element: str
    """What goes out, in words that name it again."""
    outage: Outage
    from_bus: int | None
    """A branch's first bus or a generator's bus; None for a multiple outage."""
    to_bus: int | None


def resolve_outages(
    evaluator: Evaluator, outages: "OutagesLike | None" = None
) -> list[NamedOutage]:
    """The listed outages, each once. None is every branch and generator but an only slack."""
    finder = _Finder(evaluator)
    found: dict[tuple[str | Element, ...], NamedOutage] = {}
    for request in read_outages("all" if outages is None else outages):
        if not request.group:
            elements = finder.circuits(request)
            found.setdefault(
                (request.name, *sorted(elements)), finder.named(request.name, elements)
            )
            continue
        members = finder.every(GROUPS[request.group])
        if not members and outages is not None:
            note(f"{request.where}: none of the {request.group} can be taken out.")
        for element in members:
            found["", element] = finder.single(element)
    return list(found.values())


def _text(elements: Sequence[Element]) -> str:
    return " + ".join(f"{kind} {index}" for kind, index in elements)


class _Finder:
    def __init__(self, evaluator: Evaluator) -> None:
        net, sources = evaluator.case.net, evaluator.model.sources
        self._topology, self._circuits = Topology(evaluator.model), evaluator.model.circuits
        self._buses: dict[Element, tuple[int, ...]] = {}
        for kind in GROUPS["all"]:
            if indices := net[kind].index.tolist():
                ends = (
                    net[kind][end].to_numpy(int).tolist()
                    for end in BRANCH_BUSES.get(kind, ("bus",))
                )
                elements = [(kind, index) for index in indices]
                self._buses.update(zip(elements, zip(*ends, strict=True), strict=True))
        slacks = [row[1:] for row in rows_of(sources, "slack", "element", "index") if row[0]]
        self._only_slack = slacks[0] if len(slacks) == 1 else None
        injections = evaluator.fast.effects.injections
        # An outage removes an sgen's present output, which a control would have changed.
        self._dispatched = {evaluator.controls[k].cells[0][:2] for k in injections.control}

    @cached_property
    def _at_bus(self) -> dict[int, list[Element]]:
        at_bus = defaultdict(list)
        for element, buses in self._buses.items():
            for bus in set(buses):
                at_bus[bus].append(element)
        return at_bus

    def every(self, kinds: Sequence[str]) -> list[Element]:
        spared = {self._only_slack, *self._dispatched}
        chosen = (e for e in self._buses if e[0] in kinds and e not in spared)
        return [element for element in chosen if self._topology.knows(element)]

    def circuits(self, request: OutageSpec) -> list[Element]:
        """The elements of a request, each once for every circuit of it that goes out."""
        elements: list[Element] = []
        for part in request.parts:
            element = self.find(part, request.where)
            circuits = self._circuits.get(element, 1)
            elements += [element] * (circuits if part.all_circuits else 1)
            if elements.count(element) > circuits:
                often = "twice" if circuits == 1 else f"more often than its {circuits} circuits"
                raise InputError(
                    f"{request.where}: {_text(elements)} names an element {often}. Remove one."
                )
        return elements

    def single(self, element: Element) -> NamedOutage:
        text, buses = f"{element[0]} {element[1]}", self._buses[element]
        to_bus = buses[-1] if len(buses) > 1 else None
        return NamedOutage(text, text, self._topology.single(element), buses[0], to_bus)

    def named(self, name: str, elements: Sequence[Element]) -> NamedOutage:
        counts = Counter(elements)
        first, *others = self._buses[elements[0]] if len(counts) == 1 else [None]
        text = " + ".join(
            f"{_text([e])} all" if 1 < count == self._circuits[e] else _text([e] * count)
            for e, count in counts.items()
        )
        outage = self._topology.outage(elements)
        return NamedOutage(name or text, text, outage, first, others[-1] if others else None)

    def find(self, part: ElementSpec, where: str) -> Element:
        if part.index is None:
            near = self._at_bus[part.buses[0]]
        else:
            near = [(kind, part.index) for kind in part.kinds if (kind, part.index) in self._buses]
        matches = [e for e in near if e[0] in part.kinds and set(part.buses) <= set(self._buses[e])]
        if len(part.buses) == 2 and part.buses[0] == part.buses[1] and part.index is None:
            matches = []
        live = [element for element in matches if self._topology.knows(element)]
        if len(live) > 1:
            raise InputError(
                f"{where}: this could be {listed(_text([e]) for e in live)}. Name the one you "
                f"mean, or take out several: '{_text(live[:2])}'."
            )
        if not matches:
            raise InputError(f"{where}: {self._absent(part)}")
        if not live:
            raise InputError(
                f"{where}: {_text(matches[:1])} is already out of service or has no supply. "
                "Remove it from the list."
            )
        if live[0] in self._dispatched:
            raise InputError(
                f"{where}: the reactive power of {_text(live)} is being dispatched, so it cannot "
                "be taken out. Fix its output, or remove it from the list."
            )
        return live[0]

    def _absent(self, part: ElementSpec) -> str:
        kind = part.kinds[0] if len(part.kinds) == 1 else "such element"
        if part.index is not None and not part.buses:
            known = listed(_text([e]) for e in self._buses if e[0] in part.kinds) or "none"
            return f"the network has no {kind} with index {part.index}. It has: {known}."
        bus = part.buses[0]
        here = (f"{_text([e])} ({'-'.join(map(str, self._buses[e]))})" for e in self._at_bus[bus])
        index = "" if part.index is None else f" with index {part.index}"
        return (
            f"the network has no {kind}{index} at bus {' and '.join(map(str, part.buses))}. "
            f"At bus {bus} it has: {listed(here) or 'nothing'}."
        )
