"""The sampler's random numbers, read off models in which nothing else moves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stochroute.traffic.parameters import Deviations
from stochroute.traffic.state import TrafficState
from support.traffic import bare_model, changed, ring, run, start

LINKS, STEPS, SAMPLES = 64, 128, 128


def draws(seed):
    """Speed noise and volume noise in standard units, each as (steps, links, samples)."""
    network = ring([1e4] * LINKS)
    still = {"share": np.zeros(LINKS), "step_s": 0.01, "top_speed_mps": np.full(LINKS, 99)}
    model = bare_model(network, density=0.05, speed_noise=0.05, **still)
    speed = run(start(model, samples=SAMPLES, seed=seed), STEPS) - 10
    sampler = start(
        bare_model(network, density=0.05, volume_noise=1, **still), samples=SAMPLES, seed=seed
    )
    volumes = [sampler.volumes().T]
    for _ in range(STEPS):
        run(sampler, 1)
        volumes.append(sampler.volumes().T)
    outflow = 500 * 10 * 0.01 / 1e4
    return speed - 20 * outflow / 1000 * np.arange(STEPS)[:, None, None], np.diff(
        volumes, axis=0
    ) + outflow


@pytest.fixture(scope="module")
def noise():
    return dict(zip(("speed", "volume"), draws(seed=1), strict=True))


def assert_unrelated(first, second):
    """In value, and in size: uncorrelated numbers could still be large together."""
    for power in (1, 2):
        correlation = np.corrcoef(first.ravel() ** power, second.ravel() ** power)[0, 1]
        # Squares of neighbours in a finite table are not quite uncorrelated.
        assert abs(correlation) < 4.5 / np.sqrt(first.size) + 0.01 * (power == 2)


@pytest.mark.parametrize("stream", ["speed", "volume"])
def test_noise_is_standard_normal(noise, stream):
    values = noise[stream].ravel().astype(float)
    assert values.mean() == pytest.approx(0, abs=0.004)
    assert values.std() == pytest.approx(1, abs=0.003)
    assert stats.skew(values) == pytest.approx(0, abs=0.03)
    assert stats.kurtosis(values) == pytest.approx(0, abs=0.05)
    assert stats.kstest(values, "norm").statistic < 0.003
    for level in (2, 3):
        assert np.mean(np.abs(values) > level) == pytest.approx(2 * stats.norm.sf(level), rel=0.1)


@pytest.mark.parametrize("stream", ["speed", "volume"])
@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "links", "samples"])
def test_noise_is_independent_along(noise, stream, axis):
    values = np.moveaxis(noise[stream], axis, 0)
    for lag in (1, 2, 15, 16):
        assert_unrelated(values[lag:], values[:-lag])
    assert values.sum(axis=0).var() == pytest.approx(len(values), rel=0.07)


def test_no_two_samples_are_related(noise):
    correlation = np.corrcoef(noise["speed"].reshape(-1, SAMPLES).T)[np.triu_indices(SAMPLES, 1)]
    assert stats.kstest(correlation * np.sqrt(STEPS * LINKS), "norm").pvalue > 0.001


def test_streams_and_seeds_are_independent(noise):
    assert_unrelated(noise["speed"], noise["volume"])
    next_seed, _ = draws(seed=2)
    assert_unrelated(noise["speed"], next_seed)
    assert_unrelated(noise["speed"][1:], next_seed[:-1])


def test_each_piece_of_a_diagram_has_its_own_noise():
    model = changed(
        bare_model(ring([1000] * 2)),
        diagrams={
            "density": np.array([[0, 0.05, 0.1]]),
            "speed_mps": np.array([[0.8, 0.6, 0.2]]),
            "noise_mps": np.array([[0.01, 0.05]]),
        },
    )
    state = TrafficState(time_s=0, volume=np.array([25.0, 75]))
    (speeds,) = run(start(model, state, samples=4096), 1)
    assert speeds.mean(axis=1) == pytest.approx([14, 8], abs=0.05)
    assert speeds.std(axis=1) == pytest.approx([0.2, 1], rel=0.04)


def test_deviations_persist_and_share_their_noise_as_stated():
    deviations = Deviations(
        keep=np.full((2, 4), 0.8), shock=0.6, prior_sd=1.0, zone=np.array([0, 0, 1, 1]),
        zone_share=np.array([0.3, 0]), network_share=np.array([0.2, 0]),
    )  # fmt: skip
    sampler = start(replace(bare_model(ring([500] * 4)), deviations=deviations), samples=16384)

    def present():
        return np.hstack([b.deviation[sampler.frame % 2].reshape(8, 16) for b in sampler.blocks])

    expected = np.eye(8)
    expected[:4, :4] = 0.5 * np.eye(4) + 0.3 * np.kron(np.eye(2), np.ones((2, 2))) + 0.2
    first = present()
    run(sampler, 5)
    both = np.block([[expected, 0.8**5 * expected], [0.8**5 * expected, expected]])
    np.testing.assert_allclose(np.cov(first, present()), both, atol=0.04)


def test_the_start_and_the_shocks_each_have_their_own_factor_on_the_shared_noise():
    deviations = Deviations(
        keep=np.zeros((1, 2)), shock=1.0, prior_sd=1.0, network_share=0.8, shock_sharing=0.75
    )
    model = replace(bare_model(ring([500] * 2)), deviations=deviations)
    sampler = start(model, TrafficState(time_s=0, sharing=0.25), samples=8192)
    for correlation in (0.2, 0.6):
        present = np.hstack([block.deviation[sampler.frame % 2, 0] for block in sampler.blocks])
        expected = [[1, correlation], [correlation, 1]]
        np.testing.assert_allclose(np.cov(present), expected, atol=0.05)
        run(sampler, 1)


@pytest.mark.parametrize("rate_per_s", [1e-5, 5e-4])
def test_incidents_start_and_last_as_stated(rate_per_s):
    incidents = {"rate_per_s": np.full(50, rate_per_s), "delay_s": 100.0, "duration_s": 200.0}
    model = changed(bare_model(ring([500] * 50), density=0), incidents=incidents)
    blocked = run(start(model, samples=256), 600) < 19
    starts = blocked[1:] & ~blocked[:-1]
    assert starts.sum() / (5 * (~blocked[:-1]).sum()) == pytest.approx(rate_per_s, rel=0.12)
    assert blocked.mean() == pytest.approx(-np.expm1(-200 * rate_per_s), rel=0.12)
    assert blocked[0].mean() == pytest.approx(200 * rate_per_s, rel=0.1, abs=0.001)
    by_lane = starts.sum(axis=(0, 1)).reshape(-1, 16).sum(axis=0)
    assert stats.chisquare(by_lane).pvalue > 0.001
