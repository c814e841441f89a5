"""The latest departure that arrives on time with a given confidence."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stochroute.clock import DAY_S, format_time
from stochroute.errors import InputError
from stochroute.planning.future import Future, Outlook, junctions_in
from stochroute.planning.objectives import quantile
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.router import Leg, Route
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.situation import Planner
from stochroute.planning.trip import Trip
from stochroute.routing.ends import TripEnds, ViaPositions, route_through, usual_time_s
from stochroute.traffic.state import TrafficState
from stochroute.traffic.whole_trips import spaced_normals

# Enough to pin a 95% chance to within one point, nineteen times in twenty.
_SAMPLES = 2048
_CHUNK = 128
_PRECISION_S = 0.5


def leave_latest(
    outlook: Outlook,
    ends: TripEnds,
    via: ViaPositions,
    planner: Planner,
    due_s: float,
    confidence: float,
    observed: TrafficState | None,
) -> tuple[Trip, Route]:
    """The last trip to arrive by `due_s`, and its route, off any road that closes meanwhile."""
    roads, ahead_s = open_roads(outlook.model, outlook.state), 1.0
    while True:
        router = roads.during(due_s - ahead_s, due_s - 1, ends[0])
        at_deadline = Trip(outlook, *ends, due_s, router=router)
        trip, route = _leave_latest(at_deadline, planner, via, confidence, observed)
        ahead_s = max(ahead_s, (due_s - trip.depart_s) % DAY_S)
        if roads.during(due_s - ahead_s, due_s - 1, ends[0]) is router:
            return trip, route


def _leave_latest(
    at_deadline: Trip,
    planner: Planner,
    via: ViaPositions,
    confidence: float,
    observed: TrafficState | None,
) -> tuple[Trip, Route]:
    """The trip and route of the latest departure, given a trip that leaves at the deadline."""
    outlook, due_s = at_deadline.outlook, at_deadline.depart_s
    usual, ends = outlook.state, (at_deadline.origins, at_deadline.destinations)

    def leaving(depart_s: float, also: Route = ()) -> Trip:
        state = observed or replace(usual, time_s=depart_s)
        later = outlook.from_state(state)
        return Trip(later, *ends, max(depart_s, state.time_s), also=also, router=at_deadline.router)

    ahead_s = 1.25 * usual_time_s(at_deadline, via)
    route = route_through(leaving(due_s - ahead_s), planner, via)
    depart_s = -np.inf
    while depart_s == -np.inf:
        ahead_s = 1.5 * ahead_s + 60
        depart_s = latest_departure(leaving(due_s - ahead_s, route), route, due_s, confidence)
        if observed is not None and depart_s == -np.inf:
            raise InputError(
                f"Even leaving at {format_time(observed.time_s)}, when the readings end, the "
                f"chance of arriving by {format_time(due_s)} is under {confidence:.0%}. Allow more "
                "time, or lower the confidence."
            )
    depart_s = float(math.floor(depart_s))
    if depart_s < 0 and outlook.model.usual.wraps:
        depart_s, disruption = (
            depart_s + DAY_S,
            usual.disruption and usual.disruption.shifted(DAY_S),
        )
        usual = replace(usual, weekday=(usual.weekday - 1) % 7, disruption=disruption)
    return leaving(depart_s, route), route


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
    if (drivers := trip.outlook.drivers()) is None:
        return [float] * count
    facts = trip.facts(route)
    factors = drivers.factors(facts, spaced_normals(count))

    def whole_time(factor: float, driving_s: float) -> float:
        return float(facts.least_s + drivers.slack_s(facts, np.float64(driving_s)) * factor)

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
