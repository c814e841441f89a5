"""The one judging loop: a world moves cars and asks for routes, and a driver answers."""

import copy
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from stochroute.arrays import Floats
from stochroute.errors import NoRouteError
from stochroute.networks.network import Position
from stochroute.planning.future import Outlook
from stochroute.planning.objectives import quantile
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Planner, Situation, ask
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


@dataclass
class Drive:
    """What happened to one test car. Links are given by their ids."""

    departed_s: float | None = None
    arrived_s: float | None = None
    removed: bool = False  # the scenario took it off the road
    diverted: bool = False  # the scenario gave it another destination
    teleports: int = 0
    refused_routes: int = 0
    links: list[str] = field(default_factory=list)  # as driven
    entered_s: list[float] = field(default_factory=list)  # for each of them
    # The route at departure and after each change: when, and the links from the car's own on.
    routes: list[tuple[float, list[str]]] = field(default_factory=list)
    decision_s: list[float] = field(default_factory=list)  # computing time of each route
    predicted_s: Sequence[float] = (math.nan,) * 3  # at departure: mean, p10 and p90


class Dispatch(Protocol):
    """What a driver deals with: a whole world, or one step of a user's own simulation."""

    def state(self) -> TrafficState:
        """What can be known of the traffic now: the same object until more is known."""

    def follow(self, car: str, route: Route) -> None:
        """Send a car along `route`, which starts on its present link and keeps its commitments."""


class World(Dispatch, Protocol):
    """Moves test cars: through a sampled future, through a recorded day, or in SUMO."""

    @property
    def drives(self) -> Mapping[str, Drive]:
        """Each car's outcome, once there is nothing more to drive."""

    def advance(self) -> Sequence[RouteRequest] | None:
        """Run until some cars need a route; None once there is nothing more to drive."""


@dataclass
class Log:
    """What a driver did for one car."""

    decision_s: list[float] = field(default_factory=list)  # the time that each decision took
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

    def answer(self, roads: Dispatch, request: RouteRequest) -> None:
        """Give the car a route, unless it should keep the one that it has."""
        if request.route is not None and not self.planner.online:
            return
        state, log = roads.state(), self.logs.setdefault(request.car, Log())
        started = time.perf_counter()
        try:
            situation = self.situation(state, request)
            chosen = ask(self.planner, situation)
        except NoRouteError:
            if state.disruption is None:
                raise
            return  # closures leave the car the route that it has
        log.decision_s.append(time.perf_counter() - started)
        if log.predicted_s is None and self._predictions:
            trip = situation._trip
            log.predicted_s = trip.durations(chosen, trip.sample(self._predictions, "report"))
        self.take(roads, request, chosen)

    def situation(self, state: TrafficState, request: RouteRequest) -> Situation:
        """What a planner is shown for a request."""
        if self._outlook is None or self._outlook.state is not state:
            seed = derive_seed(self.seed, "driver", repr(float(state.time_s)))
            whole = self._outlook.whole if self._outlook else None
            self._outlook = Outlook(self.model, state, seed, whole=whole)
        current, fixed = request.route or (), request.committed
        where = self._outlook, request.origins, request.destinations, request.time_s
        return Situation(
            Trip(*where, committed=current[1 : fixed + 1], also=current),
            current=current[fixed:] or None,
            binding_m=request.binding_m,
            deadline_s=request.deadline_s,
        )

    def take(self, roads: Dispatch, request: RouteRequest, chosen: Route) -> None:
        """Send the car along a route for its situation, unless it has circled too often."""
        current, log = request.route or (), self.logs.setdefault(request.car, Log())
        route = current[: request.committed] + chosen
        if route == current:
            return
        returning = len(set(route)) < len(route) or not set(route).isdisjoint(request.driven)
        if current and returning:
            log.returns += 1
            if log.returns > _RETURNS_ALLOWED:
                return
        roads.follow(request.car, route)


def requests_of(world: World) -> Iterator[RouteRequest]:
    """Run a world to its end, and stop for each request on the way."""
    while (requests := world.advance()) is not None:
        yield from requests


def judge(
    world: World, model: Model, planner: Planner, *, seed: int, predictions: int = 0
) -> Mapping[str, Drive]:
    """Let a planner drive a world's cars. `predictions` futures forecast each trip at departure."""
    # Its own copy, so that a planner with a memory drives alike on any number of workers.
    driver = Driver(model, copy.deepcopy(planner), seed=seed, predictions=predictions)
    for request in requests_of(world):
        driver.answer(world, request)
    drives = world.drives
    for car, log in driver.logs.items():
        drives[car].decision_s = log.decision_s
        if (samples_s := log.predicted_s) is not None:
            ends_s = (float(quantile(samples_s, level)) for level in (0.1, 0.9))
            drives[car].predicted_s = [float(np.mean(samples_s)), *ends_s]
    return drives
