"""Reads a PSS/E contingency description file (.con)."""

import re
from collections.abc import Iterator
from dataclasses import replace

from rpd.core.notes import Info
from rpd.core.study import note
from rpd.errors import InputError, listed
from rpd.grid.elements import LOADS
from rpd.grid.regions import Region
from rpd.io.outage_specs import (
    BRANCHES,
    DC_LINK,
    FIXED_SHUNT,
    GENERATORS,
    SWITCHED_SHUNT,
    ElementSpec,
    OutageSpec,
)
from rpd.io.psse.con_lines import Line, lines_of
from rpd.io.text import PathLike, read_text

_VERBS = ("OPEN", "TRIP", "DISCONNECT", "REMOVE", "BLOCK")
_CHANGES = ("SET", "CHANGE", "ALTER", "MODIFY", "INCREASE", "RAISE", "DECREASE", "REDUCE", "MOVE")
_NO_OUTAGES = (*_CHANGES, "ADD", "CLOSE")
_TWO_ENDS = ("line", "trafo", "impedance", "switch")
_MACHINE = ElementSpec(GENERATORS, sections=("generator",))
_AT_A_BUS = {
    "MACHINE": _MACHINE,
    "UNIT": _MACHINE,
    "GENERATOR": _MACHINE,
    "LOAD": ElementSpec(LOADS),
    "SHUNT": FIXED_SHUNT,
    "SWSHUNT": SWITCHED_SHUNT,
}
_BRANCH_WORDS = ("BRANCH", "LINE", "TRANSFORMER")
_DC_WORDS = ("TWOTERMDC", "VSCDC", "DCLINE")
_EVERY_BRANCH = ElementSpec((*BRANCHES, "switch"), sections=("acline", "transformer"))
_SINGLES = {
    **dict.fromkeys(("BRANCH", "LINE", "TIE"), ("branches", _EVERY_BRANCH)),
    **dict.fromkeys(("UNIT", "MACHINE"), ("generators", _MACHINE)),
    "BUS": ("buses", ElementSpec(("bus",))),
}


def read_con(path: PathLike) -> list[OutageSpec]:
    lines = lines_of(read_text(path), str(path))
    outages: list[OutageSpec] = []
    skipped: list[ElementSpec] = []
    last = None
    for last in lines:
        word = last.expect("CONTINGENCY", "SINGLE", "SKIP", "BUSNUMBERS", "END", why=_outside(last))
        if word == "CONTINGENCY":
            outages.append(_contingency(last, lines))
        elif word == "SINGLE":
            outages.append(_single(last))
        elif word == "SKIP":
            last.finish()
            skipped += [_skipped(line) for line in _block(last, "SKIP", lines)]
        else:
            last.finish()
        if word == "END":
            if following := next(lines, None):
                note(f"{following.where} and all after it is not read: {last.place} ends the list.")
            break
    else:
        if last is not None:
            note(f"{path} lacks the END that closes a list. Check that it is not cut off.")

    if empty := [outage.name for outage in outages if not (outage.parts or outage.group)]:
        note(f"{path}: these contingencies take nothing out, and are left out: {listed(empty)}.")
    outages = [outage for outage in outages if outage.parts or outage.group]
    if not outages:
        raise InputError(f"{path} lists no outage. Add a CONTINGENCY block or a SINGLE line.")
    return [replace(outage, skipped=tuple(skipped)) for outage in _told_apart(outages, str(path))]


def _outside(line: Line) -> str:
    if line.peek() in _VERBS:
        return "It stands outside a contingency: add a CONTINGENCY line before it."
    if line.peek() == "DOUBLE":
        return "Write each pair of outages as a CONTINGENCY block."
    return ""


def _block(opening: Line, title: str, lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.take("END"):
            line.finish()
            return
        if line.peek() in ("CONTINGENCY", "SINGLE", "SKIP"):
            raise line.error(f"{title}, from {opening.place}, has no END. Add it before this line.")
        yield line
    raise opening.error(f"the file ends before the END of {title}. It may be cut off.")


def _contingency(line: Line, lines: Iterator[Line]) -> OutageSpec:
    label = line.label(commands=(*_VERBS, *_NO_OUTAGES))
    block = _block(line, f"contingency '{label}'", lines)
    parts = tuple(_finished(_command(inner), inner) for inner in block)
    return OutageSpec(line.where, parts, name=label, standing=True)


def _finished(part: ElementSpec, line: Line) -> ElementSpec:
    if line.peek() == "DISPATCH":
        raise line.error(
            "DISPATCH is not supported: the slack makes up for the loss. Remove it and its block."
        )
    line.finish()
    return replace(part, where=line.where)


def _command(line: Line) -> ElementSpec:
    why = "Only outages are supported: remove it." if line.peek() in _NO_OUTAGES else ""
    line.expect(*_VERBS, why=why)
    if line.take("SWITCHED"):
        line.expect("SHUNT")
        return _at_a_bus(line, SWITCHED_SHUNT)
    word = line.expect(*_BRANCH_WORDS, "THREEWINDING", *_AT_A_BUS, "BUS", *_DC_WORDS)
    if word in _AT_A_BUS:
        return _at_a_bus(line, _AT_A_BUS[word])
    if word == "BUS":
        return ElementSpec(("bus",), index=line.bus())
    if word in _DC_WORDS:
        return replace(DC_LINK, label=line.word("the name of the DC line"))
    part = _branch(line)
    if word != "THREEWINDING":
        return part
    if len(part.buses) < 3:
        raise line.error("THREEWINDING needs three buses. Add 'TO BUS' and the third.")
    return replace(part, winding=part.buses[0])


def _branch(line: Line) -> ElementSpec:
    line.take("FROM", "AT")
    buses = [line.bus()]
    line.expect("TO")
    buses.append(line.bus())
    if line.take("TO"):
        buses.append(line.bus())
    if len(set(buses)) < len(buses):
        raise line.error("it names one bus twice. Correct it.")
    circuit = line.word("the circuit id") if line.take("CIRCUIT", "CKT") else "1"
    if circuit.startswith("&"):
        raise line.error("multi-section lines are not supported. Open each of its sections.")
    kinds = _TWO_ENDS if len(buses) == 2 else ("trafo3w",)
    return ElementSpec(kinds, buses=tuple(buses), circuit=circuit)


def _skipped(line: Line) -> ElementSpec:
    line.take(*_BRANCH_WORDS)
    return _finished(_branch(line), line)


def _at_a_bus(line: Line, part: ElementSpec) -> ElementSpec:
    """Without an id, all of that kind at the bus go out."""
    circuit = None
    if not line.take("FROM", "AT"):
        circuit = line.word("an id, or FROM BUS")
        line.expect("FROM", "AT")
    return replace(part, buses=(line.bus(),), circuit=circuit, every=circuit is None)


def _single(line: Line) -> OutageSpec:
    word = line.expect(*_SINGLES)
    line.expect("IN", "FROM")
    why = ""
    if line.peek() in ("SUBSYSTEM", "SYSTEM"):
        why = "Subsystem files are not read: write a line for each of its areas or zones."
    kind = line.expect("AREA", "ZONE", "KV", why=why)
    value = line.word(f"the {kind.lower()}")
    line.finish()
    group, members = _SINGLES[word]
    within = Region.of(**{kind.lower(): value})
    return OutageSpec(line.where, group=group, members=members, within=within, ties=word == "TIE")


def _told_apart(outages: list[OutageSpec], path: str) -> list[OutageSpec]:
    """Results are looked up by name, so a label that comes again gets its line's number."""
    seen, repeated, named = set(), [], []
    for outage in outages:
        name = outage.name
        if name and name in seen:
            repeated.append(name)
            name += re.sub(r".*, (line \d+)", r" (\1)", outage.where, flags=re.DOTALL)
        seen.add(name)
        named.append(replace(outage, name=name))
    if repeated:
        labels = listed(dict.fromkeys(repeated))
        note(
            Info(f"{path}: these labels are used again, and then have their line added: {labels}.")
        )
    return named
