"""The peers of a fleet that decide in advance: no guidance, and a dynamic user equilibrium."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from stochroute.io.files import scratch_folder
from stochroute.microsim.drive.peers.duarouter import route_costs, run_duarouter
from stochroute.microsim.drive.shares import Census, OwnCar, guide_share
from stochroute.microsim.process import Sumo, is_refusal
from stochroute.microsim.runs import Run, start_run
from stochroute.microsim.scenario.background import CAR_TYPE, Background
from stochroute.networks.network import Network

# The defaults of duaIterate.py.
_INTERVAL_S = 900
_GAWRON = ("--gawron.beta", 0.9, "--gawron.a", 0.5, "--max-alternatives", 5, "--ignore-errors")
_CONVERGED = 0.01  # a relative gap; those within this of the least count as equal
_PATIENCE = 10  # iterations in which the least gap does not fall by a tenth
_TIMES_FILE = "edge-times.xml"


@dataclass(frozen=True)
class Unguided:
    """Every car keeps the scenario's route."""

    name: str = "none"


class Assigned(NamedTuple):
    """A car's route in an assignment."""

    due_s: float
    edges: Sequence[str]


class Iteration(NamedTuple):
    """One assignment, and how it fared in SUMO."""

    number: int
    routes: dict[str, Assigned]
    mean_s: float  # of all vehicles
    gap: float  # what the guided cars would save on their shortest routes, over those routes' cost


@dataclass(frozen=True)
class Equilibrium:
    """The iteration of SUMO's duaIterate.py, for the guided cars alone.

    SUMO measures edge times, and duarouter then shifts cars between routes by Gawron's method.
    """

    name: str = "dua-iterate"
    iterations: int = 50

    def assign(
        self, background: Background, network: Network, run: Run, share: float, seed: int
    ) -> Iteration:
        """Iterate until the relative gap is small or has stopped falling.

        Of the iterations nearest to an equilibrium, this gives the one with the least mean time.
        """
        done: list[Iteration] = []
        for iteration in self.iterate(background, network, run, share, seed):
            done.append(iteration)
            least = min(own.gap for own in done)
            earlier = min((own.gap for own in done[:-_PATIENCE]), default=np.inf)
            if least <= _CONVERGED or least > 0.9 * earlier:
                break
        nearest = (own for own in done if own.gap <= least + _CONVERGED)
        return min(nearest, key=lambda own: own.mean_s)

    def iterate(
        self, background: Background, network: Network, run: Run, share: float, seed: int
    ) -> Iterator[Iteration]:
        """From the scenario's own routes on.

        `seed` draws the guided cars. `run` must not be one in which the routes are judged.
        """
        measure = Element("edgeData", id="stochroute", period=str(_INTERVAL_S), file=_TIMES_FILE)
        measure.attrib |= {"excludeEmpty": "true", "minSamples": "1"}
        scenario = background.scenario.with_additional("times.add.xml", [measure])
        background = dataclasses.replace(background, scenario=scenario)
        routes: dict[str, Assigned] = {}
        choices = None
        for number in range(self.iterations + 1):
            with scratch_folder() as folder:
                with start_run(background, network, run, folder, options={}) as on:
                    guide = Assignment(on.sumo, routes)
                    census = Census(on.sumo, network, share, seed)
                    cars = guide_share(on, census, guide, end_s=background.end_s, limit_s=0)
                times = (folder / _TIMES_FILE).read_bytes()
            guided = {name: car for name, car in cars.items() if car.guided}
            if not guided:
                yield Iteration(number, {}, 0.0, 0.0)
                return
            routes = {n: Assigned(c.due_s or 0, guide.given[n]) for n, c in guided.items()}
            mean_s = float(np.mean([_time_s(car, background.end_s) for car in cars.values()]))
            # Cars with no history give the plain cost of their own route, and of the shortest.
            edges, fresh = run_duarouter(background, _vehicles(routes), times, _GAWRON)
            costs = route_costs(fresh).values()
            gap = sum(own[0] for own in costs) / max(sum(map(min, costs)), 1e-9) - 1
            yield Iteration(number, routes, mean_s, max(gap, 0))
            if choices is None:
                choices = fresh
            else:
                edges, choices = run_duarouter(background, choices, times, _GAWRON)
            routes = {n: old._replace(edges=edges.get(n, old.edges)) for n, old in routes.items()}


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
