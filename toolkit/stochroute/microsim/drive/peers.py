"""SUMO's own ways to route a car, each set up to do its best."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from stochroute.errors import InputError
from stochroute.io.files import scratch_folder
from stochroute.io.safe_xml import xml_tree
from stochroute.microsim.drive.world import ScheduledTrip
from stochroute.microsim.process.installation import run_tool
from stochroute.microsim.scenario.background import CAR_TYPE, CAR_TYPE_FILE, Background
from stochroute.traffic.model import Model

_WEIGHT_INTERVAL_S = 300.0
_DEVICE_RANGES = {
    **dict.fromkeys(("period_s", "adaptation_steps"), (1, 3600)),
    **dict.fromkeys(("separate_turns", "probes"), (0, 1)),
    "tls_penalty": (0, 100),
}
_DUAROUTER_OPTIONS = (
    f"--additional-files {CAR_TYPE_FILE} --route-files trips.xml --weight-files times.xml "
    "--weights.expand --output-file routed.xml --alternatives-output NUL --xml-validation never "
    "--no-step-log --no-warnings"
)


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
        for setting, (least, most) in _DEVICE_RANGES.items():
            value = getattr(self, setting)
            if not isinstance(value, int | float) or not least <= value <= most:
                raise InputError(f"{setting} must be from {least} to {most}, not {value!r}.")

    def equip(self, background: Background) -> Background:
        """The background with this device in the test cars, and its options set."""
        scenario = background.scenario
        root = xml_tree(scenario.files[CAR_TYPE_FILE], CAR_TYPE_FILE)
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
        root = Element("routes")
        for number, trip in sorted(enumerate(trips), key=lambda item: item[1].depart_s):
            ends = {"from": trip.origin.link, "to": trip.destination.link}
            SubElement(
                root,
                "trip",
                {end: network.link_ids[link] for end, link in ends.items()},
                id=str(number),
                type=CAR_TYPE,
                depart=str(trip.depart_s),
            )
        with scratch_folder() as folder:
            background.scenario.unpack(folder, {})
            times = _usual_times(model, min(departures), max(departures) + limit_s)
            (folder / "trips.xml").write_bytes(tostring(root, encoding="utf-8"))
            (folder / "times.xml").write_bytes(tostring(times, encoding="utf-8"))
            net_file = background.scenario.options["net-file"]
            run_tool("duarouter", ["--net-file", net_file, *_DUAROUTER_OPTIONS.split()], cwd=folder)
            routed = xml_tree((folder / "routed.xml").read_bytes(), "duarouter's output")
        routes = {
            int(vehicle.attrib["id"]): tuple(
                network.link_index[edge] for edge in route.attrib["edges"].split()
            )
            for vehicle in routed.iter("vehicle")
            for route in vehicle.iter("route")
        }
        return [dataclasses.replace(trip, route=routes[i]) for i, trip in enumerate(trips)]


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
