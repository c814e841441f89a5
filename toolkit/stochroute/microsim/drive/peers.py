"""SUMO's own ways to route a car, each set up to do its best."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from stochroute.errors import InputError
from stochroute.io.files import scratch_folder
from stochroute.microsim.drive.world import Errand
from stochroute.microsim.process.installation import run_tool
from stochroute.microsim.scenario.background import CAR_TYPE, CAR_TYPE_FILE, Background
from stochroute.microsim.scenario.config import parse_xml
from stochroute.traffic.model import Model

_WEIGHT_INTERVAL_S = 300.0


@dataclass(frozen=True, kw_only=True)
class Device:
    """SUMO's rerouting device. The defaults are SUMO's own, but for the period."""

    name: str = "sumo-device"
    period_s: float = 30.0
    separate_turns: float = 0.0  # --weights.separate-turns
    tls_penalty: float = 0.0  # --weights.tls-penalty
    adaptation_steps: int = 180  # the seconds over which edge speeds are averaged
    probes: bool = False  # every vehicle reports its turn times, and not the test cars alone

    def __post_init__(self) -> None:
        ranges = {
            "period_s": (1, 3600), "separate_turns": (0, 1), "tls_penalty": (0, 100),
            "adaptation_steps": (1, 3600), "probes": (0, 1),
        }  # fmt: skip
        for setting, (least, most) in ranges.items():
            value = getattr(self, setting)
            if not isinstance(value, int | float) or not least <= value <= most:
                raise InputError(f"{setting} must be from {least} to {most}, not {value!r}.")

    def equip(self, background: Background) -> Background:
        """The background with this device in the test cars, and its options set."""
        scenario = background.scenario
        root = parse_xml(scenario.files[CAR_TYPE_FILE], CAR_TYPE_FILE)
        for key, value in {
            "has.rerouting.device": "true",
            "device.rerouting.period": self.period_s,
            "device.rerouting.pre-period": self.period_s,
        }.items():
            SubElement(root[0], "param", key=key, value=str(value))
        options: dict[str, object] = {
            "weights.separate-turns": self.separate_turns,
            "weights.tls-penalty": self.tls_penalty,
            "device.rerouting.adaptation-steps": int(self.adaptation_steps),
        }
        if self.probes:
            # SUMO times turns only by vehicles that carry the device. Theirs never reroutes.
            options |= {
                "device.rerouting.probability": 1,
                "device.rerouting.deterministic": True,
                "device.rerouting.period": 0,
                "device.rerouting.pre-period": 0,
            }
        equipped = dataclasses.replace(
            scenario,
            options={**scenario.options, **{key: str(value) for key, value in options.items()}},
            files={**scenario.files, CAR_TYPE_FILE: tostring(root, encoding="utf-8")},
        )
        return dataclasses.replace(background, scenario=equipped)


@dataclass(frozen=True)
class Duarouter:
    """duarouter on the model's usual link times by time of day. The car keeps that route."""

    name: str = "duarouter"

    def route(
        self, background: Background, model: Model, errands: Sequence[Errand], *, limit_s: float
    ) -> list[Errand]:
        """The errands with duarouter's routes."""
        network = model.network
        departures = [errand.depart_s for errand in errands]
        trips = Element("routes")
        for number, errand in sorted(enumerate(errands), key=lambda item: item[1].depart_s):
            ends = {"from": errand.origin.link, "to": errand.destination.link}
            SubElement(
                trips,
                "trip",
                {end: network.link_ids[link] for end, link in ends.items()},
                id=str(number),
                type=CAR_TYPE,
                depart=str(errand.depart_s),
            )
        with scratch_folder() as folder:
            background.scenario.unpack(folder, {})
            _write(folder / "trips.xml", trips)
            _write(
                folder / "times.xml",
                _usual_times(model, min(departures), max(departures) + limit_s),
            )
            arguments = [
                "--net-file", background.scenario.options["net-file"],
                "--additional-files", CAR_TYPE_FILE, "--route-files", "trips.xml",
                "--weight-files", "times.xml", "--weights.expand",
                "--output-file", "routed.xml", "--alternatives-output", "NUL",
                "--xml-validation", "never", "--no-step-log", "--no-warnings",
            ]  # fmt: skip
            run_tool("duarouter", arguments, cwd=folder)
            routed = parse_xml((folder / "routed.xml").read_bytes(), "duarouter's output")
        routes = {
            int(vehicle.attrib["id"]): tuple(
                network.link_index[edge] for edge in route.attrib["edges"].split()
            )
            for vehicle in routed.iter("vehicle")
            for route in vehicle.iter("route")
        }
        return [dataclasses.replace(errand, route=routes[i]) for i, errand in enumerate(errands)]


PEERS: dict[str, Device | Duarouter] = {
    peer.name: peer
    for peer in (
        Device(),
        # The best on the tuning runs of three cities together. Separate turns did harm in each.
        Device(name="sumo-device-tuned", tls_penalty=0.5),
        Duarouter(),
    )
}


def _usual_times(model: Model, first_s: float, last_s: float) -> Element:
    network, usual = model.network, model.usual
    root = Element("meandata")
    for i in range(
        math.floor(first_s / _WEIGHT_INTERVAL_S), math.ceil(last_s / _WEIGHT_INTERVAL_S)
    ):
        begin_s, end_s = i * _WEIGHT_INTERVAL_S, (i + 1) * _WEIGHT_INTERVAL_S
        speeds = [usual.at(usual.speed_mps, t) for t in np.linspace(begin_s, end_s, 11)[1::2]]
        times_s = np.mean(network.length_m / np.array(speeds), axis=0)
        interval = SubElement(root, "interval", begin=str(begin_s), end=str(end_s))
        for edge, time_s in zip(network.link_ids, times_s, strict=True):
            SubElement(interval, "edge", id=edge, traveltime=f"{time_s:.3f}")
    return root


def _write(path: Path, root: Element) -> None:
    path.write_bytes(tostring(root, encoding="utf-8"))
