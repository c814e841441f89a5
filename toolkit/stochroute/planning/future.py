"""Searching and driving in a sampled future, which is extended until the trip fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from stochroute.planning.search.travel_kernels import AnyTrajectory, Junctions, Scatter
from stochroute.traffic.sampling.drawn import AnyFutures
from stochroute.traffic.sampling.futures import Blend, Futures

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False, repr=False)
class Future:
    """One way that the traffic may go, or a blend of several. Get some from `Situation.sample`."""

    _futures: AnyFutures
    _samples: range
    _blend: Blend = Blend.MEAN_SPEED
    _apart: bool = False  # the samples stand side by side, and are not blended

    def __repr__(self) -> str:
        return f"<Future from {self._futures.state.time_s:.0f} s>"

    @property
    def nbytes(self) -> int:
        """The memory that this future takes, together with the others of its `sample` call."""
        return self._futures.bytes_used


def each_sample(futures: AnyFutures) -> list[Future]:
    """Every sample as a future of its own."""
    return [Future(futures, range(n, n + 1)) for n in range(futures.samples)]


def blended(futures: Sequence[Future], blend: Blend) -> Future:
    """One future from consecutive samples."""
    first, last = futures[0], futures[-1]
    return Future(first._futures, range(first._samples.start, last._samples.stop), blend)


def in_runs(futures: Sequence[Future]) -> list[Future]:
    """The futures with each run of consecutive samples as one, to time it in one kernel call."""
    runs: list[list[Future]] = []
    for future in futures:
        last = runs[-1][-1] if runs else None
        if (
            last is not None
            and last._futures is future._futures
            and last._samples.stop == future._samples.start
            and len(last._samples) == len(future._samples) == 1
        ):
            runs[-1].append(future)
        else:
            runs.append([future])
    return [replace(blended(run, run[0]._blend), _apart=len(run) > 1) for run in runs]


def junctions_in(future: Future, observed: Junctions, scatter: Scatter) -> Junctions:
    """Turns as they are in `future`. A blend has no one arrival time, so it takes mean waits."""
    single = len(future._samples) == 1 or future._apart
    return observed._replace(
        single=single,
        scatter=int(scatter if single else Scatter.NONE),
        seed=future._futures.seed,
        tabled=not isinstance(future._futures, Futures),
    )


def until_within_horizon(
    futures: Sequence[Future],
    attempt: Callable[[Future, AnyTrajectory], tuple[Result, float]],
    mapper: Callable[..., list[tuple[Result, float]]] | None = None,
) -> list[Result]:
    """Each future's result, from an `attempt` that also returns the last time that it looked at.

    An attempt that looked past the horizon is repeated after an extension. `mapper` may run the
    attempts in threads.
    """
    results: dict[int, Result] = {}
    pending = list(range(len(futures)))
    while pending:
        views = [
            (f, f._futures.trajectory(f._samples, f._blend)) for f in (futures[i] for i in pending)
        ]
        outcomes = (mapper or _in_order)(lambda view: attempt(*view), views)
        needed: dict[Futures, float] = {}
        for index, (result, end_s) in zip(pending, outcomes, strict=True):
            source = futures[index]._futures
            if isinstance(source, Futures) and source.horizon_s < end_s < float("inf"):
                needed[source] = max(end_s, needed.get(source, end_s))
            else:
                results[index] = result
        for source, end_s in needed.items():
            # Past the horizon a passing standstill looks endless, so go at most half as far again.
            reach_s = max(source.horizon_s - source.state.time_s, 600) / 2
            source.extend_to(min(end_s + source.slot_s / 2, source.horizon_s + reach_s))
        pending = [index for index in pending if index not in results]
    return [results[index] for index in range(len(futures))]


def _in_order(function: Callable[..., Result], items: Sequence[object]) -> list[Result]:
    return [function(item) for item in items]
