"""The compiled sampler against the same model in NumPy."""

import numpy as np
import pytest
from scipy.stats import ks_2samp

from stochroute.networks.sources.builtin import grid61
from stochroute.traffic.assumed import assume_traffic
from stochroute.traffic.state import TrafficState
from support.numpy_sampler import NumpySampler
from support.traffic import changed, run, start, without_noise


@pytest.fixture(scope="module")
def model():
    model = assume_traffic(grid61(link_length_m=200), level="heavy")
    return changed(
        model,
        flow={"ramp_vps": np.linspace(-0.002, 0.002, 144)},
        deviations={"keep": 0.97 * model.deviations.keep, "upstream": 0.02},
        incidents={"rate_per_s": np.full(144, 5e-5)},
    )


@pytest.mark.parametrize("anchored", [True, False])
@pytest.mark.parametrize("equation", ["conserving", "printed"])
def test_equal_without_noise(model, equation, anchored):
    model = changed(without_noise(model), flow={"equation": equation, "anchored": anchored})
    random = np.random.default_rng(0)
    state = TrafficState(
        time_s=6.9 * 3600,
        volume=random.uniform(0, 20, 144),
        deviation=random.normal(size=(2, 144)),
        incident_chance=np.arange(144) % 29 == 0,
        incident_left_s=np.full(144, 1e5),
    )
    kernel, twin = start(model, state), NumpySampler(model, state, samples=16, seed=1)
    speeds = run(kernel, 10, 2)
    assert speeds.std() > 1
    np.testing.assert_allclose(speeds, twin.advance(10, 2), rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(kernel.volumes().T, twin.volume, rtol=2e-3, atol=2e-3)


def test_equal_in_distribution_with_noise(model):
    state, samples = TrafficState(time_s=8 * 3600), 1024
    kernel = start(model, state, samples=samples)
    twin = NumpySampler(model, state, samples=samples, seed=1)
    ours, theirs = run(kernel, 10, 2), twin.advance(10, 2)
    statistics = {
        "one link at the start": lambda speeds: speeds[0, 70],
        "one link at the end": lambda speeds: speeds[-1, 70],
        "the network's mean": lambda speeds: speeds[-1].mean(axis=0),
        "the slowest link": lambda speeds: speeds[-1].min(axis=0),
        "the spread over links": lambda speeds: speeds[-1].std(axis=0),
        "the change in a minute": lambda speeds: np.abs(speeds[-1] - speeds[-2]).mean(axis=0),
        "the change in all": lambda speeds: (speeds[-1] - speeds[0]).mean(axis=0),
    }
    for name, statistic in statistics.items():
        assert ks_2samp(statistic(ours), statistic(theirs)).pvalue > 0.001, name
    assert ks_2samp(kernel.volumes().sum(axis=1), twin.volume.sum(axis=0)).pvalue > 0.001
    standard_error = np.sqrt((ours.var(axis=-1) + theirs.var(axis=-1)) / samples)
    assert np.abs((ours.mean(axis=-1) - theirs.mean(axis=-1)) / standard_error).max() < 4.5


def test_twin_stays_in_single_precision(model):
    twin = NumpySampler(model, TrafficState(time_s=0), samples=4, seed=1)
    twin.advance(1)
    arrays = twin.volume, twin.speed, twin.blocked_until, *twin.deviation
    assert {array.dtype for array in arrays} == {np.dtype(np.float32)}
