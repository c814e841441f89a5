"""Recorded readings as the truth of each day, and as what could be known at each moment."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.clock import DAY_S, weekday_of
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.estimation.detectors.learnt import MEMORY_S
from stochroute.planning.search.router import Found, Leg, Query, router_for
from stochroute.traffic.sampling.futures import Trajectory
from stochroute.traffic.state import TrafficState

_LONGEST_GAP_S = 1800.0  # a reading says nothing of a time further from it than this
_SHORTEST_INTERVAL_S = 60.0
_ASSUMED_LIFETIME_S = 1800.0  # of a deviation, for a model that holds no fit of the blend


def interval_of(estimator: DetectorEstimator) -> float:
    """The length of the readings, of which some must hold a speed."""
    timed = np.isfinite(estimator.readings.values[0])
    if not timed.any():
        raise InputError("The readings hold no speeds or travel times, so no car can move in them.")
    return max(float(np.median(estimator.readings.interval_s[timed])), _SHORTEST_INTERVAL_S)


def in_slots(speed_mps: Floats, start_s: float, slot_s: float) -> Trajectory:
    """Speeds as (slots, links), in the form that searches take."""
    speeds = np.ascontiguousarray(speed_mps, np.float32)
    slots, links = speeds.shape
    everywhere = np.arange(links, dtype=np.int32)
    return Trajectory(
        speeds.ravel(), 0, links, 1, 0, 1, 0, slots, float(start_s), slot_s, everywhere, speeds[0]
    )


class RecordedDay:
    """One day's intervals, from some hours before `first_s` until `last_s` after its midnight.

    `measured`, `usual` and `truth` are speeds as (intervals, links). The truth bridges short gaps
    between a link's readings linearly in the time to cross, and is the usual day in longer ones.
    """

    def __init__(
        self, estimator: DetectorEstimator, midnight_s: float, first_s: float, last_s: float
    ) -> None:
        self.model, self._estimator, self._midnight_s = estimator.model, estimator, midnight_s
        self.interval_s, self.weekday = interval_of(estimator), int(weekday_of(midnight_s))
        readings, usual, step_s = estimator.readings, self.model.usual, self.interval_s
        phase_s = (readings.end_s[0] - midnight_s) % step_s
        self.start_s = (first_s - MEMORY_S) // step_s * step_s + phase_s
        count = int((last_s - self.start_s) // step_s) + 1
        edges_s = midnight_s + self.start_s + step_s * np.arange(count + 1)
        rows = slice(*np.searchsorted(readings.end_s, edges_s[[0, -1]], "right"))
        interval = np.searchsorted(edges_s, readings.end_s[rows]) - 1
        links, original = estimator.stations.links, self.model.network.original
        measured = np.full((count, len(original)), np.nan, np.float32)
        measured[:, links] = readings.binned(rows, interval, count, links)[0]
        middles_s = edges_s[1:] - midnight_s - step_s / 2
        self.usual = usual.over(usual.speed_mps, middles_s, self.weekday, np.arange(len(original)))
        pace = pd.DataFrame(1 / measured[:, links]).interpolate(
            limit=max(round(_LONGEST_GAP_S / step_s), 1), limit_direction="both"
        )
        truth = self.usual.copy()
        truth[:, links] = np.where(pace.notna(), 1 / pace, truth[:, links])
        self.measured = measured[:, original]
        self.truth = in_slots(truth[:, original], self.start_s, step_s)
        self._states: dict[int, TrafficState] = {}
        # A recorded speed may pass the model's top speed.
        self.router = router_for(self.model).with_delays(self.model.turns.delay_s)

    def times_s(self, leg: Leg) -> Floats:
        """When a car enters each link after the first, and when it arrives."""
        return self.router.follow(self.truth, leg)

    def omniscient(self, query: Query) -> Found:
        """The best route for a driver who knows the whole day."""
        return self.router.fastest(self.truth, query).required()

    def usual_speeds(self) -> Trajectory:
        """What a driver expects who has seen no reading."""
        return in_slots(self.usual, self.start_s, self.interval_s)

    def blended_speeds(self, time_s: float) -> Trajectory:
        """Each link's last measured ratio to the usual speed, fading with its age."""
        ended, links = self.ended(time_s), np.arange(self.usual.shape[1])
        last = ended - 1 - np.isfinite(self.measured[:ended])[::-1].argmax(axis=0)
        ratio = np.nan_to_num(self.measured[last, links] / self.usual[last, links], nan=1)
        age_s = self.interval_s * (np.arange(ended, len(self.usual))[:, None] - last)
        if fit := self.model.tables.get("blend"):
            share = np.interp(age_s, fit["lag_s"], fit["share"], right=0)
        else:
            share = np.exp(-age_s / _ASSUMED_LIFETIME_S)
        start_s = self.start_s + ended * self.interval_s
        return in_slots(self.usual[ended:] * ratio**share, start_s, self.interval_s)

    def ended(self, time_s: float) -> int:
        """How many of the intervals have ended by `time_s`."""
        return min(int((time_s - self.start_s) // self.interval_s), len(self.usual))

    def state(self, time_s: float) -> TrafficState:
        """The estimate from the intervals that have ended by `time_s`."""
        ended = self.ended(time_s)
        if ended not in self._states:
            end_s = self.start_s + ended * self.interval_s
            state = TrafficState(time_s=end_s % DAY_S)
            if self._estimator.has_recent(self._midnight_s + end_s):
                state = self._estimator.state(self._midnight_s + end_s)
            self._states[ended] = replace(state, time_s=end_s, weekday=self.weekday)
        return self._states[ended]
