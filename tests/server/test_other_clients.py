"""The forms that OSRM's other clients send, its `trip` service, and steps to read out."""

import http.client
import json
from itertools import permutations

import numpy as np
import polyline
import pytest

import stochroute as sr
from support.osm import lon_lat, osm_text, way
from support.served import EAST, NORTH, SEED, WEST, address, get, osrm, send

SOUTH = (10.02, 49.997)
#  20 ===== 21 ========== 22 ===== 23    A motorway to the east, with ramps from 10 and to 12.
#         /                 \
#   9 - 10                   12 - 13
#                                       30 leads to a roundabout, whose exits lead to 35, 36, 37.
NODES = {20: (-5, 1), 21: (3, 1), 22: (9, 1), 23: (17, 1), 9: (-2, 0), 10: (0, 0), 11: (0, -3)}
NODES |= {12: (12, 0), 13: (14, 0), 30: (17, 0), 31: (17.3, -0.3), 32: (17.6, 0), 33: (17.3, 0.3)}
NODES |= {35: (17.3, -3), 36: (20, 0), 37: (17.3, 0.7)}
ROADS = (
    way(1, [20, 21, 22, 23], highway="motorway", ref="A 5", name="Autobahn"),
    way(2, [9, 10, 11], name="Feeder"),
    way(3, [10, 21], highway="motorway_link", oneway="yes", destination="Basel;Bern"),
    way(4, [22, 12], {"junction:ref": "37"}, highway="motorway_link", oneway="yes"),
    way(5, [12, 13, 30], name="Approach", ref="L 12"),
    way(6, [30, 31, 32, 33, 30], junction="roundabout"),
    *(way(n, [n - 4, n], name=f"Exit {n - 34}") for n in (35, 36, 37)),
)


@pytest.fixture(scope="module")
def interchange(tmp_path_factory):
    (file := tmp_path_factory.mktemp("map") / "map.osm").write_text(osm_text(*ROADS, nodes=NODES))
    model = sr.load_model(file)
    model.save(file.with_suffix(".model"))
    with sr.serve(file.with_suffix(".model"), port=0, seed=SEED) as running:
        yield running


@pytest.mark.parametrize("exit_number", [1, 2, 3])
def test_steps_tell_ramps_exits_and_roundabouts(interchange, exit_number):
    ends = lon_lat(-1, 0), lon_lat(*NODES[34 + exit_number])
    (leg,) = osrm(interchange, "route", *ends, steps="true")["routes"][0]["legs"]
    steps = {step["maneuver"]["type"]: step for step in leg["steps"]}
    assert list(steps) == [
        *("depart", "on ramp", "merge", "off ramp", "new name"),
        *("roundabout", "exit roundabout", "arrive"),
    ]
    assert steps["on ramp"]["destinations"] == "Basel, Bern"
    assert (steps["merge"]["ref"], steps["merge"]["maneuver"]["modifier"]) == ("A 5", "slight left")
    assert (steps["off ramp"]["exits"], steps["off ramp"]["maneuver"]["modifier"]) == (
        "37",
        "slight right",
    )
    assert steps["roundabout"]["maneuver"]["exit"] == exit_number
    assert steps["roundabout"]["name"] == f"Exit {exit_number}"
    assert {step["driving_side"] for step in leg["steps"]} == {"right"}


def test_nearest_keeps_off_excluded_roads(interchange):
    beside = lon_lat(6, 0.9)
    assert osrm(interchange, "nearest", beside)["waypoints"][0]["name"] == "Autobahn"
    found = osrm(interchange, "nearest", lon_lat(0, 0.9), exclude="motorway")
    assert found["waypoints"][0]["name"] == "Feeder"


def test_a_polyline_may_hold_a_raw_question_mark(server):
    line = polyline.encode([WEST[::-1], EAST[::-1]])
    assert "?" in line
    connection = http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=60)
    for ending, options in (("", {}), (".json?overview=false", {"overview": "false"})):
        connection.request("GET", f"/route/v1/driving/polyline({line}){ending}")
        assert json.load(connection.getresponse()) == osrm(server, "route", WEST, EAST, **options)
    connection.close()


@pytest.mark.parametrize("profile", ["driving-car", "auto", "routed-car", "Car", "default"])
def test_any_profile_that_means_a_car(server, profile):
    assert get(server, address("nearest", WEST).replace("driving", profile))["code"] == "Ok"


def test_a_far_point_empties_only_its_own_cells(server):
    with pytest.warns(sr.StochrouteWarning) as said:  # pytest takes them from the answer
        table = osrm(server, "table", WEST, (11, 51), EAST)
    assert [[cell is None for cell in row] for row in table["durations"]][::2] == [
        [False, True, False]
    ] * 2
    assert table["durations"][0][2] == osrm(server, "table", WEST, EAST)["durations"][0][1]
    assert table["sources"][1]["distance"] > 100_000
    assert any("coordinate 1" in str(warning.message) for warning in said)
    asked = send(server, "GET", address("table", WEST, (11, 51)) + "?radiuses=;100")
    assert asked.json()["code"] == "NoSegment"


def test_a_bearing_sets_the_direction(server):
    start = (10.008, 50.0)

    def setting_out(bearings):
        (route,) = osrm(server, "route", start, EAST, bearings=bearings, steps="true")["routes"]
        return route["legs"][0]["steps"][0]["maneuver"]["bearing_after"], route["distance"]

    (east, direct_m), (west, round_m) = setting_out("90,20;"), setting_out("270,20;")
    assert (east, west) == (90, 270)
    assert round_m > direct_m + 100
    one_way, other = (
        osrm(server, "table", start, EAST, bearings=own, annotations="distance")["distances"][0][1]
        for own in ("90,20;", "270,20;")
    )
    assert (one_way, other) == pytest.approx((direct_m, round_m), rel=0.2)
    refused = send(server, "GET", address("nearest", start) + "?bearings=0,5&radiuses=20").json()
    assert (refused["code"], "with that bearing" in refused["message"]) == ("NoSegment", True)


def test_a_route_through_many_points(server):
    points = [(round(lon, 6), 50.0) for lon in np.linspace(10.001, 10.039, 120)]
    (route,) = osrm(server, "route", *points)["routes"]
    assert len(route["legs"]) == 119
    assert route["distance"] == pytest.approx(0.038 * 71_500, rel=0.01)


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [
        ({}, 0, None),
        ({"roundtrip": "false", "source": "first"}, 0, None),
        ({"roundtrip": "false", "destination": "last"}, None, 3),
        ({"roundtrip": "false", "source": "first", "destination": "last"}, 0, 3),
        ({"source": "first", "destination": "last"}, 0, 3),
    ],
)
def test_a_trip_takes_the_quickest_order_that_is_allowed(server, options, first, last):
    places, returns = (NORTH, EAST, WEST, SOUTH), "roundtrip" not in options
    answer = osrm(server, "trip", *places, **options)
    order = np.argsort([waypoint["waypoint_index"] for waypoint in answer["waypoints"]]).tolist()
    table_s = np.array(osrm(server, "table", *places)["durations"])

    def seconds(own):
        stops = [*own, *own[:1] * returns]
        return table_s[stops[:-1], stops[1:]].sum()

    allowed = [o for o in permutations(range(4)) if first in (None, o[0]) and last in (None, o[-1])]
    assert tuple(order) in allowed
    assert seconds(order) <= 1.03 * min(map(seconds, allowed))
    assert len(answer["trips"][0]["legs"]) == 3 + returns
    assert answer["trips"][0]["duration"] == pytest.approx(seconds(order), rel=0.1)
    located = [waypoint["location"] for waypoint in answer["waypoints"]]
    assert located == pytest.approx(np.array(places), abs=1e-4)
