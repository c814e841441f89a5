"""The peers of a fleet that decide in advance: no guidance, and a dynamic user equilibrium."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from stochroute.io.files import scratch_folder
from stochroute.microsim.drive.peers.duarouter import run_duarouter
from stochroute.microsim.drive.shares import Census, OwnCar, guide_share
from stochroute.microsim.process.session import Sumo, is_refusal
from stochroute.microsim.runs import Run, start_run
from stochroute.microsim.scenario.background import CAR_TYPE, Background
from stochroute.networks.network import Network

_INTERVAL_S = 900  # duaIterate's default
_TIMES_FILE = "edge-times.xml"


@dataclass(frozen=True)
class Unguided:
    """Every car keeps the scenario's route."""

    name: str = "none"


class Assigned(NamedTuple):
    """A car's route in an assignment."""

    due_s: float
    edges: Sequence[str]


@dataclass(frozen=True)
class Equilibrium:
    """The iteration of SUMO's duaIterate, for the guided cars alone.

    SUMO measures edge times, and duarouter then shifts cars between routes by Gawron's method.
    """

    name: str = "dua-iterate"
    iterations: int = 10

    def assign(
        self, background: Background, network: Network, run: Run, share: float, seed: int
    ) -> dict[str, Assigned]:
        """The routes of the iteration with the least mean time, from the scenario's own on.

        `seed` draws the guided cars. `run` must not be one in which the routes are judged.
        """
        measure = Element("edgeData", id="stochroute", period=str(_INTERVAL_S), file=_TIMES_FILE)
        scenario = background.scenario.with_additional("times.add.xml", [measure])
        background = dataclasses.replace(background, scenario=scenario)
        routes: dict[str, Assigned] = {}
        choices, best = None, (np.inf, routes)
        for iteration in range(self.iterations + 1):
            with scratch_folder() as folder:
                with start_run(background, network, run, folder, options={}) as on:
                    guide, census = (
                        Assignment(on.sumo, routes),
                        Census(on.sumo, network, share, seed),
                    )
                    cars = guide_share(on, census, guide, end_s=background.end_s, limit_s=0)
                times = (folder / _TIMES_FILE).read_bytes()
            guided = {name: car for name, car in cars.items() if car.guided}
            if not guided:
                break
            routes = {n: Assigned(c.due_s or 0, guide.given[n]) for n, c in guided.items()}
            mean_s = np.mean([_time_s(car, background.end_s) for car in cars.values()])
            best = min(best, (float(mean_s), routes), key=lambda pair: pair[0])
            if iteration < self.iterations:
                cars_xml = _vehicles(routes) if choices is None else choices
                options = ["--seed", iteration, "--ignore-errors"]
                edges, choices = run_duarouter(background, cars_xml, times, options)
                routes = {
                    n: old._replace(edges=edges.get(n, old.edges)) for n, old in routes.items()
                }
        return best[1]


def _time_s(car: OwnCar, end_s: float) -> float:
    return (end_s if car.arrived_s is None else car.arrived_s) - (car.due_s or 0)


def _vehicles(routes: Mapping[str, Assigned]) -> Element:
    root = Element("routes")
    for name, (due_s, edges) in sorted(routes.items(), key=lambda item: item[1].due_s):
        vehicle = SubElement(root, "vehicle", id=name, type=CAR_TYPE, depart=f"{due_s:.2f}")
        SubElement(vehicle, "route", edges=" ".join(edges))
    return root


class Assignment:
    """Gives each car its assigned route as it is loaded.

    A car that the assignment never met, at another demand, takes the route of the one with the
    same ends that is nearest in time, or keeps its own.
    """

    def __init__(self, sumo: Sumo, routes: Mapping[str, Assigned]) -> None:
        self._sumo, self._routes = sumo, routes
        self._by_ends: dict[tuple[str, str], list[Assigned]] = defaultdict(list)
        for route in routes.values():
            self._by_ends[route.edges[0], route.edges[-1]].append(route)
        self.given: dict[str, Sequence[str]] = {}

    def attach(self, vehicle: str) -> None:
        """Set the car's route."""
        self.given[vehicle] = own = self._sumo.vehicle.getRoute(vehicle)
        alike, route = self._by_ends[own[0], own[-1]], self._routes.get(vehicle)
        if route is None or (route.edges[0], route.edges[-1]) != (own[0], own[-1]):
            now_s = self._sumo.simulation.getTime()
            route = min(alike, key=lambda other: abs(other.due_s - now_s), default=None)
        if route and tuple(route.edges) != tuple(own):
            try:
                self._sumo.vehicle.setRoute(vehicle, route.edges)
                self.given[vehicle] = route.edges
            except Exception as error:
                if not is_refusal(error):
                    raise

    def step(self) -> None:
        """The routes stand."""
