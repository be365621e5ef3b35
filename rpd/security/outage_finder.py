"""Finds the elements that an entry of an outage list means."""

from collections.abc import Callable, Sequence

from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.grid.elements import WINDINGS, Element, Net
from rpd.grid.inventory import Inventory
from rpd.io.outage_specs import BRANCHES, KINDS, ElementSpec
from rpd.io.tables.names import visible


class Finder:
    def __init__(self, net: Net, inventory: Inventory, is_live: Callable[[Element], bool]) -> None:
        self._net, self._inventory, self._is_live = net, inventory, is_live

    def find(self, part: ElementSpec, where: str, *, standing: bool = False) -> list[Element]:
        """One element, or all that `part.every` asks for. They may be out of service.

        `standing` is that of `OutageSpec`.
        """
        matches = self._placed(part, part.kinds)
        if part.kinds == BRANCHES and (not matches or part.circuit is not None):
            matches += self._placed(part, ("switch",))  # a tie without impedance
        if part.sections:
            matches = self._in_sections(matches, part.sections)
        if part.index is None:
            matches = list(dict.fromkeys(self._inventory.device(e)[0] for e in matches))
        if part.circuit is not None:
            matches = self._with_circuit(matches, part.circuit)
        if not matches and part.label is not None:  # a blocked DC line leaves no trace in a net
            note(f"{where} takes nothing out: {self._absent(part)}")
            return []
        if not matches:
            raise InputError(f"{where}: {self._absent(part)}")
        if part.every:
            return matches
        live = [element for element in matches if self._is_live(element)]
        if len(live) > 1:
            names = [self._inventory.name(element) for element in live]
            if not standing:
                raise InputError(
                    f"{where}: this could be {listed(names)}. Name the one you mean, or take out "
                    f"several: '{' + '.join(names[:2])}'."
                )
            note(f"{where}: this could be {listed(names)}, which share an id. The first goes out.")
        element = (live or matches)[0]
        return [element if part.winding is None else self._winding(element, part.winding, where)]

    def _placed(self, part: ElementSpec, kinds: Sequence[str]) -> list[Element]:
        inventory = self._inventory
        if part.index is not None:
            near = [(kind, part.index) for kind in kinds if part.index in inventory.table(kind)]
        elif part.label is not None:
            near = [element for kind in kinds for element in self._labelled(kind, part.label)]
        elif len(set(part.buses)) < len(part.buses):
            near = []
        else:
            near = inventory.at(part.buses[0], kinds)
        return [element for element in near if set(part.buses) <= inventory.known_buses(element)]

    def _in_sections(self, matches: list[Element], sections: Sequence[str]) -> list[Element]:
        inventory = self._inventory
        # Only a RAW file says for certain which shunts are fixed, and which are switched.
        doubtful = [e for e in matches if e[0] == "shunt" and not inventory.is_recorded(e)]
        return [e for e in matches if inventory.section(e) in sections] or doubtful

    def _labelled(self, kind: str, label: str) -> list[Element]:
        table = self._net[kind]
        labels = table.reindex(columns=["name", "circuit"]).fillna("").astype(str).to_numpy()
        return [
            (kind, index)
            for index, own in zip(table.index.tolist(), labels, strict=True)
            if label.casefold() in (visible(text).casefold() for text in own)
        ]

    def _with_circuit(self, matches: list[Element], circuit: str) -> list[Element]:
        ids = [self._inventory.circuit(element) for element in matches]
        if any(ids):
            pairs = zip(matches, ids, strict=True)
            return [element for element, own in pairs if own and own.lower() == circuit.lower()]
        in_turn = []
        for kind, index in self._inventory.in_file_order(matches):
            parallel = self._net[kind].parallel[index] if kind in ("line", "trafo") else 1
            in_turn += [(kind, index)] * max(int(parallel), 1)
        number = int(circuit) if circuit.isdecimal() and len(circuit) < 10 else 0
        if not 1 <= number <= len(in_turn):
            return []
        note(
            "The network has no circuit ids. Circuit or id 1 is taken to be the first element at "
            "its buses, in service or not, 2 the second, and so on."
        )
        return [in_turn[number - 1]]

    def _winding(self, element: Element, bus: int, where: str) -> Element:
        buses = self._inventory.buses(element)
        if bus not in buses:
            buses = tuple(map(self._inventory.whole, buses))
        if element[0] != "trafo3w" or bus not in buses:
            raise InputError(
                f"{where}: {self._inventory.name(element)} is no three-winding transformer with a "
                f"winding at bus {bus}. Correct the bus, or take out the whole element."
            )
        return WINDINGS[buses.index(bus)], element[1]

    def _absent(self, part: ElementSpec) -> str:
        inventory = self._inventory
        kind = part.kinds[0] if len(part.kinds) == 1 else "such element"
        if part.kinds == ("bus",) or (part.buses and part.buses[0] not in inventory.table("bus")):
            bus = part.buses[0] if part.buses else part.index
            return f"the network has no bus {bus}. Correct the number."
        if part.label is not None:
            every = [(k, index) for k in part.kinds for index in inventory.table(k)]
            own = (self._net[k].name[i] for k, i in self._in_sections(every, part.sections))
            names = listed(dict.fromkeys(f"'{name}'" for name in own if isinstance(name, str)))
            return f"no DC line named '{part.label}' is running. There are: {names or 'none'}."
        if not part.buses:
            known = listed(f"{k} {index}" for k in part.kinds for index in inventory.table(k))
            kind = "switch between two buses" if kind == "switch" else kind
            return f"the network has no {kind} with index {part.index}. It has: {known or 'none'}."
        which = "" if part.index is None else f" with index {part.index}"
        which += "" if part.circuit is None else f" with circuit or id '{part.circuit}'"
        bus, kinds = part.buses[0], dict.fromkeys([*part.kinds, *KINDS[:-1]])
        here = listed(map(self._with_place, inventory.at(bus, list(kinds))))
        return (
            f"the network has no {kind}{which} at bus {' and '.join(map(str, part.buses))}. "
            f"At bus {bus} it has: {here or 'nothing'}."
        )

    def _with_place(self, element: Element) -> str:
        name = self._inventory.name(element)
        if name != "{} {}".format(*element):
            return name
        return f"{name} ({'-'.join(map(str, self._inventory.buses(element)))})"
