"""Predicting the trip times of SUMO's own cars, on their own routes, from their departure."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats
from stochroute.estimation.vehicles.tracker import StateTracker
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
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import Futures, Trajectory
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.state import TrafficState

_WARM_UP_S = 300.0
_FEWEST_LINKS = 3
_CARS_PER_ISSUE = 25


class Issue(NamedTuple):
    """The cars that left right after one observation interval."""

    rows_seen: int
    time_s: float
    routes: RouteSet
    actual_s: Floats


def choose_issues(recording: Recording, most: int) -> list[Issue]:
    """Up to `most` evenly spaced intervals' cars, by a rule that does not look at their times.

    Cars that were teleported, stopped on purpose or never arrived have no fair time.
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
    issues = []
    # An odd stride keeps out of step with signal cycles and with flows of a fixed period.
    stride = math.ceil(len(groups) / most) | 1 if groups else 1
    for row, group in groups[stride // 2 :: stride]:
        own = group[:: math.ceil(len(group) / _CARS_PER_ISSUE)]
        routes = RouteSet.of(
            [journeys.link[journeys.start[car] : journeys.start[car + 1]] for car in own],
            journeys.depart_offset_m[own], journeys.arrival_offset_m[own], journeys.depart_s[own],
        )  # fmt: skip
        actual_s = journeys.exit_s[journeys.start[own + 1] - 1] - journeys.depart_s[own]
        issues.append(Issue(row, seen.start_s + row * seen.interval_s, routes, actual_s))
    return issues


def live_states(
    model: Model, seen: Observations, issues: Sequence[Issue]
) -> Iterator[TrafficState]:
    """The state at each issue, from the intervals that had ended by then."""
    tracker, done = StateTracker(model), 0
    for issue in issues:
        tracker.update(seen, range(done, issue.rows_seen))
        done = issue.rows_seen
        yield tracker.state(issue.time_s)


def sampled_times(
    model: Model,
    issues: Sequence[Issue],
    states: Sequence[TrafficState],
    *,
    samples: int,
    seed: int,
) -> Floats:
    """Each car's time in each future, as (cars, samples)."""
    region = Region(model)
    times: list[Floats] = [np.zeros((0, samples))]
    for number, (issue, state) in enumerate(zip(issues, states, strict=True)):
        outlook = Outlook(model, state, derive_seed(seed, number))
        times.append(_durations(issue.routes, outlook, outlook.sample(region, "score", samples)))
    return np.vstack(times)


def _durations(routes: RouteSet, outlook: Outlook, futures: Futures) -> Floats:
    (together,) = in_runs(each_sample(futures))
    junctions = junctions_in(together, outlook.junctions, Scatter.INDEPENDENT)

    def follow(_future: Future, trajectory: Trajectory) -> tuple[Floats, float]:
        arrivals_s = routes.arrivals(outlook.router.streets, junctions, trajectory)
        return arrivals_s - routes.depart_s[:, None], arrivals_s.max()

    return until_within_horizon([together], follow)[0]
