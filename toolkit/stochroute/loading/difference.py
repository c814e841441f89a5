"""What events change: each future is loaded twice with the same cars, without them and with them.

A loading is a poor forecast of a usual day, but a good one of that difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from stochroute.arrays import Floats, Ints, path_to
from stochroute.compiled import in_threads
from stochroute.demand.trips import Demand, Routes
from stochroute.loading.area import Area
from stochroute.loading.events import Event
from stochroute.loading.load import Itineraries, Loading, Vehicles, load
from stochroute.loading.state_kernels import NONE, Roads
from stochroute.networks.supply import Supply

Result = TypeVar("Result")

# Between days, of the logs: the level of demand, and each turn's headway.
_DEMAND_SD, _CAPACITY_SD = 0.02, 0.02
_SURGE_ROUTES = 200
_KNOCK_ON_S = 10.0  # past this, a delay among cars that no event concerns grows with its root


class DrawnDay(NamedTuple):
    """The capacities and the cars of one future."""

    roads: Roads
    vehicles: Vehicles


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """An area's traffic over a span of time, whose futures can be loaded under any events."""

    area: Area
    supply: Supply
    demand: Demand  # within the area and the span
    span_s: tuple[float, float]
    informed: float  # the share of drivers who hear of an incident before they set out
    seed: int
    knot_s: float = 30.0

    @cached_property
    def roads(self) -> Roads:
        """The area's supply on a mean day."""
        return self.area.roads(self.supply)

    @cached_property
    def itineraries(self) -> Itineraries:
        """The demand's routes."""
        return Itineraries.of(self.area, self.demand.routes)

    def day(self, number: int) -> DrawnDay:
        """Future `number`. Each odd one is as much busier than the mean as the last was quieter."""
        sign, shared = (-1) ** number, np.random.default_rng([self.seed, number // 2, 0])
        level, *capacities = sign * shared.normal(size=1 + len(self.area.turns))
        headway_s = self.roads.headway_s * np.exp(_CAPACITY_SD * np.array(capacities))
        own = np.random.default_rng([self.seed, number, 1])
        route, depart_s = self.demand.draw(own, np.exp(_DEMAND_SD * level))
        vehicles = Vehicles.of(route, depart_s, self.demand.size[route], own, self.informed)
        return DrawnDay(self.roads._replace(headway_s=headway_s), vehicles)

    def run(
        self,
        futures: Sequence[Sequence[Event]],
        summarise: Callable[[Loading, Vehicles, Routes], Result],
    ) -> list[Result]:
        """Load each future under its events, on all cores, and keep a summary of each."""
        routes, surges = self._with_surges(futures[0])
        itineraries = Itineraries.of(self.area, routes) if surges else self.itineraries
        _ = self.roads

        def one(number: int) -> Result:
            roads, vehicles = self.day(number)
            random = np.random.default_rng([self.seed, number, 2])
            for place, event in enumerate(futures[number]):
                if event.kind == "demand":
                    vehicles = self._changed(vehicles, event, routes, surges.get(place), random)
            done = load(
                self.area, roads, itineraries, vehicles, self.span_s, futures[number],
                knot_s=self.knot_s,
            )  # fmt: skip
            return summarise(done, vehicles, routes)

        return in_threads(one, range(len(futures)))

    def _with_surges(self, events: Sequence[Event]) -> tuple[Routes, dict[int, Ints]]:
        """The demand's routes, and after them some for each event that adds trips to a place."""
        parts, surges = [self.demand.routes], dict[int, Ints]()
        for place, event in enumerate(events):
            if event.vehicles and len(event.links):
                first = sum(part.size for part in parts)
                parts.append(self._routes_to(event.links))
                surges[place] = first + np.arange(parts[-1].size)
        return Routes.joined(parts), surges

    def _routes_to(self, links: Ints) -> Routes:
        """From where the other trips start, by the routes that are fastest on empty roads."""
        from scipy.sparse.csgraph import dijkstra

        area, roads, ends = self.area, self.roads, self.area.local[links]
        graph = area.graph(roads.running_s[roads.turn_to] + roads.crossing_s).T
        to_go_s, after, _ = dijkstra(
            graph, indices=ends[ends != NONE], return_predecessors=True, min_only=True
        )
        origin = self.itineraries.origin[self.demand.route]
        starts = np.bincount(origin, self.demand.vehicles, len(area.links))
        weight = np.cumsum((starts + 1e-6) * np.isfinite(to_go_s))
        spaced = (np.arange(_SURGE_ROUTES) + 0.5) / _SURGE_ROUTES * weight[-1]
        paths = (path_to(int(link), after)[::-1] for link in np.searchsorted(weight, spaced))
        return Routes.of([area.links[list(path)] for path in paths])

    def _changed(
        self,
        vehicles: Vehicles,
        event: Event,
        routes: Routes,
        surge: Ints | None,
        random: np.random.Generator,
    ) -> Vehicles:
        """The cars, with more at the end. One that stays at home leaves after the span."""
        assert event.end_s is not None
        start_s, end_s = np.clip([event.start_s, event.end_s], *self.span_s)
        hit = (vehicles.depart_s >= start_s) & (vehicles.depart_s < end_s)
        if len(event.links):
            hit &= np.isin(routes.link[routes.start[1:] - 1], event.links)[vehicles.route]
        copies = np.where(hit, np.floor(event.factor + random.random(len(hit))), 1).astype(int)
        route = np.repeat(vehicles.route, np.maximum(copies - 1, 0))
        depart_s = np.repeat(vehicles.depart_s, np.maximum(copies - 1, 0))
        depart_s = np.clip(depart_s + random.normal(0, 60, len(route)), start_s, end_s)
        pool = vehicles.route[hit] if surge is None else surge
        if event.vehicles and len(pool):
            count = round(event.vehicles * (end_s - start_s) / (event.end_s - event.start_s))
            route = np.append(route, random.choice(pool, count))
            depart_s = np.append(depart_s, random.uniform(start_s, end_s, count))
        more = Vehicles.of(route, depart_s, np.ones(len(route)), random, self.informed)
        kept = vehicles._replace(depart_s=np.where(copies > 0, vehicles.depart_s, np.inf))
        return Vehicles._make(map(np.concatenate, zip(kept, more, strict=True)))


def added_time_s(before_s: Floats, after_s: Floats, sharp: Ints, knot_s: float) -> Floats:
    """From lost times as (futures, rows, knots) to what events add in each future.

    Queues are chaotic, so two loadings also differ by chance, and a forecast already holds that
    much spread. So differences are smoothed over time, except in the `sharp` rows, and both their
    mean and their spread are shrunk by the part that chance explains (a Wiener filter).
    """
    futures, knots = before_s.shape[0], before_s.shape[2]
    added_s, near = after_s - before_s, _smoother(knots, 45 / knot_s)
    smooth_s = added_s @ near
    smooth_s[:, sharp] = added_s[:, sharp]
    wide = _smoother(knots, 300 / knot_s)
    chance = 2 * (before_s @ near).var(axis=0, ddof=1) @ wide
    mean_s = smooth_s.mean(axis=0)
    smooth_s -= mean_s
    spread = (smooth_s**2).sum(axis=0) / (futures - 1)
    noise = np.minimum(chance, spread @ wide) / futures
    smooth_s *= np.sqrt(np.maximum(1 - chance / (spread + 1e-6), 0))
    smooth_s += mean_s * np.maximum(1 - noise / (np.maximum(mean_s**2 @ wide, mean_s**2) + 1e-6), 0)
    return smooth_s


def concerned_cars(
    done: Loading, vehicles: Vehicles, routes: Routes, events: Sequence[Event]
) -> Floats:
    """(2, links): of the cars that leave while events last, those whose route meets one, and all.

    An event with no place concerns every route.
    """
    meets = np.ones(routes.size, bool)
    if all(len(event.links) for event in events):
        meets = routes.totals(np.isin(routes.link, np.concatenate([e.links for e in events]))) > 0
    during = np.zeros(len(vehicles.route), bool)
    for event in events:
        end_s = np.inf if event.end_s is None else event.end_s
        during |= (vehicles.depart_s >= event.start_s) & (vehicles.depart_s < end_s)
    return np.array([done.cars_on_links(own) for own in (during & meets[vehicles.route], during)])


def discounted_s(added_s: Floats, concerned: Floats) -> Floats:
    """Delays as (futures, rows, knots), given the share of each row's cars that events concern.

    The engine knows where diverted cars queue. Which other streets lock up behind them is often a
    wrong guess, and the longer such a delay, the less of it comes true in SUMO.
    """
    delay_s = np.maximum(added_s, 0)
    doubted_s = delay_s - 2 * _KNOCK_ON_S * (np.sqrt(1 + delay_s / _KNOCK_ON_S) - 1)
    return added_s - (1 - concerned[:, None]).astype(np.float32) * doubted_s


def _smoother(knots: int, width: float) -> Floats:
    """The matrix of a Gaussian filter along the knots."""
    apart = np.abs(np.subtract.outer(np.arange(knots), np.arange(knots))) / width
    weights = np.where(apart < 3, np.exp(-(np.minimum(apart, 3) ** 2) / 2), 0)
    return (weights / weights.sum(axis=0)).astype(np.float32)
