"""Rules that hold at certain times, from the map's tags to the routes that obey them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.networks.osm.conditional import clauses_of
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.timed_rules import Schedule
from support.osm import restriction, way

# 1 ---- 2 - 7 - 3 - 4     The first street is 3 km long, and takes some minutes.
#        5 ----- 6
NODES = {1: (-30, 0), 2: (0, 0), 7: (1, 0), 3: (2, 0), 4: (3, 0), 5: (0, -4), 6: (2, -4)}
DIRECT, ROUND = [1, 2, 4], [1, 3, 4]
MORNING = "(Mo-Fr 07:00-10:00)"


@pytest.fixture
def streets(load_osm):
    def load(tags=None, *relations, **options):
        ways = way(1, [1, 2]), way(2, [2, 7, 3], tags), way(3, [2, 5, 6, 3]), way(4, [3, 4])
        return load_osm(*ways, *relations, nodes=NODES, **options)

    return load


def ways(network, depart=None, ends=("node:1", "node:4"), **options):
    return sr.plan(network, *ends, depart=depart, seed=1, **options).to_dict()["osm_way_ids"]


@pytest.mark.parametrize(
    "tags",
    [
        {"access:conditional": f"no @ {MORNING}"},
        {"motorcar:conditional": "destination @ Mo-Fr 07:00-10:00"},
        {"vehicle:forward:conditional": f"no @ {MORNING}"},
        {"oneway:conditional": f"-1 @ {MORNING}"},
        {"access": "no", "access:conditional": "yes @ (Mo-Fr 10:00-07:00; Sa,Su 00:00-24:00)"},
        {"oneway": "-1", "oneway:conditional": "no @ (10:00-24:00); yes @ (Sa)"},
        {"access:conditional": "no @ (07:00-10:00); yes @ (Sa,Su); no @ wet"},
    ],
)
def test_a_street_that_is_closed_on_working_mornings(streets, tags):
    model = sr.load_model(streets(tags))
    assert [ways(model, t) for t in ("tue 08:00", "tue 12:00", "sat 08:00")] == [
        ROUND,
        DIRECT,
        DIRECT,
    ]


@pytest.mark.parametrize(
    "relation",
    [
        restriction(9, "", 1, 2, 2, {"restriction:conditional": f"no_straight_on @ {MORNING}"}),
        restriction(9, "", 1, 2, 3, {"restriction:conditional": f"only_right_turn @ {MORNING}"}),
        restriction(
            9, "no_straight_on", 1, 2, 2, {"restriction:conditional": "none @ (10:00-07:00)"}
        ),
        restriction(9, "no_straight_on", 1, 2, 2, {"hour_on": "7", "hour_off": "10:00"}),
    ],
)
def test_a_turn_that_is_banned_in_the_morning(streets, relation):
    model = sr.load_model(streets(None, relation))
    times = "06:30", "06:57", "08:00", "09:59", "12:00"
    assert [ways(model, time) for time in times] == [DIRECT, ROUND, ROUND, DIRECT, DIRECT]


def test_a_rule_is_judged_when_the_car_gets_there_by_every_question(streets, tmp_path):
    sr.load_model(streets({"access:conditional": f"no @ {MORNING}"})).save(tmp_path / "m.model")
    model = sr.load_model(tmp_path / "m.model")
    for depart, route, length_m in (("06:57", ROUND, 4100), ("09:59", DIRECT, 3300)):
        assert ways(model, depart) == ways(model, depart, planner="max-speed") == route
        cell = sr.matrix(model, ["node:1"], ["node:4"], depart=depart, seed=1).table
        assert cell.length_m[0] == pytest.approx(length_m, rel=0.01)
    assert ways(model, arrive_by="09:00") == ways(model, "08:00", via="node:2") == ROUND


def test_a_trip_may_start_or_end_in_a_closed_street(streets):
    model = sr.load_model(streets({"access:conditional": f"destination @ {MORNING}"}))
    assert ways(model, "08:00", ("node:1", "node:7")) == [1, 2]
    assert ways(model, "08:00", ("node:7", "node:4")) == [2, 4]


def test_a_gate_that_shuts_at_night(streets):
    gate = {"barrier": "gate", "access:conditional": "no @ (22:00-06:00)"}
    model = sr.load_model(streets(node_tags={7: gate}))
    assert [ways(model, time) for time in ("23:00", "03:00", "12:00")] == [ROUND, ROUND, DIRECT]


def test_dates_and_public_holidays(streets):
    model = sr.load_model(streets({"access:conditional": "no @ (2027 Mar 01-2027 Mar 31; PH)"}))
    days = "2027-03-10", "2027-04-14", "2027-10-03"  # the last is a holiday in Germany
    assert [ways(model, f"{day} 12:00") for day in days] == [ROUND, DIRECT, ROUND]


def test_a_limit_at_night_takes_the_time_of_that_limit(load_osm):
    def seconds(tags, depart):
        network = load_osm(way(1, [1, 2], tags), way(2, [2, 3]), nodes=NODES)
        return sr.plan(network, "node:1", "node:3", depart=depart, seed=1).travel_time.mean()

    timed = {"maxspeed": "60", "maxspeed:conditional": "30 @ (22:00-06:00)"}
    assert seconds(timed, "02:00") == pytest.approx(seconds({"maxspeed": "30"}, "02:00"), rel=0.05)
    assert seconds(timed, "12:00") == pytest.approx(seconds({"maxspeed": "60"}, "12:00"))


def test_what_cannot_be_read_or_is_no_time_is_counted(streets):
    tags = {"access:conditional": "no @ (market days); no @ (weight>7.5 AND Mo-Fr)"}
    network = streets(tags)
    assert network.timed_rules is None
    assert network.report["not_understood"] == {"access:conditional": 1}
    assert network.report["dropped"] == {"rules_not_about_time": 1}


@given(
    st.lists(st.sampled_from([*"@;() -:,", "no", "Mo", "07:00", "PH", "AND", "\n"])).map("".join)
)
def test_any_text_gives_clauses_that_read_back(text):
    clauses = clauses_of({"access:conditional": text}, ["access"], LoadReport())
    schedule = Schedule(1.5, tuple((0.0, clause.hours) for clause in clauses))
    assert Schedule.parse(str(schedule)) == schedule


@pytest.mark.parametrize(
    ("tags", "route"),
    [
        ({"smoothness": "impassable"}, ROUND),
        ({"maxwidth": "5'"}, ROUND),
        ({"maxheight": "170 cm"}, ROUND),
        ({"maxheight": "6'8\""}, DIRECT),
        ({"maxheight": "default"}, DIRECT),
        ({"maxweight": "1,5"}, ROUND),
        ({"maxweight": "3500 kg"}, DIRECT),
        ({"hov": "designated"}, ROUND),
        ({"hov:lanes": "designated|yes"}, DIRECT),
        ({"access": "bicycle"}, ROUND),
        ({"oneway:vehicle": "-1"}, ROUND),
    ],
)
def test_a_street_that_a_car_does_not_fit_or_may_not_use(streets, tags, route):
    assert ways(streets(tags)) == route


@pytest.mark.parametrize(
    ("tags", "route"),
    [
        ({"motor_vehicle": "no"}, ROUND),
        ({"barrier": "height_restrictor", "maxheight": "1.7"}, ROUND),
        ({"barrier": "height_restrictor", "maxheight": "2.2"}, DIRECT),
        ({"highway": "crossing", "access": "no"}, DIRECT),
    ],
)
def test_a_node_that_stops_cars(streets, tags, route):
    assert ways(streets(node_tags={7: tags})) == route


@pytest.mark.parametrize(
    ("tags", "kph"),
    [
        ({"maxspeed": "80", "surface": "sand"}, 15),
        ({"maxspeed": "80", "smoothness": "very_bad", "surface": "gravel"}, 20),
        ({"maxspeed": "20", "surface": "gravel"}, 20),
        ({"maxspeed:type": "DE:zone20"}, 20),
        ({"source:maxspeed": "AT:rural"}, 100),
        ({"maxspeed": "70", "zone:traffic": "DE:urban"}, 70),
    ],
)
def test_speeds_from_surfaces_and_zones(load_osm, tags, kph):
    assert 3.6 * load_osm(way(1, [1, 2], tags)).free_speed_mps == pytest.approx([kph, kph])
