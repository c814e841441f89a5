"""The times of a tour's legs: of all that might be driven, and then of those that are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from stochroute.arrays import Floats
from stochroute.compiled import in_threads
from stochroute.errors import NoRouteError
from stochroute.networks.network import Position
from stochroute.planning.outlook import Outlook
from stochroute.planning.search.router import Route
from stochroute.planning.trees import Trees, targets_of
from stochroute.planning.trip import Trip
from stochroute.seeds import derive_seed

# The correlation between one driver's scores on two legs, from San Francisco's training fares.
SAME_DRIVER = 0.1

Positions = tuple[Position, ...]


class DrivenLeg(NamedTuple):
    """One leg of the chosen tour."""

    trip: Trip
    route: Route
    arrival_s: Floats  # (samples,)


def driver_scores(legs: int, samples: int, seed: int) -> Floats:
    """Normal scores as (legs, samples), for legs that one driver drives."""
    random = np.random.default_rng(derive_seed(seed, "drivers"))
    levels = np.tile((np.arange(samples) + 0.5) / samples, (1 + legs, 1))
    scores = ndtri(random.permuted(levels, axis=1))
    return SAME_DRIVER**0.5 * scores[0] + (1 - SAME_DRIVER) ** 0.5 * scores[1:]


def all_legs_s(
    outlook: Outlook,
    origins: Sequence[Positions],
    destinations: Sequence[Positions],
    departures_s: Floats,
    samples: int,
) -> Floats:
    """As (from, to, departures, samples); NaN where there is no route."""
    targets, scores = targets_of(destinations), driver_scores(len(origins), samples, outlook.seed)
    leg_s = np.full((len(origins), len(origins), len(departures_s), samples), np.nan, np.float32)
    for number, depart_s in enumerate(departures_s):
        trees = Trees(outlook, depart_s, samples, 0)

        def row(origin: Positions, trees: Trees = trees) -> Floats:
            try:
                return trees.reach(origin, targets, scores=scores).times_s
            except NoRouteError:  # it lies on a closed road
                return leg_s[0, :, 0] * np.nan

        leg_s[:, :, number] = in_threads(row, origins)
    return leg_s


def drive_leg(
    outlook: Outlook, origins: Positions, destinations: Positions, depart_s: Floats, scores: Floats
) -> DrivenLeg:
    """The fastest route on average, driven in each future from that future's own departure."""
    trip = Trip(outlook, origins, destinations, float(depart_s.mean()))
    route = trip.fastest_on_average().route
    later_s = depart_s - trip.depart_s
    driving_s = trip.link_times(route, len(scores), later_s).sum(axis=0)
    return DrivenLeg(trip, route, depart_s + trip.whole_times(route, driving_s, scores=scores))
