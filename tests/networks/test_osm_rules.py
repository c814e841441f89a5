import pytest

from stochroute.networks.osm.tags import parse_speed_kph
from stochroute.networks.turns import SIGNAL_DELAY_S, U_TURN_DELAY_S
from support.osm import can_drive, links_by_ends, way

BOTH, FORWARD, BACKWARD = {(1, 2), (2, 1)}, {(1, 2)}, {(2, 1)}
ELSEWHERE = way(99, [6, 7], oneway="yes")
CROSSROADS = (way(1, [1, 2, 3]), way(2, [4, 2, 5]))


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({}, BOTH),
        ({"oneway": "yes"}, FORWARD),
        ({"oneway": "-1"}, BACKWARD),
        ({"oneway": "reversible"}, set()),
        ({"oneway": "yes", "oneway:motor_vehicle": "no"}, BOTH),
        ({"highway": "motorway"}, FORWARD),
        ({"highway": "motorway", "oneway": "no"}, BOTH),
        ({"junction": "roundabout"}, FORWARD),
        ({"junction": "circular"}, FORWARD),
        ({"highway": None, "barrier": "fence"}, set()),
        ({"highway": "footway"}, set()),
        ({"highway": "service"}, BOTH),
        ({"highway": "service", "access": "private"}, set()),
        ({"highway": "service", "service": "emergency_access"}, set()),
        ({"highway": "construction"}, set()),
        ({"area": "yes"}, set()),
        ({"access": "private"}, set()),
        ({"access": "destination"}, BOTH),
        ({"motor_vehicle": "no"}, set()),
        ({"motorcar": "no", "motor_vehicle": "yes"}, set()),
        ({"access": "no", "motorcar": "yes"}, BOTH),
        ({"motor_vehicle:forward": "no"}, BACKWARD),
    ],
)
def test_directions_open_to_cars(load_osm, tags, expected):
    assert set(links_by_ends(load_osm(way(1, [1, 2], tags), ELSEWHERE))) - {(6, 7)} == expected


@pytest.mark.parametrize(
    ("tags", "forward", "backward"),
    [
        ({}, 1, 1),
        ({"lanes": 4}, 2, 2),
        ({"lanes": 1}, 1, 1),
        ({"lanes": 3, "lanes:forward": 2}, 2, 1),
        ({"lanes": 5, "lanes:both_ways": 1, "lanes:backward": 1}, 3, 1),
        ({"lanes": 4, "lanes:bus:forward": 1}, 1, 2),
        ({"lanes": "many"}, 1, 1),
        ({"lanes": "1e999"}, 1, 1),
        ({"lanes": 3, "oneway": "yes"}, 3, None),
        ({"lanes": "2;3", "oneway": "-1"}, None, 2),
        ({"highway": "motorway"}, 2, None),
    ],
)
def test_lanes_are_per_direction(load_osm, tags, forward, backward):
    network = load_osm(way(1, [1, 2], tags))
    lanes = {pair: network.lanes[link] for pair, link in links_by_ends(network).items()}
    assert (lanes.get((1, 2)), lanes.get((2, 1))) == (forward, backward)


@pytest.mark.parametrize(
    ("text", "kph"),
    [
        ("50", 50), ("30 mph", 48.28), ("30MPH", 48.28), ("70|100", 85), ("50;30", 40),
        ("80-110", 95), ("none", 130), ("walk", 7), ("10 knots", 18.52), ("RO:urban", 50),
        ("DE:zone30", 30), ("DE:zone:20", 20), ("DE:rural", 100), ("GB:nsl_single", 96.56),
        ("signals", None), ("0", None), ("-30", None), ("nan", None), ("5000", None),
    ],
)  # fmt: skip
def test_speed_limits(text, kph):
    assert parse_speed_kph(text) == pytest.approx(kph, abs=0.01)


def test_speeds_are_per_direction_and_fallbacks_are_counted(load_osm):
    network = load_osm(
        way(1, [1, 2], {"maxspeed": 50, "maxspeed:backward": 70}),
        way(2, [6, 7], highway="primary", maxspeed="signals", oneway="yes"),
        way(3, [4, 5], highway="footway"),
        way(4, [3, 7], access="no"),
    )
    kph = {pair: network.free_speed_mps[i] * 3.6 for pair, i in links_by_ends(network).items()}
    assert kph == pytest.approx({(1, 2): 50, (2, 1): 70, (6, 7): 60})
    assert network.report["defaulted"] == {"speeds": 1, "lanes": 3}
    assert network.report["not_understood"] == {"maxspeed": 1}
    assert network.report["examples"] == {"maxspeed": ["signals"]}
    assert network.report["dropped"] == {"ways_not_roads": 1, "ways_closed_to_cars": 1}


def test_like_ways_merge_in_driving_order_and_unlike_ones_do_not(load_osm):
    network = load_osm(way(20, [1, 2]), way(10, [3, 2]), way(30, [3, 6], maxspeed=70))
    links = links_by_ends(network)
    assert set(links) == {(1, 3), (3, 1), (3, 6), (6, 3)}
    assert network.ways(links[1, 3]).tolist() == [20, 10]
    assert network.ways(links[3, 1]).tolist() == [10, 20]
    assert network.link_ids[links[1, 3]] == "20_1_3"
    assert network.length_m[links[1, 3]] == pytest.approx(200.13, abs=0.01)


def test_parallel_roads_and_rings_keep_ids_of_their_own(load_osm):
    network = load_osm(way(1, [1, 2]), way(2, [2, 4, 3, 5, 2]), way(3, [3, 6]))
    assert len(set(network.link_ids)) == network.n_links == 8
    assert can_drive(network, 2, 3, 2)  # round the ring, which is no U-turn
    ring = load_osm(way(1, [2, 4, 3]), way(2, [3, 5, 2]))
    assert ring.length_m == pytest.approx([483.2, 483.2], abs=0.1)


def test_u_turns_only_at_dead_ends(load_osm):
    network = load_osm(*CROSSROADS, way(3, [3, 6], maxspeed=70))
    assert can_drive(network, 2, 1, 2)
    assert not can_drive(network, 1, 2, 1)
    assert not can_drive(network, 2, 3, 2)


@pytest.mark.parametrize(
    ("tags", "passes"),
    [
        ({"barrier": "bollard"}, False),
        ({"barrier": "bollard", "motorcar": "yes"}, True),
        ({"barrier": "gate", "access": "private"}, False),
        ({"barrier": "toll_booth"}, True),
    ],
)
def test_barriers(load_osm, tags, passes):
    network = load_osm(way(1, [1, 2, 3]), node_tags={2: tags})
    assert (can_drive(network, 1, 3) or can_drive(network, 1, 2, 3)) == passes
    assert can_drive(network, 1, 2, 1) != passes


def turn(network, *nodes):
    links = links_by_ends(network)
    return network.turn_between(links[nodes[:2]], links[nodes[1:]])


def test_delays_by_angle_and_signal(load_osm):
    plain = load_osm(*CROSSROADS)
    turns = [turn(plain, 1, 2, node) for node in (3, 5, 4)]
    assert plain.turn_angle_deg[turns] == pytest.approx([0, -90, 90], abs=0.01)
    assert plain.turn_delay_s[turns] == pytest.approx([0, 3, 5 + 2], abs=0.01)
    assert plain.turn_delay_s[turn(plain, 2, 1, 2)] == U_TURN_DELAY_S
    lit = load_osm(*CROSSROADS, node_tags={2: {"highway": "traffic_signals"}})
    assert lit.turn_delay_s[turns] == pytest.approx(plain.turn_delay_s[turns] + SIGNAL_DELAY_S)


def test_minor_roads_give_way(load_osm):
    network = load_osm(way(1, [1, 2, 3], highway="primary"), way(2, [4, 2, 5]))
    assert network.turn_yields[turn(network, 4, 2, 5)]
    assert not network.turn_yields[turn(network, 1, 2, 3)]


@pytest.mark.parametrize(("facing", "towards"), [(None, 2), ("forward", 2), ("backward", 1)])
def test_a_signal_at_the_stop_line_holds_one_direction(load_osm, facing, towards):
    network = load_osm(
        way(1, [1, 8, 2, 3]),
        way(2, [2, 4]),
        nodes={1: (0, 0), 8: (0.9, 0), 2: (1, 0), 3: (2, 0), 4: (1, 1)},
        node_tags={8: {"highway": "traffic_signals", "traffic_signals:direction": facing}},
    )
    held = set(network.turn_from[network.turn_signalled])
    assert held == {links_by_ends(network)[3 - towards, towards]}


@pytest.mark.parametrize(("ring", "left"), [([2, 4, 3, 5, 2], True), ([2, 5, 3, 4, 2], False)])
def test_roundabouts_show_the_side_of_the_road(load_osm, ring, left):
    network = load_osm(way(1, [1, 2]), way(2, ring, junction="roundabout"), way(3, [3, 6]))
    assert network.report["left_hand_traffic"] == left
