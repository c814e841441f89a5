"""The tasks of a batch, and planning their trips in a worker.

Trips that leave within half an hour form a window, and share what events add. On a small network
they share their stepped futures too. Nothing here depends on the machine or on the workers.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from stochroute.clock import DAY_S, weekday_of
from stochroute.errors import InputError
from stochroute.observations.vehicles.trips import Request
from stochroute.planning.objectives import quantile
from stochroute.planning.outlook import Outlook
from stochroute.planning.planner import Planner, ask
from stochroute.planning.situation import Situation
from stochroute.planning.trip import Trip
from stochroute.routing.ends import locate_ends
from stochroute.routing.events.calendar import Calendar
from stochroute.routing.plan import describe
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_WINDOW_S = 1800.0
_TRIPS_PER_TASK = 20


class Window(NamedTuple):
    """The first and the last departure of some trips."""

    weekday: int
    departures_s: tuple[float, float]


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
    driving_only: bool = False
    _outlooks: dict[Window, Outlook] = field(default_factory=dict)

    def tasks(self, requests: Sequence[Request]) -> list[Task]:
        """The readable rows, window after window."""
        tasks = []
        for rows in _windows(requests):
            first, last = (requests[rows[end]].depart for end in (0, -1))
            window = Window(first.weekday or 0, (first.time_s, last.time_s))
            rows.sort()
            for start in range(0, len(rows), _TRIPS_PER_TASK):
                some = rows[start : start + _TRIPS_PER_TASK]
                tasks.append(Task(window, some, [requests[row] for row in some]))
        return tasks

    def run(self, task: Task) -> list[Outcome]:
        """Plan a task's trips."""
        if task.window not in self._outlooks:
            self._outlooks = {task.window: self._shared_outlook(task.window)}
        return [self._plan(self._outlooks[task.window], request) for request in task.requests]

    def _shared_outlook(self, window: Window) -> Outlook:
        date = self.date if self.date and weekday_of(self.date * DAY_S) == window.weekday else None
        usual = TrafficState(time_s=window.departures_s[0], weekday=window.weekday, date=date)
        now_s = self.first_s if self.observed is None else self.observed.time_s
        state = self.calendar.disrupt(
            self.model, self.observed or usual, window.departures_s, now_s
        )
        return Outlook(self.model, state, self.seed, driving_only=self.driving_only)

    def _plan(self, outlook: Outlook, request: Request) -> Outcome:
        asked, depart_s = (request.origin, request.destination), float(request.depart.time_s)
        if outlook.is_drawn and self.observed is None:
            outlook = outlook.from_state(replace(outlook.state, time_s=depart_s))
        try:
            trip = Trip(outlook, *locate_ends(self.model.network, *asked), depart_s)
            route = ask(self.planner, Situation(trip))
            plan = describe(trip, route, self.planner.name, self.samples, asked)
        except InputError as error:
            return Outcome(error=str(error))
        times = plan.travel_time
        p10, p50, p90 = quantile(times.samples, (0.1, 0.5, 0.9))  # type: ignore[arg-type]
        links = " ".join(plan.links) if self.routes else ""
        return Outcome(
            plan.length_m, times.mean(), p10, p50, p90, "", links, max(plan.snapped_m.values())
        )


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
