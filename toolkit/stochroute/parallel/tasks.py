"""The one way to run many tasks: in local processes, or on a Dask cluster."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from itertools import islice
from typing import TypeVar

from stochroute.errors import InputError
from stochroute.limits import MAX_WORKERS, check_count
from stochroute.parallel.pool import Pool, Replies, pack, unpacked

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


def run_tasks(
    function: Callable[[Shared, Task], Result],
    tasks: Iterable[Task],
    *,
    shared: Shared = None,  # type: ignore[assignment]
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Result], None, None]:
    """Call `function(shared, task)` for each task, and yield (index, result) as they finish.

    A worker is a process that runs one task at a time. Its errors and warnings are raised again
    here, and what it prints goes to stderr. Workers and whatever they started end with the
    iterator, and with this process.

    Parameters
    ----------
    function, shared
        Sent once to each worker. They may be defined in a script or a notebook.
    tasks
        Read only as workers become free.
    workers
        The most tasks to run at once. By default one per core, or all that the cluster takes.
        With 1 and no scheduler, tasks run in this process.
    scheduler
        The address of a Dask scheduler whose workers have stochroute installed.
    """
    if workers is not None:
        workers = check_count(workers, "workers", most=MAX_WORKERS)
    if scheduler is None and (workers or count_cores()) == 1:
        return _run_here(function, shared, tasks)
    try:
        job = pack((function, shared))
    except Exception as error:
        raise InputError(
            f"Cannot send the work to other processes: {error}. Open files and connections "
            "inside the code that uses them, or pass workers=1."
        ) from error
    if scheduler is not None:
        from stochroute.parallel.cluster import run_on_cluster

        return unpacked(run_on_cluster(job, tasks, scheduler, workers))
    return unpacked(_run_in_processes(job, tasks, workers or count_cores()))


def count_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _run_here(
    function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
) -> Generator[tuple[int, Result], None, None]:
    for index, task in enumerate(tasks):
        yield index, function(shared, task)


def _run_in_processes(job: bytes, tasks: Iterable[object], workers: int) -> Replies:
    waiting = enumerate(tasks)
    replies: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()

    def run(index: int, task: bytes) -> None:
        replies.put((index, pool.run(task)))

    def start(count: int) -> int:
        chosen = list(islice(waiting, count))
        for index, task in chosen:
            # Daemons, so that an abandoned iterator cannot hold up the interpreter's exit.
            threading.Thread(target=run, args=(index, pack(task)), daemon=True).start()
        return len(chosen)

    with closing(Pool(job, threads=max(1, count_cores() // workers))) as pool:
        running = start(workers)
        while running:
            reply = replies.get()
            running += start(1) - 1
            yield reply
