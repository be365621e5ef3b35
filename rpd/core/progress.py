"""Lets studies say how far they are without printing. The command line listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from rpd.core import signals

Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_announcer: ContextVar[Callable[[str], None] | None] = ContextVar("announcer", default=None)


def report(stage: str, done: int = 0, total: int | None = None) -> None:
    signals.check()
    listener = _listener.get()
    if listener is not None:
        listener(stage, done, total)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(text: str) -> None:
    """Explain a wait at once. Unlike a stage, this is shown however short the run is."""
    if (announcer := _announcer.get()) is not None:
        announcer(text)


@contextmanager
def announcing(announcer: Callable[[str], None]) -> Iterator[None]:
    """Pass on each announcement, but not its repeats."""
    token = _announcer.set(cache(announcer))
    try:
        yield
    finally:
        _announcer.reset(token)
