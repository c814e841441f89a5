"""One run of a scenario as it is, which shows the vehicles that SUMO makes of its demand."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stochroute.io.files import scratch_folder
from stochroute.io.safe_xml import parse_xml
from stochroute.io.store import Store
from stochroute.microsim.process.session import QUIET, simulation
from stochroute.microsim.scenario.config import Scenario

_STRIDE_S = 10.0
_DRAIN_S = 4 * 3600.0  # the longest wait for a jam to clear, in a scenario with no end
_OWN_ROUTING = ("device.rerouting", "person:")
_OUTPUT = {
    "vehroute-output": "driven.xml",
    "vehroute-output.intended-depart": True,
    "vehroute-output.write-unfinished": True,
}


class Vehicle(NamedTuple):
    """A vehicle that entered the network."""

    attributes: dict[str, str]  # as SUMO wrote them: id, type, the intended depart, and so on
    entered_s: float  # to within a few seconds
    given_edges: str  # its route before any routing
    edges: str  # the route that it chose itself, before any rerouter or dispatcher changed it


def reference_run(scenario: Scenario, last_departure_s: float) -> list[Vehicle]:
    """The vehicles of the scenario under its own seed and scale. They are kept in the cache."""
    store = Store("routes")
    if stored := store.get(scenario.digest):
        return [Vehicle(*fields) for fields in stored["vehicles"]]
    end_s = last_departure_s + _DRAIN_S if scenario.end_s is None else scenario.end_s
    entered_s: dict[str, float] = {}
    # Any choice of vehicles to report, even of all, leaves out those of a saved state.
    options = {k: v for k, v in scenario.options.items() if not k.startswith("device.vehroute.")}
    with scratch_folder() as folder:
        with simulation(
            replace(scenario, options=options).unpack(folder, {**QUIET, **_OUTPUT})
        ) as sumo:
            clock = sumo.simulation
            while (now_s := clock.getTime()) < end_s:
                sumo.simulationStep(min(now_s + _STRIDE_S, end_s))
                entered_s |= dict.fromkeys(clock.getDepartedIDList(), now_s)
                if now_s > last_departure_s and not clock.getMinExpectedNumber():
                    break
        vehicles = _read_vehicles(folder / "driven.xml", entered_s, scenario.begin_s)
    store.put(scenario.digest, {"vehicles": vehicles})
    return vehicles


def _read_vehicles(path: Path, entered_s: dict[str, float], begin_s: float) -> list[Vehicle]:
    found: list[tuple[dict[str, str], list[dict[str, str]]]] = []

    def on_start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "vehicle":
            found.append((attributes, []))
        elif tag == "route":
            found[-1][1].append(attributes)

    parse_xml(path, on_start)
    vehicles = []
    for attributes, routes in found:
        # Each route but the last has the reason for which it was replaced.
        chosen = (r for r in routes if not r.get("reason", "").startswith(_OWN_ROUTING))
        if route := next(chosen, None):
            time_s = entered_s.get(attributes["id"], begin_s)
            vehicles.append(Vehicle(attributes, time_s, routes[0]["edges"], route["edges"]))
    return vehicles
