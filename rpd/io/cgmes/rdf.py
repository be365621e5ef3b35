"""One CIM/XML file as its header and a flat list of objects. No entity is ever expanded."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from sys import intern
from typing import NoReturn
from xml.parsers import expat

from rpd.errors import InputError
from rpd.io.cgmes.archives import XmlFile

MAX_OBJECTS = 4_000_000  # 1 GB of a real model has half as many; a wrong file can have far more
_MAX_TAGS = 20_000
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
_ID, _ABOUT, _RESOURCE = (_RDF + name for name in ("ID", "about", "resource"))
_STANDARD = ("iec.ch/", "entsoe.eu/", "ucaiug.io/")  # other namespaces are vendors' extensions
# A word in a profile's address, and the profile. The first that fits counts.
_PROFILES = {
    "Boundary": "boundary",
    "SteadyStateHypothesis": "SSH",
    "StateVariables": "SV",
    "Topology": "TP",
    "Equipment": "EQ",
    "ShortCircuit": "SC",
}


@dataclass(slots=True, eq=False)
class CimObject:
    kind: str
    id: str
    file: str
    line: int
    fields: dict[str, str]
    defined: bool
    """Whether it was given with rdf:ID. A profile adds to another's objects with rdf:about."""
    boundary: bool = False

    @property
    def name(self) -> str:
        return self.fields.get("name") or self.id

    def __str__(self) -> str:
        return f"{self.kind} '{self.name[:60]}'"

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}, {self}: {complaint}")

    def number(self, key: str, default: float | None = None) -> float:
        """The value of an attribute, which must be there unless it has a default."""
        if not (given := self.fields.get(key)):
            if default is None:
                raise self.error(f"none of the files gives its {key}. Export the model again.")
            return default
        with suppress(ValueError):
            value = float(given)
            if abs(value) < 1e100 and "_" not in given:
                return value
            if default is not None and math.isnan(default):  # exporters' way to state no limit
                return default
        raise self.error(f"its {key} ('{given[:40]}') is not a finite number. Correct it.")

    def positive(self, key: str) -> float:
        if (value := self.number(key)) < 1e-9:
            raise self.error(f"its {key} ({value:g}) is not positive. Correct it.")
        return value

    def flag(self, key: str, default: bool) -> bool:
        given = self.fields.get(key, "").lower()
        if given not in ("", "true", "false", "1", "0"):
            raise self.error(f"its {key} ('{given[:40]}') is neither true nor false. Correct it.")
        return given in ("true", "1") if given else default


@dataclass
class Document:
    file: XmlFile
    id: str = ""
    profiles: set[str] = field(default_factory=set)
    """Of those that a power flow needs."""
    depends_on: set[str] = field(default_factory=set)
    objects: list[CimObject] = field(default_factory=list)
    is_cim: bool = True
    is_cim100: bool = False
    """Whether it is of CGMES 3.0."""


def read_document(file: XmlFile, *, header_only: bool = False, room: int = MAX_OBJECTS) -> Document:
    """Diagrams, geography and dynamics are read no further than their header."""
    reader = _XmlReader(file, header_only, room)
    parser = reader.parser
    ended = False
    try:
        for number, chunk in enumerate(file.chunks()):
            parser.Parse(chunk if number else chunk.lstrip(), False)
        ended = True
        parser.Parse(b"", True)
    except _Enough:
        return reader.document
    except expat.ExpatError as error:
        cause = "it is cut off" if ended else expat.ErrorString(error.code)
        raise InputError(
            f"{file.name}, line {error.lineno}: this is not valid XML ({cause}). "
            "Export or copy the file again, in UTF-8."
        ) from None
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        raise InputError(
            f"{file.name}: its encoding cannot be read ({error}). Save it as UTF-8."
        ) from None
    if not reader.has_header:
        raise InputError(
            f"{file.name} has no header (md:FullModel) that names its profile. Export the model "
            "as CGMES 2.4.15 or 3.0."
        )
    return reader.document


class _Enough(Exception):
    """The rest of the file is not needed."""


class _XmlReader:
    """Depth 1 is rdf:RDF, depth 2 an object, depth 3 an attribute."""

    def __init__(self, file: XmlFile, header_only: bool, room: int) -> None:
        self.document = Document(file)
        self.has_header = False
        self._header_only, self._room = header_only, room
        self._depth = 0
        self._text = ""
        self._resource: str | None = None
        self._in_header = False
        self._fields: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._characters

    def _refuse(self, complaint: str) -> NoReturn:
        line = self.parser.CurrentLineNumber
        raise InputError(f"{self.document.file.name}, line {line}: {complaint}")

    def _refuse_doctype(self, *_: object) -> None:
        self._refuse(
            "a DOCTYPE is refused, since its entities can read other files or fill the memory. "
            "CGMES needs none: remove it."
        )

    def _name(self, tag: str) -> str:
        """'r' for cim:ACLineSegment.r, and '' for an extension."""
        if (name := self._names.get(tag)) is None:
            if len(self._names) > _MAX_TAGS:
                self._refuse(
                    "there are more kinds of element than CGMES has. Is it the right file?"
                )
            space, _, local = tag.rpartition(" ")
            self.document.is_cim100 |= "CIM100" in space
            standard = any(host in space for host in _STANDARD)
            name = self._names[tag] = intern(local.rpartition(".")[2]) if standard else ""
        return name

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth == 3:
            self._text, self._resource = "", attributes.get(_RESOURCE)
        elif self._depth == 2:
            self._start_object(self._name(tag), attributes)
        elif self._depth == 1 and tag != _RDF + "RDF":
            self.document.is_cim = False
            raise _Enough
        elif self._depth > 20:
            self._refuse("elements are nested too deeply for CGMES. Is it the right file?")

    def _start_object(self, kind: str, attributes: dict[str, str]) -> None:
        if kind == "DifferenceModel":
            self._refuse("a difference model cannot be read. Export the full model.")
        name = _identifier(attributes.get(_ID) or attributes.get(_ABOUT, ""))
        self._fields = {}
        self._in_header = kind == "FullModel"
        if self._in_header:
            self.document.id = name
        elif len(self.document.objects) >= self._room:
            self._refuse(f"the model has more than {MAX_OBJECTS:,} objects. Split it.")
        elif name:
            file, line = self.document.file.name, self.parser.CurrentLineNumber
            found = CimObject(kind, name, file, line, self._fields, _ID in attributes)
            self.document.objects.append(found)
        elif kind:
            self._refuse(f"this {kind} has neither rdf:ID nor rdf:about. Export the model again.")

    def _characters(self, characters: str) -> None:
        if self._depth == 3 and len(self._text) < 1000:
            self._text += characters

    def _end(self, tag: str) -> None:
        self._depth -= 1
        if self._depth == 2:
            key = self._name(tag)
            if self._in_header:
                self._header_field(key)
            elif self._resource is None:
                self._fields[key] = self._text.strip()
            elif key[:1].isupper():  # names of classes, for references
                self._fields[key] = _identifier(self._resource)
            else:  # a value from a list, such as ...#RegulatingControlModeKind.voltage
                self._fields[key] = intern(self._resource.rpartition(".")[2])
        elif self._depth == 1 and self._in_header:
            self._end_header()

    def _end_header(self) -> None:
        if self.has_header and (self._header_only or not self.document.profiles):
            raise _Enough

    def _header_field(self, key: str) -> None:
        value = self._resource or self._text.strip()
        if key == "DependentOn":
            self.document.depends_on.add(_identifier(value))
        elif key in ("profile", "conformsTo"):
            self.has_header = True
            fitting = [profile for word, profile in _PROFILES.items() if word in value]
            self.document.profiles.update(fitting[:1])


def _identifier(reference: str) -> str:
    """One spelling of `_id`, `#_id` and `urn:uuid:id`."""
    name = reference.rpartition("#")[2].strip()
    if name.startswith("urn:uuid:"):
        return "_" + name.removeprefix("urn:uuid:").removeprefix("_")
    return name
