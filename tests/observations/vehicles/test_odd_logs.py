"""Logs that could be misread: vehicles under one name, receivers' formats, units and clocks."""

import json
from functools import reduce

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.recorded import read_recorded
from stochroute.observations.vehicles.traces.read import read_traces
from support.osm import osm_text, way
from support.taxis import town, trace

# Along High Street at 7 m/s, at 06:00 UTC. Another car drives a kilometre behind.
LOCAL = pd.date_range("2026-07-01 08:00", periods=12, freq="10s")
UTC = LOCAL - pd.Timedelta("2h")
CAR = pd.DataFrame({"time": LOCAL, "lat": 50.0, "lon": 10.02 + 0.001 * np.arange(12)})
OTHER = CAR.assign(time=LOCAL + pd.Timedelta("3s"), lon=CAR.lon - 0.014)
TRIP = {"from_lat": 50.0, "from_lon": 10.0, "to_lat": 50.0, "to_lon": 10.04}


def read(source):
    return read_traces(source, town(), VehicleOptions())


def two_cars(**columns):
    both = pd.concat([CAR, OTHER], ignore_index=True)
    return both.assign(**{name: np.repeat(pair, 12) for name, pair in columns.items()})


def test_each_vehicle_may_number_its_own_trips():
    assert read(two_cars(taxi_id=["x", "y"], trip_id=[1, 1])).ids.tolist() == ["x", "y"]
    assert read(two_cars(taxi_id=["x", "y"], trip_id=[1, 2])).ids.tolist() == ["1", "2"]


@pytest.mark.parametrize("behind_deg", [0.014, 0.003])
def test_a_column_of_unknown_name_tells_vehicles_apart(behind_deg):
    log = two_cars(fuel=["diesel", "diesel"], wagen=["x", "y"])
    log.loc[12:, "lon"] += 0.014 - behind_deg
    with pytest.warns(sr.StochrouteWarning, match="'wagen' was taken to tell vehicles apart"):
        traces = read(log)
    assert np.diff(traces.start).tolist() == [12, 12]


def test_vehicles_that_nothing_tells_apart_are_not_merged():
    with pytest.raises(sr.InputError, match="--column id=NAME"):
        read(two_cars())
    with pytest.warns(sr.StochrouteWarning, match="'x' is in several places"):
        traces = read(pd.concat([two_cars(id=["x", "x"]), CAR.assign(id="z")]))
    assert (traces.ids.tolist(), traces.dropped["mixed"]) == (["z"], 24)


def test_a_name_in_two_files_is_one_vehicle_only_if_it_can_be():
    assert len(read([CAR[:7].assign(id="a"), CAR[5:].assign(id="a")])) == 1
    assert read([CAR.assign(id="a"), OTHER.assign(id="a")]).ids.tolist() == ["a-1", "a-2"]


def test_numbered_trips_do_not_take_another_vehicles_name():
    later = CAR.assign(time=LOCAL + pd.Timedelta("1h"))
    log = pd.concat([CAR.assign(id="a"), later.assign(id="a"), CAR.assign(id="a-2")])
    assert read(log).ids.tolist() == ["a_1", "a_2", "a-2"]


@pytest.mark.parametrize("words", [["For Hire", "Busy"], ["0.0", "2.0"], ["vacant", "OCCUPIED"]])
def test_words_for_occupancy(words):
    assert read(two_cars(id=["x", "y"], occupied=words)).in_service.tolist() == [False, True]


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n"


def nmea(kind):
    lines = [sentence("GPZDA,055959.00,01,07,2026,00,00"), "$GPRMC,06000\r\n"]
    lines += [sentence("GNRMC,055950.00,V,4000.0,N,01000.0,E,,,010726,,,N")] * (kind == "RMC")
    for time, lon in zip(UTC, CAR.lon, strict=True):
        place = f"5000.0000,N,010{(lon - 10) * 60:07.4f},E"
        rest = (
            f"A,{place},13.6,90.0,010726,,,A" if kind == "RMC" else f"{place},1,08,1.0,99,M,47,M,,"
        )
        lines.append(sentence(f"GN{kind},{time:%H%M%S}.00,{rest}"))
    return "".join(lines[:1] + lines[2:] if kind == "GGA" else lines)


def gpx(prefix=""):
    points = "".join(
        f'<{prefix}trkpt lat="50" lon="{lon}"><{prefix}time>{time.isoformat()}Z</{prefix}time>'
        f"</{prefix}trkpt>"
        for time, lon in zip(UTC, CAR.lon, strict=True)
    )
    return f'<{prefix}gpx xmlns:x="urn:x"><{prefix}trk>{points}</{prefix}trk></{prefix}gpx>'


STAMPED = [*zip(UTC.strftime("%Y-%m-%dT%H:%M:%SZ"), CAR.lon, strict=True)]
MAST = {"latitudeE7": 500_100_000, "longitudeE7": 100_000_000, "accuracy": 1500}
TEXTS = {
    "rmc": nmea("RMC"),
    "gga": nmea("GGA"),
    "gpx": gpx("x:"),
    "takeout": json.dumps(
        {
            "locations": [
                MAST | {"timestamp": "2026-07-01T06:02:00Z"},
                *(
                    MAST
                    | {
                        "latitudeE7": 500_000_000,
                        "longitudeE7": round(lon * 1e7),
                        "accuracy": 9,
                        "timestamp": time,
                    }
                    for time, lon in STAMPED
                ),
            ]
        }
    ),
    "timeline": json.dumps(
        {
            "semanticSegments": [
                {"timelinePath": [{"point": f"50.0°, {x}°", "time": t} for t, x in STAMPED]}
            ]
        }
    ),
    "wrapped": json.dumps({"points": [{"time": t, "lat": 50, "lon": x} for t, x in STAMPED]}),
    "lines": "\n".join(json.dumps({"time": t, "lat": 50, "lon": x}) for t, x in STAMPED),
    "no header": "".join(
        f"50.00000 {lon:.5f} 1 {time.value // 10**9}\n"
        for time, lon in zip(UTC, CAR.lon, strict=True)
    ),
    "points": geopandas.GeoDataFrame(
        {"time": LOCAL.astype(str)}, geometry=geopandas.points_from_xy(CAR.lon, CAR.lat)
    ).to_json(drop_id=True),
}


@pytest.mark.parametrize("form", TEXTS)
def test_every_form_gives_the_same_drive(form, tmp_path):
    (tmp_path / "log").write_text(TEXTS[form], "utf-8")
    traces = read(tmp_path / "log")
    assert pd.to_datetime(traces.time_s, unit="s").tolist() == LOCAL.tolist()
    assert traces.xy == pytest.approx(CAR[["lon", "lat"]].to_numpy(), abs=1e-6)


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@given(
    st.sampled_from([*TEXTS]),
    st.integers(0, 2000),
    st.integers(0, 30),
    st.text('01,"<>{}[$* ', max_size=4),
)
def test_a_damaged_log_gives_traces_or_a_message(tmp_path_factory, form, at, lost, put):
    path, text = tmp_path_factory.getbasetemp() / "damaged", TEXTS[form]
    at %= len(text)
    path.write_text(text[:at] + put + text[at + lost :], "utf-8")
    try:
        traces = read(path)
    except sr.InputError:
        return
    assert np.isfinite(traces.xy).all()
    assert (np.diff(traces.start) > 1).all()


@pytest.mark.parametrize("ending", ["gpx", "geojson"])
def test_a_planned_route_matches_itself_and_has_no_duration(ending, tmp_path):
    plan = sr.plan(town(), "node:1", "node:7", seed=1)
    plan.save(path := tmp_path / f"route.{ending}")
    row = sr.match(town(), path).table.iloc[0]
    assert row.osm_way_ids == plan.to_dict()["osm_way_ids"]
    assert row.length_m == pytest.approx(plan.length_m, abs=1)
    assert np.isnan(row.duration_s)
    with pytest.raises(sr.InputError, match="time"):
        sr.calibrate(town(), traces=path)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("start", ["2026-03-29 00:59", "2026-10-25 00:59"])
def test_a_local_log_runs_on_through_a_change_of_clocks(start, order):
    utc = pd.date_range(start, periods=12, freq="10s", tz="UTC")
    traces = read(CAR.assign(time=utc.tz_convert("Europe/Berlin").tz_localize(None))[::order])
    assert np.diff(traces.time_s).tolist() == [10] * 11
    assert traces.xy[:, 0] == pytest.approx(CAR.lon)


def recorded(*rows):
    return read_recorded(pd.DataFrame([TRIP | row for row in rows]), town(), VehicleOptions())


@pytest.mark.parametrize(
    "times",
    [
        {"depart": "2026-07-01 08:00", "Travel Time [min]": 6},
        {"depart": "2026-07-01 08:00", "durationHours": 0.1},
        {"depart": "2026-07-01 08:00", "arrive": "2026-07-01 08:06", "trip_duration": 6},
        {"depart": "2026-03-29 01:57", "arrive": "2026-03-29 03:03"},
        {"depart": "2026-10-25 02:57", "arrive": "2026-10-25 02:03"},
    ],
)
def test_a_trip_of_six_minutes(times):
    assert recorded(times).duration_s[0] == pytest.approx(360)


def test_durations_that_the_other_columns_refute():
    good = {"depart": "2026-07-01 08:00", "arrive": "2026-07-01 08:06", "duration_s": 360}
    assert [bool(e) for e in recorded(good, good, good | {"duration_s": 900}).error] == [0, 0, 1]
    with pytest.raises(sr.InputError, match="most rows disagree"):
        recorded(good | {"duration_s": 6})
    with pytest.raises(sr.InputError, match="if 'duration' is in seconds"):
        recorded({"depart": "2026-07-01 08:00", "duration": 6})


# 1 - 2 ========= 3 - 4, with a street above the tunnel, and a side street at 2.
NODES = {1: (-3, 0), 2: (0, 0), 3: (15, 0), 4: (18, 0), 5: (1, 0.06), 6: (14, 0.06), 7: (0, 2)}


@pytest.fixture
def tunnel(tmp_path):
    ways = way(1, [1, 2]), way(2, [2, 3], highway="primary", tunnel="yes"), way(3, [3, 4])
    (tmp_path / "t.osm").write_text(
        osm_text(*ways, way(4, [2, 5, 6, 3]), way(5, [2, 7]), nodes=NODES)
    )
    return sr.load_network(tmp_path / "t.osm")


def test_a_frozen_fix_is_a_drive_through_the_tunnel(tunnel):
    east = [-2, -1, *[0] * 15, 15, 16, 17]
    matches = sr.match(tunnel, trace(*((x, 0) for x in east), step_s=5))
    links = matches.links.set_index("link_id")
    assert (links.left - links.entered)["2_2_3"].total_seconds() == pytest.approx(75, abs=1)
    assert matches.to_dict()["dropped"]["frozen"] == 14


def test_fixes_all_the_way_are_on_the_street_above(tunnel):
    log = trace(*((x, 0.03) for x in np.arange(-2, 17, 0.5)), step_s=6)
    assert sr.match(tunnel, log).table.osm_way_ids[0] == [1, 4, 3]


def test_a_standing_receiver_that_drifts_up_a_side_street(tunnel):
    drift = 0.19 * (1 - np.cos(np.linspace(0, 6 * np.pi, 150)))
    places = [*((x, 0) for x in np.arange(-2, 0, 0.1)), *((0, y) for y in drift)]
    places += [(x, 0.06 * min(x, 1)) for x in np.arange(0, 4, 0.1)]
    row = sr.match(tunnel, trace(*places, step_s=1)).table.iloc[0]
    assert (row.osm_way_ids, row.breaks) == ([1, 4], 0)
