"""SUMO as a world for the driving loop: test cars among a scenario's own traffic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from stochroute.microsim.drive.steering import Steered, Steering
from stochroute.microsim.drive.traffic import ObservedTraffic
from stochroute.microsim.runs import Running
from stochroute.microsim.scenario.background import CAR_TYPE
from stochroute.microsim.scenario.config import is_on
from stochroute.networks.network import Network, Position
from stochroute.planning.driving import Drive, RouteRequest
from stochroute.planning.search.router import Route
from stochroute.traffic.state import TrafficState

_SPEEDING_UP_MPS = 6.0  # more than any car gains in a second


@dataclass(frozen=True)
class ScheduledTrip:
    """A trip for a test car. `route` is any legal one: the car starts out with it."""

    id: str
    depart_s: float
    origin: Position
    destination: Position
    route: Route
    deadline_s: float = math.inf


def car_name(number: int) -> str:
    """SUMO's id for the test car of a trip. Users' trip ids may hold anything."""
    return f"stochroute.car.{number}"


class SumoWorld:
    """Runs a simulation until each trip is done or has lasted `limit_s`.

    Without `traffic` it requests no routes: the cars keep their routes, or SUMO reroutes them.
    """

    def __init__(
        self,
        running: Running,
        network: Network,
        trips: Sequence[ScheduledTrip],
        *,
        limit_s: float,
        traffic: ObservedTraffic | None = None,
        online: bool = False,
        gui: bool = False,
    ) -> None:
        self._running, self._link_ids, sumo = running, network.link_ids, running.sumo
        self._sumo, self._traffic, self._limit_s = sumo, traffic, limit_s
        self._online, self._gui = online, gui
        self._steering = Steering(sumo, network, running.lanes)
        self._trips = {car_name(i): trip for i, trip in enumerate(trips)}
        self._cars = {
            name: Steered(name, trip.destination.offset_m, trip.deadline_s, planned=True)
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
        self._arriving: set[str] = set()  # those that can reach their destination in a step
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
        self._running.step(self._now_s + self._stride_s)
        self._now_s = simulation.getTime()
        if self._traffic:
            self._traffic.look()
        teleported = self._open.keys() & simulation.getStartingTeleportIDList()
        for name in teleported:
            self.drives[name].teleports += 1
            if not self._removes:
                self._arriving.add(name)  # it may come down beyond its destination
        for name in self._open.keys() & simulation.getDepartedIDList():
            self.drives[name].departed_s = self._stamp_s
        # SUMO lists every car that has left the network as arrived, wherever and why it left.
        for name in self._open.keys() & simulation.getArrivedIDList():
            drive = self.drives[name]
            if drive.diverted:
                del self._open[name]
            elif name in self._arriving:
                self._arrive(name, self._routes.get(name, ()))
            else:
                drive.removed = True
                drive.teleports += self._removes and name not in teleported
                del self._open[name]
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
        trip = self._trips[name]
        goal, goal_m = self._link_ids[trip.destination.link], trip.destination.offset_m
        self.drives[name].diverted = route[-1] != goal
        road = vehicle.getRoadID(name)
        passed = road != goal or vehicle.getLanePosition(name) >= goal_m
        if self.drives[name].diverted and passed and goal in route[: here + 1]:
            self._arrive(name, route[: route.index(goal) + 1])  # on its way to another place
            return
        if not road:  # being teleported, or removed
            return
        self._arriving.discard(name)
        reach_m = (vehicle.getSpeed(name) + _SPEEDING_UP_MPS * self._stride_s) * self._stride_s
        if 0 <= vehicle.getDrivingDistance(name, goal, goal_m) <= reach_m:
            self._arriving.add(name)
        if self._gui and self._tracked not in self._open:
            self._tracked = name
            self._sumo.gui.trackVehicle("View #0", name)

    def _arrive(self, name: str, driven: Sequence[str]) -> None:
        del self._open[name]
        self.drives[name].arrived_s, self.drives[name].diverted = self._stamp_s, False
        self._enter(name, driven)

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
                    deadline_s=trip.deadline_s,
                )
            )
        if self._online:
            known_s = self._traffic.known_s
            requests += [
                self._steering.request(self._cars[name], now_s=self._now_s, known_s=known_s)
                for name in self._open
                if self.drives[name].departed_s is not None and not self.drives[name].diverted
            ]
        return [request for request in requests if request]
