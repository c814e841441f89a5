import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from stochroute import InputError, StochrouteWarning, load_network, plan
from stochroute.networks.geometry import displacement_m, route_shape
from stochroute.networks.points import locate
from stochroute.networks.snapping import nearby_links
from support.osm import TOWN, at, ends, links_by_ends, lon_lat, way
from support.roads import build_network


def offsets(network, point, role="origin"):
    return {ends(network, link): round(offset_m) for link, offset_m in locate(network, point, role)}


def test_the_nearest_link_wins_over_the_nearest_node_in_both_directions(load_osm):
    nodes = {1: (0, 0), 2: (10, 0), 3: (3, 0.3), 4: (3, 2)}
    network = load_osm(way(1, [1, 2]), way(2, [3, 4]), nodes=nodes)
    assert offsets(network, at(3, 0.1)) == {(1, 2): 300, (2, 1): 700}


def test_a_parallel_carriageway_is_another_street(load_osm):
    network = load_osm(way(1, [2, 3], oneway="yes"), way(2, [3, 4, 2], oneway="yes", maxspeed=70))
    assert offsets(network, at(1.5, 0)) == {(2, 3): 50}


def test_nodes_links_and_points_on_a_junction(load_osm):
    network = load_osm(way(1, [1, 2, 3]), way(2, [2, 4], oneway="yes"))
    for junction in (2, np.int64(2), "node:2", " Node: 2", at(1, 0), str(at(1, 0))):
        assert offsets(network, junction) == {(2, 1): 0, (2, 3): 0, (2, 4): 0}
        assert offsets(network, junction, "destination") == {(1, 2): 100, (3, 2): 100}
    assert offsets(network, "link:2_2_4") == {(2, 4): 0}
    assert offsets(network, "link:2_2_4", "destination") == {(2, 4): 100}


def test_negative_coordinates():
    nodes = {"a": (-54.6, -20.5), "b": (-54.6, -20.49)}
    network = build_network([("ab", "a", "b", 1000, 10)], nodes=nodes, geographic=True)
    assert locate(network, "-20.4975, -54.6001", "origin")[0].offset_m == pytest.approx(250)


@pytest.fixture
def edge_of_town(load_osm):
    """A long road with side streets, a one-way stub out of it, and a near and a far island."""
    nodes = {n: (n, 0) for n in range(1, 12)} | {100 + n: (n, -1) for n in range(1, 12)}
    nodes |= {20: (3, 0.3), 30: (6, 0.3), 31: (7, 0.3), 40: (6, 3), 41: (7, 3)}
    streets = [way(100 + n, [n, 100 + n]) for n in range(1, 12)]
    others = way(2, [2, 20], oneway="yes"), way(3, [30, 31]), way(4, [40, 41])
    return load_osm(way(1, range(1, 12)), *streets, *others, nodes=nodes)


def test_a_cut_off_link_brings_the_connected_street_beside_it(edge_of_town):
    assert set(offsets(edge_of_town, at(2.8, 0.25))) == {(2, 20), (2, 3), (3, 2)}
    assert set(offsets(edge_of_town, at(2.8, 0.25), "destination")) == {(2, 20)}
    assert {(6, 7), (30, 31)} < set(offsets(edge_of_town, at(6.5, 0.3), "destination"))


def test_a_real_island_stays_an_island(edge_of_town):
    assert set(offsets(edge_of_town, at(6.5, 3), "destination")) == {(40, 41), (41, 40)}


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ("10.02,50.0", r"swapped: try 50.0,10.02"),
        ("50.1,10.02", r"9\.6 km from the nearest road.*covers latitudes"),
        ("120,30", "swapped"),
        ("nan,8", "degrees"),
        ("Nowhere Street", "LAT,LON"),
        ("50,0,10,0", "LAT,LON"),
        ((50.0, 10.0), r"Point\(lat="),
        (True, r"Point\(lat="),
        ("node:999", "not a junction"),
        ("link:x", "not a link"),
    ],
)
def test_bad_points(town, point, cause):
    with pytest.raises(InputError, match=cause):
        locate(town, point, "origin")


def test_the_distance_limit(town):
    assert locate(town, "50.02,10.02", "origin", max_distance_m=700)
    for limit in (600, 0, float("nan")):
        with pytest.raises(InputError):
            locate(town, "50.02,10.02", "origin", max_distance_m=limit)


@given(st.floats(9.995, 10.045), st.floats(49.99, 50.015))
def test_nearby_links_agree_with_shapely(lon, lat):
    network, here = load_network(TOWN), np.array([lon, lat])
    lines = {
        link: shapely.LineString(displacement_m(here[None], network.shape(link), geographic=True))
        for link in network.link_index.values()
    }
    origin, near = shapely.Point(0, 0), nearby_links(network, here, 400)
    assert set(near.links) == {link for link, line in lines.items() if line.distance(origin) <= 400}
    for link, distance_m, offset_m in zip(*near, strict=True):
        assert distance_m == pytest.approx(lines[link].distance(origin), abs=1e-6)
        assert offset_m == pytest.approx(lines[link].project(origin), abs=0.5)


def test_route_shapes_are_cut_at_the_offsets(load_osm):
    nodes = {"a": (0, 0), "b": (100, 0), "c": (100, 100)}
    network = build_network([("ab", "a", "b", 100, 1), ("bc", "b", "c", 50, 1)], nodes=nodes)
    assert route_shape(network, [0, 1], 25, 25).tolist() == [[25, 0], [100, 0], [100, 50]]
    assert route_shape(network, [0], 25, 50).tolist() == [[25, 0], [50, 0]]
    assert route_shape(network, [0], 25, 25).tolist() == [[25, 0], [25, 0]]
    bent = load_osm(way(1, [1, 2, 4]))
    shape = route_shape(bent, [links_by_ends(bent)[1, 4]], 50, 150)
    np.testing.assert_allclose(shape, [lon_lat(0.5, 0), lon_lat(1, 0), lon_lat(1, 0.5)], atol=2e-6)


@pytest.mark.parametrize(
    ("tags", "street_wins_from_m"),
    [
        ({}, 17),
        ({"highway": "motorway"}, 5),
        ({"highway": "trunk", "motorroad": "yes"}, 5),
        ({"bridge": "viaduct"}, 5),
        ({"tunnel": "yes"}, 0),
    ],
)
def test_a_street_wins_over_a_road_on_which_no_trip_begins(load_osm, tags, street_wins_from_m):
    nodes = {1: (0, 0), 2: (9, 0), 3: (0, 0.33), 4: (9, 0.33)}
    roads = (
        way(1, [1, 2], name="Street"),
        way(2, [3, 4], tags, oneway="yes", maxspeed=80),
        way(3, [4, 2]),
        way(4, [1, 3]),
    )
    network = load_osm(*roads, nodes=nodes)
    on_street = [(3, 4) not in offsets(network, at(4, 0.33 - m / 100)) for m in range(30)]
    assert on_street.index(True) == street_wins_from_m


def test_a_plan_says_how_far_its_ends_moved(load_osm):
    network = load_osm(way(1, [1, 2, 3]))
    moved = plan(network, at(0.5, 0.22), "node:3").to_dict()["snapped_m"]
    assert moved == {"origin": pytest.approx(22, abs=0.1), "destination": 0}
    with pytest.warns(StochrouteWarning, match="destination is 300 m from the nearest road"):
        plan(network, 1, at(1, 3))


def test_a_car_park_behind_a_locked_gate_gives_way_to_the_street(load_osm):
    nodes = {n: (n, 0) for n in range(1, 10)} | {n + 10: (n, -1) for n in range(1, 10)}
    streets = [way(n + 10, [n, n + 10]) for n in range(1, 10)]
    network = load_osm(
        *(way(1, range(1, 10)), *streets, way(2, [5, 30, 31], highway="service")),
        nodes=nodes | {30: (5, 0.1), 31: (5, 4)},
        node_tags={30: {"barrier": "gate", "locked": "yes"}},
    )
    assert (30, 31) not in offsets(network, at(5, 3), "destination")


def test_geometries_in_any_crs_and_nodes_along_a_road(load_osm):
    network, point = load_osm(way(1, [1, 2, 3])), shapely.Point(lon_lat(1, 0))
    frame = geopandas.GeoDataFrame({"name": ["x"]}, geometry=[point], crs=4326)
    projected = frame.to_crs(25832)
    for form in (
        point,
        point.wkt,
        frame.iloc[0],
        projected,
        projected.geometry,
        2,
        "2",
        np.array([2]),
    ):
        assert offsets(network, form) == {(1, 3): 100, (3, 1): 100}
    for bad, cause in (
        (projected.geometry[0], "has its CRS"),
        (frame.iloc[[0, 0]], "holds 2 geometries"),
        (point.buffer(1), "a Polygon"),
        (shapely.Point(), "empty"),
    ):
        with pytest.raises(InputError, match=cause):
            locate(network, bad, "origin")


def test_a_plan_lists_only_the_ways_that_it_drives(load_osm):
    network = load_osm(way(1, [1, 2]), way(2, [2, 3]), way(3, [3, 6]))
    assert network.n_links == 2
    assert plan(network, at(1.2, 0), at(1.8, 0)).osm_way_ids == [2]
    assert plan(network, at(2.5, 0), at(1.5, 0)).osm_way_ids == [3, 2]
