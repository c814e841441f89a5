"""The latest departure that arrives on time with a given confidence."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stochroute.planning.future import Future, junctions_in
from stochroute.planning.objectives import quantile
from stochroute.planning.search.router import Leg, Route
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.trip import Trip
from stochroute.traffic.whole_trips import spaced_normals

# Enough to pin a 95% chance to within one point, nineteen times in twenty.
_SAMPLES = 2048
_CHUNK = 128
_PRECISION_S = 0.5


def latest_departure(trip: Trip, route: Route, deadline_s: float, confidence: float) -> float:
    """When to start `route`, no earlier than the trip's state; -inf if even that is too late.

    Leaving later never arrives earlier, so each future has one latest departure. The answer is
    the one that the share `confidence` of them allow. These futures did not choose the route.
    """
    chunks = max(_SAMPLES, round(20 / (1 - confidence))) // _CHUNK
    futures = (
        future
        for chunk in range(chunks)
        for future in trip.sample(_CHUNK, f"departure {chunk}", keep=False)
    )
    latest_s = [
        _latest_in(future, trip, route, deadline_s, whole_time)
        for future, whole_time in zip(futures, _drivers(trip, route, chunks * _CHUNK), strict=True)
    ]
    too_early_s = trip.outlook.state.time_s - 1e9
    answer_s = float(quantile(np.maximum(latest_s, too_early_s), 1 - confidence))
    return answer_s if answer_s >= trip.outlook.state.time_s else -np.inf


def _drivers(trip: Trip, route: Route, count: int) -> list[Callable[[float], float]]:
    """For each future, its driver's whole time as a function of the driving time."""
    if (whole := trip.outlook.model.whole_trips) is None:
        return [float] * count
    facts = trip.facts(route)
    factors = whole.planned.factors(facts, spaced_normals(count))

    def whole_time(factor: float, driving_s: float) -> float:
        return float(facts.least_s + whole.planned.slack_s(facts, np.float64(driving_s)) * factor)

    return [partial(whole_time, factor) for factor in factors]


def _latest_in(
    future: Future,
    trip: Trip,
    route: Route,
    deadline_s: float,
    whole_time: Callable[[float], float],
) -> float:
    future._futures.extend_to(deadline_s)
    trajectory = future._futures.trajectory(future._samples)
    junctions = junctions_in(future, trip.outlook.junctions, Scatter.INDEPENDENT)
    offsets_m = trip.offsets(route)

    def on_time(depart_s: float) -> bool:
        times_s = trip.router.follow(trajectory, Leg(route, offsets_m, depart_s), junctions)
        return depart_s + whole_time(times_s[-1] - depart_s) <= deadline_s

    early_s, late_s = trip.outlook.state.time_s, deadline_s
    if not on_time(early_s):
        return -np.inf
    while late_s - early_s > _PRECISION_S:
        middle_s = (early_s + late_s) / 2
        early_s, late_s = (middle_s, late_s) if on_time(middle_s) else (early_s, middle_s)
    return early_s
