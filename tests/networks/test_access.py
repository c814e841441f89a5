"""Destination roads, service roads, barriers and ferries, from a file and from an OSMnx graph."""

import numpy as np
import osmnx as ox
import pytest

import stochroute as sr
from stochroute.networks.osm.ferries import parse_duration_s
from stochroute.networks.points import locate
from stochroute.planning.future import Outlook
from stochroute.planning.planners.catalogue import PLANNERS
from stochroute.planning.trip import Trip
from stochroute.traffic.state import TrafficState
from support.osm import at, links_by_ends, osm_text, way

#     5 ----- 6
#     |       |        Way 2 is the short cut, and way 3 the way round.
# 1 - 2 - 7 - 3 - 4
BLOCK = {1: (0, 0), 2: (1, 0), 7: (3, 0), 3: (5, 0), 4: (6, 0), 5: (1, 3), 6: (5, 3)}
KEPT_TAGS = ["barrier", "locked", "kerb", "access", "vehicle", "motor_vehicle", "motorcar"]
KEPT_TAGS += ["route", "duration", "foot"]

pytestmark = pytest.mark.filterwarnings("error::stochroute.StochrouteWarning")


def block(tags=None):
    return way(1, [1, 2]), way(2, [2, 7, 3], tags), way(3, [2, 5, 6, 3]), way(4, [3, 4])


@pytest.fixture(params=["file", "graph", "graphml"])
def load(request, tmp_path, monkeypatch):
    for setting in ("useful_tags_node", "useful_tags_way"):
        monkeypatch.setattr(ox.settings, setting, [*getattr(ox.settings, setting), *KEPT_TAGS])

    def loaded(*ways, nodes=BLOCK, **options):
        (source := tmp_path / "map.osm").write_text(osm_text(*ways, nodes=nodes, **options))
        if request.param != "file":
            source = ox.graph_from_xml(source, simplify=False)
        if request.param == "graphml":
            ox.save_graphml(source, source := tmp_path / "map.graphml")
        return sr.load_network(source)

    return loaded


def ways(network, origin=1, destination=4, **options):
    return sr.plan(network, origin, destination, seed=1, samples=4, **options).osm_way_ids


@pytest.mark.parametrize(
    ("tags", "through"),
    [
        ({}, True),
        ({"access": "destination"}, False),
        ({"vehicle": "destination"}, False),
        ({"motorcar": "customers"}, False),
        ({"motor_vehicle": "agricultural;destination"}, False),
        ({"access": "no", "motor_vehicle": "destination"}, False),
        ({"access": "destination", "motorcar": "yes"}, True),
        ({"highway": "service", "maxspeed": 50}, False),
        ({"highway": "service", "maxspeed": 50, "access": "yes"}, False),
    ],
)
def test_an_access_road_ends_a_trip_but_is_no_short_cut(load, tags, through):
    network = load(*block(tags))
    assert ways(network) == ([1, 2, 4] if through else [1, 3, 4])
    assert ways(network, 1, at(2.5, 0)) == [1, 2]
    assert ways(network, at(3.5, 0), 4) == [2, 4]


@pytest.mark.parametrize("planner", PLANNERS)
def test_no_planner_and_no_alternative_cuts_through(load_osm, planner):
    network = load_osm(*block({"access": "destination"}), nodes=BLOCK)
    plan = sr.plan(network, 1, 4, planner=planner, seed=1)
    assert (plan.osm_way_ids, plan.alternatives) == ([1, 3, 4], ())


def test_a_users_planner_may_not_cut_through(load_osm):
    network = load_osm(*block({"access": "destination"}), nodes=BLOCK)

    class Cheat(sr.Planner):
        def choose(self, situation):
            return [network.link_index[link] for link in ("1_1_2", "2_2_3", "4_3_4")]

    with pytest.raises(sr.InputError, match="cuts through"):
        ways(network, planner=Cheat())


def test_the_mouth_of_an_access_road_gives_no_right_to_it(load_osm):
    network = load_osm(*block({"access": "destination"}), nodes=BLOCK)
    assert (ways(network, 2, 4), ways(network, 1, 3)) == ([3, 4], [1, 3])
    assert (ways(network, 2, 7), ways(network, 7, 3)) == ([2], [2])


def test_between_two_places_on_one_access_road_the_public_way_may_be_quicker(load_osm):
    roads = way(1, [1, 2, 7, 3, 4]), way(3, [2, 5, 6, 3], access="destination")
    assert ways(load_osm(*roads, nodes=BLOCK), at(1, 0.5), at(5, 0.5)) == [3, 1, 3]


def test_a_street_behind_an_access_road_is_reached_with_a_warning(load_osm):
    network = load_osm(way(1, [1, 2]), way(2, [2, 3], access="destination"), way(4, [3, 6]))
    with pytest.warns(sr.StochrouteWarning, match="No public road joins"):
        assert ways(network, 1, 6) == [1, 2, 4]


def test_a_car_turns_round_where_only_a_driveway_goes_on(load_osm):
    network = load_osm(way(1, [1, 2]), way(2, [2, 3], highway="service"))
    assert ways(network, "link:1_1_2", "link:1_2_1") == [1]


def test_a_driveway_costs_passing_cars_nothing_and_is_considered_only_for_its_own_trips(load_osm):
    model = sr.load_model(load_osm(way(1, [1, 2, 3]), way(2, [2, 4], highway="service")))
    network, links = model.network, links_by_ends(model.network)
    assert model.turns.delay_s[network.turn_between(links[1, 2], links[2, 3])] == 0

    def considered(destination):
        outlook = Outlook(model, TrafficState(time_s=0.0), 1, drawn=True)
        ends = locate(network, 1, "origin"), locate(network, destination, "destination")
        return network.access_only[Trip(outlook, *ends, 0.0).potential.links].any()

    assert (considered(3), considered(4)) == (False, True)


@pytest.mark.parametrize(
    ("tags", "passes"),
    [
        *(({"barrier": kind}, False) for kind in ("wall", "fence", "chain", "stile", "yes", "log")),
        *(({"barrier": kind}, True) for kind in ("gate", "lift_gate,lights", "cattle_grid", "no")),
        ({"barrier": "gate", "locked": "yes"}, False),
        ({"barrier": "gate", "locked": "no"}, True),
        ({"barrier": "gate;kissing_gate"}, False),
        ({"barrier": "lift_gate", "motor_vehicle": "destination"}, False),
        ({"barrier": "lift_gate", "access": "no", "motorcar": "yes"}, True),
        ({"barrier": "kerb"}, False),
        ({"barrier": "kerb", "kerb": "lowered"}, True),
    ],
)
def test_barriers(load, tags, passes):
    network = load(*block(), node_tags={7: tags})
    assert ways(network) == ([1, 2, 4] if passes else [1, 3, 4])
    assert ways(network, 1, at(2.5, 0)) == [1, 2]


def test_a_barrier_at_a_junction_stops_every_road(load):
    network = load(
        *block(), way(5, [7, 8]), nodes=BLOCK | {8: (3, -1)}, node_tags={7: {"barrier": "block"}}
    )
    assert ways(network) == [1, 3, 4]


STRAIT = {1: (0, 0), 2: (2, 0), 3: (3, 0), 4: (23, 0), 5: (24, 0), 6: (26, 0), 7: (13, 150)}


def strait(**tags):
    """A ferry of 2 km with a service road to each ramp, and a way round of 30 km."""
    ramps = (way(n, [n, n + 1], highway="service") for n in (2, 4))
    ferry = way(3, [3, 4], tags, highway=None, route="ferry")
    return way(1, [1, 2]), *ramps, ferry, way(5, [5, 6]), way(6, [2, 7, 5])


def test_a_ferry_takes_its_duration_and_an_uncertain_wait(load):
    network = load(*strait(motor_vehicle="yes", duration="00:20"), nodes=STRAIT)
    ferry = np.flatnonzero(network.ferry)
    assert network.length_m[ferry] / network.free_speed_mps[ferry] == pytest.approx([1200, 1200])
    boarding = network.ferry[network.turn_to] & ~network.ferry[network.turn_from]
    assert network.turn_delay_s[boarding] == pytest.approx([900, 900])
    for origin in (1, 3):
        plan = sr.plan(network, origin, 6, samples=400, seed=1)
        assert plan.osm_way_ids[-3:] == [3, 4, 5]
        low, high = plan.travel_time.quantile(0.1), plan.travel_time.quantile(0.9)
        assert 1200 < low < 1800 < 2700 < high


@pytest.mark.parametrize(
    "tags", [{}, {"motorcar": "no"}, {"foot": "yes"}, {"access": "private"}, {"vehicle": "no"}]
)
def test_a_ferry_that_takes_no_cars_is_left_out(load, tags):
    assert not load(*strait(**tags), nodes=STRAIT).ferry.any()


def test_a_street_inside_a_terminal_does_not_end_its_lanes(load_osm):
    nodes = {n: (n, 0) for n in range(1, 8)} | {8: (30, 0)}
    lanes = way(2, [2, 3], highway="service"), way(3, [3, 4]), way(4, [4, 5], highway="service")
    ferry = way(5, [5, 7], highway=None, route="ferry", motorcar="yes")
    network = load_osm(way(1, [9, 2]), *lanes, ferry, way(6, [7, 8]), nodes=nodes | {9: (-5, 0)})
    assert ways(network, 9, 8) == [1, 2, 3, 4, 5, 6]


def test_the_wait_is_half_the_interval_and_a_ferry_to_nowhere_is_dropped(load_osm):
    stranded = way(9, [4, 8], highway=None, route="ferry", motorcar="yes")
    network = load_osm(*strait(ferry="primary", interval="10"), nodes=STRAIT)
    assert network.turn_delay_s.max() == pytest.approx(300, abs=20)
    network = load_osm(way(1, [1, 4]), stranded, nodes=STRAIT | {8: (50, 50)})
    assert network.report["dropped"] == {"ferries_joining_no_roads": 1}


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        *(("00:15", 900), ("2:45", 9900), ("01:02:03", 3723), ("25", 1500), ("20 min", 1200)),
        *(("PT1H30M", 5400), ("PT45S", 45), ("P1DT2H", 93_600), ("1h 5min", 3900)),
        *(("", None), ("0", None), ("soon", None), ("-5", None)),
    ],
)
def test_durations(text, seconds):
    assert parse_duration_s(text) == seconds


def test_access_and_ferries_survive_saving(load_osm, tmp_path):
    network = load_osm(
        *strait(hgv="yes", duration="20"),
        way(7, [1, 8], highway="service"),
        nodes=STRAIT | {8: (0, 1)},
    )
    for ending in ("model", "graphml", "gpkg", "geojson"):
        network.save(path := tmp_path / f"a.{ending}")
        again = sr.load_network(path)
        order = [again.link_index[link] for link in network.link_ids]
        for name in ("access_only", "ferry", "free_speed_mps", "length_m"):
            assert getattr(again, name)[order] == pytest.approx(getattr(network, name))


@pytest.mark.sumo
def test_a_scenario_holds_the_public_roads_alone(load_osm, tmp_path):
    config = sr.make_scenario(
        load_osm(*block({"highway": "service"}), nodes=BLOCK),
        tmp_path / "s",
        duration="2min",
        seed=1,
    )
    assert set(sr.load_network(next(config.parent.glob("*.net.xml"))).way_ids) == {1, 3, 4}
