"""The threads that do a request's work, in lanes, so that slow work holds up only its own kind."""

import asyncio
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from fastapi import Request, Response

from stochroute.compiled import new_threads, use_threads
from stochroute.errors import StochrouteWarning
from stochroute.server.query import RequestError, reply
from stochroute.text import Json

Result = TypeVar("Result")

MOST_WAITING = 64
_request = threading.local()


class Lane:
    """Runs `width` jobs at a time, each of them on every core."""

    def __init__(self, width: int) -> None:
        self._cores = new_threads()
        self._jobs = ThreadPoolExecutor(width, "stochroute-lane", use_threads, (self._cores,))
        self._turns, self._waiting, self._closed = asyncio.Semaphore(width), 0, False

    async def run(self, request: Request, job: Callable[[], Result]) -> Result:
        """The job's result. It is not started if its client has left by then."""
        if self._waiting >= MOST_WAITING:
            message = f"{MOST_WAITING} requests like this one are waiting. Try again later."
            raise RequestError("Unavailable", message, 503)
        self._waiting += 1
        try:
            async with self._turns:
                if self._closed or await request.is_disconnected():
                    raise _stopping()
                return await asyncio.wrap_future(self._jobs.submit(self._attempt, job))
        finally:
            self._waiting -= 1

    async def answer(self, request: Request, job: Callable[[], Json | bytes]) -> Response:
        """The job's answer, with the warnings that it gave."""

        def respond() -> Response:
            _request.warnings = given = list[str]()
            try:
                answer = job()
            finally:
                del _request.warnings
            if given and isinstance(answer, dict):
                answer["warnings"] = list(dict.fromkeys(given))
            return reply(answer)

        return await self.run(request, respond)

    def _attempt(self, job: Callable[[], Result]) -> Result:
        try:
            return job()
        except Exception:
            if self._closed:
                raise _stopping() from None
            raise

    def close(self) -> None:
        """Take no more jobs. One that is under way ends when it next needs the cores."""
        self._closed = True
        self._cores.shutdown(wait=False, cancel_futures=True)
        self._jobs.shutdown(wait=False)


class WorkLanes(NamedTuple):
    """One lane for each kind of work."""

    page: Lane  # what a click waits for
    overlays: Lane  # the page's chart of the day, and its isochrones
    api: Lane
    tables: Lane  # one at a time, since a large one takes every core for seconds
    observations: Lane  # and events; one at a time, since each builds on the last

    @classmethod
    def open(cls) -> "WorkLanes":
        """Threads start with the first job."""
        return cls(Lane(4), Lane(3), Lane(4), Lane(1), Lane(1))


def _stopping() -> RequestError:
    return RequestError("Unavailable", "The server is stopping.", 503)


@contextmanager
def warnings_to_clients() -> Iterator[None]:
    """Send a job's warnings to its client alone. Those of other threads are shown as before."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def pass_on(message: Warning | str, category: type[Warning], *where: object) -> None:
            if hasattr(_request, "warnings") and issubclass(category, StochrouteWarning):
                _request.warnings.append(str(message))
            else:
                show(message, category, *where)  # type: ignore[arg-type]

        warnings.simplefilter("always", StochrouteWarning)
        warnings.showwarning = pass_on  # type: ignore[assignment]
        yield
