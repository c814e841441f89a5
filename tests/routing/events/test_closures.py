"""Closed roads, avoided roads and via points, on maps whose routes can be read off."""

import json

import geopandas
import pandas as pd
import pytest
import shapely

import stochroute as sr
from support.osm import TOWN, lon_lat, osm_text, way

#      5 - - 6          Middle Street is the short way from 1 to 4, North Road the next, and
#      |     |          South Road the longest. West Gate and East Gate have no way round.
#  1 - 2 - - 3 - 4
#      |     |
#      7 - - 8
NODES = {1: (-5, 0), 2: (0, 0), 3: (10, 0), 4: (15, 0), 5: (0, 4), 6: (10, 4), 7: (0, -9)}
NODES |= {8: (10, -9)}
WEST, MIDDLE, EAST, NORTH, SOUTH = 11, 12, 13, 14, 15
PLANNERS = ["max-speed", "snapshot", "mean-speed", "best-of-k", "greedy-snapshot", "k-beam-greedy"]


def ladder(folder, middle=(), north=(), south=()):
    text = osm_text(
        way(WEST, [1, 2], name="West Gate"),
        way(MIDDLE, [2, 3], dict(middle), name="Middle Street"),
        way(EAST, [3, 4], name="East Gate"),
        way(NORTH, [2, 5, 6, 3], dict(north), name="North Road"),
        way(SOUTH, [2, 7, 8, 3], dict(south), name="South Road"),
        nodes=NODES,
    )
    (folder / "ladder.osm").write_text(text)
    return sr.load_model(folder / "ladder.osm", traffic="light")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return ladder(tmp_path_factory.mktemp("ladder"))


def ways(model, origin=1, destination=4, **options):
    return sr.plan(model, origin, destination, seed=1, **options).osm_way_ids


def over_middle():
    return shapely.box(*lon_lat(4, -1), *lon_lat(6, 1))


@pytest.mark.parametrize("planner", PLANNERS)
def test_every_planner_goes_round(model, planner):
    assert ways(model, planner=planner) == [WEST, MIDDLE, EAST]
    plan = sr.plan(model, 2, 3, planner=planner, closed="way:12", seed=1)
    assert plan.osm_way_ids == [NORTH]
    assert all(MIDDLE not in other.osm_way_ids for other in plan.alternatives)


def test_each_way_of_naming_a_road(model, tmp_path):
    frame = geopandas.GeoDataFrame(geometry=[over_middle()], crs=4326).to_crs(32632)
    frame.to_file(tmp_path / "works.gpkg")
    link = "link:" + sr.plan(model, 2, 3).links[0]
    files = [tmp_path / "works.gpkg", f"{tmp_path}/works.gpkg@07:00-09:00"]
    areas = [frame, frame.geometry, over_middle(), (frame, "7am-9am"), [(frame, "7am-9am")]]
    for closed in ["middle st", link, *files, *areas]:
        assert ways(model, closed=closed) == [WEST, NORTH, EAST]
    assert ways(model, 4, 1, closed=link) == [EAST, MIDDLE, WEST]  # a link is one direction
    assert ways(model, closed=["way:12", "North Road"]) == [WEST, SOUTH, EAST]


@pytest.mark.parametrize(
    ("span", "depart", "taken"),
    [
        ("08:00-09:30", "07:30", MIDDLE),
        ("08:00-09:30", "07:59:30", NORTH),  # it closes before the car is there
        ("08:00-09:30", "09:00", NORTH),
        ("08:00-09:30", "09:29:50", MIDDLE),  # and here it opens
        ("22:00-05:00", "01:00", NORTH),
        ("22:00-05:00", "12:00", MIDDLE),
    ],
)
def test_a_span_counts_when_the_car_would_be_there(model, span, depart, taken):
    assert ways(model, depart=depart, closed=f"way:12@{span}") == [WEST, taken, EAST]


@pytest.mark.parametrize(("due", "taken"), [("09:31", NORTH), ("10:30", MIDDLE)])
def test_arriving_by_a_time_looks_back_to_the_departure(model, due, taken):
    assert ways(model, arrive_by=due, closed="way:12@08:00-09:30") == [WEST, taken, EAST]


def test_no_route_names_the_closure(model):
    with pytest.raises(sr.NoRouteError, match=r"without the closed way:12 and .* South Road"):
        ways(model, closed=["way:12", "way:14", "South Road"])
    with pytest.raises(sr.NoRouteError, match="closed East Gate: the destination lies there"):
        ways(model, closed="East Gate")


def test_a_service_road_serves_when_nothing_else_is_left(tmp_path):
    model = ladder(tmp_path, north={"highway": "service"})
    assert ways(model, closed="way:12") == [WEST, SOUTH, EAST]
    with pytest.warns(sr.StochrouteWarning, match="No public road"):
        assert ways(model, closed=["way:12", "way:15"]) == [WEST, NORTH, EAST]


def test_a_planner_of_ones_own_cannot_pass(model):
    through = [model.network.link_index[link] for link in sr.plan(model, 1, 4).links]

    class Stubborn(sr.Planner):
        def choose(self, _situation):
            return through

    with pytest.raises(sr.InputError, match="without the closed way:12"):
        ways(model, planner=Stubborn(), closed="way:12")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"closed": "Midle Street"}, "Did you mean 'Middle Street'"),
        ({"closed": "way:122"}, "Did you mean way:12"),
        ({"closed": "link:none"}, "no such link"),
        ({"closed": "way:12@08:00"}, "two different times"),
        ({"closed": "way:12@mon 08:00-08:00"}, "two different times"),
        ({"closed": "way:12@8-9"}, "time of a closure"),
        ({"closed": "missing.gpkg"}, "does not exist"),
        ({"closed": str(TOWN)}, "no GIS file"),
        ({"closed": shapely.box(0, 0, 1, 1)}, "covers no road"),
        ({"closed": 12}, "holds no polygon, line or point"),
        ({"avoid": "hills"}, "motorway, toll, ferry"),
        ({"via": "Nowhere Lane"}, "Cannot find the via point"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(sr.InputError, match=message):
        ways(model, **options)


def test_batch_rows_each_meet_the_closure_of_their_time(model):
    trips = pd.DataFrame({"from": "node:1", "to": "node:4", "depart": ["07:00", "08:30", "11:00"]})
    closed = ["way:12@08:00-09:30", "East Gate@10:30-12:00"]
    table = sr.plan_batch(model, trips, closed=closed, seed=1).trips
    assert table.length_m[:2].tolist() == pytest.approx([2000, 2800], rel=0.01)
    assert "East Gate (10:30-12:00)" in table.error[2]


def test_a_matrix_goes_round_on_any_number_of_workers(model):
    places = pd.DataFrame({"id": [1, 3, 4], "point": ["node:1", "node:3", "node:4"]})
    one, two = (
        sr.matrix(model, places, closed=["way:12", "way:13"], seed=1, workers=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.table, two.table)
    assert one.wide("length_m").loc[1, 3] == pytest.approx(2300, rel=0.01)
    cut_off = one.table[(one.table.from_id == 4) != (one.table.to_id == 4)]
    assert cut_off.mean_s.isna().all()
    assert cut_off.error.str.contains("closed way:13").all()
    assert one.to_dict()["origins_off_the_map"] == 0


def test_an_isochrone_loses_what_is_cut_off(model):
    east = shapely.Point(lon_lat(14, 0))
    for closed, inside in ((None, True), ("East Gate", False)):
        areas = sr.isochrones(model, 1, "30min", closed=closed, seed=1).to_gdf()
        assert areas.contains(east).tolist() == [inside] * 2


def test_a_picture_shows_what_is_closed_during_the_trip(model):
    for depart, shown in (("08:30", True), ("12:00", False)):
        figure = sr.plan(model, 1, 4, depart=depart, closed="way:12@08:00-09:30").plot()
        labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        assert ("Closed" in labels) == shown


def test_avoiding_kinds_of_road(tmp_path):
    ferry = {"highway": None, "route": "ferry", "motorcar": "yes", "duration": "00:01"}
    model = ladder(tmp_path, {"highway": "motorway", "oneway": "no"}, {"toll": "yes"})
    assert ways(model, avoid="toll") == [WEST, MIDDLE, EAST]
    assert ways(model, avoid="motorway") == [WEST, NORTH, EAST]
    assert ways(model, avoid=["motorway", "toll"]) == [WEST, SOUTH, EAST]
    for name in ("copy.gpkg", "copy.graphml", "copy.model"):
        model.network.save(tmp_path / name)
        assert sr.load_network(tmp_path / name).toll.sum() == 2
    model = ladder(tmp_path, ferry | {"interval": "00:01"}, {"maxspeed": 10}, {"maxspeed": 10})
    assert ways(model) == [WEST, MIDDLE, EAST]
    with pytest.warns(sr.StochrouteWarning, match="marks no toll road"):
        assert ways(model, avoid="ferry, toll") == [WEST, NORTH, EAST]


def test_via_points_are_passed_in_order(model):
    assert ways(model, via=7) == [WEST, SOUTH, EAST]
    # Node 6 is soonest reached heading east, but node 5 must come after it.
    assert ways(model, via=[6, 5]) == [WEST, MIDDLE, NORTH, MIDDLE, EAST]
    assert ways(model, 2, 2, via=[5]) in ([NORTH, MIDDLE], [MIDDLE, NORTH])
    plan = sr.plan(model, 1, 4, via=7, arrive_by="09:00", confidence=0.9, seed=1)
    assert plan.length_m == pytest.approx(3800, rel=0.01)
    assert plan.on_time_chance == pytest.approx(0.9, abs=0.04)
    with pytest.raises(sr.NoRouteError, match="the via point lies there"):
        ways(model, via=7, closed="South Road")


def test_the_command(model, cli, tmp_path):
    model.save(tmp_path / "m.model")
    trip = "route", "m.model", "--from", "node:1", "--to", "node:4"
    options = "--via", "node:3", "--avoid", "ferry", "--closed", "way:12", "--closed", "North Road"
    assert json.loads(cli(*trip, *options, "--json").stdout)["osm_way_ids"] == [WEST, SOUTH, EAST]
