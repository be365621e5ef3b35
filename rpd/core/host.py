"""Leaves the calling program's settings as they were, also when studies run in several threads."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ContextDecorator, ExitStack, contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from rpd.core import signals

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def set_to(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable this value within the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class SharedSetting(ContextDecorator):
    """Made by the first thread to enter, and undone by the last to leave."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._undo = ExitStack()
        self._users = 0
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # another thread may hold the lock at that moment
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_ignored: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored", default=())


class _IgnoredHere(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _ignored.get())


class _Ignored(Warning, metaclass=_IgnoredHere):
    """As the category of a filter, it matches what the present thread ignores and nothing else."""


_FILTER = ("ignore", None, _Ignored, None, 0)


@contextmanager
def _tidying_filters() -> Iterator[None]:
    filters, before = warnings.filters, list(warnings.filters)
    try:
        yield
    finally:
        # pandas and others use catch_warnings, and where threads overlap in it, its copy of the
        # list stays in place.
        swapped = warnings.filters is not filters
        warnings.filters[:] = [  # type: ignore[index]
            entry
            for entry in warnings.filters
            if entry != _FILTER and (entry in before or not swapped)
        ]


_tidy_filters = SharedSetting(_tidying_filters)


def guarded(study: Callable[P, T]) -> Callable[P, T]:
    """For public functions: keep the caller's warning filters and its handlers' exceptions."""
    return signals.relaying(_tidy_filters(study))


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore warnings in this thread alone. `warnings.catch_warnings` is not thread-safe."""
    with set_to(_ignored, (*_ignored.get(), category)), _tidy_filters:
        if _FILTER not in warnings.filters[:1]:
            warnings.simplefilter("ignore", _Ignored)
        yield


def in_new_thread(action: Callable[[], T]) -> T:
    """Call `action` in a thread that has no state of its own yet, and that ends with it."""
    done: Future[T] = Future()

    def run() -> None:
        try:
            done.set_result(action())
        except BaseException as error:
            done.set_exception(error)

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    return done.result()


@contextmanager
def _limiting_process() -> Iterator[None]:
    # threadpoolctl lets no other thread undo a limit while the one that set it lives.
    limit = in_new_thread(lambda: threadpool_limits(1))
    try:
        yield
    finally:
        in_new_thread(limit.restore_original_limits)


_process_limited = SharedSetting(_limiting_process)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Some builds of BLAS have one limit for the process, and others one for each thread."""
    with _process_limited, threadpool_limits(1):
        yield
