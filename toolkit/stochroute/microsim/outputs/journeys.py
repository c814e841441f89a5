"""Trips and turn counts from SUMO's route output."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml.ElementTree import iterparse

from stochroute.arrays import Floats, row_starts
from stochroute.microsim.scenario.config import sumo_time
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Journeys

ROUTE_OUTPUT: Mapping[str, object] = {
    "vehroute-output": "driven.xml",
    "vehroute-output.exit-times": True,
    "vehroute-output.last-route": True,
    "vehroute-output.write-unfinished": True,
    "device.vehroute.probability": 1,
}


class Driven(NamedTuple):
    """What the route output tells."""

    journeys: Journeys
    turn_counts: Floats
    departures_s: dict[str, float]  # of every vehicle, by id


class Tally:
    """Gathers turn counts and journeys, one vehicle at a time."""

    def __init__(self, network: Network) -> None:
        pairs = zip(network.turn_from.tolist(), network.turn_to.tolist(), strict=True)
        self.turn_counts = np.zeros(network.n_turns)
        self._network = network
        self._turn_index = {pair: turn for turn, pair in enumerate(pairs)}
        self._links: list[int] = []
        self._exits_s: list[float] = []
        self._rows: list[tuple[float, ...]] = []

    def add(
        self,
        vehicle: Mapping[str, str],
        edges: Sequence[str],
        exits_s: Sequence[float],
        *,
        car_length_m: float | None,
        disturbed: bool,
    ) -> None:
        """Count the turns of a `<vehicle>` that has left the first of `edges` at `exits_s`.

        It is a journey too if it is a car, which `car_length_m` says, and kept to the network.
        """
        links = [self._network.link_index.get(edge, -1) for edge in edges]
        turns = [self._turn_index.get(pair, -1) for pair in pairwise(links[: len(exits_s) + 1])]
        np.add.at(self.turn_counts, [turn for turn in turns if turn >= 0], 1)
        if car_length_m is None or not exits_s or -1 in links or -1 in turns:
            return
        links = links[: len(exits_s)]
        arrived = "arrival" in vehicle
        first_m, last_m = self._network.length_m[[links[0], links[-1]]]
        self._links += links
        self._exits_s += exits_s[: len(links)]
        self._rows.append((
            len(links),
            sumo_time(vehicle["depart"]),
            _offset_m(vehicle.get("departPos"), first_m, default_m=car_length_m),
            _offset_m(vehicle.get("arrivalPos") if arrived else None, last_m, default_m=last_m),
            disturbed or not arrived,
        ))  # fmt: skip

    def journeys(self) -> Journeys:
        """Those added so far."""
        counts, depart_s, depart_m, arrival_m, disturbed = np.array(self._rows).reshape(-1, 5).T
        return Journeys(
            start=row_starts(counts.astype(int)),
            link=np.array(self._links, dtype=np.int32),
            exit_s=np.array(self._exits_s),
            depart_s=depart_s,
            depart_offset_m=depart_m,
            arrival_offset_m=arrival_m,
            disturbed=disturbed.astype(bool),
        )


def read_driven(
    folder: Path,
    network: Network,
    *,
    car_lengths_m: Mapping[str, float],
    teleported: Collection[str],
) -> Driven:
    """Read the run's `ROUTE_OUTPUT`. Journeys are those of the types in `car_lengths_m`."""
    tally, departures_s = Tally(network), {}
    for vehicle, route in _vehicles(folder / str(ROUTE_OUTPUT["vehroute-output"])):
        name, kind = vehicle.attrib["id"], vehicle.get("type", "DEFAULT_VEHTYPE")
        departures_s[name] = sumo_time(vehicle.attrib["depart"])
        tally.add(
            vehicle.attrib,
            route.attrib["edges"].split()[int(vehicle.get("departEdge", 0)) :],
            [t for t in map(float, route.get("exitTimes", "").split()) if t >= 0],
            car_length_m=car_lengths_m.get(kind.partition("@")[0]),
            disturbed=name in teleported or vehicle.find("stop") is not None,
        )
    return Driven(tally.journeys(), tally.turn_counts, departures_s)


def _vehicles(path: Path) -> Iterator[tuple[Element, Element]]:
    for _, element in iterparse(path):
        if element.tag == "vehicle":
            if (route := element.find("route")) is not None:
                yield element, route
            element.clear()


def _offset_m(text: str | None, length_m: float, *, default_m: float) -> float:
    """A SUMO position as metres from the start; negative ones count from the end."""
    offset_m = sumo_time(text or "")
    if math.isnan(offset_m):
        offset_m = default_m
    return float(np.clip(offset_m + length_m * (offset_m < 0), 0, length_m))
