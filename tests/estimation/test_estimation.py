from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from stochroute import InputError, StochrouteWarning
from stochroute.calibration.detectors.estimator import roll_out, speed_forecast
from stochroute.estimation import perceptron
from stochroute.estimation.detectors.kriging import Kriging
from stochroute.estimation.deviations import READING_NOISE, filter_links
from stochroute.estimation.now import estimate_state
from stochroute.forecasting.speed_sampler import SpeedSampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import log_delay, standardised
from support.histories import SPREAD, TOP_MPS, USUAL_MPS, known_model, road, sampled_history

NAN = np.nan


def readings(*rows):
    table = pd.DataFrame(rows, columns=["station", "time", "speed_kph", "flow_vph"])
    return table.assign(time="2026-03-04 " + table.time, interval_s=300)


def test_a_links_kalman_filter_is_the_dense_gaussian_regression():
    variance, decay, seen = (
        np.array([0.7, 0.3]),
        np.array([0.5, 0.9]),
        np.array([1.0, NAN, -2, 0.5]),
    )
    weight, times = np.array([1, 0, 0.5, 1]), np.array([0, 2, 3])
    means, covariance = filter_links(*(own[:, None] for own in (seen, weight, variance, decay)))
    among = (variance * decay ** np.abs(times[:, None] - times)[..., None]).sum(axis=-1)
    with_last = variance * decay ** (3 - times[:, None])
    gain = np.linalg.solve(among + np.diag(READING_NOISE / weight[times]), with_last)
    assert means[-1, :, 0] == pytest.approx(seen[times] @ gain)
    assert covariance[..., 0] == pytest.approx(np.diag(variance) - with_last.T @ gain)


def test_the_mean_is_the_dense_gaussian_regression():
    model = known_model(3, network_share=0.5)
    speed = np.array([[12.0, NAN, 25], [NAN, NAN, 22], [9, NAN, NAN]])
    state = Kriging(model).state(speed, end_s=900, interval_s=300)
    time, link = np.nonzero(np.isfinite(speed))
    middle_s = 300 * time + 150

    def covariances(t, i):
        lag, same = np.abs(t[:, None] - middle_s), i[:, None] == link
        return np.stack(
            [0.7 * np.exp(-lag / 300) * same, 0.3 * np.exp(-lag / 20_000) * (0.5 + 0.5 * same)]
        )

    among = covariances(middle_s, link).sum(axis=0) + READING_NOISE * np.eye(len(link))
    z = standardised(speed[time, link], USUAL_MPS, SPREAD, TOP_MPS)
    expected = covariances(np.full(3, 900), np.arange(3)) @ np.linalg.solve(among, z)
    assert state.deviation == pytest.approx(expected, abs=0.02)


def test_ranges_hold_in_the_models_own_world_also_without_a_loop():
    model = known_model(network_share=0.6)
    history, loops = sampled_history(model, days=96, times=15), np.arange(0, 12, 2)
    estimator, sampler = Kriging(model), SpeedSampler(model, history.links, samples=96, seed=2)
    inside, errors = [], []
    for day, speed in enumerate(history.speed_mps):
        state = estimator.state(speed[:12, loops], end_s=1440, interval_s=120, links=loops)
        mean, low, high = sampler.speeds(state, day, np.array([240.0]), 120)[:, 0]
        inside.append((low <= speed[13]) & (speed[13] <= high))
        errors.append(mean - speed[13])
    assert np.mean(inside, axis=0).reshape(-1, 2).mean(axis=0) == pytest.approx(0.8, abs=0.06)
    with_loop, without = np.mean(np.square(errors), axis=0).reshape(-1, 2).mean(axis=0)
    assert with_loop < without < history.speed_mps[:, 13].var()


def test_a_stale_reading_counts_for_less_and_leaves_more_uncertainty():
    estimator = Kriging(known_model(1))
    fresh, stale = (
        estimator.state(np.array(speeds)[:, None], end_s=900, interval_s=300)
        for speeds in ([NAN, NAN, 8], [8, NAN, NAN])
    )
    assert fresh.speed_mps[0] < stale.speed_mps[0] < USUAL_MPS
    assert np.sum(fresh.deviation_sd**2) < np.sum(stale.deviation_sd**2) < 1


def test_a_jam_on_an_assumed_model_reaches_the_links_before_it():
    model, stations = road(), pd.DataFrame({"station": ["loop"], "link_id": ["L8"]})
    state = estimate_state(model, readings(("loop", "11:00", 25, 2500)), stations=stations)
    usual = model.present_speed(TrafficState(time_s=state.time_s, weekday=2))
    slowed = state.speed_mps / usual
    assert (state.time_s, state.weekday) == (11 * 3600 + 300, 2)
    assert slowed[8] < slowed[7] < slowed[0] < 1
    assert state.volume[8] == pytest.approx(2500 / 25 * 0.5, rel=0.05)


def test_counts_alone_move_volumes_and_through_them_speeds():
    model = road()
    light, heavy = (estimate_state(model, readings(("L3", "11:00", NAN, n))) for n in (500, 3800))
    assert light.volume[3] < heavy.volume[3]
    assert light.speed_mps[3] > heavy.speed_mps[3]
    assert not heavy.deviation.any()


@pytest.mark.parametrize("at", ["11:07", "wed 11:07", "2026-03-04 11:07"])
def test_a_reading_that_ends_after_at_is_not_used(at):
    model, rows = road(), [("L3", "11:00", 90, 2000), ("L3", "11:05", 10, 900)]
    both, first = (estimate_state(model, readings(*some), at=at) for some in (rows, rows[:1]))
    assert both.time_s == 11 * 3600 + 7 * 60
    assert np.array_equal(both.deviation, first.deviation)
    assert np.array_equal(both.volume, first.volume)


def test_readings_that_cannot_help_are_named():
    model, table = road(), readings(("L3", "11:00", 90, 2000))
    with pytest.raises(InputError, match="No reading ends by"):
        estimate_state(model, table, at="2026-03-04 10:00")
    with pytest.raises(InputError, match="--stations"):
        estimate_state(model, table.assign(station="elsewhere"))
    with pytest.warns(StochrouteWarning, match="as usual"):
        assert estimate_state(model, table, at="2026-03-04 18:00").deviation is None


def test_the_rollout_that_training_uses_agrees_with_the_sampler():
    model = known_model(5, downstream=0.1, network_share=0.5)
    model = replace(model, flow=replace(model.flow, volume_noise=0.0))
    links, steps = np.arange(5), np.array([1, 4])
    mean, sd = np.random.default_rng(0).normal(0, 1.5, (2, 5)), np.full((2, 5), 0.4)
    state = TrafficState(time_s=0.0, deviation=mean, deviation_sd=sd)
    drawn = SpeedSampler(model, links, samples=4000, seed=1).speeds(state, 0, 120.0 * steps, 120)
    spread = np.full((1, 5, 2), SPREAD)
    centre = log_delay(USUAL_MPS, TOP_MPS) - spread**2 / 2
    rollout = roll_out(model, links, 120, steps)
    ahead = speed_forecast(rollout, mean.T[None], sd.T[None] ** 2, np.ones(2), centre, spread)
    assert TOP_MPS * np.array(ahead[:3])[:, 0].mT == pytest.approx(drawn, abs=0.4)


def test_the_networks_gradients_match_finite_differences():
    random = np.random.default_rng(0)
    shapes = perceptron.initial_weights(random, 5, 6, 2, members=3)
    weights = {name: random.normal(0, 0.3, array.shape) for name, array in shapes.items()}
    inputs, slope = random.normal(size=(4, 5)), random.normal(size=(3, 4, 2))
    outputs = perceptron.forward(weights, inputs)[0]
    for name, gradient in perceptron.gradients(weights, (inputs, lambda _: slope)).items():
        step = 1e-7 * random.normal(size=gradient.shape)
        moved = perceptron.forward({**weights, name: weights[name] + step}, inputs)[0]
        assert np.sum((moved - outputs) * slope) == pytest.approx(np.sum(gradient * step), rel=1e-3)


def test_training_learns_a_curve_that_no_line_fits():
    random = np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (200, 1)).astype(np.float32)
    weights = perceptron.initial_weights(random, 1, 16, 1)
    batches = [(inputs, lambda outputs: outputs - np.abs(inputs))] * 400
    perceptron.train(weights, batches, steps=400, top_rate=0.01)
    ensemble = perceptron.Ensemble(centre=[10.0], scale=[2.0], **weights)
    assert ensemble.outputs(np.array([[7.0], [12.0]])).ravel() == pytest.approx([1.5, 1], abs=0.15)
