"""A user's file as bytes or text, whatever program saved it."""

import codecs
import locale
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from rpd.core.host import set_to
from rpd.core.reading import record_read
from rpd.core.study import note
from rpd.errors import InputError
from rpd.io.catalogue import DATA

PathLike: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20  # bounds the memory that a wrong file can take

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

HOW_TO_STATE = (
    "save it as UTF-8, or state its encoding (such as cp1250, cp1251, gbk or shift_jis) with "
    "--encoding or rpd.file_encoding"
)

_stated: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def file_encoding(encoding: str | None) -> Iterator[None]:
    """Within this block, text files that are not Unicode are read in `encoding`, not guessed."""
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"encoding: {encoding!r} is not known. Give one such as cp1251, gbk or shift_jis."
            ) from None
    with set_to(_stated, encoding):
        yield


def read_bytes(path: PathLike) -> bytes:
    """The content of a file of at most MAX_FILE_BYTES. Every reader opens its files by this."""
    try:
        with Path(path).expanduser().open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > MAX_FILE_BYTES else file.read(size or MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and folder.") from None
    except (OSError, ValueError, RuntimeError) as error:
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on some bad names)
            raise InputError(f"{path} is a folder. Name a file in it.") from None
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the name and rights.") from None
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MB. "
            "Check that it is the right file, or split it."
        )
    is_bundled = Path(path).is_relative_to(DATA)  # a release may reword these files' comments
    return data if is_bundled else record_read(path, data)


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with \\n line ends."""
    return decode(read_bytes(path), str(path))[0]


def decode(data: bytes, name: str) -> tuple[str, bool]:
    """`data` as text, and whether its encoding was guessed. `name` says where it came from."""
    encoding, guess = wide_encoding(data), None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{name} starts as {encoding.upper()} text but is damaged. Save it again as UTF-8."
            ) from None
        if (stated := _stated.get()) and not data.startswith(codecs.BOM_UTF8):
            text = _as_stated(data, name, stated)
        else:
            guess = _narrow_encoding(data)
            text = _as_guessed(data, guess)
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Check that it is the right file.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if guess:
        _note_guess(text, name, guess)
    return text, guess not in (None, "utf-8")


def _as_stated(data: bytes, name: str, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, line {line}: this is not {encoding} text. State another encoding, or save "
            "the file as UTF-8."
        ) from None


def _as_guessed(data: bytes, encoding: str) -> str:
    if encoding == "utf-8":
        return data.decode(errors="replace")
    # Bytes that the code page lacks stay distinct, or two names could become one.
    text = data.decode(encoding, errors="surrogateescape")
    return text.translate({0xDC00 + byte: byte for byte in range(256)})


def _note_guess(text: str, name: str, encoding: str) -> None:
    """Quote the first place where the guess matters, which it does not in a comment."""
    doubtful = re.compile("\ufffd" if encoding == "utf-8" else r"[^\x00-\x7f]")
    for number, line in enumerate(text.split("\n"), 1):
        found = doubtful.search(line)
        if not found or line.lstrip().startswith(("%", "# ")):
            continue
        quoted = line[max(found.start() - 15, 0) : found.start() + 25].strip()
        if encoding == "utf-8":
            note(f"{name}, line {number}: a byte in '{quoted}' is not UTF-8, as the rest is.")
        else:
            note(
                f"{name} is not UTF-8, so its encoding is guessed to be {encoding}: line {number} "
                f"has '{quoted}'. If that is garbled, {HOW_TO_STATE}."
            )
        return


def _narrow_encoding(data: bytes) -> str:
    """A guess, where UTF-8 fails. All agree on digits, so a wrong one only alters names."""
    valid = len(data.decode("utf-8", errors="ignore").encode())
    stray, accented = len(data) - valid, valid - len(data.decode("ascii", errors="ignore"))
    if data.startswith(codecs.BOM_UTF8) or accented > 2 * stray:
        return "utf-8"
    own = locale.getencoding()  # on Windows, the code page in which Excel saves
    return own if own.startswith("cp") else "cp1252"


def wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside nearly every character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.4 * len(data[:400]) and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None
