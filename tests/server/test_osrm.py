"""OSRM's API gives the library's answers, in OSRM's form."""

from urllib.parse import quote

import numpy as np
import pandas as pd
import polyline
import pytest
import routingpy
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.server.osrm import polylines
from support.osm import lon_lat, osm_text, restriction, way
from support.served import EAST, NORTH, SEED, WEST, get, osrm, point, send

PLACES = [WEST, EAST, NORTH]
FRAME = pd.DataFrame(PLACES, columns=["lon", "lat"])


@pytest.fixture
def client(server, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return routingpy.OSRM(server.url)


@pytest.fixture(scope="module")
def cross(tmp_path_factory):
    """Main Street runs east through 1, 2, 3 and 6. Nothing joins the island 8 to 9."""
    nodes = {1: (0, 0), 2: (1, 0), 3: (2, 0), 4: (1, 1), 5: (1, -1), 6: (3, 0), 7: (2, -1)}
    ways = (
        way(1, [1, 2], name="Main Street"),
        way(2, [2, 3, 6], name="Main Street"),
        way(3, [2, 4], name="North Road"),
        way(4, [2, 5], name="South Road"),
        way(5, [3, 7], name="Side Lane"),
        way(6, [8, 9], name="Island Road"),
        restriction(1, "no_left_turn", 1, 2, 3),
    )
    file = tmp_path_factory.mktemp("cross") / "cross.osm"
    file.write_text(osm_text(*ways, nodes=nodes | {8: (0, 9), 9: (1, 9)}))
    with sr.serve(file, port=0, seed=SEED) as running:
        yield running


@pytest.mark.parametrize(("geometries", "digits"), [(None, 5), ("polyline6", 6), ("geojson", 6)])
def test_routingpy_gets_the_plan(client, model, geometries, digits):
    plan = sr.plan(model, point(WEST), point(EAST), depart="sat 17:00", seed=SEED)
    got = client.directions(
        [WEST, EAST], alternatives=True, overview="full", geometries=geometries, depart="sat 17:00"
    )
    assert len(got) == 1 + len(plan.alternatives) > 1
    for route, planned in zip(got, (plan, *plan.alternatives), strict=True):
        times = planned.travel_time
        assert route.raw["duration"] == round(times.mean(), 1)
        assert route.raw["duration_p10"] == round(times.quantile(0.1), 1)
        assert route.raw["duration_p90"] == round(times.quantile(0.9), 1)
        assert route.raw["distance"] == round(planned.length_m, 1)
        assert np.allclose(route.geometry, planned.geometry["coordinates"], 0, 10.0**-digits)
    assert got.raw["calibrated"] is False


def test_routingpy_gets_the_matrix(client, model):
    matrix = sr.matrix(model, FRAME, seed=SEED)
    got = client.matrix(PLACES)
    for name, column in {"durations": "mean_s", "distances": "length_m"}.items():
        assert getattr(got, name) == matrix.wide(column).to_numpy(float).round(1).tolist()
    assert np.allclose(got.raw["durations_p90"], matrix.wide("p90_s"))
    part = client.matrix(PLACES, sources=[2], destinations=[1, 0], annotations=["distance"])
    assert part.distances == [got.distances[2][1::-1]]
    assert part.durations is None
    assert [one["name"] for one in part.raw["destinations"]] == ["East Gate", "West Gate"]


def test_a_quantile_replaces_the_mean(server, model):
    route = osrm(server, "route", WEST, EAST, quantile=0.95)["routes"][0]
    plan = sr.plan(model, point(WEST), point(EAST), samples=80, seed=SEED)
    assert route["duration"] == route["legs"][0]["duration"] > route["duration_p90"]
    assert route["duration"] == round(plan.travel_time.quantile(0.95), 1)
    table = osrm(server, "table", *PLACES, quantile=0.9)
    assert table["durations"] == table["durations_p90"]
    table = osrm(server, "table", *PLACES, quantile=0.75)
    matrix = sr.matrix(model, FRAME, quantiles=[0.75], seed=SEED)
    assert np.allclose(table["durations"], matrix.wide("p75_s"))
    assert matrix.table.p50_s[1] < matrix.table.p75_s[1] < matrix.table.p90_s[1]


def test_legs_steps_and_annotations_add_up(server, model):
    answer = osrm(server, "route", WEST, NORTH, NORTH, EAST, steps="true", annotations="true")
    plan = sr.plan(model, point(WEST), point(EAST), via=point(NORTH), seed=SEED)
    (route,) = answer["routes"]
    assert route["duration"] == round(plan.travel_time.mean(), 1)
    assert [leg["distance"] > 1000 for leg in route["legs"]] == [True, False, True]
    assert np.allclose([w["location"] for w in answer["waypoints"]], [WEST, NORTH, NORTH, EAST], 0)
    for measure in ("distance", "duration"):
        assert sum(leg[measure] for leg in route["legs"]) == pytest.approx(route[measure], abs=0.2)
        for leg in route["legs"]:
            assert sum(s[measure] for s in leg["steps"]) == pytest.approx(leg[measure], abs=0.4)
            assert sum(leg["annotation"][measure]) == pytest.approx(leg[measure], abs=0.2)
    silent = osrm(server, "route", WEST, NORTH, EAST, waypoints="0;2")
    assert len(silent["waypoints"]) == 2
    assert [leg["distance"] for leg in silent["routes"][0]["legs"]] == [route["distance"]]


def test_a_tour_with_stops_is_a_plan_for_each_leg(server, model):
    (route,) = osrm(server, "route", WEST, EAST, WEST, continue_straight="false")["routes"]
    out = sr.plan(model, point(WEST), point(EAST), seed=SEED)
    later_s = int(out.depart_s + out.travel_time.mean())
    back = sr.plan(model, point(EAST), point(WEST), depart=later_s, seed=SEED)
    expected = [round(plan.travel_time.mean(), 1) for plan in (out, back)]
    assert [leg["duration"] for leg in route["legs"]] == expected


def test_a_route_to_its_own_start_is_empty(server):
    (route,) = osrm(server, "route", WEST, WEST, steps="true", annotations="true")["routes"]
    assert (route["distance"], route["duration"]) == (0, 0)


def test_steps_and_nodes_on_a_known_junction(cross):
    ends = lon_lat(0.5, 0), lon_lat(2, -0.5)
    answer = osrm(cross, "route", *ends, steps="true", annotations="nodes", geometries="geojson")
    (leg,) = answer["routes"][0]["legs"]
    told = [(s["maneuver"]["type"], s["maneuver"].get("modifier"), s["name"]) for s in leg["steps"]]
    assert told == [
        ("depart", None, "Main Street"),
        ("turn", "right", "Side Lane"),
        ("arrive", None, "Side Lane"),
    ]
    assert [step["distance"] for step in leg["steps"]] == pytest.approx([150, 50, 0], abs=0.5)
    turn = leg["steps"][1]["maneuver"]
    assert (turn["bearing_before"], turn["bearing_after"]) == (90, 180)
    passed = leg["steps"][0]["intersections"][1]
    assert passed["location"] == list(lon_lat(1, 0))
    assert (passed["bearings"], passed["in"], passed["out"]) == ([0, 90, 180, 270], 3, 1)
    assert passed["entry"][:3] == [False, True, True]  # the left turn is banned
    assert leg["annotation"] == {"nodes": [1, 2, 3, 7]}
    assert leg["summary"] == "Main Street, Side Lane"
    assert len(answer["routes"][0]["geometry"]["coordinates"]) == 3  # simplified


def test_an_island_has_no_route_and_empty_cells(cross):
    places = lon_lat(0.5, 0), lon_lat(0.5, 9)
    refused = send(cross, "GET", "/route/v1/car/{},{};{},{}".format(*places[0], *places[1]))
    assert (refused.status_code, refused.json()["code"]) == (400, "NoRoute")
    assert osrm(cross, "table", *places)["durations"] == [[0, None], [None, 0]]
    table = osrm(cross, "table", *places, fallback_speed=10, scale_factor=2)
    assert table["durations"][0][1] == pytest.approx(180, abs=0.5)
    assert table["fallback_speed_cells"] == [[0, 1], [1, 0]]


def test_exclude_keeps_off_a_toll_road(tmp_path):
    file = tmp_path / "toll.osm"
    file.write_text(
        osm_text(way(1, [1, 2]), way(2, [2, 3], toll="yes"), way(3, [2, 5, 7, 3]), way(4, [3, 6]))
    )
    ends = lon_lat(0.5, 0), lon_lat(2.5, 0)
    with sr.serve(file, port=0) as server:
        for exclude, metres in (("none", 200), ("toll", 400)):
            route = osrm(server, "route", *ends, exclude=exclude)["routes"][0]
            table = osrm(server, "table", *ends, exclude=exclude, annotations="distance")
            assert route["distance"] == table["distances"][0][1] == pytest.approx(metres, abs=1)


def test_nearest_lists_each_road_once(cross):
    found = osrm(cross, "nearest", lon_lat(1.8, -0.3), number=3)["waypoints"]
    assert [one["name"] for one in found] == ["Side Lane", "Main Street", "Main Street"]
    assert [one["distance"] for one in found] == pytest.approx([20, 30, 36], abs=0.2)
    assert sorted(found[0]["nodes"]) == [3, 7]
    assert found[0]["location"] == list(lon_lat(2, -0.3))


def test_nearest_answers_each_of_several_coordinates(cross):
    here, there = lon_lat(1.8, -0.3), lon_lat(0.5, 0.1)
    first, off_the_map, last = osrm(cross, "nearest", here, (0, 0), there, number=2)["waypoints"]
    assert first == osrm(cross, "nearest", here, number=2)["waypoints"]
    assert last == osrm(cross, "nearest", there, number=2)["waypoints"] != first
    assert off_the_map["code"] == "NoSegment"
    assert "coordinate 1" in off_the_map["message"]


def test_coordinates_may_be_a_polyline(server):
    plain = osrm(server, "route", WEST, EAST)
    for name, digits in (("polyline", 5), ("polyline6", 6)):
        line = quote(polyline.encode([WEST, EAST], digits, geojson=True))
        assert get(server, f"/route/v1/car/{name}({line}).json", hints=";") == plain


@given(st.lists(st.tuples(st.floats(-180, 180), st.floats(-90, 90)), min_size=1), st.integers(5, 6))
def test_polylines_are_those_of_the_polyline_package(points, digits):
    points = np.round(points, digits)
    text = polyline.encode(points.tolist(), digits, geojson=True)
    assert polylines.encode(points, digits) == text
    assert np.allclose(polylines.decode(text, digits), points, 0, 1e-9)


def test_match_agrees_with_the_library(server, model):
    lons = np.linspace(10.002, 10.038, 13).round(6)
    trace = [(lon, 50.00003) for lon in lons]
    trace[5] = (lons[5], 50.05)  # a jump
    stamps = 1_772_434_800 + 20 * np.arange(13)
    answer = osrm(server, "match", *trace, timestamps=";".join(map(str, stamps)), steps="true")
    frame = pd.DataFrame(trace, columns=["lon", "lat"]).assign(id="a", time=stamps)
    (matching,) = answer["matchings"]
    assert matching["distance"] == pytest.approx(sr.match(model, frame).table.length_m[0], abs=0.1)
    assert matching["duration_p10"] < matching["duration"] < matching["duration_p90"]
    assert matching["confidence"] == round(12 / 13, 3)
    assert len(matching["legs"]) == 11
    points = answer["tracepoints"]
    assert points.pop(5) is None
    assert [one["waypoint_index"] for one in points] == list(range(12))
    assert np.allclose(
        [p["location"] for p in points], [(x, 50) for x in np.delete(lons, 5)], 0, 2e-6
    )

    del trace[5]
    untimed = osrm(server, "match", *trace, waypoints="0;11", radiuses=";".join(["10"] * 12))
    assert [leg["distance"] for leg in untimed["matchings"][0]["legs"]] == [matching["distance"]]
    paused = ";".join(map(str, stamps[:12] + 3600 * (np.arange(12) > 5)))
    for gaps, count in (("split", 2), ("ignore", 1)):
        assert (
            len(osrm(server, "match", *trace, timestamps=paused, gaps=gaps)["matchings"]) == count
        )
