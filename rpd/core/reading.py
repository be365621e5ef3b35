"""The record of the user's files that a study reads.

It is the one list by which a checkpoint notices a changed file, and saving spares an input.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from rpd.core.host import set_to


class FileRead(NamedTuple):
    path: Path
    """It is absolute, so that it outlasts a change of the working folder."""
    digest: str
    """The SHA-256 of the bytes that were read."""


Listener = Callable[[FileRead], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("readers", default=())


def record_read(path: str | os.PathLike[str], data: bytes) -> bytes:
    """Record that `data` was read from `path`, and return it."""
    if _listeners.get():
        announce(FileRead(Path(path).expanduser().absolute(), hashlib.sha256(data).hexdigest()))
    return data


def announce(file: FileRead) -> None:
    for listener in _listeners.get():
        listener(file)


def listening(listener: Listener) -> AbstractContextManager[None]:
    """Within this block, `listener` is told of each file that is read, as are earlier ones."""
    return set_to(_listeners, (*_listeners.get(), listener))


def unrecorded() -> AbstractContextManager[None]:
    """For a look into files that the user did not name, and that may be of no use."""
    return set_to(_listeners, ())
