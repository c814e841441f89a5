import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute.networks.points import locate
from stochroute.networks.turns import without_paths
from support.osm import CROSS, can_drive, ends, lon_lat, restriction, way
from support.roads import build_network

# Each way is named for the two nodes that it joins.
STREETS = [way(n, divmod(n, 10)) for n in (12, 23, 24, 25, 36, 37)]


def exits(network, *approach):
    return {node for node in range(1, 8) if can_drive(network, *approach, node)}


@pytest.mark.parametrize(
    ("rule", "tags", "expected", "outcome"),
    [
        ("no_left_turn", {}, {3, 5}, "applied"),
        ("only_left_turn", {}, {4}, "applied"),
        ("no_left_turn", {"except": "bicycle;psv"}, {3, 5}, "applied"),
        (None, {"restriction:motorcar": "no_left_turn"}, {3, 5}, "applied"),
        ("no_left_turn", {"except": "psv; motorcar"}, {3, 4, 5}, "not_for_cars"),
        (None, {"restriction:hgv": "no_left_turn"}, {3, 4, 5}, "not_for_cars"),
        ("no_left_turn", {"type": "restriction:hgv"}, {3, 4, 5}, "not_for_cars"),
        (None, {"restriction:conditional": "no_left_turn @ wet"}, {3, 4, 5}, "conditional"),
        ("perhaps", {}, {3, 4, 5}, "malformed"),
    ],
)
def test_through_a_node(load_osm, rule, tags, expected, outcome):
    network = load_osm(*STREETS, restriction(1, rule, 12, 2, 24, tags))
    assert exits(network, 1, 2) == expected
    assert exits(network, 5, 2) == {1, 3, 4}
    assert network.report["restrictions"] == {outcome: 1}
    assert network.banned_turns == 3 - len(expected)


@pytest.mark.parametrize("rule", ["no_left_turn", "only_left_turn"])
@pytest.mark.parametrize(
    "members", [(99, 2, 24), (12, 99, 24), (12, 2, 99), (12, [99], 36), (12, 2, 36)]
)
def test_missing_or_distant_members_ban_nothing(load_osm, rule, members):
    network = load_osm(*STREETS, restriction(1, rule, *members))
    assert exits(network, 1, 2) == {3, 4, 5}
    assert set(network.report["restrictions"]) < {"members_missing", "no_such_turn"}


def test_only_onto_a_road_that_is_not_loaded_bans_the_rest(load_osm):
    streets = way(12, [1, 2]), way(23, [2, 3]), way(24, [2, 4], highway="track")
    network = load_osm(*streets, restriction(1, "only_left_turn", 12, 2, 24))
    assert exits(network, 1, 2) == set()


def test_a_via_node_survives_merging(load_osm):
    network = load_osm(*STREETS[:2], restriction(1, "no_straight_on", 12, 2, 23))
    assert can_drive(network, 3, 2, 1)
    assert not can_drive(network, 1, 2, 3)


def test_no_u_turn_on_an_unsplit_way_leaves_straight_on(load_osm):
    network = load_osm(way(1, [1, 2, 3]), way(2, [2, 4]), restriction(1, "no_u_turn", 1, 2, 1))
    assert exits(network, 1, 2) == {3, 4}


def test_only_u_turn(load_osm):
    assert exits(load_osm(*STREETS, restriction(1, "only_u_turn", 12, 2, 12)), 1, 2) == {1}


def test_through_a_way_binds_only_those_who_came_that_way(load_osm):
    network = load_osm(*STREETS, restriction(1, "no_u_turn", 25, [23], 37))
    assert exits(network, 5, 2, 3) == {6}
    assert exits(network, 1, 2, 3) == {6, 7}
    assert exits(network, 7, 3, 2) == {1, 4, 5}
    assert (network.n_links, network.to_dict()["links"], network.banned_turns) == (13, 12, 1)
    assert ends(network, 12) == (2, 3)
    assert 12 in dict(locate(network, "link:23_2_3", "destination"))
    assert 12 not in dict(locate(network, "node:2", "origin"))


def test_only_through_a_way_forbids_every_deviation(load_osm):
    network = load_osm(*STREETS, restriction(1, "only_straight_on", 12, [23], 36))
    assert (exits(network, 1, 2), exits(network, 1, 2, 3)) == ({3}, {6})
    assert exits(network, 4, 2, 3) == {6, 7}


def test_through_several_ways_in_any_order_and_direction(load_osm):
    streets = [way(n, divmod(n, 10)) for n in (12, 24, 43, 25, 36, 37)]
    network = load_osm(*streets, restriction(1, "no_right_turn", 37, [24, 43], 12))
    assert exits(network, 7, 3, 4, 2) == {5}
    assert exits(network, 6, 3, 4, 2) == {1, 5}


def walks(network, links):
    found = [(link,) for link in network.link_index.values()]
    for _ in range(links - 1):
        found = [(*walk, int(link)) for walk in found for link in network.successors(walk[-1])]
    return [tuple(network.original[list(walk)].tolist()) for walk in found]


@given(st.data())
def test_exactly_the_walks_without_a_forbidden_path_remain(data):
    pairs = [(a, b) for a, b in product("abcd", repeat=2) if a != b]
    network = build_network([(a + b, a, b, 10, 1) for a, b in pairs])
    paths = [walk for size in (2, 3, 4, 5) for walk in walks(network, size)]
    forbidden = data.draw(st.sets(st.sampled_from(paths), max_size=25))
    legal = [
        walk
        for walk in walks(network, 6)
        if not any(walk[i:j] in forbidden for i, j in np.ndindex(7, 7))
    ]
    assert sorted(walks(without_paths(network, forbidden), 6)) == sorted(legal)


def test_overpass_geometry_stands_for_the_nodes(load_osm):
    def drawn(node, ref=True):
        return '<nd {} lon="{}" lat="{}"/>'.format(f'ref="{node}"' * ref, *lon_lat(*CROSS[node]))

    def geom(text, ref=True):
        return re.sub(r'<nd ref="(\d+)"/>', lambda match: drawn(int(match[1]), ref), text)

    streets = way(12, [1, 2]), way(23, [2, 3]), way(24, [2, 4])
    rule = restriction(1, "no_left_turn", 12, 2, 24).replace(
        'role="from"/>', f'role="from">{drawn(1, False)}<nd/>{drawn(2, False)}</member>'
    )
    assert exits(load_osm(*map(geom, streets), rule, nodes={}), 1, 2) == {3}
    without_ids = load_osm(*(geom(street, False) for street in streets), nodes={})
    assert (len(without_ids.node_ids), without_ids.n_links) == (4, 6)
