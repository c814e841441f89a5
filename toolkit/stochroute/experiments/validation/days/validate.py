"""Planners and simple peers on the same trips, through recorded or sampled days."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from stochroute.clock import DAY_S, TimeLike
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.experiments.validation.days import trips as day_trips
from stochroute.experiments.validation.days.events import ReportedDay, sample_day
from stochroute.experiments.validation.days.recorded import RecordedDay
from stochroute.experiments.validation.methods import Planners, choose_methods
from stochroute.experiments.validation.result import Driven, Validation, tabulate_drives
from stochroute.experiments.validation.trips import deadline_of
from stochroute.forecasting.scores.readings import warn_if_seen
from stochroute.io.tables import TableLike
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.day_world import CarTrip, DayWorld
from stochroute.planning.driving import Drive, judge, requests_of
from stochroute.planning.planners.catalogue import FOR_DEADLINES
from stochroute.planning.search.router import Found, Query
from stochroute.planning.situation import Planner
from stochroute.progress import track
from stochroute.routing.events.calendar import Calendar, read_calendar
from stochroute.routing.start import dated_start
from stochroute.seeds import derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState
from stochroute.version import __version__

_PREDICTION_SAMPLES = 128


class DayPeer(NamedTuple):
    """Takes the fastest route through the speeds that it expects when it sets out."""

    name: str
    search: Callable[[ReportedDay, Query], Found]


def _in_recorded(expected: str, reported: ReportedDay, query: Query) -> Found:
    day = reported.day
    assert isinstance(day, RecordedDay)
    speeds = day.usual_speeds() if expected == "usual" else day.blended_speeds(query.depart_s)
    return day.router.fastest(speeds, query).required()


SAMPLED_PEERS = {"omniscient": DayPeer("omniscient", ReportedDay.omniscient)}
RECORDED_PEERS = {
    **{name: DayPeer(name, partial(_in_recorded, name)) for name in ("usual", "blend")},
    **SAMPLED_PEERS,
}


@dataclass(frozen=True, kw_only=True)
class DayStudy:
    """The options of `validate` that both kinds of day take."""

    model: Model
    planners: Planners
    trips: int | TableLike
    encoding: str | None
    events: TableLike | None
    announce: bool
    deadline: float | None
    limit_s: float
    seed: int
    workers: int | None
    scheduler: str | None
    progress: bool

    def methods(self, peers: Mapping[str, DayPeer]) -> dict[str, Planner | DayPeer]:
        """The planners that were asked for, among ours and these peers."""
        others: dict[str, Planner | DayPeer] = {**peers, **(FOR_DEADLINES if self.deadline else {})}
        return choose_methods(self.planners, others)


class _Run(NamedTuple):
    labels: Json
    seed: int  # for the planners
    trips: Sequence[CarTrip]
    midnight_s: float = 0.0


class _Shared(NamedTuple):
    methods: Mapping[str, Planner | DayPeer]
    limit_s: float
    make_day: Callable[[_Run], ReportedDay]


def validate_on_recorded_days(
    study: DayStudy, readings: TableLike | Sequence[TableLike], stations: TableLike | None
) -> Validation:
    """Each day of the readings is a run."""
    methods, model = study.methods(RECORDED_PEERS), study.model
    _check_roads(model)
    estimator = DetectorEstimator(model, readings, stations)
    if isinstance(study.trips, int):
        days = day_trips.draw_on_recorded_days(estimator, study.trips, study.seed)
    else:
        days = day_trips.read_on_recorded_days(estimator, study.trips, study.encoding)
    warn_if_seen(model, estimator.table.time)
    name = Path(estimator.table.attrs["files"][0]["file"]).name
    dates = [str(pd.Timestamp(midnight_s, unit="s").date()) for midnight_s in days]
    runs = [
        _Run(
            {"scenario": name, "run": number, "day": date},
            derive_seed(study.seed, "planning", date),
            trips,
            midnight_s,
        )
        for number, (date, (midnight_s, trips)) in enumerate(zip(dates, days.items(), strict=True))
    ]
    calendar = read_calendar(model, study.events)
    make_day = partial(_recorded_day, estimator, calendar, study.announce, study.limit_s)
    return _validate(study, methods, runs, make_day, {"world": "replay", "days": dates})


def validate_on_sampled_days(
    study: DayStudy, *, runs: int, incidents: int, depart: TimeLike | None
) -> Validation:
    """Each run is one future of the model, which no planner draws."""
    methods, model = study.methods(SAMPLED_PEERS), study.model
    _check_roads(model)
    calendar = read_calendar(model, study.events)
    start, _ = dated_start(model, None, depart, calendar)
    if isinstance(study.trips, int):
        per_run = day_trips.draw_on_sampled_days(model, start.time_s, study.trips, runs, study.seed)
    else:
        per_run = [day_trips.read_trips(model, study.trips, study.encoding, start.time_s)] * runs
        start = replace(start, time_s=min(trip.depart_s for trip in per_run[0]))
    name = model.network.name
    days = [
        _Run({"scenario": name, "run": n}, derive_seed(study.seed, "planning", n), trips)
        for n, trips in enumerate(per_run)
    ]
    make_day = partial(
        _sampled_day,
        model,
        start,
        calendar,
        study.seed,
        incidents=incidents,
        announce=study.announce,
    )
    settings = {"world": "sampled", "depart_s": start.time_s, "incidents": incidents}
    return _validate(study, methods, days, make_day, settings)


def _check_roads(model: Model) -> None:
    if model.network.kind == "scattered":
        raise InputError(
            "This model's detectors are scattered, with no roads between them to drive on. Judge "
            "it with `score`, or calibrate it again with a map as the SOURCE."
        )


def _recorded_day(
    estimator: DetectorEstimator, calendar: Calendar, announce: bool, limit_s: float, run: _Run
) -> ReportedDay:
    first_s, last_s = (end(trip.depart_s for trip in run.trips) for end in (min, max))
    day = RecordedDay(estimator, run.midnight_s, first_s, last_s + limit_s + 3600)
    start = TrafficState(time_s=first_s, weekday=day.weekday, date=round(run.midnight_s / DAY_S))
    return ReportedDay(day, calendar.around(start), announce=announce)


def _sampled_day(
    model: Model,
    start: TrafficState,
    calendar: Calendar,
    seed: int,
    run: _Run,
    *,
    incidents: int,
    announce: bool,
) -> ReportedDay:
    return sample_day(
        model,
        start,
        calendar.around(start),
        incidents=incidents,
        announce=announce,
        seed=derive_seed(seed, "world", run.labels["run"]),
        last_s=max(trip.depart_s for trip in run.trips),
    )


def _validate(
    study: DayStudy,
    methods: Mapping[str, Planner | DayPeer],
    runs: Sequence[_Run],
    make_day: Callable[[_Run], ReportedDay],
    own_settings: Json,
) -> Validation:
    model, allowance = study.model, study.deadline
    if allowance:

        def due(trip: CarTrip) -> CarTrip:
            return trip._replace(deadline_s=deadline_of(model, trip.query, allowance))

        runs = [run._replace(trips=[*map(due, run.trips)]) for run in runs]
    shared, where = _Shared(methods, study.limit_s, make_day), study.scheduler
    results = run_tasks(_drive_day, runs, shared=shared, workers=study.workers, scheduler=where)
    by_run = dict(track(results, "Driving through days", total=len(runs), show=study.progress))
    driven = [car for name in methods for run in sorted(by_run) for car in by_run[run][0][name]]
    incidents = [row for run in sorted(by_run) for row in by_run[run][1]]
    settings = {
        "scenario": runs[0].labels["scenario"],
        "calibrated": model.calibrated,
        "seed": study.seed,
        "trips": sum(len(run.trips) for run in runs),
        "runs": len(runs),
        **own_settings,
        "announce": study.announce,
        "deadline": allowance,
        "limit_s": study.limit_s,
        "versions": {"stochroute": __version__},
    }
    tables = tabulate_drives(model.network, driven, study.limit_s, incidents)
    return Validation(**tables, settings=settings, _network=model.network)


def _drive_day(shared: _Shared, run: _Run) -> tuple[dict[str, list[Driven]], list[Json]]:
    """Each method's cars, and the day's incidents."""
    day, driven = shared.make_day(run), dict[str, list[Driven]]()
    network = day.model.network
    for name, method in shared.methods.items():
        online = isinstance(method, Planner) and method.online
        world = DayWorld(day, run.trips, online=online, limit_s=shared.limit_s)
        if isinstance(method, Planner):
            drives = judge(world, day.model, method, seed=run.seed, predictions=_PREDICTION_SAMPLES)
        else:
            drives = _drive_peer(world, day, method)
        driven[name] = []
        for trip in run.trips:
            route, labels = world.routes[trip.id], run.labels | {"trip": trip.id, "planner": name}
            origin = max(trip.origins, key=lambda place: (place.link,) == route[:1])
            destination = max(trip.destinations, key=lambda place: (place.link,) == route[-1:])
            outcome = origin, destination, drives[trip.id], trip.deadline_s
            driven[name].append(Driven(labels, trip.depart_s, *outcome))
    incidents = [
        {
            "run": run.labels["run"],
            "link": network.link_ids[event.links[0]],
            "lane": -1,
            "start_s": event.start_s,
            "duration_s": math.nan if event.end_s is None else event.end_s - event.start_s,
        }
        for event in day.events
        if event.kind == "incident"
    ]
    return driven, incidents


def _drive_peer(world: DayWorld, day: ReportedDay, peer: DayPeer) -> Mapping[str, Drive]:
    searches = {}
    for request in requests_of(world):
        started = time.perf_counter()
        found = peer.search(day, Query(request.origins, request.destinations, request.time_s))
        searches[request.car] = time.perf_counter() - started, found.arrival_s - request.time_s
        world.follow(request.car, found.route)
    for car, (decision_s, expected_s) in searches.items():
        world.drives[car].decision_s = [decision_s]
        world.drives[car].predicted_s = [expected_s, math.nan, math.nan]
    return world.drives
