"""The study of calibration/city_sensors.py, on a part of its data."""

import pytest

pytestmark = pytest.mark.realdata


def test_scattered_forecasts_match_a_ridge_regression_with_ranges_that_hold(real_data):
    from city_sensors import metr_la

    table = metr_la(real_data / "detectors" / "metr_la", sensors=40)
    assert (table.loc["stochroute, RMSE"] < table.loc["Ridge, RMSE"]).all()
    assert table.loc["Inside the 80% range, %"].between(75, 85).all()


def test_a_replay_of_aarhus_ranks_the_planners_with_ranges_that_hold(real_data):
    from city_sensors import aarhus

    planners = "max-speed,usual,blend,best-of-k,omniscient"  # online ones take far longer
    table = aarhus(
        real_data / "segments" / "aarhus", trips=150, since="2014-09-08", planners=planners
    )
    assert table.mean_s["omniscient"] < table.mean_s["best-of-k"] < table.mean_s["max-speed"]
    assert table.prediction_mae_s["best-of-k"] < table.prediction_mae_s["usual"]
    assert 0.7 < table.coverage_80["best-of-k"] < 0.9  # three standard errors of 150 trips
