"""Routes that differ enough from the chosen one to be worth showing."""

import numpy as np

from stochroute.planning.search.router import Route
from stochroute.planning.trip import Trip

_MOST_SHARED = 0.7  # of an alternative's length, with any route before it
_PENALTY = 1.3
_SEARCHES_EACH = 3


def distinct_routes(trip: Trip, chosen: Route, count: int) -> list[Route]:
    """Up to `count` others, by the link-penalty method: each route found is slowed for the next."""
    length_m = trip.router.streets.length_m
    speeds = trip.outlook.speed_with_events(trip.depart_s).copy()
    # Penalties only slow links, so the times without them bound every later search.
    to_go_s = trip.router.times_to_go(speeds, trip.destinations, stages=trip.stages)
    routes, latest = [chosen], chosen
    for _ in range(count * _SEARCHES_EACH):
        speeds[list(latest)] /= _PENALTY
        latest = trip.fastest_at(speeds, to_go_s).route
        links = np.array(latest)
        shared_m = max(length_m[links[np.isin(links, route)]].sum() for route in routes)
        if shared_m <= _MOST_SHARED * length_m[links].sum():
            routes.append(latest)
        if len(routes) > count:
            break
    return routes[1:]
