"""Notices Ctrl-C even when a search catches it, and holds it back where it would do harm."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Watch:
    hold: bool
    """Whether Ctrl-C is only counted, and raises nothing."""
    count: int = 0


_watches: ContextVar[tuple[Watch, ...]] = ContextVar("watches", default=())


def note() -> None:
    """Count an interruption in every watch that is open."""
    for watch in _watches.get():
        watch.count += 1


def _on_signal(*_: object) -> None:
    note()
    watches = _watches.get()
    if not (watches and watches[-1].hold):
        raise KeyboardInterrupt


@contextmanager
def watching(*, hold: bool = False) -> Iterator[Watch]:
    """Count each Ctrl-C. A program's own signal handler is left alone."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    watch = Watch(hold)
    token = _watches.set((*_watches.get(), watch))
    try:
        if ours:
            signal.signal(signal.SIGINT, _on_signal)
        yield watch
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        _watches.reset(token)
