"""Tables of events: what each column means, and what a wrong row is told."""

import math

import geopandas
import pandas as pd
import pytest
import shapely

import stochroute as sr
from stochroute.clock import DAY_S
from stochroute.loading.events import ALL_LANES
from stochroute.routing.events.calendar import read_calendar
from stochroute.traffic.state import TrafficState
from support.osm import lon_lat, osm_text, way

pytestmark = pytest.mark.filterwarnings("ignore:This model holds no trips")
NODES = {1: (0, 0), 2: (10, 0), 3: (20, 0), 4: (10, 8)}
CRASH = {"kind": "incident", "where": "High Street", "start": "08:10"}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("tee") / "tee.osm"
    high, low = (
        way(11, [1, 2], {"lanes": 4}, name="High Street"),
        way(12, [2, 3], name="Low Street"),
    )
    path.write_text(osm_text(high, low, way(13, [2, 4], name="Side Lane"), nodes=NODES))
    return sr.load_model(path)


def events_at(model, table, time_s=8 * 3600, **day):
    return read_calendar(model, table).around(TrafficState(time_s=time_s, **day))


def streets(model, event):
    return [model.network.street_names[link] for link in event.links]


def test_empty_cells_mean_unknown_for_an_incident_and_everything_for_works(model, tmp_path):
    (tmp_path / "e.csv").write_text(
        "kind,where,start,end,lanes_closed,speed_kph,factor\n"
        "incident,High Street,08:10,,,,\n"
        "works,way:12,,,,,\n"
        "works,Side Lane,,09:00,,18,\n"
        "demand,,07:00,,,,1.2\n"
    )
    crash, closure, limit, surge = events_at(model, tmp_path / "e.csv")
    assert (crash.start_s, crash.end_s, crash.lanes_closed) == (29_400, None, None)
    assert (closure.start_s, closure.end_s, closure.lanes_closed) == (
        -math.inf,
        math.inf,
        ALL_LANES,
    )
    assert (limit.end_s, limit.lanes_closed, limit.speed_mps) == (32_400, 0, 5)
    assert (len(surge.links), surge.factor) == (0, 1.2)


def test_each_way_of_giving_the_place(model):
    lon, lat = lon_lat(2.5, 0.1)
    point, line = shapely.Point(lon, lat), shapely.LineString([lon_lat(1, 0), lon_lat(9, 0)])
    timing = {"kind": ["incident"], "start": "08:10"}
    tables = [
        pd.DataFrame(timing | {"where": f"{lat},{lon}"}),
        pd.DataFrame(timing | {"Latitude": lat, "Longitude": lon}),
        *(
            geopandas.GeoDataFrame(timing, geometry=[g], crs=4326).to_crs(3857)
            for g in (point, line)
        ),
    ]
    for table in tables:
        assert streets(model, *events_at(model, table)) == ["High Street"] * 2


def test_a_postmile_finds_its_place_on_a_corridor():
    stations = pd.DataFrame({"station": [*"abc"], "postmile_mi": [9.0, 8.0, 7.0], "lanes": 3})
    times = pd.date_range("2026-03-02", periods=600, freq="5min")
    readings = pd.DataFrame({"timestamp": times}).merge(stations.station, how="cross")
    readings["speed_mph"] = 60 + readings.index % 7
    model = sr.calibrate(
        readings=readings.assign(flow_vph=2000 + 200 + readings.index % 11), stations=stations
    )
    (event,) = events_at(model, [{"kind": "incident", "postmile_mi": 7.75, "start": "08:00"}])
    assert (event.links.tolist(), event.site) == ([1], pytest.approx(0.75))
    with pytest.raises(sr.InputError, match=r"row 1: .* off the corridor.* from 7 to 9 mi"):
        events_at(model, [{"kind": "incident", "postmile_mi": 12}])


def test_days_and_dates_place_an_event_on_the_clock_of_the_question(model):
    night = [CRASH | {"kind": "works", "start": "mon 22:00", "end": "tue 05:00"}]
    assert [(e.start_s, e.end_s) for e in events_at(model, night, weekday=1)] == [(-7200, 18_000)]
    assert not events_at(model, night, weekday=4)
    monday = (pd.Timestamp("2026-03-02") - pd.Timestamp(0)).days
    dated = [CRASH | {"start": "2026-03-02 08:10", "duration_min": 20}]
    (event,) = events_at(model, dated, date=monday + 7)
    assert (event.start_s, event.end_s) == (29_400 - 7 * DAY_S, 30_600 - 7 * DAY_S)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"where": ""}, "names no road"),
        ({"where": "Hihg Street"}, "Did you mean 'High Street'"),
        ({"where": "10,10"}, "No road of"),
        ({"end": "08:00"}, "ends at 08:00, which is before it starts"),
        ({"start": "soon"}, "is no time"),
        ({"lanes_closed": 3}, "more lanes than there are: 2"),
        ({"lanes_closed": 1.5}, "no number of lanes"),
        ({"lanes_closed": -1}, "is not from 0"),
        ({"kind": "parade"}, "no kind of event"),
        ({"kind": "demand"}, "needs a `factor`"),
        ({"kind": "demand", "vehicles": 50}, "Give the `start` and `end`"),
        ({"factor": 2}, "for the kind demand alone"),
        ({"speed_kph": 0}, "is not from 1"),
    ],
)
def test_a_wrong_row_is_named(model, tmp_path, change, message):
    pd.DataFrame([CRASH, CRASH | change]).to_csv(tmp_path / "e.csv", index=False)
    with pytest.raises(sr.InputError, match=message) as caught:
        sr.plan(model, 1, 3, events=tmp_path / "e.csv")
    assert "e.csv" in str(caught.value)
    assert "row 3" in str(caught.value)


@pytest.mark.parametrize(
    ("row", "message"),
    [({"where": "High Street"}, "column 'kind'"), (CRASH | {"lanes_closd": 1}, "is not read")],
)
def test_a_wrong_column_is_named(model, row, message):
    with pytest.raises(sr.InputError, match=message):
        events_at(model, [row])


def test_a_table_with_no_rows_changes_nothing(model, tmp_path):
    (tmp_path / "e.csv").write_text("kind,where,start\n")
    plain, told = (sr.plan(model, 1, 3, events=e, seed=1) for e in (None, tmp_path / "e.csv"))
    assert plain.to_dict() == told.to_dict()
