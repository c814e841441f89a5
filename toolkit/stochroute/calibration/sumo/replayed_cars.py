"""Predicting the trip times of SUMO's own cars, on their own routes, from their departure."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats
from stochroute.estimation.vehicles.estimator import LiveEstimator
from stochroute.observations.vehicles.recording import Observations, Recording
from stochroute.planning.future import (
    Future,
    each_sample,
    in_runs,
    junctions_in,
    until_within_horizon,
)
from stochroute.planning.outlook import Outlook
from stochroute.planning.search.route_set import RouteSet
from stochroute.planning.search.travel_kernels import AnyTrajectory, Scatter
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.drawn import AnyFutures
from stochroute.traffic.sampling.futures import Trajectory
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.state import TrafficState

_WARM_UP_S = 300.0
_FEWEST_LINKS = 3
_CARS_PER_COHORT = 25


class Cohort(NamedTuple):
    """The cars that left during one observation interval, and so get their forecast together."""

    rows_seen: int  # the intervals that had ended by then
    time_s: float  # when the last of those ended
    routes: RouteSet
    actual_s: Floats


def choose_cohorts(recording: Recording, most: int) -> list[Cohort]:
    """Up to `most` evenly spaced cohorts, chosen without a look at their trip times.

    Cars that were teleported, stopped on purpose or never arrived are left out.
    """
    seen, journeys = recording.observations, recording.journeys
    if seen is None or journeys is None:
        return []
    since_s = journeys.depart_s - seen.start_s
    rows = (since_s // seen.interval_s).astype(int)
    fair = ~journeys.disturbed & (np.diff(journeys.start) >= _FEWEST_LINKS)
    fair &= (since_s >= min(_WARM_UP_S, since_s.max(initial=0) / 4)) & (rows <= len(seen.volume))
    cars = np.flatnonzero(fair)[np.argsort(journeys.depart_s[fair], kind="stable")]
    groups = [(row, np.array(list(group))) for row, group in groupby(cars, lambda c: int(rows[c]))]
    cohorts = []
    # An odd stride keeps out of step with signal cycles and with flows of a fixed period.
    stride = math.ceil(len(groups) / most) | 1 if groups else 1
    for row, group in groups[stride // 2 :: stride]:
        own = group[:: math.ceil(len(group) / _CARS_PER_COHORT)]
        links = [journeys.link[journeys.start[car] : journeys.start[car + 1]] for car in own]
        offsets_m = journeys.depart_offset_m[own], journeys.arrival_offset_m[own]
        routes = RouteSet.of(links, *offsets_m, journeys.depart_s[own])
        actual_s = journeys.exit_s[journeys.start[own + 1] - 1] - journeys.depart_s[own]
        cohorts.append(Cohort(row, seen.start_s + row * seen.interval_s, routes, actual_s))
    return cohorts


def live_states(
    model: Model, seen: Observations, cohorts: Sequence[Cohort]
) -> Iterator[TrafficState]:
    """The state at which each cohort left, from the intervals that had ended by then."""
    estimator, done = LiveEstimator(model), 0
    for cohort in cohorts:
        estimator.update(seen, range(done, cohort.rows_seen))
        done = cohort.rows_seen
        yield estimator.state(cohort.time_s)


def sampled_times(
    model: Model,
    cohorts: Sequence[Cohort],
    states: Sequence[TrafficState],
    *,
    samples: int,
    seed: int,
) -> Floats:
    """Each car's time in each future, as (cars, samples)."""
    region = Region(model)
    times: list[Floats] = [np.zeros((0, samples))]
    for number, (cohort, state) in enumerate(zip(cohorts, states, strict=True)):
        outlook = Outlook(model, state, derive_seed(seed, number), drawn=False, whole=region)
        times.append(_durations(cohort.routes, outlook, outlook.sample("score", samples)))
    return np.vstack(times)


def _durations(routes: RouteSet, outlook: Outlook, futures: AnyFutures) -> Floats:
    (together,) = in_runs(each_sample(futures))
    junctions = junctions_in(together, outlook.junctions, Scatter.INDEPENDENT)

    def follow(_future: Future, trajectory: AnyTrajectory) -> tuple[Floats, float]:
        assert isinstance(trajectory, Trajectory)
        arrivals_s = routes.arrivals(outlook.router.streets, junctions, trajectory)
        return arrivals_s - routes.depart_s[:, None], arrivals_s.max()

    return until_within_horizon([together], follow)[0]
