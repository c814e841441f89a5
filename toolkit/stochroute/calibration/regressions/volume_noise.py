"""σ, the noise in each link's volume: from one-step residuals, or by matching coarser readings."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.calibration.regressions.step_balance import step_balances
from stochroute.networks.network import Network
from stochroute.traffic.model import Model, effective_length
from stochroute.traffic.parameters import Deviations, Flow, Incidents
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.sampling.sampler import Sampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay

LEAST_READINGS = 30

_ASSUMED_DISPERSION = 0.1  # σ² over the vehicles that pass in a step
_CLEAR_OF_ZERO_SD = 2.5
_ROUNDS = 10
_SAMPLES = 64
_BURN_IN_STEPS = 60
_LEAST_STEPS = 240
_LEAST_INTERVALS = 8


class NoiseFit(NamedTuple):
    """σ per link, in vehicles per step."""

    noise: Floats
    undetermined: Bools  # too few readings: σ² is its class's, in proportion to its flow


def noise_from_steps(
    network: Network,
    flow: Flow,
    volume: Floats,
    speed_mps: Floats,
    *,
    usual_speed_mps: Floats | None = None,
) -> NoiseFit:
    """σ as the scatter of Equation 2's one-step errors under `flow`, around a constant ramp term.

    The arguments are those of `step_balances`.
    """
    variance, readings = np.zeros((2, network.n_links))
    balances = step_balances(network, flow, volume, speed_mps, usual_speed_mps)
    for link, (turns, per_share, gain, _) in enumerate(balances):
        error = gain - per_share @ flow.share[turns]
        known = np.isfinite(error)
        readings[link] = known.sum()
        if readings[link] < 2:
            continue
        error = error[known] - error[known].mean()
        # Volumes stop at zero, which cuts the noise short on a nearly empty link.
        expected = volume[:, 1:, link].ravel()[known] - error
        clear = expected > _CLEAR_OF_ZERO_SD * error.std()
        variance[link] = np.var(error[clear] if clear.sum() >= LEAST_READINGS else error, ddof=1)
    seen = np.isfinite(volume).sum(axis=(0, 1))
    moved_m = np.nansum(volume * speed_mps, axis=(0, 1)) / np.maximum(seen, 1) * flow.step_s
    passing = moved_m / effective_length(network, flow.top_speed_mps, flow.step_s)
    passing[seen == 0] = passing.sum() / max(np.count_nonzero(seen), 1)
    return _with_borrowed(network, variance, readings >= LEAST_READINGS, passing)


def noise_from_averages(
    model: Model,
    volume: Floats,
    *,
    start_s: float,
    interval_s: float,
    links: Ints | None = None,
    weekday: Ints | None = None,
    seed: int = 0,
) -> NoiseFit:
    """σ such that the model's own averages change from one interval to the next as these do.

    An average also holds the noise that arrived from upstream, less what has drained away, so
    the model is run and its σ adjusted in rounds. It is run without its slow deviations, which
    hardly show in a change between neighbouring intervals.

    Parameters
    ----------
    model
        Complete but for σ.
    volume
        Mean vehicles as (days, intervals, columns), NaN where there is no reading.
    start_s
        When each day's first interval begins.
    links, weekday
        The link of each column, by default all; and each day's weekday, by default Monday.
    """
    network, usual = model.network, model.usual
    links = np.arange(network.n_links) if links is None else np.asarray(links)
    middles_s = start_s + (np.arange(volume.shape[1]) + 0.5) * interval_s
    squares, readings = np.zeros((2, network.n_links))
    for day, day_volume in enumerate(volume):
        before, after, weight = usual.rows_at(middles_s, 0 if weekday is None else weekday[day])
        earlier, later = usual.volume[before[:, None], links], usual.volume[after[:, None], links]
        change = np.diff(day_volume - earlier - weight[:, None] * (later - earlier), axis=0)
        squares[links] += np.nansum(change**2, axis=0)
        readings[links] += np.isfinite(change).sum(axis=0)
    wanted, determined = squares / np.maximum(readings, 1), readings >= LEAST_READINGS

    rows = usual.rows_at(middles_s, 0 if weekday is None else weekday[0])[0]
    steady = replace(
        model,
        usual=UsualDay.constant(usual.volume[rows].mean(0), usual.speed_mps[rows].mean(0)),
        deviations=Deviations.none(network.n_links),
        incidents=Incidents(rate_per_s=np.zeros(network.n_links)),
    )
    step_s = model.flow.step_s
    passing = steady.usual.volume[0] * steady.usual.speed_mps[0] * step_s / model.effective_length_m
    steps = max(1, round(interval_s / step_s))
    fit = _with_borrowed(network, wanted / steps, determined, passing)
    # Where volumes stop at zero or at the jam no σ may be enough, and it must not run away.
    most = 4 * steps * wanted
    for round_number in range(_ROUNDS if determined.any() else 0):
        flow = replace(model.flow, steps_per_frame=1, volume_noise=fit.noise)
        length = 1 if round_number < _ROUNDS - 4 else 4  # only the last rounds need be exact
        found = _mean_square_change(replace(steady, flow=flow), steps, length, seed)
        variance = fit.noise**2 * np.clip(wanted / np.maximum(found, 1e-12), 0.1, 10)
        fit = _with_borrowed(network, np.minimum(variance, most), determined, passing)
    return fit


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

    intervals = length * max(_LEAST_INTERVALS, math.ceil(_LEAST_STEPS / steps / 4))
    squares, earlier = np.zeros(model.network.n_links), average()
    for _ in range(intervals):
        later = average()
        squares += ((later - earlier) ** 2).mean(axis=0)
        earlier = later
    return squares / intervals


def _with_borrowed(
    network: Network, variance: Floats, determined: Bools, passing: Floats
) -> NoiseFit:
    """Give thin links their class's σ² per passing vehicle, or failing that the network's."""
    lenders = determined & (passing > 0)
    dispersion = variance / np.maximum(passing, 1e-12)
    variance = variance.copy()
    for group in np.unique(network.road_class[~determined]):
        in_class = network.road_class == group
        peers = lenders & in_class if (lenders & in_class).any() else lenders
        typical = np.median(dispersion[peers]) if peers.any() else _ASSUMED_DISPERSION
        variance[in_class & ~determined] = typical * passing[in_class & ~determined]
    return NoiseFit(np.sqrt(variance), ~determined)
