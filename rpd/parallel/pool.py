"""Chooses where items run, and gathers what they return."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from loky import cpu_count

from rpd.core import interrupts, progress
from rpd.core.clock import Clock
from rpd.core.host import one_blas_thread
from rpd.core.options import ParallelOptions
from rpd.core.study import Arguments
from rpd.errors import InputError
from rpd.parallel import local
from rpd.parallel.checkpoint import Checkpoint
from rpd.parallel.task import Function, Outcome, Workers, attempt, in_worker, working

T = TypeVar("T")
R = TypeVar("R")
_Deliver = Callable[[int, Outcome], None]

_POLL = 0.1  # seconds
_GRACE = 10.0  # seconds in which interrupted workers may hand back what they have


@dataclass
class _History:
    calls: Counter[str] = field(default_factory=Counter)
    interrupted: bool = False


@dataclass(frozen=True)
class Pool(ParallelOptions):
    """Where work runs, and where finished items are kept. Results do not depend on either.

    A study makes one pool, and may map through it many times.
    """

    fingerprint: dict[str, Any] = field(default_factory=dict)
    """The study's inputs. Resuming is refused when they have changed.

    A case, a net or a table counts by its contents, and so does every file that the study reads.
    """
    _history: _History = field(default_factory=_History, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cluster is not None and not (
            isinstance(self.cluster, str) and self.cluster.strip()
        ):
            raise InputError("cluster: give a Dask scheduler's address, such as tcp://HOST:8786.")
        if self.resume and self.checkpoint is None:
            raise InputError("resume: give the folder of the saved runs too (--out or checkpoint).")
        if not in_worker.get():
            _ = self._saved  # started now, so that work before the first map can be resumed too

    @classmethod
    def of(cls, arguments: Arguments, inputs: dict[str, Any], **data: Any) -> "Pool":
        """A study's pool. `data` is what else its results depend on, such as the network."""
        return cls(**vars(arguments.group(ParallelOptions)), fingerprint=inputs | data)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C has ended one of this pool's maps."""
        return self._history.interrupted

    @property
    def is_shared(self) -> bool:
        """Whether items may run side by side."""
        return not in_worker.get() and (self.cluster is not None or (self.jobs or cpu_count()) > 1)

    def map(
        self,
        function: Callable[[T], R],
        items: Sequence[T],
        *,
        stage: str,
        threads: bool = False,
        keep_partial: bool = False,
        counts: Sequence[int] | None = None,
    ) -> list[R]:
        """`function` of each item, in order.

        `threads` says that the function spends its time outside the GIL and is thread-safe.
        With `keep_partial`, Ctrl-C returns the items finished so far and those that returned
        early, in order but perhaps with gaps, and sets `interrupted`.
        `counts` says how many things each item holds, so that the progress is told in those.
        """
        self._history.calls[stage] += 1
        key = f"{stage} {self._history.calls[stage]}"
        # Work that follows from a partial result is no part of the complete experiment.
        saved = None if self.interrupted or in_worker.get() else self._saved
        results: dict[int, R] = saved.load(key, items) if saved else {}
        todo = {index: item for index, item in enumerate(items) if index not in results}

        sizes = counts or [1] * len(items)
        total, done = sum(sizes), sum(sizes[index] for index in results)

        def deliver(index: int, outcome: Outcome) -> None:
            nonlocal done
            if outcome.interrupted and not watch.count:
                interrupts.note()
            if outcome.error is None:
                results[index] = outcome.value
                if saved and not outcome.cut_short:
                    saved.save(key, index, todo[index], outcome.value)
                done += sizes[index]
                if len(items) > 1:
                    progress.report(stage, done, total)
            elif not watch.count:
                raise outcome.error

        with interrupts.watching() as watch:
            try:
                if todo:
                    progress.report(stage, done, total if len(items) > 1 else None)
                    self._run(function, todo, deliver, watch, threads, alone=len(items) == 1)
            except KeyboardInterrupt:
                if not watch.count:
                    interrupts.note()
        if watch.count:
            self._history.interrupted = True
            if not (keep_partial and results):
                raise KeyboardInterrupt
        return [results[index] for index in sorted(results)]

    @cached_property
    def _saved(self) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        return Checkpoint(Path(self.checkpoint), self.fingerprint, self.resume)

    def _run(
        self,
        function: Function,
        todo: dict[int, Any],
        deliver: _Deliver,
        watch: interrupts.Watch,
        threads: bool,
        alone: bool,
    ) -> None:
        nested = in_worker.get()
        if self.cluster is not None and not nested:
            from rpd.parallel.cluster import on_cluster

            with on_cluster(function, todo, self.cluster) as workers:
                _gather(workers, todo, deliver, watch)
            return
        count = 1 if nested else min(self.jobs or cpu_count(), len(todo))
        # Inline too: the rounding of a BLAS routine can depend on its number of threads.
        with nullcontext() if nested else one_blas_thread():
            if count > 1 and (threads or local.can_start_processes()):
                start = local.threads if threads else local.processes
                with start(function, todo, count) as workers:
                    _gather(workers, todo, deliver, watch)
                return
            for index, item in todo.items():
                with nullcontext() if alone else working():
                    outcome = attempt(function, item)
                deliver(index, outcome)
                if watch.count:
                    return


def _gather(
    workers: Workers, indices: Iterable[int], deliver: _Deliver, watch: interrupts.Watch
) -> None:
    """Keep the workers busy, and deliver each outcome as it comes, until the end or Ctrl-C."""
    waiting = iter(indices)
    running: dict[Future[Any], int] = {}

    def deliver_finished() -> None:
        for future in wait(running, _POLL, FIRST_COMPLETED).done:
            outcome = future.result()
            if isinstance(outcome, bytes):
                outcome = pickle.loads(outcome)
            deliver(running.pop(future), outcome)

    while not watch.count:
        for index in islice(waiting, max(workers.slots() - len(running), 0)):
            running[workers.submit(index)] = index
        if not running:
            return
        deliver_finished()
    if workers.interrupt is not None:
        workers.interrupt()
        grace = Clock(_GRACE)
        while running and watch.count == 1 and not grace.expired():
            deliver_finished()
