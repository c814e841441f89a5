"""The one driving loop: a world moves cars and asks for routes, and a driver answers."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from stochroute.arrays import Floats
from stochroute.errors import NoRouteError
from stochroute.networks.network import Position
from stochroute.planning.outlook import Outlook
from stochroute.planning.planner import Planner, ask
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation
from stochroute.planning.trip import Trip
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

# How often a car may turn back onto links that it has driven, say out of a blocked street. After
# that every accepted route is new road, so the car must arrive.
_RETURNS_ALLOWED = 2


@dataclass(frozen=True, kw_only=True)
class RouteRequest:
    """A car needs a route: its first, or a chance to change before a junction."""

    car: str
    time_s: float
    origins: tuple[Position, ...]  # one, once under way
    destinations: tuple[Position, ...]
    deadline_s: float = math.inf
    route: Route | None = None  # being driven, from the car's link on; None before departure
    committed: int = 0  # how many links after the car's own it is too late to change
    binding_m: float = 0.0  # turns this far past the first open one will not be asked about again
    driven: Route = ()  # the links left behind


class World(Protocol):
    """Shows the traffic and moves the cars. A sampled trajectory is one, and SUMO is another."""

    def advance(self) -> Sequence[RouteRequest] | None:
        """Run until some cars need a route; None once there is nothing more to drive."""

    def state(self) -> TrafficState:
        """What can be known of the traffic now: the same object until more is known."""

    def follow(self, car: str, route: Route) -> None:
        """Send a car along `route`, which starts on its present link and keeps its commitments."""


@dataclass
class Log:
    """What a driver did for one car."""

    decision_s: list[float] = field(default_factory=list)  # the time that each decision took
    routes: list[tuple[float, Route]] = field(default_factory=list)  # the first, and each change
    predicted_s: Floats | None = None  # samples of the first route's time, made at departure
    returns: int = 0


class Driver:
    """Answers a world's requests with one planner. Cars in the same state share its futures."""

    def __init__(self, model: Model, planner: Planner, *, seed: int, predictions: int = 0) -> None:
        """`seed` must be unrelated to the world's. `predictions` samples predict each trip."""
        self.model, self.planner, self.seed = model, planner, seed
        self.logs: dict[str, Log] = {}
        self._predictions = predictions
        self._outlook: Outlook | None = None

    def answer(self, world: World, request: RouteRequest) -> None:
        """Give the car a route, unless it should keep the one that it has."""
        if request.route is not None and not self.planner.online:
            return
        outlook = self._outlook_from(world.state())
        try:
            self._answer(world, request, outlook)
        except NoRouteError:
            if (
                outlook.state.disruption is None
            ):  # else closures leave the car the route that it has
                raise

    def _answer(self, world: World, request: RouteRequest, outlook: Outlook) -> None:
        log = self.logs.setdefault(request.car, Log())
        started = time.perf_counter()
        current, fixed = request.route or (), request.committed
        ends = request.origins, request.destinations
        trip = Trip(outlook, *ends, request.time_s, committed=current[1 : fixed + 1], also=current)
        situation = Situation(
            trip,
            current=current[fixed:] or None,
            binding_m=request.binding_m,
            deadline_s=request.deadline_s,
        )
        chosen = ask(self.planner, situation)
        log.decision_s.append(time.perf_counter() - started)
        if not log.routes and self._predictions:
            log.predicted_s = trip.durations(chosen, trip.sample(self._predictions, "report"))
        route = current[:fixed] + chosen
        if route != current and self._may_take(route, request, log):
            log.routes.append((request.time_s, route))
            world.follow(request.car, route)

    def _outlook_from(self, state: TrafficState) -> Outlook:
        if self._outlook is None or self._outlook.state is not state:
            seed = derive_seed(self.seed, "driver", repr(float(state.time_s)))
            whole = self._outlook.whole if self._outlook else None
            self._outlook = Outlook(self.model, state, seed, whole=whole)
        return self._outlook

    @staticmethod
    def _may_take(route: Route, request: RouteRequest, log: Log) -> bool:
        returning = len(set(route)) < len(route) or not set(route).isdisjoint(request.driven)
        if request.route is None or not returning:
            return True
        log.returns += 1
        return log.returns <= _RETURNS_ALLOWED


def drive(world: World, driver: Driver) -> None:
    """Run a world to its end."""
    while (requests := world.advance()) is not None:
        for request in requests:
            driver.answer(world, request)
