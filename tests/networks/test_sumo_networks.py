import gzip

import numpy as np
import pytest
import sumolib

from stochroute import InputError, load_network
from stochroute.networks.load import berlin_path
from stochroute.networks.points import locate
from stochroute.networks.turns import SIGNAL_DELAY_S

pytestmark = pytest.mark.sumo


def test_permissions_are_per_lane_and_per_connection(sumo_net):
    network = load_network(sumo_net)
    link = network.link_index["in"]
    assert set(network.link_ids) == {"in", "-in", "back", "north", "south"}
    assert (network.lanes[link], network.free_speed_mps[link]) == (2, 10)
    assert {network.link_ids[other] for other in network.successors(link)} == {"-in", "back"}
    assert network.banned_turns == 2
    assert network.report["dropped"] == {"edges_closed_to_cars": 1, "turns_closed_to_cars": 2}


def test_names_way_ids_and_lengths(sumo_net):
    network = load_network(sumo_net)
    link = network.link_index["in"]
    assert (network.street_names[link], network.ways(link).tolist()) == ("West & Co", [11, -12])
    assert network.length_m[network.link_index["-in"]] == 321


def test_a_turn_costs_its_signal_and_the_crossing(sumo_net):
    network = load_network(sumo_net)
    net = sumolib.net.readNet(str(sumo_net), withInternal=True)
    (connection,) = net.getEdge("in").getConnections(net.getEdge("-in"))
    inside = net.getLane(connection.getViaLaneID())
    turn = network.turn_between(network.link_index["in"], network.link_index["-in"])
    expected_s = SIGNAL_DELAY_S + inside.getLength() / inside.getSpeed()
    assert network.turn_delay_s[turn] == pytest.approx(expected_s)


def test_without_a_projection_points_are_refused(sumo_net, tmp_path):
    (tmp_path / "a.net.xml.gz").write_bytes(gzip.compress(sumo_net.read_bytes()))
    with pytest.raises(InputError, match="node:ID or link:ID"):
        locate(load_network(tmp_path / "a.net.xml.gz"), "50,8", "origin")


def test_berlin_agrees_with_sumolib():
    network, net = load_network("berlin"), sumolib.net.readNet(str(berlin_path()))
    edges = [edge for edge in net.getEdges() if edge.allows("passenger")]
    assert network.link_ids == tuple(edge.getID() for edge in edges)
    for link, edge in enumerate(edges):
        onward = {network.link_ids[other] for other in network.successors(link)}
        assert onward == {other.getID() for other in edge.getAllowedOutgoing("passenger")}
    np.testing.assert_allclose(network.shape(0)[0], net.convertXY2LonLat(*edges[0].getShape()[0]))


def test_the_opposite_edge_is_found_by_its_nodes_not_its_name(sumo_net, tmp_path):
    projected = 'projParameter="+proj=utm +zone=31 +ellps=WGS84"'
    (tmp_path / "a.xml").write_text(sumo_net.read_text().replace('projParameter="!"', projected))
    network = load_network(tmp_path / "a.xml")
    lon, lat = network.shape(network.link_index["in"]).mean(axis=0)
    positions = locate(network, f"{lat},{lon}", "origin")
    assert {network.link_ids[link] for link, _ in positions} == {"in", "back"}
