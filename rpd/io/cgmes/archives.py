"""The XML files in zips and folders. They are read as streams: nothing is unpacked to disk."""

import io
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

from rpd.errors import InputError
from rpd.io import text

XML_SUFFIXES = (".xml", ".rdf")
MAX_FILES = 10_000
MAX_NESTING = 4
_CHUNK_BYTES = 2**20
# zipfile unpacks the other methods without a bound on each piece.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError, NotImplementedError)


@dataclass(frozen=True)
class XmlFile:
    name: str
    """For messages: with the zips that it lies in."""
    chunks: Callable[[], Iterator[bytes]]


class Unpacker:
    """Finds XML files, and holds all that it finds to one limit on their number and size."""

    def __init__(self) -> None:
        self._files = 0
        self._bytes = 0

    def files(self, path: Path) -> list[XmlFile]:
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on some bad names)
            return [file for inner in self._in_folder(path) for file in self.files(inner)]
        data = text.read_bytes(path)
        if path.suffix.lower() == ".zip":
            return self._in_zip(data, str(path), 1)
        self._count(str(path), len(data))
        return [XmlFile(str(path), partial(_slices, data))]

    def _in_folder(self, path: Path) -> list[Path]:
        found = []
        for folder, inner, names in os.walk(path):
            inner[:] = sorted(name for name in inner if not _is_hidden(name))
            self._count(str(path), 0, len(inner) + len(names))
            paths = (Path(folder, name) for name in sorted(names) if is_wanted(name))
            found += [path for path in paths if path.is_file()]
        return found

    def _in_zip(self, data: bytes, name: str, depth: int) -> list[XmlFile]:
        if depth > MAX_NESTING:
            raise InputError(f"{name}: zips are nested more than {MAX_NESTING} deep. Unpack them.")
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except _DAMAGE as error:
            raise InputError(
                f"{name} is damaged or cut off, or is no zip file ({error}). Copy it again."
            ) from None
        members = archive.infolist()
        self._count(name, sum(member.file_size for member in members), len(members))
        found = []
        for member in members:
            if not is_wanted(member.filename):
                continue
            inner = f"{name}/{member.filename}"
            chunks = partial(_unpacked, archive, member, inner)
            if not member.filename.lower().endswith(".zip"):
                found.append(XmlFile(inner, chunks))
            elif member.file_size > text.MAX_FILE_BYTES:
                limit = text.MAX_FILE_BYTES // 2**20
                raise InputError(f"{inner} is larger than the limit of {limit} MB. Split it.")
            else:
                found += self._in_zip(b"".join(chunks()), inner, depth + 1)
        return found

    def _count(self, name: str, size: int, files: int = 0) -> None:
        self._files += files
        self._bytes += size
        if self._files > MAX_FILES:
            raise InputError(
                f"{name} holds more than {MAX_FILES:,} files. Give only the files of one model."
            )
        if self._bytes > 4 * text.MAX_FILE_BYTES:
            raise InputError(
                f"{name}: the model unpacks to more than the limit of 1 GB. Give only its EQ, "
                "SSH, TP and SV files and its boundary set."
            )


def is_wanted(name: str) -> bool:
    path = PurePosixPath(name.replace("\\", "/"))
    return path.suffix.lower() in (".zip", *XML_SUFFIXES) and not _is_hidden(path.name)


def _is_hidden(name: str) -> bool:
    """macOS adds a `._name` beside each file that it zips."""
    return name.startswith(".")


def _slices(data: bytes) -> Iterator[bytes]:
    for start in range(0, len(data), _CHUNK_BYTES):
        yield data[start : start + _CHUNK_BYTES]


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Iterator[bytes]:
    """zipfile stops at the size that the member declares, which is what was counted."""
    if member.flag_bits & 1:
        raise InputError(f"{name} is encrypted. Unpack it, and give the folder.")
    if member.compress_type not in _METHODS:
        raise InputError(f"{name} is not packed by 'deflate'. Unpack it, and give the folder.")
    try:
        with archive.open(member) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged in its zip ({error}). Copy it again.") from None
