"""Running tasks on a Dask cluster.

Each Dask thread hands its task to a worker process of ours, because libsumo and numba's thread
pool serve one caller per process, and so that SUMO ends when a Dask worker is killed.
"""

import queue
import time
from collections.abc import Iterable
from concurrent.futures import CancelledError
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from stochroute.errors import InputError, StochrouteError
from stochroute.parallel.deadline import call_within
from stochroute.parallel.pool import Pool, Replies, pack
from stochroute.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_TIMEOUT_S = 10.0
WORKER_TIMEOUT_S = 60.0  # how long the cluster may have no worker, at the start or later
_POLL_S = 1.0


def run_on_cluster(
    job: bytes, tasks: Iterable[object], address: str, workers: int | None
) -> Replies:
    """Yield each task's index and reply. Those of a lost worker run again on another."""
    client = _connect(address)
    from distributed import KilledWorker

    try:
        _wait_for_threads(client, address)
        _check_installations(client)
        yield from _results(client, job, tasks, address, workers)
    except KilledWorker as error:
        raise StochrouteError(
            f"One task killed several workers of {address}. Give the workers more memory, and see "
            "their logs."
        ) from error
    except _LostSchedulerError:
        raise StochrouteError(
            f"Lost the Dask scheduler at {address}. Start it again, and repeat the command."
        ) from None
    finally:
        client.close()


class _LostSchedulerError(Exception):
    pass


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask, which is not installed. Run: pip install 'stochroute[dask]'"
        ) from None
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"Give the scheduler's address as tcp://HOST:8786, not {address!r}.")
    connect = partial(Client, address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    try:
        # Dask's own time-out does not cover a server that accepts and then says nothing.
        return call_within(CONNECT_TIMEOUT_S * 1.5, connect)
    except Exception as error:  # noqa: BLE001 - whatever answered, it was no scheduler
        cause = str(error) or "no answer"
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({cause}). Start one with "
            "`dask scheduler`, and pass the address that it prints."
        ) from None


def _wait_for_threads(client: "Client", address: str) -> int:
    deadline = time.monotonic() + WORKER_TIMEOUT_S
    while True:
        if client.status != "running":
            raise _LostSchedulerError
        try:
            threads: int = sum(client.nthreads(callback_timeout=WORKER_TIMEOUT_S).values())
        except (OSError, CancelledError):
            raise _LostSchedulerError from None
        if threads:
            return threads
        if time.monotonic() > deadline:
            raise InputError(
                f"The Dask scheduler at {address} has had no workers for {WORKER_TIMEOUT_S:.0f} s. "
                f"Start some with `dask worker {address}`."
            )
        time.sleep(_POLL_S / 5)


def _check_installations(client: "Client") -> None:
    def installed_version() -> str:  # nested, so that it travels as code
        from importlib import import_module

        return str(import_module("stochroute").__version__)

    for worker, version in client.run(installed_version, on_error="return").items():
        if isinstance(version, ImportError | str) and version != __version__:
            found = f"version {version}" if isinstance(version, str) else "no installation"
            raise InputError(
                f"The Dask worker {worker} has {found} of stochroute. Install {__version__} there."
            )


def _results(
    client: "Client", job: bytes, tasks: Iterable[object], address: str, workers: int | None
) -> Replies:
    import dask

    # Submitted rather than scattered, so that the scheduler can rebuild it after losing a worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        pool = client.submit(Pool, job, pure=False)
    waiting = enumerate(tasks)
    running: dict[Future, int] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    while True:
        room = (workers or 2 * _wait_for_threads(client, address)) - len(running)
        for index, task in islice(waiting, max(room, 0)):
            future = client.submit(Pool.run, pool, pack(task), pure=False)
            running[future] = index
            future.add_done_callback(finished.put)
        if not running:
            return
        try:
            future = finished.get(timeout=_POLL_S)
            reply = future.result(timeout=WORKER_TIMEOUT_S)
        except queue.Empty:
            _wait_for_threads(client, address)
        except TimeoutError:  # its worker died while holding the result
            _wait_for_threads(client, address)
            future.add_done_callback(finished.put)
        except (CancelledError, OSError):
            raise _LostSchedulerError from None
        else:
            yield running.pop(future), reply
