import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from stochroute import read_detectors
from stochroute.observations.detectors.on_links import tidy_readings

NAN = np.nan
VALUES = ["flow_vph", "speed_kph", "occupancy"]


def series(values, **more):
    times = pd.date_range("2026-03-14", periods=len(values), freq="5min")
    return pd.DataFrame(values, columns=VALUES).assign(station="A", time=times, **more)


def test_imputed_readings():
    rows = series([(600, 90 + i, 0.1) for i in range(4)], pct_observed=[100, 83.3, 50, 0])
    assert read_detectors(rows).speed_kph.notna().tolist() == [True, True, False, False]
    assert read_detectors(rows, min_observed=100).attrs["masked"] == {"imputed": 3}
    assert read_detectors(rows, min_observed=0).attrs["masked"] == {}


@pytest.mark.parametrize(
    ("given_values", "kept", "reason"),
    [
        ((0, 109.4, 0), (0, NAN, 0), "no_vehicles"),
        ((600, 0, 0.1), (600, NAN, 0.1), "impossible"),
        ((600, 255, 0.1), (600, NAN, 0.1), "impossible"),
        ((-1, -1, -1), (NAN, NAN, NAN), "impossible"),
        ((9000, 90, 1.5), (NAN, 90, NAN), "impossible"),
        ((np.inf, 90, 0.1), (NAN, 90, 0.1), "impossible"),
    ],
)
def test_only_the_faulty_value_is_masked(given_values, kept, reason):
    readings = read_detectors(series([given_values], lanes=2), occupancy_unit="fraction")
    np.testing.assert_array_equal(readings[VALUES].iloc[0], kept)
    assert readings.attrs["masked"] == {reason: 1}


def test_a_station_is_stuck_after_an_hour_until_it_moves():
    rows = series([(600, 90, 0.1)] * 15 + [(612, 90, 0.1)])
    readings = read_detectors(rows)
    assert np.flatnonzero(readings.flow_vph.isna()).tolist() == [12, 13, 14]
    assert readings.attrs["masked"] == {"stuck": 3}
    assert read_detectors(read_detectors(rows, stuck_after=0)).flow_vph.notna().all()


def test_a_quiet_night_is_kept_but_a_dead_station_is_not():
    readings = read_detectors(series([(0, NAN, 0)] * 75 + [(12, 50, 0.01)]))
    assert np.flatnonzero(readings.flow_vph.isna()).tolist() == [72, 73, 74]
    assert readings.attrs["masked"] == {"dead": 3}


RUNS = st.lists(
    st.tuples(
        st.sampled_from([(0, 100, 0), (600, 90, 0.1), (600, 0, 0.1), (NAN, NAN, NAN), (0, 0, 1)]),
        st.integers(1, 12),
    ),
    min_size=1,
    max_size=8,
)


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@given(RUNS, RUNS, st.integers(1, 40))
@pytest.mark.slow
def test_masks_look_only_backwards_and_hold_on_a_second_reading(first, second, cut):
    lanes = [
        series([values for values, n in runs for _ in range(n)], lane=lane, interval_s=300)
        for lane, runs in enumerate((first, second))
    ]
    rows = pd.concat(lanes)
    options = {"stuck_after": "30min", "dead_after": "40min"}
    whole = read_detectors(rows, **options)
    early = read_detectors(rows[rows.index < cut], **options)
    assert_frame_equal(early, whole.head(cut))
    assert_frame_equal(read_detectors(whole, **options), whole)


@pytest.mark.parametrize(
    ("speeds", "masked"),
    [
        ([98, 101, 0, 0, 99, 0], 3),
        ([31, 28, 0, 0, 30], 2),  # a town street at its usual speed
        ([0, 0, 95], 2),
        ([95, 60, 22, 0, 0, 9, 50], 0),
        ([100, 45, NAN, 0, 20], 0),
        ([95, 10, *[0] * 15], 3),  # no queue stands for over an hour
    ],
)
def test_zero_speed_is_an_outage_unless_traffic_had_slowed(speeds, masked):
    readings = read_detectors(series([(NAN, speed, NAN) for speed in speeds]))
    assert readings.attrs["masked"].get("outage", 0) == masked
    assert (readings.speed_kph == 0).sum() == speeds.count(0) - masked


@pytest.mark.parametrize(
    ("before", "zero", "stays"),
    [
        ((1500, 95, 0.1), (0, 0, 0.9), True),
        ((1500, 95, 0.1), (24, 0, 0.9), True),
        ((400, 8, NAN), (0, 0, NAN), True),
        ((400, 8, 0.6), (0, 0, 0), False),
        ((12, 15, NAN), (0, 0, NAN), False),  # one slow vehicle, and then an empty road
    ],
)
def test_flow_and_occupancy_tell_a_standstill(before, zero, stays):
    readings = read_detectors(series([before, zero]), occupancy_unit="fraction")
    assert (readings.speed_kph[1] == 0) == stays


def test_zeros_at_most_stations_at_once_are_an_outage_in_a_queue_too():
    stations = [series([(NAN, kph, NAN), (NAN, 0, NAN)]).assign(station=kph) for kph in (9, 90, 99)]
    assert read_detectors(pd.concat(stations)).attrs["masked"] == {"outage": 3}
    assert read_detectors(pd.concat(stations[:2])).attrs["masked"] == {"outage": 1}


def test_the_lanes_of_the_stations_file_bound_the_flow():
    rows = series([(3900, 90, NAN), (6240, 91, NAN)]).assign(station="007")
    stations = pd.DataFrame({"station": ["7"], "position_km": 0, "lanes": 1})
    for readings in (
        read_detectors(rows, stations=stations),
        tidy_readings(read_detectors(rows), stations),
        read_detectors(rows.assign(lane=1)),
    ):
        assert readings.flow_vph.notna().tolist() == [True, False]
    assert read_detectors(rows, stations=stations.assign(lanes=2)).flow_vph.notna().all()
