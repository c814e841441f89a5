"""The forecast that a state implies at the stations, in a form that can be differentiated."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats, Ints
from stochroute.estimation.deviations import Matrix, frame_matrix, neighbour_weights, shared_noise
from stochroute.traffic.model import Model

Z_90 = 1.2815516
_DENSE_STATIONS = 100


class Rollout(NamedTuple):
    """How a state's deviations carry into the mean of z over later intervals."""

    mean: Matrix | Floats  # from (stations × components) to (stations × horizons)
    start_gain: Floats  # (stations, components, horizons); on the state's own variance
    shock_variance: Floats  # (stations, components, horizons)


def roll_out(model: Model, links: Ints, interval_s: float, steps: Ints) -> Rollout:
    """Run the deviations of `links` frame by frame, to the intervals `steps` ahead."""
    parts, size = model.deviations, len(links)
    weights = neighbour_weights(model, links)
    per_interval = max(round(interval_s / model.flow.frame_s), 1)
    components, horizons = len(parts.keep), len(steps)
    mean = sparse.csr_array((size * horizons, size * components))
    variances = np.zeros((2, size, components, horizons), np.float32)
    random, samples = np.random.default_rng(0), int(np.clip(30_000 // size, 64, 1000))
    for k in range(components):
        matrix = frame_matrix(
            parts.keep[k, links], parts.downstream[k, links], parts.upstream[k, links], weights
        )
        mix = (parts.zone[links], parts.zone_share[k], parts.network_share[k], samples)
        power = sparse.eye_array(size, format="csr")
        drawn = np.stack([shared_noise(random, *mix), np.zeros((size, samples))])
        for step in range(1, steps.max() + 1):
            powers, draws = 0 * power, np.zeros_like(drawn)
            for _ in range(per_interval):
                powers, draws = powers + power / per_interval, draws + drawn / per_interval
                power = matrix @ power
                shock = parts.shock[k, links, None] * shared_noise(random, *mix)
                drawn = np.stack([matrix @ drawn[0], matrix @ drawn[1] + shock])
            power = power * (abs(power) > 1e-4)
            for index in np.flatnonzero(steps == step):
                place = sparse.csr_array(([1.0], ([index], [k])), shape=(horizons, components))
                mean = mean + sparse.kron(powers, place)
                variances[:, :, k, index] = np.mean(draws**2, axis=-1)
    mean = mean.astype(np.float32)
    return Rollout(mean.toarray() if size <= _DENSE_STATIONS else mean.tocsr(), *variances)


def logistic(value: Floats) -> Floats:
    """As SciPy's `expit`, but several times quicker in single precision."""
    return 0.5 + 0.5 * np.tanh(0.5 * value)


class SpeedForecast(NamedTuple):
    """Speeds as shares of the top speed, as (times, stations, horizons)."""

    mean: Floats
    low: Floats
    high: Floats
    log_sd: Floats  # of the log delay
    flattening: Floats


def speed_forecast(
    rollout: Rollout,
    mean: Floats,
    variance: Floats,
    shock_scale: Floats,
    centre: Floats,
    spread: Floats,
) -> SpeedForecast:
    """The mean and the 80% range that a state of (times, stations, components) leads to.

    `centre` is the log delay at z = 0, and `shock_scale` multiplies each component's shocks.
    """
    z = (rollout.mean @ mean.reshape(len(mean), -1).T).T.reshape(centre.shape)
    own = (variance.swapaxes(0, 1) @ rollout.start_gain).swapaxes(0, 1)
    log_sd = spread * np.sqrt(own + shock_scale**2 @ rollout.shock_variance + 1e-6)
    log_delay = centre + spread * z
    # The probit approximation: a logistic curve's mean over a Gaussian is a flatter logistic curve.
    flattening = (1 + np.float32(np.pi / 8) * log_sd**2) ** -0.5
    return SpeedForecast(
        mean=logistic(-log_delay * flattening),
        low=logistic(-log_delay - Z_90 * log_sd),
        high=logistic(-log_delay + Z_90 * log_sd),
        log_sd=log_sd,
        flattening=flattening,
    )
