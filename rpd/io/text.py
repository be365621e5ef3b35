"""A user's file as bytes or text, whatever program saved it."""

import codecs
import locale
import os
from pathlib import Path
from typing import TypeAlias

from rpd.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """The content of a file of at most MAX_FILE_BYTES."""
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
    return data


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with \\n line ends."""
    return decode(read_bytes(path), str(path))


def decode(data: bytes, name: str) -> str:
    """`data` as text. `name` says in an error where it came from."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{name} starts as {encoding.upper()} text but is damaged. Save it again as UTF-8."
            ) from None
        text = data.decode(_narrow_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Check that it is the right file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _narrow_encoding(data: bytes) -> str:
    """A guess, where UTF-8 fails. All agree on digits, so a wrong one only alters names."""
    valid = len(data.decode("utf-8", errors="ignore").encode())
    stray, accented = len(data) - valid, valid - len(data.decode("ascii", errors="ignore"))
    if data.startswith(codecs.BOM_UTF8) or accented > 2 * stray:
        return "utf-8"
    own = locale.getencoding()  # on Windows, the code page in which Excel saves
    return own if own.startswith("cp") else "cp1252"


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside nearly every character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.4 * len(data[:400]) and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None
