"""Finds the outages that a user lists, or all of N-1, in a compiled case."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from rpd.core import progress
from rpd.core.notes import Info
from rpd.core.options import OutageOptions
from rpd.core.study import Arguments, note
from rpd.errors import InputError, counted, listed, refuse_given
from rpd.flow.evaluator import Evaluator
from rpd.flow.points import Outage
from rpd.flow.switchgear import Switchgear
from rpd.grid.case import Case
from rpd.grid.dc_links import CONVERTER_TABLES, DC_SECTIONS, link_labels
from rpd.grid.elements import LOADS, Element, rows_of
from rpd.grid.inventory import Inventory
from rpd.grid.ratings import with_rating
from rpd.grid.regions import Region
from rpd.io.outage_specs import GROUPS, OutageSpec
from rpd.io.tables.outages import OutagesLike, outages_name, read_outages
from rpd.security.outage_finder import Finder


class NamedOutage(NamedTuple):
    name: str
    """The user's name for it, or else `element`."""
    element: str
    """What goes out, in words that name it again."""
    outage: Outage
    from_bus: int | None
    """A branch's first bus or a generator's bus; None for a multiple outage."""
    to_bus: int | None
    circuit: str | None = None
    blackout: bool = False
    """Whether it cuts off all the load, so that nothing worth securing is left."""


@dataclass(frozen=True)
class OutageChoice:
    """The outages that a study is asked to consider, with the options that concern them."""

    wanted: bool
    """Whether the study considers any outage."""
    listed: "OutagesLike | None"
    """The user's list. None stands for all of N-1."""
    region: Region
    rating: str | None
    confirm: int | None

    def rated(self, case: Case) -> Case:
        """The case to compile, with the ratings that hold after an outage."""
        return with_rating(case, self.rating) if self.wanted else case

    def find(self, evaluator: Evaluator) -> list[NamedOutage]:
        """The outages in a compiled case. A choice that leaves none is refused."""
        named = resolve_outages(evaluator, self.listed, self.region) if self.wanted else []
        if self.wanted and not named:
            raise InputError("outages: none of them can be taken out. List elements in service.")
        return named

    def find_again(self, evaluator: Evaluator, named: Sequence[NamedOutage]) -> list[NamedOutage]:
        """The same outages in the case with a result built in. Its new banks are none of them."""
        known = {outage.element for outage in named}
        return [outage for outage in self.find(evaluator) if outage.element in known]

    def inputs(self, named: Sequence[NamedOutage] | None = None) -> dict[str, Any]:
        """The choice for a result's `inputs`: as it was given, and as `find` named it, if so."""
        given = outages_name(self.listed)
        if named is None:
            return {"outages": given, **self.region.stated}
        elements = None if given is None else [outage.element for outage in named]
        return {"outages": elements, "outages_given": given, **self.region.stated}


def choose_outages(
    arguments: Arguments, *, wanted: bool = True, asked_by: str = "--secure"
) -> OutageChoice:
    """Check a study's options on outages, and refuse them unless outages are `wanted`.

    `asked_by` names the flags that would make the study consider outages.
    """
    options = arguments.group(OutageOptions)
    region = Region.of(options.area, options.zone, options.kv)
    if not wanted:
        refuse_given(vars(options), f"it concerns outages. Add {asked_by}")
    return OutageChoice(wanted, arguments["outages"], region, options.rating, options.confirm)


def resolve_outages(
    evaluator: Evaluator, outages: "OutagesLike | None" = None, region: Region | None = None
) -> list[NamedOutage]:
    """The listed outages, each once. None is every branch and generator that can go out.

    With `region`, only those that take out something at one of its buses.
    """
    resolver = _Resolver(evaluator)
    chosen: dict[tuple[str | Element, ...], Sequence[Element]] = {}
    for request in read_outages("all" if outages is None else outages):
        if not request.group:
            if elements := resolver.elements(request):
                chosen.setdefault((request.name, *sorted(elements)), elements)
            continue
        members = resolver.members(request)
        if not members and outages is not None:
            note(f"{request.where}: none of the {request.group} can be taken out.")
        chosen.update({("", element): (element,) for element in members})
    resolver.note_idle()
    if region:
        inside, total = region.buses(evaluator.case.net), len(chosen)
        chosen = {
            key: elements for key, elements in chosen.items() if resolver.at(inside, elements)
        }
        if not chosen:
            raise InputError(f"none of the outages is in {region}. Widen the choice.")
        note(Info(f"Outages are limited to {region}: {len(chosen):,} of {total:,}."))
    named = []
    for (name, *_), out in chosen.items():
        one = resolver.named(str(name), out)
        named.append(one._replace(blackout=True) if resolver.is_blackout(one.outage) else one)
        if named[-1].outage.split:  # only these take any time
            progress.report("Opening switches", len(named), len(chosen))
    return named


class _Resolver:
    def __init__(self, evaluator: Evaluator) -> None:
        self._net, self._circuits = evaluator.case.net, evaluator.model.circuits
        self._switchgear, self._inventory = Switchgear(evaluator), Inventory(self._net)
        self._finder = Finder(self._net, self._inventory, self._switchgear.knows)
        self._model = evaluator.model
        sources = rows_of(evaluator.model.sources, "slack", "element", "index")
        slacks = [row[1:] for row in sources if row[0]]
        self._only_slack = slacks[0] if len(slacks) == 1 and not self._model.sharing else None
        effects = evaluator.fast.effects
        # An sgen whose reactive power alone is a control stays in.
        self._dispatched = {effects.elements[k] for k in effects.injections.control}
        self._dispatched -= {unit.element for unit in evaluator.case.generation if unit.moves}
        self._idle: dict[bool, list[str]] = {False: [], True: []}
        """Outages that name what is out already, by whether anything else is left of them."""

    def is_blackout(self, outage: Outage) -> bool:
        if not outage.islanded:
            return False
        return len(outage.dead) == self._model.size or 0 < self._load_mw <= outage.cut_load_mw

    @cached_property
    def _load_mw(self) -> float:
        """All the load that draws power, less what rounding may hide of it."""
        powers = self._model.powers
        loads = powers[powers.index.get_level_values("element").isin(LOADS)]
        drawn = (loads.current + loads.shunt - loads.injection).to_numpy().real.clip(0)
        return float(drawn.sum()) * self._model.base_mva * (1 - 1e-9)

    def at(self, buses: set[int], elements: Sequence[Element]) -> bool:
        return any(not buses.isdisjoint(self._inventory.buses(element)) for element in elements)

    def members(self, request: OutageSpec) -> list[Element]:
        """The elements of a group that can be taken out."""
        inventory, wanted = self._inventory, request.members
        kinds = wanted.kinds if wanted else GROUPS[str(request.group)]
        members = [(kind, index) for kind in kinds for index in inventory.table(kind)]
        if wanted and wanted.sections:
            members = [e for e in members if inventory.section(e) in wanted.sections]
        if request.within is not None:
            members = list(self._within(members, request))
        spared = set(self._dispatched)
        for part in request.skipped:
            spared.update(self._finder.find(part, part.where, standing=True))
        slack = self._only_slack
        # With another machine on its bus to take over, its outage is like any other.
        if slack and slack in set(members) - spared and self._switchgear.single(slack).islanded:
            spared.add(slack)
            note(
                Info(
                    f"The only slack, {inventory.name(slack)}, is not taken out. To do so, name it."
                )
            )
        return [
            element
            for element in members
            if element not in spared and self._switchgear.knows(element)
            if inventory.device(element)[0] == element
        ]

    def _within(self, members: list[Element], request: OutageSpec) -> Iterator[Element]:
        try:
            inside = (request.within or Region()).buses(self._net)
        except InputError as error:
            raise InputError(f"{request.where}: {error}") from None
        for element in members:
            ends = {bus in inside for bus in self._inventory.buses(element)}
            if ends == ({True, False} if request.ties else {True}):
                yield element

    def elements(self, request: OutageSpec) -> list[Element]:
        """The elements of a request, each once for every circuit of it that goes out."""
        elements: list[Element] = []
        idle = []
        for part in dict.fromkeys(request.parts) if request.standing else request.parts:
            where = part.where or request.where
            for element in self._finder.find(part, where, standing=request.standing):
                name, circuits = self._inventory.name(element), self._circuits.get(element, 1)
                if not self._switchgear.knows(element):
                    if not request.standing:
                        raise InputError(
                            f"{where}: {name} is already out of service or has no supply. "
                            "Remove it from the list."
                        )
                    idle.append(name)
                elif element in self._dispatched:
                    raise InputError(
                        f"{where}: the reactive power of {name} is being dispatched, so it cannot "
                        "be taken out. Fix its output, or remove it from the list."
                    )
                elif not request.standing or elements.count(element) < circuits:
                    elements += [element] * (circuits if part.all_circuits else 1)
                if elements.count(element) > circuits:
                    often = "twice" if circuits == 1 else f"more often than its {circuits} circuits"
                    raise InputError(f"{where}: it names {name} {often}. Remove one.")
        if idle:
            self._idle[bool(elements)].append(f"{request.name} ({listed(idle, 3)})")
        return elements

    def note_idle(self) -> None:
        for rest, outcome in ((False, "Left out"), (True, "Solved with the rest taken out")):
            if idle := self._idle[rest]:
                note(
                    f"{outcome}, as what is named is already out of service or has no supply: "
                    f"{counted(len(idle), 'outage')}: {listed(idle, 20)}."
                )

    def named(self, name: str, elements: Sequence[Element]) -> NamedOutage:
        inventory, first = self._inventory, elements[0]
        if len(elements) > 1:
            text, outage = self._text(elements), self._outage(elements)
            if len(set(elements)) > 1:
                return NamedOutage(name or text, text, outage, None, None)
        elif len(inventory.device(first)) > 1:
            text, outage = inventory.name(first), self._outage(elements)
        else:  # most of N-1
            text, outage = inventory.name(first), self._switchgear.single(first)
        if not name and first[0] in CONVERTER_TABLES and inventory.section(first) in DC_SECTIONS:
            name = f"dcline {link_labels(self._net[first[0]])[first[1]]}"
        buses = inventory.buses(first)
        to_bus = buses[-1] if len(buses) > 1 else None
        return NamedOutage(name or text, text, outage, buses[0], to_bus, inventory.circuit(first))

    def _outage(self, named: Sequence[Element]) -> Outage:
        """With the other elements of each one's device."""
        switchgear, parts = self._switchgear, (self._inventory.device(e) for e in named)
        others = (e for own in parts for e in own if e not in named and switchgear.knows(e))
        out = [*named, *dict.fromkeys(e for e in others if e not in self._dispatched)]
        return switchgear.single(out[0]) if len(out) == 1 else switchgear.outage(out)

    def _text(self, elements: Sequence[Element]) -> str:
        words = []
        for element, count in Counter(elements).items():
            name = self._inventory.name(element)
            words += [f"{name} all"] if 1 < count == self._circuits[element] else [name] * count
        return " + ".join(words)
