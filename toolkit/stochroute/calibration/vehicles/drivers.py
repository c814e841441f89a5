"""Fitting how trips differ from their route's time, by quantile regression on held-out trips."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from stochroute.arrays import Floats
from stochroute.calibration.vehicles.evidence import sample_span
from stochroute.observations.vehicles.spans import Spans
from stochroute.planning.objectives import quantile
from stochroute.traffic.model import Model
from stochroute.traffic.whole_trips import SHAPE, Drivers, TripFacts, log_effect

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
# The standard deviations of the priors, as (SHAPE, TRAITS). The hour moves no trip as a whole: that
# is for the links, where speeds and maps show it too.
_PRIOR_SD = np.array(
    [
        [0.3, 0.2, 0.05, 0.3, 0.0, 0.0, 0.0, 0.0],
        [0.6, 0.3, 0.1, 1.0, 0.1, 0.1, 0.1, 0.1],
        [0.3, 0.1, 0.02, 0.2, 0.03, 0.03, 0.02, 0.02],
        [0.3, 0.1, 0.02, 0.2, 0.03, 0.03, 0.02, 0.02],
    ]
)
_LOSS_SCALE = 0.25  # the pinball losses of one trip, over its usual time, count as one observation
_STEP = 1e-4
_SAMPLED_ROUTES, _SAMPLES = 300, 40


def driving_samples(model: Model, spans: Spans, usual_s: Floats, seed: int) -> Floats:
    """For each usual time, driving times in the model's futures, as (trips, samples).

    Only some routes are sampled. Each trip takes after the one that is next in length.
    """
    some = range(0, len(spans), 1 + len(spans) // _SAMPLED_ROUTES)
    sampled = [sample_span(model, spans, i, _SAMPLES, seed + i) for i in some]
    own_s = np.array(
        [
            max(t.facts(tuple(spans.leg(i).route)).usual_s, 1e-3)
            for i, (t, _) in zip(some, sampled, strict=True)
        ]
    )
    order = np.argsort(own_s)
    shares = np.array([times_s for _, times_s in sampled])[order] / own_s[order, None]
    return usual_s[:, None] * shares[np.searchsorted(own_s[order][:-1], usual_s)]


def quantiles_s(drivers: Drivers, trips: TripFacts, driving_s: Floats) -> Floats:
    """The `LEVELS` of each trip's whole time as a plan would report them, as (levels, trips)."""
    columns = TripFacts(*(np.asarray(fact)[:, None] for fact in trips))
    return quantile(np.sort(drivers.sample(columns, driving_s)), LEVELS)  # type: ignore[arg-type]


def _quantiles_s(drivers: Drivers, shape: Floats, trips: TripFacts, variance: Floats) -> Floats:
    """A smooth stand-in for `quantiles_s`, given the variance of the driving time."""
    slack_s = np.maximum(drivers.slack_s(trips, trips.usual_s), 1e-3)
    traffic_sd = np.sqrt(np.log1p(variance * drivers.detour**2 / slack_s**2))
    normal = ndtri(LEVELS)[:, None]
    # Two independent spreads add in squares.
    apart = np.sign(normal) * np.hypot(log_effect(shape, normal) - shape[0], traffic_sd * normal)
    return trips.least_s + slack_s * np.exp(shape[0] - traffic_sd**2 / 2 + apart)


def fit_drivers(
    prior: Drivers, trips: TripFacts, driving_s: Floats, actual_s: Floats, *, fit_ends: bool
) -> Drivers:
    """Minimise the pinball loss over `LEVELS`, with Gaussian priors around `prior`.

    The search runs on a smooth stand-in, whose error is measured and taken off between rounds.
    """
    variance, offset_s = driving_s.var(axis=1), np.zeros((len(LEVELS), len(actual_s)))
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
        excess_s = fitted_s + offset_s - actual_s
        slope = weight * ((excess_s > 0) - LEVELS[:, None])

        def per_trip(moved: Drivers, moved_shape: Floats) -> Floats:
            moved_s = _quantiles_s(moved, moved_shape, trips, variance)
            return (slope * (moved_s - fitted_s)).sum(axis=0) / _STEP

        by_shape = [per_trip(drivers, shape + _STEP * axis[:, None]) for axis in np.eye(len(SHAPE))]
        longer = replace(drivers, ends_share=drivers.ends_share * (1 + _STEP))
        gradient = np.append(by_shape @ traits * _PRIOR_SD, ends_sd * per_trip(longer, shape).sum())
        return (slope * excess_s).sum() + values @ values / 2, gradient + values

    values, options = np.zeros(_PRIOR_SD.size + 1), {"maxiter": 50}
    for _ in range(3):
        drivers = unpack(values)
        smooth_s = _quantiles_s(drivers, drivers.coefficients @ traits.T, trips, variance)
        offset_s[:] = quantiles_s(drivers, trips, driving_s) - smooth_s
        values = minimize(loss, values, jac=True, bounds=[(-4, 4)] * len(values), options=options).x
    return unpack(values)
