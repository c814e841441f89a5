"""A sample depends on its seed and its number, and on nothing about how it is computed."""

import numba
import numpy as np
import pytest

from stochroute.errors import InputError
from stochroute.networks.sources.builtin import grid61
from stochroute.traffic.assumed import assume_traffic
from stochroute.traffic.sampling.futures import StateStepper, SteppedFutures
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import TrafficState
from support.traffic import changed, ring, run, start

PEAK = TrafficState(time_s=8 * 3600)


@pytest.fixture(scope="module")
def model():
    return changed(assume_traffic(grid61()), incidents={"rate_per_s": np.full(144, 1e-4)})


@pytest.fixture(scope="module")
def speeds(model):
    return run(start(model, PEAK, samples=48), 30)


@pytest.mark.parametrize("threads", [1, 2])
def test_threads(model, speeds, threads, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
    assert np.array_equal(run(start(model, PEAK, samples=48), 30), speeds)


def test_other_samples(model, speeds):
    assert np.array_equal(run(start(model, PEAK, samples=3, first=20), 30), speeds[..., 16:32])
    assert len(np.unique(speeds[-1].sum(axis=0))) == 48


def test_cuts_in_time(model, speeds):
    sampler = start(model, PEAK, samples=48)
    assert np.array_equal(np.concatenate([run(sampler, n) for n in (1, 12, 17)]), speeds)


def test_coarse_slots_are_means_of_fine_ones(model, speeds):
    coarse = run(start(model, PEAK, samples=48), 10, 3)
    np.testing.assert_allclose(coarse, speeds.reshape(10, 3, 144, 48).mean(axis=1), rtol=1e-5)


def test_a_region_differs_only_near_its_edge():
    model = assume_traffic(ring([300] * 200))
    whole = run(start(model, PEAK), 20)
    part = run(start(model, PEAK, links=range(50, 150)), 20)
    np.testing.assert_allclose(part[:, 30:70], whole[:, 80:120], rtol=1e-4)
    assert not np.allclose(part[:, -1], whole[:, 149], rtol=1e-2)


@pytest.mark.parametrize("reserve_s", [0, 600])
def test_futures_keep_their_past_as_they_grow(model, speeds, reserve_s):
    futures = SteppedFutures(Region(model), PEAK, samples=40, seed=1, reserve_s=reserve_s)
    for ahead_s in (1, 200, 100, 900):
        futures.extend_to(PEAK.time_s + ahead_s)
    assert np.array_equal(futures.speeds(37), speeds[..., 37])
    with pytest.raises(InputError, match="over the limit"):
        futures.extend_to(PEAK.time_s + 1e6)


def test_a_replay_reaches_the_same_state(model):
    sampler = start(model, PEAK, samples=48)
    run(sampler, 10)
    replay = StateStepper(SteppedFutures(Region(model), PEAK, samples=48, seed=1), 21)
    replay.state_at(PEAK.time_s + 100)
    state = replay.state_at(PEAK.time_s + 310)
    assert state.time_s == PEAK.time_s + 300
    assert np.array_equal(state.volume, sampler.volumes()[21])
