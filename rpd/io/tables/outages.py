"""Reads a user's list of outages. `stability.outage_list` finds them in a network."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from rpd.core.result import source_name
from rpd.errors import InputError, did_you_mean, listed
from rpd.io.outage_specs import (
    ANY_SHUNT,
    BRANCHES,
    DC_LINK,
    FIXED_SHUNT,
    GENERATORS,
    GROUPS,
    KINDS,
    SWITCHED_SHUNT,
    ElementSpec,
    OutageSpec,
)
from rpd.io.psse.con import read_con
from rpd.io.tables.names import visible
from rpd.io.tables.table import Spellings, read_table

OutagesLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Iterable[Any]"

_KINDS = {kind: (kind,) for kind in KINDS} | {
    "branch": BRANCHES,
    "transformer": GROUPS["transformers"],
    "generator": GENERATORS,
    "swshunt": SWITCHED_SHUNT.kinds,
}
# In a RAW file, a machine, a fixed shunt and a switched one may have the same bus and id.
_SECTIONS = {"shunt": FIXED_SHUNT.sections, "gen": ("generator", "facts", *DC_LINK.sections)}
# A continuous shunt is modelled as a gen, and a DC line may be its two converters.
_MEMBERS = {"shunts": ANY_SHUNT, "dclines": DC_LINK}
_PART = re.compile(
    r"(?P<kind>trafo3w|[a-z_]+)?\s*(?:(?P<index>\d{1,15})"
    r"|(?:(?:at|@)\s*(?:bus)?|bus)\s*(?P<bus>\d{1,15})"
    r"|(?P<first>\d{1,15})\s*[-\u2013]\s*(?P<second>\d{1,15})"
    r"(?:\s*[-\u2013]\s*(?P<third>\d{1,15}))?)"
    r"(?:\s+(?:circuit|ckt|id)\s+(?P<circuit>\S+))?"
    r"(?:\s+winding\s+(?P<winding>\d{1,15}))?"
    r"(?P<all>\s+all(?:\s+circuits)?)?"
)
_FORMS = "Write it like '28-27', 'line 4', 'gen 2' or 'gen at 13', and join several with '+'."
_COLUMNS = ("outage", "element", "index", "from_bus", "to_bus", "bus", "circuit", "name")


def read_outages(outages: OutagesLike) -> list[OutageSpec]:
    """A table, a text, or a list of texts, tables, pairs, and lists of what goes out together."""
    single = isinstance(outages, str | os.PathLike | pd.DataFrame) or _is_pair(outages)
    items: Any = outages if isinstance(outages, Iterable) and not single else [outages]
    requests = [request for item in _in_order(items) for request in _requests(item)]
    if not requests:
        raise InputError("outages: the list is empty. Name an outage, or leave it out for N-1.")
    return requests


def outages_name(outages: "OutagesLike | None") -> Any:
    """How a result's inputs record the outages that it was given."""
    if isinstance(outages, list | tuple | set | frozenset):
        return [outages_name(item) for item in _in_order(outages)]
    if isinstance(outages, Integral):
        return int(outages)
    return source_name(outages)


def _in_order(items: Iterable[Any]) -> Iterable[Any]:
    """A set has another order in each process, and saved outages are known by their place."""
    return sorted(items, key=str) if isinstance(items, set | frozenset) else items


def _requests(item: Any) -> list[OutageSpec]:
    if isinstance(item, str | os.PathLike) and Path(item).suffix.lower() == ".con":
        return read_con(item)
    if isinstance(item, os.PathLike | pd.DataFrame) or (
        isinstance(item, str) and Path(item).suffix[1:2].isalpha()
    ):
        return _table(item)
    return [_request(item, f"outage {item!r}")]


def _request(item: Any, where: str) -> OutageSpec:
    if isinstance(item, str) and (group := re.sub(r"[\s_]", "", item.lower())) in GROUPS:
        return OutageSpec(where, group=group, members=_MEMBERS.get(group))
    return OutageSpec(where, tuple(_parts(item, where)))


def _is_pair(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    return isinstance(item[0], str | Integral) and isinstance(item[1], Integral)


def _parts(item: Any, where: str) -> list[ElementSpec]:
    if isinstance(item, str):
        return [_part(text, where) for text in item.split("+")]
    if _is_pair(item):
        return [_part(f"{item[0]}{' ' if isinstance(item[0], str) else '-'}{item[1]}", where)]
    if isinstance(item, list | tuple) and item:
        return [part for inner in item for part in _parts(inner, where)]
    raise InputError(f"{where}: this is no outage. {_FORMS}")


def _part(text: str, where: str) -> ElementSpec:
    text = visible(text).lower()
    found = _PART.fullmatch(text)
    if not found or not (found["kind"] or found["first"]):
        raise InputError(
            f"{where}: '{text}' is not understood.{did_you_mean(text, GROUPS)} {_FORMS}"
        )
    kind = found["kind"] or "branch"
    if kind not in _KINDS:
        raise InputError(
            f"{where}: '{kind}' is nothing that can be taken out.{did_you_mean(kind, _KINDS)} "
            f"Choose from: {listed(KINDS, 20)}."
        )
    if found["index"] and kind == "branch":
        raise InputError(f"{where}: lines and transformers are numbered separately. {_FORMS}")
    buses = tuple(int(found[key]) for key in ("bus", "first", "second", "third") if found[key])
    index = int(found["index"]) if found["index"] else None
    winding = int(found["winding"]) if found["winding"] else None
    part = ElementSpec(_KINDS[kind], index, buses, bool(found["all"]), winding=winding)
    if kind == "swshunt":
        return replace(part, circuit=found["circuit"], sections=SWITCHED_SHUNT.sections)
    if found["circuit"]:
        return replace(part, circuit=found["circuit"], sections=_SECTIONS.get(kind, ()))
    return part


def _table(source: Any) -> list[OutageSpec]:
    """Rows with the same name go out together."""
    table = read_table(source, optional=_COLUMNS, others="ignore", name="outages")
    if not {"outage", "element", "from_bus"} & set(table.columns):
        raise InputError(
            f"{table.name}: no column names the outages. Give the column 'outage', the columns "
            "'from_bus' and 'to_bus', or the columns 'element' and 'index'."
        )
    texts = (table.texts(column, "") for column in ("name", "outage", "element", "circuit"))
    numbers = (table.indices(name) for name in ("index", "from_bus", "to_bus", "bus"))
    requests: dict[str | int, OutageSpec] = {}
    spellings = Spellings(table, "outage")
    for row, (name, outage, element, circuit, index, *places) in enumerate(
        zip(*texts, *numbers, strict=True)
    ):
        buses = tuple(dict.fromkeys(bus for bus in places if bus >= 0))
        if outage and (element or buses):  # then it only labels what the other columns state
            name, outage = name or outage, ""
        name = spellings.settle(name, row)
        request = _row(outage or element, index, buses, table.where(row))
        if circuit:
            request = _with_circuit(request, circuit)
        if earlier := requests.get(name):
            if earlier.group or request.group:
                raise InputError(f"{request.where}: a whole group cannot share a name. Remove it.")
            request = replace(earlier, parts=earlier.parts + request.parts)
        requests[name or row] = replace(request, name=name)
    return list(requests.values())


def _with_circuit(request: OutageSpec, circuit: str) -> OutageSpec:
    own = {(part.circuit or circuit).lower() for part in request.parts}
    if len(request.parts) != 1 or own != {circuit.lower()}:
        raise InputError(
            f"{request.where}: circuit '{circuit}' does not go with the outage beside it. "
            "Remove one."
        )
    return replace(request, parts=(replace(request.parts[0], circuit=circuit),))


def _row(text: str, index: int, buses: tuple[int, ...], where: str) -> OutageSpec:
    if text and text.lower() not in _KINDS:
        request = _request(f"{text} {index}" if index >= 0 and text.isalpha() else text, where)
        if not buses and index < 0:
            return request
        if len(request.parts) != 1 or (index >= 0 and request.parts[0].index not in (None, index)):
            raise InputError(
                f"{where}: '{text}' does not go with the index or buses beside it. Remove one."
            )
        (part,) = request.parts
        if index >= 0:
            part = replace(part, index=index)
        return OutageSpec(where, (replace(part, buses=tuple(dict.fromkeys(part.buses + buses))),))
    if len(buses) < 2 and not (text and (buses or index >= 0)):
        raise InputError(f"{where}: give from_bus and to_bus, or the element and its index.")
    kind = text.lower() or "branch"
    sections = SWITCHED_SHUNT.sections if kind == "swshunt" else ()
    part = ElementSpec(_KINDS[kind], index if index >= 0 else None, buses, sections=sections)
    return OutageSpec(where, (part,))
