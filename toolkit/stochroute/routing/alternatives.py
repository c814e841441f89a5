"""Routes that differ enough from the chosen one to be worth showing."""

from collections import Counter

import numpy as np

from stochroute.planning.search.router import Route, fixed_speeds
from stochroute.planning.trip import Trip

_MOST_SHARED = 0.7  # of an alternative's length, with any route before it
_PENALTY = 1.3
_HASTE = 1.08  # weighted A*: an alternative need not be the very quickest one
_SEARCHES_EACH = 3


def distinct_routes(trip: Trip, chosen: Route, count: int) -> list[Route]:
    """Up to `count` others, by the link-penalty method: each route found is slowed for the next."""
    length_m = trip.router.streets.length_m
    outlook, routes, latest, used = trip.outlook, [chosen], chosen, Counter[int]()
    speeds = outlook.usual_speeds(trip.depart_s)
    if not outlook.is_usual:
        speeds = fixed_speeds(outlook.speed_with_events(trip.depart_s))
    for _ in range(count * _SEARCHES_EACH):
        used.update(latest)
        slowed = np.array(list(used)), _PENALTY ** np.array(list(used.values()))
        latest = trip.router.quickest(speeds, trip.query, slowed=slowed, haste=_HASTE)[0].route
        shared_m = max(length_m[sorted({*latest} & {*route})].sum() for route in routes)
        if shared_m <= _MOST_SHARED * length_m[list(latest)].sum():
            routes.append(latest)
        if len(routes) > count:
            break
    return routes[1:]
