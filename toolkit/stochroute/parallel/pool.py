"""Worker processes: both ends of the pipe.

`multiprocessing` would run the user's script again in each worker. With it or with loky, a busy
worker and its SUMO run on when the parent is killed. These workers are plain interpreters, each
the head of a process group, and each ends its group when its input closes.
"""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from functools import cache
from typing import IO, Any, TypeAlias

import cloudpickle
import psutil

from stochroute.errors import StochrouteError, StochrouteWarning

Replies: TypeAlias = Generator[tuple[int, bytes], None, None]  # by the index of the task

_START = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from stochroute.parallel.pool import serve; serve(sys.argv[1])"
)
_READY = b"stochroute worker ready\n"
_THREAD_SETTINGS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def pack(value: object) -> bytes:
    """Pickle `value`, with the code of anything that a worker could not import."""
    return cloudpickle.dumps(value)


def unpacked(replies: Replies) -> Generator[tuple[int, Any], None, None]:
    """Each task's index and result. Its warnings and its error are raised in this process."""
    with closing(replies):
        for index, reply in replies:
            result, error, messages = pickle.loads(reply)
            for message in messages:
                warnings.warn(message, StochrouteWarning, stacklevel=2)
            if error is not None:
                raise error
            yield index, result


class Pool:
    """Runs tasks of one job. Each thread that calls `run` at the same time gets its own worker."""

    def __init__(self, job: bytes, threads: int = 1) -> None:
        self._job, self._threads = job, threads
        self._idle: list[_Worker] = []
        self._workers: list[_Worker] = []
        self._lock = threading.Lock()
        self._stop = weakref.finalize(self, _stop_all, self._workers)

    def __reduce__(self) -> tuple[type["Pool"], tuple[bytes, int]]:
        return Pool, (self._job, self._threads)

    def run(self, task: bytes) -> bytes:
        """The reply to one packed task, for `unpacked`. Failures are replies too."""
        try:
            with self._lock:
                if not self._stop.alive:
                    return _failure(StochrouteError("The work was cancelled."))
                if not self._idle:
                    self._workers.append(_Worker(self._job, self._threads))
                    self._idle.append(self._workers[-1])
                worker = self._idle.pop()
        except OSError as error:
            return _failure(StochrouteError(f"Cannot start a worker: {error}. Use fewer workers."))
        try:
            reply = worker.ask(task)
        except (EOFError, OSError, ValueError, MemoryError, pickle.UnpicklingError):
            return _failure(_crash(worker.stop()))
        self._idle.append(worker)
        return reply

    def close(self) -> None:
        """End every worker and all that it started, and remove their scratch files."""
        with self._lock:
            self._stop()


class _Worker:
    def __init__(self, job: bytes, threads: int) -> None:
        self._unsent_job: bytes | None = job
        self._scratch = tempfile.mkdtemp(prefix="stochroute-")
        self._stopping = threading.Lock()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, self._scratch, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**dict.fromkeys(_THREAD_SETTINGS, str(threads)), **os.environ},
            start_new_session=True,
        )

    def ask(self, task: bytes) -> bytes:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None  # noqa: PT018
        if self._unsent_job is not None:
            # Start-up hooks may print before the worker takes over its stdout.
            if not any(line.endswith(_READY) for line in replies):
                raise EOFError
            _send(requests, self._unsent_job)
            self._unsent_job = None
        _send(requests, task)
        return pickle.load(replies)

    def stop(self) -> int:
        with self._stopping:
            if self._process.returncode is None:
                _kill_family(self._process.pid)
                self._process.wait()
                for pipe in filter(None, (self._process.stdin, self._process.stdout)):
                    with suppress(OSError):
                        pipe.close()
                shutil.rmtree(self._scratch, ignore_errors=True)
        return self._process.returncode


def _stop_all(workers: list[_Worker]) -> None:
    for worker in workers:
        worker.stop()


def _kill_family(pid: int) -> None:
    """Kill a worker's descendants, then its group, which also holds any that lost their parent."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def _crash(code: int) -> StochrouteError:
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return StochrouteError(
        f"A worker process died ({cause}). The usual causes are too little memory and a crash in "
        "SUMO. Try fewer workers; with one, the work runs in this process."
    )


def _send(pipe: IO[bytes], message: bytes) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _failure(error: BaseException) -> bytes:
    try:
        reply = pack((None, error, ()))
        pickle.loads(reply)
    except Exception:  # noqa: BLE001 - a user's exception may fail to pickle in any way
        reply = pack((None, RuntimeError("".join(traceback.format_exception(error))), ()))
    return reply


def serve(scratch: str) -> None:
    """A worker's whole life: read the job, then answer tasks until stdin closes."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    tempfile.tempdir = scratch
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                inbox.put(pickle.load(requests))
        shutil.rmtree(scratch, ignore_errors=True)
        _kill_family(os.getpid())

    threading.Thread(target=listen).start()
    with suppress(BrokenPipeError):
        replies.write(_READY)
        replies.flush()
        job = inbox.get()
        load_job = cache(lambda: pickle.loads(job))
        while True:
            _send(replies, _answer(load_job, inbox.get()))


def _answer(load_job: Callable[[], tuple[Callable[..., object], object]], task: bytes) -> bytes:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", StochrouteWarning)
            function, shared = load_job()
            result = function(shared, pickle.loads(task))
        for other in (w for w in caught if not issubclass(w.category, StochrouteWarning)):
            warnings.showwarning(other.message, other.category, other.filename, other.lineno)
        ours = [str(w.message) for w in caught if issubclass(w.category, StochrouteWarning)]
        return pack((result, None, ours))
    except BaseException as error:  # noqa: BLE001 - raised again by the caller
        if not isinstance(error, StochrouteError):
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return _failure(error)
