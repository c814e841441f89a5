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
    """

    def __init__(self, sumo: Sumo, network: Network, incidents: Sequence[Incident]) -> None:
        self._sumo = sumo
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

    def clear(self) -> None:
        """Remove the cars that have stood for their time. Call it after each step."""
        now_s = self._sumo.simulation.getTime()
        for name, incident in list(self._standing.items()):
            due = now_s >= incident.start_s + incident.duration_s
            if due and 0 <= self._departure_s(name) <= now_s - incident.duration_s:
                self._sumo.vehicle.remove(name)
                del self._standing[name]
