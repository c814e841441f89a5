import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.recorded import read_recorded
from stochroute.observations.vehicles.traces.read import holds_traces, read_traces
from support.taxis import town

# Along High Street at 7 m/s. The town is in Germany, two hours ahead of UTC in July.
LON = 10.01 + 0.001 * np.arange(6)
LOCAL = pd.date_range("2026-07-01 08:00", periods=6, freq="10s")
UTC = LOCAL - pd.Timedelta("2h")
UNIX = (UTC - pd.Timestamp(0)).total_seconds().astype(int)
POINTS = pd.DataFrame({"id": "a", "time": LOCAL, "lat": 50.0, "lon": LON})
LINE = json.dumps([[lon, 50.0] for lon in LON])


def read(source, **options):
    return read_traces(source, town(), VehicleOptions(**options))


def assert_is_the_drive(traces):
    assert pd.to_datetime(traces.time_s, unit="s").tolist() == LOCAL.tolist()
    assert traces.xy == pytest.approx(POINTS[["lon", "lat"]].to_numpy(), abs=1e-7)


@pytest.mark.parametrize(
    ("time", "options"),
    [
        (LOCAL, {}),
        (UNIX, {}),
        (UNIX * 1000, {}),
        (UTC.strftime("%Y-%m-%dT%H:%M:%SZ"), {}),
        (UTC.tz_localize("UTC").tz_convert("Asia/Tokyo"), {}),
        (UTC, {"clock": "UTC"}),
        (LOCAL.strftime("%d/%m/%Y %H:%M:%S"), {"day_first": True}),
    ],
    ids=["local", "unix", "milliseconds", "zulu", "zoned", "clock", "day first"],
)
def test_times_end_on_the_roads_clock(time, options, tmp_path):
    POINTS.assign(time=time).to_csv(tmp_path / "log.csv", index=False)
    assert_is_the_drive(read(tmp_path / "log.csv", **options))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (POINTS[::-1], {}),
        (POINTS.assign(id=[" a", "a ", *"aaaa"]), {}),
        (POINTS.set_axis(["Vehicle ID", "Timestamp", "Latitude", "lng"], axis=1), {}),
        (POINTS.rename(columns={"time": "when"}), {"columns": {"time": "when"}}),
        (POINTS.assign(date="2026-07-01", time=LOCAL.strftime("%H:%M:%S")), {}),
        (
            pd.DataFrame({"TRIP_ID": [7], "TIMESTAMP": UNIX[:1], "POLYLINE": LINE}),
            {"interval": "10s"},
        ),
    ],
    ids=[
        "newest first",
        "spaces in ids",
        "other names",
        "named column",
        "date and time",
        "polyline",
    ],
)
def test_layouts(table, options):
    assert_is_the_drive(read(table, **options))


def test_a_geodataframe_in_another_projection():
    shapes = geopandas.points_from_xy(LON, POINTS.lat, crs=4326).to_crs(32632)
    assert_is_the_drive(read(geopandas.GeoDataFrame(POINTS[["id", "time"]], geometry=shapes)))


def test_gpx(tmp_path):
    points = "".join(
        f'<trkpt lat="50" lon="{lon}"><time>{time.isoformat()}Z</time></trkpt>'
        for lon, time in zip(LON, UTC, strict=True)
    )
    (tmp_path / "a.gpx").write_text(
        f"<gpx><trk><name>Van</name><trkseg>{points}</trkseg></trk></gpx>"
    )
    assert_is_the_drive(traces := read(tmp_path / "a.gpx"))
    assert traces.ids.tolist() == ["Van"]


def test_swapped_axes_are_mended():
    with pytest.warns(sr.StochrouteWarning, match="swapped"):
        assert_is_the_drive(read(POINTS.rename(columns={"lat": "lon", "lon": "lat"})))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (POINTS.assign(lat=41.1), "outside the map"),
        (POINTS.assign(lat=5_539_000, lon=571_000), "not degrees"),
        (POINTS[:1], "one point"),
        (POINTS.drop(columns="time"), "no column 'time'"),
        (POINTS.drop(columns="lat"), "no columns 'lat'"),
        (POINTS.assign(time=LOCAL[0]), "repeat"),
        (pd.DataFrame({"id": [7], "time": UNIX[:1], "polyline": LINE}), "--interval"),
    ],
)
def test_the_cause_is_named(table, cause):
    with pytest.raises(sr.InputError, match=cause):
        read(table)


def test_bad_points_are_counted_and_stop_nothing():
    bad = pd.DataFrame(
        [
            ("a", LOCAL[1], 50.0, LON[1]),
            ("a", LOCAL[2] + pd.Timedelta("5s"), 50.2, 10.0),
            ("a", LOCAL[3] + pd.Timedelta("5s"), None, 10.0),
            ("lone", LOCAL[0], 50.0, 10.0),
        ],
        columns=POINTS.columns,
    )
    assert_is_the_drive(traces := read(pd.concat([POINTS, bad])))
    counts = {"unreadable": 1, "duplicates": 1, "jumps": 1, "parked": 0, "single_points": 1}
    assert (traces.dropped, traces.without_trip) == (counts, ["lone"])


def test_a_log_is_split_at_gaps_stops_and_fares():
    steps_s = [0, 30, 30, 3600, 30, 30, 200, 200, 200, 30, 30, 30]
    steps_deg = np.array([0, 1, 1, 1, 1, 1, 0, 0, 0, 1, 1, 1]) * 0.002
    log = pd.DataFrame({"time": UNIX[0] + np.cumsum(steps_s), "lon": 10 + np.cumsum(steps_deg)})
    traces = read(log.assign(id="cab", lat=50.0, occupied=[0] * 10 + [1] * 2))
    assert traces.ids.tolist() == ["cab-1", "cab-2", "cab-3", "cab-4"]
    assert np.diff(traces.start).tolist() == [3, 3, 2, 2]
    assert traces.in_service.tolist() == [False, False, False, True]
    assert traces.splits == {"gaps": 1, "stops": 1, "occupancy": 1}


def test_a_trip_across_the_change_of_clocks_keeps_its_duration():
    time = pd.date_range("2026-10-25 00:59:40", periods=6, freq="10s", tz="UTC")
    assert np.diff(read(POINTS.assign(time=time)).time_s).tolist() == [10] * 5


@given(
    st.lists(
        st.tuples(st.sampled_from("ab"), st.integers(0, 2000), st.floats(10, 10.04)), min_size=2
    )
)
def test_every_point_is_kept_or_counted(rows):
    log = pd.DataFrame(rows, columns=["id", "time", "lon"]).assign(lat=50.0)
    try:
        traces = read(log.assign(time=log.time + UNIX[0]))
    except sr.InputError:
        return
    assert len(traces.time_s) + sum(traces.dropped.values()) == len(rows)
    assert (np.delete(np.diff(traces.time_s), traces.start[1:-1] - 1) > 0).all()


def test_traces_are_told_from_detectors_that_have_positions():
    assert holds_traces(POINTS.assign(lat=50 + LON / 1e4, speed=25), VehicleOptions())
    assert not holds_traces(POINTS.assign(lon=10.0, speed=25), VehicleOptions())
    assert not holds_traces(POINTS.drop(columns=["lat", "lon"]), VehicleOptions())


TRIP = {"from_lat": 50.0, "from_lon": 10.0, "to_lat": 50.0, "to_lon": 10.04}


@pytest.mark.parametrize(
    "times",
    [
        {"depart": "2026-07-01 23:58", "duration_s": 300},
        {"depart": "2026-07-01T21:58Z", "arrive": "2026-07-01T22:03Z"},
        {"date": "2026-07-01", "depart": "23:58", "arrive": "00:03"},
        {"depart": "2026-07-01 23:58", "duration_min": 5},
        {"depart": "2026-07-01 23:58", "duration": "0:05:00"},
    ],
)
def test_recorded_trips(times):
    trips = read_recorded(pd.DataFrame([TRIP | times]), town(), VehicleOptions())
    assert pd.to_datetime(trips.depart_s[0], unit="s") == pd.Timestamp("2026-07-01 23:58")
    assert (trips.duration_s[0], trips.error[0]) == (300, "")


def test_a_bad_recorded_trip_keeps_its_row():
    good = TRIP | {"depart": "2026-07-01 08:00", "duration_s": 300}
    rows = [good, good | {"duration_s": -1}, good | {"depart": "soon"}, good | {"to_lat": None}]
    errors = read_recorded(pd.DataFrame(rows), town(), VehicleOptions()).error
    assert [error[:13] for error in errors] == [
        "",
        "The duration ",
        "The departure",
        "An end is mis",
    ]
    with pytest.raises(sr.InputError, match="'duration_s' or 'arrive'"):
        read_recorded(pd.DataFrame(rows).drop(columns="duration_s"), town(), VehicleOptions())
