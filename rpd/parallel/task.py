"""One item's work, the same on whichever worker it runs."""

import pickle
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import cloudpickle

from rpd.core import interrupts, progress
from rpd.core.host import set_to
from rpd.errors import InputError, RpdError

Function = Callable[[Any], Any]

in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    error: BaseException | None = None
    cut_short: bool = False
    """Ctrl-C ended the item early, and `value` is what it had by then."""

    @property
    def interrupted(self) -> bool:
        return self.cut_short or isinstance(self.error, KeyboardInterrupt)


@dataclass(frozen=True)
class Workers:
    """An executor that knows the function and the items: threads, processes or a cluster."""

    submit: Callable[[int], Future[Any]]
    """Starts the item with that index. The future gives its outcome, packed if it travels."""
    slots: Callable[[], int]
    """How many items may be submitted and not yet finished."""
    interrupt: Callable[[], None] | None = None
    """Passes Ctrl-C on, where running items can then hand back what they have."""


def attempt(function: Function, item: Any) -> Outcome:
    try:
        with interrupts.watching() as watch:
            value = function(item)
    except (Exception, KeyboardInterrupt) as error:
        # Compiled code can turn Ctrl-C into an error of its own.
        return Outcome(error=KeyboardInterrupt() if watch.count else error)
    interrupted = watch.count > 0 or getattr(value, "stop_reason", None) == "interrupt"
    return Outcome(value, cut_short=interrupted)


@contextmanager
def working() -> Iterator[None]:
    """One item among several: it reports no progress, and its own maps run inline."""
    with set_to(in_worker, True), progress.listening(None):
        yield


def pack_work(work: Any) -> bytes:
    """Work for another interpreter, with the code of closures and of `__main__` in it."""
    try:
        return cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(
            f"This work cannot be sent to another process ({error}). Run it locally with one job."
        ) from error


def pack_outcome(outcome: Outcome) -> bytes:
    """An outcome for the way back. What cannot travel becomes an error that can."""
    error = outcome.error
    if error is not None and not isinstance(error, RpdError):
        error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    problem: BaseException | None = None
    for dumps in (pickle.dumps, cloudpickle.dumps):  # by name where possible: it keeps classes
        try:
            packed = dumps(outcome)
            if error is not None:
                pickle.loads(packed)
        except Exception as failure:
            problem = error or failure
        else:
            return packed
    message = f"A worker failed with {type(problem).__name__}: {problem}"
    return pickle.dumps(Outcome(error=RpdError(message)))
