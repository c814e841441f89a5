"""Driving each planner through each recorded day, in parallel."""

import copy
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stochroute.clock import DAY_S
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.experiments.validation.replay.days import RecordedDay
from stochroute.experiments.validation.replay.peers import Peer
from stochroute.experiments.validation.replay.world import ReplayTrip, ReplayWorld
from stochroute.experiments.validation.tables import Driven, forecast_of, tabulate_drives
from stochroute.loading.events import as_reported
from stochroute.microsim.drive.world import Drive
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.driving import Driver, Log, drive
from stochroute.planning.planner import Planner
from stochroute.planning.search.router import Query
from stochroute.progress import track
from stochroute.routing.events.calendar import Calendar
from stochroute.seeds import derive_seed
from stochroute.traffic.disruption import disrupted
from stochroute.traffic.state import TrafficState

Method: TypeAlias = Planner | Peer

_PREDICTION_SAMPLES = 128


class Replay(NamedTuple):
    """What all days of a replay share."""

    estimator: DetectorEstimator
    methods: Mapping[str, Method]
    name: str
    seed: int
    limit_s: float
    calendar: Calendar
    announce: bool


def run_replay(
    replay: Replay,
    days: Mapping[float, Sequence[ReplayTrip]],
    *,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> dict[str, pd.DataFrame]:
    """The tables of a `Validation`, in which each day is a run."""
    tasks = [(run, *day) for run, day in enumerate(days.items())]
    results = run_tasks(_drive_day, tasks, shared=replay, workers=workers, scheduler=scheduler)
    by_run = dict(track(results, "Replaying days", total=len(tasks), show=progress))
    driven = [car for name in replay.methods for run in sorted(by_run) for car in by_run[run][name]]
    return tabulate_drives(replay.estimator.model.network, driven, replay.limit_s)


def _drive_day(
    replay: Replay, task: tuple[int, float, Sequence[ReplayTrip]]
) -> dict[str, list[Driven]]:
    run, midnight_s, trips = task
    departs_s = [trip.depart_s for trip in trips]
    last_s = max(departs_s) + replay.limit_s + 3600
    day = RecordedDay(replay.estimator, midnight_s, min(departs_s), last_s)
    date = str(pd.Timestamp(midnight_s, unit="s").date())
    driven: dict[str, list[Driven]] = {}

    @lru_cache(1)
    def told(state: TrafficState) -> TrafficState:
        events = replay.calendar.around(replace(state, date=round(midnight_s / DAY_S)))
        known = as_reported(events, state.time_s, announce=replay.announce)
        return disrupted(day.model, state, known, now_s=-math.inf)

    for name, method in replay.methods.items():
        world = ReplayWorld(
            day, trips, online=isinstance(method, Planner) and method.online, told=told
        )
        if isinstance(method, Planner):
            seed = derive_seed(replay.seed, "planning", date)
            # Its own copy, so that a planner with a memory drives alike on any number of workers.
            own = copy.deepcopy(method)
            driver = Driver(day.model, own, seed=seed, predictions=_PREDICTION_SAMPLES)
            drive(world, driver)
            logs = driver.logs
        else:
            logs = {trip.id: _set_out(world, day, method, trip) for trip in trips}
        labels = {"scenario": replay.name, "run": run, "day": date}
        driven[name] = [
            _outcome(
                replay, world, trip, logs[trip.id], labels | {"trip": trip.id, "planner": name}
            )
            for trip in trips
        ]
    return driven


def _set_out(world: ReplayWorld, day: RecordedDay, peer: Peer, trip: ReplayTrip) -> Log:
    started = time.perf_counter()
    query = Query(trip.origins, trip.destinations, trip.depart_s)
    route, arrival_s = world.router.fastest(peer.expects(day, trip.depart_s), query).required()
    world.follow(trip.id, route)
    predicted_s = np.array([arrival_s - trip.depart_s])
    return Log([time.perf_counter() - started], [(trip.depart_s, route)], predicted_s)


def _outcome(
    replay: Replay, world: ReplayWorld, trip: ReplayTrip, log: Log, labels: dict[str, object]
) -> Driven:
    ids, route = replay.estimator.model.network.link_ids, world.routes[trip.id]
    times_s = world.times_s(trip.id)
    entered_s, arrived_s = np.append(trip.depart_s, times_s[:-1]), float(times_s[-1])
    end_s = trip.depart_s + replay.limit_s
    reached = np.searchsorted(entered_s, end_s, "right")
    car = Drive(
        departed_s=trip.depart_s,
        arrived_s=arrived_s if arrived_s <= end_s else None,
        links=[ids[link] for link in route[:reached]],
        entered_s=entered_s[:reached].tolist(),
        routes=[
            (at_s, [ids[link] for link in links]) for at_s, links in log.routes if at_s <= end_s
        ],
        decision_s=log.decision_s,
        predicted_s=[math.nan] * 3 if log.predicted_s is None else forecast_of(log.predicted_s),
    )
    origin = next(place for place in trip.origins if place.link == route[0])
    destination = next(place for place in trip.destinations if place.link == route[-1])
    return Driven(labels, trip.depart_s, origin, destination, car)
