"""The ends of a trip and the points that it passes: where they lie, and routing through them."""

import warnings
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from stochroute.errors import InputError, NoRouteError, StochrouteWarning
from stochroute.limits import MAX_STOPS, check_count
from stochroute.networks.network import Network, Position
from stochroute.networks.points import FAR_M, PointLike, locate, snapped_m
from stochroute.networks.turns import retraces
from stochroute.planning.future import Outlook
from stochroute.planning.plan import Plan
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.router import Query, Route
from stochroute.planning.situation import Planner, Situation, ask
from stochroute.planning.trip import Trip

TripEnds = tuple[tuple[Position, ...], tuple[Position, ...]]

ViaPositions = list[tuple[Position, ...]]

_SLOW_TOUR = 1.5  # times its usual time
_FAR_BEYOND_M = 100.0


def locate_ends(
    network: Network, origin: PointLike, destination: PointLike, *, tour: bool = False
) -> TripEnds:
    """Where a trip may start and end. From a junction to itself, only a `tour` moves."""
    origins = locate(network, origin, "origin")
    destinations = locate(network, destination, "destination")
    (first, start_m), (last, end_m) = origins[0], destinations[0]
    round_trip = (
        network.link_from[first] == network.link_to[last]
        and (start_m, end_m) == (0, network.length_m[last])
        and origins == locate(network, destination, "origin")
    )
    return (origins[:1], origins[:1]) if round_trip and not tour else (origins, destinations)


def snapping_of(plan: Plan, origin: PointLike, destination: PointLike) -> dict[str, float]:
    """How far each end of a plan lies from the point that was asked for."""
    network, route, (start_m, end_m) = plan._model.network, plan._route, plan._offsets_m
    return {
        "origin": snapped_m(network, origin, "origin", Position(route[0], start_m)),
        "destination": snapped_m(network, destination, "destination", Position(route[-1], end_m)),
    }


def warn_of_ends(plan: Plan, *, direct: bool = True) -> None:
    """Say so if an end moved far, or can be reached only through a road for access."""
    messages = [
        f"The {role} is {moved_m:,.0f} m from the nearest road that a trip can use, and that "
        "stretch is not in the route or its time. Check the point."
        for role, moved_m in plan.snapped_m.items()
        if moved_m > FAR_M
    ]
    network, route = plan._model.network, np.array(plan._route)
    public = np.flatnonzero(~network.access_only[route])
    if direct and len(public) and network.access_only[route[public[0] : public[-1]]].any():
        messages.append(
            "No public road joins the two ends, so the route passes a service road or one for "
            "destination traffic on its way. Check that you may use it."
        )
    for message in messages:
        warnings.warn(message, StochrouteWarning, stacklevel=3)


def locate_via(network: Network, via: PointLike | Sequence[PointLike] | None) -> ViaPositions:
    """The positions at which each point may be passed."""
    points = [] if via is None else via if isinstance(via, list | tuple) else [via]
    check_count(len(points), "The number of via points", least=0, most=MAX_STOPS)
    try:
        return [locate(network, point, "destination") for point in points]
    except InputError as error:
        raise InputError(str(error).replace("destination", "via point", 1)) from None


def trip_through(outlook: Outlook, ends: TripEnds, via: ViaPositions, depart_s: float) -> Trip:
    """A tour may come to a closure late, so it keeps off whatever closes before it is over."""
    if not via:
        return Trip(outlook, *ends, depart_s)
    roads, ahead_s = open_roads(outlook.model, outlook.state), 0.0
    while True:
        trip = Trip(
            outlook, *ends, depart_s, router=roads.during(depart_s, depart_s + ahead_s, ends[0])
        )
        ahead_s = max(ahead_s, _SLOW_TOUR * usual_time_s(trip, via))
        if roads.during(depart_s, depart_s + ahead_s, ends[0]) is trip.router:
            return trip


def route_through(trip: Trip, planner: Planner, via: ViaPositions) -> Route:
    """The planner's route for each leg in turn, which starts when the last is expected to end."""
    if not via:
        return ask(planner, Situation(trip))
    depart_s, route = trip.depart_s, Route()
    for origins, destinations in pairwise(_passed(trip, via)):
        leg = Trip(trip.outlook, origins, destinations, depart_s, router=trip.router)
        links = ask(planner, Situation(leg))
        depart_s += float(leg.durations(links, leg.sample(16, "via")).mean())
        route = route[:-1] + links
    return route


def usual_time_s(trip: Trip, via: ViaPositions) -> float:
    """A first guess at the time of the whole trip, from fixed speeds."""
    return _quickest_way(trip, via)[0] if via else trip.likely_s


def _passed(trip: Trip, via: ViaPositions) -> ViaPositions:
    return [trip.origins, *((one,) for one in _quickest_way(trip, via)[1]), trip.destinations]


def _quickest_way(trip: Trip, via: ViaPositions) -> tuple[float, list[Position]]:
    """The time at usual speeds, and the position at which each point is passed.

    The direction in which a car is soonest at a point may be the wrong one to go on in, so the
    directions are chosen together, by dynamic programming.
    """
    router, speeds = trip.router, trip.outlook.usual_speeds(trip.depart_s)
    stops = [*(router.open_ends(one, "via point") for one in via), trip.destinations]
    ways = [(0.0, [origin]) for origin in trip.origins]
    for number, stop in enumerate(stops, 1):
        queries = (Query(way[-1:], [end], time_s) for end, (time_s, way) in product(stop, ways))
        arrivals_s = [router.quickest(speeds, query)[0].arrival_s for query in queries]
        ways = [
            (float(times_s.min()), [*ways[times_s.argmin()][1], end])
            for end, times_s in zip(stop, np.reshape(arrivals_s, (len(stop), -1)), strict=True)
            if times_s.min() < np.inf
        ]
        if not ways:
            start = f"via point {number - 1}" if number > 1 else "the origin"
            end = f"via point {number}" if number < len(stops) else "the destination"
            message = router.no_route.replace("the origin to the destination", f"{start} to {end}")
            raise NoRouteError(message)
    time_s, way = min(ways)
    return time_s, way[1:-1]


def warn_of_dead_ends(network: Network, route: Route, via: ViaPositions) -> None:
    """A route turns round only at a link's end, which may lie far beyond a via point."""
    if not via:
        return
    links = network.original[list(route)]
    turned = np.flatnonzero(retraces(network, links[:-1], links[1:]))
    for number, stop in enumerate(via, 1):
        for link, offset_m in stop:
            beyond_m = network.length_m[link] - offset_m
            if link in links[turned] and beyond_m > _FAR_BEYOND_M and offset_m > 0:
                message = (
                    f"Via point {number} is in a dead end, or on a street with no place to turn. "
                    f"The route drives on for {beyond_m:,.0f} m to turn round, and its length and "
                    "time include that. To turn at the point, plan a trip to it and one from it."
                )
                warnings.warn(message, StochrouteWarning, stacklevel=3)
