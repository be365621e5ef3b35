"""The one way in which work stops early: at its time limit, or at Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from rpd.core import interrupts, signals

StopReason = Literal["time_limit", "interrupt"]


class Stopped(BaseException):
    """Unwinds a search, which then gives its best. A user's `except Exception` lets it by."""


class Clock:
    """A deadline, and the reason why the work under it stopped early, if it did.

    It reads the time of day, the only clock that other processes and machines share.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self._watches: list[interrupts.Watch] = []
        self._reason: StopReason | None = None
        self.start(time_limit)

    def start(self, time_limit: float | None) -> None:
        """Set the deadline this many seconds from now."""
        self._deadline = math.inf if time_limit is None else time.time() + time_limit

    @property
    def left(self) -> float | None:
        """Seconds to the deadline, negative after it; None without one."""
        return None if self._deadline == math.inf else self._deadline - time.time()

    @property
    def stop_reason(self) -> StopReason | None:
        """None unless work has been told to stop: a deadline that passes unseen cuts nothing."""
        return "interrupt" if any(watch.count for watch in self._watches) else self._reason

    @property
    def notes(self) -> list[str]:
        if self.stop_reason is None:
            return []
        why = "was interrupted" if self.stop_reason == "interrupt" else "reached its time limit"
        return [f"The search {why}: this is the best that it had found."]

    def record(self, reason: StopReason | None) -> None:
        """Take over the reason why a part of the work stopped. Ctrl-C outranks the time limit."""
        if reason is not None and self._reason != "interrupt":
            self._reason = reason

    def expired(self) -> bool:
        """Whether to stop now."""
        signals.check()
        if time.time() >= self._deadline:
            self.record("time_limit")
        return self.stop_reason is not None

    def check(self) -> None:
        if self.expired():
            raise Stopped

    @contextmanager
    def watching(self, *, hold: bool = False) -> Iterator["Clock"]:
        """Notice Ctrl-C. With `hold` it raises nothing, which casadi and Clarabel need."""
        with interrupts.watching(hold=hold) as watch:
            self._watches.append(watch)
            yield self

    @contextmanager
    def stopping(self, has_answer: Callable[[], object]) -> Iterator[None]:
        """Leave the block at `Stopped`, and at Ctrl-C once there is an answer to give."""
        try:
            yield
        except Stopped:
            pass
        except KeyboardInterrupt:
            if not has_answer():
                raise
            self.record("interrupt")
