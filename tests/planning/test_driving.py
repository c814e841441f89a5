"""The driving loop in a sampled world, with our planners and with users'."""

from dataclasses import dataclass

import numpy as np
import pytest

import stochroute as sr
from stochroute.planning.driving import judge
from stochroute.planning.future import Outlook
from stochroute.planning.planners.catalogue import PLANNERS, make_planner
from stochroute.planning.planners.greedy import Greedy
from stochroute.planning.situation import Situation
from stochroute.planning.trip import Trip
from stochroute.routing.plan import locate_ends
from stochroute.traffic.sampling.futures import SteppedFutures
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import TrafficState
from support.models import OneCar, driven_s, steady_model, trip_on, worlds
from support.roads import build_network

RUSH_HOUR = TrafficState(time_s=8 * 3600.0)


@pytest.fixture(scope="module")
def grid():
    return sr.load_model("grid61", traffic="heavy")


def assert_arrives_no_sooner_than_omniscient(model, planner, world, ends):
    judge(world, model, planner, seed=5)
    assert Trip(Outlook(model, RUSH_HOUR, 0), *ends, 0).fault(world.route) is None
    assert world.duration_s >= world.omniscient().arrival_s - RUSH_HOUR.time_s - 1e-6


@pytest.mark.parametrize(
    "planner", [*PLANNERS.values(), Greedy(heuristic="snapshot", depth=2, n=2)]
)
def test_every_planner_drives_the_grid(grid, planner):
    truth = SteppedFutures(Region(grid), RUSH_HOUR, samples=3, seed=1)
    trips = [("node:A2", "node:I8"), ("link:E5-F5", "link:D5-E5"), ("node:C3", "node:C3")]
    for sample, points in enumerate(trips):
        ends = locate_ends(grid.network, *points)
        world = OneCar(truth, sample, *ends)
        assert_arrives_no_sooner_than_omniscient(grid, planner, world, ends)


@pytest.fixture(scope="module")
def heidelberg(real_data):
    model = sr.load_model(real_data / "maps" / "heidelberg.osm.pbf")
    return model, SteppedFutures(Region(model), RUSH_HOUR, samples=1, seed=1)


@pytest.mark.realdata
@pytest.mark.parametrize("name", PLANNERS)
def test_every_planner_plans_and_drives_in_heidelberg(heidelberg, name):
    (model, truth), points = heidelberg, ("49.4037,8.6757", "49.4152,8.7620")
    plan = sr.plan(model, *points, planner=name, seed=1)
    assert 6000 < plan.length_m < 9000
    assert 8 * 60 < plan.travel_time.quantile(0.1) < plan.travel_time.quantile(0.9) < 30 * 60
    ends = locate_ends(model.network, *points)
    world = OneCar(truth, 0, *ends)
    assert_arrives_no_sooner_than_omniscient(model, PLANNERS[name], world, ends)
    assert world.duration_s < 1.3 * (world.omniscient().arrival_s - RUSH_HOUR.time_s)


class Perverse(sr.Planner):
    """At every junction, sets off on a long detour at random."""

    online = True

    def choose(self, situation):
        rng = np.random.default_rng(int(situation.time_s))
        return situation.fastest_route(10 ** rng.uniform(-2, 1, situation.network.n_links))


class Circler(sr.Planner):
    """Always wants one more lap."""

    online = True

    def choose(self, situation):
        return [0, 1, 2, 0, 3]


def test_a_perverse_planner_still_arrives(grid):
    some = worlds(grid, RUSH_HOUR, "C3", "G7", count=6)
    driven_s(grid, Perverse(), some)
    assert all(grid.network.link_ids[world.route[-1]].endswith("-G7") for world in some)
    assert 8 < max(len(world.route) for world in some) <= 3 * grid.network.n_links


def test_a_planner_that_would_circle_for_ever_gets_two_further_laps():
    lap = [(0, "a", "b", 100, 10), (1, "b", "c", 100, 10), (2, "c", "a", 100, 10)]
    model = steady_model(build_network([*lap, (3, "b", "out", 100, 10)]))
    (world,) = worlds(model, RUSH_HOUR, "a", "out", count=1)
    assert driven_s(model, Circler(), [world]) == pytest.approx([110])
    assert world.route == (0, 1, 2) * 3 + (0, 3)


@pytest.mark.parametrize(("online", "asked_at"), [(False, [0]), (True, [0, 20, 30])])
def test_only_an_online_planner_is_asked_again_and_only_at_a_choice(online, asked_at):
    links = [(n, n, n + 1, 100, 10) for n in range(4)]
    model = steady_model(build_network([*links, ("x", 2, "x", 50, 10), ("y", 3, "y", 50, 10)]))
    seen = []

    class Watcher(sr.Planner):
        def choose(self, situation):
            seen.append((situation.time_s - RUSH_HOUR.time_s, situation.current_route))
            return situation.fastest_route(situation.speeds_mps)

    Watcher.online = online
    assert driven_s(model, Watcher(), worlds(model, RUSH_HOUR, 0, 4, count=1)) == [40]
    assert seen == list(zip(asked_at, [None, (1, 2, 3), (2, 3)], strict=False))


def test_the_world_keeps_the_turn_delays_that_its_first_state_shows():
    model = steady_model(build_network([(0, "a", "b", 300, 10), (1, "b", "c", 100, 10)]))
    state = TrafficState(time_s=0.0, turn_extra_s=np.array([[4.0, 2, 0, 0, 0, 0]]))
    # It falls from 4 s at 15 s to 2 s at 65 s, so 3.4 s are left after 30 s.
    world = worlds(model, state, "a", "c", count=1)
    assert driven_s(model, PLANNERS["snapshot"], world) == pytest.approx([30 + 3.4 + 10])


def test_a_long_live_delay_is_uncertain_around_its_forecast():
    model = steady_model(build_network([(0, "a", "b", 300, 10), (1, "b", "c", 100, 10)]))
    state = TrafficState(time_s=0.0, turn_extra_s=np.full((1, 6), 60.0))
    times_s = driven_s(model, PLANNERS["snapshot"], worlds(model, state, "a", "c", count=400))
    assert (times_s.mean(), times_s.std()) == pytest.approx((30 + 60 + 10, 30), abs=4)


@pytest.mark.parametrize(
    ("answer", "fault"),
    [
        (None, "not a sequence"),
        (["A5-B5"], "not a sequence"),
        ([0.0], "not a sequence"),
        ([10**9], "not a sequence"),
        ([-1], "not a sequence"),
        ([1, 2], "does not start"),
        ([0, 1], "does not end"),
        ([0, 2], "may not turn from 0 to 2"),
    ],
)
def test_a_users_illegal_route_is_refused_by_name(answer, fault):
    class Mine(sr.Planner):
        def choose(self, situation):
            return answer

    model = steady_model(build_network([(n, n, n + 1, 100, 10) for n in range(3)]))
    with pytest.raises(sr.InputError, match=f"The route from Mine .* {fault}"):
        sr.plan(model, "node:0", "node:3", planner=Mine)


def test_a_users_planner_can_name_itself_in_any_ordinary_way():
    class Plain(sr.Planner):
        def choose(self, situation):
            return []

    class Labelled(Plain):
        name = "labelled"

    class Tuned(Labelled):
        def __init__(self, level=3):
            self.name = f"tuned-{level}"

    @dataclass(frozen=True)
    class Record(Labelled):
        level: int = 1

    found = [make_planner(kind).name for kind in (Plain, Labelled, Tuned, Record)]
    assert found == ["Plain", "labelled", "tuned-3", "Record"]


@pytest.mark.parametrize(
    "traffic", [None, "fast", [1.0], np.full(144, np.nan), np.full(144, -1.0), {"a": 1}]
)
def test_a_situation_refuses_traffic_that_is_no_future_and_no_speeds(grid, traffic):
    with pytest.raises(sr.InputError, match="each of the 144 links"):
        Situation(trip_on(grid, RUSH_HOUR, "A5", "I5")).fastest_route(traffic)


def test_a_situation_times_routes_in_futures_that_repeat(grid):
    situation = Situation(trip_on(grid, RUSH_HOUR, "A3", "I7"))
    routes = [situation.fastest_route(future) for future in situation.sample(6)]
    times_s = np.array([situation.travel_times(route, situation.sample(6)) for route in routes])
    assert len(set(routes)) > 1
    assert times_s.diagonal() == pytest.approx(times_s.min(axis=0))
    with pytest.raises(sr.InputError, match="futures from `sample`"):
        situation.travel_times(routes[0], situation.speeds_mps)
