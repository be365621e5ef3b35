"""Workers of an existing Dask cluster."""

import asyncio
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from rpd import __version__
from rpd.errors import InputError, RpdError
from rpd.parallel.task import Deliver, attempt, pack_outcome, pack_work, working

try:
    import distributed
except ImportError:
    raise InputError(
        "cluster: this needs Dask. Install rpd with its 'cluster' extra, "
        "or run: pip install distributed"
    ) from None

_CONNECT = 3.0  # seconds to reach the scheduler, and again to find a worker
_PATIENCE = 30.0  # seconds without any worker, once the work has begun
_POLL = 1.0


class _Function(distributed.WorkerPlugin):
    """Brings the function to each worker once, also to one that joins later."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload

    def setup(self, worker: Any) -> None:
        self.copies = threading.local()  # the function need not be thread-safe


def _work(name: str, version: str, item: bytes) -> bytes:
    plugin = distributed.get_worker().plugins[name]

    def call(packed: bytes) -> Any:
        if version != __version__:
            raise InputError(
                f"cluster: a worker has rpd {__version__}, not {version}. Install the same version."
            )
        if not hasattr(plugin.copies, "function"):
            plugin.copies.function = pickle.loads(plugin.payload)
            threadpool_limits(1)  # for good: another thread's item may outlast this one
        return plugin.copies.function(pickle.loads(packed))

    with working():
        return pack_outcome(attempt(call, item))


def on_cluster(
    function: Callable[[Any], Any], todo: dict[int, Any], deliver: Deliver, address: str
) -> None:
    name = f"rpd-{secrets.token_hex(8)}"
    plugin = _Function(pack_work(function))
    with _connected(address) as client:
        try:
            client.register_plugin(plugin, name=name)
            _feed(client, name, todo, deliver, address)
        except ImportError as error:
            raise InputError(
                f"cluster: {error}. Install rpd on the scheduler and on every worker."
            ) from None
        except (OSError, CancelledError) as error:
            if client.status == "running":
                raise
            raise _lost(address) from error
        finally:
            with suppress(Exception):
                if client.status == "running":
                    client.unregister_worker_plugin(name)


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts it and then says nothing."""
    security = distributed.Security().get_connection_args("client")
    link = await asyncio.wait_for(distributed.comm.connect(address, **security), _CONNECT)
    await link.close()


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        with ThreadPoolExecutor(1) as apart:  # a notebook's thread has an event loop already
            apart.submit(asyncio.run, _greet(address)).result()
        client = distributed.Client(address, timeout=_CONNECT, set_as_default=False)
    except Exception as error:  # another kind of server can answer anything
        raise InputError(
            f"cluster: no Dask scheduler answers at '{address}'. Start one with 'dask scheduler', "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from error
    try:
        try:
            client.wait_for_workers(1, timeout=_CONNECT)
        except TimeoutError:
            raise InputError(
                f"cluster: the scheduler at '{address}' has no workers. "
                f"Start some with 'dask worker {address}'."
            ) from None
        yield client
    finally:
        with suppress(Exception):
            client.close()


def _lost(address: str) -> RpdError:
    return RpdError(f"cluster: the scheduler at '{address}' stopped answering. Start it again.")


def _feed(client: Any, name: str, todo: dict[int, Any], deliver: Deliver, address: str) -> None:
    waiting = iter(todo)
    running: dict[Any, int] = {}
    threads, checked, staffed = 0, 0.0, time.monotonic()
    while True:
        now = time.monotonic()
        if now > checked + _POLL:
            try:
                threads, checked = sum(client.nthreads().values()), now
            except Exception as error:
                raise _lost(address) from error
            staffed = now if threads else staffed
            if now > staffed + _PATIENCE:
                raise RpdError(f"cluster: every worker of '{address}' has gone. Start them again.")
        for index in islice(waiting, max(2 * threads + 1 - len(running), 0)):
            item = pack_work(todo[index])
            running[client.submit(_work, name, __version__, item, key=f"{name}-{index}")] = index
        if not running:
            return
        time.sleep(0.005)
        for future in [future for future in running if future.done()]:
            try:
                packed = future.result(timeout=_POLL)
            except TimeoutError:
                continue  # its worker died just now, and another computes it again
            except distributed.KilledWorker:
                raise RpdError(
                    "cluster: one item ended every worker that tried it. "
                    "They may be out of memory; see their logs."
                ) from None
            except (OSError, CancelledError) as error:
                raise _lost(address) from error
            if not deliver(running.pop(future), pickle.loads(packed)):
                return
