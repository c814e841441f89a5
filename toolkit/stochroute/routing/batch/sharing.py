"""Which trips of a batch share their futures, and planning them in a worker.

Trips that leave within half an hour form a window. Where that is cheaper than sampling around each
trip, a window's futures cover the network's busy links and serve all of its trips. Nothing here
depends on the machine or on the number of workers.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats
from stochroute.clock import DAY_S, weekday_of
from stochroute.compiled import in_threads
from stochroute.errors import InputError
from stochroute.limits import GIB
from stochroute.observations.vehicles.trips import Request
from stochroute.planning.objectives import quantile
from stochroute.planning.outlook import EXACT, LOOK_AHEAD, Outlook, Shortcuts, default_shortcuts
from stochroute.planning.planner import Planner, ask
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation
from stochroute.planning.trip import Trip
from stochroute.routing.ends import locate_ends
from stochroute.routing.events.calendar import Calendar
from stochroute.routing.plan import describe
from stochroute.traffic.busy import busy_links, relative_variation
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.sampling.simd_kernels import WIDTH
from stochroute.traffic.state import Disruption, TrafficState

_SHARED = Shortcuts(per_trip=False)
_ALONG_THE_ROUTE = Shortcuts(stretch=1.0)
_MOST_MISSED = 0.08  # of a route's variation, on links that shared futures leave out
SHARED_BYTES = 2 * GIB  # the most that a worker plans to hold of a large network's futures
_WINDOW_S = 1800.0
_PILOT_TRIPS = 24  # these estimate what the batch's trips would cost apart
_TRIPS_PER_TASK = 20
_SLOW_DAY = 1.3  # the slowest sampled trip over the likely one


class Window(NamedTuple):
    """Trips that are due to end within `horizon_s` of `start_s` share futures; none if it is 0."""

    weekday: int
    start_s: float
    horizon_s: float
    departures_s: tuple[float, float]  # the first and the last


class Task(NamedTuple):
    """A few trips of one window, and their rows in the table."""

    window: Window
    rows: list[int]
    requests: list[Request]


class Outcome(NamedTuple):
    """One row of the result, after its id."""

    length_m: float = math.nan
    mean_s: float = math.nan
    p10_s: float = math.nan
    p50_s: float = math.nan
    p90_s: float = math.nan
    error: str = ""
    links: str = ""
    snapped_m: float = 0.0  # the further of the two ends; it is no column


@dataclass
class Job:
    """What every task needs. A worker's copy keeps the futures of the window that it is in."""

    model: Model
    planner: Planner
    samples: int
    seed: int
    routes: bool
    observed: TrafficState | None = None
    calendar: Calendar = field(default_factory=Calendar)
    first_s: float = 0.0  # the earliest departure
    date: int | None = None  # of the trips that leave on its weekday
    _outlooks: dict[Window, Outlook] = field(default_factory=dict)

    def tasks(self, requests: Sequence[Request]) -> list[Task]:
        """The readable rows, window after window."""
        pilot = None
        tasks = []
        for rows in _windows(requests):
            first = requests[rows[0]].depart
            state = self._state(*first)
            offsets_s = np.array([requests[row].depart.time_s - state.time_s for row in rows])
            horizon_s = 0.0
            if default_shortcuts(self.model) is EXACT:
                horizon_s = math.inf
            elif len(rows) > 1:
                pilot = self._pilot(requests) if pilot is None else pilot
                horizon_s = self._horizon(len(busy_links(self.model, state)), offsets_s, pilot)
            departures_s = first.time_s, requests[rows[-1]].depart.time_s
            window = Window(state.weekday, float(state.time_s), horizon_s, departures_s)
            rows.sort()
            for start in range(0, len(rows), _TRIPS_PER_TASK):
                some = rows[start : start + _TRIPS_PER_TASK]
                tasks.append(Task(window, some, [requests[row] for row in some]))
        return tasks

    def run(self, task: Task) -> list[Outcome]:
        """Plan a task's trips."""
        if task.window not in self._outlooks:
            self._outlooks = {task.window: self._shared_outlook(task.window)}
        trips = in_threads(lambda request: self._prepare(request, task.window), task.requests)
        # Each is let go once planned, with the futures that it has of its own.
        return [self._plan(trips.pop(0), request) for request in task.requests]

    def _state(self, time_s: float, weekday: int | None) -> TrafficState:
        """With no events."""
        date = self.date if self.date and weekday_of(self.date * DAY_S) == (weekday or 0) else None
        return self.observed or TrafficState(time_s=time_s, weekday=weekday or 0, date=date)

    def _shared_outlook(self, window: Window) -> Outlook:
        state = self._state(window.start_s, window.weekday)
        now_s = self.first_s if self.observed is None else state.time_s
        state = self.calendar.disrupt(self.model, state, window.departures_s, now_s)
        if window.horizon_s == math.inf:
            return Outlook(self.model, state, self.seed)
        return shared_outlook(self.model, state, self.seed, _SLOW_DAY * window.horizon_s)

    def _alone(self, request: Request, disruption: Disruption | None = None) -> Trip:
        time_s, weekday = request.depart
        state = replace(self._state(time_s, weekday), disruption=disruption)
        outlook = Outlook(self.model, state, self.seed)
        ends = locate_ends(self.model.network, request.origin, request.destination)
        return Trip(outlook, *ends, float(time_s))

    def _prepare(self, request: Request, window: Window) -> Trip | str:
        """The trip with its links found, or why it cannot be planned."""
        try:
            trip = self._alone(request, self._outlooks[window].state.disruption)
            if trip.depart_s + LOOK_AHEAD * trip.likely_s < window.start_s + window.horizon_s:
                trip.outlook = self._outlooks[window]
            _ = trip.potential
        except InputError as error:
            return str(error)
        return trip

    def _plan(self, trip: Trip | str, request: Request) -> Outcome:
        if isinstance(trip, str):
            return Outcome(error=trip)
        try:
            route = ask(self.planner, Situation(trip))
            asked = request.origin, request.destination
            plan = describe(for_report(trip, route), route, self.planner.name, self.samples, asked)
        except InputError as error:
            return Outcome(error=str(error))
        times = plan.travel_time
        p10, p50, p90 = quantile(times.samples, (0.1, 0.5, 0.9))  # type: ignore[arg-type]
        links = " ".join(plan.links) if self.routes else ""
        return Outcome(
            plan.length_m, times.mean(), p10, p50, p90, "", links, max(plan.snapped_m.values())
        )

    def _pilot(self, requests: Sequence[Request]) -> Floats:
        """For some trips, the links that each would simulate and for how long: (trips, 2)."""
        readable = [request for request in requests if not request.error]
        sizes = []
        for request in readable[:: math.ceil(len(readable) / _PILOT_TRIPS)]:
            with suppress(InputError):
                trip = self._alone(request)
                sizes.append((trip.n_links, LOOK_AHEAD * trip.likely_s))
        return np.reshape(sizes, (-1, 2))

    def _horizon(self, n_links: int, offsets_s: Floats, pilot: Floats) -> float:
        """How far a window's shared futures may reach; 0 if sharing would not pay."""
        if not len(pilot):
            return 0.0
        links, ahead_s = pilot.T
        chosen_on = getattr(self.planner, "k", 0) + getattr(self.planner, "m", 0)
        lanes = WIDTH * (math.ceil(chosen_on / WIDTH) + math.ceil(self.samples / WIDTH))
        fits_s = SHARED_BYTES / (4 * lanes * n_links) * _SHARED.slot_s
        ends_s = np.add.outer(offsets_s[:: math.ceil(len(offsets_s) / 100)], ahead_s)
        saved = len(offsets_s) * np.mean((ends_s < fits_s) * links * ahead_s)
        if saved <= n_links * min(ends_s.max(), fits_s):
            return 0.0
        # The longest trip of many is longer than the pilot's longest.
        return float(min(1.5 * ends_s.max(), fits_s))


def shared_outlook(model: Model, state: TrafficState, seed: int, reserve_s: float = 0.0) -> Outlook:
    """Futures of a large network's busy links. The quiet ones keep their usual speeds."""
    region = Region(model, busy_links(model, state))
    return Outlook(model, state, seed, shortcuts=_SHARED, whole=region, reserve_s=reserve_s)


def for_report(trip: Trip, route: Route) -> Trip:
    """`trip`, with futures of its own if shared ones would miss too much of the route's range."""
    outlook, links = trip.outlook, np.array(route)
    if outlook.shortcuts is not _SHARED:
        return trip
    model, state = outlook.model, outlook.state
    if state.speed_mps is None:  # nothing was observed, so futures may as well start later
        state = replace(state, time_s=trip.depart_s)
    varied_s = (
        relative_variation(model, state, links)
        * model.network.length_m[links]
        / outlook.present_speed[links]
    )
    if varied_s[trip.region.local[links] < 0].sum() <= _MOST_MISSED * varied_s.sum():
        return trip
    own = Outlook(model, state, outlook.seed, shortcuts=_ALONG_THE_ROUTE)
    ends = trip.origins, trip.destinations
    return Trip(own, *ends, trip.depart_s, also=route, router=trip.router)


def _windows(requests: Sequence[Request]) -> Iterator[list[int]]:
    """The readable rows of each window, in order of departure."""
    moments = sorted(
        (request.depart.weekday or 0, request.depart.time_s, row)
        for row, request in enumerate(requests)
        if not request.error
    )
    rows: list[int] = []
    end = (-1, 0.0)
    for weekday, time_s, row in moments:
        if (weekday, time_s) >= end:
            if rows:
                yield rows
            rows, end = [], (weekday, time_s + _WINDOW_S)
        rows.append(row)
    if rows:
        yield rows
