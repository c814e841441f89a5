"""Running a scenario with a share of its own cars guided, and timing every vehicle."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from stochroute.microsim.process import Sumo, is_refusal
from stochroute.microsim.runs import Running
from stochroute.networks.network import Network
from stochroute.seeds import is_drawn

_CAR_CLASSES = ("passenger", "ignoring")
_NOT_ROAD_TRAFFIC = ("rail", "tram", "subway", "ship", "bicycle", "pedestrian")
_OURS = "stochroute."  # the vehicles that make incidents


class Guidance(Protocol):
    """Routes the cars that it is given."""

    def attach(self, vehicle: str) -> None:
        """Take on a car that SUMO has just loaded."""

    def step(self) -> object:
        """Act after a step of the simulation."""


def is_guided(seed: int, name: str, share: float) -> bool:
    """Whether a vehicle is drawn for guidance, which it gets if it is a car without stops."""
    return is_drawn(seed, "guided", name, share)


@dataclass
class OwnCar:
    """One of the scenario's vehicles."""

    guided: bool
    due_s: float | None = None  # its scheduled departure; None until that has come
    departed_s: float | None = None
    arrived_s: float | None = None
    teleports: int = 0


@dataclass
class Census:
    """Follows every motor vehicle from loading to arrival. Every guide gets the same cars."""

    sumo: Sumo
    network: Network
    share: float
    seed: int
    cars: dict[str, OwnCar] = field(default_factory=dict)
    on_their_way: int = 0

    def loaded(self) -> Iterator[str]:
        """Note the vehicles that were loaded in this step, and give those that are to be guided."""
        first = () if self.cars else self.sumo.vehicle.getLoadedIDList()
        for name in (*first, *self.sumo.simulation.getLoadedIDList()):
            if name in self.cars or name.startswith(_OURS):
                continue
            if (kind := self._class_of(name)) and not kind.startswith(_NOT_ROAD_TRAFFIC):
                drawn = kind in _CAR_CLASSES and is_guided(self.seed, name, self.share)
                self.cars[name] = car = OwnCar(drawn and self._is_free(name))
                if car.guided:
                    yield name

    def moved(self) -> None:
        """Note this step's departures, teleports and arrivals."""
        simulation = self.sumo.simulation
        stamp_s = simulation.getTime() - simulation.getDeltaT()
        arrived = self._own(simulation.getArrivedIDList())
        for name, car in self._own(simulation.getDepartedIDList()).items():
            waited_s = 0 if name in arrived else self.sumo.vehicle.getDepartDelay(name)
            car.departed_s, car.due_s = stamp_s, stamp_s - waited_s
            self.on_their_way += 1
        for car in self._own(simulation.getStartingTeleportIDList()).values():
            car.teleports += 1
        for car in arrived.values():
            car.arrived_s = stamp_s
            self.on_their_way -= car.departed_s is not None

    def close(self) -> None:
        """Note when the vehicles that still wait for room were due."""
        now_s = self.sumo.simulation.getTime()
        for name, car in self._own(self.sumo.simulation.getPendingVehicles()).items():
            car.due_s = now_s - self.sumo.vehicle.getDepartDelay(name)

    def _own(self, names: tuple[str, ...]) -> dict[str, OwnCar]:
        return {name: self.cars[name] for name in names if name in self.cars}

    def _class_of(self, name: str) -> str | None:
        try:
            return self.sumo.vehicle.getVehicleClass(name)
        except Exception as error:
            if not is_refusal(error):  # else a demand below 1 has left it out
                raise
            return None

    def _is_free(self, name: str) -> bool:
        """Whether it has no stop to make, and keeps to roads that any car may use."""
        vehicle = self.sumo.vehicle
        on_roads = all(edge in self.network.link_index for edge in vehicle.getRoute(name))
        return on_roads and not vehicle.getStops(name, 1)


def guide_share(
    running: Running,
    census: Census,
    guide: Guidance | None,
    *,
    end_s: float,
    limit_s: float,
) -> dict[str, OwnCar]:
    """The vehicles due by `end_s`, after a run until all have arrived or had `limit_s` more."""
    clock = running.sumo.simulation
    while True:
        for name in census.loaded():
            if guide:
                guide.attach(name)
        census.moved()
        if guide:
            guide.step()
        now_s = clock.getTime()
        is_empty = not clock.getMinExpectedNumber() or (now_s >= end_s and not census.on_their_way)
        if is_empty or now_s >= end_s + limit_s:
            break
        running.step(0)
    census.close()
    return {name: c for name, c in census.cars.items() if c.due_s is not None and c.due_s <= end_s}
