"""Standard output and error: answers, remarks and progress."""

import ctypes
import logging
import os
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TextIO

from rpd.core import progress
from rpd.core.formatting import harmless
from rpd.core.result import Result
from rpd.errors import InputError
from rpd.report.terminal import terminal_text

_FIRST_LINE_AFTER = 2.0  # seconds; a quick command prints no progress into a log

# A worker forked while the bar is drawn would find standard error locked for ever.
_DRAWING = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_DRAWING.acquire, after_in_parent=_DRAWING.release, after_in_child=_DRAWING.release
    )


def write(text: str, stream: TextIO) -> None:
    """Print a line, whatever the stream's encoding. A reader that has left is no error."""
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # What is still in the buffer would fail again as Python exits.
        with suppress(OSError, ValueError):
            _discard(stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise InputError(f"The output cannot be written: {error.strerror}.") from None


def say(text: str, *, aside: bool = False) -> None:
    """Print text that may quote the user; an aside goes to standard error."""
    write(harmless(text, lines=True), sys.stderr if aside else sys.stdout)


def show(result: Result) -> None:
    terminal = sys.stdout.isatty()
    width = shutil.get_terminal_size().columns if terminal else None
    bold = terminal and os.environ.get("TERM", "dumb") != "dumb" and not os.environ.get("NO_COLOR")
    write(terminal_text(result, width, bold=bold), sys.stdout)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Drop libraries' logs and warnings, and keep what they print off standard output."""
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(), _muted_solvers(), redirect_stdout(sys.stderr):
            warnings.simplefilter("ignore")
            warnings.showwarning = lambda *_, **__: None  # some libraries add filters of their own
            yield
    finally:
        logging.disable(level)


@contextmanager
def _muted_solvers() -> Iterator[None]:
    """HiGHS and Ipopt write to file descriptor 1 themselves, which would spoil the JSON."""
    kept = os.dup(1)
    try:
        _discard(1)
        yield
    finally:
        with suppress(OSError):
            ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def _discard(descriptor: int) -> None:
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


def showing_progress() -> AbstractContextManager[None]:
    return _bar() if sys.stderr.isatty() else _log()


@contextmanager
def _log() -> Iterator[None]:
    with progress.listening(_Lines()), progress.announcing(lambda text: say(text, aside=True)):
        yield


class _Lines:
    """Progress for a log: a line now and then, ever more rarely."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._next = _FIRST_LINE_AFTER

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed >= self._next:
            self._next = elapsed + min(max(elapsed, 5), 300)
            say(f"{stage}: {_count(done, total)}" if total else f"{stage}...", aside=True)


def _count(done: int, total: int | None) -> str:
    return f"{done:,} of {total:,}" if total else ""


@contextmanager
def _bar() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[count]}"),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    shown = None
    finished = threading.Event()

    def update(stage: str, done: int, total: int | None) -> None:
        nonlocal shown
        with _DRAWING:
            if (stage, total) != shown:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(harmless(stage), total=total, count=_count(done, total))
                shown = (stage, total)
            bar.update(bar.task_ids[0], completed=done, count=_count(done, total))

    def announce(text: str) -> None:
        with _DRAWING:
            bar.console.print(text, markup=False, highlight=False)

    def keep_drawing() -> None:
        while not finished.wait(0.2):
            with _DRAWING:
                bar.refresh()

    drawer = threading.Thread(target=keep_drawing, daemon=True)
    with bar, progress.listening(update), progress.announcing(announce):
        update("Working", 0, None)
        drawer.start()
        try:
            yield
        finally:
            finished.set()
            drawer.join()
