"""Brings an exception from the calling program's signal handler back to that program.

A handler raises at whatever line happens to run. There, an `except` clause that is meant for bad
input may catch its exception, and Ipopt and Clarabel drop it.
"""

import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_SIGNALS = signal.valid_signals()


class _Unwind(BaseException):
    """Stands in for the handler's exception inside a study, where no `except Exception` sees it."""


class _State(threading.local):
    """Only the main thread's ever changes, since handlers run nowhere else."""

    relaying = False
    deferred = False
    error: BaseException | None = None


_state = _State()


@dataclass(frozen=True)
class _Relay:
    handler: Callable[..., object]

    def __call__(self, *arguments: Any) -> None:
        try:
            self.handler(*arguments)
        except BaseException as error:
            if not _state.relaying:
                raise
            _state.error = error
            check()


def pending() -> bool:
    """Whether a handler has raised an exception, which the caller is still to get."""
    return _state.error is not None


def check() -> None:
    """Go on unwinding, in case a library has swallowed the first attempt."""
    if pending() and not _state.deferred:
        raise _Unwind


def relaying(study: Callable[P, T]) -> Callable[P, T]:
    """Whatever a handler raises during the call, the call raises."""

    @wraps(study)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if _state.relaying or threading.current_thread() is not threading.main_thread():
            return study(*args, **kwargs)
        relays = {number: _Relay(handler) for number, handler in _foreign_handlers().items()}
        try:
            _state.relaying = True
            for number, relay in relays.items():
                signal.signal(number, relay)
            return study(*args, **kwargs)
        finally:
            _state.relaying = False
            error, _state.error = _state.error, None
            for number, relay in relays.items():
                if signal.getsignal(number) is relay:  # else the handler has set another
                    signal.signal(number, relays[number].handler)
            if error is not None:
                raise error

    return run


@relaying
def deferring(solve: Callable[[], T]) -> T:
    """Call a solver that cannot pass an exception on. It should stop when one is `pending`."""
    before = _state.deferred
    try:
        _state.deferred = True
        return solve()
    finally:
        _state.deferred = before
        check()


def _foreign_handlers() -> dict[int, Callable[..., object]]:
    """Python's and our own handlers of Ctrl-C are left out: they end a search with its best."""
    return {
        number: handler
        for number in _SIGNALS
        if callable(handler := signal.getsignal(number))
        and handler is not signal.default_int_handler
        and getattr(handler, "__module__", None)
        not in ("rpd.core.interrupts", "rpd.parallel.local")
    }
