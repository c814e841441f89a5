"""Each regression against a slow twin, or on data made with known parameters."""

import numpy as np
import pytest

import stochroute as sr
from stochroute.calibration.vehicles.account import fit_hourly_factors
from stochroute.calibration.vehicles.assemble import fit_persistence, hourly_prior
from stochroute.calibration.vehicles.drivers import LEVELS, fit_drivers, quantiles_s
from stochroute.calibration.vehicles.evidence import gather
from stochroute.calibration.vehicles.means import Regression, _Problem, build_terms
from stochroute.clock import FIRST_WEEKDAY
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.spans import route_spans
from stochroute.traffic.whole_trips import TripFacts
from support.taxis import TRACES, town


@pytest.fixture(scope="module")
def setting():
    prior, times, fixed = hourly_prior(sr.load_model(town()), None)
    evidence = gather(prior, TRACES, None, VehicleOptions(), progress=False)
    terms = build_terms(town(), prior.usual.weekday_type, np.full(town().n_links, 200), fixed)
    regression = Regression(terms, times, 0.5 * times.link.min(axis=0), prior.usual)
    return regression, evidence.gaps, evidence.routes.fastest(times, evidence.routes.placed)


def test_span_times_against_a_plain_sum(setting):
    regression, gaps, _ = setting
    times, usual = regression.times(), regression.usual
    fast = times.driving_s(gaps.timed(usual))
    for span in range(0, len(gaps), 50):
        link_s = usual.at(times.link, gaps.depart_s[span], FIRST_WEEKDAY)
        slow = sum(
            gaps.link_share[e] * link_s[gaps.link[e]]
            + gaps.turn_share[e] * times.turn[gaps.turn[e]]
            for e in range(gaps.start[span], gaps.start[span + 1])
        )
        assert fast[span] == pytest.approx(slow, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_against_differences(setting, seed):
    problem, random = _Problem(*setting), np.random.default_rng(seed)
    at, way = random.normal(0, 0.3, (2, len(problem.start_values)))
    above, below = (problem.loss(at + step * way)[0] for step in (0.01, -0.01))
    assert problem.loss(at)[1] @ way == pytest.approx((above - below) / 0.02, rel=0.01)


def test_drivers_are_recovered_with_their_skew():
    random, count = np.random.default_rng(0), 8000
    usual_s = random.uniform(200, 1200, count)
    trips = TripFacts(usual_s, usual_s / 2, np.zeros(count), np.zeros(count), np.ones(count))
    # Lognormal slack, with a wider spread on short trips.
    actual_s = usual_s / 2 * (1 + np.exp(0.2 + random.normal(0, 8 / usual_s**0.5)))
    prior, still = sr.load_model(town()).whole_trips.planned, np.outer(usual_s, np.ones(99))
    fitted = quantiles_s(fit_drivers(prior, trips, still, actual_s, fit_ends=False), trips, still)
    for part in (usual_s < 400, usual_s > 900):
        assert (actual_s <= fitted)[:, part].mean(axis=1) == pytest.approx(LEVELS, abs=0.025)


def test_persistence_is_recovered_and_drivers_are_not_taken_for_traffic():
    random, network, steps, count = np.random.default_rng(0), town(), 3000, 60_000
    keep, z = np.exp(-60 / 900), np.zeros((steps, network.n_links))
    for step in range(1, steps):
        z[step] = keep * z[step - 1] + np.sqrt(1 - keep**2) * random.standard_normal(
            network.n_links
        )
    link, step = random.integers(network.n_links, size=count), random.integers(steps, size=count)
    vehicle = step // 10 * 4 + random.integers(4, size=count)
    driver_s = random.normal(0, 10, vehicle.max() + 1)[vehicle]
    delay_s = np.full(count, 40.0)
    spans = route_spans(
        network,
        np.arange(count + 1),
        link,
        start_m=np.zeros(count),
        end_m=network.length_m[link],
        depart_s=60.0 * step,
        duration_s=60 + delay_s * 0.3 * z[step, link] + driver_s,
        trip=vehicle,
    )
    zone = np.arange(network.n_links) // 10
    fitted = fit_persistence(spans, np.full(count, 60.0), delay_s, vehicle, zone, seed=0)
    component, level = np.unravel_index(fitted.variance.argmax(), fitted.variance.shape)
    assert (fitted.lifetime_s[component], level) == (900, 0)
    assert fitted.spread == pytest.approx(0.3, rel=0.1)


def test_hourly_factors_by_hand():
    monday_s = 4 * 86_400 + np.repeat([8, 12], [30, 40]) * 3600.0
    factors = fit_hourly_factors(np.full(70, 100.0), np.repeat([200.0, 100], [30, 40]), monday_s)
    assert factors[[8, 12, 32]].tolist() == [1.75, 1, 1]
