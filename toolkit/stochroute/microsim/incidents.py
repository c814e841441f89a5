"""Broken-down vehicles that block a lane."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from stochroute.arrays import Ints
from stochroute.errors import InputError
from stochroute.microsim.observe.lanes import SumoLanes
from stochroute.microsim.process import Sumo, is_refusal
from stochroute.microsim.scenario.background import BREAKDOWN_TYPE, Background, by_link
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Incident
from stochroute.seeds import derive_seed

MAX_INCIDENTS = 1000

_ROOM_M = 10.0  # for a standing car and the gap behind it
_DURATION_S = (420, 780)
_SHORTEST_LINK_M = 40.0
_BUSY_SHARE = 0.25


def busy_links(background: Background, network: Network, *, at_least: int = 1) -> Ints:
    """The busiest quarter of the links that are 40 m or longer and carry through traffic."""
    passes = by_link(background.passes, network) * (network.length_m >= _SHORTEST_LINK_M)
    used = np.count_nonzero(passes)
    return np.argsort(-passes, kind="stable")[: min(used, max(at_least, round(_BUSY_SHARE * used)))]


def empty_roads(network: Network) -> csr_array:
    """The turns, weighted by times at the speed limits. These do not depend on the model."""
    link_s = network.length_m / network.free_speed_mps + 1e-3
    weights = link_s[network.turn_to], network.turn_to, network.turn_start
    return csr_array(weights, shape=(network.n_links, network.n_links))


def draw_incidents(
    background: Background, network: Network, lanes: SumoLanes, *, count: int, seed: int
) -> tuple[Incident, ...]:
    """Incidents that depend on the scenario's routes and the seed alone.

    Each lies on another of the `busy_links`, drawn in proportion to its traffic. Lane, start
    (within the busy period) and duration (7 to 13 minutes) are uniform.
    """
    if not count:
        return ()
    passes = by_link(background.passes, network)
    busy = busy_links(background, network, at_least=count)
    if len(busy) < count:
        raise InputError(
            f"Only {len(busy)} links of {_SHORTEST_LINK_M:.0f} m or more carry through traffic, "
            f"too few for {count} incidents. Ask for fewer."
        )
    random = np.random.default_rng(derive_seed(seed, "incidents"))
    links = random.choice(busy, count, replace=False, p=passes[busy] / passes[busy].sum())
    return tuple(
        Incident(
            link=int(link),
            lane=int(random.choice(lanes.of_link(link))),
            start_s=float(np.ceil(random.uniform(*background.busy_s))),
            duration_s=float(random.integers(*_DURATION_S, endpoint=True)),
        )
        for link in links
    )


def breakdown_name(number: int) -> str:
    """The id of the vehicle that causes an incident."""
    return f"stochroute.breakdown.{number}"


class Breakdowns:
    """A car for each incident, which appears halfway along its lane in the first safe gap.

    It is held at speed 0. SUMO leaves a car with a scheduled stop out of an edge's mean speed,
    which would hide the incident from the rerouting device.

    A busy lane may offer no gap for minutes. A drawn incident then happens later. One whose times
    were `stated` keeps to them: a car in its lane is held back until there is a gap.
    """

    def __init__(
        self, sumo: Sumo, network: Network, drawn: Sequence[Incident], stated: Sequence[Incident]
    ) -> None:
        self._sumo, self._network, incidents = sumo, network, [*drawn, *stated]
        self._stated = {breakdown_name(i) for i in range(len(drawn), len(incidents))}
        self._held: dict[str, str] = {}  # by the car that waits for a gap
        self._standing = {breakdown_name(i): incident for i, incident in enumerate(incidents)}
        self._count, self._began_s = len(incidents), dict[str, float]()
        for name, incident in self._standing.items():
            sumo.route.add(name, [network.link_ids[incident.link]])
            sumo.vehicle.add(
                name,
                name,
                BREAKDOWN_TYPE,
                depart=str(incident.start_s),
                departLane=str(incident.lane),
                departPos=str(network.length_m[incident.link] / 2),
                departSpeed="0",
            )
            sumo.vehicle.setSpeed(name, 0)
            sumo.vehicle.setLaneChangeMode(name, 0)

    def began_s(self) -> list[float]:
        """When each car appeared; infinite if it has yet to."""
        for name in self._standing.keys() - self._began_s.keys():
            if (time_s := self._departure_s(name)) >= 0:
                self._began_s[name] = time_s
        return [self._began_s.get(breakdown_name(n), math.inf) for n in range(self._count)]

    def _departure_s(self, name: str) -> float:
        """It may have to wait for a gap, and until then this is negative."""
        try:
            return self._sumo.vehicle.getDeparture(name)
        except Exception as error:
            if not is_refusal(error):  # else the scenario has removed it
                raise
            del self._standing[name]
            return -1.0

    def update(self) -> None:
        """Make gaps, and remove the cars whose time is up. Call it after each step."""
        now_s = self._sumo.simulation.getTime()
        for name, incident in list(self._standing.items()):
            over = now_s >= incident.start_s + incident.duration_s
            if name in self._stated and now_s > incident.start_s:
                waiting = self._departure_s(name) < 0 and name in self._standing and not over
                self._hold(name, self._car_to_hold(name, incident) if waiting else None)
            elif over:
                over = 0 <= self._departure_s(name) <= now_s - incident.duration_s
            if over and self._standing.pop(name, None):
                self._sumo.vehicle.remove(name)

    def _car_to_hold(self, name: str, incident: Incident) -> str | None:
        """The first that can stop short of the site, and else the last in the lane."""
        vehicle, network, link = self._sumo.vehicle, self._network, incident.link
        cars = self._sumo.lane.getLastStepVehicleIDs(f"{network.link_ids[link]}_{incident.lane}")
        if self._held.get(name) in cars:
            return self._held[name]
        for car in reversed(cars):
            braking_m = vehicle.getSpeed(car) ** 2 / (2 * vehicle.getDecel(car))
            if vehicle.getLanePosition(car) + braking_m + _ROOM_M < network.length_m[link] / 2:
                return str(car)
        return str(cars[0]) if cars else None

    def _hold(self, name: str, car: str | None) -> None:
        vehicle, before = self._sumo.vehicle, self._held.pop(name, None)
        if before not in (None, car) and before in vehicle.getIDList():
            vehicle.setSpeed(before, -1)
        if car is not None:
            vehicle.setSpeed(car, 0)
            self._held[name] = car
