"""SUMO as a world for the driving loop: test cars among a scenario's own traffic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from stochroute.microsim.drive.steering import LiveTraffic, Steered, Steering
from stochroute.microsim.observe.lanes import Lanes
from stochroute.microsim.process.session import Sumo
from stochroute.microsim.scenario.background import CAR_TYPE
from stochroute.microsim.scenario.config import is_on
from stochroute.networks.network import Network, Position
from stochroute.planning.driving import RouteRequest
from stochroute.planning.search.router import Route
from stochroute.traffic.state import TrafficState

_ARRIVING_MPS = 50.0  # no car reaches its destination faster


@dataclass(frozen=True)
class ScheduledTrip:
    """A trip for a test car. `route` is any legal one: the car starts out with it."""

    id: str
    depart_s: float
    origin: Position
    destination: Position
    route: Route


@dataclass
class Drive:
    """What happened to one test car. Links are SUMO's edge ids."""

    departed_s: float | None = None
    arrived_s: float | None = None
    teleports: int = 0
    refused_routes: int = 0
    links: list[str] = field(default_factory=list)  # as driven
    entered_s: list[float] = field(default_factory=list)  # for each of them
    # The route at departure and after each change: when, and the links from the car's own on.
    routes: list[tuple[float, list[str]]] = field(default_factory=list)
    decision_s: list[float] = field(default_factory=list)  # computing time of each route
    predicted_s: Sequence[float] = (math.nan,) * 3  # at departure: mean, p10 and p90


def car_name(number: int) -> str:
    """SUMO's id for the test car of a trip. Users' trip ids may hold anything."""
    return f"stochroute.car.{number}"


class SumoWorld:
    """Runs a simulation until each trip is done or has lasted `limit_s`.

    Without `traffic` it requests no routes: the cars keep their routes, or SUMO reroutes them.
    """

    def __init__(
        self,
        sumo: Sumo,
        network: Network,
        lanes: Lanes,
        trips: Sequence[ScheduledTrip],
        *,
        limit_s: float,
        traffic: LiveTraffic | None = None,
        online: bool = False,
        gui: bool = False,
    ) -> None:
        self._sumo, self._traffic, self._limit_s = sumo, traffic, limit_s
        self._online, self._gui = online, gui
        self._steering = Steering(sumo, network, lanes)
        self._trips = {car_name(i): trip for i, trip in enumerate(trips)}
        self._cars = {
            name: Steered(name, trip.destination.offset_m, planned=True)
            for name, trip in self._trips.items()
        }
        self.drives = {name: Drive() for name in self._trips}
        self._upcoming = sorted(self._trips, key=lambda name: self._trips[name].depart_s)
        self._open = dict.fromkeys(self._upcoming)  # neither arrived nor given up on
        self._routes: dict[str, Sequence[str]] = {}  # whole, as last seen
        self._tracked: str | None = None
        self._now_s = sumo.simulation.getTime()
        self._step_s = sumo.simulation.getDeltaT()
        self._stride_s = max(1.0, self._step_s)
        self._removes = (
            is_on(sumo.simulation.getOption("time-to-teleport.remove"))
            or sumo.simulation.getOption("collision.action") == "remove"
        )
        self._to_go_m: dict[str, float] = {}  # kept only if the scenario removes stuck cars
        self._begun = False
        # All are added now, for every planner alike: SUMO thins the demand by counting the
        # vehicles that it loads, and its router measures the traffic only once a car needs it.
        for name, trip in self._trips.items():
            sumo.route.add(name, [network.link_ids[link] for link in trip.route])
            sumo.vehicle.add(
                name,
                name,
                CAR_TYPE,
                depart=str(trip.depart_s),
                departLane="best",
                departPos=str(trip.origin.offset_m),
                departSpeed="0",
                arrivalPos=str(trip.destination.offset_m),
            )

    def advance(self) -> list[RouteRequest] | None:
        """Run until some cars need a route; None once all trips are over."""
        while self._open:
            if self._begun:
                self._step()
            self._begun = True
            if requests := self._requests():
                return requests
        return None

    def state(self) -> TrafficState:
        """What has been observed so far."""
        assert self._traffic is not None
        return self._traffic.state()

    def follow(self, car: str, route: Route) -> None:
        """Give a car its route."""
        self._steering.follow(self._cars[car], route)
        self.drives[car].refused_routes = self._cars[car].refused

    def _step(self) -> None:
        simulation = self._sumo.simulation
        self._sumo.simulationStep(self._now_s + self._stride_s)
        self._now_s = simulation.getTime()
        if self._traffic:
            self._traffic.look()
        arrived = [name for name in simulation.getArrivedIDList() if name in self._open]
        for name in simulation.getStartingTeleportIDList():
            if name in self._open:
                self.drives[name].teleports += 1
        for name in simulation.getDepartedIDList():
            if name in self._open:
                self.drives[name].departed_s = self._stamp_s
        for name in arrived:
            del self._open[name]
            # SUMO lists a car that it has removed among those that arrived.
            if self._to_go_m.get(name, 0.0) > _ARRIVING_MPS * self._stride_s:
                self.drives[name].teleports += 1
            else:
                self.drives[name].arrived_s = self._stamp_s
                self._enter(name, self._routes.get(name, ()))
        for name in list(self._open):
            if self._stamp_s >= self._trips[name].depart_s + self._limit_s:
                del self._open[name]
            elif self.drives[name].departed_s is not None:
                self._watch(name)

    @property
    def _stamp_s(self) -> float:
        """SUMO dates what happened by the start of its step."""
        return self._now_s - self._step_s

    def _watch(self, name: str) -> None:
        vehicle = self._sumo.vehicle
        route, here = vehicle.getRoute(name), vehicle.getRouteIndex(name)
        if route != self._routes.get(name):
            self._routes[name] = route
            self.drives[name].routes.append((self._stamp_s, list(route[here:])))
        self._enter(name, route[: here + 1])
        if self._removes:
            end_m = self._trips[name].destination.offset_m
            self._to_go_m[name] = vehicle.getDrivingDistance(name, route[-1], end_m)
        if self._gui and self._tracked not in self._open:
            self._tracked = name
            self._sumo.gui.trackVehicle("View #0", name)

    def _enter(self, name: str, driven: Sequence[str]) -> None:
        """A car may cross several short links in one step."""
        drive = self.drives[name]
        fresh = driven[len(drive.links) :]
        drive.links += fresh
        drive.entered_s += [self._stamp_s] * len(fresh)

    def _requests(self) -> list[RouteRequest]:
        if self._traffic is None:
            return []
        requests: list[RouteRequest | None] = []
        next_s = self._now_s + self._stride_s
        while self._upcoming and (trip := self._trips[self._upcoming[0]]).depart_s < next_s:
            requests.append(
                RouteRequest(
                    car=self._upcoming.pop(0),
                    time_s=trip.depart_s,
                    origins=(trip.origin,),
                    destinations=(trip.destination,),
                )
            )
        if self._online:
            known_s = self._traffic.known_s
            requests += [
                self._steering.request(self._cars[name], now_s=self._now_s, known_s=known_s)
                for name in self._open
                if self.drives[name].departed_s is not None
            ]
        return [request for request in requests if request]
