"""SUMO's duarouter on the times that the model was fitted to."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from stochroute.io.files import scratch_folder
from stochroute.io.safe_xml import parse_xml, xml_tree
from stochroute.microsim.drive.world import ScheduledTrip
from stochroute.microsim.observe.lanes import edge_of
from stochroute.microsim.process import run_tool
from stochroute.microsim.scenario.background import CAR_TYPE, CAR_TYPE_FILE, Background
from stochroute.networks.network import Network
from stochroute.traffic.model import Model

_WEIGHT_INTERVAL_S = 300.0
# The model's times hold the way across each junction. duarouter would add its own time for that,
# and takes no weight below an edge's least time. On a clock this much slower, both are negligible.
_STRETCH = 1000
_OPTIONS = (
    f"--additional-files {CAR_TYPE_FILE} --route-files cars.xml --weight-files times.xml "
    "--weights.expand --output-file routed.xml --alternatives-output choices.xml "
    "--xml-validation never --no-step-log --no-warnings"
)


def run_duarouter(
    background: Background, cars: Element, times: bytes, options: Sequence[object] = ()
) -> tuple[dict[str, list[str]], Element]:
    """Each car's edges, and the document with all of its routes so far."""
    with scratch_folder() as folder:
        background.scenario.unpack(folder, {})
        (folder / "cars.xml").write_bytes(tostring(cars, encoding="utf-8"))
        (folder / "times.xml").write_bytes(times)
        net_file = background.scenario.options["net-file"]
        run_tool("duarouter", ["--net-file", net_file, *_OPTIONS.split(), *options], cwd=folder)
        routed, choices = (
            xml_tree((folder / name).read_bytes(), "duarouter's output")
            for name in ("routed.xml", "choices.xml")
        )
    choices[:] = choices.findall("vehicle")  # the type is in the additional file
    edges = {
        vehicle.attrib["id"]: route.attrib["edges"].split()
        for vehicle in routed.iter("vehicle")
        for route in vehicle.iter("route")
    }
    return edges, choices


@dataclass(frozen=True)
class Duarouter:
    """duarouter on the model's usual link times by time of day. The car keeps that route."""

    name: str = "duarouter"
    turns: bool = False  # also the fitted delay of each turn

    def route(
        self,
        background: Background,
        model: Model,
        trips: Sequence[ScheduledTrip],
        *,
        limit_s: float,
    ) -> list[ScheduledTrip]:
        """The trips with duarouter's routes."""
        index, found = model.network.link_index, self.search(background, model, trips, limit_s)
        return [
            dataclasses.replace(trip, route=tuple(index[edge] for edge in edges))
            for trip, (edges, _) in zip(trips, found, strict=True)
        ]

    def search(
        self, background: Background, model: Model, trips: Sequence[ScheduledTrip], limit_s: float
    ) -> list[tuple[list[str], float]]:
        """Each trip's edges, and the seconds that duarouter expects for them."""
        network = model.network
        departures = [trip.depart_s for trip in trips]
        cars = Element("routes")
        for number, trip in sorted(enumerate(trips), key=lambda item: item[1].depart_s):
            links: Mapping[str, int] = {"from": trip.origin.link, "to": trip.destination.link}
            ends = {end: network.link_ids[link] for end, link in links.items()}
            depart = f"{_STRETCH * trip.depart_s:.0f}"
            SubElement(cars, "trip", ends, id=str(number), type=CAR_TYPE, depart=depart)
        inside = _junction_edges(background, network) if self.turns else {}
        times = _usual_times(model, inside, min(departures), max(departures) + limit_s)
        edges, choices = run_duarouter(background, cars, tostring(times, encoding="utf-8"))
        costs = route_costs(choices)
        return [(edges[str(i)], costs[str(i)][0] / _STRETCH) for i in range(len(trips))]


def route_costs(choices: Element) -> dict[str, list[float]]:
    """What each of a car's routes costs, in the order in which they were found."""
    return {
        vehicle.attrib["id"]: [float(route.attrib["cost"]) for route in vehicle.iter("route")]
        for vehicle in choices
    }


def _junction_edges(background: Background, network: Network) -> dict[int, list[str]]:
    """The edges by which each turn enters its junction.

    They carry a turn's weight, because duarouter reads `edgeRelation` weights and ignores them.
    """
    edges = defaultdict(list)

    def on_start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "connection" and "via" in attributes:
            first, second = (network.link_index.get(attributes[end]) for end in ("from", "to"))
            if first is not None and second is not None:
                edges[network.turn_between(first, second)].append(edge_of(attributes["via"]))

    with scratch_folder() as folder:
        background.scenario.unpack(folder, {})
        parse_xml(folder / background.scenario.options["net-file"], on_start)
    return {turn: own for turn, own in edges.items() if turn is not None}


def _usual_times(
    model: Model, inside: Mapping[int, Sequence[str]], first_s: float, last_s: float
) -> Element:
    network, usual, turns = model.network, model.usual, np.array([*inside], int)
    own, least_s = network.turn_from[turns], model.least_s
    root = Element("meandata")
    for i in range(
        math.floor(first_s / _WEIGHT_INTERVAL_S), math.ceil(last_s / _WEIGHT_INTERVAL_S)
    ):
        begin_s, end_s = i * _WEIGHT_INTERVAL_S, (i + 1) * _WEIGHT_INTERVAL_S
        speeds = [usual.at(usual.speed_mps, t) for t in np.linspace(begin_s, end_s, 11)[1::2]]
        link_s = np.mean(network.length_m / np.array(speeds), axis=0)
        # A turn can be quicker than its link's mean, so the turns take all of the time lost.
        turn_s = np.maximum(link_s[own] - least_s[own] + model.turns.delay_s[turns], 0)
        link_s[own] = least_s[own]
        times_s = dict(zip(network.link_ids, link_s, strict=True))
        times_s |= {e: s for edges, s in zip(inside.values(), turn_s, strict=True) for e in edges}
        interval = SubElement(
            root, "interval", begin=str(_STRETCH * begin_s), end=str(_STRETCH * end_s)
        )
        for edge, time_s in times_s.items():
            SubElement(interval, "edge", id=edge, traveltime=f"{_STRETCH * time_s:.1f}")
    return root
