"""SUMO runs as (runs, times, links) tables on one clock, with their standstills set apart."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stochroute.arrays import Bools, Floats, Ints
from stochroute.estimation.vehicles.features import Norms, Obstacles, find_obstacles
from stochroute.estimation.vehicles.regression import assumed_standing_limit_s
from stochroute.networks.network import Network
from stochroute.observations.vehicles.passes import Passes
from stochroute.observations.vehicles.recording import Incident, Observations, Recording

BIN_S = 120.0  # longer than a signal's cycle
_NORM_SMOOTHING_S = 240.0
_WELL_USED_CARS = 30  # per run


class RunTables:
    """Means over bins of time. A standstill during an incident is no part of the usual day."""

    def __init__(self, network: Network, recordings: Sequence[Recording]) -> None:
        runs = [run.observations for run in recordings if run.observations is not None]
        self.network, self.runs = network, runs
        self.incidents = [run.incidents for run in recordings if run.observations is not None]
        interval_s = max(run.interval_s for run in runs)
        self.bin_s = interval_s * math.ceil(BIN_S / interval_s)
        self.start_s = min(run.start_s for run in runs)
        end_s = max(run.start_s + len(run.volume) * run.interval_s for run in runs)
        self.bins = max(1, round((end_s - self.start_s) / self.bin_s))
        self.middles_s = self.start_s + (np.arange(self.bins) + 0.5) * self.bin_s
        self.flow_vps = self._binned([run.flow_vps for run in runs])
        self.obstacles: list[Obstacles] = [
            find_obstacles(network.lanes, self.standing_limit_s, run.standing_s, run.speed_mps)
            for run in runs
        ]
        self._unusual = [
            found.road & _during(incidents, run)[:, None]
            for run, found, incidents in zip(runs, self.obstacles, self.incidents, strict=True)
        ]
        clear = [np.where(unusual, np.nan, 1) for unusual in self._unusual]
        movement = [_movement(run.volume, run.speed_mps) for run in runs]
        self.movement = self._binned([m * c for m, c in zip(movement, clear, strict=True)])
        self.volume = self._binned(
            [
                np.maximum(run.volume - found.lane, 0) * c
                for run, found, c in zip(runs, self.obstacles, clear, strict=True)
            ]
        )

    def bin_of(self, time_s: Floats) -> Ints:
        """The bin that holds each time, or the nearest."""
        return np.clip((time_s - self.start_s) // self.bin_s, 0, self.bins - 1).astype(int)

    def _binned(self, per_run: Sequence[Floats]) -> Floats:
        means = []
        for run, values in zip(self.runs, per_run, strict=True):
            middles_s = run.start_s + (np.arange(len(values)) + 0.5) * run.interval_s
            member = (self.bin_of(middles_s) == np.arange(self.bins)[:, None]).astype(np.float32)
            with np.errstate(invalid="ignore"):
                means.append(member @ np.nan_to_num(values) / (member @ np.isfinite(values)))
        return np.array(means, np.float32)

    @cached_property
    def cars(self) -> Floats:
        """The vehicles that left each link, in a mean run."""
        return np.nansum(self.flow_vps, axis=1).mean(axis=0) * self.bin_s

    @cached_property
    def busy_s(self) -> float:
        """The time in which a run's traffic would pass at its typical busy rate."""
        flow = np.nansum(self.flow_vps, axis=(0, 2))
        return self.bin_s * max(flow.sum() ** 2 / max(flow @ flow, 1e-12), 1.0)

    @cached_property
    def standing_limit_s(self) -> Floats:
        """A little over the longest wait that a link sees in an ordinary run."""
        assumed_s = assumed_standing_limit_s(self.network)
        longest_s = [run.standing_s.max(axis=0) for run in self.runs if run.standing_s is not None]
        if not longest_s:
            return assumed_s
        # The lower median, so that an incident in one of two runs does not become the norm.
        usual_s = 1.1 * np.quantile(longest_s, 0.5, axis=0, method="lower") + 12
        return np.maximum(usual_s, assumed_s * (self.cars < _WELL_USED_CARS))

    def blocked(self, passes: Passes) -> Bools:
        """Whether each pass met a standstill on its link during an incident."""
        met = np.zeros(len(passes), bool)
        for number, (run, unusual) in enumerate(zip(self.runs, self._unusual, strict=True)):
            own = passes.run == number
            so_far = np.vstack([np.zeros_like(unusual[:1], int), unusual.cumsum(axis=0)])
            since_s = np.array([passes.start_s[own], passes.end_s[own]]) - run.start_s
            first, last = np.clip(since_s // run.interval_s, 0, len(so_far) - 2).astype(int)
            met[own] = so_far[last + 1, passes.link[own]] > so_far[first, passes.link[own]]
        return met

    @cached_property
    def _turn_tables(self) -> tuple[Floats, Floats]:
        volumes, movements = [], []
        for run, found in zip(self.runs, self.obstacles, strict=True):
            volume = np.where((found.road | found.lane)[:, self.network.turn_from], np.nan, 1)
            volume *= np.nan if run.turn_volume is None else run.turn_volume
            volumes.append(volume)
            movements.append(
                _movement(volume, volume if run.turn_speed_mps is None else run.turn_speed_mps)
            )
        return self._binned(volumes), self._binned(movements)

    def norms(self, without: int | None = None) -> Norms:
        """What the sensors usually show. To judge one of these runs, fit `without` it."""
        others = [run for run in range(len(self.runs)) if run != without] or [0]

        def smooth(table: Floats) -> Floats:
            sums = np.nansum(table[others], axis=0), np.isfinite(table[others]).sum(axis=0) * 1.0
            total, count = gaussian_filter1d(sums, _NORM_SMOOTHING_S / self.bin_s, axis=1)
            return total / np.maximum(count, 1e-6)

        turn_volume, turn_movement = self._turn_tables
        return Norms(
            knot_s=self.middles_s,
            volume=smooth(self.volume),
            movement=smooth(self.movement),
            turn_volume=smooth(turn_volume),
            turn_movement=smooth(turn_movement),
            standing_limit_s=self.standing_limit_s,
        )


def _movement(volume: Floats, speed_mps: Floats) -> Floats:
    return np.where(volume == 0, 0, volume * speed_mps)


def _during(incidents: Sequence[Incident], run: Observations) -> Bools:
    since_s = run.start_s + np.arange(len(run.volume)) * run.interval_s
    during = np.zeros(len(since_s), bool)
    for incident in incidents:
        during |= (incident.start_s <= since_s) & (
            since_s <= incident.start_s + incident.duration_s
        )
    return during
