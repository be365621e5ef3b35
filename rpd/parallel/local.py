"""Workers on this machine: threads, or the processes of a loky executor."""

import copy
import gc
import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import loky
import psutil
from threadpoolctl import threadpool_limits

from rpd.core import interrupts
from rpd.core.host import ignoring_warnings, in_new_thread
from rpd.errors import RpdError
from rpd.parallel.task import Function, Workers, attempt, pack_outcome, pack_work, working

_MOST_ON_WINDOWS = 61  # it waits for 63 handles at most, and loky needs two for itself


@contextmanager
def threads(function: Function, todo: dict[int, Any], count: int) -> Iterator[Workers]:
    with ThreadPoolExecutor(count) as executor:
        work = working()(attempt)
        yield Workers(lambda index: executor.submit(work, function, todo[index]), lambda: count)


@contextmanager
def processes(function: Function, todo: dict[int, Any], count: int) -> Iterator[Workers]:
    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    context, started = _recording(_context())
    forked = context.get_start_method() == "fork"

    def inherited(index: int) -> Any:
        return function(todo[index])

    def submit(index: int) -> Future[bytes]:
        send = partial(executor.submit, _work, pack_work(index if forked else todo[index]))
        # loky starts its workers with the first item. HiGHS and OpenMP tie their helper threads to
        # the thread that used them, and a fork of that thread would wait for those for ever.
        return send() if started else in_new_thread(lambda: _start(send))

    # Ctrl-C is held here and passed on, so that the workers can hand back what they have.
    with interrupts.watching(hold=True) as watch, ExitStack() as cleanup:
        source: Function | Path = inherited
        if not forked:  # through a file, or each worker would have to start before the next one can
            source = Path(cleanup.enter_context(TemporaryDirectory(prefix="rpd-")), "function")
            source.write_bytes(pack_work(function))
        executor = loky.ProcessPoolExecutor(
            count, context=context, initializer=_Worker, initargs=(source, os.getpid())
        )
        cleanup.callback(_stop, executor, started)
        try:
            yield Workers(submit, lambda: 2 * count, lambda: _interrupt(started))
        except loky.BrokenProcessPool as error:
            if not watch.count:
                raise _death(error) from error


def can_start_processes() -> bool:
    """Not in another pool's worker, nor where the system has no semaphores for loky's queues."""
    process = multiprocessing.current_process()
    if process.daemon or type(process).__module__.startswith("loky."):
        return False
    try:
        _context().Lock()
    except (OSError, ImportError):
        return False
    return True


def _context() -> Any:
    """Unlike multiprocessing's fresh processes, loky's do not run the user's script again."""
    return multiprocessing.get_context("fork" if _can_fork() else "loky")


def _can_fork() -> bool:
    """Forked workers need not import pandapower again, but only Linux forks safely."""
    numba = sys.modules.get("numba")
    with suppress(ValueError):  # no layer has started
        if numba is not None and numba.threading_layer() == "omp":
            return False
    return sys.platform == "linux"


def _recording(context: Any) -> tuple[Any, list[Any]]:
    """A context that lists the processes that it makes, since an executor does not show them."""
    made = []

    def process(**options: Any) -> Any:
        made.append(context.Process(daemon=True, **options))
        return made[-1]

    recording = copy.copy(context)
    recording.Process = process
    return recording, made


def _start(send: Callable[[], Future[bytes]]) -> Future[bytes]:
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # until the worker is ready
    try:
        with ignoring_warnings(DeprecationWarning):  # about forking beside other threads
            return send()
    except OSError as error:
        raise RpdError(f"A worker cannot be started ({error}). Try fewer with --jobs.") from None


def _interrupt(started: list[Any]) -> None:
    for process in started:
        if sys.platform != "win32" and process.is_alive():  # Windows' console tells them itself
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGINT)


def _stop(executor: Any, started: list[Any]) -> None:
    executor.shutdown(kill_workers=True)
    for process in started:
        if process.is_alive():  # loky leaves them where another one could not be started
            process.kill()
            process.join()


def _death(error: Exception) -> RpdError:
    killed = re.search(r"SIG\w+\(-(\d+)\)", str(error))
    how = f"was ended by signal {killed[1]}" if killed else "exited"
    return RpdError(
        f"A worker process {how} before it finished. The machine may be out of memory: "
        "try fewer workers with --jobs."
    )


class _Worker:
    """The state of a worker process. Ctrl-C may come from terminal and parent, and counts once."""

    current: "_Worker"

    def __init__(self, source: Function | Path, parent: int) -> None:
        _Worker.current = self
        self.source = source
        self.busy = self.stopped = False
        threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
        signal.signal(signal.SIGINT, self.on_interrupt)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if sys.platform != "win32":
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        # Else loky turns it on, which fails where stderr is no file, as in a notebook.
        os.environ.setdefault("PYTHONFAULTHANDLER", "")

    def on_interrupt(self, *_: object) -> None:
        first, self.stopped = not self.stopped, True
        if first and self.busy:
            interrupts.note()
            raise KeyboardInterrupt

    @cached_property
    def function(self) -> Function:
        function = self.source
        if isinstance(function, Path):
            warnings.simplefilter("ignore")  # the parent's filters are not known here
            function = pickle.loads(function.read_bytes())
        threadpool_limits(1)
        gc.freeze()  # loky collects garbage between items, which would walk all of pandapower
        return cast(Function, function)

    def call(self, item: bytes) -> Any:
        try:
            self.busy = True
            if self.stopped:
                raise KeyboardInterrupt
            return self.function(pickle.loads(item))
        finally:
            self.busy = False


def _work(item: bytes) -> bytes:
    with working():
        outcome = attempt(_Worker.current.call, item)
    for stream in (sys.stdout, sys.stderr):  # the worker will be killed, not asked to leave
        with suppress(Exception):
            stream.flush()
    return pack_outcome(outcome)


def _exit_with(parent: int) -> None:
    """loky's workers would wait for ever for a parent that has been killed."""
    first = os.getppid()
    while os.getppid() == first and psutil.pid_exists(parent):
        time.sleep(0.5)
    os._exit(1)
