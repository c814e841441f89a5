"""Where along a route its time is spent, and where its risk lies."""

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.planning.objectives import sorted_quantiles
from stochroute.planning.search.router import Route
from stochroute.planning.trip import Trip
from stochroute.text import Json


def link_shares_s(trip: Trip, route: Route, driven_m: Floats, whole_s: Floats) -> Floats:
    """The samples of a trip's whole time, shared among its links as (links, samples).

    A link has the wait at its end. What a driver adds is shared in proportion to the time lost.
    """
    model, links = trip.outlook.model, np.array(route)
    link_s, drivers = trip.link_times(route, len(whole_s)), trip.outlook.drivers(known_route=True)
    if drivers and model.whole_trips:
        link_s[0] += drivers.ends_share * model.whole_trips.start_s[links[0]]
        link_s[-1] += drivers.ends_share * model.whole_trips.end_s[links[-1]]
    least_s = (driven_m / model.flow.top_speed_mps[links])[:, None]
    lost_s = np.maximum(link_s - least_s, 1e-9)
    return least_s + lost_s * (whole_s - least_s.sum()) / lost_s.sum(axis=0)


def stretches(times_s: Floats, driven_m: Floats, first: Ints) -> Json:
    """Columns for the stretches that start at the links `first`.

    A stretch's share of the variance is its covariance with the whole, so the shares add up to 1.
    """
    times_s = np.add.reduceat(times_s, first)
    centred_s = times_s - times_s.mean(axis=1, keepdims=True)
    covariance = centred_s @ centred_s.sum(axis=0)
    return {
        "length_m": np.add.reduceat(driven_m, first),
        "mean_s": times_s.mean(axis=1),
        "p90_s": sorted_quantiles(np.sort(times_s), [0.9])[0],
        "variance_share": covariance / covariance.sum()
        if covariance.sum() > 1e-9
        else 0 * covariance,
    }
