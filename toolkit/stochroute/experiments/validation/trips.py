"""The trips of a validation in SUMO, and the deadlines of any trip. Neither sees a result."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, Ints, path_to
from stochroute.clock import DAY_S, Moment, TimeLike, format_time, parse_moment
from stochroute.errors import InputError, NoRouteError
from stochroute.io.tables import TableLike
from stochroute.microsim.drive.world import ScheduledTrip
from stochroute.microsim.incidents import busy_links, empty_roads
from stochroute.microsim.runs import Run
from stochroute.microsim.scenario.background import Background, by_link
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network, Position
from stochroute.networks.points import PointLike, locate
from stochroute.observations.vehicles.trips import read_requests
from stochroute.planning.search.router import Query, Route, router_for
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import frozen

_SHORTEST_END_M = 30.0
_FEWEST_ENDS = 8
_FAR_ENOUGH_M = 2000.0
_LONGEST_TRIP_S = 1200.0  # on empty roads
_ATTEMPTS = 200

_MOST_ALLOWANCE = 10


def draw_trips(
    background: Background, network: Network, runs: Sequence[Run], total: int
) -> list[list[ScheduledTrip]]:
    """`total` trips in all, dealt evenly over the runs.

    Each run cuts the busy period into equal slices, and one car leaves at a random time in each.
    Its origin is a random quiet link, and its destination a random one among those that it can
    reach within 20 minutes on empty roads and that lie far away: at least the median distance
    between quiet links, or 2 km if that is less. Both ends are halfway along their link.
    """
    ends, roads = _quiet_links(background, network), empty_roads(network)
    xy = (network.node_xy[network.link_from[ends]] + network.node_xy[network.link_to[ends]]) / 2

    def distances_m(end: int) -> Floats:
        steps = displacement_m(xy[end : end + 1], xy, geographic=network.geographic)
        return np.hypot(steps[:, 0], steps[:, 1])

    some = range(0, len(ends), math.ceil(len(ends) / 100))
    far_m = min(_FAR_ENOUGH_M, float(np.median([distances_m(end) for end in some])))

    def draw_route(random: np.random.Generator) -> Route:
        for start in random.integers(len(ends), size=_ATTEMPTS).tolist():
            times_s, before = dijkstra(roads, indices=int(ends[start]), return_predecessors=True)
            reached = (times_s[ends] > 0) & (times_s[ends] <= _LONGEST_TRIP_S)
            if len(options := ends[reached & (distances_m(start) >= far_m)]):
                return path_to(int(random.choice(options)), before)
        raise InputError(
            f"Cannot draw trips on {network.name!r}: too few links lead to distant ones. "
            "Give the trips in a file."
        )

    def trips(run: Run) -> Iterator[ScheduledTrip]:
        random = np.random.default_rng(derive_seed(run.seed, "trips"))
        count = len(range(run.number, total, len(runs)))
        for i, depart_s in enumerate(_spread(background, random.random(count))):
            route = draw_route(random)
            origin, destination = (
                Position(link, float(network.length_m[link]) / 2) for link in (route[0], route[-1])
            )
            yield ScheduledTrip(f"{run.number}-{i}", depart_s, origin, destination, route)

    return [list(trips(run)) for run in runs]


def _spread(background: Background, within_slice: Floats) -> list[float]:
    first_s, last_s = background.busy_s
    shares = (np.arange(len(within_slice)) + within_slice) / len(within_slice)
    return np.ceil(first_s + shares * (last_s - first_s)).tolist()


def _quiet_links(background: Background, network: Network) -> Ints:
    """Links with room for a car, on which no incident falls and no queue of departures forms."""
    passes = by_link(background.passes, network)
    busy = passes[busy_links(background, network)].min(initial=np.inf)
    roomy = network.length_m >= _SHORTEST_END_M
    quiet = passes + by_link(background.starts, network) < busy
    # A tiny network must make do with what it has.
    tiers = (roomy & quiet, roomy, np.ones_like(roomy))
    return np.flatnonzero(next((t for t in tiers if t.sum() >= _FEWEST_ENDS), tiers[-1]))


def read_trips(
    source: TableLike, background: Background, network: Network, encoding: str | None = None
) -> list[ScheduledTrip]:
    """The trips of a table. Unlike a batch, a study stops at the first row that it cannot drive."""
    requests = read_requests(source, Moment(math.nan), encoding=encoding, in_sumo=True)
    defaults_s, roads = _spread(background, np.full(len(requests), 0.5)), empty_roads(network)
    trips: dict[str, ScheduledTrip] = {}
    for row, request in enumerate(requests):
        name = request.id or str(row + 1)
        try:
            if request.error or name in trips:
                twice = f"The id {name!r} occurs twice. Give each trip its own."
                raise InputError(request.error or twice)
            time_s = request.depart.time_s
            depart_s = defaults_s[row] if math.isnan(time_s) else _departure(time_s, background)
            ends = _connect(roads, network, request.origin, request.destination)
        except InputError as error:
            raise type(error)(f"The trips file, row {request.line}: {error}") from None
        trips[name] = ScheduledTrip(name, depart_s, *ends)
    return list(trips.values())


def scheduled_trip(
    background: Background,
    network: Network,
    points: tuple[PointLike, PointLike] | None,
    depart: TimeLike | None,
) -> Callable[[ScheduledTrip], ScheduledTrip]:
    """What gives a drawn trip these ends and this departure, as far as they are fixed."""
    fixed: dict[str, object] = {}
    if points is not None:
        ends = _connect(empty_roads(network), network, *points)
        fixed |= dict(zip(("origin", "destination", "route"), ends, strict=True))
    if depart is not None:
        fixed["depart_s"] = _departure(parse_moment(depart, "departure").time_s, background)
    return lambda trip: dataclasses.replace(trip, **fixed)  # type: ignore[arg-type]


def _departure(time_s: float, background: Background) -> float:
    begin_s, end_s = background.scenario.begin_s, background.end_s
    if 0 <= time_s < min(begin_s, DAY_S):  # a time of day, in a scenario that runs past midnight
        time_s += DAY_S * math.ceil((begin_s - time_s) / DAY_S)
    if not begin_s <= time_s <= end_s:
        raise InputError(
            f"The departure is outside the scenario, which runs from {begin_s:.0f} s "
            f"({format_time(begin_s)}) to {end_s:.0f} s ({format_time(end_s)}). Choose one within."
        )
    return float(math.ceil(time_s))


def _connect(
    roads: csr_array, network: Network, origin: PointLike, destination: PointLike
) -> tuple[Position, Position, Route]:
    """Where a point could be on either side of a street, every planner gets the same side."""
    origin, destination = (
        f"link:{end}" if end in network.link_index else end for end in (origin, destination)
    )
    options = []
    destinations = locate(network, destination, "destination")
    for start in locate(network, origin, "origin"):
        times_s, before = dijkstra(roads, indices=start.link, return_predecessors=True)
        options += [
            (times_s[end.link], start, end, path_to(end.link, before))
            for end in destinations
            if times_s[end.link] < np.inf and (end.link != start.link or end > start)
        ]
    if not options:
        raise NoRouteError(
            f"No legal route leads from {origin} to {destination}. Move one of them."
        )
    return min(options)[1:]


def check_deadline(allowance: object) -> None:
    """Refuse anything but a plausible factor, or None."""
    if allowance is None:
        return
    if not isinstance(allowance, int | float) or not 0.5 <= allowance <= _MOST_ALLOWANCE:
        raise InputError(
            f"The deadline is a multiple of each trip's usual time, from 0.5 to {_MOST_ALLOWANCE}, "
            f"such as 1.2. It cannot be {allowance!r}."
        )


def deadline_of(model: Model, trip: Query, allowance: float) -> float:
    """A trip may take `allowance` times what its best route takes on the usual day."""
    usual = model.usual
    speeds = np.minimum(usual.at(usual.speed_mps, trip.depart_s), model.flow.top_speed_mps)
    found = router_for(model).fastest(frozen(speeds), trip._replace(depart_s=0.0))
    return trip.depart_s + allowance * found.arrival_s


def with_deadlines(
    model: Model, trips: Sequence[ScheduledTrip], allowance: float
) -> list[ScheduledTrip]:
    """The trips of a SUMO run, each with its deadline."""
    queries = (Query([trip.origin], [trip.destination], trip.depart_s) for trip in trips)
    return [
        dataclasses.replace(trip, deadline_s=deadline_of(model, query, allowance))
        for trip, query in zip(trips, queries, strict=True)
    ]
