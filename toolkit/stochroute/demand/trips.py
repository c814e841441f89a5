"""Trips by time of day with their routes, and the cars that one day draws from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_owners, row_starts
from stochroute.checks import check_array, check_rows, require
from stochroute.clock import DAY_S
from stochroute.limits import MAX_TRIPS
from stochroute.networks.network import Network
from stochroute.networks.turns import turns_between

DemandSource: TypeAlias = Literal["sumo", "counts", "traces", "assumed"]


class Routes(NamedTuple):
    """Route `i` is the links `link[start[i] : start[i + 1]]`, of which it has at least one."""

    start: Ints
    link: Ints

    @classmethod
    def of(cls, routes: Sequence[Sequence[int] | Ints]) -> "Routes":
        """From sequences of links."""
        links = np.concatenate([np.zeros(0, int), *routes]).astype(np.int32)
        return cls(row_starts(np.array([*map(len, routes)], int)), links)

    @classmethod
    def joined(cls, parts: Iterable["Routes"]) -> "Routes":
        """Several sets as one, in order."""
        starts, links = zip(*parts, strict=True)
        return cls(row_starts(np.concatenate([*map(np.diff, starts)])), np.concatenate(links))

    @property
    def size(self) -> int:
        """The number of routes."""
        return len(self.start) - 1

    def take(self, chosen: Ints) -> "Routes":
        """Some of these routes."""
        counts = np.diff(self.start)[chosen]
        return Routes(row_starts(counts), self.link[row_entries(self.start, chosen)])

    def turns(self, network: Network) -> Ints:
        """The turn after each entry of `link`; -1 at a route's end, or where cars may not turn."""
        turns = np.append(turns_between(network, self.link[:-1], self.link[1:]), -1)
        turns[self.start[1:] - 1] = -1
        return turns[: len(self.link)]

    def totals(self, per_entry: Floats | Bools) -> Floats:
        """The sum over each route."""
        return np.bincount(row_owners(self.start), per_entry, self.size).astype(float)

    def distinct(self, kind: Ints | None = None) -> tuple[Ints, Ints]:
        """The first of each set of equal routes of one `kind`, and each route's set."""
        place = np.arange(len(self.link)) - self.start[row_owners(self.start)]
        mixed = (self.link.astype(np.uint64) << np.uint64(24)) + place.astype(np.uint64)
        for _ in range(2):
            mixed = (mixed + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
        digest = np.add.reduceat(mixed, self.start[:-1]) if self.size else mixed
        digest = digest if kind is None else digest + kind.astype(np.uint64)
        return np.unique(digest, return_index=True, return_inverse=True)[1:]


class Departures(NamedTuple):
    """Cars, each with the number of its route."""

    route: Ints
    depart_s: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Demand:
    """Routes, and flows on them. A flow is some vehicles that leave within one slot of time.

    Traces show routes but only a sample of the cars, so their flows are only relative.
    """

    source: DemandSource
    route_start: Ints
    link: Ints
    size: Floats  # (routes,); the length of its vehicles, in cars
    slot_s: float
    route: Ints  # (flows,), in order of route and time, as are the next two
    from_s: Floats  # after midnight
    vehicles: Floats
    # The type of day of Monday to Sunday, if there are several. Type `k` is `k` days later.
    weekday_type: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        routes, flows = len(self.route_start) - 1, (len(self.route),)
        check_rows(self, "route_start", routes, len(self.link), least=1)
        check_array(self, "link", (len(self.link),), 0, dtype=np.int32)
        check_array(self, "size", (routes,), 0.01, 100)
        check_array(self, "route", flows, 0, routes - 1, np.int32)
        check_array(self, "from_s", flows, -1e7, 1e7, np.float64)
        check_array(self, "vehicles", flows, 0)
        require(len(self.weekday_type) in (0, 7), "each weekday must have a type of day")
        require(self.slot_s > 0, "the demand's slots must have a length")
        require(self.vehicles.sum() <= 100 * MAX_TRIPS, "the demand must fit a city")

    @classmethod
    def of_cars(
        cls,
        source: DemandSource,
        routes: Routes,
        depart_s: Floats,
        *,
        slot_s: float,
        size: Floats | float = 1.0,
        weight: float = 1.0,
    ) -> "Demand":
        """From cars that each have a route, and stand for `weight` vehicles."""
        halves = np.maximum(np.round(2 * np.broadcast_to(size, len(depart_s))), 1).astype(int)
        first, route = routes.distinct(halves)
        flows, cars = np.unique([route, depart_s // slot_s], axis=1, return_counts=True)
        start, link = routes.take(first)
        return cls(
            source=source,
            route_start=start,
            link=link,
            size=halves[first] / 2,
            slot_s=slot_s,
            route=flows[0],
            from_s=flows[1] * slot_s,
            vehicles=cars * weight,
        )

    @property
    def routes(self) -> Routes:
        """The routes that `route` numbers."""
        return Routes(self.route_start, self.link)

    @property
    def span_s(self) -> tuple[float, float]:
        """From when to when cars leave."""
        if not len(self.from_s):
            return 0.0, 0.0
        return float(self.from_s.min()), float(self.from_s.max() + self.slot_s)

    def between(self, weekday: int, start_s: float, end_s: float) -> "Demand":
        """The flows that overlap two times, on the clock of one weekday."""
        flow, from_s = np.arange(len(self.route)), self.from_s
        if self.weekday_type:
            days = np.arange(start_s // DAY_S, end_s // DAY_S + 1)
            types = np.array(self.weekday_type)[(weekday + days.astype(int)) % 7]
            flow, day = np.nonzero(self.from_s[:, None] // DAY_S == types)
            from_s = self.from_s[flow] % DAY_S + days[day] * DAY_S
        due = np.flatnonzero((from_s + self.slot_s > start_s) & (from_s < end_s))
        due = due[np.lexsort((from_s[due], self.route[flow[due]]))]
        flows = {"route": self.route[flow[due]], "vehicles": self.vehicles[flow[due]]}
        return replace(self, **flows, from_s=from_s[due], weekday_type=())  # type: ignore[arg-type]

    def check_fits(self, network: Network) -> None:
        """Refuse the demand of another network."""
        require(self.link.max(initial=-1) < network.n_links, "routes must keep to the network")
        ends = (self.routes.turns(network) < 0).sum()
        require(ends == self.routes.size, "routes must take permitted turns")

    def draw(self, random: np.random.Generator, factor: Floats | float = 1.0) -> Departures:
        """One day's cars, with each flow scaled by `factor`.

        Sampling is systematic along each route, from a random start: a busy route's cars are evenly
        spaced, and those of many quiet routes together come at random.
        """
        vehicles = self.vehicles.astype(float) * factor
        after = np.cumsum(vehicles) + random.random(len(self.size))[self.route]
        before = after - vehicles
        counts = (np.floor(after) - np.floor(before)).astype(int)
        start = row_starts(counts)
        flow = row_owners(start)
        mark = np.floor(before[flow]) + 1 + np.arange(len(flow)) - start[flow]
        depart_s = self.from_s[flow] + self.slot_s * (mark - before[flow]) / vehicles[flow]
        return Departures(self.route[flow], depart_s)


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts:
    """The mean flow at each counted site, by type of day and slot of time."""

    names: tuple[str, ...]
    place: Ints  # a link, or the number of links plus a turn
    slot_s: float
    weekday_type: tuple[int, ...]
    flow_vph: Floats  # (types, slots of a day, sites); NaN where nothing was counted

    def __post_init__(self) -> None:
        sites, (types, slots, columns) = len(self.names), self.flow_vph.shape
        check_array(self, "place", (sites,), 0, dtype=np.int32)
        require(columns == sites and slots * self.slot_s == DAY_S, "counts must cover a day")
        week = set(self.weekday_type)
        require(len(self.weekday_type) == 7 and week <= {*range(types)}, "each day needs a type")

    def check_fits(self, network: Network) -> None:
        """Refuse the counts of another network."""
        places = network.n_links + network.n_turns
        require(self.place.max(initial=0) < places, "counts must lie on the network")

    def between(self, weekday: int, start_s: float, end_s: float) -> Floats:
        """Each site's mean flow between two times; NaN if a part of that was not counted."""
        day, time_s = np.divmod(np.arange(start_s + 30, end_s, 60), DAY_S)
        types = np.array(self.weekday_type)[(weekday + day.astype(int)) % 7]
        return self.flow_vph[types, (time_s // self.slot_s).astype(int)].mean(axis=0)
