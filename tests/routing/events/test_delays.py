"""What events add to trips and links, against the sums of a deterministic queue."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.planning.future import Outlook
from stochroute.planning.trip import Trip
from stochroute.traffic.disruption import disrupted
from stochroute.traffic.state import EXTRA_KNOTS_S, TrafficState
from support.closures import slowdowns_s
from support.engine import event_on, model_with_trips, turn_of
from support.models import ends, trip_on
from support.roads import build_network

# Each link takes 100 s. The side road has two.
ROADS = [("in", *"ab"), ("main", *"bc"), ("side", *"bx"), ("back", *"xc"), ("out", *"cd")]
NETWORK = build_network([(*road, 1000, 10) for road in ROADS])
MAIN = "in main out"
BLOCKED = {"kind": "incident", "where": "link:main", "start": "08:00", "lanes_closed": 1}


@pytest.fixture(scope="module")
def model():
    """A car every 6 s, and room for one every 2 s."""
    return model_with_trips(NETWORK, {MAIN: 600})


def time_s(model, depart, events=None, places=("link:in", "link:out"), **options):
    return sr.plan(model, *places, depart=depart, events=events, seed=1, **options).travel_time


def on_main_s(model, depart, events, **options):
    return time_s(model, depart, events, ("link:main", "link:main"), **options)


@pytest.mark.parametrize("after_s", [60, 180, 300, 600])
def test_a_blockage_delays_a_car_by_the_queue_ahead_of_it(model, after_s):
    events, at_site_s = [BLOCKED | {"end": "08:05"}], after_s + 50
    # The cars that came before it leave at 2 s each, from the end of the blockage.
    wait_s = max(300 + at_site_s / 3 - at_site_s, 0)
    depart = f"08:{after_s // 60:02}"
    assert on_main_s(model, depart, events).mean() == pytest.approx(100 + wait_s, abs=8)


def test_a_trip_goes_round_a_blockage_only_while_that_pays(model):
    events = [BLOCKED | {"end": "08:05"}]
    links = [
        sr.plan(model, "link:in", "link:out", depart=depart, events=events, seed=1).links[1]
        for depart in ("07:50", "07:59", "08:04")
    ]
    assert links == ["main", "side", "main"]


def test_an_unknown_end_spreads_the_time_over_the_futures(model):
    known, unknown = (on_main_s(model, "08:00", [BLOCKED | end]) for end in ({"end": "08:10"}, {}))
    assert known.quantile(0.9) - known.quantile(0.1) < 0.05 * known.mean()
    assert unknown.quantile(0.1) < known.mean() - 200 < known.mean() + 200 < unknown.quantile(0.9)
    assert unknown.mean() == pytest.approx(known.mean(), rel=0.1)


def test_an_incident_with_no_end_is_still_there_when_the_question_is_asked(model):
    assert on_main_s(model, "08:40", [BLOCKED]).quantile(0.1) > 200


def test_diverted_cars_queue_at_a_bottleneck_that_is_usually_free():
    headway_s = np.where(np.arange(NETWORK.n_turns) == turn_of(NETWORK, "side back"), 9.0, 2.0)
    model = model_with_trips(NETWORK, {MAIN: 600}, headway_s=headway_s)
    places, closed = ("link:side", "link:back"), "link:main@08:00-09:00"
    assert time_s(model, "08:10", None, places).mean() == pytest.approx(200, abs=1)
    # A car comes every 6 s and one leaves every 9 s, so each second adds half a second.
    assert time_s(model, "08:10", None, places, closed=closed).mean() == pytest.approx(500, rel=0.1)
    assert time_s(model, "07:45", None, places, closed=closed).mean() == pytest.approx(200, abs=1)


def test_a_queue_counts_less_where_half_of_its_cars_are_not_diverted():
    headway_s = np.where(np.arange(NETWORK.n_turns) == turn_of(NETWORK, "side back"), 9.0, 2.0)
    model = model_with_trips(NETWORK, {MAIN: 300, "in side back": 300}, headway_s=headway_s)
    places, closed = ("link:side", "link:back"), "link:main@08:00-08:30"
    # The queue is that of the last test, and three quarters of its 300 s count.
    assert time_s(model, "08:10", None, places, closed=closed).mean() == pytest.approx(425, abs=25)


def test_a_surge_queues_once_it_passes_the_capacity():
    headway_s = np.where(np.arange(NETWORK.n_turns) == turn_of(NETWORK, "main out"), 4.0, 2.0)
    model = model_with_trips(NETWORK, {MAIN: 600}, headway_s=headway_s)
    surge, places = {"kind": "demand", "start": "08:00", "end": "08:30"}, ("link:main", "link:out")
    more = [{"factor": 1.05}, {"factor": 2}, {"vehicles": 300, "where": "link:out"}]
    small_s, *doubled_s = (time_s(model, "08:10", [surge | one], places).mean() for one in more)
    assert small_s < 210
    # The 500 s of cars that are ahead come every 3 s and leave every 4 s.
    assert doubled_s == pytest.approx([200 + 500 / 3] * 2, rel=0.1)


def test_avoiding_a_road_moves_no_one_else(model):
    model = replace(model, network=replace(NETWORK, toll=np.arange(5) == 1))
    assert time_s(model, "08:00", avoid="toll").mean() == pytest.approx(400)


def test_a_queue_that_is_measured_does_not_count_twice(model):
    now_s, turn = 8 * 3600 + 120, turn_of(NETWORK, "main out")
    event = event_on(NETWORK, "main", start_s=now_s - 120, end_s=now_s + 480)

    def mean_s(seen_s, events):
        extra_s = np.zeros((NETWORK.n_turns, len(EXTRA_KNOTS_S)), np.float32)
        extra_s[turn] = seen_s
        state = disrupted(model, TrafficState(time_s=now_s, turn_extra_s=extra_s), events)
        added_s = state.event_delays.between([turn], now_s, now_s)[0, -1] if events else 0
        return seen_s + added_s

    told_s = mean_s(0, [event])
    assert told_s == pytest.approx(480 - 50 + 170 / 3, abs=8)
    assert mean_s(200, [event]) == pytest.approx(told_s, abs=1)
    assert mean_s(900, [event]) == pytest.approx(900, abs=1)


def test_a_cost_changes_the_route_and_not_its_time(model):
    cost_s = np.zeros((NETWORK.n_turns, len(EXTRA_KNOTS_S)), np.float32)
    for surcharge_s, expected_s in ((90, 300), (110, 400)):
        cost_s[turn_of(NETWORK, "in main")] = surcharge_s
        trip = trip_on(model, TrafficState(time_s=0.0, turn_cost_s=cost_s), "a", "d")
        (found,) = trip.fastest_in(futures := trip.sample(1))
        assert trip.durations(found.route, futures) == pytest.approx([expected_s])


def test_a_detour_is_considered_once_a_delay_makes_it_worth_it(model):
    extra_s = np.zeros((NETWORK.n_turns, len(EXTRA_KNOTS_S)), np.float32)
    extra_s[turn_of(NETWORK, "main out")] = 300
    usual, blockage = TrafficState(time_s=0.0), event_on(NETWORK, "main", start_s=0, end_s=900)
    states = usual, replace(usual, turn_extra_s=extra_s), disrupted(model, usual, [blockage])
    trips = [Trip(Outlook(model, state, 0, drawn=True), *ends(model, *"ad"), 0) for state in states]
    assert [trip.n_links for trip in trips] == [3, 5, 5]


def test_every_question_meets_the_same_queue(model):
    events, at = (
        [BLOCKED | {"end": "08:20"}, BLOCKED | {"where": "link:side", "end": "08:20"}],
        "08:02",
    )
    plan_s = time_s(model, at, events, ("node:a", "node:d")).mean()
    assert plan_s > 1000
    trips = pd.DataFrame({"from": ["node:a"], "to": ["node:d"], "depart": [at]})
    assert sr.plan_batch(model, trips, events=events, seed=1).trips.mean_s[0] == pytest.approx(
        plan_s, rel=0.02
    )
    places = pd.DataFrame({"id": [*"ad"], "point": ["node:a", "node:d"]})
    matrix = sr.matrix(model, places, depart=at, events=events, seed=1)
    assert matrix.wide("mean_s").loc["a", "d"] == pytest.approx(plan_s, rel=0.02)
    areas = [
        sr.isochrones(model, "node:a", "6min", depart=at, events=e, seed=1) for e in (None, events)
    ]
    assert areas[1].to_gdf().area.max() < 0.8 * areas[0].to_gdf().area.min()
    table = sr.speeds(model, at, events=events).table.set_index("link_id")
    assert table.travel_time_s["main"] > 900
    assert table.flow_vph["out"] == 0


def test_thirty_closures_each_keep_their_own_span(model):
    starts = pd.date_range("2026-03-02 07:00", periods=30, freq="6min")
    events = pd.DataFrame(
        {"kind": "works", "where": "link:main", "start": starts, "duration_min": 3}
    )
    taken = [
        sr.plan(model, "link:in", "link:out", depart=depart, events=events, seed=1).links[1]
        for depart in ("07:59", "08:02", "09:29", "09:32")
    ]
    assert taken == ["side", "main"] * 2


@pytest.mark.sumo
@pytest.mark.slow
def test_the_same_closure_in_sumo_slows_the_same_trips(tmp_path):
    ours_s, sumos_s = slowdowns_s(tmp_path, 0.1, "B2C2")
    far, beside, diverted = range(3)
    assert sumos_s[diverted] / 2 < ours_s[diverted] < 2 * sumos_s[diverted]
    for added_s in (ours_s, sumos_s):
        assert added_s[diverted] > added_s[beside] > max(added_s[far], 0)
