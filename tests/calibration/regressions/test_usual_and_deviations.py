from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute.calibration.regressions.deviations import fit_deviations
from stochroute.calibration.regressions.usual_day import fit_usual, top_speeds
from stochroute.observations.history import History
from support.histories import SPREAD, TOP_MPS, USUAL_MPS, known_model, road, sampled_history


def fitted(speed, *, links=4, weekday=None, start_s=8 * 3600.0, interval_s=300.0):
    history = History(
        start_s=start_s,
        interval_s=interval_s,
        links=np.arange(speed.shape[2]),
        speed_mps=speed,
        weekday=weekday,
    )
    return fit_usual(history, road(links), np.full(links, TOP_MPS))


def refitted(truth):
    history = sampled_history(truth)
    usual = fit_usual(history, road(), truth.flow.top_speed_mps)
    return usual, *fit_deviations(history, usual.deviation, truth, lifetimes_s=(500.0, 15_000.0))


def test_the_usual_speed_is_the_harmonic_mean():
    speed = np.tile(np.array([10.0, 30.0] * 10)[:, None, None], (1, 12, 4))
    assert fitted(speed).usual.speed_mps == pytest.approx(15, rel=0.03)


def test_a_day_is_set_against_the_other_days_only():
    speed = np.full((4, 12, 4), 25.0)
    speed[0] = 5
    assert fitted(speed).speed_mps[0] == pytest.approx(25, rel=0.03)


def test_weekends_and_a_weekday_that_differs_get_their_own_day():
    weekday = np.arange(42) % 7
    speed = np.array([25, 25, 25, 25, 12, 30, 30.0])[weekday, None, None] * np.ones((1, 24, 4))
    usual = fitted(speed, weekday=weekday).usual
    monday, friday, sunday = (usual.at(usual.speed_mps, 9 * 3600, day)[0] for day in (0, 4, 6))
    assert (monday, friday, sunday) == pytest.approx((25, 12, 30), rel=0.12)


def test_links_without_readings_move_toward_their_class():
    prior = road(20).usual
    usual = fitted(np.full((5, 12, 15), 10.0), links=20).usual
    assumed = prior.at(prior.speed_mps, 8.5 * 3600)[15:]
    unobserved = usual.at(usual.speed_mps, 8.5 * 3600)[15:]
    assert (unobserved > 9).all()
    assert (unobserved < 0.7 * assumed).all()


def test_hours_without_readings_keep_the_assumed_day():
    speed = np.full((5, 96, 4), np.nan)
    speed[:, 28:40] = 8
    usual = fitted(speed, start_s=0.0, interval_s=900.0).usual
    prior, times, links = road(4).usual, np.array([8.5, 20]) * 3600, np.arange(4)
    jam, evening = usual.over(usual.speed_mps, times, 0, links)
    assert jam == pytest.approx(8, rel=0.1)
    assert evening == pytest.approx(prior.at(prior.speed_mps, times[1]), rel=0.01)


def test_a_known_model_comes_back():
    usual, deviations, account = refitted(known_model(network_share=0.6))
    assert usual.usual.speed_mps.mean() == pytest.approx(USUAL_MPS, rel=0.04)
    assert usual.usual.spread.mean() == pytest.approx(SPREAD, rel=0.12)
    assert account["lifetimes_s"][0] == pytest.approx(300, rel=0.25)
    assert (deviations.prior_sd**2).mean(axis=1) == pytest.approx([0.7, 0.3], abs=0.08)
    assert deviations.network_share == pytest.approx([0, 0.6], abs=0.2)
    assert deviations.downstream[0].max() < 0.015
    assert account["undetermined"] == []


def test_coupling_comes_back_in_the_right_direction():
    _, deviations, _ = refitted(known_model(downstream=0.08, lifetimes_s=(600.0, 20_000.0)))
    assert deviations.downstream[0, 3] == pytest.approx(0.08, rel=0.45)
    assert deviations.upstream[0, 3] < deviations.downstream[0, 3] / 3


def test_coupling_is_undetermined_without_neighbouring_readings():
    truth = known_model()
    history = sampled_history(truth, days=16)
    history = replace(history, links=history.links[::3], speed_mps=history.speed_mps[..., ::3])
    usual = fit_usual(history, road(), truth.flow.top_speed_mps)
    assert fit_deviations(history, usual.deviation, truth)[1]["undetermined"] == ["coupling"]


@given(st.integers(1, 4), st.integers(1, 30), st.floats(0, 1), st.integers(0, 99))
def test_any_history_gives_a_usable_model(days, times, missing, seed):
    random, prior = np.random.default_rng(seed), road(4)
    speed = random.uniform(0, 45, (days, times, 3))
    speed[random.random(speed.shape) < missing] = np.nan
    history = History(start_s=0.0, interval_s=60.0, links=np.array([0, 1, 3]), speed_mps=speed)
    top = top_speeds(history, prior)
    usual = fit_usual(history, prior, top)
    deviations, _ = fit_deviations(history, usual.deviation, prior)
    assert (usual.usual.speed_mps < top).all()
    assert (np.isfinite(usual.deviation) == np.isfinite(speed)).all()
    assert (deviations.keep + deviations.downstream + deviations.upstream < 1).all()
