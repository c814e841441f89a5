"""Readings that their own file says, or shows, to be wrong."""

import numpy as np
import pandas as pd
import pytest

import stochroute as sr

TIMES = pd.date_range("2026-05-04 07:00", periods=4, freq="15min")
READINGS = pd.DataFrame({"station": "A", "time": TIMES, "speed_kph": [60, 9, 62, 64]})


@pytest.mark.parametrize(
    "flag",
    [
        {"Error": [0, 1, 0, 0]},
        {"is_faulty": [False, True, False, False]},
        {"error_code": ["N", "W", "N", "N"]},
        {"sensor_status": [1, -3, 1, 1]},
        {"quality": ["good", "BAD", "good", "good"]},
    ],
)
def test_a_flagged_reading_is_masked(flag):
    readings = sr.read_detectors(READINGS.assign(**flag))
    assert readings.station.unique().tolist() == ["A"]
    assert readings.speed_kph.isna().tolist() == [False, True, False, False]
    assert readings.attrs["masked"] == {"flagged": 1}


def test_unknown_codes_are_named_and_a_margin_of_error_is_no_flag():
    with pytest.warns(sr.StochrouteWarning, match="codes 1, 4 in its column 'status'"):
        assert sr.read_detectors(READINGS.assign(status=[1, 4, 1, 1])).speed_kph.notna().all()
    with pytest.warns(sr.StochrouteWarning, match="'speed_error'"):
        readings = sr.read_detectors(READINGS.assign(speed_error=[1.5, 2.5, 0, 1]))
    assert readings.speed_kph.notna().all()


def test_a_station_that_measures_no_speed_does_not_stand_still():
    rows = READINGS.assign(speed_kph=0, flow_vph=[300, 90, 500, 400], occupancy_pct=[4, 60, 45, 5])
    readings = sr.read_detectors(rows)
    assert readings.speed_kph.isna().all()
    assert readings.flow_vph.tolist() == [300, 90, 500, 400]


def test_ids_that_passed_through_pandas_are_one_station():
    readings = sr.read_detectors(READINGS.assign(station=["41.0", "41", "41.0", "41"]))
    assert readings.station.unique().tolist() == ["41"]


def tmcs(miles, years):
    ends = {
        "start_latitude": 40,
        "start_longitude": -75,
        "end_latitude": 40.01,
        "end_longitude": -75,
    }
    since = [f"{year}-01-01 00:00:00-05:00" for year in years]
    return pd.DataFrame({"tmc": "T", **ends, "miles": miles, "active_start_date": since})


def test_npmrds_takes_the_finer_of_speed_and_minutes():
    rows = pd.DataFrame({"tmc_code": "T", "measurement_tstamp": TIMES[:2], "speed": [41, 1]})
    readings = sr.read_detectors(
        rows.assign(travel_time_minutes=[0.03, 0.8]), segments=tmcs([0.02], [2026])
    )
    assert readings.speed_kph.to_numpy() / 1.609344 == pytest.approx([41, 1.5])


def test_npmrds_takes_the_length_of_each_years_edition():
    times = pd.to_datetime(["2024-06-01 08:00", "2025-06-01 08:00", "2026-06-01 08:00"])
    rows = pd.DataFrame({"tmc_code": "T", "measurement_tstamp": times, "travel_time_seconds": 60})
    readings = sr.read_detectors(rows, segments=tmcs([1.0, 0.5], [2026, 2025]), interval="5min")
    assert readings.speed_kph.to_numpy() == pytest.approx(1.609344 * np.array([30, 30, 60]))
