"""Trips and turn counts from the route output of one of our runs."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml.ElementTree import iterparse

from stochroute.arrays import Floats, row_starts
from stochroute.microsim.config import sumo_time
from stochroute.microsim.recording import Journeys
from stochroute.networks.network import Network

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


def read_driven(
    folder: Path,
    network: Network,
    *,
    car_lengths_m: Mapping[str, float],
    teleported: Collection[str],
) -> Driven:
    """Read the run's `ROUTE_OUTPUT`. Journeys are those of the types in `car_lengths_m`."""
    pairs = zip(network.turn_from.tolist(), network.turn_to.tolist(), strict=True)
    turn_index = {pair: turn for turn, pair in enumerate(pairs)}
    turn_counts = np.zeros(network.n_turns)
    departures_s = {}
    all_links: list[int] = []
    all_exits_s: list[float] = []
    rows = []
    for vehicle, route in _vehicles(folder / str(ROUTE_OUTPUT["vehroute-output"])):
        name = vehicle.attrib["id"]
        departures_s[name] = sumo_time(vehicle.attrib["depart"])
        exits_s = [t for t in map(float, route.get("exitTimes", "").split()) if t >= 0]
        links = [network.link_index.get(edge, -1) for edge in route.attrib["edges"].split()]
        links = links[int(vehicle.get("departEdge", 0)) :]
        turns = [turn_index.get(pair, -1) for pair in pairwise(links[: len(exits_s) + 1])]
        np.add.at(turn_counts, [turn for turn in turns if turn >= 0], 1)

        length_m = car_lengths_m.get(vehicle.get("type", "DEFAULT_VEHTYPE").partition("@")[0])
        if length_m is None or not exits_s or -1 in links or -1 in turns:
            continue
        links = links[: len(exits_s)]
        arrived = "arrival" in vehicle.attrib
        first_m, last_m = network.length_m[[links[0], links[-1]]]
        all_links += links
        all_exits_s += exits_s[: len(links)]
        rows.append((
            len(links),
            departures_s[name],
            _offset_m(vehicle.get("departPos"), first_m, default_m=length_m),
            _offset_m(vehicle.get("arrivalPos") if arrived else None, last_m, default_m=last_m),
            not arrived or name in teleported or vehicle.find("stop") is not None,
        ))  # fmt: skip
    counts, depart_s, depart_m, arrival_m, disturbed = np.array(rows).reshape(-1, 5).T
    journeys = Journeys(
        start=row_starts(counts.astype(int)),
        link=np.array(all_links, dtype=np.int32),
        exit_s=np.array(all_exits_s),
        depart_s=depart_s,
        depart_offset_m=depart_m,
        arrival_offset_m=arrival_m,
        disturbed=disturbed.astype(bool),
    )
    return Driven(journeys, turn_counts, departures_s)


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
