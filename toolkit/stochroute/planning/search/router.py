"""Searching and timing routes on one trajectory: the Python side of the compiled kernels."""

import threading
from collections.abc import Iterable, Sequence
from copy import copy
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_owners
from stochroute.errors import NoRouteError
from stochroute.loading.events import Event
from stochroute.networks.heap_kernels import Workspace, workspace
from stochroute.networks.network import Network, Position
from stochroute.networks.timed_rules import BANNED, RuleKind, TimedRules
from stochroute.planning.search import path_kernels
from stochroute.planning.search.path_kernels import Ends
from stochroute.planning.search.route_set import RouteSet
from stochroute.planning.search.stages import StageFinder, Stages
from stochroute.planning.search.travel_kernels import Junctions, Scatter, Streets, follow_route
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import Trajectory, frozen

Route: TypeAlias = tuple[int, ...]  # link indices, in driving order

NO_ROUTE = (
    "No legal route leads from the origin to the destination: one of them is on an island or a "
    "one-way dead end, or the map ends between them. Move a point to a connected road, or load a "
    "larger map."
)

_LARGE_LINKS = 2000
NO_TABLE = np.zeros((0, 0), np.float32)
MEAN_DELAYS = Junctions(
    extra_s=NO_TABLE,
    observed_s=0.0,
    single=False,
    scatter=int(Scatter.NONE),
    seed=0,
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
        self._per_thread = threading.local()

    def _workspace(self, name: str = "forward") -> Workspace:
        if not hasattr(self._per_thread, name):
            setattr(self._per_thread, name, workspace(self.n_links, self._n_turns))
        return getattr(self._per_thread, name)

    def fastest(
        self,
        trajectory: Trajectory,
        query: Query,
        junctions: Junctions = MEAN_DELAYS,
        potential: Floats | None = None,
        streets: Streets | None = None,
    ) -> Found:
        """The route that arrives first."""
        stages = query.stages or self.stages.between(query.origins, query.destinations)
        space, ends = self._workspace(), (_starts(query.origins, stages), _ends(query.destinations))
        bound = self.anywhere if potential is None else potential
        arrival_s, count = path_kernels.fastest_route(
            _staged(streets or self.streets, stages),
            junctions,
            trajectory,
            bound,
            *ends,
            float(query.depart_s),
            space,
        )
        return Found(tuple(space.touched[:count][::-1].tolist()), arrival_s)

    def with_delays(self, delay_s: Floats) -> "Router":
        """The same streets with other mean turn delays, and no top speeds."""
        other, top_speed = copy(self), np.full_like(self.streets.top_speed, 1e6)
        other.streets = self.streets._replace(delay_s=delay_s, top_speed=top_speed)
        return other

    def without(self, network: Network, closures: Sequence[Event]) -> "Router":
        """The same streets, with no turn onto a closed link or off one."""
        other = copy(self)
        other.closed = closed = np.zeros(self.n_links, bool)
        for closure in closures:
            closed[closure.links] = True
        other.closed_as = " and ".join(dict.fromkeys(closure.name for closure in closures))
        delay_s = self.streets.delay_s.copy()
        delay_s[closed[network.turn_from] | closed[network.turn_to]] = np.inf
        other.streets = self.streets._replace(delay_s=delay_s)
        other.stages = StageFinder(network, closed=closed)
        return other

    def under(self, model: Model, rules: TimedRules, values: Floats) -> "Router":
        """The same streets, with each of the map's timed rules at its value in `values`."""
        network, other = model.network, copy(self)
        delay_s, top_speed = self.streets.delay_s.copy(), self.streets.top_speed.copy()
        rule = row_owners(rules.link_start)
        limited = (rules.kind[rule] == RuleKind.SPEED) & np.isfinite(values[rule])
        link, limit_mps = rules.link[limited], np.maximum(values[rule[limited]], 0.1)
        factor = np.ones(network.n_links)
        factor[link] = limit_mps / network.free_speed_mps[link]
        top_speed *= factor.astype(top_speed.dtype)
        if not model.calibrated:  # measured speeds hold the limit's effect already
            turns = row_entries(network.turn_start, np.unique(link))
            before = network.turn_from[turns]
            free_s = network.length_m[before] / network.free_speed_mps[before]
            delay_s[turns] += free_s * (1 / factor[before] - 1)
        banned = rules.turn[values[row_owners(rules.turn_start)] == BANNED]
        delay_s[banned] = np.inf
        other.streets = self.streets._replace(delay_s=delay_s, top_speed=top_speed)
        other.has_timed_bans = len(banned) > 0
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
        """The fastest routes at fixed speeds.

        On a large network a search from both ends, which is much quicker, finds the links first.
        """
        trajectory, found = frozen(speeds), []
        if self.n_links < _LARGE_LINKS:
            return [self.fastest(trajectory, query) for query in queries]
        barred = np.full(self.n_links, np.inf)
        for query in queries:
            stages = self.stages.between(query.origins, query.destinations)
            ends = query.origins, query.destinations
            links = self.links_between(trajectory.elsewhere, *ends, margin_s=0.01, stages=stages)[1]
            barred[links] = 0
            found.append(self.fastest(trajectory, query._replace(stages=stages), potential=barred))
            barred[links] = np.inf
        return found

    def follow(
        self, trajectory: Trajectory, leg: Leg, junctions: Junctions = MEAN_DELAYS
    ) -> Floats:
        """The times of entering each link after the first, and of arriving."""
        links, times_s = np.asarray(leg.route, np.int32), np.empty(len(leg.route))
        start_m, end_m, depart_s = map(float, (*leg.offsets_m, leg.depart_s))
        follow_route(self.streets, junctions, trajectory, links, start_m, end_m, depart_s, times_s)
        return times_s

    def arrivals(
        self, trajectory: Trajectory, leg: Leg, junctions: Junctions, *, apart: bool
    ) -> Floats:
        """The arrival time in each of the trajectory's samples if `apart`, or in their blend."""
        if not apart:
            return self.follow(trajectory, leg, junctions)[-1:]
        alone = RouteSet.of([leg.route], *leg.offsets_m, leg.depart_s)
        return alone.arrivals(self.streets, junctions, trajectory)[0]

    def links_between(
        self,
        speeds: Floats,
        origins: Sequence[Position],
        destinations: Sequence[Position],
        *,
        stretch: float = 1.0,
        margin_s: float = 0.0,
        stages: Stages | None = None,
        added_s: Floats | None = None,
    ) -> tuple[float, Ints]:
        """The trip's time at fixed speeds, and the links entered on any route not much longer.

        Each turn takes `added_s` more than usual.
        """
        forward, backward = self._workspace(), self._workspace("backward")
        stages = stages or self.stages.between(origins, destinations)
        streets, ends = (
            _staged(self.streets, stages),
            (_starts(origins, stages), _ends(destinations)),
        )
        if added_s is not None:
            streets = streets._replace(delay_s=streets.delay_s + added_s.astype(np.float32))
        trip_s, count = path_kernels.links_between(
            streets, speeds, *ends, float(stretch), float(margin_s), forward, backward
        )
        return trip_s, forward.parent[:count].copy()

    def times_to_go(
        self,
        speeds: Floats,
        destinations: Sequence[Position],
        *,
        junctions: Junctions = MEAN_DELAYS,
        barred: Floats | None = None,
        stages: Stages | None = None,
    ) -> Floats:
        """The least time from each link's start, avoiding those whose `barred` is infinite.

        Without `stages`, routes may cut through roads that are for access only.
        """
        streets = _staged(self.streets, stages or self.stages.unrestricted)
        to_go_s, ends = np.full(self.n_links, np.inf), _ends(destinations)
        barred = self.anywhere if barred is None else barred
        path_kernels.times_to_go(
            streets, junctions, speeds, ends, barred, self._workspace(), to_go_s
        )
        return to_go_s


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
