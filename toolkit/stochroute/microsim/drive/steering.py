"""When a car in SUMO can still change its route, and changing it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochroute.microsim.observe.lanes import SumoLanes
from stochroute.microsim.process import Sumo, is_refusal
from stochroute.networks.network import Network, Position
from stochroute.planning.driving import RouteRequest

# SUMO accepts a route that comes too late for its lane change, and the car then blocks its lane
# until it is teleported. So a turn is closed to changes within these distances.
_REACTION_S = 1.0
_BRAKING_MPS2 = 4.0
_LANE_CHANGE_M = 20.0
_LANE_CHANGE_S = 2.0
_ASKING_M = 300.0  # before a turn closes; any earlier answer would be asked for again anyway


@dataclass(eq=False)
class Steered:
    """What steering remembers of one car."""

    name: str
    arrival_m: float | None = None  # on its last link; None for the end
    deadline_s: float = math.inf
    planned: bool = False  # it has had its first route from the planner
    refused: int = 0
    lead_in: tuple[str, ...] = ()  # SUMO's route from the car up to the last request's origin
    asked: set[tuple[float, int]] = field(default_factory=set)  # (state's time, junction)


class Choice(NamedTuple):
    """A junction ahead with more than one way out."""

    place: int  # in the route ahead, of the link that leads to it
    distance_m: float
    slack_m: float  # until it is too late to take any of its turns


class Steering:
    """Requests a route before each junction with a choice, whenever the state is new."""

    def __init__(self, sumo: Sumo, network: Network, lanes: SumoLanes) -> None:
        self._sumo, self._network, self._lanes = sumo, network, lanes
        self._step_s = max(1.0, sumo.simulation.getDeltaT())
        self._turns_out = np.diff(network.turn_start).tolist()

    def request(
        self, car: Steered, *, now_s: float, known_s: float, early: bool = False
    ) -> RouteRequest | None:
        """The route request that is due now for a car that runs or is about to leave, if any.

        With `early`, one is due however far off the next choice is.
        """
        vehicle, network = self._sumo.vehicle, self._network
        road, here = vehicle.getRoadID(car.name), vehicle.getRouteIndex(car.name)
        if not road and here >= 0:  # being teleported
            return None
        edges, here = vehicle.getRoute(car.name), max(here, 0)
        # Inside a junction the index still names the edge behind, and the exit is settled.
        inside = road.startswith(":")
        first = here + inside
        route = tuple(network.link_index.get(edge, -1) for edge in edges[first:])
        if not route or -1 in route:
            return None
        offset_m, lane, speed_mps = 0.0, None, max(vehicle.getSpeed(car.name), 0)
        if road and not inside:
            offset_m = min(vehicle.getLanePosition(car.name), network.length_m[route[0]])
            lane = vehicle.getLaneIndex(car.name)
        ahead = (c for c in self.choices(route, offset_m, lane, speed_mps) if c.slack_m >= 0)
        choice = next(ahead, None)
        if choice is None or (known_s, first + choice.place) in car.asked:
            return None
        if car.planned and not early and choice.slack_m > _ASKING_M:
            return None
        car.asked.add((known_s, first + choice.place))

        # Junctions that close before the next look are decided by this answer too.
        closing_m = choice.slack_m + (speed_mps + _BRAKING_MPS2) * self._step_s
        bound_m = [c.distance_m - choice.distance_m for c in ahead if c.slack_m <= closing_m]
        # A first request has no route to be committed to, so it starts where the choice is.
        skipped = 0 if car.planned else choice.place
        car.lead_in = tuple(edges[here : first + skipped])
        end_m = network.length_m[route[-1]] if car.arrival_m is None else car.arrival_m
        request = RouteRequest(
            car=car.name,
            time_s=now_s,
            origins=(Position(route[skipped], 0.0 if skipped else float(offset_m)),),
            destinations=(Position(route[-1], float(end_m)),),
            deadline_s=car.deadline_s,
            route=route if car.planned else None,
            committed=choice.place - skipped,
            binding_m=max(bound_m, default=0.0),
            driven=tuple(network.link_index.get(edge, -1) for edge in edges[:first]),
        )
        car.planned = True
        return request

    def choices(
        self, route: Sequence[int], offset_m: float, lane: int | None, speed_mps: float
    ) -> Iterator[Choice]:
        """The choices along `route` for a car in `lane` of its first link, nearest first."""
        network = self._network
        braking_m = speed_mps * _REACTION_S + speed_mps**2 / (2 * _BRAKING_MPS2)
        change_m = _LANE_CHANGE_M + speed_mps * _LANE_CHANGE_S
        distance_m = -offset_m
        for place, link in enumerate(route[:-1]):
            distance_m += float(network.length_m[link])
            if self._turns_out[link] > 1:
                changes = self._lane_changes(link, route[place + 1], None if place else lane)
                yield Choice(place, distance_m, distance_m - braking_m - changes * change_m)

    def _lane_changes(self, link: int, following: int, lane: int | None) -> int:
        """The most that any turn out of `link` takes, from `lane` or from the planned turn's."""
        network, lanes = self._network, self._lanes
        if network.lanes[link] == 1:
            return 0
        planned = network.turn_between(link, following)
        own = lanes.of_link(link) if planned is None else lanes.of_turn(planned)
        own_lanes = own.tolist() if lane is None else [lane]
        return max(
            min(abs(a - b) for a in own_lanes for b in lanes.of_turn(turn).tolist())
            for turn in range(network.turn_start[link], network.turn_start[link + 1])
        )

    def follow(self, car: Steered, route: Sequence[int]) -> bool:
        """Answer the car's last request. If SUMO refuses, count that and keep the old route."""
        vehicle = self._sumo.vehicle
        before = vehicle.getRoute(car.name)[max(0, vehicle.getRouteIndex(car.name)) :]
        edges = (*car.lead_in, *(self._network.link_ids[link] for link in route))
        if edges == tuple(before):
            return False
        try:
            vehicle.setRoute(car.name, edges)
            # Under --ignore-route-errors SUMO takes a broken route without complaint.
            if vehicle.isRouteValid(car.name):
                return True
            vehicle.setRoute(car.name, before)
        except Exception as error:
            if not is_refusal(error):
                raise
        car.refused += 1
        return False
