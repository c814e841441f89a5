"""Timing SUMO's own cars on their routes, and fitting what only such whole trips show."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats
from stochroute.calibration.sumo.links_and_turns import noting, refit_usual
from stochroute.estimation.vehicles.estimator import LiveEstimator
from stochroute.observations.vehicles.recording import Observations, Recording
from stochroute.planning.future import (
    Future,
    Outlook,
    each_sample,
    in_runs,
    junctions_in,
    until_within_horizon,
)
from stochroute.planning.objectives import quantile
from stochroute.planning.search.route_set import RouteSet
from stochroute.planning.search.travel_kernels import AnyTrajectory, Scatter
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import VariedDays
from stochroute.traffic.sampling.drawn import AnyFutures
from stochroute.traffic.sampling.futures import Trajectory
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import TrafficState

_WARM_UP_S = 300.0
_FEWEST_LINKS = 3
_CARS_PER_COHORT = 25

_COHORTS = 96  # over all runs
_SAMPLES = 32
_FEWEST_TRIPS = 100
_PROBE_RATE = 4.0  # incidents an hour
_MOST_RATE = 20.0
_SHARED_VARIANCES = np.array([0.02, 0.2, 0.7])
_TURN_SPREADS = np.array([1.0, 1.6, 2.5])  # as factors
_COVERAGE = 0.8
_DIAGRAM_WEIGHTS = (0.0, 0.3)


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


def fit_trips(model: Model, recordings: Sequence[Recording]) -> Model:
    """Complete a model from `fit_runs`.

    The diagram's weight is set for the least error, the incident rate for the right mean, and the
    variance that a whole trip shares for the right coverage. The incidents under way are set for
    the right mean with no live readings.
    """
    cohorts: list[Cohort] = []
    states: list[TrafficState] = []
    for recording in recordings:
        own = choose_cohorts(recording, max(1, _COHORTS // len(recordings)))
        if own and recording.observations is not None:
            cohorts += own
            states += live_states(model, recording.observations, own)
    actual_s = np.concatenate([[], *(cohort.actual_s for cohort in cohorts)])
    if len(actual_s) < _FEWEST_TRIPS:
        return noting(model, ["incident rate", "the spread of whole trips"])

    def times_s(candidate: Model, starts: Sequence[TrafficState] = states) -> Floats:
        return sampled_times(candidate, cohorts, starts, samples=_SAMPLES, seed=0)

    def error_s(times: Floats) -> float:
        return float(np.abs(np.median(times, axis=1) - actual_s).mean())

    calm = with_shared_variance(with_incidents(model, 0), _SHARED_VARIANCES[1])
    by_weight = {weight: times_s(with_diagram_weight(calm, weight)) for weight in _DIAGRAM_WEIGHTS}
    weight = min(by_weight, key=lambda weight: error_s(by_weight[weight]))
    model = with_diagram_weight(model, weight)
    calm_s = by_weight[weight].mean()
    probe = with_shared_variance(with_incidents(model, _PROBE_RATE), _SHARED_VARIANCES[1])
    added_s = max(times_s(probe).mean() - calm_s, 1e-3)
    rate = float(np.clip(_PROBE_RATE * (actual_s.mean() - calm_s) / added_s, 0, _MOST_RATE))
    model = with_incidents(model, rate)
    shared = _covering(partial(with_shared_variance, model), _SHARED_VARIANCES, cohorts, states)
    model = with_shared_variance(model, shared)
    blind = [TrafficState(time_s=state.time_s) for state in states]
    none_s, all_s = (times_s(_with_under_way(model, share), blind).mean() for share in (0, 1))
    under_way = float(np.clip((actual_s.mean() - none_s) / max(all_s - none_s, 1e-3), 0, 1))
    fit = {
        "trips": len(actual_s),
        "diagram_weight": weight,
        "incidents_per_hour": round(rate, 2),
        "variance_shared_by_a_trip": round(shared, 3),
    }
    return noting(_with_under_way(model, under_way), (), **fit)


def fit_whole_demand(
    model: Model, recordings: Sequence[Recording], varied: Sequence[Recording]
) -> Model:
    """Let a model of the `varied` runs describe `recordings`, for questions with no live readings.

    Those have no incidents. The model keeps its own if the varied runs had any.
    """
    varied_days = VariedDays(
        usual=model.usual,
        deviations=model.deviations,
        incidents=model.incidents,
        turns=model.turns,
        demand_share=float(np.mean([run.demand for run in varied])),
    )
    # Such days differ little. What sets one car apart from the next is its luck at junctions.
    own = with_incidents(refit_usual(model, recordings), 0)
    own = with_shared_variance(own, _SHARED_VARIANCES[1])
    each = max(1, _COHORTS // len(recordings))
    cohorts = [cohort for run in recordings for cohort in choose_cohorts(run, each)]
    blind = [TrafficState(time_s=cohort.time_s) for cohort in cohorts]
    if sum(len(cohort.actual_s) for cohort in cohorts) >= _FEWEST_TRIPS:
        widened = partial(_with_turn_spreads, own)
        own = widened(_covering(widened, _TURN_SPREADS, cohorts, blind))
    if any(run.incidents for run in varied):
        own = replace(own, incidents=replace(model.incidents, under_way=1.0))
    return replace(own, varied_days=varied_days)


def _covering(
    widened: Callable[[float], Model],
    settings: Floats,
    cohorts: Sequence[Cohort],
    states: Sequence[TrafficState],
) -> float:
    """The setting, within some rising ones, at which ranges hold as often as they say."""
    actual_s, covered = np.concatenate([cohort.actual_s for cohort in cohorts]), []
    for setting in settings:
        times_s = sampled_times(widened(setting), cohorts, states, samples=_SAMPLES, seed=0)
        low_s, high_s = (quantile(times_s, level) for level in (0.1, 0.9))
        covered.append(np.mean((low_s <= actual_s) & (actual_s <= high_s)))
    return float(np.interp(_COVERAGE, np.maximum.accumulate(covered), settings))


def _with_turn_spreads(model: Model, factor: float) -> Model:
    return replace(model, turns=replace(model.turns, spread_s=factor * model.turns.spread_s))


def with_diagram_weight(model: Model, weight: float) -> Model:
    """Let Equation 2's volumes move speeds by this much."""
    return replace(model, flow=replace(model.flow, diagram_weight=weight))


def with_incidents(model: Model, per_hour: float) -> Model:
    """Scale the incident rates to this total."""
    rate = model.incidents.rate_per_s
    scaled = rate * (per_hour / 3600 / max(rate.sum(), 1e-30))
    return replace(model, incidents=replace(model.incidents, rate_per_s=scaled))


def _with_under_way(model: Model, share: float) -> Model:
    return replace(model, incidents=replace(model.incidents, under_way=share))


def with_shared_variance(model: Model, shared: float) -> Model:
    """Give the lasting component this share of the variance, common to the whole network.

    It stands for all that a trip's links have in common: the day's demand, and the driver.
    """
    parts = model.deviations
    variance = parts.prior_sd**2
    wanted = variance * (1 - shared) / np.maximum(variance[:-1].sum(axis=0), 1e-9)
    wanted[-1] = shared
    factor = np.sqrt(wanted / np.maximum(variance, 1e-12))
    deviations = replace(
        parts,
        prior_sd=parts.prior_sd * factor,
        shock=parts.shock * factor,
        zone_share=np.append(parts.zone_share[:-1], 0),
        network_share=np.append(parts.network_share[:-1], 1),
    )
    return replace(model, deviations=deviations)
