"""Fitting how trips differ from their route's time, by quantile regression on held-out trips."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import ndtri

from stochroute.arrays import Floats
from stochroute.calibration.vehicles.trip_routes import sample_span
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.model import Model
from stochroute.traffic.whole_trips import SHAPE, Drivers, TripFacts, log_effect

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
# The standard deviations of the priors, as (SHAPE, TRAITS).
_PRIOR_SD = np.array(
    [
        [0.3, 0.2, 0.05, 0.3, 0.02, 0.02, 0.02, 0.02],
        [0.6, 0.3, 0.1, 1.0, 0.1, 0.1, 0.1, 0.1],
        [0.3, 0.1, 0.02, 0.2, 0.03, 0.03, 0.02, 0.02],
        [0.3, 0.1, 0.02, 0.2, 0.03, 0.03, 0.02, 0.02],
    ]
)
_LOSS_SCALE = 0.25  # the pinball losses of one trip, over its usual time, count as one observation
_STEP = 1e-4
_SAMPLED_ROUTES, _SAMPLES = 200, 32


def traffic_variance(model: Model, spans: Spans, usual_s: Floats, seed: int) -> Floats:
    """The variance of trips' times over the model's futures, which drivers need not add again.

    It is sampled on some routes, and taken to be a t + b t² for a usual time t.
    """
    some = range(0, len(spans), 1 + len(spans) // _SAMPLED_ROUTES)
    times_s = np.array([sample_span(model, spans, i, _SAMPLES, seed + i)[1] for i in some])
    mean_s = np.maximum(times_s.mean(axis=1), 10)
    weights = nnls(np.column_stack([1 / mean_s, np.ones(len(some))]), times_s.var(1) / mean_s**2)[0]
    return weights[0] * usual_s + weights[1] * usual_s**2


def quantiles_s(drivers: Drivers, trips: TripFacts, variance: Floats) -> Floats:
    """About the `LEVELS` of each trip's time, as (levels, trips), without sampling."""
    return _quantiles_s(drivers, drivers.coefficients @ trips.traits().T, trips, variance)


def _quantiles_s(drivers: Drivers, shape: Floats, trips: TripFacts, variance: Floats) -> Floats:
    slack_s = np.maximum(drivers.slack_s(trips, trips.usual_s), 1e-3)
    traffic_sd = np.sqrt(np.log1p(variance * drivers.detour**2 / slack_s**2))
    normal = ndtri(LEVELS)[:, None]
    # Two independent spreads add in squares.
    apart = np.sign(normal) * np.hypot(log_effect(shape, normal) - shape[0], traffic_sd * normal)
    return trips.least_s + slack_s * np.exp(shape[0] - traffic_sd**2 / 2 + apart)


def fit_drivers(
    prior: Drivers, trips: TripFacts, variance: Floats, actual_s: Floats, *, fit_ends: bool
) -> Drivers:
    """Minimise the pinball loss over `LEVELS`, with Gaussian priors around `prior`."""
    traits, weight = trips.traits(), 1 / (_LOSS_SCALE * len(LEVELS) ** 0.5 * (trips.usual_s + 60))
    ends_sd = 1.0 if fit_ends else 0.0

    def unpack(values: Floats) -> Drivers:
        coefficients = prior.coefficients + _PRIOR_SD * values[:-1].reshape(_PRIOR_SD.shape)
        ends_share = prior.ends_share * float(np.exp(ends_sd * values[-1]))
        return replace(prior, coefficients=coefficients, ends_share=ends_share)

    def loss(values: Floats) -> tuple[float, Floats]:
        drivers = unpack(values)
        shape = drivers.coefficients @ traits.T
        fitted_s = _quantiles_s(drivers, shape, trips, variance)
        slope = weight * ((actual_s < fitted_s) - LEVELS[:, None])

        def per_trip(moved: Drivers, moved_shape: Floats) -> Floats:
            moved_s = _quantiles_s(moved, moved_shape, trips, variance)
            return (slope * (moved_s - fitted_s)).sum(axis=0) / _STEP

        by_shape = [per_trip(drivers, shape + _STEP * axis[:, None]) for axis in np.eye(len(SHAPE))]
        longer = replace(drivers, ends_share=drivers.ends_share * (1 + _STEP))
        gradient = np.append(by_shape @ traits * _PRIOR_SD, ends_sd * per_trip(longer, shape).sum())
        return (slope * (fitted_s - actual_s)).sum() + values @ values / 2, gradient + values

    start, options = np.zeros(_PRIOR_SD.size + 1), {"maxiter": 100}
    bounds = [(-4, 4)] * len(start)
    return unpack(minimize(loss, start, jac=True, bounds=bounds, options=options).x)
