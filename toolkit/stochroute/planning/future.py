"""The one source of futures, and searching and driving in one until the trip fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from stochroute.arrays import Floats
from stochroute.planning.search.path_kernels import FixedSpeeds
from stochroute.planning.search.router import MEAN_DELAYS, NO_TABLE, router_for
from stochroute.planning.search.travel_kernels import AnyTrajectory, Junctions, Scatter
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.drawn import AnyFutures, DrawnFutures
from stochroute.traffic.sampling.futures import Blend, SteppedFutures
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import TrafficState, knot_weights
from stochroute.traffic.whole_trips import Drivers

Result = TypeVar("Result")

SMALL_NETWORK_LINKS = 1000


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
        tabled=not isinstance(future._futures, SteppedFutures),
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
        needed: dict[SteppedFutures, float] = {}
        for index, (result, end_s) in zip(pending, outcomes, strict=True):
            source = futures[index]._futures
            if isinstance(source, SteppedFutures) and source.horizon_s < end_s < float("inf"):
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


class Outlook:
    """The one source of futures. The same state and seed give the same ones to every question.

    A small network is stepped whole, under Equation 2. A larger one is drawn, link by link.
    """

    def __init__(
        self,
        model: Model,
        state: TrafficState,
        seed: int,
        *,
        drawn: bool | None = None,
        whole: Region | None = None,
        driving_only: bool = False,
    ) -> None:
        """`whole` is the model's whole region, for a caller that makes many outlooks."""
        self.model, self.state, self.seed = model, state, seed
        self.router, self.whole, self.driving_only = router_for(model), whole, driving_only
        # Only with the anchor is there a usual day to draw around.
        is_large = model.network.n_links > SMALL_NETWORK_LINKS and model.flow.anchored
        self.is_drawn = is_large if drawn is None else drawn
        self._kept: dict[tuple[str, int], AnyFutures] = {}

    def from_state(self, state: TrafficState) -> "Outlook":
        """The same, from another state."""
        options = {"drawn": self.is_drawn, "driving_only": self.driving_only}
        return Outlook(self.model, state, self.seed, whole=self.whole, **options)

    def drivers(self, *, known_route: bool = False) -> Drivers | None:
        """How whole trips differ from the time of their route, if they do."""
        if (whole := self.model.whole_trips) is None:
            return None
        if self.driving_only:
            return whole.driving_only
        return whole.known if known_route else whole.planned

    @property
    def is_usual(self) -> bool:
        """Whether no measurement and no event's queue bears on the futures."""
        state = self.state
        parts = state.speed_mps, state.deviation, state.turn_extra_s, state.event_delays
        return all(part is None for part in parts)

    @cached_property
    def present_speed(self) -> Floats:
        """Each link's speed now, within the range that sampled speeds keep to."""
        speeds = np.minimum(self.model.present_speed(self.state), self.model.flow.top_speed_mps)
        return speeds.astype(np.float32, copy=False)

    def usual_speeds(self, time_s: float) -> FixedSpeeds:
        """Each link's speed on the usual day."""
        return self.router.usual_speeds(time_s, self.state.weekday)

    def speed_with_events(self, time_s: float) -> Floats:
        """`present_speed`, with the queues that events cause at `time_s`."""
        return self.model.with_event_delays(self.present_speed, self.state, time_s)

    @cached_property
    def junctions(self) -> Junctions:
        """Mean turn delays, with what measurements and events add, and with any costs."""
        state = self.state
        extra_s, cost_s = (
            NO_TABLE if table is None else np.ascontiguousarray(table, np.float32)
            for table in (state.turn_extra_s, state.turn_cost_s)
        )
        junctions = MEAN_DELAYS._replace(
            extra_s=extra_s, cost_s=cost_s, observed_s=float(state.time_s)
        )
        if (delays := state.event_delays) is None:
            return junctions
        return junctions._replace(
            event_row=delays.row,
            event_s=delays.delay_s,
            least_event_s=delays.least_s,
            event_start_s=delays.start_s,
            event_knot_s=delays.knot_s,
        )

    def added_s(self, time_s: float) -> Floats | None:
        """The mean of all that `junctions` adds to each turn at a time; None if it adds nothing."""
        state, tables = self.state, (self.state.turn_extra_s, self.state.turn_cost_s)
        parts = [
            (table * knot_weights(np.array(time_s - state.time_s))).sum(axis=1)
            for table in tables
            if table is not None
        ]
        if delays := state.event_delays:
            turns = np.arange(self.model.network.n_turns)
            parts.append(delays.between(turns, time_s, time_s, slice(-1, None))[:, 0])
        return np.sum(parts, axis=0) if parts else None

    def sample(self, purpose: str, samples: int, *, keep: bool = True) -> AnyFutures:
        """Each purpose has random numbers of its own. Futures are kept for the next trip."""
        futures = self._kept.get((purpose, samples))
        seed = derive_seed(self.seed, purpose)
        if futures is None and self.is_drawn:
            futures = DrawnFutures(self.model, self.state, samples=samples, seed=seed)
        elif futures is None:
            self.whole = self.whole or Region(self.model)
            futures = SteppedFutures(self.whole, self.state, samples=samples, seed=seed)
        if keep:
            self._kept[purpose, samples] = futures
        return futures
