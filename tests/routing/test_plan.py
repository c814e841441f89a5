"""`plan`: from points and options to a route, its distribution and its departure."""

from dataclasses import replace

import numpy as np
import pytest

import stochroute as sr
from stochroute.clock import DAY_S
from stochroute.planning.planners.catalogue import PLANNERS
from stochroute.planning.trip import Trip
from stochroute.routing import plan as trip_module
from stochroute.traffic.state import TrafficState
from support.models import steady_model, worlds
from support.roads import build_network

ACROSS = ("node:A3", "node:I7")


@pytest.fixture(scope="module")
def grid():
    return sr.load_model("grid61", traffic="heavy")


@pytest.fixture(scope="module")
def roads():
    """From a to b in 100, 120 or 200 s, and an island."""
    rows = [
        (name, "a", "b", metres, 10) for name, metres in (("1", 1000), ("2", 1200), ("3", 2000))
    ]
    return steady_model(build_network([*rows, ("island", "x", "y", 100, 10)]))


@pytest.mark.parametrize("name", PLANNERS)
def test_every_planner_plans_the_same_again_from_its_reported_seed(grid, name):
    plan = sr.plan(grid, *ACROSS, planner=name)
    assert (plan.planner, plan.links[0][:2], plan.links[-1][-2:]) == (name, "A3", "I7")
    assert plan.length_m == 500 * len(plan.links)
    assert sr.plan(grid, *ACROSS, planner=name, seed=plan.seed).to_dict() == plan.to_dict()


def test_the_reported_futures_did_not_choose_the_route(grid, monkeypatch):
    seeds, durations = [], Trip.durations

    def spy(trip, route, futures, *rest, **options):
        seeds.append(futures[0]._futures.seed)
        return durations(trip, route, futures, *rest, **options)

    monkeypatch.setattr(Trip, "durations", spy)
    plan = sr.plan(grid, *ACROSS, alternatives=0, seed=1)
    assert len(plan.travel_time.samples) == 40
    assert len(seeds) > 1
    assert seeds[-1] not in seeds[:-1]


def test_alternatives_are_distinct_and_not_much_slower(roads):
    plan = sr.plan(roads, "node:a", "node:b", alternatives=5)
    found = [(route.links, route.travel_time.mean()) for route in (plan, *plan.alternatives)]
    assert found == [(["1"], 100), (["2"], 120)]
    assert plan.to_gdf()["rank"].tolist() == [0, 1]
    assert sr.plan(roads, "node:a", "node:b", alternatives=0).alternatives == ()


def test_a_trip_to_where_it_starts_takes_no_time(grid):
    for name in PLANNERS:
        plan = sr.plan(grid, "node:C3", "node:C3", planner=name)
        assert (plan.length_m, plan.travel_time.mean(), plan.alternatives) == (0, 0, ())
    assert len(plan.geometry["coordinates"]) >= 2
    assert sr.plan(grid, "link:C3-D3", "link:C3-D3").length_m == 500
    assert sr.plan(grid, "link:C3-D3", "link:B3-C3").length_m > 2000


@pytest.mark.parametrize("name", PLANNERS)
def test_every_planner_says_when_there_is_no_route(roads, name):
    with pytest.raises(sr.NoRouteError, match="island"):
        sr.plan(roads, "node:a", "node:y", planner=name)


@pytest.mark.parametrize(
    ("depart", "deadline", "chance"),
    [("08:00", "08:01:40", 1), ("08:00", "08:01:39", 0), ("23:59", "00:01", 1)],
)
def test_the_chance_of_a_deadline(roads, depart, deadline, chance):
    assert (
        sr.plan(roads, "node:a", "node:b", depart=depart, deadline=deadline).on_time_chance
        == chance
    )


def test_a_deadline_chooses_the_safer_road_unless_the_mean_is_asked_for():
    # Obstacles that add 200 s stand on the short road a fifth of the time.
    network = build_network([("risky", "a", "b", 1000, 10), ("safe", "a", "b", 1800, 10)])
    model = steady_model(network, obstacle_s={"risky": 200})
    rate_per_s = np.array([0.2 / model.incidents.duration_s, 0])
    model = replace(model, incidents=replace(model.incidents, rate_per_s=rate_per_s))
    trip = {"origin": "node:a", "destination": "node:b", "seed": 1}
    safe = sr.plan(model, **trip, depart="08:00", deadline="08:03:20")
    quick = sr.plan(model, **trip, depart="08:00", deadline="08:03:20", objective="mean", m=200)
    assert (safe.links, safe.on_time_chance) == (["safe"], 1)
    assert (quick.links, quick.on_time_chance) == (["risky"], pytest.approx(0.8, abs=0.06))
    sure, hopeful = (sr.plan(model, **trip, arrive_by="09:00", confidence=c) for c in (0.95, 0.6))
    assert (sure.links, hopeful.links) == (["safe"], ["risky"])
    assert [9 * 3600 - p.depart_s for p in (sure, hopeful)] == pytest.approx([180, 100], abs=1)


@pytest.mark.parametrize(
    ("arrive_by", "due_s", "weekday"), [("09:00", 9 * 3600, 0), ("sat 00:03", DAY_S + 180, 4)]
)
def test_departures_for_95_percent_are_on_time_that_often(grid, arrive_by, due_s, weekday):
    plan = sr.plan(grid, *ACROSS, arrive_by=arrive_by, confidence=0.95, seed=3)
    assert due_s - 3600 < plan.depart_s < min(due_s, DAY_S)
    state = TrafficState(time_s=plan.depart_s, weekday=weekday)
    fresh, route = worlds(grid, state, "A3", "I7", count=2000), plan._route
    for world in fresh:
        world.follow("car", route)
    assert 0.93 <= np.mean([plan.depart_s + world.duration_s <= due_s for world in fresh]) <= 0.98
    assert plan._state.weekday == weekday
    assert plan.on_time_chance == pytest.approx(0.95, abs=0.04)


@pytest.fixture
def readings_at_eight(monkeypatch):
    state = TrafficState(time_s=8 * 3600.0, weekday=2)
    monkeypatch.setattr(trip_module, "observe", lambda *_: state)


@pytest.mark.parametrize(
    ("options", "depart"),
    [
        ({}, "08:00:00"),
        ({"depart": "07:55"}, "08:00:00"),
        ({"depart": "wed 08:30"}, "08:30:00"),
        ({"arrive_by": "08:30"}, "08:28:19"),
    ],
)
def test_with_readings_a_trip_leaves_from_their_time_on(roads, readings_at_eight, options, depart):
    assert sr.plan(roads, "node:a", "node:b", **options).depart[:7] == depart[:7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depart": "07:00"}, "readings end at 08:00"),
        ({"depart": "15:00"}, "readings end at 08:00"),
        ({"depart": "thu 08:30"}, "readings end at 08:00"),
        ({"arrive_by": "08:01"}, "Even leaving at 08:00"),
    ],
)
def test_with_readings_other_times_are_refused(roads, readings_at_eight, options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.plan(roads, "node:a", "node:b", **options)


def test_a_time_that_the_model_never_saw_gets_a_warning(roads):
    usual = replace(roads.usual, knot_s=[3600, 4200], row=[[0, 0]], wraps=False)
    with pytest.warns(sr.StochrouteWarning, match="fitted from 01:00:00 to 01:10:00"):
        sr.plan(replace(roads, usual=usual), "node:a", "node:b", depart="17:00")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planner": "fastest"}, "Use one of max-speed"),
        ({"planner": "omniscient"}, "Unknown planner"),
        ({"planner": "no_such_module:Mine"}, "Cannot load the planner"),
        ({"planner": "json:loads"}, "Subclass stochroute.Planner"),
        ({"planner": sr.Planner}, "`choose` method"),
        ({"planner": "snapshot", "k": 3}, "snapshot has no option k"),
        ({"planner": "mean-speed", "objective": "p90"}, "no option objective"),
        ({"planner": "greedy-snapshot", "depth": 9}, "Lower the depth"),
        ({"depth": 2}, "use a greedy planner"),
        ({"k": 0}, "k must be from 1"),
        ({"m": 2.5}, "m must be a whole number"),
        ({"k": 100_000}, "k and m together"),
        ({"samples": 10**9}, "samples must be from"),
        ({"alternatives": -1}, "alternatives must be from"),
        ({"seed": -1}, "seed must be from"),
        ({"budget": "soon"}, "Cannot read the budget"),
        ({"score_on": "old"}, "fresh or planning"),
        ({"objective": "p100"}, "Unknown objective"),
        ({"objective": "p0"}, "Unknown objective"),
        ({"objective": "p0.9"}, "p90"),
        ({"objective": "on-time"}, "needs a deadline"),
        ({"depart": "25:00"}, "Cannot read the departure"),
        ({"confidence": 0.9}, "needs a time to arrive by"),
        ({"arrive_by": "09:00", "confidence": 95}, "as in 0.95"),
        ({"arrive_by": "09:00", "confidence": float("nan")}, "as in 0.95"),
        ({"arrive_by": "09:00", "confidence": "high"}, "as in 0.95"),
        ({"arrive_by": "09:00", "depart": "08:00"}, "chooses the departure"),
    ],
)
def test_bad_options_are_refused_before_the_map_is_read(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.plan("no such map.osm", *ACROSS, **options)


def test_a_deadline_before_the_departure_is_refused(roads):
    with pytest.raises(sr.InputError, match="before the departure"):
        sr.plan(roads, "node:a", "node:b", depart="09:00", deadline="08:30")
