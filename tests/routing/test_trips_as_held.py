"""Times and tables as users hold them. The town is in Germany; 14 June 2026 is a Sunday."""

import datetime as dt
from zoneinfo import ZoneInfo

import geopandas
import numpy as np
import pandas as pd
import pytest
from shapely import LineString, MultiPoint, Point

import stochroute as sr
from stochroute.clock import Moment
from stochroute.networks.zones import clock_of
from stochroute.observations.vehicles.trips import read_requests
from support.osm import TOWN

pytestmark = pytest.mark.filterwarnings("error::stochroute.StochrouteWarning")

START, END = Point(10, 50), Point(10.005, 50)  # nodes 1 and 2, which are 357.4 m apart


@pytest.fixture(scope="module")
def model():
    return sr.load_model(TOWN)


@pytest.mark.parametrize(
    ("depart", "clock", "weekday"),
    [
        *((text, "09:00", 0) for text in ("9am", "9 AM", "9 a.m.", "9.00am", "09:00 am")),
        *(("7 PM", "19:00", 0), ("12am", "00:00", 0), ("noon", "12:00", 0)),
        *(("Sat 7:30pm", "19:30", 5), ("2026-06-14 9pm", "21:00", 6)),
        ("2026-07-01T06:00Z", "08:00", 2),
        ("2026-01-07 06:00 UTC", "07:00", 2),
        ("2026-06-14T23:30:00.250-04:00", "05:30", 0),
        ("20260701T060000Z", "08:00", 2),
        ("2026-07-01 06:00 Europe/London", "07:00", 2),
        (dt.datetime(2026, 7, 1, 6, tzinfo=dt.UTC), "08:00", 2),
        (pd.Timestamp("2026-07-01 06:00", tz="Asia/Tokyo"), "23:00", 1),
        (dt.time(6, tzinfo=ZoneInfo("Europe/Lisbon")), "07:00", 0),
        (np.datetime64("2026-07-01T06:00"), "06:00", 2),
    ],
)
def test_a_departure_is_put_on_the_roads_clock(model, depart, clock, weekday):
    plan = sr.plan(model, 1, 2, depart=depart, samples=2)
    assert (plan.depart[:5], plan._state.weekday) == (clock, weekday)


@pytest.mark.parametrize(
    "depart", ["13pm", "9", "08:00 CEST", "08:00 Mars/Base", "2026-06-14", pd.NaT]
)
def test_unreadable_departures(model, depart):
    with pytest.raises(sr.InputError, match="Cannot read the departure"):
        sr.plan(model, 1, 2, depart=depart)


def test_times_to_arrive_by_are_converted_too(model):
    assert sr.plan(model, 1, 2, arrive_by="2026-07-01T07:00Z").depart[:4] == "08:5"
    assert sr.plan(model, 1, 2, depart="8am", deadline="2026-07-01T07:00Z").on_time_chance == 1


def test_a_map_with_no_place_on_earth_has_no_zone():
    with pytest.warns(sr.StochrouteWarning, match="taken as written"):
        assert sr.plan("grid61", "node:A5", "node:B5", depart="2026-07-01T06:00Z").depart_s == 21600


@pytest.mark.parametrize(
    ("columns", "hour"),
    [
        ({"date": "2026-06-14", "time": "17:00"}, 17),
        ({"Departure Date": "14.06.2026", "Departure Time": "5 PM"}, 17),
        ({"date": pd.Timestamp("2026-06-14"), "time": dt.time(17)}, 17),
        ({"date": dt.date(2026, 6, 14), "depart": pd.Timedelta(hours=17)}, 17),
        ({"date": "06/14/2026", "hour": 17}, 17),
        ({"date": "2026-06-14", "depart_s": 61200}, 17),
        ({"weekday": "Sunday", "time": "17:00"}, 17),
        ({"date": "2026-06-14"}, 8),
        ({"date": pd.Timestamp("2026-06-14")}, 8),
        ({"date": "2026-06-14 17:00"}, 17),
        ({"date": "2026-06-10", "depart": "2026-06-14 17:00"}, 17),
        ({"timestamp": "2026-06-14 03:00"}, 3),
        ({"timestamp": "2026-06-14 00:00:00"}, 0),
        ({"pickup_datetime": "June 14, 2026 3am"}, 3),
        ({"timestamp": pd.Timestamp("2026-06-13 23:00", tz="UTC")}, 1),
        ({"timestamp": 1781398800}, 3),
        ({"timestamp": 1781398800_000}, 3),
        ({"depart": "14/06/2026 01:00 +00:00"}, 3),
        ({"date": "2026-06-14", "time": "01:00Z"}, 3),
        ({"date": "14/06/2026", "time": "01:00", "timezone": "Europe/London"}, 2),
    ],
)
@pytest.mark.parametrize("saved", [False, True])
def test_departures_in_a_table(model, tmp_path, columns, hour, saved):
    trips = pd.DataFrame([{"from": 1, "to": 2, **columns}])
    if saved:
        trips.to_csv(trips := tmp_path / "trips.csv", index=False)
    (request,) = read_requests(trips, Moment(8 * 3600), zone=clock_of(model.network))
    assert (request.error, request.depart) == ("", (hour * 3600, 6))


def test_times_that_are_not_used_are_named(model):
    with pytest.warns(sr.StochrouteWarning, match="times in its column 'Abfahrt'"):
        sr.plan_batch(model, pd.DataFrame({"from": [1], "to": 2, "Abfahrt": "17:00"}))
    trips = pd.DataFrame({"from": 1, "to": 2, "date": ["2026-02-30", "soon"], "time": "17:00"})
    assert sr.plan_batch(model, trips).trips.error.str.contains("Cannot read").all()


def geo(geometry, **columns):
    return geopandas.GeoDataFrame(columns, geometry=[geometry], crs=4326)


LINE = geo(LineString([START, (10.1, 50.1), END]))
TABLES = {
    "node ids": pd.DataFrame({"origin": [1], "destination": [2]}),
    "ids as floats": pd.DataFrame({"orig_node": [1.0], "dest_node": [2.0]}),
    "shapely": pd.DataFrame({"origin": [START], "destination": [END]}),
    "wkt": pd.DataFrame({"geometry": [LINE.geometry[0].wkt]}),
    "line": LINE.to_crs(25832),
    "zones beside a line": LINE.assign(origin=5, destination="North", source="survey"),
    "nodes beside a line": geo(LineString([(0, 0), (1, 1)]), origin=["node:1"], to=["50,10.005"]),
    "renamed": LINE.to_crs(3857).rename_geometry("desire_line"),
    "multipoint": geo(MultiPoint([START, END])).to_crs(3857),
    "point and column": geo(START, destination=[END]).to_crs(25832),
    "column and point": geo(END, from_lat=[50], from_lon=[10]).to_crs(25832),
    "two geometries": geopandas.GeoDataFrame(
        {
            "origin": geo(START).geometry.to_crs(3857),
            "destination": geo(END).geometry.to_crs(25832),
        },
        geometry="origin",
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_ends_in_a_frame_and_its_index(model, name):
    trips = sr.plan_batch(model, TABLES[name].set_axis([7])).trips
    assert (trips.index.tolist(), trips.error[7]) == ([7], "")
    assert trips.length_m[7] == pytest.approx(357.4, abs=0.1)


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "shp", "parquet"])
def test_the_command_reads_trips_from_a_gis_file(cli, tmp_path, ending):
    lines = LINE.assign(id="a", depart="9am").to_crs(25832)
    (lines.to_parquet if ending == "parquet" else lines.to_file)(tmp_path / f"trips.{ending}")
    cli("batch", TOWN, f"trips.{ending}", "-o", "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").length_m[0] == pytest.approx(357.4, abs=0.1)


def test_results_join_back_whatever_the_index(model):
    index = pd.MultiIndex.from_tuples([("b", 2), ("a", 9), ("a", 1)], names=["fleet", "car"])
    trips = pd.DataFrame({"from": [1, None, 999], "to": [2, None, 2]}, index=index)
    joined = trips.join(sr.plan_batch(model, trips).trips)
    assert joined.length_m.notna().tolist() == [True, False, False]
    assert "999" in joined.error["a", 1]


def test_one_point_is_no_trip_and_far_ends_are_counted(model):
    with pytest.raises(sr.InputError, match="one end only"):
        sr.plan_batch(model, geo(START))
    with pytest.warns(sr.StochrouteWarning, match="1 of the trips.*such as far"):
        sr.plan_batch(
            model, pd.DataFrame({"id": ["near", "far"], "from": ["50,10", "50,9.997"], "to": 2})
        )
