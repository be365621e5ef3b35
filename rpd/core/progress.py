"""Lets studies say how far they are without printing. The command line listens."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache

from rpd.core import signals
from rpd.core.host import set_to

Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_announcer: ContextVar[Callable[[str], None] | None] = ContextVar("announcer", default=None)


def report(stage: str, done: int = 0, total: int | None = None) -> None:
    signals.check()
    listener = _listener.get()
    if listener is not None:
        listener(stage, done, total)


def listening(listener: Listener | None) -> AbstractContextManager[None]:
    return set_to(_listener, listener)


def announce(text: str) -> None:
    """Explain a wait at once. Unlike a stage, this is shown however short the run is."""
    if (announcer := _announcer.get()) is not None:
        announcer(text)


def announcing(announcer: Callable[[str], None]) -> AbstractContextManager[None]:
    """Pass on each announcement, but not its repeats."""
    return set_to(_announcer, cache(announcer))
