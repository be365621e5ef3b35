"""Workers on this machine. Each holds one item at a time, so nothing queues up."""

import multiprocessing
import os
import pickle
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from itertools import islice
from multiprocessing.connection import Connection, wait
from typing import Any

from threadpoolctl import threadpool_limits

from rpd import interrupts
from rpd.errors import RpdError
from rpd.host import ignoring_warnings, in_new_thread
from rpd.parallel.task import Deliver, Outcome, attempt, pack_outcome, pack_work, working

_POLL = 0.1  # seconds
_GRACE = 10.0  # seconds in which interrupted workers may hand back what they have
_MOST_WAITED = 60  # pipes in one call: Windows allows 63 handles


def in_threads(
    function: Callable[[Any], Any], todo: dict[int, Any], deliver: Deliver, count: int
) -> None:
    def work(index: int) -> tuple[int, Outcome]:
        with working():
            return index, attempt(function, todo[index])

    waiting = iter(todo)
    with futures.ThreadPoolExecutor(count) as executor:
        running = {executor.submit(work, index) for index in islice(waiting, count)}
        while running:
            done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            for future in done:
                if deliver(*future.result()):
                    running |= {executor.submit(work, index) for index in islice(waiting, 1)}


def in_processes(
    function: Callable[[Any], Any], todo: dict[int, Any], deliver: Deliver, count: int
) -> None:
    forked = _can_fork()
    workers: dict[Connection, Any] = {}
    # Ctrl-C in the middle of a message would spoil the pipe, so it is held and passed on.
    with interrupts.watching(hold=True) as watch:
        try:
            if forked:
                _fork(workers, count, function, todo)
            else:
                _spawn(workers, count, function)
            _feed(workers, todo, deliver, watch, forked)
        finally:
            for pipe, process in workers.items():
                pipe.close()
                process.terminate()
            for process in workers.values():
                process.join()


def _feed(
    workers: dict[Connection, Any],
    todo: dict[int, Any],
    deliver: Deliver,
    watch: interrupts.Watch,
    forked: bool,
) -> None:
    waiting = deque(todo)
    busy: dict[Connection, int] = {}
    deadline = None

    def hand_out(pipe: Connection) -> None:
        if waiting and not watch.count:
            busy[pipe] = index = waiting.popleft()
            with suppress(ConnectionError):  # a dead worker shows when its pipe is read
                pipe.send_bytes(pack_work(index if forked else todo[index]))

    for pipe in workers:
        hand_out(pipe)
    while busy:
        if watch.count and deadline is None:
            deadline = time.monotonic() + _GRACE
            _interrupt([workers[pipe] for pipe in busy])
        if deadline is not None and (watch.count > 1 or time.monotonic() > deadline):
            return
        ready = _readable(list(busy))
        for pipe in [pipe for pipe in busy if pipe in ready or not workers[pipe].is_alive()]:
            index = busy.pop(pipe)
            outcome = _receive(pipe)
            if outcome is None:
                if watch.count:
                    continue
                raise _death(workers[pipe])
            if outcome.error is None and not outcome.cut_short:
                hand_out(pipe)
            deliver(index, outcome)


def _readable(pipes: list[Connection]) -> list[Any]:
    groups = [pipes[first : first + _MOST_WAITED] for first in range(0, len(pipes), _MOST_WAITED)]
    timeout = _POLL if len(groups) == 1 else 0.001
    return [pipe for group in groups for pipe in wait(group, timeout)]


def _receive(pipe: Connection) -> Outcome | None:
    try:
        message = pipe.recv_bytes() if pipe.poll() else None
    except (EOFError, OSError):
        return None
    return None if message is None else pickle.loads(message)


def _death(process: Any) -> RpdError:
    process.join(1)
    code = process.exitcode
    how = f"was ended by signal {-code}" if code and code < 0 else f"exited with status {code}"
    return RpdError(
        f"A worker process {how} before it finished. The machine may be out of memory: "
        "try fewer workers with --jobs."
    )


def _interrupt(processes: Sequence[Any]) -> None:
    if sys.platform != "win32":  # there, the console tells every process itself
        for process in processes:
            if process.is_alive():
                os.kill(process.pid, signal.SIGINT)


def _can_fork() -> bool:
    """Forked workers need not import pandapower again, but only Linux forks safely."""
    numba = sys.modules.get("numba")
    with suppress(ValueError):  # no layer has started
        if numba is not None and numba.threading_layer() == "omp":
            return False
    return sys.platform == "linux"


def _fork(
    workers: dict[Connection, Any], count: int, function: Callable[[Any], Any], todo: dict[int, Any]
) -> None:
    context = multiprocessing.get_context("fork")

    def child(pipe: Connection, ours: Connection) -> None:
        for other in (ours, *workers):  # held open, they would hide the parent's death
            other.close()
        _serve(pipe, lambda index: function(todo[index]))

    @ignoring_warnings(DeprecationWarning)  # about forking beside other threads
    def start() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # until the worker is ready
        for _ in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=child, args=(theirs, ours), daemon=True)
            process.start()
            theirs.close()
            workers[ours] = process

    # HiGHS and OpenMP tie their helper threads to the thread that used them, and a fork of that
    # thread would wait for those helpers for ever. A new thread has none.
    try:
        in_new_thread(start)
    except OSError as error:
        raise RpdError(f"A worker cannot be started ({error}). Try fewer with --jobs.") from None


def _spawn(workers: dict[Connection, Any], count: int, function: Callable[[Any], Any]) -> None:
    # Unlike multiprocessing's, loky's processes do not run the user's script again.
    from joblib.externals.loky.backend import get_context

    context = get_context("loky")
    payload = pack_work(function)
    for _ in range(count):
        ours, theirs = context.Pipe()
        process = context.Process(target=_start_fresh, args=(theirs,), daemon=True)
        process.start()
        theirs.close()
        workers[ours] = process
    for pipe in workers:
        with suppress(ConnectionError):
            pipe.send_bytes(payload)


def _start_fresh(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")  # the parent's filters are not known here
    function = pickle.loads(pipe.recv_bytes())
    with threadpool_limits(1):
        _serve(pipe, function)


def _serve(pipe: Connection, function: Callable[[Any], Any]) -> None:
    """A worker's life. Ctrl-C may come from both terminal and parent, and counts once."""
    busy = stopped = False

    def on_interrupt(*_: object) -> None:
        nonlocal stopped
        first, stopped = not stopped, True
        if first and busy:
            interrupts.note()
            raise KeyboardInterrupt

    def work(item: Any) -> Any:
        nonlocal busy
        try:
            busy = True
            if stopped:
                raise KeyboardInterrupt
            return function(item)
        finally:
            busy = False

    signal.signal(signal.SIGINT, on_interrupt)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    with working(), suppress(EOFError, ConnectionError):
        while True:
            outcome = attempt(work, pickle.loads(pipe.recv_bytes()))
            for stream in (sys.stdout, sys.stderr):
                with suppress(Exception):
                    stream.flush()
            pipe.send_bytes(pack_outcome(outcome))
