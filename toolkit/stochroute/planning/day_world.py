"""The world without SUMO: cars that drive through a day which is fixed, sampled or recorded."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from stochroute.arrays import Floats
from stochroute.networks.network import Position
from stochroute.planning.driving import Drive, RouteRequest
from stochroute.planning.future import Future, Outlook, junctions_in, until_within_horizon
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.router import Found, Leg, Query, Route
from stochroute.planning.search.travel_kernels import AnyTrajectory, Scatter
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.drawn import AnyFutures
from stochroute.traffic.sampling.futures import StateStepper, SteppedFutures
from stochroute.traffic.state import TrafficState


class CarTrip(NamedTuple):
    """A test car's trip through a day. Times count from that day's midnight."""

    id: str
    depart_s: float
    origins: tuple[Position, ...]
    destinations: tuple[Position, ...]
    deadline_s: float = math.inf

    @property
    def query(self) -> Query:
        """The search for this trip."""
        return Query(self.origins, self.destinations, self.depart_s)


class Day(Protocol):
    """Traffic that no test car changes."""

    model: Model

    def times_s(self, leg: Leg) -> Floats:
        """When a car enters each link after the first, and when it arrives."""

    def state(self, time_s: float) -> TrafficState:
        """What can be known at a time: the same object until more is known."""

    def omniscient(self, query: Query) -> Found:
        """The best route for a driver who knows the whole day: a bound on every planner."""


class SampledDay:
    """Sample number `sample` of some futures. Planners see its true present state."""

    def __init__(
        self, model: Model, futures: AnyFutures, sample: int, truth: TrafficState | None = None
    ) -> None:
        """`truth` is the futures' state with the events that really happen, if there are any."""
        self.model, self._futures, self._sample = model, futures, sample
        self._future, self._truth = (
            Future(futures, range(sample, sample + 1)),
            truth or futures.state,
        )
        self.outlook = Outlook(model, self._truth, futures.seed)
        self._junctions = junctions_in(self._future, self.outlook.junctions, Scatter.INDEPENDENT)
        self._stepper = (
            StateStepper(futures, sample) if isinstance(futures, SteppedFutures) else None
        )
        self._state = futures.state

    def times_s(self, leg: Leg) -> Floats:
        """When a car enters each link after the first, and when it arrives."""

        def follow(_future: Future, trajectory: AnyTrajectory) -> tuple[Floats, float]:
            times_s = self.outlook.router.follow(trajectory, leg, self._junctions)
            return times_s, times_s[-1]

        return until_within_horizon([self._future], follow)[0]

    def state(self, time_s: float) -> TrafficState:
        """The true state, as of the start of the frame."""
        if self._stepper:
            return self._stepper.state_at(time_s)
        frame_start_s = time_s - (time_s - self._futures.state.time_s) % self.model.flow.frame_s
        if abs(frame_start_s - self._state.time_s) > 1e-6:
            self._state = self._futures.state_at(self._sample, frame_start_s)
        return self._state

    def omniscient(self, query: Query) -> Found:
        """The best route for a driver who knows the whole day."""
        roads = open_roads(self.model, self._truth)
        router = roads.for_trip(query.origins, query.depart_s, query.destinations)

        def search(_future: Future, trajectory: AnyTrajectory) -> tuple[Found, float]:
            found = router.fastest(trajectory, query, self._junctions)
            return found, found.arrival_s

        return until_within_horizon([self._future], search)[0].required()


class DayWorld:
    """Cars in one day, which do not affect each other.

    A car is asked for a route at departure and, if `online`, at the end of each link with a choice
    of turns. Requests come in the order of time, so that cars share the futures of one state.
    """

    def __init__(
        self, day: Day, trips: Sequence[CarTrip], *, online: bool = True, limit_s: float = math.inf
    ) -> None:
        self._day, self._online, self._limit_s = day, online, limit_s
        self._network, self._trips = day.model.network, {trip.id: trip for trip in trips}
        self.routes: dict[str, Route] = dict.fromkeys(self._trips, ())  # driven, and then planned
        self._changes: dict[str, list[tuple[float, Route]]] = {car: [] for car in self._trips}
        # When each car next needs a route, and the place in its route of the link that it is on.
        self._due = {trip.id: (trip.depart_s, -1) for trip in trips}
        self._asked: str | None = None
        self._now_s, self._step = 0.0, -1

    def advance(self) -> list[RouteRequest] | None:
        """Drive until the next car needs a route."""
        if self._asked is not None and self._online:
            self._drive_on(self._asked)
        if not self._due:
            self._asked = None
            return None
        car = self._asked = min(self._due, key=self._due.__getitem__)
        self._now_s, self._step = self._due.pop(car)
        trip, route = self._trips[car], self.routes[car]
        request = RouteRequest(
            car=car,
            time_s=self._now_s,
            origins=(self._end_of(route[self._step]),) if route else trip.origins,
            destinations=trip.destinations,
            deadline_s=trip.deadline_s,
            route=route[self._step :] or None,
            driven=route[: self._step],
        )
        return [request]

    def state(self) -> TrafficState:
        """What can be known now."""
        return self._day.state(self._now_s)

    def follow(self, car: str, route: Route) -> None:
        """Change the rest of the route."""
        self.routes[car] = self.routes[car][: max(self._step, 0)] + route
        self._changes[car].append((self._now_s, route))

    @cached_property
    def drives(self) -> dict[str, Drive]:
        """Each car's outcome. One that closures left no route never departs."""
        return {car: self._drive(car) if route else Drive() for car, route in self.routes.items()}

    def _drive(self, car: str) -> Drive:
        trip, route, ids = self._trips[car], self.routes[car], self._network.link_ids
        times_s = self._times_s(car, route, dict(trip.destinations)[route[-1]])
        entered_s, end_s = np.append(trip.depart_s, times_s[:-1]), trip.depart_s + self._limit_s
        reached = np.searchsorted(entered_s, end_s, "right")
        return Drive(
            departed_s=trip.depart_s,
            arrived_s=float(times_s[-1]) if times_s[-1] <= end_s else None,
            links=[ids[link] for link in route[:reached]],
            entered_s=entered_s[:reached].tolist(),
            routes=[(at_s, [ids[link] for link in own]) for at_s, own in self._changes[car]],
        )

    def _drive_on(self, car: str) -> None:
        route = self.routes[car]
        for step in range(self._step + 1, len(route) - 1):
            if len(self._network.successors(route[step])) > 1:
                end_s = self._times_s(car, route[: step + 1], self._end_of(route[step]).offset_m)[
                    -1
                ]
                if end_s <= self._trips[car].depart_s + self._limit_s:
                    self._due[car] = float(end_s), step
                return

    def _end_of(self, link: int) -> Position:
        return Position(link, self._network.length_m[link])

    def _times_s(self, car: str, route: Route, end_m: float) -> Floats:
        trip = self._trips[car]
        return self._day.times_s(Leg(route, (dict(trip.origins)[route[0]], end_m), trip.depart_s))
