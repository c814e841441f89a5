"""SUMO's runs as tables by link and interval, with each link's own time apart from its turns'."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stochroute.arrays import Bools, Floats, Ints
from stochroute.calibration.regressions.turn_delays import (
    Covariates,
    fit_signals,
    fit_turn_effects,
    prior_link_times_s,
    random_waits_s,
    shrunk_means,
    with_spreads,
)
from stochroute.estimation.vehicles.estimator import assumed_standing_limit_s
from stochroute.estimation.vehicles.features import Norms, SeenObstacles, find_obstacles
from stochroute.networks.network import Network
from stochroute.observations.history import History
from stochroute.observations.vehicles.recording import (
    Incident,
    Observations,
    Passes,
    Recording,
    SignalTiming,
)
from stochroute.traffic.model import Model
from stochroute.traffic.usual import UsualDay

BIN_S = 120.0  # longer than a signal's cycle
_NORM_SMOOTHING_S = 240.0
_WELL_USED_CARS = 30  # per run

_JUNCTION_S = 1.5  # taken off a pass where no sensor tells the link's time from the junction's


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
        self.obstacles: list[SeenObstacles] = [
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


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkTimes:
    """When each pass entered its link, and the time on it if signals had cost their mean wait."""

    passes: Passes
    entry_s: Floats
    time_s: Floats
    usual: Bools  # the pass met no standstill during an incident


def separate_turns(
    model: Model, tables: RunTables, passes: Passes, signals: Sequence[SignalTiming]
) -> tuple[Model, LinkTimes]:
    """The model with fitted turns, and a prior usual day from the links' attributes."""
    network = model.network
    usual = ~tables.blocked(passes)
    clear = passes.where(usual)
    driven = np.bincount(clear.link, minlength=network.n_links)
    covariates = Covariates(
        share=model.flow.share + 0.02,
        flow_vps=np.maximum(tables.cars, driven / len(tables.runs)) / tables.busy_s,
        waits_s=random_waits_s(network, signals),
    )
    mean_s, sensed = _mean_times(tables, clear)
    effects = fit_turn_effects(network, clear, mean_s[clear.link], covariates)
    prior_s = prior_link_times_s(network, mean_s, np.maximum(driven, sensed), covariates)

    entry_s, time_s = effects.entry_s(passes), effects.link_time_s(passes)
    cell = (clear.run * tables.bins + tables.bin_of(entry_s[usual])) * network.n_links + clear.link
    cell = np.unique(cell, return_inverse=True)[1]

    def of_others(values: Floats) -> Floats:
        """The mean of the other passes of the same link, run and bin."""
        total = np.bincount(cell, values)[cell] - values + mean_s[clear.link]
        return total / np.bincount(cell)[cell]

    link_time_s = of_others(time_s[usual])
    turns, waited_s = fit_signals(network, signals, clear, effects, link_time_s, model.least_s)
    time_s[usual] -= waited_s
    error_s = time_s[usual] - of_others(time_s[usual])
    turns = with_spreads(turns, clear.turn_out, error_s, covariates.waits_s)
    volume, speed_mps = covariates.flow_vps * prior_s + 0.01, network.length_m / prior_s
    model = replace(model, turns=turns, usual=UsualDay.constant(volume, speed_mps, spread=0.4))
    return model, LinkTimes(passes=passes, entry_s=entry_s, time_s=time_s, usual=usual)


def _mean_times(tables: RunTables, passes: Passes) -> tuple[Floats, Floats]:
    """Each link's mean time, and the cars that sensors timed on it."""
    network = tables.network
    cars = np.nansum(tables.movement, axis=(0, 1)) * tables.bin_s / network.length_m
    # Little's law holds where all of a link's vehicles are seen; a loop sees one spot.
    whole = all(np.isfinite(run.volume).all() for run in tables.runs)
    cars *= (cars >= 1) & (whole or not len(passes))
    sensed_s = np.nansum(tables.volume, axis=(0, 1)) * tables.bin_s / np.maximum(cars, 1)
    timed_s = shrunk_means(passes.link, passes.end_s - passes.start_s, network.n_links, 0, 1e-9)
    timed_s = np.maximum(timed_s - _JUNCTION_S, network.length_m / network.free_speed_mps)
    return np.where(cars > 0, sensed_s, timed_s), cars


def history_of(model: Model, tables: RunTables, times: LinkTimes) -> History:
    """Link speeds from the passes, and from the sensors on links where no car was timed."""
    network, passes = model.network, times.passes
    cars, seconds = np.zeros((2, *tables.volume.shape))
    cell = passes.run, tables.bin_of(times.entry_s), passes.link
    np.add.at(cars, cell, times.usual)
    np.add.at(seconds, cell, times.usual * times.time_s)
    untimed = cars.sum(axis=(0, 1)) == 0
    cars[..., untimed] = (tables.movement * tables.bin_s / network.length_m)[..., untimed]
    seconds[..., untimed] = tables.volume[..., untimed] * tables.bin_s
    return History(
        start_s=tables.start_s,
        interval_s=tables.bin_s,
        links=np.arange(network.n_links),
        speed_mps=np.where(cars > 0.2, network.length_m * cars / np.maximum(seconds, 1e-3), np.nan),
        volume=tables.volume * model.effective_length_m / network.length_m,
        flow_vps=tables.flow_vps,
        weight=np.minimum(np.sqrt(cars / 4), 1),
    )
