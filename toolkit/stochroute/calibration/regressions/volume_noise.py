"""σ, the noise in each link's volume: by the method of simulated moments."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.networks.network import Network
from stochroute.observations.history import History
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Deviations, Incidents
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay

LEAST_READINGS = 30

_ASSUMED_DISPERSION = 0.1  # σ² over the vehicles that pass in a step
_ROUNDS = 10
_SAMPLES = 64
_BURN_IN_STEPS = 60
_LEAST_STEPS = 240
_LEAST_INTERVALS = 8
_LONG_ROUND = 4  # times the others; only the last rounds need be exact
_BATCHES = 30


class NoiseFit(NamedTuple):
    """σ per link, in vehicles per step."""

    noise: Floats
    undetermined: Bools  # too few readings: σ² is its class's, in proportion to its flow
    variance_error: Floats  # the standard error of σ²; NaN where that is undetermined
    observations: Floats


def noise_from_averages(model: Model, history: History, *, seed: int = 0) -> NoiseFit:
    """σ such that the model's mean volumes change from one interval to the next as `history`'s do.

    An average also holds the noise that arrived from upstream, less what has drained away, so
    the model is run and its σ adjusted in rounds. It is run without its slow deviations, which
    hardly show in a change between neighbouring intervals.
    """
    assert history.volume is not None
    network, usual, links, middles_s = model.network, model.usual, history.links, history.middles_s
    weekdays = np.zeros(len(history.volume), int) if history.weekday is None else history.weekday
    squares, readings = np.zeros((2, network.n_links))
    changes = []
    for weekday, volume in zip(weekdays, history.volume, strict=True):
        change = np.diff(volume - usual.over(usual.volume, middles_s, weekday, links), axis=0)
        changes.append(change**2)
        squares[links] += np.nansum(changes[-1], axis=0)
        readings[links] += np.isfinite(change).sum(axis=0)
    wanted, determined = squares / np.maximum(readings, 1), readings >= LEAST_READINGS

    # The hours without readings hold assumed traffic, which drains at another rate.
    seen = np.isfinite(history.volume).any(axis=(0, 2))
    rows = usual.rows_at(middles_s[seen] if seen.any() else middles_s, weekdays[0])[0]
    steady = replace(
        model,
        usual=UsualDay.constant(usual.volume[rows].mean(0), usual.speed_mps[rows].mean(0)),
        deviations=Deviations.none(network.n_links),
        incidents=Incidents(rate_per_s=np.zeros(network.n_links)),
    )
    step_s = model.flow.step_s
    passing = steady.usual.volume[0] * steady.usual.speed_mps[0] * step_s / model.effective_length_m
    steps = max(1, round(history.interval_s / step_s))
    noise = _with_borrowed(network, wanted / steps, determined, passing)
    # Where volumes stop at zero or at the jam no σ may be enough, and it must not run away.
    most = 4 * steps * wanted
    for round_number in range(_ROUNDS if determined.any() else 0):
        flow = replace(model.flow, steps_per_frame=1, volume_noise=noise)
        length = 1 if round_number < _ROUNDS - 4 else _LONG_ROUND
        found = _mean_square_change(replace(steady, flow=flow), steps, length, seed)
        variance = noise**2 * np.clip(wanted / np.maximum(found, 1e-12), 0.1, 10)
        noise = _with_borrowed(network, np.minimum(variance, most), determined, passing)
    error = np.full(network.n_links, np.nan)
    error[links] = _error_of_mean(np.concatenate(changes))
    simulated = _SAMPLES * _intervals(steps, _LONG_ROUND)
    error = np.hypot(error, wanted * math.sqrt(2 / simulated)) / _own_effect(steady, steps)
    return NoiseFit(noise, ~determined, np.where(determined, error, np.nan), readings)


def _error_of_mean(values: Floats) -> Floats:
    """Of each column, by batch means, since neighbouring rows are correlated."""
    seen = np.isfinite(values)
    count = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, values - np.nansum(values, axis=0) / count, 0)
    sums = np.array([batch.sum(axis=0) for batch in np.array_split(centred, _BATCHES)])
    return np.sqrt((sums**2).sum(axis=0) * _BATCHES / (_BATCHES - 1)) / count


def _own_effect(steady: Model, steps: int) -> Floats:
    """What a unit of a link's σ² adds to its mean square change, if its volume were an AR(1)."""
    flow = steady.flow
    drained = flow.step_s * (
        steady.usual.speed_mps[0] / steady.effective_length_m + flow.return_rate
    )
    kept = np.clip(1 - drained.astype(float), 0, 0.9999)
    summed = (1 - kept**steps) / (1 - kept)
    within = (steps * (1 + kept) - 2 * kept * summed) / (1 - kept)
    return 2 * (within - kept * summed**2) / (steps**2 * (1 - kept**2))


def _intervals(steps: int, length: int) -> int:
    return length * max(_LEAST_INTERVALS, math.ceil(_LEAST_STEPS / steps / 4))


def _mean_square_change(model: Model, steps: int, length: int, seed: int) -> Floats:
    """Per link, between the model's consecutive averages over `steps` steps."""
    sampler = Sampler(Region(model), TrafficState(time_s=0.0), samples=_SAMPLES, seed=seed)
    sampler.advance(1, frames_per_slot=_BURN_IN_STEPS)
    looks = np.diff(np.linspace(0, steps, min(steps, 12) + 1).round().astype(int))

    def average() -> Floats:
        total: Floats = np.zeros((_SAMPLES, model.network.n_links), np.float32)
        for gap in looks.tolist():
            sampler.advance(1, frames_per_slot=gap)
            total += sampler.volumes()
        return total / len(looks)

    intervals = _intervals(steps, length)
    squares, earlier = np.zeros(model.network.n_links), average()
    for _ in range(intervals):
        later = average()
        squares += ((later - earlier) ** 2).mean(axis=0)
        earlier = later
    return squares / intervals


def _with_borrowed(
    network: Network, variance: Floats, determined: Bools, passing: Floats
) -> Floats:
    """σ, with thin links given their class's σ² per passing vehicle, or else the network's."""
    lenders = determined & (passing > 0)
    dispersion = variance / np.maximum(passing, 1e-12)
    variance = variance.copy()
    for group in np.unique(network.road_class[~determined]):
        in_class = network.road_class == group
        peers = lenders & in_class if (lenders & in_class).any() else lenders
        typical = np.median(dispersion[peers]) if peers.any() else _ASSUMED_DISPERSION
        variance[in_class & ~determined] = typical * passing[in_class & ~determined]
    return np.sqrt(variance)
