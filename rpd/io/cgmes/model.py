"""The profiles of a CGMES model and its boundary set, merged into one set of objects."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from rpd.core.notes import Info
from rpd.core.reading import unrecorded
from rpd.errors import InputError, listed
from rpd.io.cgmes.archives import Unpacker, is_wanted
from rpd.io.cgmes.rdf import MAX_OBJECTS, CimObject, Document, read_document

_MAX_NEIGHBOURS = 200
_LABELS = ("name", "description", "shortName", "")
_HOW_TO_ADD = (
    "Put all files in one zip or folder, or name the boundary set with 'boundary' in a set-up."
)


class CimModel:
    def __init__(self, name: str, documents: list[Document]) -> None:
        self.name = name
        self.profiles = {profile for document in documents for profile in document.profiles}
        self.is_cim100 = any(document.is_cim100 for document in documents)
        self._lacking = _lacking(documents)
        self._objects: dict[str, CimObject] = {}
        self._kinds: dict[str, list[CimObject]] = defaultdict(list)
        self._children: dict[tuple[str, str], dict[str, list[CimObject]]] = {}
        _refuse_two_states(documents)
        # Equipment comes first: it has the true classes, and the states overrule its values.
        for document in sorted(documents, key=_rank):
            for found in document.objects:
                if known := self._objects.get(found.id):
                    known.fields.update(found.fields)
                else:
                    found.boundary = "boundary" in document.profiles
                    if found.defined or document.profiles != {"SSH"}:
                        self.add(found)

    def add(self, new: CimObject) -> None:
        self._objects[new.id] = new
        self._kinds[new.kind].append(new)

    def all(self, *kinds: str) -> list[CimObject]:
        return [found for kind in kinds for found in self._kinds.get(kind, ())]

    def get(self, source: CimObject | None, *keys: str) -> CimObject | None:
        """The object at the end of a chain of references, if there is one."""
        for key in keys:
            source = self._objects.get(source.fields.get(key, "")) if source else None
        return source

    def need(self, source: CimObject, key: str) -> CimObject:
        if found := self.get(source, key):
            return found
        if not source.fields.get(key):
            raise source.error(f"it has no {key}. Export the model again.")
        lacking = f", which depend on model {listed(self._lacking, 3)}" if self._lacking else ""
        raise source.error(
            f"its {key} {source.fields[key][:60]} is in none of the files{lacking}. "
            f"The boundary set or a profile is missing, or is of another version. {_HOW_TO_ADD}"
        )

    def children(self, parent: CimObject | None, kind: str, key: str) -> list[CimObject]:
        """The objects of a kind whose attribute `key` names the parent."""
        if (kind, key) not in self._children:
            groups = self._children[kind, key] = defaultdict(list)
            for child in self.all(kind):
                groups[child.fields.get(key, "")].append(child)
        return self._children[kind, key].get(parent.id, []) if parent else []


def read_model(paths: Sequence[Path], notes: list[str]) -> CimModel:
    """The model in these zips, folders and XML files."""
    name, unpacker = str(paths[0]), Unpacker()
    files = [file for path in paths for file in unpacker.files(path)]
    found, room = [], MAX_OBJECTS
    for file in files:
        found.append(read_document(file, room=room))
        room -= len(found[-1].objects)
    if foreign := [document.file.name for document in found if not document.is_cim]:
        notes.append(f"These XML files are not CGMES, and are left out: {listed(foreign, 3)}.")
    documents = [document for document in found if document.profiles]
    profiles = {profile for document in documents for profile in document.profiles}
    if not profiles:
        raise InputError(
            f"{name} holds no CGMES profile. Name a network file, or a zip or folder with the XML "
            "files of a model's EQ, SSH and TP profiles."
        )
    if profiles == {"boundary"}:
        raise InputError(f"{name} is only a boundary set. Give the model that depends on it.")
    for profile, content in (("EQ", "its equipment"), ("SSH", "its loads and set-points")):
        if profile not in profiles:
            raise InputError(
                f"{name}: the model lacks its {profile} profile, which holds {content}. "
                "Put all its files in one zip or folder, and give that."
            )
    parts = {document.id: document.file.name for document in documents if "EQ" in document.profiles}
    if len(parts) > 1:
        notes.append(
            Info(f"{len(parts)} EQ files are assembled as one model: {listed(parts.values(), 3)}.")
        )
    if "boundary" not in profiles and (lacking := _lacking(documents)):
        for neighbour, boundary in _boundaries_beside(paths[0], set(lacking)):
            documents += boundary
            notes.append(
                Info(f"The boundary set is taken from {neighbour.name}, beside the model.")
            )
    return CimModel(name, documents)


def _rank(document: Document) -> int:
    order = ("EQ", "boundary", "SC", "TP", "SSH", "SV")
    return min(order.index(profile) for profile in document.profiles)


def _lacking(documents: list[Document]) -> list[str]:
    needed = {name for document in documents for name in document.depends_on}
    return sorted(needed - {document.id for document in documents})


def _refuse_two_states(documents: list[Document]) -> None:
    """Two hours or two versions of one model would be mixed without a sign."""
    for profile in ("EQ", "SSH", "TP"):
        same = [document for document in documents if profile in document.profiles]
        if len(same) < 2:
            continue
        seen: dict[str, CimObject] = {}
        for found in (found for document in same for found in document.objects):
            first = seen.setdefault(found.id, found)
            for key in found.fields.keys() & first.fields.keys():
                if key not in _LABELS and _differ(found.fields[key], first.fields[key], profile):
                    raise found.error(
                        f"its {key} differs from that in {first.file}, line {first.line}. "
                        f"Give the {profile} profile of one state only."
                    )


def _differ(one: str, other: str, profile: str) -> bool:
    try:
        return one != other and float(one) != float(other)
    except ValueError:
        # Each partner of an assembled model describes the shared regions and lines in its own way.
        return profile != "EQ" and one.lower() != other.lower()


def _boundaries_beside(path: Path, wanted: set[str]) -> Iterator[tuple[Path, list[Document]]]:
    """The parts of the boundary set that the model's headers name, and where each was found."""
    taken: set[str] = set()
    for neighbour in _neighbours(path):
        try:
            with unrecorded():
                files = Unpacker().files(neighbour)
            headers = [read_document(file, header_only=True) for file in files]
        except InputError:
            continue  # it was not asked for, so its faults are not this model's
        fitting = {
            header.id: header.file
            for header in headers
            if "boundary" in header.profiles
            and header.id not in taken
            # The topology of the boundary depends on its equipment.
            and (header.id in wanted or header.depends_on & wanted)
        }
        if fitting:
            taken |= fitting.keys()
            yield neighbour, [read_document(file) for file in fitting.values()]
        if wanted <= taken and len(taken) > 1:
            return


def _neighbours(path: Path) -> list[Path]:
    """Zips and XML files beside `path`, and folders that are named as a boundary set is."""

    def likely(other: Path) -> bool:
        return any(word in other.name.lower() for word in ("bd", "bound"))

    found = []
    with suppress(OSError):
        path = path.resolve()
        for other in path.parent.iterdir():
            fits = likely(other) if other.is_dir() else is_wanted(other.name) and other.is_file()
            if fits and other != path:
                found.append(other)
    return sorted(found, key=lambda other: (not likely(other), other.name))[:_MAX_NEIGHBOURS]
