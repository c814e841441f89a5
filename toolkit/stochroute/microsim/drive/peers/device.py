"""SUMO's rerouting device, in test cars or in a share of a scenario's own."""

import dataclasses
from dataclasses import dataclass
from xml.etree.ElementTree import SubElement, tostring

from stochroute.errors import InputError
from stochroute.io.safe_xml import xml_tree
from stochroute.microsim.process import Sumo
from stochroute.microsim.scenario.background import CAR_TYPE_FILE, Background

_HAS_DEVICE = "has.rerouting.device"
_DEVICE_RANGES = {
    **dict.fromkeys(("period_s", "adaptation_steps"), (1, 3600)),
    **dict.fromkeys(("separate_turns", "probes"), (0, 1)),
    "tls_penalty": (0, 100),
}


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

    @property
    def settings(self) -> dict[str, float]:
        """What `validate` takes as `device`."""
        return {key: value for key, value in dataclasses.asdict(self).items() if key != "name"}

    def equip(self, background: Background) -> Background:
        """The background with this device in the test cars, and its options set."""
        scenario = background.scenario
        root = xml_tree(scenario.files[CAR_TYPE_FILE], CAR_TYPE_FILE)
        for key, value in {
            _HAS_DEVICE: "true",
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


class Fitter:
    """Gives the device to cars as they are loaded, so that it also routes them as they leave."""

    def __init__(self, sumo: Sumo, device: Device) -> None:
        self._sumo, self._period_s = sumo, device.period_s
        self._waiting: set[str] = set()

    def attach(self, vehicle: str) -> None:
        """Fit one car."""
        self._sumo.vehicle.setParameter(vehicle, _HAS_DEVICE, "true")
        self._waiting.add(vehicle)

    def step(self) -> None:
        """SUMO crashes if a period is set before the car has departed."""
        for name in sorted(self._waiting.intersection(self._sumo.vehicle.getIDList())):
            self._sumo.vehicle.setParameter(name, "device.rerouting.period", str(self._period_s))
            self._waiting.remove(name)
