"""Keeping a fleet's bookings in step with its cars in SUMO."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stochroute.arrays import Ints
from stochroute.microsim.drive.steering import Steered
from stochroute.microsim.drive.traffic import ObservedTraffic
from stochroute.microsim.observe.junctions import read_right_of_way
from stochroute.microsim.observe.lanes import SumoLanes
from stochroute.microsim.process import Sumo
from stochroute.networks.supply import assume_supply
from stochroute.observations.vehicles.recording import turn_index
from stochroute.planning.fleet import Bookings, Progress, Round
from stochroute.planning.search.router import Route
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_TOO_LATE_M = 40.0  # before a turn; steering would refuse to change it
_QUEUED_S = 45.0  # unless the car has been on its link this long, and so is slow enough
_APPROACH_MPS = 8.0
_ENTERING_S = 3.0  # between the cars that wait to leave, in each lane
_SOON_S = 45.0  # a car that must wait longer to leave is routed when more is known
_MOST_LINKS_SEARCHED = 2_000_000  # in one round; on a larger map, the cars take turns


@dataclass(eq=False, slots=True)
class _Car:
    route_id: str  # SUMO names each new route anew
    turns: Ints  # of the whole route; none if it leaves the roads for cars
    place: int  # in the route
    left_m: float = 0.0  # of that link
    road: str = ""
    spent_s: float = 0.0  # on that road, by whole rounds, since any scheduled stop
    held_s: float = 0.0  # until the cars that wait to leave before it have gone

    @property
    def progress(self) -> Progress:
        to_turn_s = self.held_s + self.left_m / _APPROACH_MPS
        return Progress(self.turns[self.place :], to_turn_s, self.spent_s)


class Fleet:
    """The guided cars on the road or due, in a new round whenever more traffic is known."""

    def __init__(self, sumo: Sumo, model: Model, lanes: SumoLanes) -> None:
        self._sumo, self._model, network = sumo, model, model.network
        supply = model.supply or assume_supply(network, read_right_of_way(sumo, network, lanes))
        self._bookings = Bookings(model, supply)
        self._turn_index = turn_index(network)
        self._turn_length_m = network.length_m[network.turn_from].tolist()
        self._cars: dict[str, _Car] = {}
        self._due_s: dict[str, float] = {}
        self._round: Round
        self._rounds = 0
        self._waiting: Counter[int] = Counter()  # to leave, by their first link
        self._known_s: float | None = None

    @property
    def state(self) -> TrafficState:
        """The live state, with the cost of the fleet's own load on each turn."""
        return self._round.state

    def leaving(self, names: Iterable[str]) -> list[str]:
        """Of these cars off the road, those that SUMO will try to insert next, the first due first.

        It picks a car's lane to suit its route, so a new route is best given before that.
        """
        vehicle, now_s, known = self._sumo.vehicle, self._sumo.simulation.getTime(), self._due_s
        self._due_s = {n: known.get(n) or now_s - vehicle.getDepartDelay(n) for n in names}
        due = sorted((n for n, s in self._due_s.items() if s <= now_s), key=self._due_s.__getitem__)
        return [name for name in due if vehicle.getRouteIndex(name) < 0]

    def update(self, traffic: ObservedTraffic, running: Sequence[str], share: float) -> list[str]:
        """Look at the newcomers, or in a new round at all cars. Returns those due for a check."""
        if traffic.known_s == self._known_s:
            newcomers = [name for name in running if name not in self._cars]
            for name in newcomers:
                self._cars[name] = self._held(self._read(name))
            if newcomers:
                self._round.add([self._cars[name].progress for name in newcomers])
            return self._under_way_soon(newcomers)
        passed_s = 0.0 if self._known_s is None else traffic.known_s - self._known_s
        before, self._known_s = self._cars, traffic.known_s
        self._waiting.clear()
        self._cars = {name: self._held(self._read(name, passed_s)) for name in running}
        taken = [
            car.turns[car.place : self._cars[name].place if name in self._cars else None]
            for name, car in before.items()
        ]
        self._round = Round(
            self._model,
            traffic.state(),
            self._bookings,
            [car.progress for car in self._cars.values()],
            taken=np.concatenate([np.zeros(0, int), *taken]),
            share=share,
        )
        self._rounds += 1
        every = 1 + len(running) * self._model.network.n_links // _MOST_LINKS_SEARCHED
        return self._under_way_soon(running[self._rounds % every :: every])

    def worth_replanning(self, names: Sequence[str]) -> Iterator[str]:
        """Those that have a clearly better route, each judged after the earlier ones have moved."""
        free = {}
        for name in names:
            car = self._cars[name]
            fixed = car.left_m < _TOO_LATE_M and car.spent_s < _QUEUED_S
            if len(turns := car.turns[car.place + fixed :]):
                free[name] = Progress(turns, car.progress.to_turn_s)
        if free:
            names, cars = list(free), list(free.values())
            for number, route in self._round.better_routes(cars).items():
                if self._round.gains(cars[number], self._turns_of(route)):
                    yield names[number]

    def gains(self, car: Steered, route: Route) -> bool:
        """Whether the answer to the car's last request is clearly better than its own route."""
        links = (*self._links_of(car.lead_in), *route)
        return self._round.gains(self._cars[car.name].progress, self._turns_of(links))

    def rebook(self, name: str) -> None:
        """Take note of a route that SUMO has just accepted."""
        old, new = self._cars[name], self._read(name)
        new.place, new.left_m = old.place, old.left_m  # the turns since then are yet to be counted
        new.held_s = old.held_s
        self._round.move(old.progress, new.progress.turns)
        self._cars[name] = new

    def _under_way_soon(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self._cars[name].held_s < _SOON_S]

    def _held(self, car: _Car) -> _Car:
        """Cars enter a link one by one, so those that wait to leave do not all load it at once."""
        if not car.road and car.left_m and not car.place:
            network = self._model.network
            link = int(network.turn_from[car.turns[0]])
            car.held_s = self._waiting[link] * _ENTERING_S / int(network.lanes[link])
            self._waiting[link] += 1
        return car

    def _read(self, name: str, passed_s: float = 0.0) -> _Car:
        vehicle, known = self._sumo.vehicle, self._cars.get(name)
        route_id, place = vehicle.getRouteID(name), max(vehicle.getRouteIndex(name), 0)
        if known and known.route_id == route_id:
            turns = known.turns
        else:
            turns = self._turns_of(self._links_of(vehicle.getRoute(name)))
        road = vehicle.getRoadID(name)
        if place >= len(turns) or road.startswith(":"):
            return _Car(route_id, turns, place)
        left_m = self._turn_length_m[turns[place]] - max(vehicle.getLanePosition(name), 0)
        spent_s = 0.0
        if known and road and known.road == road and not vehicle.isStopped(name):
            spent_s = known.spent_s + passed_s
        return _Car(route_id, turns, place, max(left_m, 0), road, spent_s)

    def _links_of(self, edges: Sequence[str]) -> list[int]:
        return [self._model.network.link_index.get(edge, -1) for edge in edges]

    def _turns_of(self, links: Sequence[int]) -> Ints:
        turns = [self._turn_index.get(pair, -1) for pair in pairwise(links)]
        return np.array([] if -1 in turns else turns, int)
