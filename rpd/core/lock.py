"""Keeps two runs from writing into one folder.

The lock is the operating system's, so it ends with its process, however that ends. Unlike the
locks of libraries, it leaves no file behind, and forked workers do not inherit it.
"""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rpd.errors import InputError

_LOCK_FILE = ".rpd.lock"
_TRIES = 5

# The system's lock belongs to the whole process, so it does not keep our own threads apart.
_held: set[Path] = set()
_changing = threading.Lock()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder`, or refuse it if another run does. May raise OSError.

    The folder is made if need be, and then removed again if it stays empty.
    """
    real = folder.resolve()
    with _changing:
        if real in _held:
            raise _in_use(folder)
        _held.add(real)
    with ExitStack() as cleanup:
        cleanup.callback(_held.discard, real)
        missing = [path for path in (real, *real.parents) if not path.exists()]
        descriptor = _acquire(real / _LOCK_FILE)
        if descriptor is None:
            raise _in_use(folder)
        cleanup.callback(_remove_empty, missing)
        cleanup.callback(_release, descriptor, real / _LOCK_FILE)
        yield


def _acquire(path: Path) -> int | None:
    """The open and locked file; None if another process has it."""
    for _ in range(_TRIES):  # a run that ends just now takes its file, or folder, away
        with suppress(FileNotFoundError), ExitStack() as cleanup:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            cleanup.callback(os.close, descriptor)
            if not _try_lock(descriptor):
                return None
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                cleanup.pop_all()
                return descriptor
    return None


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error is of a file system without locks, which must serve
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def _release(descriptor: int, path: Path) -> None:
    """Elsewhere the file goes while it is locked, but Windows cannot delete an open one."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)


def _remove_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def _in_use(folder: Path) -> InputError:
    return InputError(
        f"{folder} is in use by another run of rpd. Wait until that ends, or choose another folder."
    )
