"""Searching and timing routes on one trajectory: the Python side of the compiled kernels."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import NamedTuple, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.errors import NoRouteError
from stochroute.networks.heap_kernels import Workspace, workspace
from stochroute.networks.network import Position
from stochroute.planning.search import hierarchy, path_kernels
from stochroute.planning.search.block_kernels import follow_in_blocks
from stochroute.planning.search.hierarchy_kernels import Distances, Metric
from stochroute.planning.search.path_kernels import Ends, FixedSpeeds, Guide
from stochroute.planning.search.route_set import RouteSet
from stochroute.planning.search.stages import StageFinder, Stages
from stochroute.planning.search.travel_kernels import (
    AnyTrajectory,
    Junctions,
    Scatter,
    Streets,
    follow_route,
)
from stochroute.recent import Recent
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.drawn_kernels import Drawn

Route: TypeAlias = tuple[int, ...]  # link indices, in driving order
Room = TypeVar("Room")

NO_ROUTE = (
    "No legal route leads from the origin to the destination: one of them is on an island or a "
    "one-way dead end, or the map ends between them. Move a point to a connected road, or load a "
    "larger map."
)

# From the usual day's quickest hour at 0 to its slowest at 1. Each level has its own lower bounds.
_LEVELS = (0.0, 0.3, 0.6, 0.9)
_WORTH_A_METRIC = 32  # searches
NO_TABLE = np.zeros((0, 0), np.float32)
MEAN_DELAYS = Junctions(
    extra_s=NO_TABLE,
    observed_s=0.0,
    single=False,
    scatter=int(Scatter.NONE),
    seed=0,
    tabled=False,
    cost_s=NO_TABLE,
    event_row=np.zeros(0, np.int32),
    event_s=np.zeros((0, 0, 0), np.float32),
    least_event_s=np.zeros(0, np.float32),
    event_start_s=0.0,
    event_knot_s=1.0,
)


class Found(NamedTuple):
    """A route and its arrival time, plus any costs; no links and infinity if there is none."""

    route: Route
    arrival_s: float

    def required(self, message: str = NO_ROUTE) -> "Found":
        """Raise `NoRouteError` if the search found nothing."""
        if not self.route:
            raise NoRouteError(message)
        return self


class Query(NamedTuple):
    """A search from any of some positions to any of some others."""

    origins: Sequence[Position]
    destinations: Sequence[Position]
    depart_s: float
    stages: Stages | None = None  # those of the whole trip, for a search of a part of it


class Leg(NamedTuple):
    """A legal route, the offsets at which it starts and ends, and when a car sets out on it."""

    route: Sequence[int] | Ints
    offsets_m: tuple[float, float]
    depart_s: float


class Potential(NamedTuple):
    """The links that a search may enter, in order, with a lower bound on the time from each."""

    links: Ints
    to_go_s: Floats

    def allows(self, link: int) -> bool:
        """Whether the destination can be reached from a link."""
        place = min(int(np.searchsorted(self.links, link)), len(self.links) - 1)
        return bool(self.links[place] == link and self.to_go_s[place] < np.inf)


def fixed_speeds(speeds_mps: Floats) -> FixedSpeeds:
    """From a speed for each link."""
    speeds_mps = np.require(speeds_mps, np.float32, ["C", "W"])
    return FixedSpeeds(speeds_mps, speeds_mps, 0.0)


class Router:
    """A model's streets, ready to search from any thread. Get one from `router_for`."""

    def __init__(self, model: Model) -> None:
        network, turns = model.network, model.turns
        assert turns.green_s is not None
        self.n_links, self._n_turns = network.n_links, network.n_turns
        graph = network.turn_start, network.turn_from, network.turn_to, *network.incoming
        delays = turns.delay_s, turns.spread_s
        signals = turns.cycle_s, turns.signal_lead_s, turns.mean_wait_s
        greens = turns.green_start, turns.green_s
        self.stages = StageFinder(network)
        links = network.length_m, model.flow.top_speed_mps
        self.streets = Streets(
            *links, *graph, *delays, *signals, *greens, *self.stages.unrestricted
        )
        self.anywhere = np.zeros(self.n_links)  # the potential of a plain Dijkstra search
        self.closed: Bools | None = None
        self.closed_as = ""  # the closures, as a message names them
        self.has_timed_bans = False
        self.metrics = Recent(6)  # of the hierarchy, for tables
        self._network, self._usual = network, model.usual
        total_s = np.array([(network.length_m / row).sum() for row in model.usual.speed_mps])
        congestion = (total_s - total_s.min()) / (np.ptp(total_s) + 1e-9)
        self._levels: list[int] = (np.searchsorted(_LEVELS, congestion, "right") - 1).tolist()
        self._bounds, self._open_streets, self._per_thread = (
            Recent(len(_LEVELS)),
            self.streets,
            threading.local(),
        )

    def scratch(self, name: str, make: Callable[[], Room]) -> Room:
        """An array as long as the network, which this thread keeps and leaves as it found it."""
        if not hasattr(self._per_thread, name):
            setattr(self._per_thread, name, make())
        return getattr(self._per_thread, name)

    def workspace(self, name: str = "forward") -> Workspace:
        """The calling thread's room for a search."""
        return self.scratch(name, lambda: workspace(self.n_links, self._n_turns))

    def distances(self, name: str = "distances") -> Distances:
        """The calling thread's room for a search in the hierarchy."""
        return self.scratch(name, lambda: hierarchy.distances(self.n_links))

    def _barred(self, name: str = "barred") -> Floats:
        return self.scratch(name, lambda: np.full(self.n_links, np.inf))

    def turn_times_s(self, speeds_mps: Floats, streets: Streets | None = None) -> Floats:
        """For each turn, the time from entering its link to entering the next."""
        own = streets or self.streets
        link_s, least_s = (own.length_m / speed for speed in (speeds_mps, own.top_speed))
        return np.maximum(link_s[own.turn_from] + own.delay_s, least_s[own.turn_from])

    def usual_speeds(self, time_s: float, weekday: int) -> FixedSpeeds:
        """All links' usual speeds at one time."""
        (before,), (after,), (weight,) = self._usual.rows_at(np.array([time_s], float), weekday)
        level = min(self._levels[before], self._levels[after if weight else before])
        rows = self._usual.speed_mps
        return FixedSpeeds(rows[before], rows[after], float(weight), level)

    def _usual_bound(self, level: int) -> Metric:
        """The open roads at their quickest in any hour that is this congested, or more."""
        if not hierarchy.has_hierarchy(self._network):
            return hierarchy.NO_METRIC

        def make() -> Metric:
            rows = np.array(self._levels)[:, None] >= level
            speeds_mps = self._usual.speed_mps.max(axis=0, where=rows, initial=0)
            turn_s = self.turn_times_s(speeds_mps, self._open_streets)
            return hierarchy.metric_for(self._network, turn_s)

        return self._bounds.get(level, make)

    def outward_from(self, origins: Sequence[Position]) -> Streets:
        """The streets with their stages counted from `origins`, for a search to many places."""
        stage = self.stages.outward.around(self.open_ends(origins, "origin"))
        return self.streets._replace(stage=stage)

    def fastest(
        self,
        trajectory: AnyTrajectory,
        query: Query,
        junctions: Junctions = MEAN_DELAYS,
        potential: Potential | None = None,
        streets: Streets | None = None,
    ) -> Found:
        """The route that arrives first."""
        stages = query.stages or self.stages.between(query.origins, query.destinations)
        space, ends = self.workspace(), (_starts(query.origins, stages), _ends(query.destinations))
        streets = _staged(streets or self.streets, stages)
        bound = self.anywhere if potential is None else self._barred()
        with _holding(bound, np.inf, *potential or _NOWHERE):
            arrival_s, count = path_kernels.fastest_route(
                streets, junctions, trajectory, bound, *ends, float(query.depart_s), space
            )
        return Found(tuple(space.touched[:count][::-1].tolist()), arrival_s)

    def with_delays(self, delay_s: Floats) -> "Router":
        """The same streets with other mean turn delays, and no top speeds."""
        other, top_speed = copy(self), np.full_like(self.streets.top_speed, 1e6)
        other.streets = self.streets._replace(delay_s=delay_s, top_speed=top_speed)
        return other

    @property
    def no_route(self) -> str:
        """What to say when a search finds nothing."""
        if self.closed is None:
            timed = " The map also closes some roads or turns at this time."
            return NO_ROUTE + timed * self.has_timed_bans
        return (
            f"No legal route leads from the origin to the destination without {self.closed_as}. "
            "Allow more roads, or move a point."
        )

    def open_ends(self, positions: Sequence[Position], role: str) -> tuple[Position, ...]:
        """Those that lie on open links, of which there must be one."""
        if self.closed is None:
            return tuple(positions)
        if ends := tuple(end for end in positions if not self.closed[end.link]):
            return ends
        raise NoRouteError(
            f"No legal route does without {self.closed_as}: the {role} lies there. Allow more "
            "roads, or move the point."
        )

    def fastest_each(self, speeds: Floats, queries: Iterable[Query]) -> list[Found]:
        """The fastest routes at any fixed speeds."""
        queries, bound = list(queries), hierarchy.NO_METRIC
        if len(queries) >= _WORTH_A_METRIC and hierarchy.has_hierarchy(self._network):
            bound = hierarchy.metric_for(self._network, self.turn_times_s(speeds))
        fixed = fixed_speeds(speeds)
        return [self.quickest(fixed, query, bound=bound)[0] for query in queries]

    def quickest(
        self,
        speeds: FixedSpeeds,
        query: Query,
        *,
        slack: tuple[float, float] = (0.0, 0.0),
        added_s: Floats | None = None,
        slowed: tuple[Ints, Floats] | None = None,
        bound: Metric | None = None,
        haste: float = 1.0,
    ) -> tuple[Found, Ints]:
        """The fastest route at fixed speeds, and the links entered on any route within `slack`.

        That is a share of its time, and some seconds more. Each turn takes `added_s` more than
        usual, and the `slowed` links take so many times as long. Without its own `bound`, the
        search is exact unless some links are quicker than on any usual day, or there is `haste`.
        """
        stages = query.stages or self.stages.between(query.origins, query.destinations)
        streets, ends = _staged(self.streets, stages), _ends(query.destinations)
        if added_s is not None:
            streets = streets._replace(delay_s=streets.delay_s + added_s.astype(np.float32))
        spaces = self.workspace(), self.workspace("backward")
        slowing = self.scratch("slowing", lambda: np.ones(self.n_links, np.float32))
        bound, starts = bound or self._usual_bound(speeds.level), _starts(query.origins, stages)
        last_bound, last_ends = getattr(self._per_thread, "guided", (None, None))
        is_stale = bound is not last_bound or ends.link.tobytes() != last_ends
        guide = Guide(bound, self.distances("to go by hierarchy"), is_stale, haste)
        self._per_thread.guided = None, None  # in case the search is interrupted
        with _holding(slowing, 1, *slowed or _NOWHERE):
            trip_s, count, near = path_kernels.quickest_way(
                streets, speeds, slowing, guide, starts, ends, slack, spaces
            )
        self._per_thread.guided = bound, ends.link.tobytes()
        route = tuple(spaces[0].touched[:count][::-1].tolist())
        return Found(route, query.depart_s + trip_s), spaces[1].parent[:near].copy()

    def follow(
        self, trajectory: AnyTrajectory, leg: Leg, junctions: Junctions = MEAN_DELAYS
    ) -> Floats:
        """The times of entering each link after the first, and of arriving."""
        links, times_s = np.asarray(leg.route, np.int32), np.empty(len(leg.route))
        start_m, end_m, depart_s = map(float, (*leg.offsets_m, leg.depart_s))
        follow_route(self.streets, junctions, trajectory, links, start_m, end_m, depart_s, times_s)
        return times_s

    def arrivals(
        self, trajectory: AnyTrajectory, leg: Leg, junctions: Junctions, *, apart: bool
    ) -> Floats:
        """The arrival time in each of the trajectory's samples if `apart`, or in their blend."""
        if not apart:
            return self.follow(trajectory, leg, junctions)[-1:]
        if isinstance(trajectory, Drawn):
            return self.follow_each(trajectory, leg, junctions, every_link=False)[0]
        alone = RouteSet.of([leg.route], *leg.offsets_m, leg.depart_s)
        return alone.arrivals(self.streets, junctions, trajectory)[0]

    def follow_each(
        self,
        futures: AnyTrajectory,
        leg: Leg,
        junctions: Junctions,
        *,
        every_link: bool = True,
        later_s: Floats | float = 0.0,
    ) -> Floats:
        """As `follow`, with a column for each sample, whose car may set out some time later."""
        links, offsets_m = np.asarray(leg.route, np.int32), tuple(map(float, leg.offsets_m))
        times_s = np.empty((len(links) if every_link else 1, futures.samples))
        departs_s = np.full(futures.samples, float(leg.depart_s)) + later_s
        follow_in_blocks(self.streets, junctions, futures, links, offsets_m, departs_s, times_s)  # type: ignore[arg-type]
        return times_s

    def times_to_go(
        self,
        speeds: Floats,
        destinations: Sequence[Position],
        *,
        junctions: Junctions = MEAN_DELAYS,
        links: Ints | None = None,
        stages: Stages | None = None,
    ) -> Potential:
        """The least time from the start of some `links`, on those alone; by default of all.

        Without `stages`, routes may cut through roads that are for access only.
        """
        streets, ends = (
            _staged(self.streets, stages or self.stages.unrestricted),
            _ends(destinations),
        )
        links = np.arange(self.n_links) if links is None else links
        barred, to_go_s = self._barred(), self._barred("to go")
        with (
            _holding(barred, np.inf, links, 0),
            _holding(to_go_s, np.inf, np.r_[links, ends.link], np.inf),
        ):
            path_kernels.times_to_go(
                streets, junctions, speeds, ends, barred, self.workspace(), to_go_s
            )
            return Potential(links, to_go_s[links])


@contextmanager
def _holding(scratch: Floats, blank: float, links: Ints, values: Floats | float) -> Iterator[None]:
    scratch[links] = values
    try:
        yield
    finally:
        scratch[links] = blank


_NOWHERE = np.zeros(0, int), np.zeros(0)
_ROUTERS: WeakKeyDictionary[Model, Router] = WeakKeyDictionary()


def router_for(model: Model) -> Router:
    """The router of a model, built once."""
    if model not in _ROUTERS:
        _ROUTERS[model] = Router(model)
    return _ROUTERS[model]


def _staged(streets: Streets, stages: Stages) -> Streets:
    if stages.of_link is streets.stage:
        return streets
    return streets._replace(stage=stages.of_link, top_stage=stages.top)


def _starts(origins: Sequence[Position], stages: Stages) -> Ends:
    return _ends([start for start in origins if stages.of_link[start.link] <= stages.top])


def _ends(positions: Sequence[Position]) -> Ends:
    links, offsets = zip(*positions, strict=True)
    return Ends(np.array(links, np.int32), np.array(offsets, np.float64))
