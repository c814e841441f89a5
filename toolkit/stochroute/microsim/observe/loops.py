"""Observing through induction loops on some links only."""

import math
from collections.abc import Sequence
from numbers import Real
from operator import attrgetter
from typing import TypeAlias
from xml.etree.ElementTree import Element

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError
from stochroute.io.safe_xml import xml_tree
from stochroute.io.sumo_values import CAR_LENGTH_M
from stochroute.microsim.observe.lanes import Lanes, edge_of
from stochroute.microsim.observe.observer import INTERVAL_S, one_interval
from stochroute.microsim.process.session import Sumo
from stochroute.microsim.scenario.config import Scenario
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Observations

LoopsLike: TypeAlias = float | Sequence[str]

_FIELDS = attrgetter("length", "entryTime", "leaveTime")
_PREFIX = "stochroute.loop."
_SHORTEST_LINK_M = 20.0
_FASTEST = 1.5  # times the limit; a car that straddles two intervals can seem faster


def choose_loop_links(loops: LoopsLike, network: Network, passes: Floats) -> Ints:
    """The links named, or that share of all links: the busiest, and those of 20 m or more first."""
    if isinstance(loops, Real):
        if not 0 < float(loops) <= 1:
            raise InputError(f"loops must be a share above 0 and up to 1, not {loops}.")
        order = np.lexsort((-passes, network.length_m < _SHORTEST_LINK_M))
        return np.sort(order[: math.ceil(float(loops) * network.n_links)])
    names = [loops] if isinstance(loops, str) else list(loops)  # type: ignore[arg-type]
    unknown = [name for name in names if name not in network.link_index]
    if unknown or not names:
        problem = f"The network has no link {unknown[0]!r}" if unknown else "loops is empty"
        raise InputError(f"{problem}. Give SUMO edge ids, or a share of the links such as 0.2.")
    return np.unique([network.link_index[name] for name in names])


def with_loops(scenario: Scenario, network: Network, links: Ints) -> Scenario:
    """The scenario with an E1 loop halfway along each lane of these links."""
    wanted = {network.link_ids[link] for link in links}
    loops = [
        Element(
            "inductionLoop",
            id=_PREFIX + lane.attrib["id"],
            lane=lane.attrib["id"],
            pos=str(float(lane.attrib["length"]) / 2),
            period=str(INTERVAL_S),
            file="NUL",
        )
        for name in scenario.options["net-file"].split(",")
        for lane in xml_tree(scenario.files[name], scenario.network_path).iterfind("edge/lane")
        if edge_of(lane.attrib["id"]) in wanted
    ]
    return scenario.with_additional("loops.add.xml", loops)


class LoopObserver:
    """Reads the loops that `with_loops` laid. Links without one are NaN.

    Speed and volume come from occupancy and vehicle length, which gives the harmonic mean speed,
    and tells a standing queue from an empty road though nothing passes either.
    """

    def __init__(self, sumo: Sumo, network: Network, lanes: Lanes) -> None:
        self._sumo, self._network = sumo, network
        self.next_look_s: float = sumo.simulation.getTime() + INTERVAL_S
        laid = set(sumo.inductionloop.getIDList())
        self._links = {
            _PREFIX + name: int(lanes.link[lane])
            for name, lane in lanes.index.items()
            if _PREFIX + name in laid
        }

    def look(self) -> list[Observations]:
        """The interval completed since the last call, if there is one."""
        if self._sumo.simulation.getTime() < self.next_look_s - 1e-6:
            return []
        start_s = self.next_look_s - INTERVAL_S
        running = set(self._sumo.vehicle.getIDList())
        density, flow = np.full((2, self._network.n_links), np.nan)
        watched = list(self._links.values())
        density[watched] = flow[watched] = 0
        for name, link in self._links.items():
            lane_density, passed = self._read(name, start_s, running)
            density[link] += lane_density
            flow[link] += passed / INTERVAL_S
        with np.errstate(invalid="ignore", divide="ignore"):
            speed_mps = np.minimum(flow / density, _FASTEST * self._network.free_speed_mps)
        self.next_look_s += INTERVAL_S
        volume = density * self._network.length_m
        return [one_interval(start_s, volume=volume, speed_mps=speed_mps, flow_vps=flow)]

    def _read(self, name: str, start_s: float, running: set[str]) -> tuple[float, int]:
        """Vehicles per metre at one loop, and how many passed it."""
        loop, vehicle = self._sumo.inductionloop, self._sumo.vehicle
        density = 0.0
        if passed := loop.getLastIntervalVehicleIDs(name):
            lengths = [vehicle.getLength(v) if v in running else CAR_LENGTH_M for v in passed]
            density = loop.getLastIntervalOccupancy(name) / 100 / float(np.mean(lengths))
        # SUMO's interval figures leave out a vehicle that is still over the loop.
        for data in loop.getVehicleData(name):
            # TraCI gives a tuple, and libsumo an object.
            length_m, entered_s, left_s = data[1:4] if isinstance(data, tuple) else _FIELDS(data)
            if left_s < 0:
                density += (self.next_look_s - max(entered_s, start_s)) / INTERVAL_S / length_m
        return density, len(passed)
