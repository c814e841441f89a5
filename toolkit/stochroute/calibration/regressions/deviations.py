"""Fitting deviations from the usual day as a sum of AR(1) processes, coupled along the turns."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares, nnls

from stochroute.arrays import Floats, Ints
from stochroute.estimation.deviations import (
    NeighbourWeights,
    filter_links,
    frame_matrix,
    neighbour_weights,
    shared_noise,
)
from stochroute.observations.history import History
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Deviations

LIFETIMES_S = (150.0, 1200.0, 6 * 3600.0)

_LEEWAY = 2.5  # the factor by which a lifetime may differ from its first guess
_LONGEST_LAG_S = 4 * 3600.0
_OUTLIER = 5.0  # in standard deviations; one crash must not set the persistence of every day
_POOL_READINGS = 300.0  # the pooled autocovariance counts for this many of a link's own
_FEWEST_PAIRS = 50
_ROLLOUT_CELLS = 60_000
_ASSUMED_COUPLING = (0.5, 0.0)  # downstream and upstream rates, over the rate of decay


def fit_deviations(
    history: History,
    deviation: Floats,
    model: Model,
    *,
    lifetimes_s: Sequence[float] = LIFETIMES_S,
    horizon_s: float = 1800.0,
) -> tuple[Deviations, Json]:
    """Fit `Deviations` for all links, and give an account with the `undetermined` parts.

    Variances, lifetimes and the zones' and network's shares are matched to the autocovariances
    (the method of moments). Coupling minimises the error of the rollout up to `horizon_s`.

    Parameters
    ----------
    history
        Gives the interval, the links and the weights.
    deviation
        `UsualFit.deviation`.
    model
        Gives the network, the turning shares, the frame and the zones.
    lifetimes_s
        A first guess for each component, rising. The last is the day-to-day one, without coupling.
    """
    weight = np.minimum(history.speed_weight, 1) * np.isfinite(deviation)
    z = np.clip(np.nan_to_num(deviation), -_OUTLIER, _OUTLIER)
    longest = min(_LONGEST_LAG_S / history.interval_s, 0.6 * (z.shape[1] - 1))
    lags = np.unique(np.geomspace(1, max(longest, 1) + 1, 14).astype(int)) - 1
    sums, pairs = _lagged(z * weight, lags), _lagged(weight, lags)
    enough = pairs.sum(axis=1) >= _FEWEST_PAIRS
    if enough.sum() < 2:
        return model.deviations, {"undetermined": ["persistence", "coupling", "day-to-day spread"]}
    lags, sums, pairs = lags[enough], sums[enough], pairs[enough]
    pooled = sums.sum(axis=1) / pairs.sum(axis=1)
    lifetimes, basis = _fit_lifetimes(pooled, lags, history.interval_s, np.array(lifetimes_s))
    typical = np.maximum(nnls(basis, pooled)[0], 0.02 * max(pooled[0], 1e-6))
    variance = np.repeat(typical[:, None], model.network.n_links, axis=1)
    own = (sums + _POOL_READINGS * pooled[:, None]) / (pairs + _POOL_READINGS)
    ridge = basis.T @ basis + 0.1 * np.eye(len(lifetimes))
    change = np.linalg.solve(ridge, basis.T @ (own - pooled[:, None]))
    variance[:, history.links] = np.maximum(typical[:, None] + change, 0.2 * typical[:, None])
    variance /= variance.sum(axis=0)

    zone = model.deviations.zone
    shares = _fit_shares(z, weight, zone[history.links], lags, basis) / typical
    shares /= np.maximum(shares.sum(axis=0) / 0.95, 1)
    rates = _fit_coupling(history, z, weight, model, variance, lifetimes, horizon_s)
    relative = np.zeros((3, *variance.shape))
    relative[0] = 1
    relative[1:, :-1] = np.reshape(_ASSUMED_COUPLING, (2, 1, 1))
    if rates is None:
        relative[1:, :, history.links] = 0
    else:
        relative[:, :-1] = rates[..., None]
    weights = neighbour_weights(model)
    keep, downstream, upstream = _coefficients(relative, lifetimes, model.flow.frame_s, weights)
    built_up = [
        _stationary_variance(keep[k], downstream[k], upstream[k], weights, zone, shares[:, k])
        for k in range(len(lifetimes))
    ]
    fitted = Deviations(
        keep=keep,
        downstream=downstream,
        upstream=upstream,
        shock=np.sqrt(variance / built_up),
        prior_sd=np.sqrt(variance),
        zone=zone,
        zone_share=shares[0],
        network_share=shares[1],
    )
    undetermined = ["coupling"] * (rates is None) + ["day-to-day spread"] * (len(z) < 3)
    return fitted, {
        "lifetimes_s": lifetimes.round().tolist(),
        "variance_shares": (typical / typical.sum()).round(3).tolist(),
        "undetermined": undetermined,
    }


def _lagged(values: Floats, lags: Ints) -> Floats:
    """Sums of products at each lag, as (lags, columns)."""
    times = values.shape[1]
    return np.stack([np.einsum("dtl,dtl->l", values[:, : times - n], values[:, n:]) for n in lags])


def _fit_lifetimes(
    covariance: Floats, lags: Ints, interval_s: float, guess: Floats
) -> tuple[Floats, Floats]:
    """The lifetimes, and each one's autocovariance between interval means (lags, components)."""

    def basis(shift: Floats) -> Floats:
        x = interval_s / (guess * np.exp(shift))
        apart = np.exp(-np.maximum(lags[:, None] - 1, 0) * x) * (np.expm1(-x) / x) ** 2
        return np.where(lags[:, None] == 0, 2 * (x + np.expm1(-x)) / x**2, apart)

    def misfit(shift: Floats) -> Floats:
        curves = basis(shift)
        return np.append(curves @ nnls(curves, covariance)[0] - covariance, 0.01 * shift)

    bound = math.log(_LEEWAY)
    shift = least_squares(misfit, np.zeros(len(guess)), bounds=(-bound, bound)).x
    return guess * np.exp(shift), basis(shift)


def _fit_shares(z: Floats, weight: Floats, zone: Ints, lags: Ints, basis: Floats) -> Floats:
    """The variance that each component shares within zones, and across them: (2, components)."""
    order = np.argsort(zone, kind="stable")
    firsts = np.unique(zone[order], return_index=True)[1]

    def by_distance(values: Floats) -> Floats:
        in_zones = np.add.reduceat(values[..., order], firsts, axis=2)
        levels = (values, in_zones, values.sum(axis=2, keepdims=True))
        return np.diff([_lagged(level, lags).sum(axis=1) for level in levels], axis=0)

    covariance = by_distance(z * weight) / (by_distance(weight) + _FEWEST_PAIRS)
    near, far = (nnls(basis, row)[0] for row in covariance)
    return np.stack([np.maximum(near - far, 0), far])


def _coefficients(
    relative: Floats, lifetimes: Floats, frame_s: float, weights: NeighbourWeights
) -> Floats:
    """`keep`, `downstream` and `upstream` from rates of decay and exchange, in lifetimes."""
    rates = relative * (frame_s / lifetimes)[:, None]
    # A link at the end of the road has nobody to exchange with.
    exchange = rates[1:] * np.array([side.sum(axis=1) > 0 for side in weights])[:, None]
    total = exchange.sum(axis=0)
    passed = exchange / (1 + total)
    return np.exp(-rates[0]) * np.stack([1 / (1 + total), *passed])


def _fit_coupling(
    history: History,
    z: Floats,
    weight: Floats,
    model: Model,
    variance: Floats,
    lifetimes: Floats,
    horizon_s: float,
) -> Floats | None:
    """Rates of decay and of exchange downstream and upstream: (3, components but the last)."""
    links, frame_s, times = history.links, model.flow.frame_s, z.shape[1]
    weights = neighbour_weights(model, links)
    seen = weight.any(axis=(0, 1)).astype(float)
    steps = min(max(round(horizon_s / history.interval_s), 1), times // 2)
    if seen @ (weights[0] @ seen) < max(2, 0.3 * seen.sum()) or steps < 1 or len(lifetimes) < 2:
        return None
    decay = np.exp(-history.interval_s / lifetimes)[:, None]
    means, _ = filter_links(z.swapaxes(0, 1), weight.swapaxes(0, 1), variance[:, links], decay)
    day, time = np.nonzero(weight[:, : times - steps].any(axis=2))
    if not len(day):
        return None
    chosen = np.random.default_rng(0).permutation(len(day))[: max(_ROLLOUT_CELLS // len(links), 40)]
    day, time = day[chosen], time[chosen]
    start = np.ascontiguousarray(means[time, :, day].transpose(1, 2, 0), float)
    ahead = np.unique(np.geomspace(1, steps, 5).round().astype(int))
    frames = np.diff(np.maximum((ahead * history.interval_s / frame_s).round(), 1), prepend=0)
    lasting = decay[-1] ** ahead[:, None, None] * start[-1]
    target = np.stack([z[day, time + n].T for n in ahead]) - lasting
    root_weight = np.sqrt([weight[day, time + n].T for n in ahead])
    guess = np.repeat([[1.0], [0.1], [0.1]], len(lifetimes) - 1, axis=1).ravel()

    def misfit(rates: Floats) -> Floats:
        relative = rates.reshape(3, -1, 1) * np.ones(len(links))
        error = target.copy()
        parts = _coefficients(relative, lifetimes[:-1], frame_s, weights).swapaxes(0, 1)
        for state, (keep, downstream, upstream) in zip(start, parts, strict=False):
            matrix = frame_matrix(keep, downstream, upstream, weights)
            for index, count in enumerate(frames):
                for _ in range(int(count)):
                    state = matrix @ state
                error[index] -= state
        return np.append(error * root_weight, 3 * (rates - guess))

    lowest, highest = np.where(guess == 1, 0.5, 0), np.where(guess == 1, 2, 3)
    fitted = least_squares(misfit, guess, bounds=(lowest, highest), max_nfev=5, ftol=1e-4)
    return fitted.x.reshape(3, -1)


def _stationary_variance(
    keep: Floats,
    downstream: Floats,
    upstream: Floats,
    weights: NeighbourWeights,
    zone: Ints,
    shares: Floats,
) -> Floats:
    """The variance that unit shocks build up on each link."""
    alone = 1 / (1 - keep**2)
    if not (downstream + upstream).any():
        return alone
    # The variance is the sum of the squared responses to one shock, frame after frame.
    samples = int(np.clip(40_000 // len(keep), 2, 1000))
    response = shared_noise(np.random.default_rng(0), zone, shares[0], shares[1], samples)
    matrix, first = frame_matrix(keep, downstream, upstream, weights), np.mean(response**2)
    total = 0.0
    while (left := np.mean(response**2) / first) > 0.003:
        total += left
        response = matrix @ response
    return alone * total / alone.mean()
