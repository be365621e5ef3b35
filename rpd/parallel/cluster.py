"""Workers of an existing Dask cluster."""

import asyncio
import math
import pickle
import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

from rpd import __version__
from rpd.core.host import in_new_thread
from rpd.errors import InputError, RpdError
from rpd.parallel.task import Function, Workers, attempt, pack_outcome, pack_work, working

try:
    import distributed
except ImportError:
    raise InputError(
        "cluster: this needs Dask. Install rpd with its 'cluster' extra, "
        "or run: pip install distributed"
    ) from None

_CONNECT = 3.0  # seconds to reach the scheduler, and again to find a worker
_PATIENCE = 30.0  # seconds without any worker, once the work has begun
_POLL = 1.0  # seconds between two counts of the workers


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


@contextmanager
def on_cluster(function: Function, todo: dict[int, Any], address: str) -> Iterator[Workers]:
    name = f"rpd-{secrets.token_hex(8)}"
    plugin = _Function(pack_work(function))
    client = _connect(address)
    executor = client.get_executor(pure=False)

    def submit(index: int) -> Any:
        return executor.submit(_work, name, __version__, pack_work(todo[index]))

    try:
        _await_worker(client, address)
        client.register_plugin(plugin, name=name)
        yield Workers(submit, _Slots(client, address))
    except ImportError as error:
        raise InputError(
            f"cluster: {error}. Install rpd on the scheduler and on every worker."
        ) from None
    except distributed.KilledWorker:
        raise RpdError(
            "cluster: one item ended every worker that tried it. "
            "They may be out of memory; see their logs."
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise _lost(address) from error
    finally:
        with suppress(Exception):
            if client.status == "running":
                client.unregister_worker_plugin(name)
        with suppress(Exception):
            client.close()


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts it and then says nothing."""
    security = distributed.Security().get_connection_args("client")
    link = await asyncio.wait_for(distributed.comm.connect(address, **security), _CONNECT)
    await link.close()


def _connect(address: str) -> Any:
    try:
        in_new_thread(lambda: asyncio.run(_greet(address)))  # a notebook's has a loop already
        return distributed.Client(address, timeout=_CONNECT, set_as_default=False)
    except Exception as error:  # another kind of server can answer anything
        raise InputError(
            f"cluster: no Dask scheduler answers at '{address}'. Start one with 'dask scheduler', "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from error


def _await_worker(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_CONNECT)
    except TimeoutError:
        raise InputError(
            f"cluster: the scheduler at '{address}' has no workers. "
            f"Start some with 'dask worker {address}'."
        ) from None


def _lost(address: str) -> RpdError:
    return RpdError(f"cluster: the scheduler at '{address}' stopped answering. Start it again.")


class _Slots:
    """Follows the cluster's size. Dask itself would wait for ever for workers to come back."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._threads, self._asked, self._staffed = 0, -math.inf, time.monotonic()

    def __call__(self) -> int:
        now = time.monotonic()
        if now > self._asked + _POLL:
            try:
                self._threads, self._asked = sum(self._client.nthreads().values()), now
            except Exception as error:
                raise _lost(self._address) from error
            if self._threads:
                self._staffed = now
            elif now > self._staffed + _PATIENCE:
                raise RpdError(
                    f"cluster: every worker of '{self._address}' has gone. Start them again."
                )
        return 2 * self._threads + 1
