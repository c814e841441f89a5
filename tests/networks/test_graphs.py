import copy

import networkx as nx
import numpy as np
import osmnx as ox
import pytest

from stochroute import InputError, load_network
from support.osm import TOWN, links_by_ends, osm_text, way


@pytest.fixture
def graph_of(tmp_path):
    def make(*ways, simplify=True):
        (tmp_path / "a.osm").write_text(osm_text(*ways))
        return ox.graph_from_xml(tmp_path / "a.osm", retain_all=True, simplify=simplify)

    return make


def test_fences_implied_one_ways_and_two_way_lanes_are_mended(graph_of):
    graph = graph_of(
        way(1, [1, 2], highway="motorway"),
        way(2, [4, 5], junction="circular"),
        way(3, [3, 6], oneway="-1", lanes=3),
        way(4, [7, 1], highway=None, barrier="fence"),
        way(5, [6, 7], lanes=4),
        way(6, [2, 4], access="private"),
        simplify=False,
    )
    assert graph.has_edge(2, 1)
    network = load_network(graph)
    lanes = {pair: network.lanes[link] for pair, link in links_by_ends(network).items()}
    assert lanes == {(1, 2): 2, (4, 5): 1, (6, 3): 3, (6, 7): 2, (7, 6): 2}


def test_tags_per_direction_are_used_if_the_graph_kept_them(graph_of, monkeypatch):
    keys = ["maxspeed:forward", "maxspeed:backward", "motorcar"]
    monkeypatch.setattr(ox.settings, "useful_tags_way", [*ox.settings.useful_tags_way, *keys])
    network = load_network(
        graph_of(
            way(1, [1, 2], {"maxspeed:forward": 36, "maxspeed:backward": 72}),
            way(2, [3, 6], {"oneway": "-1", "maxspeed:backward": 18}),
            way(3, [4, 5], motorcar="no"),
        )
    )
    speeds = {pair: network.free_speed_mps[link] for pair, link in links_by_ends(network).items()}
    assert speeds == pytest.approx({(1, 2): 10, (2, 1): 20, (6, 3): 5})


@pytest.mark.parametrize("saved", [False, True])
def test_simplified_edges_hold_lists(graph_of, tmp_path, saved):
    source = graph_of(
        way(1, [1, 2], maxspeed=30, lanes=4, name="A"),
        way(2, [2, 3], maxspeed=60, lanes=6, name="B", highway="tertiary"),
        way(3, [4, 5]),
        way(4, [5, 7], highway="footway"),
    )
    if saved:
        ox.save_graphml(source, source := tmp_path / "a.graphml")
    network = load_network(source)
    assert set(network.link_ids) == {"1_3_0", "3_1_0"}
    assert set(network.ways(0)) == {1, 2}
    assert (network.lanes[0], network.free_speed_mps[0] * 3.6) == pytest.approx((2, 45))
    assert (network.street_names[0], len(network.shape(0))) == ("A;B", 3)


def test_projected_graphs_come_back_in_degrees(tmp_path):
    graph = ox.graph_from_xml(TOWN)
    ox.save_graphml(projected := ox.project_graph(graph), tmp_path / "a.graphml")
    expected = load_network(graph)
    for network in map(load_network, (projected, tmp_path / "a.graphml")):
        for link_id, link in expected.link_index.items():
            np.testing.assert_allclose(
                network.shape(network.link_index[link_id]), expected.shape(link)
            )


def test_the_graph_and_the_settings_of_osmnx_are_left_alone():
    graph = ox.add_edge_speeds(ox.graph_from_xml(TOWN), fallback=20)
    before, tags = copy.deepcopy(graph), list(ox.settings.useful_tags_way)
    network = load_network(graph)
    assert nx.utils.graphs_equal(graph, before)
    assert ox.settings.useful_tags_way == tags
    assert "speeds" not in network.report["defaulted"]
    assert network.turn_signalled.any()
    assert "no turn restrictions" in network.report["note"]


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (nx.MultiGraph([(1, 2)]), "undirected"),
        (nx.MultiDiGraph([(1, 2)]), "`x` and `y`"),
        (nx.MultiDiGraph(), "no road"),
    ],
)
def test_unusable_graphs(graph, cause):
    with pytest.raises(InputError, match=cause):
        load_network(graph)


def test_an_edge_merged_with_a_service_road_is_for_access_at_the_streets_speed(graph_of):
    network = load_network(graph_of(way(1, [1, 2]), way(2, [2, 3], highway="service")))
    assert network.access_only.tolist() == [True, True]
    assert network.free_speed_mps == pytest.approx(30 / 3.6)


def test_a_direction_that_the_user_removed_stays_removed(graph_of):
    graph = graph_of(way(1, [1, 2, 3]), way(2, [2, 4]))
    graph.remove_edge(2, 4)
    assert (2, 4) not in links_by_ends(load_network(graph))
