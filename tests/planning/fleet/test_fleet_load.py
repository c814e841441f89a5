from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stochroute import load_model
from stochroute.loading.steady import SteadyQueues
from stochroute.planning.fleet import LEADS_S, Bookings, ExpectedTurns, Progress, Round
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay
from support.engine import plain_supply
from support.sumo import MAIN, SIDE, fork_network, links

pytestmark = pytest.mark.sumo
NOBODY = np.zeros(0, int)


def turns(edges):
    route = links(edges)
    return np.array([*map(fork_network().turn_between, route[:-1], route[1:])])


@cache
def model():
    """Empty roads at the speed limit, without turn delays."""
    plain, network = load_model(fork_network(), traffic="light"), fork_network()
    usual = UsualDay.constant(np.zeros(network.n_links), network.free_speed_mps)
    return replace(plain, usual=usual, turns=replace(plain.turns, delay_s=0 * plain.turns.delay_s))


def rules(green=None, yields=()):
    """Each turn has a lane of its own. `green` has the share of a minute for some turns."""
    signals = {edges: (60 * share, 60 - 60 * share) for edges, share in (green or {}).items()}
    gap_s = np.full(fork_network().n_turns, 5.0)  # of which Siegloch's least gap is 4 s
    supply = plain_supply(fork_network(), signals=signals, yields=yields, gap_s=gap_s)
    lane = np.zeros(len(gap_s), int)
    lane[turns("approach side1")] = 1
    lanes = {"lane_start": np.arange(len(lane) + 1), "from_lane": lane, "to_lane": 0 * lane}
    return replace(supply, rules=replace(supply.rules, **lanes))


def flows(**by_edges):
    flow_vps = np.zeros((fork_network().n_turns, 1))
    for edges, value in by_edges.items():
        flow_vps[turns(edges.replace("_", " "))] = value
    return flow_vps


def capacities(supply, usual_vps=None):
    tried = np.full((fork_network().n_turns, 1), 0.08)
    usual_vps, lost_s = tried if usual_vps is None else usual_vps, np.zeros(len(tried))
    return SteadyQueues(fork_network(), supply, model().flow.share, usual_vps, lost_s)


def test_a_signal_at_capacity_by_hand():
    queues = capacities(rules({"main2 join": 0.4})).queues(flows(main2_join=0.2))
    (turn,) = turns("main2 join")
    assert queues.load[turn, 0] == pytest.approx(1)
    assert queues.delay_s[turn, 0] == pytest.approx(300 / 4 * (8 * 0.5 / (0.2 * 300)) ** 0.5)


def test_a_turn_that_gives_way_loses_capacity_by_hand():
    giving_way = capacities(rules(yields=[("side2 join", "main2 join")]))
    queues = giving_way.queues(flows(side2_join=0.1, main2_join=0.25))
    assert queues.load[turns("side2 join"), 0] == pytest.approx(0.1 / (0.5 * np.exp(-4 * 0.25)))


def test_a_car_that_waits_with_priority_holds_up_those_that_give_way_to_it():
    ranks = [("side2 join", "main2 join"), ("main2 join", "in approach")]
    # Nobody has tried the turn in the middle rank, so its cars are taken to wait 23 s.
    own = capacities(rules(yields=ranks), flows(side2_join=0.1, in_approach=0.1))
    flow_vps, (last,) = flows(side2_join=0.1, main2_join=0.05), turns("side2 join")
    lane_vps = 0.5 * np.exp(-4 * 0.05) * (0.1 + 0.9 * np.exp(-23 * 0.05))
    assert own.queues(flow_vps).load[last, 0] == pytest.approx(0.1 / lane_vps, rel=1e-3)
    more_s = own.queues(flow_vps + flows(main2_join=1e-6)).delay_s - own.queues(flow_vps).delay_s
    imposed_s = own.queues(flow_vps).imposed_s[turns("main2 join"), 0]
    # The slope leaves out that a slower lane's queue is also a more random one.
    assert 0.5 < imposed_s / ((flow_vps * more_s).sum() / 1e-6) <= 1


def test_a_lane_can_serve_what_it_usually_carries():
    usual_vps = flows(main2_join=0.3)
    queues = capacities(rules({"main2 join": 0.4}), usual_vps).queues(usual_vps)
    assert queues.load[turns("main2 join"), 0] == pytest.approx(0.95)


def test_cars_that_wait_on_a_very_short_link_block_the_road_behind():
    def load_behind(waiting_on):
        untried = capacities(rules({waiting_on: 0.3}), 0.1 * flows(in_approach_main1_main2_join=1))
        flow_vps = flows(main2_join_tiny_out=0.1)
        return untried.queues(flow_vps).load[turns("join tiny"), 0]

    assert load_behind("tiny out") > 2 * 0.1 / 0.5
    # The same wait at the end of 200 m blocks nothing.
    queues = capacities(rules({"join tiny": 0.3})).queues(flows(main2_join_tiny=0.1))
    assert queues.load[turns("main2 join"), 0] == pytest.approx(0.1 / 0.5, rel=0.01)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.01, 0.3), st.floats(0.01, 0.1))
def test_the_imposed_delay_is_the_slope_of_everyones_delay(main_vps, side_vps):
    own = capacities(rules({"main2 join": 0.5}))
    flow_vps, (turn,) = flows(main2_join=main_vps, side2_join=side_vps), turns("main2 join")
    more_vps = flow_vps + flows(main2_join=1e-6)
    slope_s = (
        flow_vps * (own.queues(more_vps).delay_s - own.queues(flow_vps).delay_s)
    ).sum() / 1e-6
    assert own.queues(flow_vps).imposed_s[turn, 0] == pytest.approx(slope_s, rel=1e-3)


def test_a_car_with_priority_pays_for_the_wait_that_it_causes():
    flow_vps, (turn,) = flows(side2_join=0.15, main2_join=0.25), turns("main2 join")
    alone, first = (
        capacities(rules(yields=pairs)).queues(flow_vps).imposed_s[turn, 0]
        for pairs in ([], [("side2 join", "main2 join")])
    )
    assert first > alone + 10


def test_moving_a_booking_equals_booking_afresh():
    main, side = (ExpectedTurns(turns(way), 30.0 * np.arange(6)) for way in (MAIN, SIDE))
    nothing = ExpectedTurns(NOBODY, np.zeros(0))
    lost_s = np.zeros((fork_network().n_turns, len(LEADS_S)))
    moved, fresh = Bookings(model(), rules()), Bookings(model(), rules())
    for bookings, ahead in ((moved, main), (fresh, side)):
        bookings.renew(0, nothing, NOBODY, 1, lost_s)
        bookings.renew(15, ahead, NOBODY, 1, lost_s)
    moved.move(main, side)
    assert moved.flow_vps() == pytest.approx(fresh.flow_vps())
    # One car, 60 s ahead, seen from 65 s ahead.
    assert moved.flow_vps()[side.turn[2], 1] == pytest.approx(np.exp(-5 / 100) / 200)


def round_of(cars, supply, extra_s=None, share=1):
    live = TrafficState(time_s=0, turn_extra_s=extra_s)
    return Round(model(), live, Bookings(model(), supply), cars, taken=NOBODY, share=share)


def test_only_a_clear_gain_is_worth_a_new_route():
    car, saved_s = Progress(turns(MAIN), 10), (2 * np.hypot(300, 350) - 600) / 15

    def better(delay_s, share=1):
        extra_s = np.zeros((fork_network().n_turns, len(LEADS_S)))
        extra_s[turns("main1 main2")] = delay_s
        return round_of([car], rules(), extra_s, share).better_routes([car])

    assert better(saved_s + 5) == {}
    assert better(saved_s + 20) == {0: links(SIDE)}
    assert better(saved_s + 7) == {}
    assert better(saved_s + 7, share=0.01) == {0: links(SIDE)}


def test_a_queue_that_the_estimate_misses_shows_in_the_waits_of_the_cars_in_it():
    coming, (turn,) = Progress(turns(MAIN), 10), turns("main1 main2")

    def decisions(*spent_s):
        queue = [Progress(turns("main1 main2 join"), 1, one) for one in spent_s]
        return round_of([coming, *queue], rules())

    def added_s(*spent_s):
        waited, fresh = decisions(*spent_s), decisions(*[0] * len(spent_s))
        return (waited.state.turn_extra_s - fresh.state.turn_extra_s)[turn, 0]

    assert added_s(0, 60, 120) == 0
    # 400 s, less the link's own 20 and the ordinary 120, a little faded 15 s from now.
    assert added_s(0, 200, 400) == pytest.approx(260 * np.exp(-15 / 300), rel=0.01)
    # One car is stuck while the others pass.
    assert added_s(0, 0, 0, 0, 0, 400) == 0
    assert decisions(0, 200, 400).better_routes([coming]) == {0: links(SIDE)}


def test_a_fleet_splits_between_two_bottlenecks_instead_of_herding():
    cars = [Progress(turns(MAIN), lead_s) for lead_s in np.linspace(0, 100, 60)]
    decisions = round_of(cars, rules({"main2 join": 0.3, "side2 join": 0.3}))
    assert len(decisions.better_routes(cars)) == 60
    before_s, moved = decisions.state.turn_extra_s[turns("side2 join"), 1].copy(), 0
    for car in cars:
        if decisions.gains(car, turns(SIDE)):
            decisions.move(car, turns(SIDE))
            moved += 1
    assert 15 <= moved <= 30
    assert decisions.state.turn_extra_s[turns("side2 join"), 1] > before_s
