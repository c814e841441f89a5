"""SUMO's duarouter on the times that the model was fitted to."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from stochroute.io.files import scratch_folder
from stochroute.io.safe_xml import xml_tree
from stochroute.microsim.drive.world import ScheduledTrip
from stochroute.microsim.process.installation import run_tool
from stochroute.microsim.scenario.background import CAR_TYPE, CAR_TYPE_FILE, Background
from stochroute.traffic.model import Model

_WEIGHT_INTERVAL_S = 300.0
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
    turns: bool = False  # also the fitted delay of each turn, as `edgeRelation` weights

    def route(
        self,
        background: Background,
        model: Model,
        trips: Sequence[ScheduledTrip],
        *,
        limit_s: float,
    ) -> list[ScheduledTrip]:
        """The trips with duarouter's routes."""
        network = model.network
        departures = [trip.depart_s for trip in trips]
        cars = Element("routes")
        for number, trip in sorted(enumerate(trips), key=lambda item: item[1].depart_s):
            links: Mapping[str, int] = {"from": trip.origin.link, "to": trip.destination.link}
            ends = {end: network.link_ids[link] for end, link in links.items()}
            SubElement(cars, "trip", ends, id=str(number), type=CAR_TYPE, depart=str(trip.depart_s))
        times = self._usual_times(model, min(departures), max(departures) + limit_s)
        edges, _ = run_duarouter(background, cars, tostring(times, encoding="utf-8"))
        return [
            dataclasses.replace(trip, route=tuple(network.link_index[e] for e in edges[str(i)]))
            for i, trip in enumerate(trips)
        ]

    def _usual_times(self, model: Model, first_s: float, last_s: float) -> Element:
        network, usual, ids = model.network, model.usual, model.network.link_ids
        root = Element("meandata")
        for i in range(
            math.floor(first_s / _WEIGHT_INTERVAL_S), math.ceil(last_s / _WEIGHT_INTERVAL_S)
        ):
            begin_s, end_s = i * _WEIGHT_INTERVAL_S, (i + 1) * _WEIGHT_INTERVAL_S
            speeds = [usual.at(usual.speed_mps, t) for t in np.linspace(begin_s, end_s, 11)[1::2]]
            link_s = np.mean(network.length_m / np.array(speeds), axis=0)
            interval = SubElement(root, "interval", begin=str(begin_s), end=str(end_s))
            if self.turns:
                # A weight cannot be negative, so a link keeps only what its quickest turn takes.
                own = network.turn_from
                with_turn_s = np.maximum(link_s[own] + model.turns.delay_s, model.least_s[own])
                np.minimum.at(link_s, own, with_turn_s)
                turn_s = with_turn_s - link_s[own]
                for first, second, time_s in zip(own, network.turn_to, turn_s, strict=True):
                    ends = {"from": ids[first], "to": ids[second]}
                    SubElement(interval, "edgeRelation", ends, traveltime=f"{time_s:.3f}")
            for edge, time_s in zip(ids, link_s, strict=True):
                SubElement(interval, "edge", id=edge, traveltime=f"{time_s:.3f}")
        return root
