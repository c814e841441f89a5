"""A recorded day as a world to drive in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from stochroute.arrays import Floats
from stochroute.experiments.validation.replay.days import RecordedDay
from stochroute.networks.network import Position
from stochroute.planning.driving import RouteRequest
from stochroute.planning.search.router import Leg, Route, router_for
from stochroute.traffic.state import TrafficState


class ReplayTrip(NamedTuple):
    """A trip on one day. `depart_s` counts from its midnight."""

    id: str
    depart_s: float
    origins: tuple[Position, ...]
    destinations: tuple[Position, ...]


class ReplayWorld:
    """Cars that move at the recorded speeds, and do not affect each other.

    A car is asked for a route at departure and, if `online`, at the end of each link with a choice
    of turns. Requests come in the order of time, so that cars share the futures of one state.
    """

    def __init__(
        self,
        day: RecordedDay,
        trips: Sequence[ReplayTrip],
        *,
        online: bool,
        told: Callable[[TrafficState], TrafficState] = lambda state: state,
    ) -> None:
        """`told` adds the events that planners know of to a state."""
        self._day, self._online, self._told = day, online, told
        self._trips = {trip.id: trip for trip in trips}
        # A recorded speed may pass the model's top speed.
        self.router = router_for(day.model).with_delays(day.model.turns.delay_s)
        self.routes: dict[str, Route] = dict.fromkeys(self._trips, ())
        self._waiting = {
            trip.id: (trip.depart_s, -1) for trip in trips
        }  # until when, on which step
        self._asked: str | None = None
        self._now_s, self._step = 0.0, -1

    def advance(self) -> list[RouteRequest] | None:
        """Drive until the next car needs a route."""
        if self._asked is not None and self._online:
            self._drive_on(self._asked)
        if not self._waiting:
            return None
        car = self._asked = min(self._waiting, key=self._waiting.__getitem__)
        self._now_s, self._step = self._waiting.pop(car)
        trip, route = self._trips[car], self.routes[car]
        request = RouteRequest(
            car=car,
            time_s=self._now_s,
            origins=(self._end_of(route[self._step]),) if route else trip.origins,
            destinations=trip.destinations,
            route=route[self._step :] or None,
            driven=route[: self._step],
        )
        return [request]

    def state(self) -> TrafficState:
        """The estimate from the intervals that have ended."""
        return self._told(self._day.state(self._now_s))

    def follow(self, car: str, route: Route) -> None:
        """Change the rest of the route."""
        self.routes[car] = self.routes[car][: max(self._step, 0)] + route

    def times_s(self, car: str) -> Floats:
        """When a car enters each link of its route after the first, and when it arrives."""
        route = self.routes[car]
        return self._times_s(car, route, dict(self._trips[car].destinations)[route[-1]])

    def _drive_on(self, car: str) -> None:
        route = self.routes[car]
        for step in range(self._step + 1, len(route) - 1):
            if len(self._day.model.network.successors(route[step])) > 1:
                end_m = self._end_of(route[step]).offset_m
                self._waiting[car] = self._times_s(car, route[: step + 1], end_m)[-1], step
                return

    def _end_of(self, link: int) -> Position:
        return Position(link, self._day.model.network.length_m[link])

    def _times_s(self, car: str, route: Route, end_m: float) -> Floats:
        trip = self._trips[car]
        leg = Leg(route, (dict(trip.origins)[route[0]], end_m), trip.depart_s)
        return self.router.follow(self._day.truth, leg)
