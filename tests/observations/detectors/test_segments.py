import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import stochroute as sr
from stochroute.errors import InputError, StochrouteWarning
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.turns import junction_turns, with_turns
from stochroute.observations.detectors.segments import place_segments, read_segments
from support.segments import segments

NPMRDS = """\
tmc_code,measurement_tstamp,speed,average_speed,reference_speed,travel_time_seconds
110+04585,2024-03-05 07:00:00,60,55,65,30
110+04585,2024-03-05 07:15:00,30,55,65,60
110P04585,2024-03-05 07:05:00,45,55,65,80
110P04585,2024-03-05 07:35:00,40,55,65,90
"""
TMCS = """\
tmc,road,start_latitude,start_longitude,end_latitude,end_longitude,miles,active_start_date
110+04585,I-95,39.0,-77.0,39.00724,-77.0,0.5,2024-01-01
110+04585,I-95,39.0,-77.0,39.00724,-77.0,0.7,2023-01-01
110P04585,I-95,39.00725,-77.0,39.02172,-77.0,1.0,2024-01-01
"""


def bluetooth(**changes):
    times = pd.date_range("2014-08-01 06:00", periods=4, freq="5min")
    columns = {"avgMeasuredTime": [100, 100, 150, 0], "avgSpeed": 50, "vehicleCount": [3, 0, 1, 2]}
    return pd.DataFrame({"REPORT_ID": "AB", "TIMESTAMP": times, **columns, **changes})


def test_travel_times_become_speeds_on_the_roads_own_clock():
    readings = sr.read_detectors(bluetooth(), segments=segments(), clock="UTC")
    np.testing.assert_allclose(readings.speed_kph, [54, np.nan, 36, np.nan])
    assert readings.attrs["masked"] == {"impossible": 1, "no_vehicles": 1}
    assert readings.flow_vph.isna().all()  # the vehicles that were timed are only a sample
    assert str(readings.time[0]) == "2014-08-01 08:00:00"


def test_stations_with_coordinates_give_the_zone_too():
    stations = pd.DataFrame({"station": ["A"], "lat": 56.15, "lon": 10.1})
    rows = pd.DataFrame({"station": ["A"], "time": "2014-01-10 06:00", "speed_kph": 50})
    assert sr.read_detectors(rows, stations=stations, clock="UTC").time[0].hour == 7


def test_columns_can_be_named_and_travel_times_need_lengths():
    rows = bluetooth().set_axis(["pair", "time", "took", "v", "seen"], axis=1)
    columns = {"segment": "pair", "travel_time": "took", "count": "seen"}
    assert sr.read_detectors(rows, segments=segments(), columns=columns).speed_kph.count() == 2
    with pytest.raises(InputError, match="Pass --segments"):
        sr.read_detectors(bluetooth())
    assert sr.read_detectors(bluetooth(), speed_unit="km/h").speed_kph.count() == 3


def test_an_npmrds_export_is_read_as_downloaded(tmp_path):
    (export := tmp_path / "export.csv").write_text(NPMRDS)
    (tmcs := tmp_path / "TMC_Identification.csv").write_text(TMCS)
    for readings in (sr.read_detectors(export, segments=tmcs), sr.read_detectors(export)):
        np.testing.assert_allclose(readings.speed_kph / 1.609344, [60, 30, 45, 40])
        assert (readings.interval_s == 300).all()
    network = place_segments(read_segments(tmcs), None, only=readings.station.unique()).network
    assert network.successors(0).tolist() == [1]
    assert network.street_names == ("I-95", "I-95")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(columns="length_m"), "has no length"),
        (lambda rows: rows.drop(columns="to_lat"), "no column 'to_lat'"),
        (lambda rows: rows.assign(length_m=0), "is not above 0"),
        (lambda rows: rows.assign(from_lat=100), "no coordinate"),
        (lambda rows: rows.assign(segment="AB"), "listed twice"),
        (lambda rows: rows.assign(geometry="POINT (1 2)"), "not one line"),
        (lambda rows: rows[:0], "no segments"),
    ],
)
def test_a_faulty_list_of_segments_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_segments(change(segments()))


@pytest.fixture(scope="module")
def lens():
    """On the equator, a two-way road that parts into a northern and a southern arc."""
    nodes = {"w": (0, 0), "a": (0.01, 0), "n": (0.02, 0.002), "s": (0.02, -0.002), "b": (0.03, 0)}
    lengths_m = {"wa": 1112, "an": 1134, "nb": 1134, "as": 1135, "sb": 1135}
    links = [Link(n, *n, m, 14) for name, m in lengths_m.items() for n in (name, name[::-1])]
    network = assemble(nodes, links, name="lens", kind="osm", geographic=True)
    return with_turns(network, *junction_turns(network))


def chain(network, source):
    table = place_segments(read_segments(source), network, only=["x"]).table
    return [network.link_ids[link] for link in table.chain[0]]


def test_a_segment_follows_its_direction_and_its_geometry(lens, tmp_path):
    ends = {"segment": ["x"], "from_lat": 0, "to_lat": 0, "length_m": 3380}
    assert chain(lens, pd.DataFrame(ends | {"from_lon": 0, "to_lon": 0.03})) == ["wa", "an", "nb"]
    assert chain(lens, pd.DataFrame(ends | {"from_lon": 0.03, "to_lon": 0})) == ["bn", "na", "aw"]
    line = shapely.LineString([(0.009, 0), (0.01, 0), (0.02, -0.002), (0.03, 0)])
    geopandas.GeoDataFrame({"segment": ["x"]}, geometry=[line], crs=4326).to_file(
        tmp_path / "segments.geojson"
    )
    assert chain(lens, tmp_path / "segments.geojson") == ["as", "sb"]


def test_segments_that_do_not_fit_the_map_are_named(lens):
    ends = {"from_lat": [0, 0, 1], "to_lat": 0, "from_lon": 0, "to_lon": 0.01}
    rows = pd.DataFrame({"segment": list("xyz"), **ends, "length_m": [1100, 400, 1100]})
    with pytest.warns(StochrouteWarning, match=r"y \(is 400 m long.*z \(has an end over 100 m"):
        assert len(place_segments(read_segments(rows), lens, only="xyz").table) == 1


def test_a_route_along_a_segment_takes_its_measured_time(lens):
    ends = {"from_lat": 0, "to_lat": 0, "from_lon": 0, "to_lon": 0.03, "length_m": 3380}
    times = pd.date_range("2026-03-02", periods=288 * 4, freq="5min")
    rows = pd.DataFrame({"segment": "x", "time": times, "travel_time_s": [390, 410] * 576})
    model = sr.calibrate(lens, rows, segments=pd.DataFrame({"segment": ["x"], **ends}))
    assert model.fit["links_with_speeds"] == 3
    trips = pd.DataFrame({"from": ["link:wa"], "to": "link:nb", "depart": "mon 08:00"})
    later = rows.assign(time=times + pd.Timedelta(days=7))
    driven = sr.validate(model, replay=later, trips=trips, planners="usual", workers=1).trips
    assert driven.time_s[0] == pytest.approx(390 + 20 * 100 / 410, abs=3)
    assert driven.predicted_s[0] == pytest.approx(400, abs=5)
    assert sr.forecast(model, rows, horizon="5min").table.station.tolist() == ["x"]
